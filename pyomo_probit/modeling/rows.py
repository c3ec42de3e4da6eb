"""A Pyomo model as numbered rows over numbered variables. Row 0 is the objective, to be minimised."""

import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array
from pyomo_probit.modeling.algebra import Algebra, Numbering
from pyomo_probit.modeling.contents import Contents
from pyomo_probit.modeling.other_boxes import OtherBox


class Rows:
    """The model's constraints come next, then the bounds on equilibrium outputs, then other grey boxes."""

    def __init__(self, contents: Contents) -> None:
        objective, column = contents.objective, Numbering()
        self.sign = -1 if objective is not None and objective.sense == pyo.maximize else 1
        rows = [("The objective", 0.0) if objective is None else (objective.name, self.sign * objective.expr)]
        limits: list[tuple[Any, Any]] = [(None, None)]
        for constraint in contents.constraints:
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            rows.append((constraint.name, body))
            limits.append((lower, upper))
        outputs = [variable for lower in contents.lowers for variable in lower.outputs]
        fixed = [variable for variable in outputs if variable.fixed]
        for variable in outputs:
            if variable.fixed or variable.has_lb() or variable.has_ub():
                rows.append((variable.name, variable))
                limits.append((variable.value, variable.value) if variable.fixed else variable.bounds)
        for variable in (v for lower in contents.lowers for v in lower.inputs if not v.fixed):
            column(variable)
        try:
            for variable in fixed:
                variable.unfix()
            self._algebra, self._boxes = Algebra(rows, column), []
            for block in contents.other_boxes:
                self._boxes.append(OtherBox(block, len(limits), column))
                limits += [(0, 0)] * self._boxes[-1].size
        finally:
            for variable in fixed:
                variable.fix()
        self.variables, self.position = list(column.position), column.position
        self.lower, self.upper = as_limits(limits)
        self.has_objective = objective is not None or any(box.has_objective for box in self._boxes)
        self.has_hessian = all(box.has_hessian for box in self._boxes)
        self._parts: list[Algebra | OtherBox] = [self._algebra, *self._boxes]
        self._jacobian_at = tuple(
            np.concatenate(at) for at in zip(*(part.jacobian_at for part in self._parts))
        )
        self._hessian_at = tuple(np.concatenate(at) for at in zip(*(part.hessian_at for part in self._parts)))

    def values(self, point: Array) -> Array:
        values = np.zeros(len(self.lower))
        algebraic = self._algebra.values(point)
        values[: len(algebraic)] = algebraic
        for box in self._boxes:
            box.add_values(point, values)
        return values

    def jacobian(self, point: Array | None) -> csr_array:
        """With no point, the pattern: positive wherever an entry can be."""
        entries = (
            [np.ones(len(self._jacobian_at[0]))]
            if point is None
            else [part.jacobian(point) for part in self._parts]
        )
        return csr_array((np.concatenate(entries), self._jacobian_at), (len(self.lower), len(self.variables)))

    def hessian(self, point: Array | None, multipliers: Array) -> csr_array:
        """With no point, the pattern."""
        entries = (
            [np.ones(len(self._hessian_at[0]))]
            if point is None
            else [part.hessian(point, multipliers) for part in self._parts]
        )
        return csr_array((np.concatenate(entries), self._hessian_at), (len(self.variables),) * 2)


def as_limits(bounds: list[tuple[Any, Any]]) -> tuple[Array, Array]:
    lower = np.array([-math.inf if low is None else low for low, _ in bounds], dtype=float)
    return lower, np.array([math.inf if high is None else high for _, high in bounds], dtype=float)
