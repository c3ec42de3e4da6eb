"""An equilibrium as a smooth function from some design inputs to named outputs."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.accuracy import replicate_readings
from pyomo_probit.equilibrium.cold import better_covered, settle
from pyomo_probit.equilibrium.designs import check_design, find_inputs
from pyomo_probit.equilibrium.doubts import warn_if_stale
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
        od_pairs = list(od_pairs)
        self.outputs = list_outputs(system, od_pairs)
        self._pairs = [row for key in od_pairs for row in system.pairs.find(key, "od_pairs")]
        self._matrix = output_matrix(system, self.outputs)
        base = sue.solve()._solution
        self._reason = base.reason
        self._adopt(solve_newton(base.state.differentiable_in(self.inputs, self._pairs)))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sensitivity": None, "_guesses": {}, "_last_hessian": None}

    def _adopt(self, state: State) -> None:
        self.state = self._home = state.differentiable_in(self.inputs, self._pairs)
        self._sensitivity: Sensitivity | None = None
        self._guesses: dict[str, Array] = {}
        self._last_hessian: tuple[Array, Array, int] | None = None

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

    def follow(self, values: Array) -> None:
        """`move` for a solver with no trust region: renew the loading if a step leaves it far behind.

        The loading of the last refresh comes back into use near its own design, so values there repeat.
        """
        before = copy.copy(self)
        try:
            home = self._home
            if self.state.loading is not home.loading:
                away = np.abs(values - values_of(home.design, self.inputs))
                if (away <= self.step_limits()).all():
                    self._adopt(home)
            self.move(values)
            if self.state.drift > tuning.GREY_BOX_DRIFT:
                self._adopt(settle(self.state.resampled(), _PRECISION))
                self._home = home
        except BaseException:
            self.restore(before)
            raise

    def _residual(self, roughness: float) -> float:
        """A line search must see changes in the objective as small as the square of the gradient."""
        return max(_PRECISION, roughness**2 / 1000)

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
        """An optimiser takes about as many steps with a rough Hessian, which takes far fewer products.

        Where it is rough enough to be noisy, the last one serves again.
        """
        if roughness > tuning.NOISY_HESSIAN and self._last_hessian is not None:
            weights, hessian, uses = self._last_hessian
            if uses < tuning.HESSIAN_USES and np.allclose(multipliers, weights, rtol=0.1, atol=0):
                self._last_hessian = weights, hessian, uses + 1
                return hessian
        tolerance = min(100 * roughness, tuning.ROUGHEST_HESSIAN) or None
        hessian = self._derivatives(roughness).hessian(multipliers @ self._matrix, tolerance)
        self._last_hessian = multipliers, hessian, 1
        return hessian

    def refresh(self, roughness: float = 0.0, *, strict: bool = True) -> bool:
        """Renew the loading if it has gone stale, and say whether it had.

        `strict` also counts staleness that concerns too few trips to show in the coverage.
        """
        state = self.state
        is_stale = state.drift > (1 if strict else tuning.RESOLVE_DRIFT)
        if strict and not is_stale and math.isfinite(state.loading.traits.reach):
            is_stale = state.loading.uncovered(state.costs, 1 / 4).max() > tuning.UNCOVERED_IN_A_PAIR
        fresh = state.resampled() if is_stale else better_covered(state)
        if fresh is None:
            return False
        guesses = self._guesses
        self._adopt(settle(fresh, self._residual(roughness)))
        self._guesses = guesses
        return True

    def scale_variance(self, original: Tracker, scale: float, values: Array) -> None:
        """Become `original` with every variance multiplied by `scale`, solved at these inputs."""
        design = with_values(self.state.design, self.inputs, values)
        system = original.problem.system.with_variance_scale(scale)
        self.problem = replace(original.problem, system=system)
        self._adopt(self.problem.solve_cold(design, TOLERANCE, lambda note: None))
        self._reason = self.problem.choice[1]

    def equilibrium(self, remedy: str) -> Equilibrium:
        warn_if_stale(self.state, remedy)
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
        system, design, reach = state.system, state.design, state.loading.traits.reach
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
