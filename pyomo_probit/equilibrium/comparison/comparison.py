"""How two equilibria's problems and designs differ, and whose surpluses can therefore be compared."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.comparison.facts import Fact, Role, Statement
from pyomo_probit.equilibrium.comparison.matching import matched_elements, matched_links
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.network.checks import listing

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


class Comparison:
    """The problems and designs of two solutions, side by side.

    Attributes:
        differences: Every fact that differs, apart from those that only repeat another.
    """

    def __init__(self, before: Solution, after: Solution) -> None:
        self.sides = before, after
        is_one_problem = before.model.description is after.model.description
        self._found = _differences(
            before.model,
            after.model,
            lambda own, side: chain(
                () if is_one_problem else own.of_problem(), own.of_design(self.sides[side].design)
            ),
        )
        self.differences = list(_without_repeats(self._found))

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
            found = _differences(
                *models,
                lambda own, side: chain(own.of_problem(), own.of_design(models[side].base), own.of_terms()),
            )
            if any(each.fact.role >= Role.COSTS for each in found):
                return every, (
                    f"The two sides' choices pivot from problems that differ in {_named(found, Role.NOTE)}, "
                    "so their surpluses are not of the same travellers. Call with_choices once, and then "
                    "replace what the scheme changes."
                )
        found = [each for each in self._found if each.fact.role == Role.TRAVELLERS]
        classes = {
            name
            for each in found
            for fact, at in zip(each.facts, each.at)
            for name in (fact.rows.classes(at[at >= 0]) if fact.rows.classes else every)
        }
        named = _named(found, Role.TRAVELLERS)
        return classes, f"The two sides differ in {named}, so their surpluses are not of the same travellers."


def _named(differences: list[Difference], least: Role) -> str:
    return listing(dict.fromkeys(each.fact.what for each in differences if each.fact.role >= least))


def _differences(
    before: Model, after: Model, facts: Callable[[Statement, int], Iterable[Fact]]
) -> list[Difference]:
    """The facts that differ between two models.

    `facts` gives those to compare, from the statement of side 0 or side 1.
    """
    there = matched_elements(before, after)
    numbers = np.where(there >= 0, there, -1 - np.arange(len(there))), np.arange(len(after.elements))
    link_ids = matched_links(before.roads, after.roads), after.roads.links.index
    statements = map(Statement, (before, after), numbers, link_ids, [before.trip_cost] * 2)
    first, second = (
        {(own.rows.kind, own.what): own for own in facts(each, side)} for side, each in enumerate(statements)
    )
    rows = [{own.rows.kind: own.rows for own in side.values()} for side in (first, second)]
    positions: dict[Hashable, tuple[Array, Array]] = {}
    found = []
    for (kind, what), stated in (second | first).items():
        old, new = (
            side.get((kind, what)) or _unstated(stated._replace(rows=own.get(kind, stated.rows)))
            for side, own in zip((first, second), rows)
        )
        if kind not in positions:
            positions[kind] = _joined(old.rows.ids, new.rows.ids)
        if len((difference := _difference(old, new, *positions[kind])).at[0]):
            found.append(difference)
    return found


def _unstated(fact: Fact) -> Fact:
    """A fact as it stands on a side that does not state it: its value for an absent row, or else a blank."""
    blank = 0 if fact.values.dtype == bool else np.nan if np.ndim(fact.absent) else fact.absent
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
        differs = np.array(
            [
                not (a is b or np.array_equal(a, b) or str(a) == str(b))
                for a, b in zip(first[:, 0], second[:, 0])
            ],
            bool,
        )
    else:
        differs = np.asarray(~np.isclose(first, second, _SAME, new.slack, equal_nan=True).all(axis=1))
    differs &= ~((before < 0) & pd.isna(first[:, 0])) & ~((after < 0) & pd.isna(second[:, 0]))
    return Difference((old, new), (before[differs], after[differs]), (first[differs, 0], second[differs, 0]))


def _without_repeats(found: list[Difference]) -> Iterator[Difference]:
    """The differences, without the implied rows that a stated difference explains."""
    stated = [each for each in found if not each.fact.is_implied and each.fact.role > Role.METHOD]
    for each in found:
        if not each.fact.is_implied:
            yield each
        elif not any(isinstance(own.fact.rows.kind, tuple) and own.fact.role == Role.NOTE for own in stated):
            known = [own.at[1] for own in stated if own.fact.rows.kind == each.fact.rows.kind]
            if (is_new := ~np.isin(each.at[1], np.concatenate([[], *known]))).any():
                at, values = (
                    (each.at[0][is_new], each.at[1][is_new]),
                    (each.values[0][is_new], each.values[1][is_new]),
                )
                yield each._replace(at=at, values=values)
