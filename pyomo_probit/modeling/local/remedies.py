"""What to try after an attempt. Each remedy returns the next attempt, or None if it does not apply."""

from dataclasses import replace
from functools import partial

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.opt import TerminationCondition as Condition

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.modeling.local.attempt import Attempt, Result
from pyomo_probit.modeling.local.rounds import Method
from pyomo_probit.modeling.local.scaling import choose_scales, room_to_descend
from pyomo_probit.modeling.local.starts import with_a_value, with_helpers_fitted
from pyomo_probit.modeling.local.verify import is_feasible
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Task

_DWARFING = 1e3  # A variable whose slope is this many times the others' hides them from an optimiser.
_MOST_ATTEMPTS = 6  # The first nearly always passes, and each other mends one cause.
_KINK_WIDTHS = 1e-2, 1e-4, 1e-7
"""The width over which a kink is rounded off at each stage, as a share of its argument's scale. The second
is below `VERIFIED`, so it usually ends the stages. The last is below `FEASIBLE`, for a kinked constraint."""

_NEAR_KINK = 30  # An optimum this many widths away does not lie on the kink.


def begin(point: Point, task: Task, method: Method, stage: int = 0, is_near: Array | bool = True) -> Attempt:
    """The first attempt from a point that has a value. The kinks that are near it are rounded off."""
    start = point
    point = with_kinks_rounded(point, task, np.where(is_near, _KINK_WIDTHS[stage], 0))
    point = replace(point, is_precise=False).freeing(task.is_free)
    scales = choose_scales(point, task)
    gradient = task.sign * scales.applied_to(point.jacobian)[[task.objective]].toarray()[0]
    room = room_to_descend(point.values, task, gradient) / scales.variable
    is_met = is_feasible(task.violation(point.rows), scales)
    held = _holding_penalties(task, gradient, room) if is_met else task
    return Attempt(start, task, method, point, held, scales, stage=stage)


def with_kinks_rounded(point: Point, task: Task, width: Array | float) -> Point:
    """The point with each kink rounded off over `width`, which is a share of its argument's scale."""
    if not point.program.graph.has_kinks:
        return point
    variable = choose_scales(point, task).variable * task.is_free
    size = point.algebra.kinks(abs(point.program.base_chain).maximum(abs(point.chain)) @ variable)[1]
    return replace(point, widths=width * size)


def release(last: Attempt, result: Result) -> Attempt | None:
    """Free the variables that were held still, since they may be what the constraints need."""
    if result.verdict is None or result.verdict.is_feasible or last.held is last.task:
        return None
    return _next(last, result)._replace(held=last.task, scales=result.verdict.scales)


def rescale(last: Attempt, result: Result) -> Attempt | None:
    """Scale the objective for the variables that failed, and hold still those that would drown them."""
    verdict, task = result.verdict, last.task
    if verdict is None or last.passed or last.number >= _MOST_ATTEMPTS:
        return None
    is_rough = not result.is_held and verdict.optimality > max(
        tuning.AIMED, tuning.ACCEPTED * result.point.tolerance
    )
    applies = {Condition.optimal: is_rough, Condition.error: True, Condition.unbounded: last.number == 1}
    if not applies.get(result.condition):
        return None
    is_failing = verdict.measure >= min(tuning.AIMED, verdict.optimality)
    is_blocked = verdict.room < tuning.VERIFIED
    sizes = verdict.size[is_failing & ~is_blocked]
    size = float(sizes.max() if len(sizes) else verdict.size[is_failing].min())
    scales = verdict.scales.with_unit(task.objective, verdict.scales.unit[task.objective] * size)
    held = _holding_penalties(task, verdict.slope / size, verdict.room)
    is_drowning = ~is_failing & ~is_blocked & (verdict.size > _DWARFING * size)
    held = held.holding(is_drowning, result.point.values) if is_drowning.any() else held
    return _next(last, result)._replace(held=held, scales=scales)


