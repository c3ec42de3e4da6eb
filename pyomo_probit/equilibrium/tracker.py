"""An equilibrium as a function from some design inputs to named outputs.

`Tracker.moved` stays on one frozen loading, and so is smooth, but is true only near its sample.
`Tracker.followed` changes samples as it must, and so is true everywhere. The grey box follows every design
that it is asked about. Our own solvers move within a trust region, and follow to where each round ends.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.allocation import Allocation, stakes
from pyomo_probit.equilibrium.derivatives.sensitivity import Sensitivity
from pyomo_probit.equilibrium.model.design import Design, Input
from pyomo_probit.equilibrium.model.inputs import (
    by_input,
    check_design,
    designed_elements,
    effects,
    find_inputs,
    is_restructured,
    refuse_unlike_periods,
    values_of,
    with_values,
)
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import (
    Extras,
    NamedOutput,
    list_outputs,
    output_matrix,
    typical_sizes,
)
from pyomo_probit.equilibrium.model.parameters import PARAMETERS, Situation
from pyomo_probit.equilibrium.results.equilibrium import solution_of
from pyomo_probit.equilibrium.samples import Sample, Samples
from pyomo_probit.equilibrium.solvers.accuracy_warnings import warn_if_stale
from pyomo_probit.equilibrium.solvers.deterministic import solve_deterministic
from pyomo_probit.equilibrium.solvers.newton import TOLERANCE, solve_newton
from pyomo_probit.equilibrium.solvers.replicated import Replicated
from pyomo_probit.equilibrium.solvers.replicates import Replication, Slopes
from pyomo_probit.equilibrium.solvers.resampling import renewed, settle
from pyomo_probit.equilibrium.solvers.sampling import as_baseline, at_design, differentiable_in, resampled
from pyomo_probit.equilibrium.solvers.solution import Sampled, Solution
from pyomo_probit.equilibrium.solvers.solve import solve_equilibrium
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.equilibrium.solvers.stochastic import solve_stochastic
from pyomo_probit.equilibrium.sue import ProbitSUE, model_of
from pyomo_probit.errors import ConvergenceError, InputError
from pyomo_probit.loading.interface import Traits
from pyomo_probit.network.checks import listing
from pyomo_probit.runtime.immutable import Immutable
from pyomo_probit.runtime.progress import unreported

_LEAST_RESIDUAL = 1e-13
"""A design's equilibria are solved this far, so that their outputs are smooth enough for any solver."""

_STRAY = 0.08
"""Of an input's scale: how far it may go below its least value. IPOPT starts a little way off its bounds,
which may put an unbounded copy below them."""

_IDLE = 0.01  # An input is idle if it moves less than this share of a typical link's flow over its scale.


def track(sue: ProbitSUE, extras: Extras, keys: Mapping[str, Any]) -> Tracker:
    """The tracker at the base design. `keys` are `ProbitBlock`'s."""
    if not isinstance(sue, ProbitSUE):
        raise InputError(f"sue must be a ProbitSUE, not {type(sue).__name__}.")
    return _tracker(sue, find_inputs(model_of(sue), keys), list_outputs(model_of(sue), extras), extras)


def _tracker(sue: ProbitSUE, inputs: list[Input], outputs: list[NamedOutput], extras: Extras) -> Tracker:
    model = model_of(sue)
    if model.is_deterministic and not all(PARAMETERS[item.keyword].is_discrete for item in inputs):
        raise InputError(
            "Deterministic equilibrium (beta=0) has kinks, so it cannot be optimised by gradients. "
            "Use a small beta, and approach it from a larger one with continuation(model, "
            "variance_scales=...). Only built can be designed at beta=0."
        )
    if not inputs:
        raise InputError("Name at least one design input, such as toll=[1]. Without any, use sue.solve().")
    refuse_unlike_periods(model, inputs)
    pairs = [row for key in extras.od_pairs for row in model.pairs.find(key, "od_pairs")]
    matrix = output_matrix(model, outputs)
    moves = effects(model, inputs)
    routed = model.with_designed(designed_elements(model, moves))
    base = solution_of(sue.solve()) if routed is model else solve_equilibrium(routed, routed.base)
    if model.is_deterministic:
        return DeterministicTracker(inputs, outputs, extras, matrix, moves, pairs, base, base)
    return Tracker(inputs, outputs, extras, matrix, moves, pairs, base, base)._based_on(base.differentiable())


