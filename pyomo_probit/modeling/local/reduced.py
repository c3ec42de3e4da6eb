"""A task without the inputs that a tariff defines. The optimiser moves the helpers, and the inputs follow.

It would otherwise meet a barrier on each of thousands of tolls, and a kink in each of their equalities.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array
from pyomo_probit.modeling.local.scaled import Scaled
from pyomo_probit.modeling.local.scaling import Scales
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Task


class Definitions:
    """The free `inputs` that the task's equalities define, each by one of `rows`."""

    def __init__(self, point: Point, task: Task) -> None:
        tariffs = point.program.tariffs
        inputs, rows = (np.array([each for own in tariffs for each in own[part]], int) for part in (0, 1))
        holds = task.is_free[inputs] & (task.row_lower == task.row_upper)[rows]
        self.inputs, self.rows = inputs[holds], rows[holds]
        self._target = task.row_lower[self.rows]
        self._slope = point.jacobian[self.rows][:, self.inputs].diagonal() if holds.any() else np.zeros(0)

    def __bool__(self) -> bool:
        return bool(len(self.inputs) and self._slope.all())

    def applied(self, point: Point, values: Array) -> Array:
        """The values with those inputs set. Their rows use no output, so any point's equilibria will do."""
        values = values.copy()
        values[self.inputs] -= (
            replace(point, values=values).algebra.rows[self.rows] - self._target
        ) / self._slope
        return values

    def slopes(self, point: Point, others: Array) -> Array:
        """d inputs / d these other variables."""
        return -point.jacobian[self.rows][:, others].toarray() / self._slope[:, None]

    def multipliers(self, point: Point, weights: Array) -> Array:
        """The multipliers of the defining rows that leave `weights @ rows` no slope in the inputs."""
        return -(weights @ point.jacobian)[self.inputs] / self._slope


class Reduced(Scaled):
    """A scaled task from which the defined inputs are eliminated. It takes no notice of their bounds."""

    def __init__(
        self,
        origin: Point,
        task: Task,
        scales: Scales,
        on_iterate: Callable[[Point], None],
        defined: Definitions,
    ) -> None:
        is_defined = np.isin(np.arange(len(origin.values)), defined.inputs)
        is_kept = ~np.isin(np.arange(len(task.row_lower)), defined.rows)
        super().__init__(origin, task.holding(is_defined, origin.values).keeping(is_kept), scales, on_iterate)
        self.point = self._accepted = origin.freeing(task.is_free)
        self._defined = defined

    def _completed(self, values: Array) -> Array:
        if np.array_equal(values[self._free], self.point.values[self._free]):
            return self.point.values
        return self._defined.applied(self.point, values)

    def _directions(self, point: Point) -> Array:
        """Variables by the optimiser's own."""
        directions = np.zeros((len(point.values), len(self._free)))
        directions[self._free, np.arange(len(self._free))] = 1
        directions[self._defined.inputs] = self._defined.slopes(point, self._free)
        return directions * self._scale

    def jacobian(self, x: Array) -> csr_array:
        point = self._accepted = self.at(x)
        return csr_array(self._factor[:, None] * (point.jacobian[self._rows] @ self._directions(point)))

    def hessian(self, x: Array, multipliers: Array) -> csr_array:
        point = self.at(x)
        weights = np.bincount(self._rows, multipliers * self._factor, len(point.program.owners))
        weights[self._defined.rows] = self._defined.multipliers(point, weights)
        directions = self._directions(point)
        return csr_array(directions.T @ (point.hessian(weights) @ directions))

    def patterns(self) -> tuple[csr_array, csr_array]:
        rows, columns = len(self._rows), len(self._free)
        return csr_array(np.ones((rows, columns))), csr_array(np.ones((columns, columns)))
