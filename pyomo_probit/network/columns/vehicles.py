"""The names of vehicles, and whether a list of them lets cars by."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from pyomo_probit.network.ids import is_missing

_ALL = re.compile(r"(all|any|total)(_?(veh(icle)?s?|traffic|classes))?|\*")
_CARS = re.compile(r"autos?|automobile|cars?|pkw|drive|driving|motor_?(car|vehicle)?s?|sov|veh(icle)?s?")
_POOLS = re.compile(r"hov_?\d*(\+|_?plus)?|car_?pools?|s(r|hared_?ride)_?\d\+?")
_OTHERS = re.compile(
    r"(walk(ing)?|peds?|pedestrians?|foot|bikes?|bicycles?|cycl(e|ing)|bus(es)?|transit|pt|brt|taxi|ferry|boat|"
    r"(light_?|heavy_?|commuter_?)?rail(way|road)?|tram|train|subway|metro|lrt|air|aeroway|artificial|none|"
    r"trucks?|trk|lorry|lorries|lkw|hgv|freight|emergency|(heavy|heavy_goods|goods|commercial))(_?vehicles?)?"
    r"(_only)?|[wbtrf]+|(no|non|not)_?(auto|car|motor)\w*"
)
_LETTERS_WITH_CARS = re.compile(r"[wbtrfm]*[ca][wbtrfm]*")  # one letter a mode, as AequilibraE writes them
_CAR_PCE = 0.75, 1.25


class Access(IntEnum):
    """For cars. A list of uses gives the greatest of theirs."""

    BARRED = 0
    POOLS = 1  # only with passengers
    UNKNOWN = 2
    OPEN = 3


def means_all(word: str) -> bool:
    """A blank does too."""
    return is_missing(word) or bool(_ALL.fullmatch(_key(word)))


def means_cars(word: str) -> bool:
    return bool(_CARS.fullmatch(_key(word)))


def _key(name: Any) -> str:
    return re.sub(r"[\s_-]+", "_", str(name).strip().lower())


@dataclass(frozen=True)
class Uses:
    """GMNS's groups of uses, and each defined use's persons and car equivalents for a vehicle."""

    groups: Mapping[str, str] = field(default_factory=dict)
    defined: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def access(self, cell: Any, within: frozenset[str] = frozenset()) -> dict[str, Access]:
        """By each use that the cell lists, or that its groups do."""
        text = "" if is_missing(cell) and _key(cell) != "none" else str(cell)
        groups = {_key(name): uses for name, uses in self.groups.items()}
        found: dict[str, Access] = {}
        for name in filter(None, (_key(name.strip(" '\"[]{}()")) for name in re.split("[,;|/]", text))):
            if name in groups and name not in within:
                found |= self.access(groups[name], within | {name})
            else:
                found[name] = self._of_one(name)
        return found

    def _of_one(self, name: str) -> Access:
        if _ALL.fullmatch(name) or _CARS.fullmatch(name) or _LETTERS_WITH_CARS.fullmatch(name):
            return Access.OPEN
        if _POOLS.fullmatch(name):
            return Access.POOLS
        if _OTHERS.fullmatch(name):
            return Access.BARRED
        for own, (persons, pce) in self.defined.items():
            if _key(own) == name and pce >= 0:
                is_car = _CAR_PCE[0] <= pce <= _CAR_PCE[1] and persons != 0
                return Access.BARRED if not is_car else Access.POOLS if persons >= 2 else Access.OPEN
        words = [word for word in re.split("[_+&]", name) if word != name]  # a list with spaces between
        each = [
            self._of_one(word) for word in words if word not in ("", "and", "only", "vehicle", "vehicles")
        ]
        return (
            Access.UNKNOWN
            if {"no", "non", "not", "except"} & set(words)
            else max(each, default=Access.UNKNOWN)
        )
