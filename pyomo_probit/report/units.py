"""How a report writes a figure: in round numbers, and in the user's units."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from pyomo_probit.network.columns.units import METRES, MINUTES, size

KINDS = "money", "time", "length", "period"

_IN_FULL = {
    "time": (MINUTES, {1: "minutes", 1 / 60: "seconds", 60: "hours"}),
    "length": (METRES, {1: "metres", 1e3: "km", 0.3048: "feet", 1609.344: "miles", 0.9144: "yards"}),
}
_MANY_HOURS = 10  # More minutes or seconds than this are also given in hours.


def rounded(value: float, figures: int = 3, *, error: float = 0.0, least_places: int = 0) -> str:
    """A number to this many figures, with no exponent. It stops sooner at the first figure of its error."""
    if not math.isfinite(value):
        return "not comparable"
    if abs(value) < 1e-100:
        return "0"
    first = math.floor(math.log10(abs(value)))
    places = figures - 1 - first
    if error > 0:
        places = max(min(places, -math.floor(math.log10(error))), -first)
    whole, _, part = f"{round(value, places):,.{max(places, least_places, 0)}f}".partition(".")
    part = part.rstrip("0").ljust(least_places, "0")
    return f"{whole}.{part}" if part else whole


def in_a_list(items: Iterable[Any]) -> str:
    """Some things as a sentence lists them: `a, b and c`."""
    *others, last = [str(item) for item in items] or [""]
    return f"{', '.join(others)} and {last}" if others else last


class Units(NamedTuple):
    """The words for each kind of unit, or "" where none is known.

    Attributes:
        period: What the figures are for, such as "weekday".
        flow: "vehicles" or "car equivalents".
        has_value_of_time: Whether one was given. If not, money that has no unit is counted in time.
    """

    money: str
    time: str
    length: str
    period: str
    flow: str
    has_value_of_time: bool

    @classmethod
    def of(
        cls, of_files: Mapping[str, str], given: Mapping[str, str], *, flow: str, has_value_of_time: bool
    ) -> "Units":
        """The user's own words, or else those of the files, which are spelt out."""
        words = dict(of_files) | ({} if has_value_of_time else {"money": ""})
        for kind, (sizes, names) in _IN_FULL.items():
            words[kind] = names.get(size(words[kind], sizes) or 0, "")
        words |= given
        return cls(
            words["money"], words["time"], words["length"], words.get("period", ""), flow, has_value_of_time
        )

    @property
    def is_money_time(self) -> bool:
        return not self.money and not self.has_value_of_time

    @property
    def time_words(self) -> str:
        return self.time or "units of time"

    @property
    def money_words(self) -> str:
        return self.time_words if self.is_money_time else self.money or "units of money"

    @property
    def each_period(self) -> str:
        return f" each {self.period}" if self.period else ""

    @property
    def _is_symbol(self) -> bool:
        """Whether money's unit goes before the figure, as `$` and `US$` do."""
        return bool(self.money) and not self.money[-1].isalnum() and len(self.money) <= 3

    def amount(self, value: float, figures: int = 3, *, error: float = 0.0, is_bare: bool = False) -> str:
        """A sum of money. If it `is_bare`, as under a heading that has the unit, it has only a symbol."""
        text = rounded(
            abs(value), figures, error=error, least_places=2 * (self._is_symbol and abs(value) < 99.95)
        )
        if not math.isfinite(value):
            return text
        sign = "-" if value < 0 else ""
        return (
            f"{sign}{self.money}{text}"
            if self._is_symbol
            else f"{sign}{text}" + f" {self.money_words}" * (not is_bare)
        )

    def price(self, value: float, error: float = 0.0) -> str:
        """One price. It has no unit after it unless one is known."""
        return self.amount(value, error=error, is_bare=not (self.money or (self.is_money_time and self.time)))

    def by_length(self, price: str, is_charged: bool = True) -> str:
        one = {"feet": "foot"}.get(self.length, self.length.removesuffix("s")) or "unit of length"
        return f"{price} per {one}" if is_charged else price

    def duration(self, value: float) -> str:
        hours = value * (size(self.time, MINUTES) or 0) / 60
        in_hours = f" ({rounded(hours)} hours)" if hours != value and hours >= _MANY_HOURS else ""
        return f"{rounded(value)} {self.time_words}{in_hours}"
