"""An equilibrium as a smooth function from some design inputs to named outputs."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.accuracy import replicate_readings
from pyomo_probit.equilibrium.cold import renewed, settle, solve_cold, warn_if_uncovered
from pyomo_probit.equilibrium.designs import check_design, find_inputs
from pyomo_probit.equilibrium.newton import TOLERANCE, solve_newton
from pyomo_probit.equilibrium.problem import ProbitSUE
from pyomo_probit.equilibrium.readings import Readings, list_outputs, output_matrix
from pyomo_probit.equilibrium.result import Equilibrium
from pyomo_probit.equilibrium.sensitivity import Sensitivity
from pyomo_probit.equilibrium.state import State
from pyomo_probit.errors import InputError
from pyomo_probit.network.design import Design, values_of, with_values

_PRECISION = 1e-13  # of the residual, so that outputs are smooth enough for any solver
_SLACK = 0.02  # IPOPT starts a little way off its bounds, which may put an unbounded copy below them.


class Tracker:
    """Follows the equilibrium from design to design on one frozen loading, warm starting each solve.

    Its parts are replaced and never changed, so a shallow copy is an independent tracker.
    """

    def __init__(self, sue: ProbitSUE, od_pairs: Iterable[Hashable], keys: Mapping[str, Any]) -> None:
        if not isinstance(sue, ProbitSUE):
            raise InputError(f"sue must be a ProbitSUE, not {type(sue).__name__}.")
        self.problem = sue._problem
        system = self.problem.system
        if system.is_deterministic:
            raise InputError(
                "Deterministic equilibrium (beta=0) has kinks, so it cannot be optimised by gradients. "
                "Use a small beta, and approach it from a larger one with continuation(model, "
                "variance_scales=...)."
            )
        self.inputs = find_inputs(system, keys)
        if not self.inputs:
            raise InputError(
                "Name at least one design input, such as toll=[1]. Without any, use sue.solve()."
            )
        self.outputs = list_outputs(system, od_pairs)
        self._matrix = output_matrix(system, self.outputs)
        base = sue.solve()._solution
        self._reason = base.reason
        self._adopt(base.state)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sensitivity": None, "_guesses": {}, "_nearby": None}

    def _adopt(self, state: State) -> None:
        self.state = state.differentiable_in(self.inputs)
        self._sensitivity: Sensitivity | None = None
        self._guesses: dict[str, Array] = {}
        self._nearby: tuple[Array, Array, Array] | None = None

    def restore(self, saved: Tracker) -> None:
        vars(self).update(vars(copy.copy(saved)))

    @property
    def values(self) -> Array:
        return values_of(self.state.design, self.inputs)

    def move(self, values: Array, roughness: float = 0.0) -> None:
        """Solve at these inputs. After a failure the tracker is where it was.

        `roughness`, here and below, is the relative gradient that the caller optimises to, if it knows.
        """
        change, state = values - self.values, self.state
        if not change.any() and state.residual <= max(self._residual(roughness), TOLERANCE):
            return
        design = with_values(state.design, self.inputs, values)
        check_design(state.system, design, searched=self.problem.fixed_routes is None, slack=_SLACK)
        slopes = None if self._sensitivity is None else self._sensitivity.flow_slopes
        start = state.at_design(design, None if slopes is None else slopes @ change)
        self.state = solve_newton(start, self._residual(roughness)).differentiable_in(self.inputs)
        self._sensitivity = None

    def _residual(self, roughness: float) -> float:
        """A line search must see changes in the objective as small as the square of the gradient."""
        return max(_PRECISION, min(roughness**2 / 1000, 1e-8))

    def _derivatives(self, roughness: float) -> Sensitivity:
        tolerance = max(roughness / 30, 1e-11)
        if self._sensitivity is None or self._sensitivity.tolerance > tolerance:
            self._sensitivity = Sensitivity(self.state, self.inputs, tolerance, self._guesses)
        return self._sensitivity

    def output_values(self) -> Array:
        return self._matrix @ self.state.readings.flat()

    def jacobian(self, rows: Array | slice = slice(None), roughness: float = 0.0) -> Array:
        """Of these outputs only; the others cost nothing."""
        return self._derivatives(roughness).jacobian(self._matrix[rows])

    def hessian(self, multipliers: Array, roughness: float = 0.0) -> Array:
        """An optimiser takes about as many steps with a rough Hessian, which takes far fewer sweeps.

        Where it is rough enough to be noisy, one from close by serves once more.
        """
        if roughness > 1e-4 and self._nearby is not None:
            (values, weights, hessian), self._nearby = self._nearby, None
            is_close = (np.abs(self.values - values) < self.step_limits() / 2).all()
            if is_close and np.allclose(multipliers, weights, rtol=0.1, atol=0):
                return hessian
        tolerance = min(100 * roughness, 5e-2) or None
        hessian = self._derivatives(roughness).hessian(multipliers @ self._matrix, tolerance)
        self._nearby = self.values, multipliers, hessian
        return hessian

    def refresh(self, roughness: float = 0.0, *, strict: bool = True) -> bool:
        """Renew the loading if it has gone stale, and say whether it had.

        `strict` also counts staleness that concerns too few trips to show in the coverage.
        """
        state = self.state
        outgrown = strict and state.loading.outgrown(state.costs)
        loading = state.loading.refreshed(state.costs) if outgrown else renewed(state)
        if loading is None:
            return False
        guesses = self._guesses
        self._adopt(settle(replace(state, loading=loading), self._residual(roughness)))
        self._guesses = guesses
        return True

    def scale_variance(self, original: Tracker, scale: float, values: Array) -> None:
        """Become `original` with every variance multiplied by `scale`, solved at these inputs."""
        design = with_values(self.state.design, self.inputs, values)
        system = original.problem.system.with_variance_scale(scale)
        self.problem = replace(original.problem, system=system)
        state, self._reason = solve_cold(system, design, self.problem.routes, TOLERANCE, lambda note: None)
        self._adopt(state)

    def equilibrium(self, remedy: str) -> Equilibrium:
        warn_if_uncovered(self.state, remedy)
        return Equilibrium(self.problem.solution(self.state, self._reason))

    def output_noise(self, replicates: int, fraction: float) -> Array:
        """How far each output moves under other draws, a replicate a column."""
        return (
            self._matrix @ replicate_readings(self.state, replicates, fraction)
            - self.output_values()[:, None]
        )

    def lower_bounds(self) -> Array:
        """Zero, except that a variance must stay clear of it."""
        return np.where([item.keyword == "variance" for item in self.inputs], self.values / 1000, 0.0)

    def input_scales(self) -> Array:
        """A change in each input that matters without being drastic."""
        system, base = self.state.system, self.state.system.base
        cost = np.full(max(system.links, len(system.pairs)), system.trip_cost / 4)
        capacity = np.where(system.capacity > 0, system.capacity, 1.0) / 4
        demand = np.maximum(base.demand, base.demand.mean() / 10) / 4
        return values_of(
            Design(cost * self._money, capacity, cost, base.variance / 2, demand, cost), self.inputs
        )

    def input_ranges(self) -> Array:
        """How far above its least value each input can matter, for one that has no upper bound."""
        state, design = self.state, self.state.design
        dearest = max(4 * np.abs(state.expected_cost).max(), design.no_travel_cost.max(initial=0))
        is_toll = np.array([item.keyword == "toll" for item in self.inputs])
        return np.where(is_toll, dearest * self._money, self.values + 4 * self.input_scales())

    def output_scales(self) -> Array:
        """Each output's size, kept above zero where the output happens to vanish."""
        system, now = self.state.system, self.state.readings
        demand, cost = system.base.demand.mean(), system.trip_cost
        least = (
            demand,
            cost / 100,
            demand,
            cost,
            demand * cost * self._money,
            demand * cost * self._money,
            demand * cost,
        )
        return (
            abs(self._matrix)
            @ Readings(*(np.abs(part) + floor / 4 for part, floor in zip(now, least))).flat()
        )

    def step_limits(self) -> Array:
        """How far each input may move in one round of a design.

        A loading that never goes stale still limits costs to a mean trip's, lest one step land on the
        plateau where a link is so dear that no one uses it and nothing has a slope.
        """
        state = self.state
        system, design, reach = state.system, state.design, state.loading.reach
        if math.isinf(reach):
            trip = max(float(np.abs(state.expected_cost).mean()), system.trip_cost)
            limited = {"toll": trip * self._money, "free_flow_time": trip, "no_travel_cost": trip}
            return np.array([limited.get(item.keyword, np.inf) for item in self.inputs])
        cost = np.full(max(system.links, len(system.pairs)), reach)
        capacity = system.capacity + design.added_capacity
        added = np.clip(reach / (np.abs(state.slopes.capacity) + 1e-300), capacity / 4, 4 * capacity + 1)
        wide = 1 + 10 * reach / system.trip_cost
        demand = wide * np.maximum(design.demand, design.demand.mean()) / 4
        limits = Design(
            cost * self._money, added, cost, wide * design.variance / 2, demand, cost + system.trip_cost / 2
        )
        return values_of(limits, self.inputs)

    @property
    def _money(self) -> float:
        """The toll that costs the most sensitive class one unit of time."""
        return 1 / (float(self.state.system.toll_weight.max()) or 1.0)
