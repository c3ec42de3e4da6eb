"""The periods of a day: their names and hours, the keys that start with one, and link columns by period."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError, warn
from pyomo_probit.network.checks import Where, amounts, listing, refuse, setting
from pyomo_probit.network.columns.headings import LINKS, meanings
from pyomo_probit.network.ids import Labels, as_index, warn_of_spellings
from pyomo_probit.network.links import NUMERIC
from pyomo_probit.network.roads import Roads


def checked_periods(given: Any) -> dict[Hashable, float] | None:
    """A private copy of the argument `periods`."""
    if given is None:
        return None
    if not isinstance(given, Mapping | pd.Series) or not len(given):
        raise InputError(f"periods is {given!r}; give a dict from each period's name to its hours.")
    names = [name for name, _ in given.items()]
    if unfit := [name for name in names if isinstance(name, tuple) or pd.isna(name) or name == ""]:
        raise InputError(f"periods has the name {unfit[0]!r}; a period's name must be a word or a number.")
    if len(Labels(names)) < len(names):
        raise InputError(f"periods names a period twice: {listing(map(repr, names))}.")
    warn_of_spellings(names, "periods")
    return {
        name: setting(f"The number of hours of the period {name}", hours, positive=True)
        for name, hours in given.items()
    }


class Scope(NamedTuple):
    """A user's key, taken apart.

    Attributes:
        numbers: Those of the periods that it covers, which is all of them unless it starts with one.
        key: The rest of the key.
        prefix: The name of the period that it starts with, or nothing.
    """

    numbers: list[int]
    key: Any
    prefix: tuple[Hashable, ...]

    def named(self, key: Hashable) -> Hashable:
        """Another key, with the same period before it."""
        return (*self.prefix, *(key if isinstance(key, tuple) else [key])) if self.prefix else key


class Periods:
    """The periods, in one order. A problem that was given none has one, of one hour, which is named None.

    An array *by period and something* holds all of the first period's entries, and then all of the next's.
    """

    def __init__(self, given: Mapping[Hashable, float] | None = None) -> None:
        self.names = list(given or ())
        self.labels = Labels(given or [None])
        self.hours = np.array(list(given.values()) if given else [1.0])

    def __len__(self) -> int:
        return len(self.hours)

    @property
    def index(self) -> pd.Index:
        """The names that the user gave."""
        return as_index(self.names, "period")

    def before(self, labels: pd.Index) -> pd.MultiIndex:
        """The index by period and these labels. It is empty if there are no named periods."""
        rows = np.tile(np.arange(len(labels)), len(self.names))
        return pd.MultiIndex.from_arrays([self.index.repeat(len(labels)), labels[rows]])

    def apart(self, values: Array, axis: int = 0) -> Array:
        """The array with this axis, which is by period and something, made into those two axes."""
        before, (size, *after) = values.shape[:axis], values.shape[axis:]
        return values.reshape(*before, len(self), size // len(self), *after)

    def layer(self, user_class: Array, period: Array) -> Array:
        """The place of each class and period, given by their numbers, in an array by class and period."""
        return user_class.astype(np.int64) * len(self) + period

    def total(self, values: Array, axis: int = 0) -> Array:
        """The day's sums, along an axis by period and something."""
        return self.apart(values, axis).sum(axis=axis)

    def mean(self, values: Array) -> Array:
        """The means over the day's hours, which are exact where the periods agree."""
        own = self.apart(values)
        with np.errstate(invalid="ignore"):
            mean = np.tensordot(self.hours / self.hours.sum(), own, 1)
        return np.where((own == own[0]).all(axis=0), own[0], mean)

    def scope(self, key: Any, parts: int = 1) -> Scope:
        """The key, less any period that it starts with. What is left has at least this many parts."""
        may_have_one = self.names and isinstance(key, tuple) and len(key) > parts
        if may_have_one and (number := self.labels.find(key[0])) >= 0:
            return Scope([number], key[1] if len(key) == 2 else key[1:], (self.names[number],))
        return Scope(list(range(len(self))), key, ())

    def keyed(self, number: int, key: Hashable) -> Hashable:
        """The key of something in this period alone."""
        return Scope([number], key, tuple(self.names[number : number + 1])).named(key)

    def during(self, number: int) -> str:
        """The words that follow a name, if it must be said which period is meant."""
        return f" in {self.names[number]}" if len(self) > 1 else ""

    def find(self, name: Any, use: str) -> int:
        if not self.names or (number := self.labels.find(name)) < 0:
            raise InputError(f"{use} names the period {name}, but {self.known}.")
        return number

    @property
    def known(self) -> str:
        return f"periods has only {listing(self.names)}" if self.names else "the problem has no periods"

    def matched(self, other: Periods) -> Array:
        """The number in the other day of each period, or -1. Two days of one period each are the same day."""
        if len(self) == len(other) == 1:
            return np.zeros(1, np.int64)
        return np.array([other.labels.find(name) for name in self.labels.given])

    def of_rows(self, table: pd.DataFrame, name: str, where: Where) -> Array:
        """The number of the period of each row of a table of trips."""
        if not self.names or "period" not in table:
            if len(self) > 1 and len(table):
                raise InputError(f"There are periods {listing(self.names)}, but {name} has no period column.")
            return np.zeros(len(table), np.int64)
        numbers = self.labels.find_all(table["period"])
        refuse(numbers < 0, lambda row: f"{where(row)}: {self.known}.")
        return numbers

    def refuse_shared_names(self, others: Iterable[Hashable], what: str) -> None:
        """A key that starts with such a name could mean two things."""
        if self.names and (shared := [name for name in others if self.labels.find(name) >= 0]):
            raise InputError(f"The period {shared[0]} has the same name as a {what}. Rename one of them.")


