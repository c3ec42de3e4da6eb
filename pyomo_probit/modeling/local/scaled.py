"""A task as an optimiser sees it: the free variables over their scales, and the rows over their units."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.opt import TerminationCondition as Condition
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array
from pyomo_probit.modeling.local.scaling import Scales
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Task

_MOST_FAILED_POINTS = 100  # with no value, that one round may try


class Outcome(NamedTuple):
    """Where an optimiser stopped, and what it makes of that."""

    point: Point
    condition: Condition
    message: str
    is_held: bool = False  # by a trust region, within which the slopes proved to be noise


class Cornered(Exception):
    """Nearly every step leads to a point with no value. The message is the last one's."""


class Scaled:
    """Row 0 is the objective, to be minimised, and the others are the task's constraints.

    Each point is solved from the last that was accepted, so a rejected trial cannot change the branch of an
    equilibrium. `on_iterate` is told of those accepted.
    """

    def __init__(
        self, origin: Point, task: Task, scales: Scales, on_iterate: Callable[[Point], None] = lambda _: None
    ) -> None:
        self.point = self._accepted = origin.freeing(task.is_free)
        self._task = task
        self._on_iterate = on_iterate
        self._failures = 0
        self._free = free = np.flatnonzero(task.is_free)
        self._scale = scales.variable[free]
        self.start = origin.values[free] / self._scale
        self.lower = task.lower[free] / self._scale
        self.upper = task.upper[free] / self._scale
        self._origin = self.start.copy(), origin.values

        constraints = np.flatnonzero(task.is_constraint)
        self._rows = np.r_[task.objective, constraints]
        self._factor = np.r_[task.sign, np.ones(len(constraints))] / scales.unit[self._rows]
        self.row_lower = task.row_lower[constraints] / scales.unit[constraints]
        self.row_upper = task.row_upper[constraints] / scales.unit[constraints]
        self.unit = float(scales.unit[task.objective])  # the objective's
        self.tolerance = self.point.tolerance
        self.has_hessian = origin.program.has_hessian

    def at(self, x: Array) -> Point:
        start = self._origin[0]
        values = self._origin[1].copy()
        values[self._free] = np.where(x == start, values[self._free], x * self._scale)
        values = self._completed(np.clip(values, self._task.lower, self._task.upper))
        try:
            self.point = (self.point if np.array_equal(values, self.point.values) else self._accepted).moved(
                values
            )
        except PyNumeroEvaluationError as error:
            self._fail(error)
        return self.point

    def _completed(self, values: Array) -> Array:
        return values

    def accept(self, x: Array) -> None:
        self._on_iterate(self.at(x))

    def values(self, x: Array) -> Array:
        point = self.at(x)
        values = np.where(self._factor != 0, point.rows[self._rows], 0) * self._factor
        if not np.isfinite(values).all():
            name = point.program.row_name(self._rows[np.argmin(np.isfinite(values))])
            self._fail(PyNumeroEvaluationError(f"{name} is not a finite number."))
        return values

    def violation(self, x: Array) -> float:
        values = self.values(x)[1:]
        return float(np.maximum(self.row_lower - values, values - self.row_upper).max(initial=0))

    def jacobian(self, x: Array) -> csr_array:
        """Optimisers take it only at points that they have accepted."""
        self._accepted = self.at(x)
        return _part(self._accepted.jacobian, self._rows, self._factor, self._free, self._scale)

    def hessian(self, x: Array, multipliers: Array) -> csr_array:
        """The Hessian of `multipliers @ values`, in both triangles."""
        point = self.at(x)
        weights = np.bincount(self._rows, multipliers * self._factor, len(point.program.owners))
        return _part(point.hessian(weights), self._free, self._scale, self._free, self._scale)

    def patterns(self) -> tuple[csr_array, csr_array]:
        jacobian, hessian = self.point.program.patterns[0], self.point.program.hessian_pattern
        return jacobian[self._rows][:, self._free], hessian[self._free][:, self._free]

    def _fail(self, error: PyNumeroEvaluationError) -> None:
        self._failures += 1
        raise error if self._failures <= _MOST_FAILED_POINTS else Cornered(str(error))


Optimiser = Callable[[Scaled], Outcome]


def _part(matrix: csr_array, rows: Array, by_row: Array, columns: Array, by_column: Array) -> csr_array:
    """The part of a matrix in these rows and columns, each times its factor."""
    part = matrix if np.array_equal(rows, np.arange(matrix.shape[0])) else matrix[rows]
    part = part if len(columns) == matrix.shape[1] else part[:, columns]
    entries = part.data * np.repeat(by_row, np.diff(part.indptr)) * by_column[part.indices]
    return csr_array((entries, part.indices.copy(), part.indptr), part.shape)
