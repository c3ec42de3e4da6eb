"""From a start to a verified optimum: optimise, check, and if the check fails, mend the cause and go on."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.opt import TerminationCondition as Condition

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.modeling.local.nearest import least_violation
from pyomo_probit.modeling.local.presolve import with_rows_as_bounds, without_dependent_rows
from pyomo_probit.modeling.local.rounds import Method, run_rounds
from pyomo_probit.modeling.local.scaled import Cornered, Outcome, Scaled
from pyomo_probit.modeling.local.scaling import Scales, choose_scales, room_to_descend
from pyomo_probit.modeling.local.verify import Verdict, is_feasible, verify
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Task
from pyomo_probit.runtime.progress import logger

_DWARFING = 1e3
"""A variable whose slope is this many times the others' hides them from an optimiser, so it is held still."""

_MOST_ATTEMPTS = 6  # The first nearly always passes, and each other mends one cause.
_ON_BOUND = 1e-7  # of a variable's scale: how near a bound it is put on it at the end


class Result(NamedTuple):
    """`optimal` has passed the verification. With `infeasible`, the point is the nearest that was found."""

    point: Point
    condition: Condition
    message: str
    verdict: Verdict | None = None
    attempts: int = 1

    @property
    def is_optimal(self) -> bool:
        return self.condition == Condition.optimal


def descend(start: Point, task: Task, method: Method) -> Result:
    """`start` must have a value."""
    point = replace(start, is_precise=False).freeing(task.is_free)
    scales = choose_scales(point, task)
    gradient = task.sign * scales.applied_to(point.jacobian)[[task.objective]].toarray()[0]
    room = room_to_descend(point.values, task, gradient) / scales.variable
    is_met = is_feasible(task.violation(point.rows), scales)
    held = _holding_penalties(task, gradient, room) if is_met else task
    passed = None  # a result that is optimal, though not as nearly as the optimiser should manage
    for attempt in range(1, _MOST_ATTEMPTS + 1):
        try:
            outcome = _optimise(point, held, scales, method)
            found, verdict = _checked(outcome.point, task, method)
        except (PyNumeroEvaluationError, Cornered) as error:
            return passed or Result(
                point, Condition.error, f"The search keeps leaving the model's domain: {error}"
            )
        logger.debug("Attempt %d: %s Optimality %.2g", attempt, outcome.message, verdict.optimality)
        result = _judged(outcome._replace(point=found), verdict)._replace(attempts=attempt)
        if passed is not None:
            return result if result.is_optimal else passed
        if result.is_optimal:
            if outcome.is_held or verdict.optimality <= max(tuning.AIMED, tuning.ACCEPTED * found.tolerance):
                break
            passed = result
        if outcome.condition in (Condition.maxIterations, Condition.maxTimeLimit):
            break
        if result.condition == Condition.infeasible and held is task:
            break
        if result.condition == Condition.unbounded and attempt > 1:
            break
        point = replace(found, is_precise=False)
        method = replace(method, optimiser=method.retry)
        scales, held = _rescaled(point, task, verdict) if verdict.is_feasible else (verdict.scales, task)
    return result


def _optimise(point: Point, task: Task, scales: Scales, method: Method) -> Outcome:
    task = with_rows_as_bounds(point.program, task)
    point = _inside(point.freeing(task.is_free), task, scales)
    task = without_dependent_rows(point, task, scales)
    if not task.is_free.any() or (task.row_lower > task.row_upper).any():
        return Outcome(point, Condition.optimal, "The bounds leave no freedom.")
    return run_rounds(point, task, scales, method)


def _inside(point: Point, task: Task, scales: Scales) -> Point:
    """Moved just off its bounds, where a logarithm may have no value."""
    margin = tuning.OFF_BOUNDS * np.minimum(task.upper - task.lower, scales.variable)
    return point.moved(np.clip(point.values, task.lower + margin, task.upper - margin))


def _checked(point: Point, task: Task, method: Method) -> tuple[Point, Verdict]:
    """The point, polished and brought as near to feasible as it will go, and the verdict on it."""
    point = _polished(point.freeing(task.is_free), task)
    verdict = verify(point, task)
    if verdict.is_feasible:
        return point, verdict
    scales = verdict.scales
    without_objective = task._replace(sign=0.0)
    if (verdict.violation / scales.unit).max() <= tuning.VERIFIED:
        point = least_violation(Scaled(point, without_objective, scales)).point
    else:
        point = run_rounds(point, without_objective, scales, replace(method, optimiser=least_violation)).point
    point = point.precisely(point.values)
    return point, verify(point, task)


def _polished(point: Point, task: Task) -> Point:
    """Solved to full precision, and exactly on the bounds that an interior-point method stops short of."""
    near = _ON_BOUND * choose_scales(point, task).variable
    values = np.where(point.values - task.lower < near, task.lower, point.values)
    polished = point.precisely(np.where(task.upper - values < near, task.upper, values))
    return polished if np.isfinite(polished.rows).all() else point.precisely(point.values)


def _judged(outcome: Outcome, verdict: Verdict) -> Result:
    """The verdict overrules the optimiser, both ways."""
    point, condition, message, is_held = outcome
    allowed = max(tuning.VERIFIED, tuning.ACCEPTED * point.tolerance)
    if is_held:
        allowed = max([allowed, *(each.traits.slope_error for each in point.trackers)])
    if verdict.is_feasible and verdict.optimality <= allowed and condition != Condition.unbounded:
        is_agreed = condition == Condition.optimal
        return Result(
            point, Condition.optimal, message if is_agreed else "A local optimum was found.", verdict
        )
    if not verdict.is_feasible:
        return Result(point, Condition.infeasible, "No feasible point was found.", verdict)
    if condition in (Condition.maxIterations, Condition.maxTimeLimit, Condition.unbounded):
        return Result(point, condition, message, verdict)
    name = point.program.variables[int(np.argmax(verdict.measure))].name
    message = (
        f"No optimum could be verified: the objective still improves along {name} "
        f"(optimality {verdict.optimality:.2g}, where {allowed:.2g} is needed). "
        "Check that it is smooth there."
    )
    return Result(point, Condition.error, message, verdict)


def _rescaled(point: Point, task: Task, verdict: Verdict) -> tuple[Scales, Task]:
    """Scale the objective for the variables that failed, and hold still those that would drown them."""
    is_failing = verdict.measure >= min(tuning.AIMED, verdict.optimality)
    is_blocked = verdict.room < tuning.VERIFIED
    sizes = verdict.size[is_failing & ~is_blocked]
    size = float(sizes.max() if len(sizes) else verdict.size[is_failing].min())
    scales = verdict.scales.with_unit(task.objective, verdict.scales.unit[task.objective] * size)
    held = _holding_penalties(task, verdict.slope / size, verdict.room)
    is_drowning = ~is_failing & ~is_blocked & (verdict.size > _DWARFING * size)
    return scales, held.holding(is_drowning, point.values) if is_drowning.any() else held


def _holding_penalties(task: Task, slope: Array, room: Array) -> Task:
    """With those variables at their bounds that a far steeper slope than the others' presses there."""
    is_pressed = task.is_free & (np.abs(slope) > _DWARFING) & (room < tuning.VERIFIED)
    return task.holding(is_pressed, np.where(slope > 0, task.lower, task.upper)) if is_pressed.any() else task