def links_in(roads: Roads, period: Hashable) -> pd.DataFrame:
    """The link table of one period, in which a column such as `toll_pm` has replaced its namesake.

    A blank keeps the namesake's value. It is the roads' own table if no column is of this period.
    """
    links, ending = roads.links, f"_{period}".casefold()
    namesakes = {str(name).casefold(): name for name in links}
    replaced: dict[Any, Any] = {}
    for heading in links if period is not None else ():
        if not (stem := str(heading)[: -len(ending)]) or not str(heading).casefold().endswith(ending):
            continue
        name = stem.casefold() if stem.casefold() in NUMERIC else namesakes.get(stem.casefold(), stem)
        if name in replaced:
            raise InputError(f"The links have two columns of {name} in {period}, of which one is {heading}.")
        if name in NUMERIC:
            replaced[name] = _numbers(roads, name, heading)
        elif name in ("built", "added_capacity"):
            warn(f"The column {heading} is not used. Pass it to solve as {name}=, by ({period!r}, link).")
        elif name != "link_function" and (meant := meanings([stem], LINKS, {})):
            warn(
                f"The column {heading} is not used, since a link's {min(meant)} is read once for the day. A "
                f"period may have its own {listing(f'{own}_{period}' for own in NUMERIC[:2])} and so on."
            )
        else:
            column = links[heading]
            replaced[name] = column.mask(column.isna() | column.isin([""]), links.get(name, np.nan))
    return links.assign(**replaced) if replaced else links


def _numbers(roads: Roads, name: str, heading: Any) -> Array:
    """One of the columns that every link needs a number in, as it is in one period."""
    links, reading = roads.links, roads.reading
    if name not in links and name != "toll":
        raise InputError(f"The links have a column {heading}, but no column {name} for it to replace.")
    if name == "capacity" and not len(roads.times.congestible()):
        warn(f"The column {heading} changes nothing, since no link has a delay. Give capacity and b as well.")
    if name == "capacity" and reading and reading.units.get(name, "").endswith("lane"):
        warn(f"The file's capacity is for each lane, but {heading} is taken to be for the whole link.")
    own = amounts(links[heading], lambda row: f"Link {links.index[row]}", blanks=True)
    return np.where(np.isnan(own), roads.column(name), own)
