"""Points to start from, at which the program has a value."""

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.modeling.local.nearest import least_violation
from pyomo_probit.modeling.local.scaled import Cornered, Scaled
from pyomo_probit.modeling.local.scaling import choose_scales
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Task


def with_helpers_fitted(point: Point, task: Task, which: Array) -> Point:
    """The point with these helpers moved to meet the constraints that they are in, and the rest held."""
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


def with_a_value(start: Point, task: Task) -> Point:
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
