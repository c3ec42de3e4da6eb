"""What a report shows, and how it writes a number."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.network.layout import MapLayout
from pyomo_probit.network.network import Network


class Alteration(NamedTuple):
    where: str
    what: str
    before: Any
    after: Any


class Summary(NamedTuple):
    """Each table but `settings` has a `standard_error`, and says whether its change `is_noise`."""

    network: Network
    layout: MapLayout
    alterations: list[Alteration]
    altered_links: Array  # their positions
    charges: dict[
        Hashable, tuple[Array, Array]
    ]  # the positions of each one's links, and its tolls by key and period
    flow_unit: str
    totals: pd.DataFrame
    measures: pd.DataFrame
    periods: pd.DataFrame  # by period and total
    modes: pd.DataFrame
    within_zones: pd.DataFrame  # the trips by road that stay in their zone, if travellers have choices
    benefits: pd.DataFrame
    links: pd.DataFrame  # in the network's order
    zones: pd.DataFrame  # by origin: the `total` benefit, and the `trips` before
    settings: pd.DataFrame


def number(value: float, like: float, *, signed: bool = False) -> str:
    """With the decimal places that four figures of `like` have, and no exponent."""
    if not math.isfinite(value):
        return "not comparable"
    places = min(max(3 - math.floor(math.log10(like)), 0), 6) if like > 1e-100 else 0
    shown = round(value, places) + 0.0
    return f"{shown:{'+' * bool(signed and shown)},.{places}f}"


def rounded(value: float, figures: int) -> str:
    return f"{float(f'{value:.{figures}g}'):,.12g}"


def price_range(tolls: Array) -> str:
    return " to ".join(dict.fromkeys(rounded(each, 3) for each in (tolls.min(), tolls.max())))
