"""A solver's answer in one form, whichever solver gave it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.cold import solve_cold, warn_if_uncovered
from pyomo_probit.equilibrium.deterministic import RouteFlows, solve_deterministic
from pyomo_probit.equilibrium.msa import solve_msa
from pyomo_probit.equilibrium.readings import Readings
from pyomo_probit.equilibrium.state import State
from pyomo_probit.equilibrium.system import System
from pyomo_probit.errors import InputError
from pyomo_probit.loading.choose import measured_loading, settled_loading
from pyomo_probit.loading.generation import enumerate_routes
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.loading.routes_loaded import LoadedRoutes
from pyomo_probit.network.design import Design
from pyomo_probit.runtime.progress import progress
from pyomo_probit.runtime.rebuilt import Rebuilt


@dataclass(frozen=True, eq=False)
class Problem(Rebuilt):
    """A system, and what was asked for as its routes."""

    system: System
    routes: str | RouteSet

    @property
    def given(self) -> RouteSet | None:
        return self.routes if isinstance(self.routes, RouteSet) else None

    @cached_property
    def fixed_routes(self) -> RouteSet | None:
        """The routes, if they are given or few enough to list, so that none has to be searched for."""
        return self.given or (None if self.routes == "all" else enumerate_routes(self.system.setting))

    def newton(self, design: Design, tolerance: float) -> Solution:
        with progress("Equilibrium") as report:
            if self.system.is_deterministic:
                readings, used, gap = solve_deterministic(
                    self.system, design, self.fixed_routes, tolerance, report
                )
                return Solution(
                    self, design, readings, gap, "deterministic", "routes", "there are no errors", used=used
                )
            state, reason = solve_cold(self.system, design, self.routes, tolerance, report)
        warn_if_uncovered(state, self.remedy(state))
        return self.solution(state, reason)

    def remedy(self, state: State) -> str:
        """What to do about trips that a loading misses even after refreshing."""
        if self.given is not None:
            return 'Add routes, or use routes="auto".'
        if state.loading.name == "all":
            return 'Congestion dwarfs the errors here: try routes="generate", or beta=0.'
        return 'Use routes="all".' if self.system.setting.logit_scale is None else "Give the routes yourself."

    def msa(self, design: Design, iterations: int) -> Solution:
        routes = self.given
        if routes is None and self.system.setting.logit_scale is not None:
            routes = self.newton(design, 1e-6).route_flows.routes
        with progress("MSA", iterations) as report:
            readings, moved = solve_msa(self.system, design, routes, iterations, report)
        loading = "all" if routes is None else "routes"
        return Solution(self, design, readings, moved, "msa", loading, f"{iterations:,} fresh draws")

    def solution(self, state: State, reason: str) -> Solution:
        loading = state.loading.name
        return Solution(
            self, state.design, state.readings, state.residual, "newton", loading, reason, solved=state
        )


@dataclass(frozen=True, eq=False)
class Solution(Rebuilt):
    problem: Problem
    design: Design
    readings: Readings
    residual: float
    method: str
    loading: str
    reason: str
    solved: State | None = None
    used: RouteFlows | None = None

    @cached_property
    def state(self) -> State:
        """What derivatives are taken from. After MSA, it is a frozen loading at MSA's flows."""
        if self.solved is not None:
            return self.solved
        system, routes = self.problem.system, self.problem.routes
        if system.is_deterministic:
            raise InputError(
                "A deterministic equilibrium is not differentiable and has no sampling error. "
                "Use a small beta."
            )
        costs = system.costs(self.design, self.readings.time)
        loading, _ = settled_loading(system.setting, routes, costs) or measured_loading(
            system.setting, str(routes), costs, self.design.demand
        )
        return State(system, self.design, loading.refreshed(costs), system.pce @ self.readings.flow)

    @cached_property
    def route_flows(self) -> RouteFlows:
        if self.used is not None:
            return self.used
        if self.solved is None or not isinstance(loaded := self.solved.loaded, LoadedRoutes):
            raise InputError(
                "This equilibrium was found without listing routes. Use select_link, "
                'or solve with routes="generate".'
            )
        routes = loaded.frozen.routes
        return RouteFlows(routes, loaded.weights[routes.pair] * loaded.route_shares)

    def along_routes(self, values: Array) -> tuple[Array, Array]:
        """For columns of values by class and link: each pair's mean over the routes of its trips,
        and the link flows with every trip weighted by its route's sum.
        """
        system = self.problem.system
        if self.used is not None:
            routes, flow = self.used
            incidence = routes.incidence(system.setting)
            cost = incidence @ system.link_costs(self.design, self.readings.time).ravel()
            cheapest = routes.cheapest(cost)
            share = flow.copy()
            share[cheapest[self.readings.trips == 0]] = 1  # Where no one travels, take the route they would.
            by_pair, sums = csr_array((share, np.arange(len(flow)), routes.pair_start)), incidence @ values
            return by_pair @ sums / by_pair.sum(axis=1)[:, None], incidence.T @ (flow[:, None] * sums)
        layout, loaded = system.layout, self.state.loaded
        changes = np.zeros((layout.size, values.shape[1] + 1))
        changes[layout.mean, :-1] = values
        changes[layout.no_travel, -1] = 1
        slopes = loaded.slope(changes)
        travelling = np.where(slopes[:, -1:] < 1 - 1e-6, 1 - slopes[:, -1:], np.nan)
        return slopes[:, :-1] / travelling, loaded.flows_through(changes[:, :-1])[layout.mean]
