"""Taking out the constraints that would only confuse an optimiser. The verification still sees them all."""

import numpy as np
from scipy.linalg import qr
from scipy.sparse import csr_array

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.modeling.local.scaling import Scales
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Program, Task


def with_rows_as_bounds(program: Program, task: Task) -> Task:
    """The task with each linear constraint on one free variable made into bounds, unless they would cross."""
    rows = np.flatnonzero(program.is_linear & task.is_constraint)
    if not len(rows):
        return task
    matrix = program.linear_jacobian[rows]
    free = (matrix * task.is_free).tocsr()
    free.eliminate_zeros()
    single = np.flatnonzero(np.diff(free.indptr) == 1)
    variable, slope = free.indices[free.indptr[single]], free.data[free.indptr[single]]
    others = program.linear_constant[rows] + matrix @ np.where(task.is_free, 0, task.lower)
    ends = np.sort(
        [(limit[rows] - others)[single] / slope for limit in (task.row_lower, task.row_upper)], axis=0
    )
    lower, upper = task.lower.copy(), task.upper.copy()
    np.maximum.at(lower, variable, ends[0])
    np.minimum.at(upper, variable, ends[1])
    is_sound = lower <= upper + tuning.LEAST_NOISE * np.abs(upper)
    lower = np.minimum(lower, upper)
    kept = np.ones(len(task.row_lower), dtype=bool)
    kept[rows[single]] = ~is_sound[variable] | (task.row_lower > task.row_upper)[rows[single]]
    bounded = task._replace(
        lower=np.where(is_sound, lower, task.lower), upper=np.where(is_sound, upper, task.upper)
    )
    return bounded.keeping(kept)


def without_dependent_rows(point: Point, task: Task, scales: Scales) -> Task:
    """The task without the rows that no free variable moves here, or that other equalities imply.

    IPOPT takes a problem with as many equalities as variables to have no freedom, and SLSQP fails on one.
    """
    if not task.is_constraint.any():
        return task
    jacobian = scales.applied_to(point.jacobian)[:, task.is_free]
    steepest = abs(jacobian).max(axis=1).toarray().ravel() if task.is_free.any() else 0 * scales.unit
    slack = np.minimum(point.rows - task.row_lower, task.row_upper - point.rows) / scales.unit
    is_equality = task.row_lower == task.row_upper
    is_void = (steepest <= scales.noise) & (is_equality | (np.abs(slack) <= tuning.FEASIBLE))
    kept = task.is_constraint & ~is_void & (point.program.patterns[0] @ task.is_free > 0)
    equalities = np.flatnonzero(kept & is_equality)
    kept[equalities] = _independent(jacobian[equalities], scales.noise[equalities])
    return task.keeping(kept)


def _independent(rows: csr_array, noise: Array) -> Array:
    """A largest set of rows that are independent by more than their noise.

    A row with a variable of its own cannot depend on others. Those are set aside first, which leaves few.
    """
    pattern = (abs(rows) > tuning.LEAST_NOISE).astype(float)
    is_open = np.ones(rows.shape[0], dtype=bool)
    while (has_own := is_open & (pattern @ (is_open @ pattern == 1) > 0)).any():
        is_open &= ~has_own
    is_independent = ~is_open
    if is_open.any():
        dense = rows[is_open][:, is_open @ pattern > 0].toarray() / noise[is_open, None]
        triangle, order = qr(dense.T, mode="r", pivoting=True)
        rank = np.count_nonzero(np.abs(triangle.diagonal()) > np.sqrt(len(dense)))
        is_independent[np.flatnonzero(is_open)[order[:rank]]] = True
    return is_independent
