"""What a scheme changes, and the error of that change, from replicates that both sides share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array, starts
from pyomo_probit.equilibrium.allocation import on_common_draws
from pyomo_probit.equilibrium.model.outputs import TOTALS, Outputs
from pyomo_probit.equilibrium.results.matching import joined, matched_links, unlike_classes
from pyomo_probit.equilibrium.results.replicated import Replicated, is_noise
from pyomo_probit.equilibrium.results.replicates import Replication, plan_for, replicate
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.errors import warn
from pyomo_probit.network.checks import two_figures


@dataclass(frozen=True, eq=False, repr=False)
class Change:
    """Each table has the columns `before`, `after`, `change` and `standard_error`."""

    totals: pd.DataFrame
    links: pd.DataFrame
    od: pd.DataFrame
    classes: pd.DataFrame

    def __repr__(self) -> str:
        lines = [f"{'':<17}{'before':>16}{'after':>16}{'change':>14}{'standard error':>16}"]
        for name, before, after, change, error in self.totals.itertuples():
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
        warn(
            "The two sides differ in their demand, demand function or value of time, so their consumer "
            "surpluses are not of the same travellers. The changes in surplus and in welfare are NaN."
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
    model, pairs = solution.model, solution.model.pairs

    def figures(outputs: Outputs) -> Array:
        surplus = [outputs.surplus[pairs.user_class == k].sum(axis=0) for k in range(len(pairs.classes))]
        return np.concatenate(
            [outputs.totals(), outputs.link_flow(model), outputs.cost[pairs.as_given], surplus]
        )

    found = replicate(solution, figures, plan)
    at = starts([len(TOTALS), len(model.roads.links), len(pairs)])
    cost = found[at[2] : at[3]]
    cost.value[model.costs.is_cut_off(cost.value) & solution.design.is_closed.any()] = np.inf
    return [
        _Column(pd.Index(TOTALS, name="total"), found[: at[1]]),
        _Column(links, found[at[1] : at[2]], absent=0.0),
        _Column(pairs.index[pairs.as_given], cost),
        _Column(pd.Index(pairs.classes.given, name="user_class"), found[at[3] :]),
    ]


def _table(first: _Column, second: _Column) -> pd.DataFrame:
    index, rows = joined(first.labels, second.labels)
    before, after = first.at(rows[0]), second.at(rows[1])
    change = after - before
    columns = {"before": before.value, "after": after.value, "change": change.value}
    return pd.DataFrame(columns | {"standard_error": change.standard_error}, index)
