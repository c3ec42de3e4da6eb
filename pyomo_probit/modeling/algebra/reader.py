"""Reading Pyomo expressions into a graph. Each subexpression is read once, however often it is used."""

import math
from collections.abc import Collection, Container, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core import expr as nodes
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import native_types
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor, identify_mutable_parameters

from pyomo_probit.errors import InputError
from pyomo_probit.modeling.algebra import functions
from pyomo_probit.modeling.algebra.graph import Affine, ExpressionGraph, Node
from pyomo_probit.runtime.deadline import check_deadline

_LONGEST = 16  # terms in a form that is copied wherever it is used; a longer one becomes a node


class _NotSmooth(Exception):
    pass


class Reader(StreamBasedExpressionVisitor):
    """Variables become columns as they are met. A fixed one is a constant, unless it is `computed`.

    So is a parameter, unless it is one of the `noisy` ones. Those get columns that no variable moves.

    Attributes:
        position: Each variable's column.
        first_row: By column, the number of the first row that uses it.
    """

    def __init__(self, computed: Container[Any], noisy: Collection[Any] = ()) -> None:
        super().__init__()
        self.position: ComponentMap = ComponentMap()
        self.first_row: list[int] = []
        self._computed = computed
        self._noisy = noisy
        self._nodes: list[Node] = []
        self._rows: list[Affine] = []
        self._known: dict[
            int, tuple[Any, Any]
        ] = {}  # It holds on to the expression, so that the id stays its own.

    def column(self, variable: Any) -> int:
        if variable not in self.position:
            self.position[variable] = len(self.position)
            self.first_row.append(len(self._rows))
        return self.position[variable]

    def add_row(self, owner: Any, expression: Any) -> None:
        try:
            self._rows.append(_as_form(self.walk_expression(expression)))
        except _NotSmooth as error:
            raise InputError(f"{owner.name} is not smooth, or cannot be differentiated: {error}") from None
        except (ValueError, ArithmeticError, TypeError) as error:
            raise InputError(f"{owner.name} cannot be evaluated: {error}") from error

    def graph(self) -> ExpressionGraph:
        varies = np.array([each not in self._noisy for each in self.position], bool)
        return ExpressionGraph(varies, self._nodes, self._rows)

    def is_noisy(self, expression: Any) -> bool:
        return bool(self._noisy) and any(
            each in self._noisy for each in identify_mutable_parameters(expression)
        )

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, _: Any, child: Any, index: int) -> tuple[bool, Any]:
        """What does not vary is passed on as a plain value, and everything else as an `Affine`."""
        if type(child) in native_types:
            return False, child
        if not child.is_potentially_variable() and not self.is_noisy(child):
            return False, pyo.value(child)
        if not child.is_expression_type():
            if child.is_variable_type() and child.fixed and child not in self._computed:
                return False, pyo.value(child)
            return False, Affine(0.0, {self.column(child): 1.0})
        if id(child) in self._known:
            return False, self._known[id(child)][1]
        return True, None

    def exitNode(self, node: Any, arguments: list[Any]) -> Any:
        check_deadline()
        if node.is_named_expression_type():
            result = arguments[0]
        elif any(isinstance(argument, Affine | _Condition) for argument in arguments):
            try:
                result = self._operate(node, arguments)
            except _NotSmooth:
                if node.is_potentially_variable():
                    raise
                result = pyo.value(node)  # such as the floor of a noisy parameter
        else:
            result = node._apply_operation(arguments)
        if isinstance(result, Affine):
            if not result.terms:
                result = result.constant
            elif len(result.terms) > _LONGEST:
                result = self._node(functions.Identity(), result)
        self._known[id(node)] = node, result
        return result

    def _operate(self, node: Any, arguments: list[Any]) -> Any:
        if isinstance(node, nodes.SumExpression):
            return _combined(*((1.0, argument) for argument in arguments))
        if isinstance(node, nodes.NegationExpression):
            return _combined((-1.0, arguments[0]))
        if isinstance(node, nodes.ProductExpression):
            return self._product(*arguments)
        if isinstance(node, nodes.DivisionExpression):
            return self._product(arguments[0], self._power(arguments[1], -1.0))
        if isinstance(node, nodes.PowExpression):
            return self._power(*arguments)
        if isinstance(node, nodes.UnaryFunctionExpression):
            return self._function(node.getname(), arguments[0])
        if isinstance(node, MaxExpression | MinExpression):
            return self._extreme(1.0 if isinstance(node, MaxExpression) else -1.0, arguments)
        if isinstance(node, nodes.InequalityExpression):
            return _Condition([(_combined((1.0, arguments[1]), (-1.0, arguments[0])), node.strict)])
        if isinstance(node, nodes.RangedExpression):
            margins = (_combined((1.0, arguments[i + 1]), (-1.0, arguments[i])) for i in (0, 1))
            return _Condition(zip(margins, node.strict))
        if isinstance(node, nodes.Expr_ifExpression):
            return self._choice(*arguments)
        if isinstance(node, nodes.ExternalFunctionExpression):
            return self._external(node._fcn, arguments)
        raise _NotSmooth(f"it has a {type(node).__name__}.")

    def _product(self, left: Any, right: Any) -> Affine:
        if not isinstance(left, Affine):
            return _combined((left, right))
        if not isinstance(right, Affine):
            return _combined((right, left))
        return self._node(functions.Product(), left, right)

    def _power(self, base: Any, exponent: Any) -> Any:
        if isinstance(exponent, Affine):
            logarithm = self._function("log", base) if isinstance(base, Affine) else math.log(base)
            return self._function("exp", self._product(exponent, logarithm))
        if not isinstance(base, Affine):
            return base**exponent
        if exponent in (0, 1):
            return base if exponent else 1.0
        return self._node(functions.Root() if 0 < exponent < 1 else functions.ConstantPower(), base, exponent)

    def _function(self, name: str, argument: Affine) -> Affine:
        if name == "sqrt":
            return self._power(argument, 0.5)
        if name == "abs":
            return self._node(functions.Absolute(), argument)
        if name not in functions.ELEMENTARY:
            raise _NotSmooth(f"it uses {name}.")
        return self._node(functions.Elementary(name), argument)

    def _extreme(self, sign: float, arguments: Sequence[Any]) -> Any:
        """`max(u, v) = (u + v + abs(u - v)) / 2`, and the minimum with the other sign."""
        if len(arguments) == 1:
            return arguments[0]
        middle = len(arguments) // 2
        u, v = self._extreme(sign, arguments[:middle]), self._extreme(sign, arguments[middle:])
        apart = self._function("abs", _combined((1.0, u), (-1.0, v)))
        return _combined((0.5, u), (0.5, v), (sign / 2, apart))

    def _choice(self, condition: Any, then: Any, otherwise: Any) -> Any:
        if isinstance(condition, Affine):
            raise _NotSmooth("an Expr_if must test an inequality.")
        if not isinstance(condition, _Condition):
            return then if condition else otherwise
        for margin, strict in condition:
            then = self._node(functions.Choice(strict), margin, then, otherwise)
        return then

    def _external(self, function: Any, arguments: list[Any]) -> Affine:
        if getattr(function, "_fcn", None) is not None and function._grad is None:
            raise _NotSmooth(f"the ExternalFunction {function.name} has no gradient.")
        template = tuple(None if isinstance(argument, Affine) else argument for argument in arguments)
        varying = [argument for argument in arguments if isinstance(argument, Affine)]
        return self._node(functions.External(function, template), *varying)

    def _node(self, operation: functions.Operation, *arguments: Any) -> Affine:
        forms = [_as_form(argument) for argument in arguments]
        read = (self._nodes[~key].depth for form in forms for key in form.terms if key < 0)
        self._nodes.append(Node(operation, forms, 1 + max(read, default=0)))
        return Affine(0.0, {~(len(self._nodes) - 1): 1.0})


class _Condition(list[tuple[Affine, bool]]):
    """Margins that must all be at least zero, each with whether it must be above."""


def _as_form(value: Any) -> Affine:
    return value if isinstance(value, Affine) else Affine(float(value), {})


def _combined(*parts: tuple[float, Any]) -> Affine:
    """The sum of each factor times its form."""
    constant = 0.0
    terms: dict[int, float] = {}
    for factor, part in parts:
        form = _as_form(part)
        constant += factor * form.constant
        for key, weight in form.terms.items():
            terms[key] = terms.get(key, 0.0) + factor * weight
    return Affine(constant, {key: weight for key, weight in terms.items() if weight})
