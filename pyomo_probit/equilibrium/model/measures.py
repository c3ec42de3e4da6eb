"""Totals of the user's own, such as CO2: `sum(vehicles * rate(time))` over the classes and the links."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.elements import Elements
from pyomo_probit.errors import InputError, warn
from pyomo_probit.network.checks import Columns, check_separate, listing, refuse
from pyomo_probit.network.choices import ByClass, for_each_class
from pyomo_probit.network.delays import differences
from pyomo_probit.network.ids import Labels
from pyomo_probit.runtime.immutable import HoldsFunctions, Immutable

DISTANCE = "distance"

_KINDS = "a link column's name, a function rate(time, links), or a dict of those or 0 by class"

_LOPSIDED = 100
"""Times the other links' rate for each unit of time: links that make most of a measure so are doubted."""


def _is_rate(given: Any) -> bool:
    return isinstance(given, str) or callable(given) or (type(given) in (int, float) and given == 0)


@dataclass(frozen=True, eq=False)
class Rates(HoldsFunctions):
    """The argument `measures`."""

    given: dict[Hashable, Any]

    @classmethod
    def checked(cls, given: Any) -> Rates:
        if isinstance(given, Rates):
            return given
        if not isinstance(given, Mapping | None):
            raise InputError(f"measures is {given!r}; give a dict from each name to {_KINDS}.")
        for name, rate in (given or {}).items():
            by_class = rate.values() if isinstance(rate, Mapping) else [rate]
            if name is None or not all(map(_is_rate, by_class)):
                raise InputError(f"The measure {name} is {rate!r}; give {_KINDS}.")
        return cls(
            {name: dict(own) if isinstance(own, Mapping) else own for name, own in (given or {}).items()}
        )


