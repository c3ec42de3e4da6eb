"""The *reference problem*, which choices pivot from, and which of its costs each segment starts from.

It is today's problem. `Problem` stands for its `Model`, which only the solvers look inside.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from pyomo_probit.arrays import Array, starts
from pyomo_probit.equilibrium.model.pairs import Pairs
from pyomo_probit.equilibrium.model.segments import Segments
from pyomo_probit.loading.interface import Replicate
from pyomo_probit.network.checks import listing, refuse
from pyomo_probit.runtime.immutable import Immutable, Keeping

Problem = TypeVar("Problem")

Source = Callable[[Replicate | None], Array]
"""A solved reference problem: its own segments' costs, under a replicate's draws or under its own."""


@dataclass(frozen=True, eq=False)
class Reference(Keeping, Generic[Problem]):
    """The reference problem, and what solvers have found of it, which serves all that pivot from it."""

    model: Problem
    solution: Any = None  # its `Solution`, if the user had already asked for that


@dataclass(frozen=True, eq=False)
class Pivot(Generic[Problem]):
    """How one problem pivots from its reference.

    Attributes:
        segments: Those of the reference.
        entries: For each of the problem's segments, its place among the reference's segments followed by the
            reference's pairs. It is None if the problem is the reference, with choices added.
    """

    reference: Reference[Problem]
    segments: Segments
    entries: Array | None

    def costs(self, of_reference: Array) -> Array:
        """The reference cost of each of the problem's segments, from the costs of the reference's own."""
        if self.entries is None:
            return of_reference
        return np.concatenate([of_reference, self.segments.mean(of_reference)])[self.entries]


@dataclass(frozen=True, eq=False)
class ReferenceCosts(Immutable):
    """What a demand measures its costs from under one set of draws. Without a pivot, that is 0."""

    pivot: Pivot[Any] | None = None
    source: Source | None = None
    replicate: Replicate | None = None

    @cached_property
    def by_segment(self) -> Array | float:
        return self.pivot.costs(self.source(self.replicate)) if self.pivot and self.source else 0.0


def matched_segments(reference: Segments, segments: Segments) -> Array:
    """The `entries` of a `Pivot`: the same value of time in the same pair, or else that pair's mean.

    A pair that the reference lacks has no trips, so any cost will do for it.
    """
    groups = segments.groups
    pair = segments.spread(np.maximum(matched_pairs(reference.pairs, segments.pairs), 0))
    user_class = reference.pairs.user_class[pair]
    sizes = np.bincount(reference.pairs.user_class, minlength=len(reference.pairs.classes))
    points = np.bincount(reference.groups.user_class)
    is_alike = points[user_class] == groups.spread(np.bincount(groups.user_class))[segments.group]
    first = starts(sizes * points)[user_class] + groups.place[segments.group] * sizes[user_class]
    return np.where(is_alike, first + pair - starts(sizes)[user_class], len(reference) + pair)


def matched_pairs(reference: Pairs, pairs: Pairs) -> Array:
    """The row of each of these pairs among the reference's, or -1."""
    return reference.find_all(
        pairs.table, matched_classes(reference, pairs), matched_periods(reference, pairs)
    )


def matched_periods(reference: Pairs, pairs: Pairs) -> Array:
    """The number in the reference of each pair's period."""
    numbers = pairs.periods.matched(reference.periods)[pairs.period]
    refuse(
        numbers < 0,
        lambda row: (
            f"{pairs.where(row)}: where the choices pivot from, {reference.periods.known}, so this period "
            "has no cost today. Call with_choices on a problem that has it."
        ),
    )
    return numbers


def matched_classes(reference: Pairs, pairs: Pairs) -> Array:
    """The number in the reference of each pair's class: the class of that name, or its only class."""
    known = reference.classes
    numbers = np.array([known.find(name) if len(known) > 1 else 0 for name in pairs.classes.given])
    refuse(
        numbers[pairs.user_class] < 0,
        lambda row: (
            f"{pairs.where(row)}: the problem that the choices pivot from has only the classes "
            f"{listing(known.given)}, so this one has no cost today."
        ),
    )
    return numbers[pairs.user_class]
