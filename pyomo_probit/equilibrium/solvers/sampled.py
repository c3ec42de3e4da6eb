"""The result of Newton's method on a frozen loading."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import Outputs
from pyomo_probit.equilibrium.solvers.replicated import Replicated
from pyomo_probit.equilibrium.solvers.replicates import Figures, Replication, Slopes, replicate
from pyomo_probit.equilibrium.solvers.solution import Provenance
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.loading.interface import Loading
from pyomo_probit.loading.route_set import RouteFlows
from pyomo_probit.runtime.immutable import Immutable


@dataclass(frozen=True, eq=False)
class Sampled(Immutable):
    """The `Solution` that a converged `State` is."""

    state: State

    keeps_draws = True

    @property
    def model(self) -> Model:
        return self.state.model

    @property
    def design(self) -> Design:
        return self.state.design

    @property
    def outputs(self) -> Outputs:
        return self.state.outputs

    @property
    def residual(self) -> float:
        return self.state.residual

    @property
    def method(self) -> Provenance:
        traits = self.state.loading.traits
        return Provenance("newton", traits.name, traits.reason, traits.errors)

    @property
    def least_fraction(self) -> float:
        return self.state.loading.traits.least_fraction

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

    def along_routes(self, values: Array) -> tuple[Array, Array]:
        segments = self.model.segments
        means, flow = self.state.loaded.along_routes(
            segments.groups.spread(values).reshape(-1, values.shape[-1])
        )
        return segments.mean_over(self.state.trips, means), self.model.costs.road_flow(flow)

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