def narrow_kinks(last: Attempt, result: Result) -> Attempt | None:
    """Round the kinks off more narrowly, until the width is negligible and the exact constraints hold.

    A kink that is far from the point is made exact.
    """
    point = result.point
    is_open = result.condition in (Condition.optimal, Condition.infeasible) and point.widths.any()
    if not is_open or last.stage + 1 == len(_KINK_WIDTHS):
        return None
    is_near = point.algebra.kinks(point.output_sizes)[0] < _NEAR_KINK * point.widths
    if (
        unrounded(result, last.task).is_optimal
        and is_near.any()
        and _KINK_WIDTHS[last.stage] < tuning.VERIFIED
    ):
        return None
    return begin(point, last.task, last.method, last.stage + 1, is_near)._replace(
        start=last.start, rival=last.rival
    )


def restart(last: Attempt, result: Result) -> Attempt | None:
    """Try once more from elsewhere, if the result may owe more to a plateau than to the model.

    A toll so high that its link is empty has no slope, and so passes any first-order check. Such inputs go
    back to the base design, and after a failure all do. On a large network, where a second descent is dear
    and good designs often empty a link, one that a plain descent from the base has emptied is left alone.
    """
    start, task, result = last.start, last.task, unrounded(result, last.task)
    if last.rival or result.condition not in (Condition.optimal, Condition.infeasible, Condition.error):
        return None
    program = start.program
    point = result.point
    base = np.clip(program.base_values, task.lower, task.upper)
    is_away = partial(program.is_away, base=base)
    going_back = is_away(start.values)
    if result.is_optimal:
        is_idle = is_away(point.values) & ~(program.is_defined & (point.tolerance > tuning.SMOOTH_TOLERANCE))
        for (variables, inputs), tracker in zip(program.input_numbers, point.trackers):
            if (away := is_idle[variables]).any():
                is_idle[variables[away]] = tracker.is_idle(inputs[away])
        is_plain = last.number == 1 and (is_away(point.values) & ~is_idle).any()
        going_back = (
            is_idle & going_back if is_plain and point.tolerance > tuning.SMOOTH_TOLERANCE else is_idle
        )
    if not going_back.any():
        return None
    origin = point if result.is_optimal else start
    try:
        moved = origin.followed(np.where(going_back, base, origin.values))
        moved = with_a_value(with_helpers_fitted(moved, task, ~program.is_input), task)
        return begin(moved, task, last.method)._replace(rival=result)
    except PyNumeroEvaluationError:
        return None


REMEDIES = release, rescale, narrow_kinks, restart


def unrounded(result: Result, task: Task) -> Result:
    """The result for the program with its kinks as they are."""
    if not result.point.widths.any():
        return result
    exact = replace(result.point, widths=0 * result.point.widths)
    if result.condition == Condition.infeasible:
        return result._replace(point=exact)
    if result.is_optimal and result.verdict is not None:
        verdict = result.verdict._replace(violation=task.violation(exact.rows))
        if verdict.is_feasible and np.isfinite(exact.rows[task.objective]):
            return result._replace(point=exact, verdict=verdict)
        result = Result(exact, Condition.error, "The best point that was found misses a constraint.", verdict)
    return result._replace(point=exact, message=f"{result.message} The model has a kink, from abs or a root.")


def _next(last: Attempt, result: Result) -> Attempt:
    point = replace(result.point, is_precise=False)
    return last._replace(point=point, number=last.number + 1, passed=result if result.is_optimal else None)


def _holding_penalties(task: Task, slope: Array, room: Array) -> Task:
    """The task with each variable held on its bound if a slope that dwarfs the others presses it there."""
    is_pressed = task.is_free & (np.abs(slope) > _DWARFING) & (room < tuning.VERIFIED)
    return task.holding(is_pressed, np.where(slope > 0, task.lower, task.upper)) if is_pressed.any() else task
