"""What a scheme changes, and the error of that change, from replicates that both sides share."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array, starts
from pyomo_probit.equilibrium.allocation import on_common_draws
from pyomo_probit.equilibrium.model.alternatives import members
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import TOTALS, Outputs
from pyomo_probit.equilibrium.results.matching import joined, matched_links, unlike_classes
from pyomo_probit.equilibrium.results.replicated import Replicated, is_noise
from pyomo_probit.equilibrium.results.replicates import Replication, plan_for, replicate
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.errors import warn
from pyomo_probit.network.checks import two_figures
from pyomo_probit.network.ids import as_index


@dataclass(frozen=True, eq=False, repr=False)
class Change:
    """Each table has the columns `before`, `after`, `change` and `standard_error`."""

    totals: pd.DataFrame
    links: pd.DataFrame
    od: pd.DataFrame
    classes: pd.DataFrame
    modes: pd.DataFrame
    destinations: pd.DataFrame

    def __repr__(self) -> str:
        lines = [f"{'':<17}{'before':>16}{'after':>16}{'change':>14}{'standard error':>16}"]
        rows = pd.concat(
            [self.totals, self.modes.rename(lambda mode: f"{mode} trips")][: 1 + bool(len(self.modes))]
        )
        for name, before, after, change, error in rows.itertuples():
            noise = "  within the noise" * bool(is_noise(change, error) and change)
            lines.append(
                f"{name:<17}{before:>16,.8g}{after:>16,.8g}{change:>+14,.6g}{two_figures(error):>16}{noise}"
            )
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return self.totals.to_html()


class _Column(NamedTuple):
    """One side of one table. A row that only the other side has is given the value `absent`."""

    labels: pd.Index
    figures: Replicated
    absent: float = np.nan

    def at(self, rows: Array) -> Replicated:
        lacking = Replicated.certain(np.array([self.absent]), self.figures.replicates)
        return Replicated.stacked(self.figures, lacking)[rows]


def measure_change(before: Solution, after: Solution) -> Change:
    change = Change(*_tables(before, after, by_pair=True))
    if unlike := unlike_classes(before, after):
        figures = ["change", "standard_error"]
        change.totals.loc[["consumer_surplus", "welfare"], figures] = np.nan
        change.classes.loc[[name in unlike for name in change.classes.index], figures] = np.nan
        if (before.model.pivot is None) != (after.model.pivot is None):
            change.destinations.loc[:, figures] *= np.nan if len(change.modes) else 1
            warn(
                "Only one side has choices, so the two measure surplus from different zeros, and the changes "
                "in surplus and in welfare are NaN. For today, solve the problem that with_choices returned."
            )
        else:
            warn(
                "The two sides differ in their demand, demand function, choices or value of time, so their "
                "consumer surpluses are not of the same travellers. The changes in surplus and in welfare "
                "are NaN."
            )
    return change


def change_in_flows(before: Solution, after: Solution) -> pd.DataFrame:
    """The table of links alone, which takes half the time."""
    return _tables(before, after, by_pair=False)[1]


def _tables(before: Solution, after: Solution, *, by_pair: bool) -> list[pd.DataFrame]:
    links = matched_links(before.model.roads, after.model.roads), after.model.roads.links.index
    sides = on_common_draws(before, after)
    plan = plan_for(sides, effort=1)._replace(by_pair=by_pair)
    with np.errstate(invalid="ignore", over="ignore"):  # A pair that is cut off costs infinity.
        return list(map(_table, *(_columns(side, own, plan) for side, own in zip(sides, links))))


def _columns(solution: Solution, links: pd.Index, plan: Replication) -> list[_Column]:
    """In the order of the tables."""
    model, pairs, alternatives = solution.model, solution.model.pairs, solution.model.alternatives
    of_classes = members(alternatives.column("user_class"), len(pairs.classes))
    zones, arriving, unmoved = _arrivals(model)

    def figures(outputs: Outputs) -> Array:
        return np.concatenate(
            [
                outputs.totals(),
                outputs.link_flow(model),
                outputs.cost[pairs.as_given],
                of_classes @ outputs.surplus,
                alternatives.by_mode(outputs.other_trips),
                arriving @ alternatives.joined(outputs.trips, outputs.other_trips),
            ]
        )

    labels = [
        pd.Index(TOTALS, name="total"),
        links,
        pairs.index[pairs.as_given],
        pd.Index(pairs.classes.given, name="user_class"),
        as_index(alternatives.other.modes.given, "mode"),
        zones,
    ]
    found = replicate(solution, figures, plan)
    parts = (found[first:last] for first, last in pairwise(starts([len(each) for each in labels])))
    totals, flows, costs, surplus, modes, arrivals = map(_Column, labels, parts)
    cost = costs.figures.value
    cost[model.costs.is_cut_off(cost) & solution.design.is_closed.any()] = np.inf
    arrived = arrivals.figures + Replicated.certain(unmoved, plan.replicates)
    return [totals, flows._replace(absent=0.0), costs, surplus, modes, _Column(zones, arrived, absent=0.0)]


def _arrivals(model: Model) -> tuple[pd.Index, csr_array, Array]:
    """The destinations, the matrix that adds up rows by those, and the trips to each that are in no row."""
    _, _, within, trips = model.pairs.set_aside
    ends = model.alternatives.column("destination")
    nodes = np.union1d(np.flatnonzero(np.bincount(ends)), within)
    unmoved = np.bincount(np.searchsorted(nodes, within), trips * (model.pivot is None), len(nodes))
    zones = as_index((model.roads.node_ids.given[node] for node in nodes), "destination")
    return zones, members(np.searchsorted(nodes, ends), len(nodes)), unmoved


def _table(first: _Column, second: _Column) -> pd.DataFrame:
    index, rows = joined(first.labels, second.labels)
    before, after = first.at(rows[0]), second.at(rows[1])
    change = after - before
    columns = {"before": before.value, "after": after.value, "change": change.value}
    return pd.DataFrame(columns | {"standard_error": change.standard_error}, index)
