"""What a report is made from."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import listing
from pyomo_probit.network.columns.headings import simplified
from pyomo_probit.network.ids import is_missing
from pyomo_probit.network.network import Network
from pyomo_probit.report.doubt import Doubt
from pyomo_probit.report.units import KINDS, rounded

MARKS = {
    "other": "Changed in another way",
    "charge": "Under a charge",
    "toll": "New toll",
    "wider": "Widened",
    "narrower": "Narrowed",
    "opened": "New or reopened",
    "closed": "Closed",
}
"""The ways in which a scheme can alter a link, in the order of drawing, with their words in a key."""

_HEADINGS_OF_NAMES = "name", "streetname", "roadname", "street", "road", "zonename", "ref"


class Front(NamedTuple):
    """The user's own words for a page."""

    title: str | None = None
    about: str = ""
    units: Mapping[str, str] = {}

    @classmethod
    def checked(cls, title: Any, about: Any, units: Any) -> "Front":
        for name, text in (("title", title), ("about", about)):
            if not isinstance(text, str | None):
                raise InputError(f"{name} must be text, not a {type(text).__name__}.")
        if not isinstance(units, Mapping | None):
            raise InputError(f'units is {units!r}; give a dict such as {{"money": "$", "time": "minutes"}}.')
        for kind, word in (units or {}).items():
            if kind not in KINDS or not isinstance(word, str):
                raise InputError(f"units has {kind}={word!r}; it takes a word for any of {listing(KINDS)}.")
        return cls(title, about or "", {kind: word.strip() for kind, word in (units or {}).items()})


class Alteration(NamedTuple):
    """One row of a scheme. `when` names some periods, or is empty for the whole day."""

    where: str
    what: str
    when: str
    before: str
    after: str
    is_price: bool = False
    periods: tuple[str, ...] = ("",)  # every one that it holds in
    keys: frozenset[Hashable] = frozenset()  # of the links, if it is of some


class View(NamedTuple):
    """The links in one period, or if that is None, over the day. All are in the order of the network's links.

    Attributes:
        links: The table of the changes in flow, after the end nodes.
        tolls: By period and link, under the scheme.
        charges: By name: the positions of its links, and its tolls under the scheme.
    """

    period: Hashable
    links: pd.DataFrame
    tolls: Array
    charges: Mapping[str, tuple[Array, Array]]


class Summary(NamedTuple):
    """One option. Each table but the last two has the columns `standard_error` and `is_noise`."""

    name: str
    network: Network  # with the links of both sides
    alterations: list[Alteration]
    marks: Mapping[str, Array]  # for each of `MARKS`, the positions of its links
    names: list[str]  # by link; "" if it has none
    views: list[View]  # the day's first
    files: list[str]  # the saved result of each side, or ""
    warnings: list[str]
    doubt: Doubt | None
    totals: pd.DataFrame
    measures: pd.DataFrame
    periods: pd.DataFrame  # by period and total
    modes: pd.DataFrame
    within_zones: pd.DataFrame  # the trips by road that stay in their zone, if travellers have choices
    revenues: pd.DataFrame  # It says whether each source `is_fare`.
    benefits: pd.DataFrame  # this and the next two with the `trips` before
    mode_benefits: pd.DataFrame
    zones: pd.DataFrame  # by origin, with only the `total`
    settings: pd.DataFrame
    value: pd.DataFrame | None

    @property
    def valued_zones(self) -> pd.DataFrame:
        """The zones that have trips and a benefit. The map and the table both number them in this order."""
        return self.zones[(self.zones["trips"] > 0) & self.zones["total"].notna()]


def checked_value(name: Hashable, value: Any) -> pd.DataFrame | None:
    if value is not None and not (
        isinstance(value, pd.DataFrame) and "value" in value and "net" in value.index
    ):
        raise InputError(f"The value of {name} must be the table that present_value returned.")
    return value


def names_in(table: pd.DataFrame) -> list[str]:
    """The name of each link or node in a table, or "" where it has none."""
    headings = {simplified(str(heading)): heading for heading in reversed(table.columns)}
    found = next((headings[name] for name in _HEADINGS_OF_NAMES if name in headings), None)
    cells = [""] * len(table) if found is None else table[found]
    texts = (" / ".join(map(str, cell)) if isinstance(cell, list) else str(cell).strip() for cell in cells)
    return ["" if is_missing(text) else text for text in texts]


def price_range(tolls: Array, write: Callable[[float], str] = rounded) -> str:
    """The least and the greatest of some tolls, or just one if they read the same."""
    return " to ".join(dict.fromkeys(write(each) for each in (tolls.min(), tolls.max())))
