"""A solved equilibrium, whichever solver found it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import Outputs
from pyomo_probit.equilibrium.solvers.replicated import Replicated
from pyomo_probit.equilibrium.solvers.replicates import Figures, Replication, Slopes, replicate
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.loading.interface import Loading
from pyomo_probit.loading.route_set import RouteFlows
from pyomo_probit.runtime.immutable import Immutable


class Provenance(NamedTuple):
    """How a solution was found, in the words that `Equilibrium` reports."""

    solver: str
    loading: str
    reason: str
    errors: str


class Solution(Immutable, ABC):
    """An equilibrium, as `Equilibrium` and `Change` read it.

    Attributes:
        residual: How far it is from converged, by its solver's own measure.
        least_fraction: The smallest share of its draws that a replicate of it may have.
        keeps_draws: Whether it rests on one frozen sample, whose noise cancels with another's of those draws.
    """

    model: Model
    design: Design
    outputs: Outputs
    residual: float
    method: Provenance
    least_fraction: float
    keeps_draws = False

    @cached_property
    def by_pair(self) -> Outputs:
        """The outputs, with each single pair's cost as accurate as it can be made."""
        return self.outputs

    @abstractmethod
    def differentiable(self) -> State:
        """The state at this solution's flows, on the frozen loading that derivatives are taken from."""

    @property
    def solver_keywords(self) -> dict[str, Any]:
        """The keywords of `ProbitSUE.solve`, beside the design, that solve its problem in the same way."""
        return {}

    def route_flows(self) -> RouteFlows | None:
        """The routes of each segment and their flows, or None if it was found without listing routes."""
        return None

    def along_routes(self, values: Array) -> tuple[Array, Array]:
        """Sums along the routes, of values by class, element and column.

        Returns:
            Each pair's mean sum over its trips; and the elements' flows, with every trip weighted by its sum.
        """
        state, segments = self.differentiable(), self.model.segments
        means, flow = state.loaded.along_routes(segments.groups.spread(values).reshape(-1, values.shape[-1]))
        return segments.mean_over(state.trips, means), self.model.costs.road_flow(flow)

    def repeated(self, number: int, fraction: float) -> Outputs:
        """The outputs when solved again with a replicate's draws, and this share of the work."""
        raise NotImplementedError

    def replicated(
        self,
        figures: Figures,
        plan: Replication,
        slopes: Slopes | None = None,
        loading: Loading | None = None,
    ) -> Replicated:
        """The values of `figures` under other draws, followed by any change in `slopes`.

        A solution that keeps its draws takes the replicates from `loading`, or by default from its own.
        Any other is solved again for each.
        """
        runs = np.column_stack([figures(self.repeated(n + 1, plan.fraction)) for n in range(plan.replicates)])
        return Replicated.of(figures(self.outputs), runs, runs, plan.fraction)

    @abstractmethod
    def recorded(self) -> dict[str, Any]:
        """The solver's own state as plain data, which `storage/solutions.py` restores."""


class Sampled(Solution):
    """The solution that a converged `State` of Newton's method is."""

    keeps_draws = True

    def __init__(self, state: State) -> None:
        traits = state.loading.traits
        self.state, self.model, self.design = state, state.model, state.design
        self.method = Provenance("newton", traits.name, traits.reason, traits.errors)
        self.least_fraction = traits.least_fraction

    @cached_property
    def outputs(self) -> Outputs:  # type: ignore[override]
        return self.state.outputs

    @cached_property
    def residual(self) -> float:  # type: ignore[override]
        return self.state.residual

    @cached_property
    def by_pair(self) -> Outputs:
        state, cost = self.state, self.state.loaded.pair_costs()
        travel = self.model.demand_model.at(self.design, cost, state.reference.by_segment)
        found = state.outputs_of(self.model.layout.table(state.loaded.gradient), cost, travel)
        return self.outputs._replace(cost=found.cost, surplus=found.surplus)

    def differentiable(self) -> State:
        return self.state

    def route_flows(self) -> RouteFlows | None:
        return self.state.loaded.route_flows()

    def replicated(
        self,
        figures: Figures,
        plan: Replication,
        slopes: Slopes | None = None,
        loading: Loading | None = None,
    ) -> Replicated:
        own = figures(self.by_pair if plan.by_pair else self.outputs)
        return replicate(self.state, own, figures, plan, slopes, loading)

    def recorded(self) -> dict[str, Any]:
        state = self.state
        baseline = state.baseline and tuple(state.baseline)
        return {"state": [state.loading.recorded(), state.flow, tuple(state.exact), baseline]}
