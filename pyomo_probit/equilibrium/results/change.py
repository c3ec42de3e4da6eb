"""What a scheme changes, and the error of that change.

Both equilibria are repeated under the same other draws. The spread of the differences is the sampling error
of the change, and what chance cannot explain of its distance from exact replicates is bias.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.outputs import TOTALS, Outputs
from pyomo_probit.equilibrium.results.replicates import replicate_outputs, squared_bias
from pyomo_probit.equilibrium.results.tables import expected_costs
from pyomo_probit.equilibrium.solvers.msa import Averages
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.loading.interface import Loaded, Replicate
from pyomo_probit.network.checks import two_figures
from pyomo_probit.network.ids import Labels, as_index

_FRACTION = 1 / 8
_MSA_FRACTION = 1 / 4
_REPLICATES = 8, 16
"""The greater number of replicates each have this fraction of the draws, or of MSA's steps. Where they cannot
be that small there are fewer, down to the lesser number."""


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


def is_noise(change: Array, error: Array) -> Array:
    """Whether the 95% interval holds zero."""
    return np.abs(change) <= ndtri(0.975) * error


class _Figures(NamedTuple):
    """The quantity of each table of a `Change`. Those of replicates have one a column."""

    totals: Array
    flow: Array
    cost: Array
    surplus: Array


class _Side(NamedTuple):
    labels: list[pd.Index]
    own: _Figures
    noise: _Figures  # of replicates about one of them, scaled to the solution's own draws
    exact: _Figures


def measure_change(before: Solution, after: Solution) -> Change:
    fraction = max(_least_fraction(before), _least_fraction(after))
    fewest, most = _REPLICATES
    count = max(round(most * _FRACTION / fraction), fewest)
    first, second = (_side(each, count, fraction) for each in (before, after))
    absent = np.nan, 0.0, np.nan, np.nan  # A link that one side lacks carries nothing there.
    return Change(*(_table(first, second, part, fill) for part, fill in enumerate(absent)))


def _table(first: _Side, second: _Side, part: int, fill: float) -> pd.DataFrame:
    index, rows = _joined(first.labels[part], second.labels[part])
    before, after = (
        [np.insert(figures[part], len(figures[part]), fill, axis=0)[at] for figures in side[1:]]
        for side, at in zip((first, second), rows)
    )
    with np.errstate(invalid="ignore", over="ignore"):  # A pair that is cut off costs infinity.
        change, noise, exact = (later - earlier for earlier, later in zip(before, after))
        error = _standard_error(change, noise, exact)
    return pd.DataFrame(
        {"before": before[0], "after": after[0], "change": change, "standard_error": error}, index
    )


def _standard_error(change: Array, noise: Array, exact: Array) -> Array:
    """Widened by Student's t, so that 1.96 of them make a 95% interval however few the replicates."""
    count = noise.shape[1]
    variance = noise.var(axis=1, ddof=1) * (stdtrit(count - 1, 0.975) / ndtri(0.975)) ** 2
    bias = squared_bias(change - exact.mean(axis=1), variance + exact.var(axis=1, ddof=1) / count)
    return np.where(np.isfinite(change), np.sqrt(variance + bias), np.nan)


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


def _least_fraction(solution: Solution) -> float:
    """The error of Sobol points follows no simple law in their number, so listed routes keep them all."""
    if not isinstance(solution, State):
        return _MSA_FRACTION
    traits = solution.loading.traits
    return 1.0 if traits.is_smoothed else max(_FRACTION, traits.least_fraction)


def _side(solution: Solution, count: int, fraction: float) -> _Side:
    model = solution.model
    own = _figures(solution, solution.outputs._replace(cost=expected_costs(solution)))
    ratio = fraction
    if isinstance(solution, State):
        ratio = solution.loading.variance_ratio(fraction)
        sampled = _replicated(solution, count, fraction, has_lead=True)
        exact = _replicated(solution, count, fraction, is_exact=True)
    elif isinstance(solution, Averages):  # Shorter runs also show how far it is from converging.
        runs = [solution.repeated(number, fraction).flat() for number in range(1, count + 1)]
        sampled = exact = _figures(solution, Outputs.from_flat(model, np.column_stack(runs)))
    else:
        sampled = exact = _Figures(*(np.repeat(np.nan_to_num(part)[:, None], count, axis=1) for part in own))
    noise = _Figures(*(np.sqrt(ratio) * (part - part[:, :1]) for part in sampled))
    labels = [
        pd.Index(TOTALS, name="total"),
        model.roads.links.index,
        model.pairs.index[model.pairs.as_given],
        pd.Index(model.pairs.classes.given, name="user_class"),
    ]
    return _Side(labels, own, noise, exact)


def _replicated(state: State, count: int, fraction: float, **kind: bool) -> _Figures:
    """A local model shares congestion's reaction evenly among pairs, so here each gets that of its routes."""
    model = state.model
    outputs = Outputs.from_flat(model, replicate_outputs(state, count, fraction, **kind))
    if not state.loading.traits.is_smoothed:
        delay = outputs.time - state.time[:, None]
        rough = cast(Loaded, state.redrawn(Replicate(0, fraction / 4))[1])
        along, _ = rough.along_routes(np.tile(delay, (model.layout.groups, 1)))
        travelling = state.trips(state.loaded) / np.maximum(state.loaded.weights, 1e-300)
        outputs.cost[:] += model.segments.mean(
            travelling[:, None] * along - state.loaded.slope(model.costs.from_times(delay))
        )
    return _figures(state, outputs)


def _figures(solution: Solution, outputs: Outputs) -> _Figures:
    model = solution.model
    pairs = model.pairs
    surplus = np.array(
        [outputs.surplus[pairs.user_class == k].sum(axis=0) for k in range(len(pairs.classes))]
    )
    return _Figures(
        outputs.totals(),
        np.tensordot(model.pce, outputs.flow, 1)[model.elements.links],
        outputs.cost[pairs.as_given],
        surplus,
    )
