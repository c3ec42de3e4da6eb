"""What a scheme changes, and the error of that change, from replicates that both sides share."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array, starts
from pyomo_probit.equilibrium.model.outputs import TOTALS, Outputs
from pyomo_probit.equilibrium.results.replicated import Replicated, is_noise
from pyomo_probit.equilibrium.results.replicates import Replication, plan_for, replicate
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.network.checks import two_figures
from pyomo_probit.network.ids import Labels, as_index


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
        return self.figures.map(lambda cases: np.insert(cases, len(cases), self.absent, axis=0)[rows])


def measure_change(before: Solution, after: Solution) -> Change:
    plan = plan_for([before, after], effort=1)._replace(by_pair=True)
    with np.errstate(invalid="ignore", over="ignore"):  # A pair that is cut off costs infinity.
        return Change(*map(_table, _columns(before, plan), _columns(after, plan)))


def _columns(solution: Solution, plan: Replication) -> list[_Column]:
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
        _Column(model.roads.links.index, found[at[1] : at[2]], absent=0.0),
        _Column(pairs.index[pairs.as_given], cost),
        _Column(pd.Index(pairs.classes.given, name="user_class"), found[at[3] :]),
    ]


def _table(first: _Column, second: _Column) -> pd.DataFrame:
    index, rows = _joined(first.labels, second.labels)
    before, after = first.at(rows[0]), second.at(rows[1])
    change = after - before
    columns = {"before": before.value, "after": after.value, "change": change.value}
    return pd.DataFrame(columns | {"standard_error": change.standard_error}, index)


def _joined(before: pd.Index, after: pd.Index) -> tuple[pd.Index, list[Array]]:
    """The labels of both, and each one's row before and after; -1 where it has none."""
    if before.equals(after):
        return after, [np.arange(len(after))] * 2

    sides = [Labels(each) for each in (before, after)]
    labels = [*after, *(label for label in before if sides[1].find(label) < 0)]
    is_nested = isinstance(after, pd.MultiIndex) and before.nlevels == after.nlevels
    index = (
        pd.MultiIndex.from_tuples(labels, names=after.names) if is_nested else as_index(labels, after.name)
    )
    return index, [np.array([side.find(label) for label in labels]) for side in sides]
