"""How two equilibria's problems and designs differ, and whose surpluses can therefore be compared."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.comparison.facts import Fact, Role, Statement
from pyomo_probit.equilibrium.comparison.matching import matched_elements, matched_links
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.network.checks import listing
from pyomo_probit.runtime.immutable import Immutable

_SAME = 1e-9  # relatively


class Difference(NamedTuple):
    """The rows in which one fact differs. Each pair holds the side before, and then the side after.

    Attributes:
        facts: The fact on each side. A side that does not state it has the other's, with no values.
        at: The positions of those rows on each side, or -1 where a side lacks the row.
        values: The values in those rows.
    """

    facts: tuple[Fact, Fact]
    at: tuple[Array, Array]
    values: tuple[Array, Array]

    @property
    def fact(self) -> Fact:
        return self.facts[1]

    def where(self, number: int) -> str:
        """The name of one of its rows."""
        side = int(self.at[1][number] >= 0)
        return self.facts[side].rows.name(self.at[side][number])


@dataclass(frozen=True, eq=False)
class Comparison(Immutable):
    """The problems and designs of two solutions: the side before a scheme, and the side after it."""

    sides: tuple[Solution, Solution]

    @cached_property
    def differences(self) -> list[Difference]:
        """Every fact that differs."""
        before, after = self.sides
        old, new = _statements(before.model, after.model)
        first, second = [*old.of_design(before.design)], [*new.of_design(after.design)]
        if before.model.description is after.model.description:
            return _differences(first, second)
        return _differences([*old.of_problem(), *first], [*new.of_problem(), *second])

    @cached_property
    def unlike(self) -> tuple[set[Hashable], str]:
        """The classes whose surpluses cannot be compared, and the reason.

        A surplus holds a constant, the worth of the trips themselves, which cancels only for the same
        people. With choices it is 0 in the reference problem, so both sides need the same reference as well.
        """
        before, after = (side.model for side in self.sides)
        every = {*before.classes.given, *after.classes.given}
        old, new = before.demand_model.pivot, after.demand_model.pivot
        if (old is None) != (new is None):
            return every, (
                "Only one side has choices, so the two measure surplus from different zeros. For today, "
                "solve the problem that with_choices returned."
            )
        if old and new and old.reference.model is not new.reference.model:
            models = old.reference.model, new.reference.model
            found = _differences(*(own.of_base() for own in _statements(*models)))
            if models[0].problem.errors == models[1].problem.errors:  # "auto" may mean what the other says.
                found = [each for each in found if each.fact.what != "errors"]
            if any(each.fact.role >= Role.COSTS for each in found):
                return every, (
                    f"The two sides' choices pivot from problems that differ in {_named(found, Role.NOTE)}, "
                    "so their surpluses are not of the same travellers. Call with_choices once, and then "
                    "replace what the scheme changes. That cannot be beta, scale, errors or listed routes "
                    "alone, which apply to today as well."
                )
        found = [each for each in self.differences if each.fact.role == Role.TRAVELLERS]
        classes = {
            name
            for each in found
            for fact, at in zip(each.facts, each.at)
            for name in (fact.rows.classes(at[at >= 0]) if fact.rows.classes else every)
        }
        classes &= {
            own.classes.labels.given[k]
            for own in (before, after)
            for k in np.unique(own.alternatives.column("user_class"))
        }
        named = _named(found, Role.TRAVELLERS)
        return classes, (
            f"The two sides differ in who travels or in their choices ({named}), so their surpluses are not "
            "of the same travellers."
        )


def _named(differences: list[Difference], least: Role) -> str:
    return listing(dict.fromkeys(each.fact.what for each in differences if each.fact.role >= least))


def _statements(before: Model, after: Model) -> tuple[Statement, Statement]:
    """The statements of two models, in which the elements before take the ids of their matches after."""
    there, labels = matched_elements(before, after), matched_links(before.roads, after.roads)
    old = Statement(before, np.where(there >= 0, there, -1 - np.arange(len(there))), labels, before.trip_cost)
    return old, Statement(after, np.arange(len(after.elements)), after.roads.links.index, before.trip_cost)


def _differences(*sides: Iterable[Fact]) -> list[Difference]:
    """The differences between the facts before and the facts after."""
    first, second = ({(own.rows.kind, own.what, own.role): own for own in side} for side in sides)
    rows = [{own.rows.kind: own.rows for own in side.values()} for side in (first, second)]
    positions: dict[Hashable, tuple[Array, Array]] = {}
    found = []
    for key, stated in (second | first).items():
        kind = stated.rows.kind
        old, new = (
            side.get(key) or _unstated(stated._replace(rows=own.get(kind, stated.rows)))
            for side, own in zip((first, second), rows)
        )
        if kind not in positions:
            positions[kind] = _joined(old.rows.ids, new.rows.ids)
        found.append(_difference(old, new, *positions[kind]))
    return [each for each in found if len(each.at[0])]


def _unstated(fact: Fact) -> Fact:
    """A fact as it stands on a side that does not state it: its value for an absent row, or else a blank."""
    blank = 0 if fact.values.dtype == bool or np.ndim(fact.absent) else fact.absent
    values = np.full((len(fact.rows.ids), *fact.values.shape[1:]), blank, fact.values.dtype)
    return fact._replace(values=values, absent=np.nan)


def _joined(first: Array, second: Array) -> tuple[Array, Array]:
    """The position on each side of every id that either has, or -1."""
    if np.array_equal(first, second):
        return np.arange(len(first)), np.arange(len(first))
    back = pd.Index(first).get_indexer(second)
    gone = np.setdiff1d(np.arange(len(first)), back)
    return np.r_[back, gone], np.r_[np.arange(len(back)), np.full(len(gone), -1)]


def _difference(old: Fact, new: Fact, before: Array, after: Array) -> Difference:
    """The difference in one fact between rows at these positions, which has no rows if they agree."""

    def values(own: Fact, at: Array, other: Fact, its: Array) -> Array:
        """One side's values in the joined rows, as a table.

        A row that only the other side has takes that side's value for an absent row.
        """
        table = own.values.reshape(len(own.values), -1 if len(own.values) else 1)
        found = np.empty((len(at), table.shape[1]), object if table.dtype == object else float)
        found[at >= 0] = table[at[at >= 0]]
        found[at < 0] = np.broadcast_to(other.absent, len(other.values))[its[at < 0], None]
        return found

    first, second = values(old, before, new, after), values(new, after, old, before)
    if first.shape != second.shape:  # The sides have other classes, which other facts say.
        first, second = first[:, :1], second[:, :1]
    if object in (first.dtype, second.dtype):
        agrees = [
            a is b or str(a) == str(b) or np.array_equal(a, b) for a, b in zip(first[:, 0], second[:, 0])
        ]
    else:
        agrees = np.isclose(first, second, _SAME, new.slack, equal_nan=True).all(axis=1)  # type: ignore[assignment]
    is_skipped = ((before < 0) & pd.isna(first[:, 0])) | ((after < 0) & pd.isna(second[:, 0]))
    rows = np.flatnonzero(~(is_skipped | agrees))
    return Difference((old, new), (before[rows], after[rows]), (first[rows, 0], second[rows, 0]))
