"""How the flows that a loading gives respond to its costs, and the linear solvers that follow from that.

`H` is minus the slope of those flows in the times, with demand's response. `D` is the slope of the times in
the flows. Newton's method and the sensitivity formula both solve with `I + H D`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.costs import TimeSlopes
from pyomo_probit.equilibrium.model.demand import Travel
from pyomo_probit.equilibrium.model.design import Changes
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.solvers.linear import CoupledSolver, DenseSolver, IterativeSolver, Solver
from pyomo_probit.loading.interface import Loaded

_USUAL_PRODUCTS = 20
"""What conjugate gradients take for one right-hand side, to weigh against factoring the matrix."""

_COLUMN_BYTES = 160, 128  # that a Hessian takes for each input: by segment, and by entry of the costs


class Response(NamedTuple):
    """How a loading and its demand move, one direction a column. If the trips cannot, no cost is needed."""

    gradient: Array
    trips: Array | None  # this and the next by alternative
    cost: Array | None


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The first derivatives at one `State`, whose attributes of the same names it holds.

    `matrix_cost` is the loading's trait. There is no reference back to the state, so that both are freed
    as soon as a solver leaves them.
    """

    model: Model
    loaded: Loaded
    travel: Travel
    slopes: TimeSlopes
    homotopy: float
    matrix_cost: float

    def respond(self, changes: Array, direct: Changes | None = None) -> Response:
        """The response to changes in the loading's costs, and to `direct` changes in demand, by channel."""
        direct, alternatives = direct or {}, self.model.alternatives
        cost, trips = None, direct.get("trips")
        if self.model.demand_model.is_elastic:
            cost = alternatives.padded(self.loaded.slope(changes))
            cost = cost + direct["alternative_costs"] if "alternative_costs" in direct else cost
            trips = self.travel.slope(cost) if trips is None else trips + self.travel.slope(cost)
        assigned = None if trips is None else alternatives.on_roads(trips)
        weights = self.loaded.weights if self.homotopy == 1 else self.loaded.weights / self.homotopy
        return Response(self.loaded.tangent(weights, changes, assigned), trips, cost)

    def times_h(self, time_changes: Array) -> Array:
        """`H @ time_changes`: the flow that longer times drive away."""
        return -self.model.costs.road_flow(self.respond(self.model.costs.from_times(time_changes)).gradient)

    def factors(self, columns: int = 1) -> bool:
        """Whether solving for this many right-hand sides is quicker with `H` in full."""
        return self.matrix_cost <= _USUAL_PRODUCTS * (1 + (columns - 1) / 4)

    def solver(self, columns: int = 1, *, transposed: bool = False) -> Solver:
        """A solver for `I + H D`, or for `I + H D'`, that suits this many right-hand sides."""
        if self.model.has_interactions:
            return self._coupled(columns, self.slopes.matrix.T if transposed else self.slopes.matrix)
        return self._separable(columns, self.slopes.flow)

    def damped_step(self, excess: Array, damping: Array) -> Array:
        """A rough Newton step for these excess flows, with `damping` added to the diagonal of `H`."""
        stiffening = 1 + damping * self.slopes.flow
        if self.model.has_interactions:
            solver = self._coupled(1, self.slopes.matrix, damping)
            return solver.flow_change(excess[:, None], tuning.ROUGH_STEP)[:, 0]
        solver = self._separable(1, self.slopes.flow / stiffening)
        return solver.flow_change(excess[:, None], tuning.ROUGH_STEP)[:, 0] / stiffening

    def _separable(self, columns: int, slope: Array) -> Solver:
        if self.factors(columns):
            return DenseSolver(slope, self.h)
        return IterativeSolver(slope, self.times_h, self.h_diagonal)

    def _coupled(self, columns: int, slopes: csr_array, damping: Array | float = 0.0) -> Solver:
        added = damping * np.ones(len(self.slopes.flow))
        if self.factors(columns):
            return CoupledSolver(slopes, self.h + np.diag(added))
        return CoupledSolver(
            slopes, (lambda times: self.times_h(times) + added[:, None] * times, self.h_diagonal + added)
        )

    @property
    def _road_weights(self) -> Array:
        return self.model.segments.pce * self.loaded.weights / self.homotopy

    @cached_property
    def h_diagonal(self) -> Array:
        """A rough diagonal of `H`. Demand counts as if no trip that leaves a pair came back to the link."""
        diagonal = np.abs(self.loaded.time_diagonal(self._road_weights))
        if not self.model.demand_model.is_elastic:
            return diagonal
        steepness = self.model.alternatives.on_roads(self.travel.steepness(self.travel))
        return diagonal + np.abs(self.model.costs.road_flow(self.loaded.carrying(steepness).gradient))

    @cached_property
    def h(self) -> Array:
        if self.model.demand_model.is_elastic:
            every = np.eye(len(self.slopes.flow))
            return np.hstack(
                [self.times_h(every[:, part]) for part in in_parts(self.model, len(every), True)]
            )
        return -self.loaded.time_hessian(self._road_weights)


def in_parts(model: Model, columns: int, by_segment: bool) -> list[slice]:
    """Slices of these columns that each fit in memory, with or without arrays by segment."""
    column_bytes = (
        _COLUMN_BYTES[0] * len(model.alternatives) * by_segment + _COLUMN_BYTES[1] * model.layout.size
    )
    most = int(
        np.clip(tuning.DERIVATIVES_MEMORY * model.problem.memory_limit / column_bytes, 1, max(columns, 1))
    )
    return [slice(first, first + most) for first in range(0, columns, most)]
