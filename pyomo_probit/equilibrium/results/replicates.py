"""An equilibrium under other draws, which is how every error is measured."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.derivatives.tangent import Tangent
from pyomo_probit.equilibrium.model.outputs import Outputs
from pyomo_probit.equilibrium.results.replicated import Replicated
from pyomo_probit.equilibrium.solvers.solution import Repeatable, Solution
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.loading.interface import Replicate
from pyomo_probit.runtime.progress import progress

_EFFORT = 1.5
_REPLICATES = 6, 12
"""Together the replicates have this many times a sample's draws, within these limits on their number."""

Figures = Callable[[Outputs], Array]
"""What is kept of each replicate, since a region's outputs by pair are large. It must be linear."""


class Replication(NamedTuple):
    """Equilibria of one seed that are replicated by the same plan see the same draws."""

    replicates: int
    fraction: float  # of the sample's draws, in each
    seeks_bias: bool = True  # whether listed routes get further replicates, with more routes and no smoothing
    by_pair: bool = False  # whether single pairs' costs are wanted, and not only their sums


def plan_for(solutions: Iterable[Solution]) -> Replication:
    """As many and as small replicates as all of these allow."""
    fewest, most = _REPLICATES
    fraction = max([_EFFORT / most, *(each.least_fraction for each in solutions)])
    return Replication(max(round(_EFFORT / fraction), fewest), fraction)


def replicate(solution: Solution, figures: Figures, plan: Replication) -> Replicated:
    outputs = solution.outputs
    own = figures(outputs._replace(cost=solution.by_pair.cost) if plan.by_pair else outputs)
    numbers = range(1, plan.replicates + 1)
    if not isinstance(solution, State):
        repeated = cast(Repeatable, solution).repeated
        runs = np.column_stack([figures(repeated(number, plan.fraction)) for number in numbers])
        return Replicated.of(own, runs, runs, plan.fraction)
    samples = [Replicate(number, plan.fraction) for number in numbers]
    alike = exact = _linearised(solution, figures, plan, samples)
    if plan.seeks_bias and solution.loading.traits.is_smoothed:
        exact = _linearised(solution, figures, plan, [each._replace(is_exact=True) for each in samples])
    return Replicated.of(own, alike, exact, solution.loading.variance_ratio(plan.fraction))


def _linearised(state: State, figures: Figures, plan: Replication, samples: list[Replicate]) -> Array:
    """Each replicate is loaded once, at this equilibrium's costs, and congestion reacts to first order."""
    at_these_costs, excess = [], []
    with progress("Checking with other draws", len(samples)) as step:
        for sample in samples:
            other, flows = state.redrawn(sample)
            at_these_costs.append(figures(other.read(flows)))
            excess.append(state.model.costs.road_flow(flows.gradient) - state.flow)
            step("")
    delays = state.linear_solver(len(samples)).time_change(np.column_stack(excess), tuning.ROUGH_STEP / 10)
    reactions = (Tangent(state, {}, delay[:, None]).outputs() for delay in delays.T)
    if plan.by_pair and not state.loading.traits.is_smoothed:
        by_pair = state.pair_delays(delays, plan.fraction / 4).T
        reactions = (each._replace(cost=cost[:, None]) for each, cost in zip(reactions, by_pair))
    return np.column_stack(at_these_costs) + np.hstack([figures(each) for each in reactions])
