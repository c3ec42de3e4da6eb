"""What a scheme is: the ways in which the design of one equilibrium differs from another's."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.parameters import PARAMETERS
from pyomo_probit.equilibrium.results.matching import matched_elements, matched_links
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.network.ids import Labels, as_index
from pyomo_probit.network.network import Network
from pyomo_probit.report.content import Alteration

_ROUNDING = (
    1e-6  # of the greatest value of its kind, or of its scale: an optimiser leaves this much at a bound
)


class Scheme(NamedTuple):
    """It is drawn on the network that has more links.

    Attributes:
        labels: Those of that network's links in a table of changes.
        links: The positions of the links that it alters, or whose turns it does.
        charges: By name, for each that it alters: the positions of its links, and its tolls.
    """

    network: Network
    labels: pd.Index
    alterations: list[Alteration]
    links: Array
    charges: dict[Hashable, tuple[Array, Array]]

    def on_links(self, changes: pd.DataFrame) -> pd.DataFrame:
        """The rows of its network's links, in their order, after their end nodes."""
        ends = self.network.links[["from_node", "to_node"]]
        rows = changes.iloc[Labels(changes.index).find_all(self.labels)]
        return pd.concat([ends, rows.set_axis(ends.index)], axis=1)


def scheme_of(before: Solution, after: Solution) -> Scheme:
    found = list(_of_elements(before, after))
    drawn = after if len(after.model.roads.links) >= len(before.model.roads.links) else before
    elements = drawn.model.elements
    places = np.array([place[drawn is after] for _, place in found], int)
    turns = places[(places >= elements.turns.start) & (places < elements.turns.stop)] - elements.turns.start
    links = np.union1d(
        places[(places >= 0) & (places < elements.links.stop)], elements.listed_turns.before[turns]
    )
    charges = {name: own for name, (own, keys) in _charges(drawn).items() if np.isin(places, keys).any()}
    alterations = [*(each for each, _ in found), *_of_travellers(before, after)]
    labels = matched_links(drawn.model.roads, after.model.roads)
    return Scheme(drawn.model.description.network, labels, alterations, links, charges)


def charges_of(solution: Solution) -> dict[Hashable, tuple[Array, Array]]:
    """By name: the positions of its links, and its tolls."""
    return {name: own for name, (own, _) in _charges(solution).items()}


def _charges(solution: Solution) -> dict[Hashable, tuple[tuple[Array, Array], Array]]:
    elements = solution.model.elements
    tolls = PARAMETERS["toll"].values(solution.model, solution.design)
    keys = map(np.arange, elements.charge_start, elements.charge_start[1:])
    return {
        name: ((np.array(sorted(charge.links)), tolls[own]), own)
        for (name, charge), own in zip(elements.placed_charges.items(), keys)
    }


def _of_elements(before: Solution, after: Solution) -> Iterator[tuple[Alteration, tuple[int, int]]]:
    """Each with its element's position before and after, or -1."""
    back = matched_elements(after.model, before.model)
    gone = np.setdiff1d(np.arange(len(before.model.elements)), back)
    places = np.r_[back, gone], np.r_[np.arange(len(back)), np.full(len(gone), -1)]
    first, second = (_values(side) for side in (before, after))
    for what in second | first:
        old, new = (
            np.r_[values.get(what, np.zeros(len(side.model.elements))), 0][at]
            for values, side, at in zip((first, second), (before, after), places)
        )
        is_altered = np.abs(new - old) > _ROUNDING * max(np.abs(old).max(), np.abs(new).max())
        is_link = np.where(
            places[1] >= 0,
            places[1] < len(after.model.roads.links),
            places[0] < len(before.model.roads.links),
        )
        is_lone = np.minimum(*places) < 0
        if what == "open":  # A turn or a charge that one side lacks is simply free there.
            old, new = (np.where((at < 0) & ~is_link, 1, own) for own, at in zip((old, new), places))
            is_altered = old != new
        elif not what.startswith("toll"):
            is_altered &= ~is_lone | (~is_link & (what == "free-flow time"))
        for row in np.flatnonzero(is_altered):
            at = int(places[0][row]), int(places[1][row])
            name = after.model.elements.name(at[1]) if at[1] >= 0 else before.model.elements.name(at[0])
            shown = (
                ("yes" if own else "no" for own in (old[row], new[row]))
                if what == "open"
                else (old[row], new[row])
            )
            yield Alteration(name, what, *shown), at


def _values(solution: Solution) -> dict[str, Array]:
    """By element, under the words that a report uses."""
    model, design = solution.model, solution.design
    values = {
        "open": 1.0 * ~design.is_closed,
        "toll": PARAMETERS["toll"].values(model, design),
        "capacity": design.capacity,
        "free-flow time": design.free_flow_time,
        "fixed flow": model.costs.preload,
    }
    tolls = PARAMETERS["class_toll"].values(model, design).reshape(model.classes.toll.shape)
    for name, own, banned in zip(model.classes.given, tolls, model.classes.banned):
        values |= (
            {f"toll on top for {name}": own, f"ban on {name}": 1.0 * banned} if model.classes.names else {}
        )
    return values


def _of_travellers(before: Solution, after: Solution) -> Iterator[Alteration]:
    sides = [
        pd.Series(side.design.fare, as_index(side.model.alternatives.other.modes.given))
        for side in (before, after)
    ]
    for mode, new in sides[1].items():
        if (old := sides[0].get(mode, 0.0)) != new:
            yield Alteration(str(mode), "change in fare", old, new)
    old, new = (side.design.demand.sum() + side.model.pairs.set_aside[3].sum() for side in (before, after))
    if not np.isclose(old, new, rtol=1e-9):
        yield Alteration("all zones", "demand", old, new)
