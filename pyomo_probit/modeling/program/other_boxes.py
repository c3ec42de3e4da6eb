"""Any `ExternalGreyBoxBlock` as rows of an NLP, read through its public interface."""

from collections.abc import Callable
from itertools import compress
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from pyomo_probit.arrays import Array


class OtherBox:
    """A grey box as rows of a program.

    Its objective adds to row 0. Its equalities, and then `computed - output` for each output, start at
    `first_row`.

    Derivatives are taken as dense, so a box whose sparsity changes from call to call is still read right.
    An output for which `is_needed` is false gets no row and no column, and `spare_outputs` gives its value.
    """

    def __init__(
        self,
        block: Any,
        first_row: int,
        column: Callable[[Any], int],
        is_needed: Callable[[Any], bool] = lambda output: True,
    ) -> None:
        self.block = block
        self.model = model = block.get_external_model()
        self._has_row = np.array([is_needed(output) for output in block.outputs.values()], bool)
        self.outputs = list(compress(block.outputs.values(), self._has_row))
        self._variables = [*block.inputs.values(), *self.outputs]
        self._columns = np.array([-1 if v.fixed else column(v) for v in self._variables])
        self._inputs = model.n_inputs()
        self._equalities = model.n_equality_constraints()
        self.size = self._equalities + len(self.outputs)
        self.has_objective = model.has_objective()
        self._rows = np.r_[0, first_row + np.arange(self.size)]
        self._second = [
            name
            for name, needed in (
                ("evaluate_hessian_objective", self.has_objective),
                ("evaluate_hessian_equality_constraints", self._equalities),
                ("evaluate_hessian_outputs", self.outputs),
            )
            if needed
        ]
        self.has_hessian = all(hasattr(model, name) for name in self._second)
        self._free = np.flatnonzero(self._columns[: self._inputs] >= 0)
        self._free_outputs = np.flatnonzero(self._columns[self._inputs :] >= 0)
        free = self._columns[self._free]
        self._jacobian_at = (
            np.r_[np.repeat(self._rows, len(free)), self._rows[1 + self._equalities + self._free_outputs]],
            np.r_[np.tile(free, len(self._rows)), self._columns[self._inputs + self._free_outputs]],
        )
        self._hessian_at = np.repeat(free, len(free)), np.tile(free, len(free))

    def patterns(self, rows: int, columns: int) -> tuple[csr_array, csr_array]:
        """Positive wherever the Jacobian and the Hessian can have an entry."""
        return (
            csr_array((np.ones(len(self._jacobian_at[0])), self._jacobian_at), (rows, columns)),
            csr_array((np.ones(len(self._hessian_at[0])), self._hessian_at), (columns, columns)),
        )

    def _set(self, point: Array) -> Array:
        values = np.array(
            [v.value if at < 0 else point[at] for v, at in zip(self._variables, self._columns)], float
        )
        self.model.set_input_values(values[: self._inputs].copy())
        return values[self._inputs :]

    def add_values(self, point: Array, values: Array) -> None:
        model = self.model
        outputs = self._set(point)
        values[self._rows] += np.r_[
            model.evaluate_objective() if self.has_objective else 0,
            model.evaluate_equality_constraints() if self._equalities else [],
            np.asarray(model.evaluate_outputs())[self._has_row] - outputs if len(outputs) else [],
        ]

    def spare_outputs(self, point: Array) -> list[tuple[Any, float]]:
        """Each output that has no row, with its value at these columns."""
        if self._has_row.all():
            return []
        self._set(point)
        values = np.asarray(self.model.evaluate_outputs(), float).tolist()
        return list(compress(zip(self.block.outputs.values(), values), ~self._has_row))

    def jacobian(self, point: Array, rows: int) -> csr_array:
        model = self.model
        outputs = self._set(point)
        blocks = [
            np.reshape(
                model.evaluate_grad_objective() if self.has_objective else np.zeros(self._inputs), (1, -1)
            )
        ]
        blocks += [_dense(model.evaluate_jacobian_equality_constraints())] if self._equalities else []
        blocks += [_dense(model.evaluate_jacobian_outputs())[self._has_row]] if len(outputs) else []
        entries = np.r_[np.vstack(blocks)[:, self._free].ravel(), -np.ones(len(self._free_outputs))]
        return csr_array((entries, self._jacobian_at), (rows, len(point)))

    def hessian(self, point: Array, multipliers: Array) -> csr_array:
        model = self.model
        outputs = self._set(point)
        on_objective, on_equalities, on_outputs = np.split(multipliers[self._rows], [1, 1 + self._equalities])
        if self._equalities:
            model.set_equality_constraint_multipliers(on_equalities)
        if len(outputs):
            on_every_output = np.zeros(len(self._has_row))
            on_every_output[self._has_row] = on_outputs
            model.set_output_constraint_multipliers(on_every_output)
        lower = np.zeros((self._inputs, self._inputs))
        for name in self._second:
            lower += np.tril(_dense(getattr(model, name)())) * (
                on_objective if name.endswith("objective") else 1
            )
        entries = (lower + np.tril(lower, -1).T)[np.ix_(self._free, self._free)].ravel()
        return csr_array((entries, self._hessian_at), (len(point), len(point)))


def _dense(matrix: Any) -> Array:
    return coo_array(matrix).toarray()
