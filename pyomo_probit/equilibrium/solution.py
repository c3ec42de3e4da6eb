"""A solver's answer in one form, whichever solver gave it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.cold import anchored, solve_cold
from pyomo_probit.equilibrium.deterministic import RouteFlows, deterministic_start, solve_deterministic
from pyomo_probit.equilibrium.doubts import warn_if_stale, warn_of_missed_routes, warn_of_timeless_links
from pyomo_probit.equilibrium.msa import solve_msa
from pyomo_probit.equilibrium.newton import Report
from pyomo_probit.equilibrium.readings import Readings, take_readings
from pyomo_probit.equilibrium.state import State
from pyomo_probit.equilibrium.system import System
from pyomo_probit.errors import InputError
from pyomo_probit.loading.choose import all_routes, measured_loading
from pyomo_probit.loading.generation import enumerate_routes
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.loading.routes import RouteLoading
from pyomo_probit.loading.routes_loaded import LoadedRoutes
from pyomo_probit.loading.seam import Loading
from pyomo_probit.network.design import Design
from pyomo_probit.runtime.progress import progress
from pyomo_probit.runtime.rebuilt import Rebuilt

_NEGATIVE_CYCLES = (
    "In those draws a cycle of links seemed to cost less than nothing, so costs were censored at zero. "
    'Use errors="gamma", or smaller subsidies.'
)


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

    @cached_property
    def choice(self) -> tuple[Loading, str]:
        """The loading that every design starts from, and the reason for it."""
        system, setting = self.system, self.system.setting
        costs = system.costs(system.base, system.base.free_flow_time)
        if self.given is not None:
            return RouteLoading(setting, self.given, "given", costs), "the routes were given"
        if (every := self.fixed_routes) is not None:
            return RouteLoading(
                setting, every, "enumerated", costs
            ), f"all {every.size:,} routes could be listed"
        if self.routes == "all":
            return all_routes(setting, costs), 'routes="all" was asked for'
        return measured_loading(setting, str(self.routes), system.costs(system.base, self._base_start.time))

    @cached_property
    def _base_start(self) -> Readings:
        with progress("Start") as report:
            return deterministic_start(self.system, self.system.base, self.fixed_routes, report)

    def solve_cold(self, design: Design, tolerance: float, report: Report) -> State:
        loading, _ = self.choice
        if design is self.system.base:
            start = self._base_start
        else:
            start = deterministic_start(self.system, design, self.fixed_routes, report)
        return solve_cold(anchored(self.system, design, loading, start, pilot=True), tolerance, report)

    def newton(self, design: Design, tolerance: float) -> Solution:
        with progress("Equilibrium") as report:
            if self.system.is_deterministic:
                found = solve_deterministic(self.system, design, self.fixed_routes, tolerance, report)
                how = "deterministic", "routes", "there are no errors"
                return Solution(self, design, found.readings, found.gap, *how, used=found.used)
            state = self.solve_cold(design, tolerance, report)
        solution = self.solution(state, self.choice[1])
        if solution.loading == "all":
            warn_of_timeless_links(self.system, design)
        warn_if_stale(state, self.remedy(state))
        return solution

    def remedy(self, state: State) -> str:
        """What to do about a loading that is stale even after refreshing."""
        if state.drift > tuning.RESOLVE_DRIFT:
            return "Congestion dwarfs the errors here: raise draws or beta, or use beta=0."
        if self.given is not None:
            return 'Add routes, or use routes="auto".'
        if not isinstance(self.choice[0], RouteLoading):
            return _NEGATIVE_CYCLES
        return 'Use routes="all".' if self.system.setting.logit_scale is None else "Give the routes yourself."

    def msa(self, design: Design, iterations: int) -> Solution:
        routes = self.given
        if routes is None and self.system.setting.logit_scale is not None:
            routes = self.newton(design, 1e-6).route_flows.routes
        with progress("MSA") as report:
            found = solve_msa(self.system, design, routes, iterations, report)
        if routes is None:
            warn_of_timeless_links(self.system, design)
            warn_of_missed_routes(found.censored, _NEGATIVE_CYCLES)
        loading = "all" if routes is None else "routes"
        return Solution(
            self, design, found.readings, found.moved, "msa", loading, f"{iterations:,} fresh draws"
        )

    def solution(self, state: State, reason: str) -> Solution:
        loading = state.loading.traits.name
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

    @property
    def errors(self) -> str:
        system = self.problem.system
        if system.is_deterministic:
            return "none"
        if system.setting.logit_scale is not None:
            return "gumbel"
        return system.setting.errors if self.loading == "all" else "normal"

    @cached_property
    def state(self) -> State:
        """What derivatives are taken from. After MSA, it is a frozen loading at MSA's flows."""
        if self.solved is not None:
            return self.solved
        system = self.problem.system
        if system.is_deterministic:
            raise InputError(
                "A deterministic equilibrium is not differentiable and has no sampling error. "
                "Use a small beta."
            )
        return anchored(system, self.design, self.problem.choice[0], self.readings)

    @cached_property
    def by_pair(self) -> Readings:
        """The readings, with each single pair's cost as accurate as the loading can make it."""
        if self.solved is None:
            return self.readings
        flow, time, trips, *_ = self.readings
        return take_readings(
            self.problem.system, self.design, flow, time, trips, self.solved.loaded.pair_costs()
        )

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
        return self.state.loaded.along_routes(values)
