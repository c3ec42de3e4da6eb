"""An equilibrium under other draws, which is how every error is measured."""

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.derivatives.tangent import Tangent
from pyomo_probit.equilibrium.model.outputs import Outputs
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.loading.interface import Replicate
from pyomo_probit.runtime.progress import progress

_UNEXPLAINED = 3.0
"""Of the variance: the part of a squared discrepancy that is put down to chance, and not to bias. It is
about the 90% point, so an unbiased result's stated error hardly grows."""


def replicate_outputs(
    state: State, replicates: int, fraction: float = 1.0, rows: csr_array | None = None, **kind: bool
) -> Array:
    """The flat outputs at equilibrium under other draws, a replicate a column. `kind` is as for `Replicate`.

    Each replicate is loaded once, at this equilibrium's costs; congestion's reaction is linearised. Given
    `rows`, only `rows @ outputs` is kept of each, since a region's outputs by pair are large.
    """

    def kept(outputs: Outputs) -> Array:
        return outputs.flat() if rows is None else rows @ outputs.flat()

    def loaded(number: int) -> tuple[Array, Array]:
        other, flows = state.redrawn(Replicate(number, fraction, **kind))
        step("")
        return kept(other.read(flows)), state.model.costs.road_flow(flows.gradient) - state.flow

    with progress("Checking with other draws", replicates) as step:
        outputs, excess = map(np.column_stack, zip(*map(loaded, range(1, replicates + 1))))
    time_change = state.linear_solver(replicates).time_change(excess, tuning.ROUGH_RESIDUAL)
    reactions = (Tangent(state, {}, column[:, None]).outputs() for column in time_change.T)
    return outputs + np.hstack(list(map(kept, reactions)))


def squared_bias(discrepancy: Array, variance: Array) -> Array:
    """What chance cannot explain of a result's distance from an unbiased estimate."""
    return np.maximum(discrepancy**2 - _UNEXPLAINED * variance, 0)
