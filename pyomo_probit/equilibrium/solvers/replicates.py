"""An equilibrium under other draws, which is how every error is measured."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.alternatives import members
from pyomo_probit.equilibrium.model.outputs import Outputs
from pyomo_probit.equilibrium.solvers.replicated import Replicated
from pyomo_probit.equilibrium.solvers.resampling import anchored, is_adrift
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.equilibrium.solvers.tangent import Tangent
from pyomo_probit.loading.interface import Loading, Replicate
from pyomo_probit.runtime.progress import progress

_REPLICATES = 6, 10  # the fewest, where each must have many of the draws, and the most

_DIFFERENCE = 1e-3
"""Of congestion's reaction: the step of the finite difference that carries it to the slopes."""

Figures = Callable[[Outputs], Array]
"""What is kept of each replicate, since a region's outputs by pair are large. It must be linear."""

Slopes = Callable[[State], Array]
"""How a gradient differs from the equilibrium's own, in a state with other draws or other flows."""


class Replication(NamedTuple):
    """A plan for replicates. Equilibria of one seed that follow the same plan see the same draws."""

    replicates: int
    fraction: float  # of the sample's draws, in each
    by_pair: bool = False  # whether single pairs' costs and surpluses are wanted, and not only their sums


def plan_for(least_fractions: Iterable[float], effort: float) -> Replication:
    """The replicates that together have about `effort` times a sample's draws, within these least shares."""
    fewest, most = _REPLICATES
    fraction = max([effort / most, *least_fractions])
    return Replication(max(round(effort / fraction), fewest), fraction)


def replicate(
    state: State,
    own: Array,
    figures: Figures,
    plan: Replication,
    slopes: Slopes | None,
    loading: Loading | None,
) -> Replicated:
    """The figures of an equilibrium under other draws, as `Solution.replicated` says. `own` are its own."""
    numbers = range(1, plan.replicates + 1)
    source = state if loading is None else replace(state, loading=loading)
    samples = [Replicate(number, plan.fraction, has_slopes=slopes is not None) for number in numbers]
    alike, excess = _linearised(state, source, samples, figures, slopes or _no_slopes, plan.by_pair)

    def again(*, is_exact: bool) -> Array:
        """The figures found anew, without derivatives, above the slopes that were found first."""
        plain = [each._replace(is_exact=is_exact, has_slopes=False) for each in samples]
        found, _ = _linearised(state, source, plain, figures, _no_slopes, plan.by_pair)
        return np.vstack([found, alike[len(own) :]])

    if is_adrift(state, excess):
        state = source = anchored(state)
        alike = again(is_exact=False)
    exact = again(is_exact=True) if source.loading.traits.is_smoothed else alike
    ratio = state.loading.variance_ratio(plan.fraction)
    return Replicated.of(np.pad(own, (0, len(alike) - len(own))), alike, exact, ratio)


def _no_slopes(_: State) -> Array:
    return np.zeros(0)


def _linearised(
    state: State, source: State, samples: list[Replicate], figures: Figures, slopes: Slopes, by_pair: bool
) -> tuple[Array, Array]:
    """The figures of each replicate, one a column, and the replicates' mean excess flow.

    Each replicate of `source` is loaded at the state's costs, and congestion reacts to first order.
    """
    found, excess = [], []
    with progress("Checking with other draws", len(samples)) as step:
        for other in source.replicates(samples):
            found.append(np.r_[figures(other.read()), slopes(other)])
            excess.append(other.excess)
            step("")
    flows = state.linear.solver(len(samples)).flow_change(np.column_stack(excess), tuning.ROUGH_STEP / 10)
    delays = state.slopes.matrix @ flows
    reactions = (Tangent(state, {}, delay[:, None]).outputs() for delay in delays.T)
    if by_pair and state.loading.traits.pools_pairs:
        # A local model would share the delays out evenly among the pairs, so a rough pass sums them.
        weights = state.loaded.weights
        rough = cast(
            Loading, state.loading.redrawn(state.costs, weights, Replicate(0, samples[0].fraction / 4))
        )
        _, costs = rough.costs_and_slopes(
            state.costs, weights, np.tile(delays, (state.model.layout.groups, 1))
        )
        reactions = (_pair_by_pair(state, each, cost[:, None]) for each, cost in zip(reactions, costs.T))
    for own, reaction, flow in zip(found, reactions, flows.T):
        nearby = replace(state, flow=state.flow + _DIFFERENCE * flow)
        own += np.r_[figures(reaction)[:, 0], slopes(nearby) / _DIFFERENCE]
    return np.column_stack(found), np.mean(excess, axis=0)


def _pair_by_pair(state: State, pooled: Outputs, cost: Array) -> Outputs:
    """A reaction with these changes in the segments' own costs. The sum of a class's surplus stands."""
    model, segments = state.model, state.model.segments
    pairs = len(model.pairs)
    worth = (segments.value_of_time * state.loaded.weights)[:, None]
    surplus, weight = segments.total(-worth * cost), segments.total(worth)
    layer = model.periods.layer(model.pairs.user_class, model.pairs.period)
    of_classes = members(layer, len(model.classes) * len(model.periods))
    missing = of_classes @ (pooled.surplus[:pairs] - surplus) / np.maximum(of_classes @ weight, 1e-300)
    surplus = np.vstack([surplus + weight * missing[layer], pooled.surplus[pairs:]])
    return pooled._replace(cost=segments.mean(cost), surplus=surplus)
