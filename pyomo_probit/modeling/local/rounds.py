"""Outer iterations: optimise on frozen loadings within a trust region, sample again, and repeat.

A frozen loading is right only near the costs that it was built for. So an optimum counts only if it lies so
near its sample that the error in its change from the base is hidden by the noise in that change. Otherwise it
is sampled in its turn, and the region follows how well the gain was predicted. A design can drift along flat
directions for ever, so once the gains are slight the region only shrinks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pyomo.opt import TerminationCondition as Condition

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.solvers.trust_region import Trial, TrustRegion
from pyomo_probit.modeling.local.multipliers import fit_multipliers
from pyomo_probit.modeling.local.nearest import least_violation
from pyomo_probit.modeling.local.reduced import Definitions, Reduced
from pyomo_probit.modeling.local.scaled import Optimiser, Outcome, Scaled
from pyomo_probit.modeling.local.scaling import Scales
from pyomo_probit.modeling.local.verify import verify
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Task
from pyomo_probit.runtime.progress import logger

_CAUTIOUS_STEP = 1 / 16  # of an input's range: the first step of a run that is to find the nearest optimum
_MOST_ROUNDS = 60  # A city takes under ten.
_SMALL_BOX = 0.25  # of the step limits
_SHORTEST = 1 / 32  # of the box: a shorter step is taken as this long, so that noise cannot collapse it
_EDGE = 0.9  # of the box: an interior-point method stops about this near to a bound that holds it
_PENALTY = 2.0  # times a row's multiplier; anything above 1 makes the penalty exact
_BOUNDLESS = 1e7  # of the step limits: a design that still wants a larger box has no optimum
_USABLE = Condition.optimal, Condition.infeasible, Condition.error


@dataclass(frozen=True)
class Method:
    """How to optimise, and whom to tell."""

    optimiser: Optimiser
    retry: Optimiser  # the same without the user's tolerances, for when its answer fails the verification
    on_round: Callable[[], None] = lambda: None
    on_iterate: Callable[[Point], None] = lambda _: None
    is_cautious: bool = False  # whether to start in a small region, so as not to leap past a local optimum


class _Round(NamedTuple):
    """One optimisation within the region. Gains are in the merit."""

    outcome: Outcome
    centre: Point  # for the next round
    trial: Trial
    share: float  # the predicted gain, over the whole gain so far
    is_trusted: bool  # whether the loadings that it optimised on are right at its optimum


def run_rounds(start: Point, task: Task, scales: Scales, method: Method) -> Outcome:
    if defined := Definitions(start, task):
        start = start.moved(np.clip(defined.applied(start, start.values), task.lower, task.upper)).refreshed()
    centre = start
    region = TrustRegion(1.0)  # in multiples of each input's step limit
    is_settling = False
    for number in range(1, _MOST_ROUNDS + 1):
        method.on_round()
        this = _take_round(start, centre, region.radius, task, scales, method)
        logger.debug("Round %d: %s %s in %s", number, this.outcome.message, this.trial, region)
        is_settling = _is_chasing_noise(this, region, is_settling)
        if (ending := _ending(this, task, region, is_settling)) is not None:
            return ending
        centre = this.centre
        region = _next_region(this, region, is_settling)
    return Outcome(centre, Condition.maxIterations, f"Not settled after {_MOST_ROUNDS} refreshes.")


def _ending(this: _Round, task: Task, region: TrustRegion, is_settling: bool) -> Outcome | None:
    """Why the rounds end here, if they do."""
    outcome = this.outcome
    if outcome.condition not in _USABLE or (this.is_trusted and (is_settling or not outcome.is_held)):
        return outcome
    if region.radius > _BOUNDLESS:
        return Outcome(outcome.point, Condition.unbounded, "The design grows without limit. Bound it.")
    is_negligible = this.share <= _negligible(this.centre)
    is_flat = abs(this.trial.predicted_gain) < outcome.point.tolerance
    if outcome.condition == Condition.optimal and this.centre.slope_error and (is_negligible or is_flat):
        verdict = verify(this.centre, task)  # It may be optimal on its own sample already.
        allowed = this.centre.slope_error if is_negligible else this.centre.tolerance
        if verdict.is_feasible and verdict.optimality <= allowed:
            return outcome._replace(point=this.centre, is_held=True)
    return None


def _negligible(point: Point) -> float:
    """The share of the gain that noise hides. What is left to gain goes with the square of the slope."""
    return min(point.slope_error**2 / 4 or 1, tuning.NEGLIGIBLE_GAIN)


def _is_chasing_noise(this: _Round, region: TrustRegion, was_so: bool) -> bool:
    """It begins when a step beyond its sample promises next to nothing, or little and then fails."""
    is_slight = this.share <= tuning.SLIGHT_GAIN
    if this.is_trusted:
        return was_so and is_slight and this.centre.slope_error > 0
    return this.share <= _negligible(this.centre) or (
        this.trial.is_poor and (is_slight or region.radius <= _SMALL_BOX)
    )


def _next_region(this: _Round, region: TrustRegion, is_settling: bool) -> TrustRegion:
    """A local model tends to curve too little, and so to overshoot. Two samples tell by how much.

    If a step gains `1 - f` of what was predicted, a parabola along it is least at `1 / (1 + f)` of the way.
    """
    trial = this.trial
    step = region.radius * max(trial.length, _SHORTEST)
    if is_settling:
        return TrustRegion(min(step / 2, _SMALL_BOX))
    if not trial.actual_gain >= trial.predicted_gain / 2 and not this.outcome.is_held:
        overshoot = min(np.nan_to_num(1 - trial.actual_gain / trial.predicted_gain, nan=3), 3)
        return TrustRegion(float(step * min(overshoot, 1) / (1 + overshoot)))
    return region.after(trial._replace(length=1.0 if this.outcome.is_held else min(trial.length, 1 / 2)))


def _take_round(
    start: Point, centre: Point, radius: float, task: Task, scales: Scales, method: Method
) -> _Round:
    reach = radius * _step_limits(centre, task, method.is_cautious)
    within = task._replace(
        lower=np.maximum(task.lower, centre.values - reach),
        upper=np.minimum(task.upper, centre.values + reach),
    )
    outcome = _optimise(centre, within, scales, method)
    point = outcome.point
    if outcome.condition not in _USABLE:
        return _Round(outcome, point, Trial(0.0, 0.0), 0.0, False)
    step = np.abs(point.values - centre.values) / reach
    room = np.minimum(point.values - task.lower, task.upper - point.values) / scales.variable
    is_held = bool(((step > _EDGE) & (room > tuning.FEASIBLE)).any())  # by the region, and not by a bound
    outcome = outcome._replace(is_held=is_held)
    length = float(step.max())
    merit = _merit(outcome, within, scales)
    predicted = merit(centre) - merit(point)
    share = abs(predicted) / (abs(merit(start) - merit(point)) + 1e-300)
    if share <= _negligible(centre) and point.is_stale:  # It is not worth a sample.
        return _Round(outcome, centre, Trial(predicted, 0.0, length), share, False)
    fresh = point.refreshed()
    actual = merit(centre) - merit(fresh)
    if actual < predicted / 2 and (again := centre.on_loadings_of(fresh)) is not centre:
        # Two samples differ by noise, and by their routes. One that serves both designs does not. Its error
        # in looking back is opposite to the old one's in looking ahead.
        actual = (predicted + merit(again) - merit(fresh)) / 2
        centre = centre if again.slope_error else again  # Routes only add up, but each sample suits its own.
    # A round that predicts no gain has restored feasibility, at a price that the merit misjudges.
    trial = Trial(predicted, actual, length) if predicted > 0 else Trial(0.0, abs(actual), length)
    return _Round(outcome, fresh if trial.is_accepted else centre, trial, share, fresh is point)


def _optimise(centre: Point, within: Task, scales: Scales, method: Method) -> Outcome:
    """On a city, an optimiser takes long to find that the region is too small to meet a constraint in."""
    if (defined := Definitions(centre, within)) and np.count_nonzero(within.is_free) < 2 * len(
        defined.inputs
    ):
        outcome = method.optimiser(Reduced(centre, within, scales, method.on_iterate, defined))
        values = outcome.point.values
        if (
            np.abs(np.clip(values, within.lower, within.upper) - values) <= tuning.FEASIBLE * scales.variable
        ).all():
            return outcome
    room = np.maximum(within.upper - centre.values, centre.values - within.lower)
    if (
        centre.slope_error
        and (within.violation(centre.rows) > abs(centre.jacobian) @ np.minimum(room, 1e100)).any()
    ):
        nearest = least_violation(Scaled(centre, within, scales))
        if nearest.condition != Condition.optimal:
            return nearest
        centre = nearest.point
    return method.optimiser(Scaled(centre, within, scales, method.on_iterate))


def _step_limits(point: Point, task: Task, is_cautious: bool) -> Array:
    """By variable. Helpers have none, unless they stand in for the inputs of a tariff."""
    program = point.program
    limits = program.by_variable([tracker.step_limits() for tracker in point.trackers], np.inf)
    if is_cautious:
        spans = program.by_variable([tracker.input_spans() for tracker in point.trackers], np.inf)
        width = task.upper - task.lower
        is_bounded = np.isfinite(width) & program.is_input & task.is_free
        limits = np.minimum(limits, _CAUTIOUS_STEP * np.where(is_bounded, width, spans))
    if defined := Definitions(point, task):
        helpers = np.concatenate([tariff.helpers for tariff in program.tariffs])
        speed = (np.abs(defined.slopes(point, helpers)) / limits[defined.inputs, None]).max(axis=0)
        limits[helpers] = 1 / np.where(speed > 0, speed, 1 / np.maximum(np.abs(point.values[helpers]), 1))
        limits[defined.inputs] = np.inf
    return limits


def _merit(outcome: Outcome, task: Task, scales: Scales) -> Callable[[Point], float]:
    """The objective plus an exact penalty on each row; or the violation alone, until a round is feasible."""
    if outcome.condition != Condition.optimal or not task.sign:
        return lambda point: float(np.linalg.norm(task.violation(point.rows) / scales.unit))
    penalty = _PENALTY * np.abs(fit_multipliers(outcome.point, task, scales)) / scales.unit
    factor = task.sign / scales.unit[task.objective]
    return lambda point: float(factor * point.rows[task.objective] + penalty @ task.violation(point.rows))
