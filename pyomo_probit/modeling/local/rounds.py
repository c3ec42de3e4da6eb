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
from pyomo_probit.modeling.local.scaled import Optimiser, Outcome, Scaled
from pyomo_probit.modeling.local.scaling import Scales
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Task
from pyomo_probit.runtime.progress import logger

_CAUTIOUS_STEP = 1 / 16  # of an input's range: the first step of a run that is to find the nearest optimum
_MOST_ROUNDS = 60  # A city takes under ten.
_SMALL_BOX = 0.25  # of the step limits
_EDGE = 0.98  # of the box: an interior-point method stops about this near to a bound that holds it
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
    fresh: Point  # its optimum, on a new sample if it needs one; the centre if it is not worth one
    trial: Trial
    share: float  # the predicted gain, over the whole gain so far


def run_rounds(start: Point, task: Task, scales: Scales, method: Method) -> Outcome:
    centre = start
    region = TrustRegion(1.0)  # in multiples of each input's step limit
    is_settling = False
    for number in range(1, _MOST_ROUNDS + 1):
        method.on_round()
        this = _take_round(start, centre, region.radius, task, scales, method)
        logger.debug("Round %d: %s %s in %s", number, this.outcome.message, this.trial, region)
        if (ending := _ending(this, task, region, is_settling)) is not None:
            return ending
        centre = this.fresh if this.trial.is_accepted else centre
        is_settling = _is_noise(this, region) or (is_settling and this.share <= tuning.SLIGHT_GAIN)
        small = TrustRegion(min(region.radius * this.trial.length / 2, _SMALL_BOX))
        region = small if is_settling and this.trial.length else region.after(this.trial)
    return Outcome(centre, Condition.maxIterations, f"Not settled after {_MOST_ROUNDS} refreshes.")


def _ending(this: _Round, task: Task, region: TrustRegion, is_settling: bool) -> Outcome | None:
    """Why the rounds end here, if they do."""
    outcome = this.outcome
    if outcome.condition not in _USABLE:
        return outcome
    if region.radius > _BOUNDLESS:
        return Outcome(outcome.point, Condition.unbounded, "The design grows without limit. Bound it.")
    is_flat = (
        outcome.condition == Condition.optimal and abs(this.trial.predicted_gain) < outcome.point.tolerance
    )
    if is_flat and not outcome.is_held and not task.violation(this.fresh.rows).any():
        return outcome._replace(point=this.fresh)  # Another round could tell no better design from this one.
    has_more_to_gain = outcome.is_held and not (is_settling and this.share <= tuning.SLIGHT_GAIN)
    return outcome if this.fresh is outcome.point and not has_more_to_gain else None


def _is_noise(this: _Round, region: TrustRegion) -> bool:
    """Whether a step that needed a new sample promised next to nothing, or little and then failed."""
    is_slight = region.radius <= _SMALL_BOX or this.share <= tuning.SLIGHT_GAIN
    is_in_vain = this.share <= tuning.NEGLIGIBLE_GAIN or (is_slight and this.trial.is_poor)
    return this.fresh is not this.outcome.point and is_in_vain


def _take_round(
    start: Point, centre: Point, radius: float, task: Task, scales: Scales, method: Method
) -> _Round:
    reach = radius * _step_limits(centre, task, method.is_cautious)
    within = task._replace(
        lower=np.maximum(task.lower, centre.values - reach),
        upper=np.minimum(task.upper, centre.values + reach),
    )
    outcome = method.optimiser(Scaled(centre, within, scales, method.on_iterate))
    point = outcome.point
    if outcome.condition not in _USABLE:
        return _Round(outcome, point, Trial(0.0, 0.0), 0.0)
    step = np.abs(point.values - centre.values) / reach
    room = np.minimum(point.values - task.lower, task.upper - point.values) / scales.variable
    is_held = bool(((step > _EDGE) & (room > tuning.FEASIBLE)).any())  # by the region, and not by a bound
    outcome = outcome._replace(is_held=is_held)
    length = 1.0 if is_held else min(float(step.max()), 1 / 2)
    merit = _merit(outcome, within, scales)
    predicted = merit(centre) - merit(point)
    share = abs(predicted) / (abs(merit(start) - merit(point)) + 1e-300)
    if share <= tuning.NEGLIGIBLE_GAIN and point.is_stale:  # It is not worth a sample.
        return _Round(outcome, centre, Trial(predicted, 0.0, length), share)
    fresh = point.refreshed()
    actual = merit(centre) - merit(fresh)
    if actual < predicted / 2 and (again := centre.on_loadings_of(fresh)) is not centre:
        # Two samples differ by noise, and by their routes. One that serves both designs does not. Its error
        # in looking back is opposite to the old one's in looking ahead.
        actual = (predicted + merit(again) - merit(fresh)) / 2
    # A round that predicts no gain has restored feasibility, at a price that the merit misjudges.
    trial = Trial(predicted, actual, length) if predicted > 0 else Trial(0.0, abs(actual), length)
    return _Round(outcome, fresh, trial, share)


def _step_limits(point: Point, task: Task, is_cautious: bool) -> Array:
    """By variable. Helpers have none."""
    program = point.program
    limits = program.by_variable([tracker.step_limits() for tracker in point.trackers], np.inf)
    if not is_cautious:
        return limits
    spans = program.by_variable([tracker.input_spans() for tracker in point.trackers], np.inf)
    width = task.upper - task.lower
    is_bounded = np.isfinite(width) & program.is_input & task.is_free
    return np.minimum(limits, _CAUTIOUS_STEP * np.where(is_bounded, width, spans))


def _merit(outcome: Outcome, task: Task, scales: Scales) -> Callable[[Point], float]:
    """The objective plus an exact penalty on each row; or the violation alone, until a round is feasible."""
    if outcome.condition != Condition.optimal or not task.sign:
        return lambda point: float(np.linalg.norm(task.violation(point.rows) / scales.unit))
    penalty = _PENALTY * np.abs(fit_multipliers(outcome.point, task, scales)) / scales.unit
    factor = task.sign / scales.unit[task.objective]
    return lambda point: float(factor * point.rows[task.objective] + penalty @ task.violation(point.rows))
