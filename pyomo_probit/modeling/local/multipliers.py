"""Lagrange multipliers from a point's slopes alone, with no help from the optimiser.

They are the duals of the linear programme for the best step within one scale of the point:

    minimise g d   such that   row_lower <= rows + J d <= row_upper,   lower <= x + d <= upper

That needs no guess at which constraints are active, and dependent ones do it no harm. What the step gains
is the sum of each multiplier times its slack, and of each variable's remaining slope times its room.
"""

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import vstack

from pyomo_probit.arrays import Array
from pyomo_probit.modeling.local.scaling import Scales
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Task

_PRECISE = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def fit_multipliers(point: Point, task: Task, scales: Scales) -> Array:
    """Each row's multiplier in the scaled `objective + multipliers @ rows`: positive at an upper limit."""
    multipliers = np.zeros(len(scales.unit))
    if not task.is_constraint.any() or not task.is_free.any():
        return multipliers
    jacobian = scales.applied_to(point.jacobian)[:, task.is_free]
    gradient = task.sign * jacobian[[task.objective]].toarray()[0]
    reach = abs(jacobian).sum(axis=1)
    above, below = (np.maximum(slack, 0) + scales.noise for slack in slacks(point, task, scales))
    at_upper, at_lower = np.flatnonzero(above < reach), np.flatnonzero(below < reach)
    if not gradient.any() or not len(at_upper) + len(at_lower):
        return multipliers
    room = [(limit - point.values) / scales.variable for limit in (task.lower, task.upper)]
    bounds = np.clip(room, -1, 1)[:, task.is_free].T
    size = max(np.abs(gradient).max() / 1e9, min(np.abs(gradient).max(), 1.0))  # HiGHS's range of costs
    for options in (_PRECISE, {}):
        found = linprog(
            gradient / size,
            vstack([jacobian[at_upper], -jacobian[at_lower]]),
            np.r_[above[at_upper], below[at_lower]],
            bounds=bounds,
            options=options | {"presolve": False},
        )
        if found.success:
            of_upper, of_lower = np.split(size * np.maximum(-found.ineqlin.marginals, 0), [len(at_upper)])
            multipliers[at_upper] += of_upper
            multipliers[at_lower] -= of_lower
            break
    return multipliers


def slacks(point: Point, task: Task, scales: Scales) -> tuple[Array, Array]:
    """Each row's distance up to its upper limit and down to its lower one, in its own unit."""
    rows = np.where(task.is_constraint, point.rows, 0)
    return (task.row_upper - rows) / scales.unit, (rows - task.row_lower) / scales.unit
