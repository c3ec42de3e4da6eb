"""Outer iterations: optimise on frozen loadings within a trust region, sample again, and repeat.

A frozen loading is right only near the costs that it was built for, so each round is kept inside a trust
region. After a round the loadings are refreshed at its optimum. If the design has turned out worse, the step
is rejected and the region shrinks; if it gained what was predicted, the region may grow. The last round is
one whose optimum needs no refresh. That optimum lies inside its region, or else gains next to nothing, since
a design can drift along flat directions for ever.
"""

from collections.abc import Callable
from dataclasses import dataclass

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

_CAUTIOUS_STEP = 1 / 16  # Of an input's range: the first step of a run that is to find the nearest optimum.

_MOST_ROUNDS = 60
_MOST_FAILURES = 3
"""Rounds in all, and those that end short of an optimum with no box to blame. A city takes about ten."""

_SMALL_BOX = 0.25  # of the step limits
_EDGE = 0.98  # Of the box: an interior-point method stops about this near to a bound that holds it.
_PENALTY = 2.0  # Times a row's multiplier. Anything above 1 makes the penalty exact.
_BOUNDLESS = 1e7  # Of the step limits: a design that still wants a larger box has no optimum.


@dataclass(frozen=True)
class Method:
    """How to optimise, and whom to tell."""

    optimiser: Optimiser
    retry: Optimiser  # the same without the user's tolerances, for when its answer fails the verification
    on_round: Callable[[], None] = lambda: None
    on_iterate: Callable[[Point], None] = lambda _: None
    is_cautious: bool = False  # whether to start in a small region, so as not to leap past a local optimum


def run_rounds(start: Point, task: Task, scales: Scales, method: Method) -> Outcome:
    region = TrustRegion(1.0)  # in multiples of each input's step limit
    centre = start
    noise = 0.0  # a predicted gain that was slight, and still failed to come
    is_settling = False
    failures = 0
    for number in range(_MOST_ROUNDS):
        method.on_round()
        reach = region.radius * _step_limits(centre, task, method.is_cautious)
        within = task._replace(
            lower=np.maximum(task.lower, centre.values - reach),
            upper=np.minimum(task.upper, centre.values + reach),
        )
        outcome = method.optimiser(Scaled(centre, within, scales, method.on_iterate))
        if outcome.condition not in (Condition.optimal, Condition.infeasible, Condition.error):
            return outcome

        point = outcome.point
        is_optimal = outcome.condition == Condition.optimal
        merit = _merit(outcome, within, scales)
        predicted = merit(centre) - merit(point)
        so_far = abs(merit(start) - merit(point))
        is_worthwhile = abs(predicted) > max(tuning.NEGLIGIBLE_GAIN * so_far, noise) or not is_optimal
        step = np.abs(point.values - centre.values) / reach
        room = np.minimum(point.values - task.lower, task.upper - point.values) / scales.variable
        is_held = bool(((step > _EDGE) & (room > tuning.FEASIBLE)).any())  # by the region, not a bound
        fresh = point.refreshed(strict=not number or (is_worthwhile and not is_settling))
        was_stale = fresh is not point
        if not was_stale and not (is_held and (is_worthwhile or not is_settling)):
            return outcome._replace(is_held=is_held)

        if merit(fresh) > merit(centre):  # The centre may owe its lead to routes that it lacks.
            centre = centre.on_loadings_of(fresh)
        actual = merit(centre) - merit(fresh)
        length = 1.0 if is_held else min(float(step.max()), 1 / 2)
        # A round that predicts no gain has restored feasibility, at a price that the merit misjudges.
        trial = Trial(predicted, actual, length) if predicted > 0 else Trial(0.0, abs(actual), length)
        logger.debug("Round %d: %s %s in %s", number + 1, outcome.message, trial, region)
        centre = fresh if trial.is_accepted else centre

        failures += not is_optimal and not (is_held and trial.is_accepted)
        if failures > _MOST_FAILURES:
            return outcome._replace(point=centre)
        is_slight = region.radius <= _SMALL_BOX or predicted <= tuning.SLIGHT_GAIN * so_far
        if trial.is_poor and is_slight and is_optimal:
            noise = max(noise, predicted)
        is_settling = was_stale and number > 0 and (not is_worthwhile or 0 < predicted <= noise)
        region = TrustRegion(min(region.radius / 2, _SMALL_BOX)) if is_settling else region.after(trial)
        if region.radius > _BOUNDLESS:
            return Outcome(centre, Condition.unbounded, "The design grows without limit. Bound it.")
    return Outcome(centre, Condition.maxIterations, f"Not settled after {_MOST_ROUNDS} refreshes.")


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
