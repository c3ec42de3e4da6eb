"""A comparison as a reader sees it: the scheme in words, and on a map of both sides' links."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.comparison.comparison import Comparison, Difference
from pyomo_probit.equilibrium.comparison.facts import Role
from pyomo_probit.equilibrium.comparison.matching import matched_links
from pyomo_probit.equilibrium.model.parameters import PARAMETERS
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.network.ids import Labels
from pyomo_probit.network.network import Network, merged
from pyomo_probit.report.content import Alteration

_MOST_PAIRS = 12  # A fact that differs in more pairs than this gets one row for them all.


class Scheme(NamedTuple):
    """Where a scheme lies.

    Attributes:
        network: One that has the links of both sides, under their labels in a table of changes.
        links: The positions in it of the links that the scheme alters, or whose turns it does.
        charges: By name, for each charge that it alters: the positions of its links, and its tolls.
    """

    network: Network
    links: Array
    charges: dict[Hashable, tuple[Array, Array]]

    def on_links(self, changes: pd.DataFrame) -> pd.DataFrame:
        """The rows of a table of changes in the order of the network's links, after their end nodes."""
        ends = self.network.links[["from_node", "to_node"]]
        rows = changes.iloc[Labels(changes.index).find_all(ends.index)]
        return pd.concat([ends, rows.set_axis(ends.index)], axis=1)


def scheme_of(comparison: Comparison) -> Scheme:
    before, after = (side.model for side in comparison.sides)
    labels = matched_links(before.roads, after.roads), after.roads.links.index
    network = merged(before.description.network, labels[0], after.description.network)
    drawn, links, charges = Labels(network.links.index), [], {}
    found = [each for each in comparison.differences if each.fact.role > Role.METHOD]
    for number, side in enumerate(comparison.sides):
        elements, place = side.model.elements, drawn.find_all(labels[number])
        is_altered = np.zeros(elements.size, bool)
        for at in (each.at[number] for each in found if each.fact.rows.kind == "elements"):
            is_altered[at[at >= 0] % elements.size] = True
        links += [
            place[is_altered[elements.links]],
            place[elements.listed_turns.before[is_altered[elements.turns]]],
        ]
        for (name, (own, tolls)), first in zip(charges_of(side).items(), elements.charge_start):
            is_named = any(each.fact.rows.kind == ("whole", f"charge {name}") for each in found)
            if is_named or is_altered[first : first + len(tolls)].any():
                charges[name] = place[own], tolls
    return Scheme(network, np.unique(np.concatenate(links)), charges)


def charges_of(solution: Solution, period: Hashable = None) -> dict[Hashable, tuple[Array, Array]]:
    """By charge: the positions of its links, and its tolls by key and period, or in just one period."""
    elements = solution.model.elements
    every = elements.periods.apart(PARAMETERS["toll"].values(solution.model, solution.design))
    every = every if period is None else every[[elements.periods.find(period, "The plot")]]
    tolls = np.split(every.T, elements.charge_start)[1:]
    return {
        name: (np.array(sorted(own.links)), toll)
        for (name, own), toll in zip(elements.placed_charges.items(), tolls)
    }


def alterations(comparison: Comparison) -> list[Alteration]:
    """A row for each difference that changes the problem, with those of prices and roads before any notes."""
    found = sorted(comparison.differences, key=lambda each: each.fact.role == Role.NOTE)
    return [row for each in found if each.fact.role > Role.METHOD for row in _in_words(each, comparison)]


def _places(difference: Difference, comparison: Comparison) -> Iterator[tuple[int, str]]:
    """The numbers and names of a difference's rows. One stands for an element that changes alike all day."""
    before, after = (side.model.elements for side in comparison.sides)
    if difference.fact.rows.kind != "elements":
        yield from ((number, difference.where(number)) for number in range(len(difference.at[0])))
        return
    alike: dict[tuple[Any, ...], list[int]] = {}
    for number, (old, new, *values) in enumerate(zip(*difference.at, *difference.values)):
        own, at = (after, new) if new >= 0 else (before, old)
        alike.setdefault((own.name(at, with_period=False), len(own.periods), *map(str, values)), []).append(
            number
        )
    for (name, periods, *_), numbers in alike.items():
        is_all_day = len(numbers) == periods
        yield from (
            [(numbers[0], name)] if is_all_day else ((each, difference.where(each)) for each in numbers)
        )


def _in_words(difference: Difference, comparison: Comparison) -> Iterator[Alteration]:
    fact, (old, new) = difference.fact, difference.values

    def shown(value: Any) -> Any:
        is_truth = fact.values.dtype == bool or isinstance(value, bool)
        is_blank = np.ndim(value) == 0 and pd.isna(value)
        return "none" if is_blank else ("no", "yes")[bool(value)] if is_truth else value

    if fact.rows.kind == "trips" and len(old) > _MOST_PAIRS:
        what, pooled = ("demand", np.sum) if fact.what == "demand" else (f"mean {fact.what}", np.mean)
        values = ("various" if own.dtype == object else shown(pooled(own)) for own in (old, new))
        yield Alteration(f"{len(old):,} pairs", what, *values)
        return
    for number, where in _places(difference, comparison):
        first, second = shown(old[number]), shown(new[number])
        yield Alteration(
            where,
            fact.what,
            first,
            second if str(first) != str(second) else "changed in other ways",
        )