@dataclass(frozen=True, eq=False)
class Tracker(Immutable):
    """The equilibrium at one design, and the samples taken on the way there. Moving it gives another.

    `tolerance`, below, is the relative gradient that the caller optimises to. At 0, results are as precise
    as rounding allows.
    """

    inputs: list[Input]
    outputs: list[NamedOutput]
    extras: Extras
    matrix: csr_array  # from the flat outputs to the named ones
    effects: dict[str, csc_array]  # of the inputs on the terms of the design
    pairs: list[int]  # those whose own cost is an output
    base: Solution  # at the base design, whose slopes give the others their scale
    solution: Solution
    _samples: Samples | None = None  # At `beta=0` there are none.

    @property
    def samples(self) -> Samples:
        assert self._samples is not None
        return self._samples

    @property
    def model(self) -> Model:
        return self.solution.model

    @property
    def state(self) -> State:
        return self.solution.differentiable()

    @property
    def traits(self) -> Traits:
        return self.state.loading.traits

    @property
    def staleness(self) -> float:
        return self.state.staleness

    @cached_property
    def is_discrete(self) -> Array:
        return by_input(self.inputs, lambda parameter: parameter.is_discrete) > 0

    def shares_loading(self, other: Tracker) -> bool:
        return self.state.loading is other.state.loading

    def has_samples_beyond(self, earlier: Tracker) -> bool:
        """Whether it keeps a sample that the earlier tracker lacks."""
        return self._samples is not None and not set(self.samples.kept) <= set(earlier.samples.kept)

    def warn_if_stale(self) -> None:
        warn_if_stale(self.state)

    @cached_property
    def values(self) -> Array:
        return values_of(self.model, self.solution.design, self.inputs)

    @cached_property
    def output_values(self) -> Array:
        return self.matrix @ self.solution.outputs.flat()

    def moved(self, values: Array, tolerance: float = 0.0, flow_change: Array | None = None) -> Tracker:
        """The tracker at these inputs, on the same loading. `flow_change` is a prediction to start from."""
        residual = _residual(tolerance)
        if np.array_equal(values, self.values) and self.state.residual <= max(residual, TOLERANCE):
            return self
        design = self._checked_design(values)
        if not self._is_built_like(design):
            return self._solved_afresh(design, residual)
        return self._at(solve_newton(at_design(self.state, design, flow_change), residual))

    def _checked_design(self, values: Array) -> Design:
        before = self.solution.design
        design = with_values(self.model, before, self.inputs, values)
        check_design(self.model, design, before, searched=self.model.fixed_routes is None, slack=_STRAY)
        return design

    def followed(
        self, values: Array, tolerance: float = 0.0, flow_change: Array | None = None, beyond: float = 1.0
    ) -> Tracker:
        """The tracker at these inputs, on a sample that is true there: a kept one, or else a new one.

        A sample is true where its staleness is at most `beyond`, and at the design that it was taken for.
        """
        try:
            moved = self._on_best_sample(values, tolerance, flow_change, beyond)
            if beyond == math.inf or np.array_equal(values, moved.samples.in_use.values):
                return moved
            fresh = renewed(moved.state, _residual(tolerance), beyond)
        except ConvergenceError:
            # Far from its sample, a frozen loading may have no equilibrium to start from.
            if not self._is_built_like(design := self._checked_design(values)):
                raise
            return self._solved_afresh(design, _residual(tolerance))
        return moved if fresh is moved.state else moved._sampled(fresh)

    def _on_best_sample(
        self, values: Array, tolerance: float, flow_change: Array | None, beyond: float
    ) -> Tracker:
        """The tracker at these inputs on a kept sample no staler than `beyond`, or else on the nearest."""
        for sample in self.samples.to_try(values):
            is_back = np.array_equal(values, sample.values) and not np.array_equal(values, self.values)
            if is_back or sample is not self.samples.in_use:
                moved = self._on(sample).moved(values, tolerance)
            else:
                moved = self.moved(values, tolerance, flow_change)
            if beyond == math.inf or moved.staleness <= beyond:
                break
        return moved

    def keeping_sample_of(self, other: Tracker) -> Tracker:
        """The tracker with the other's sample among those kept, so that going there takes no new one."""
        if self.shares_loading(other):
            return self
        return replace(self, _samples=self.samples.using(other.samples.in_use).using(self.samples.in_use))

    def on_loading_of(self, later: Tracker, tolerance: float = 0.0) -> Tracker:
        """The tracker of this design on a later loading, if that serves here too; otherwise this one."""
        if self.shares_loading(later) or not self._is_built_like(later.solution.design):
            return self
        is_back = self.state.loading.extends(later.state.loading)  # on the base's shorter list of routes
        is_near = later.samples.to_try(self.values)[0] is later.samples.in_use
        if not (later.state.loading.extends(self.state.loading) or (is_back and is_near)):
            return self
        state = solve_newton(replace(self.state, loading=later.state.loading), _residual(tolerance))
        return replace(self, _samples=later.samples)._at(state)

    def of_problem(self, sue: ProbitSUE) -> Tracker:
        """The tracker with the same inputs and outputs, at the base design of another problem."""
        model, keys = model_of(sue), defaultdict(list)
        for item in self.inputs:
            keys[item.keyword].append(item.key)
        known = {output[:2]: output for output in list_outputs(model, self.extras)}
        if lost := [output.name for output in self.outputs if output[:2] not in known]:
            raise InputError(f"The block has {listing(lost, 3)}, which the other problem lacks.")
        outputs = [known[output[:2]] for output in self.outputs]
        return _tracker(sue, find_inputs(model, keys), outputs, self.extras)

    def solved_at(self, values: Array) -> Tracker:
        """The tracker at these inputs, solved from nothing. That does not follow any path from here."""
        if np.array_equal(values, self.values):
            return self
        return self._solved_afresh(with_values(self.model, self.solution.design, self.inputs, values))

    @property
    def allocation(self) -> Allocation:
        return Allocation.of(self.state)

    def stakes(self, weights: Array) -> Array:
        """How much each origin's draws matter to the change in `weights @ output_values` from the base."""
        sensitivity = Sensitivity(self.state, {}, tuning.ROUGH_STEP)
        return stakes(self.base.differentiable(), self.state, sensitivity.on_flows(weights @ self.matrix))

    def with_draws(self, allocation: Allocation) -> Tracker:
        """The tracker of the same design, with these draws both there and at its base."""
        if self.allocation.covers(allocation):
            return self
        model, design = allocation.applied_to(self.model), self.solution.design
        other = self._based_on(solve_stochastic(model, model.base))
        if np.array_equal(other.values, self.values):
            return other
        base = other.state
        if is_restructured(base.design, design):
            return other._solved_afresh(design)
        flow = np.maximum(base.flow + self.state.flow - self.base.differentiable().flow, 0)
        start = replace(at_design(base, design, np.zeros(len(base.flow))), flow=flow)
        return other._sampled(settle(resampled(start), TOLERANCE))

    def at_base(self) -> Tracker:
        return replace(
            self, solution=self.base, _samples=self._samples and self.samples.using(self.samples.base)
        )

    def _based_on(self, state: State) -> Tracker:
        """The tracker at the base design, of which this state is the equilibrium, with no other sample."""
        base = Sampled(as_baseline(solve_newton(self._differentiable(state))))
        based = replace(self, base=base, solution=base)
        sample = Sample(based.values, base)
        return replace(based, _samples=Samples(sample, (sample,), based.input_scales(), self.is_discrete))

    def _on(self, sample: Sample) -> Tracker:
        """The tracker at the design that this sample was taken for."""
        return replace(self, solution=sample.solution, _samples=self.samples.using(sample))

    def _sampled(self, state: State) -> Tracker:
        """The tracker at an equilibrium on a new sample, which it keeps, without what was derived from it."""
        found = self._at(state)
        return replace(
            found, _samples=self.samples.adding(Sample(found.values, Sampled(replace(found.state))))
        )

    def _solved_afresh(self, design: Design, residual: float = TOLERANCE) -> Tracker:
        return self._sampled(as_baseline(solve_stochastic(self.model, design, residual)))

    def _at(self, state: State) -> Tracker:
        return replace(self, solution=Sampled(self._differentiable(state)))

    def _differentiable(self, state: State) -> State:
        """The state with slopes in the inputs, and in each pair whose own cost or surplus is an output."""
        if self.extras.zones and (loading := state.loading.with_pair_slopes()) is not state.loading:
            state = replace(state, loading=loading)
        return differentiable_in(state, self.effects, self.pairs)

    def for_checking(self, others: Iterable[Tracker]) -> State | None:
        """The state on a loading that can check it and these others without bias, if its own cannot."""
        states = dict.fromkeys(
            each.state for each in (self, *others) if self._is_built_like(each.solution.design)
        )
        loading = self.state.loading.for_checking([state.costs for state in states])
        return None if loading is self.state.loading else replace(self.state, loading=loading)

    def replicated(self, plan: Replication, check: State | None, slopes: Slopes | None = None) -> Replicated:
        """The outputs under other draws, followed by any change in these slopes.

        `check` is what `for_checking` gave, here or at another design. Its loading serves if it can.
        """
        if check is not None and (
            not self._is_built_like(check.design) or replace(self.state, loading=check.loading).is_stale
        ):
            check = self.for_checking([])
        loading = None if check is None else check.loading
        return self.solution.replicated(lambda outputs: self.matrix @ outputs.flat(), plan, slopes, loading)

    def _is_built_like(self, design: Design) -> bool:
        return not is_restructured(self.solution.design, design)

    def effects_of(self, numbers: Array) -> dict[str, csc_array]:
        """The effects on the design's terms of the inputs that have these numbers."""
        return effects(self.model, [self.inputs[number] for number in numbers])

    def gradient(self, weights: Array, precision: float) -> Array:
        """The gradient of `weights @ output_values` in every input."""
        if self.is_discrete.all():
            return np.zeros(len(self.inputs))
        row = csr_array(weights[None]) @ self.matrix
        return Sensitivity(self.state, self.effects, precision).jacobian(row)[0]

    def output_scales(self) -> Array:
        return abs(self.matrix) @ typical_sizes(self.model, self.solution.outputs).flat()

    def lower_bounds(self) -> Array:
        return by_input(self.inputs, lambda parameter: parameter.lower_bound(self.model))

    def least_values(self) -> Array:
        """The least value of each input that has an equilibrium, whatever the bounds allow.

        Where two inputs add to one price, either may make up for the other, so neither has such a limit.
        """
        searched = self.model.fixed_routes is None
        least = by_input(
            self.inputs, lambda each: each.least(self.model, self.solution.design, searched=searched)
        )
        for moves in (effect != 0 for effect in self.effects.values()):
            least[(moves.sum(axis=1) > 1) @ moves > 0] = -math.inf
        return least

    def input_scales(self) -> Array:
        return by_input(self.inputs, lambda parameter: parameter.scale(self.model))

    @cached_property
    def _situation(self) -> Situation:
        state, cost = self.state, self.state.outputs.cost
        costs = np.where(self.model.costs.is_cut_off(cost), 0, np.abs(cost))
        return Situation(self.model, state.design, self.traits.reach, costs, state.slopes)

    def input_spans(self) -> Array:
        return by_input(self.inputs, lambda parameter: parameter.span(self._situation))

    def step_limits(self) -> Array:
        return by_input(self.inputs, lambda parameter: parameter.step_limit(self._situation))

    def is_idle(self, which: Array) -> Array:
        """Whether each of these inputs has all but stopped moving flow, as a toll on an empty link has."""
        push = Sensitivity(self.state, self.effects_of(which)).push
        typical_flow = self.state.size / math.sqrt(self.model.problem.links * len(self.model.periods))
        return np.abs(push).max(axis=0) * self.input_scales()[which] < _IDLE * typical_flow


