"""The names of vehicles, and whether a list of them lets cars by."""

import re
from collections.abc import Collection, Iterable, Mapping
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
    r"(cable|street|rail|tram|trolley)_?(car|bus)|tramway|streetcars|monorail|funicular|coach(es)?|scooters?|"
    r"trucks?|trk|lorry|lorries|lkw|hgv|freight|emergency|(heavy|heavy_goods|goods|commercial))(_?vehicles?)?"
    r"(_only)?|(no|non|not)_?(auto|car|motor)\w*"
)
_LETTERS = re.compile(r"[wbtrf]+|[wbtrfm]*([ca])[wbtrfm]*")  # one letter a mode, as in AequilibraE and Emme
_CAR_PCE = 0.75, 1.25


class Access(IntEnum):
    """Whether cars may use a link. A list of uses gives the greatest of theirs."""

    BARRED = 0
    POOLS = 1  # only with passengers
    UNKNOWN = 2
    OPEN = 3


def means_all(word: str) -> bool:
    """A blank does too."""
    return is_missing(word) or bool(_ALL.fullmatch(_key(word)))


def means_cars(word: str) -> bool:
    return bool(_CARS.fullmatch(_key(word)))


def means_others(word: str) -> bool:
    """Whether it names only what is not a car, such as a tram."""
    return bool(_OTHERS.fullmatch(_key(word)))


def _is_word(name: str) -> bool:
    return any(known.fullmatch(name) for known in (_ALL, _CARS, _POOLS, _OTHERS))


def _key(name: Any) -> str:
    return re.sub(r"[\s_-]+", "_", str(name).strip().lower())


@dataclass(frozen=True)
class Uses:
    """GMNS's groups of uses, and each defined use's persons and car equivalents for a vehicle.

    `cars` are the names or letters that the user says are cars'. No other use then is, but for "all".
    """

    groups: Mapping[str, str] = field(default_factory=dict)
    defined: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    cars: Collection[str] = ()

    def access(self, cell: Any, within: frozenset[str] = frozenset()) -> dict[str, Access]:
        """The access of cars under each use that the cell lists, or that its groups do."""
        text = "" if is_missing(cell) and _key(cell) != "none" else str(cell)
        groups = {_key(name): uses for name, uses in self.groups.items()}
        found: dict[str, Access] = {}
        for written in filter(None, (name.strip(" '\"[]{}()") for name in re.split("[,;|/]", text))):
            if (name := _key(written)) in groups and name not in within and written not in self.cars:
                found |= self.access(groups[name], within | {name})
            else:
                found[name] = self._as_stated(written) if self.cars else self._of_one(name)
        return found

    def car_letters(self, names: Iterable[str]) -> set[str] | None:
        """The letters that were guessed to be cars' in these uses; or None if no use was read as letters."""
        spelt = [found for name in names if not _is_word(name) and (found := _LETTERS.fullmatch(name))]
        return {found[1] for found in spelt if found[1]} if spelt and not self.cars else None

    def _as_stated(self, written: str) -> Access:
        """Letters are told apart by their case, as Emme does. Names are not."""
        name, named = _key(written), {_key(own) for own in self.cars if len(own) > 1}
        words = [_key(word) for word in re.split(r"[\s+&]+", written)]
        is_list = not _is_word(name) and all(word in named or _is_word(word) for word in words)
        is_named = written in self.cars or not named.isdisjoint([name, *words * is_list])
        letters = "".join(written.split())  # A list of modes has each at most once, and is not a number.
        are_letters = (
            len(set(letters)) == len(letters) and not letters.isdigit() and not any(map(_is_word, words))
        )
        is_spelt = are_letters and not set(letters).isdisjoint(self.cars)
        return Access.OPEN if is_named or is_spelt or _ALL.fullmatch(name) else Access.BARRED

    def _of_one(self, name: str) -> Access:
        if _ALL.fullmatch(name) or _CARS.fullmatch(name):
            return Access.OPEN
        if _POOLS.fullmatch(name):
            return Access.POOLS
        if _OTHERS.fullmatch(name):
            return Access.BARRED
        for own, (persons, pce) in self.defined.items():
            if _key(own) == name and pce >= 0:
                is_car = _CAR_PCE[0] <= pce <= _CAR_PCE[1] and persons != 0
                return Access.BARRED if not is_car else Access.POOLS if persons >= 2 else Access.OPEN
        if letters := _LETTERS.fullmatch(name):
            return Access.OPEN if letters[1] else Access.BARRED
        words = [word for word in re.split("[_+&]", name) if word != name]  # a list with spaces between
        each = [
            self._of_one(word) for word in words if word not in ("", "and", "only", "vehicle", "vehicles")
        ]
        return (
            Access.UNKNOWN
            if {"no", "non", "not", "except"} & set(words)
            else max(each, default=Access.UNKNOWN)
        )
