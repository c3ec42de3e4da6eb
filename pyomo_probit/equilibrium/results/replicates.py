"""An equilibrium under other draws, which is how every error is measured."""

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.derivatives.tangent import Tangent
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.loading.interface import Replicate
from pyomo_probit.runtime.progress import progress

_UNEXPLAINED = 3.0
"""Of the variance: the part of a squared discrepancy that is put down to chance, and not to bias. It is
about the 90% point, so an unbiased result's stated error hardly grows."""


def replicate_outputs(state: State, replicates: int, fraction: float = 1.0, **kind: bool) -> Array:
    """The flat outputs at equilibrium under other draws, a replicate a column. `kind` is as for `Replicate`.

    Each replicate is loaded once, at this equilibrium's costs; congestion's reaction is linearised.
    """
    outputs, excess = [], []
    with progress("Checking with other draws", replicates) as step:
        for number in range(1, replicates + 1):
            other, flows = state.redrawn(Replicate(number, fraction, **kind))
            outputs.append(other.read(flows).flat())
            excess.append(state.model.costs.road_flow(flows.gradient) - state.flow)
            step("")
    time_change = state.linear_solver(replicates).time_change(np.column_stack(excess), tuning.ROUGH_RESIDUAL)
    return np.column_stack(outputs) + Tangent(state, {}, time_change).outputs().flat()


def squared_bias(discrepancy: Array, variance: Array) -> Array:
    """What chance cannot explain of a result's distance from an unbiased estimate."""
    return np.maximum(discrepancy**2 - _UNEXPLAINED * variance, 0)
