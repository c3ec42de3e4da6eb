"""A local solve: a descent, and what it takes to start one and to get it past kinks and plateaus."""

from dataclasses import replace

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.opt import TerminationCondition as Condition

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.parameters import PARAMETERS
from pyomo_probit.modeling.local.descent import Result, descend
from pyomo_probit.modeling.local.nearest import least_violation
from pyomo_probit.modeling.local.rounds import Method
from pyomo_probit.modeling.local.scaled import Cornered, Scaled
from pyomo_probit.modeling.local.scaling import choose_scales
from pyomo_probit.modeling.local.verify import verify
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Task

_KINK_WIDTHS = 1e-2, 1e-4, 1e-7
_NEAR_KINK = 30
"""Of its argument's scale: the widths over which a kink is rounded off, the last of them below `FEASIBLE`.
An optimum this many widths away does not lie on it."""


def solve_locally(start: Point, task: Task, method: Method) -> Result:
    """It depends on its arguments alone, and changes neither them nor the Pyomo model.

    Raises:
        PyNumeroEvaluationError: If the program has no value at the start.
    """
    program = start.program
    least = program.by_variable([tracker.least_values() for tracker in start.trackers], -np.inf)
    meaningful = task._replace(lower=np.maximum(task.lower, np.minimum(least, task.upper)))
    start = _with_a_value(start.freeing(task.is_free), meaningful)
    if not program.has_objective and task.objective == 0:
        precise = start.precisely(start.values)
        if (verdict := verify(precise, task)).is_feasible:
            return Result(precise, Condition.optimal, "The start is feasible.", verdict)
    result = _past_kinks(start, meaningful, method)
    if (restart := _restart(start, result, meaningful)) is not None:
        result = min(
            result, _past_kinks(restart, meaningful, method), key=lambda each: _rank(each, result, task)
        )
    return _refused_if_cut_short(result, meaningful.lower > task.lower)


def with_helpers_fitted(point: Point, task: Task, which: Array) -> Point:
    """With these helpers moved to meet the constraints that they are in, and the other variables held."""
    which = which & task.is_free
    fitting = task.holding(~which, point.values)._replace(sign=0.0)
    fitting = fitting.keeping(point.program.patterns[0] @ which > 0)
    if not fitting.is_constraint.any():
        return point
    for guess in (point.values, np.where(which, np.clip(1.0, task.lower, task.upper), point.values)):
        trial = point.moved(guess)
        try:
            fitted = least_violation(Scaled(trial, fitting, choose_scales(trial, task))).point
        except (PyNumeroEvaluationError, Cornered):
            continue
        return point.moved(fitted.values)
    return point


def _with_a_value(start: Point, task: Task) -> Point:
    """The start; or if it has no value, as with a logarithm of zero, a point close by that has."""
    start = start.moved(np.clip(start.values, task.lower, task.upper))
    is_needed = task.is_constraint | (np.arange(len(start.rows)) == task.objective)
    if np.isfinite(start.rows[is_needed]).all():
        return start
    program = start.program
    margin = tuning.OFF_BOUNDS * np.minimum(task.upper - task.lower, program.input_scales + ~program.is_input)
    inside = np.clip(start.values, task.lower + margin, task.upper - margin)
    ones = np.where(program.is_unset, np.clip(1.0, task.lower + margin, task.upper - margin), inside)
    for values in (inside, ones):
        moved = with_helpers_fitted(start.moved(values), task, program.is_unset)
        if np.isfinite(moved.rows[is_needed]).all():
            return moved
    row = int(np.argmax(is_needed & ~np.isfinite(moved.rows)))
    raise PyNumeroEvaluationError(f"{program.row_name(row)} is not a finite number.")