class Measures(Immutable):
    """The measures of one problem, with the user's own first.

    Rates are by measure, class and element, and are 0 on all but links.
    """

    def __init__(self, rates: Rates, elements: Elements, classes: Labels) -> None:
        self._elements, self._rates, self._classes = elements, rates, classes
        self._links = [Columns(table, "link") for table in elements.link_tables]  # by period
        self._is_link = elements.are(elements.links)
        self.names = list(self._every())
        for name, given in rates.given.items():
            named = Labels(given if isinstance(given, Mapping) else classes.given)
            if classes.given != [None] and (omitted := [own for own in classes.given if named.find(own) < 0]):
                warn(
                    f"The measure {name} has no rate for the class {listing(omitted)}, which so adds nothing "
                    "to it. If that is meant, give it the rate 0."
                )
        self._constant = np.zeros((len(self.names), len(classes), len(elements)))
        for number, is_own, name, rate in self._each():
            if isinstance(rate, str):
                cells = pd.Series(np.concatenate([links[rate] for links in self._links]))
                column = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
                self._need_finite(column, name, f"Give it a number in the column {rate}.")
                self._constant[number][np.ix_(is_own, self._is_link)] = column
        time = elements.column("free_flow_time")[self._is_link]
        for _, _, name, rate in self._each(functions=True):
            self._called(name, rate, time)
            first, links = elements.periods.apart(time)[0], self._links[0]
            check_separate(lambda at, own=rate: own(at, links), first, f"measure {name}", self._where)  # type: ignore[misc]  # noqa: B023

    def _every(self) -> dict[Hashable, Any]:
        has_distance = DISTANCE not in self._rates.given and "length" in self._links[0]
        return self._rates.given | ({DISTANCE: "length"} if has_distance else {})

    def _each(self, *, functions: bool = False) -> list[tuple[int, Array, Hashable, Any]]:
        """Each rate, after its measure's number, a mask of its classes, and its measure's name."""
        found = []
        for number, (name, given) in enumerate(self._every().items()):
            rates: list[tuple[ByClass, Any]] = [(1.0, given)]
            if isinstance(given, Mapping):
                rates = [({key: 1.0}, own) for key, own in given.items()]
            for whose, rate in rates:
                if callable(rate) or not functions:
                    found.append(
                        (number, for_each_class(f"The measure {name}", whose, self._classes) > 0, name, rate)
                    )
        return found

    def __len__(self) -> int:
        return len(self.names)

    def is_given(self, name: Hashable) -> bool:
        return name in self._rates.given

    def at(self, time: Array) -> Array:
        rates = self._constant
        for number, is_own, name, rate in self._each(functions=True):
            rates = rates.copy() if rates is self._constant else rates
            rates[number][np.ix_(is_own, self._is_link)] = self._called(name, rate, time[self._is_link])
        return rates

    def slopes(self, time: Array) -> tuple[Array, Array]:
        """The first two derivatives of the rates in their links' times."""
        first, second = np.zeros((2, *self._constant.shape))
        links = self._is_link
        per_step = np.divide(1, time[links], out=np.zeros(links.sum()), where=time[links] > 0)
        for number, is_own, name, rate in self._each(functions=True):
            own = differences(lambda by, n=name, r=rate: self._called(n, r, by * time[links]))  # type: ignore[misc]
            cells = np.ix_(is_own, links)
            first[number][cells], second[number][cells] = (
                own[0] * per_step,
                own[1] * per_step**2,
            )
        return first, second

    def warn_if_lopsided(self, vehicles: Array, time: Array) -> None:
        """Warn of links that make most of a measure in little of the time that is spent where it accrues.

        `vehicles` are by class and element.
        """
        for name, rates in zip(self._rates.given, self.at(time)):
            made = np.abs(rates * vehicles).sum(axis=0)
            links = np.flatnonzero(made)
            spent = (vehicles * (rates != 0)).sum(axis=0) * time
            links = links[np.argsort(spent[links] / made[links], kind="stable")]
            if len(links) < 2 or not spent.any():
                continue
            count = np.searchsorted(np.cumsum(made[links]), made.sum() / 2, side="right") + 1
            share, of_time = (each[links[:count]].sum() / each.sum() for each in (made, spent))
            if _LOPSIDED * of_time * (1 - share) < share * (1 - of_time) and of_time < 1 / 4:
                warn(
                    f"{share:.0%} of the measure {name} comes from links with {of_time:.2%} of the time on "
                    f"the roads: {listing(map(self._elements.key, links[:count]))}. "
                    "Check their rates. A connector's speed can be far outside the range of a curve."
                )

    def _called(self, name: Hashable, rate: Callable[..., Any], time: Array) -> Array:
        """The rates at these times, both by period and link. The function sees one period at a time."""
        by_period = self._elements.periods.apart(time)
        with np.errstate(all="ignore"):
            parts = [np.asarray(rate(own.copy(), links), float) for own, links in zip(by_period, self._links)]
        if shapes := {part.shape for part in parts} - {by_period[0].shape}:
            raise InputError(
                f"The measure {name} gives an array of shape {min(shapes)}, but it must give one rate for "
                f"each of the {len(by_period[0]):,} links "
                f"({listing(self._elements.roads.link_ids.given, 3)}). "
                "Compute it from the arrays time and links[column]."
            )
        found = np.concatenate(parts)
        if np.isfinite(time).all():  # Otherwise the equilibrium is at fault, and says so.
            remedy = (
                "A link of no time has no speed, so give it a rate of 0, as with np.where(time > 0, rate, 0)."
            )
            self._need_finite(found, name, remedy)
        return found

    def _need_finite(self, rates: Array, name: Hashable, remedy: str) -> None:
        refuse(
            ~np.isfinite(rates),
            lambda at: (
                f"{self._where(at)}: the rate of the measure {name} is {rates[at]}, not finite. {remedy}"
            ),
        )

    def _where(self, link: int) -> str:
        period, link = divmod(link, self._elements.links.stop)
        return f"Link {self._elements.keys.given[link]}{self._elements.periods.during(period)}"
