"""A local solve, as one loop: attempt, verify, and apply the first remedy that suits."""

import numpy as np
from pyomo.opt import TerminationCondition as Condition

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.parameters import PARAMETERS
from pyomo_probit.modeling.local.attempt import Result
from pyomo_probit.modeling.local.remedies import REMEDIES, begin, unrounded
from pyomo_probit.modeling.local.rounds import Method
from pyomo_probit.modeling.local.starts import with_a_value
from pyomo_probit.modeling.local.verify import verify
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Task


def solve_locally(start: Point, task: Task, method: Method) -> Result:
    """A verified local optimum of the task from this start, or the reason that there is none.

    It leaves the Pyomo model alone, though it renews the warm starts that `start` holds.

    Raises:
        PyNumeroEvaluationError: If the program has no value at the start.
    """
    program = start.program
    least = program.by_variable([tracker.least_values() for tracker in start.trackers], -np.inf)
    meaningful = task._replace(lower=np.maximum(task.lower, np.minimum(least, task.upper)))
    start = with_a_value(start.freeing(task.is_free), meaningful)
    if not program.has_objective and task.objective == 0:
        precise = start.precisely(start.values)
        if (verdict := verify(precise, task)).is_feasible:
            return Result(precise, Condition.optimal, "The start is feasible.", verdict)
    attempt = begin(start, meaningful, method)
    while True:
        result = attempt.run()
        if (following := next(filter(None, (remedy(attempt, result) for remedy in REMEDIES)), None)) is None:
            break
        attempt = following
    result = unrounded(result, meaningful)
    if (first := attempt.rival) is not None:
        result = min(first, result, key=lambda each: _rank(each, first, task))
    return _refused_if_cut_short(result, meaningful.lower > task.lower)


def _rank(result: Result, first: Result, task: Task) -> tuple[int, float]:
    """Less is better. An optimum that is verified does not beat a feasible point with a better objective."""
    if result.verdict is None or first.verdict is None:
        return (0 if result.is_optimal else 2), 0.0
    if not result.verdict.is_feasible:
        return 2, float(np.linalg.norm(result.verdict.violation / first.verdict.scales.unit))
    # A tie goes to the first, so that an input that makes no difference stays at the user's start.
    margin = tuning.FEASIBLE * (result is not first) if result.is_optimal else tuning.VERIFIED
    unit = first.verdict.scales.unit[task.objective]
    return 0, task.sign * result.point.rows[task.objective] + margin * unit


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
