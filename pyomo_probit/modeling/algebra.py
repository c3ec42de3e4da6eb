"""Values and sparse derivatives of Pyomo expressions, from Pyomo's own differentiation."""

from collections.abc import Callable, Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.common.errors import PyomoException
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.core import expr as nodes
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_sd
from pyomo.core.expr.visitor import ExpressionReplacementVisitor, identify_variables
from pyomo.repn import generate_standard_repn

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError

# Pyomo evaluates the hyperbolic functions but has no rule for their derivatives.
_REWRITTEN: dict[str, Callable[[Any], Any]] = {
    "sinh": lambda x: (pyo.exp(x) - pyo.exp(-x)) / 2,
    "cosh": lambda x: (pyo.exp(x) + pyo.exp(-x)) / 2,
    "tanh": lambda x: 2 / (1 + pyo.exp(-2 * x)) - 1,
    "asinh": lambda x: pyo.log(x + pyo.sqrt(x**2 + 1)),
    "acosh": lambda x: pyo.log(x + pyo.sqrt(x**2 - 1)),
    "atanh": lambda x: pyo.log((1 + x) / (1 - x)) / 2,
}


class Numbering:
    """Numbers the variables as they are met."""

    def __init__(self) -> None:
        self.position: ComponentMap = ComponentMap()

    def __call__(self, variable: Any) -> int:
        return self.position.setdefault(variable, len(self.position))


class Algebra:
    """Rows of `constant + linear + quadratic + other terms`. Only the other terms are evaluated by Pyomo."""

    def __init__(self, rows: Sequence[tuple[str, Any]], column: Numbering) -> None:
        self._names, self._constant = [name for name, _ in rows], np.zeros(len(rows))
        linear: list[tuple[int, int, float]] = []
        quadratic: list[tuple[int, int, int, float]] = []
        self._terms: list[tuple[int, Any]] = []
        self._firsts: list[tuple[int, int, Any]] = []
        self._seconds: list[tuple[int, int, int, Any]] = []
        self._variables: ComponentMap = ComponentMap()
        for row, (name, expression) in enumerate(rows):
            try:
                form = generate_standard_repn(expression, quadratic=True)
            except (ValueError, ArithmeticError) as error:
                raise InputError(f"{name} cannot be evaluated: {error}") from error
            self._constant[row] = form.constant
            linear += [(row, column(v), c) for v, c in zip(form.linear_vars, form.linear_coefs)]
            quadratic += [
                (row, column(u), column(v), c) for (u, v), c in zip(form.quadratic_vars, form.quadratic_coefs)
            ]
            if form.nonlinear_expr is not None:
                for term in _terms(_Rewriter().walk_expression(form.nonlinear_expr)):
                    self._add_term(row, term, column)
        self._linear, self._quadratic = _unzipped(linear, 3), _unzipped(quadratic, 4)
        squares, left, right, _ = self._quadratic
        first_at, second_at = _unzipped(self._firsts, 3), _unzipped(self._seconds, 4)
        self.jacobian_at = (
            np.r_[self._linear[0], squares, squares, first_at[0]],
            np.r_[self._linear[1], left, right, first_at[1]],
        )
        self.hessian_at = np.r_[left, right, second_at[1]], np.r_[right, left, second_at[2]]
        self._second_rows = second_at[0]

    def _add_term(self, row: int, term: Any, column: Numbering) -> None:
        self._terms.append((row, term))
        try:
            for variable, first in _derivatives(term):
                self._variables[variable] = column(variable)
                self._firsts.append((row, column(variable), first))
                self._seconds += [
                    (row, column(variable), column(v), second) for v, second in _derivatives(first)
                ]
        except (DifferentiationException, TypeError, RuntimeError, PyomoException) as error:
            raise InputError(
                f"{self._names[row]} is not smooth, or cannot be differentiated: {error}"
            ) from error

    def _evaluate(self, entries: Sequence[tuple[Any, ...]], point: Array) -> Array:
        for variable, position in self._variables.items():
            variable.set_value(float(point[position]), skip_validation=True)
        values = np.empty(len(entries))
        for i, entry in enumerate(entries):
            try:
                values[i] = float(nodes.evaluate_expression(entry[-1]))
            except (ValueError, ArithmeticError, TypeError):
                values[i] = np.nan
            if not np.isfinite(values[i]):
                raise PyNumeroEvaluationError(
                    f"{self._names[entry[0]]}, or its derivative, is not a finite number."
                )
        return values

    def values(self, point: Array) -> Array:
        (row, at, weight), (square_row, left, right, square) = self._linear, self._quadratic
        rows = np.r_[row, square_row, [row for row, _ in self._terms]].astype(int)
        parts = np.r_[
            weight * point[at], square * point[left] * point[right], self._evaluate(self._terms, point)
        ]
        return self._constant + np.bincount(rows, parts, len(self._constant))

    def jacobian(self, point: Array) -> Array:
        """The entries at `jacobian_at`. Repeats add up."""
        _, left, right, square = self._quadratic
        return np.r_[
            self._linear[2], square * point[right], square * point[left], self._evaluate(self._firsts, point)
        ]

    def hessian(self, point: Array, multipliers: Array) -> Array:
        """The entries at `hessian_at`, in both triangles. Repeats add up."""
        square = multipliers[self._quadratic[0]] * self._quadratic[3]
        return np.r_[square, square, multipliers[self._second_rows] * self._evaluate(self._seconds, point)]


def _unzipped(entries: Sequence[tuple[Any, ...]], width: int) -> list[Array]:
    indices = [np.array([entry[i] for entry in entries], dtype=int) for i in range(width - 1)]
    return [*indices, np.array([e[-1] if isinstance(e[-1], Real) else np.nan for e in entries], dtype=float)]


def _terms(expression: Any, factor: Any = 1) -> Iterator[Any]:
    """Split sums, so that each term has few variables and the Hessian stays sparse."""
    if isinstance(expression, nodes.SumExpression):
        for argument in expression.args:
            yield from _terms(argument, factor)
    elif isinstance(expression, nodes.NegationExpression):
        yield from _terms(expression.args[0], -factor)
    elif isinstance(expression, nodes.ProductExpression) and pyo.is_fixed(expression.args[0]):
        yield from _terms(expression.args[1], factor * pyo.value(expression.args[0]))
    else:
        yield factor * expression


def _derivatives(expression: Any) -> list[tuple[Any, Any]]:
    variables = list(identify_variables(expression, include_fixed=False))
    found = reverse_sd(expression) if variables else {}
    return [(variable, found[variable]) for variable in variables]


class _Rewriter(ExpressionReplacementVisitor):
    def exitNode(self, node: Any, data: Any) -> Any:
        node = super().exitNode(node, data)
        if pyo.is_fixed(node):
            return pyo.value(node)
        if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in _REWRITTEN:
            return _REWRITTEN[node.getname()](node.args[0])
        return node
