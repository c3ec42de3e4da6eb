"""Where a scheme lies, on a map of both sides' links."""

from collections.abc import Hashable
from typing import NamedTuple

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
from pyomo_probit.report.content import MARKS


class Scheme(NamedTuple):
    """Where a scheme lies.

    Attributes:
        network: One that has the links of both sides, under their labels in a table of changes.
        marks: For each of `MARKS`, the positions in it of the links that the scheme alters in that way.
        charges: By name, for each charge that it alters: the positions of its links, and its tolls.
    """

    network: Network
    marks: dict[str, Array]
    charges: dict[Hashable, tuple[Array, Array]]

    @property
    def links(self) -> Array:
        """The positions of the links that the scheme alters, or whose turns it does."""
        return np.unique(np.concatenate([own for mark, own in self.marks.items() if mark != "charge"]))

    def on_links(self, changes: pd.DataFrame) -> pd.DataFrame:
        """The rows of a table of changes in the order of the network's links, after their end nodes."""
        ends = self.network.links[["from_node", "to_node"]]
        rows = changes.iloc[Labels(changes.index).find_all(ends.index)]
        return pd.concat([ends, rows.set_axis(ends.index)], axis=1)


def scheme_of(comparison: Comparison) -> Scheme:
    before, after = (side.model for side in comparison.sides)
    labels = matched_links(before.roads, after.roads), after.roads.links.index
    network = merged(before.description.network, labels[0], after.description.network)
    drawn, charges = Labels(network.links.index), {}
    marks: dict[str, list[Array]] = {mark: [np.zeros(0, np.int64)] for mark in MARKS}
    found = [each for each in comparison.differences if each.fact.role > Role.METHOD]
    for number, side in enumerate(comparison.sides):
        elements, place = side.model.elements, drawn.find_all(labels[number])
        link = np.r_[place, place[elements.listed_turns.before]]  # that each link or turn is drawn on
        is_altered = np.zeros(elements.size, bool)
        for each in (each for each in found if each.fact.rows.kind == "elements"):
            is_here, at = each.at[number] >= 0, each.at[number] % elements.size
            is_altered[at[is_here]] = True
            mark = _marks(each, is_link=at < elements.links.stop)
            for kind in MARKS:
                marks[kind].append(link[at[is_here & (at < len(link)) & (mark == kind)]])
        for (name, (own, tolls)), first in zip(charges_of(side).items(), elements.charge_start):
            is_named = any(each.fact.rows.kind == ("whole", f"charge {name}") for each in found)
            if is_named or is_altered[first : first + len(tolls)].any():
                charges[name] = place[own], tolls
    marks["charge"] += [links for links, _ in charges.values()]
    joined = {mark: np.unique(np.concatenate(own)) for mark, own in marks.items()}
    joined["other"] = np.setdiff1d(
        joined["other"],
        np.concatenate([own for mark, own in joined.items() if mark not in ("other", "charge")]),
    )
    return Scheme(network, joined, charges)


def _marks(difference: Difference, is_link: Array) -> Array:
    """The kind of each row of a difference in some elements."""
    what, (old, new) = difference.fact.what, difference.values
    ways = {"open": ("opened", "closed"), "capacity": ("wider", "narrower")}
    if what in ways and difference.fact.role != Role.NOTE:
        return np.where(is_link, np.where(new > old, *ways[what]), "other")
    return np.full(len(old), "toll" if difference.fact.is_price else "other")


def charges_of(solution: Solution, period: Hashable = None) -> dict[Hashable, tuple[Array, Array]]:
    """The positions of each charge's links, and its tolls by key and period, or in just one period."""
    elements = solution.model.elements
    every = elements.periods.apart(PARAMETERS["toll"].values(solution.model, solution.design))
    every = every if period is None else every[[elements.periods.find(period, "The plot")]]
    tolls = np.split(every.T, elements.charge_start)[1:]
    return {
        name: (np.array(sorted(own.links)), toll)
        for (name, own), toll in zip(elements.placed_charges.items(), tolls)
    }
