"""What a report shows, and how it writes a number."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.network.layout import Layout
from pyomo_probit.network.network import Network


class Alteration(NamedTuple):
    where: str
    what: str
    before: Any
    after: Any


class Summary(NamedTuple):
    """Each table but `settings` has a `standard_error`, and says whether its change `is_noise`."""

    network: Network
    layout: Layout
    alterations: list[Alteration]
    altered_links: Array  # their positions
    charges: dict[Hashable, tuple[Array, Array]]  # the positions of each one's links, and its tolls
    flow_unit: str
    totals: pd.DataFrame
    measures: pd.DataFrame
    modes: pd.DataFrame
    benefits: pd.DataFrame
    links: pd.DataFrame  # in the network's order
    zones: pd.DataFrame  # by origin: the `total` benefit, and the `trips` before
    settings: pd.DataFrame


def number(value: Any, like: float | None = None, *, signed: bool = False) -> str:
    """To four figures of `like`, or of itself, with no exponent. Text stays as it is."""
    if isinstance(value, str):
        return value
    if not math.isfinite(value):
        return "not comparable"
    size = abs(value if like is None or not math.isfinite(like) else like)
    places = min(max(3 - math.floor(math.log10(size)), 0), 6) if size else 0
    rounded = round(value, places) + 0.0
    text = f"{rounded:{'+' * (signed and rounded != 0)},.{places}f}"
    return text.rstrip("0").rstrip(".") if like is None and "." in text else text


def price_range(tolls: Array) -> str:
    return " to ".join(dict.fromkeys(number(float(f"{each:.3g}")) for each in (tolls.min(), tolls.max())))
