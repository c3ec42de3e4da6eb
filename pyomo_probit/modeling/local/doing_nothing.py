"""A local solve that is held to the base design: if that is feasible, the result is no worse.

A local optimum can be worse than doing nothing, and a search can miss a feasible set that is little more
than the base design, as under "no one may lose". Neither is an answer that a user should be given.
"""

from dataclasses import replace

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.opt import TerminationCondition as Condition

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.modeling.local.attempt import Result
from pyomo_probit.modeling.local.helpers import with_best_helpers
from pyomo_probit.modeling.local.rounds import Method
from pyomo_probit.modeling.local.solve import solve_locally
from pyomo_probit.modeling.local.starts import with_helpers_fitted
from pyomo_probit.modeling.local.verify import is_feasible, verify
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Task

_UNFINISHED = Condition.unbounded, Condition.maxIterations, Condition.maxTimeLimit
_BEST = "No design was found that is better than the base design."


def solve_design(start: Point, task: Task, method: Method) -> Result:
    """A local optimum from this start, or one from the base design if doing nothing is better than that."""
    result = solve_locally(start, task, method)
    if result.verdict is None or result.condition not in (Condition.optimal, Condition.infeasible):
        return result
    nothing = _if_feasible(result, task, method)
    if nothing is None or _is_no_worse(result, nothing, task):
        return result
    verdict = verify(nothing, task)
    if verdict.optimality <= nothing.tightness:
        return Result(nothing, Condition.optimal, _BEST, verdict)
    again = solve_locally(nothing, task, replace(method, is_cautious=True))
    if again.condition in _UNFINISHED or _is_no_worse(again, nothing, task):
        return again
    is_beside = not nothing.program.is_away(again.point.values).any()
    if again.is_optimal and is_beside and again.verdict is not None:
        # The two are one optimum, which a kink or the noise in the slopes hides from the verification.
        return Result(nothing, Condition.optimal, _BEST, again.verdict._replace(violation=verdict.violation))
    message = f"{_BEST} That meets the constraints, but could not be verified as an optimum."
    return Result(nothing, Condition.error, message, verdict)


def at_the_base_design(point: Point, task: Task, method: Method) -> Point:
    """The point with every input that is not fixed at its value today, and the helpers to suit."""
    return at_inputs(point, point.program.base_values, task, method)


def at_inputs(point: Point, values: Array, task: Task, method: Method) -> Point:
    """The point with the inputs among these values of the variables, and the helpers to suit."""
    program = point.program
    values = np.where(program.is_input, values, point.values)
    base = replace(point, is_precise=False, widths=0 * point.widths).followed(values)
    return with_best_helpers(with_helpers_fitted(base, task, ~program.is_input), task, method)


def _if_feasible(result: Result, task: Task, method: Method) -> Point | None:
    """The base design, if it is within the task's bounds, has a value, and meets the constraints."""
    assert result.verdict is not None
    program = result.point.program
    is_allowed = (task.lower <= program.base_values) & (program.base_values <= task.upper)
    if not (program.is_input & task.is_free).any() or not is_allowed[program.is_input].all():
        return None
    try:
        base = at_the_base_design(result.point, task, method)
        base = base.precisely(base.values).freeing(task.is_free)
    except PyNumeroEvaluationError:
        return None
    is_met = is_feasible(task.violation(base.rows), result.verdict.scales)
    return base if is_met and np.isfinite(base.rows[task.objective]) else None


def _is_no_worse(result: Result, nothing: Point, task: Task) -> bool:
    if not result.is_optimal or result.verdict is None:
        return False
    loss = task.sign * (result.point.rows - nothing.rows)[task.objective]
    return bool(loss <= tuning.FEASIBLE * result.verdict.scales.unit[task.objective])