class DeterministicTracker(Tracker):
    """The tracker at `beta=0`, where every input is discrete.

    It has no loading, so nothing is noisy or goes stale.
    """

    traits = Traits("routes", "", "none", "", math.inf, tuning.SMOOTH_TOLERANCE, 0.0)
    allocation = Allocation(np.zeros(1), np.ones(1))
    staleness = 0.0

    def moved(self, values: Array, tolerance: float = 0.0, flow_change: Array | None = None) -> Tracker:
        gap = tuning.ROUGH_GAP if tolerance else TOLERANCE
        if np.array_equal(values, self.values) and self.solution.residual <= gap:
            return self
        design = self._checked_design(values)
        found = solve_deterministic(self.model, design, gap, unreported, self.solution.route_flows())
        return replace(self, solution=found)

    def followed(
        self, values: Array, tolerance: float = 0.0, flow_change: Array | None = None, beyond: float = 1.0
    ) -> Tracker:
        return self.moved(values, tolerance)

    def solved_at(self, values: Array) -> Tracker:
        return self.moved(values)

    def for_checking(self, others: Iterable[Tracker]) -> None:
        return None

    def shares_loading(self, other: Tracker) -> bool:
        return True

    def warn_if_stale(self) -> None:
        pass

    def step_limits(self) -> Array:
        return np.ones(len(self.inputs))

    input_spans = step_limits


def _residual(tolerance: float) -> float:
    """A line search must see changes in the objective as small as the square of the gradient."""
    return max(_LEAST_RESIDUAL, tolerance**2 / 1000)