def _past_kinks(start: Point, task: Task, method: Method) -> Result:
    """Descend with the kinks of `abs` and of roots rounded off, ever more narrowly.

    It ends once the width is negligible and the exact constraints hold. A kink that turns out to be far
    away is not rounded again, so a smooth optimum is exact.
    """
    if not start.program.graph.has_kinks:
        return descend(start, task, method)
    point = start
    is_near = np.ones(start.program.graph.size, dtype=bool)
    for width in _KINK_WIDTHS:
        variable = choose_scales(point, task).variable * task.is_free
        size = point.algebra.kinks(abs(point.program.base_chain).maximum(abs(point.chain)) @ variable)[1]
        widths = np.where(is_near, width, 0) * size
        rounded = descend(replace(point, widths=widths), task, method)
        result = _unrounded(rounded, task)
        if not widths.any() or rounded.condition not in (Condition.optimal, Condition.infeasible):
            break
        point = rounded.point
        is_near = point.algebra.kinks(point.output_sizes)[0] < _NEAR_KINK * widths
        if result.is_optimal and is_near.any() and width < tuning.VERIFIED:
            break
    if not result.is_optimal and rounded.condition != Condition.infeasible and widths.any():
        return result._replace(message=f"{result.message} The model has a kink, from abs or a root.")
    return result


def _unrounded(result: Result, task: Task) -> Result:
    exact = replace(result.point, widths=0 * result.point.widths)
    if not result.is_optimal or result.verdict is None:
        return result._replace(point=exact)
    verdict = result.verdict._replace(violation=task.violation(exact.rows))
    if verdict.is_feasible and np.isfinite(exact.rows[task.objective]):
        return result._replace(point=exact, verdict=verdict)
    return Result(exact, Condition.error, "The best point that was found misses a constraint.", verdict)


def _restart(start: Point, result: Result, task: Task) -> Point | None:
    """Where to try again, if the result may owe more to a plateau than to the model.

    A toll so high that its link is empty has no slope, and so passes any first-order check. Such inputs go
    back to the base design, and after a failure all do. On a large network, where a second descent is dear
    and good designs often empty a link, one that a plain descent from the base has emptied is left alone.
    """
    if result.condition not in (Condition.optimal, Condition.infeasible, Condition.error):
        return None
    program = start.program
    point = result.point
    base = program.by_variable([tracker.at_base().values for tracker in start.trackers], start.values)
    base = np.clip(base, task.lower, task.upper)

    def is_away(values: Array) -> Array:
        return program.is_input & (np.abs(values - base) > tuning.AWAY * program.input_scales)

    going_back = is_away(start.values)
    if result.is_optimal:
        is_idle = is_away(point.values)
        for wiring, tracker in zip(program.wirings, point.trackers):
            if (away := is_idle[wiring.variables]).any():
                is_idle[wiring.variables[away]] = tracker.is_idle(wiring.inputs[away])
        is_plain = result.attempts == 1 and (is_away(point.values) & ~is_idle).any()
        going_back = (
            is_idle & going_back if is_plain and point.tolerance > tuning.SMOOTH_TOLERANCE else is_idle
        )
    if not going_back.any():
        return None
    origin = point if result.is_optimal else start
    try:
        moved = origin.moved(np.where(going_back, base, origin.values)).refreshed()
        return _with_a_value(with_helpers_fitted(moved, task, ~program.is_input), task)
    except PyNumeroEvaluationError:
        return None


def _rank(result: Result, first: Result, task: Task) -> tuple[int, float]:
    """Less is better. An optimum that is verified does not beat a feasible point with a better objective."""
    if result.verdict is None or first.verdict is None:
        return (0 if result.is_optimal else 2), 0.0
    if not result.verdict.is_feasible:
        return 2, float(np.linalg.norm(result.verdict.violation / first.verdict.scales.unit))
    margin = 0 if result.is_optimal else tuning.VERIFIED * first.verdict.scales.unit[task.objective]
    return 0, task.sign * result.point.rows[task.objective] + margin


def _refused_if_cut_short(result: Result, is_raised: Array) -> Result:
    """An optimum against a limit of the equilibrium's, and not of the user's, is not the model's optimum."""
    if not result.is_optimal or (verdict := result.verdict) is None:
        return result
    program = result.point.program
    is_pressed = (
        is_raised & (verdict.room < tuning.VERIFIED) & (verdict.slope > tuning.VERIFIED * verdict.size)
    )
    for wiring in program.wirings:
        for number, variable in zip(wiring.inputs, wiring.variables):
            if is_pressed[variable]:
                message = (
                    f"The objective would take {program.variables[variable].name} below "
                    f"{result.point.values[variable]:.6g}, but it must "
                    f"{PARAMETERS[wiring.tracker.inputs[number].keyword].requirement}. Bound it there."
                )
                return result._replace(condition=Condition.error, message=message)
    return result
