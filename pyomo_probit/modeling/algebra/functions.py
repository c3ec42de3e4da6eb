"""The nonlinear operations of an expression, each with its first and second derivatives.

An operation works on many nodes at once. Those with a kink at zero take a width over which to round it
off, so that a smooth optimiser can approach an optimum that lies on the kink.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_probit.arrays import Array

_TINY = 1e-40  # A root's slope is taken here in place of zero, where it is infinite.
_DIFFERENCE = 1e-6  # the relative step for a Hessian that an external function does not supply


class Local(NamedTuple):
    """An operation at each node: its value, its slope in each argument, and its Hessian's upper triangle."""

    value: Array
    first: Sequence[Array]
    second: dict[tuple[int, int], Array]


class Operation:
    """Equal operations are evaluated together."""

    has_kink = False

    def curved(self, arity: int) -> list[tuple[int, int]]:
        """The keys of `Local.second`."""
        return [(i, j) for j in range(arity) for i in range(j + 1)]

    def __call__(self, arguments: list[Array], width: Array) -> Local:
        raise NotImplementedError


@dataclass(frozen=True)
class Identity(Operation):
    """The operation that names a long sum, so that the sum is stored once however often it is used."""

    def curved(self, arity: int) -> list[tuple[int, int]]:
        return []

    def __call__(self, arguments: list[Array], width: Array) -> Local:
        return Local(arguments[0], [np.ones(len(width))], {})


@dataclass(frozen=True)
class Product(Operation):
    def curved(self, arity: int) -> list[tuple[int, int]]:
        return [(0, 1)]

    def __call__(self, arguments: list[Array], width: Array) -> Local:
        u, v = arguments
        return Local(u * v, [v, u], {(0, 1): np.ones(len(u))})


@dataclass(frozen=True)
class ConstantPower(Operation):
    """`u ** exponent`, with the exponent as a second, constant argument."""

    def curved(self, arity: int) -> list[tuple[int, int]]:
        return [(0, 0)]

    def __call__(self, arguments: list[Array], width: Array) -> Local:
        u, p = arguments
        near = np.where(u == 0, _TINY, u)
        return Local(u**p, [p * near ** (p - 1), 0 * p], {(0, 0): p * (p - 1) * near ** (p - 2)})


@dataclass(frozen=True)
class Root(ConstantPower):
    """A power between 0 and 1, rounded off as `u * (u + width) ** (p - 1)`."""

    has_kink = True

    def __call__(self, arguments: list[Array], width: Array) -> Local:
        u, p = arguments
        shifted = np.where(u + width == 0, _TINY, u + width)
        first = (p * shifted + (1 - p) * width) * shifted ** (p - 2)
        second = (p - 1) * (p * shifted + (2 - p) * width) * shifted ** (p - 3)
        return Local(u * shifted ** (p - 1), [first, 0 * p], {(0, 0): second})


@dataclass(frozen=True)
class Absolute(Operation):
    """Rounded off as `hypot(u, width)`.

    Newton's method on that leaps from one side to the other. So while it is rounded, it is given the
    curvature of the parabola that touches it from above, as in iteratively reweighted least squares.
    """

    has_kink = True

    def __call__(self, arguments: list[Array], width: Array) -> Local:
        value = np.hypot(arguments[0], width)
        length = np.maximum(value, _TINY)
        return Local(value, [arguments[0] / length], {(0, 0): (width > 0) / length})


@dataclass(frozen=True)
class Choice(Operation):
    """The second argument where the first is at least zero (or above it, if `strict`), else the third."""

    strict: bool

    def curved(self, arity: int) -> list[tuple[int, int]]:
        return []

    def __call__(self, arguments: list[Array], width: Array) -> Local:
        margin, then, otherwise = arguments
        holds = margin > 0 if self.strict else margin >= 0
        return Local(np.where(holds, then, otherwise), [0 * width, 1.0 * holds, 1.0 * ~holds], {})


def _sech_squared(u: Array) -> Array:
    decay = np.exp(-2 * np.abs(u))
    return 4 * decay / (1 + decay) ** 2


_Formula = Callable[[Array], Array]
ELEMENTARY: dict[str, tuple[_Formula, _Formula, _Formula]] = {
    "exp": (np.exp, np.exp, np.exp),
    "log": (np.log, lambda u: 1 / u, lambda u: -1 / u**2),
    "log10": (np.log10, lambda u: 1 / u / np.log(10), lambda u: -1 / u**2 / np.log(10)),
    "sin": (np.sin, np.cos, lambda u: -np.sin(u)),
    "cos": (np.cos, lambda u: -np.sin(u), lambda u: -np.cos(u)),
    "tan": (np.tan, lambda u: np.cos(u) ** -2, lambda u: 2 * np.tan(u) / np.cos(u) ** 2),
    "asin": (np.arcsin, lambda u: (1 - u**2) ** -0.5, lambda u: u * (1 - u**2) ** -1.5),
    "acos": (np.arccos, lambda u: -((1 - u**2) ** -0.5), lambda u: -u * (1 - u**2) ** -1.5),
    "atan": (np.arctan, lambda u: 1 / (1 + u**2), lambda u: -2 * u / (1 + u**2) ** 2),
    "sinh": (np.sinh, np.cosh, np.sinh),
    "cosh": (np.cosh, np.sinh, np.cosh),
    "tanh": (np.tanh, _sech_squared, lambda u: -2 * np.tanh(u) * _sech_squared(u)),
    "asinh": (np.arcsinh, lambda u: (u**2 + 1) ** -0.5, lambda u: -u * (u**2 + 1) ** -1.5),
    "acosh": (np.arccosh, lambda u: (u**2 - 1) ** -0.5, lambda u: -u * (u**2 - 1) ** -1.5),
    "atanh": (np.arctanh, lambda u: 1 / (1 - u**2), lambda u: 2 * u / (1 - u**2) ** 2),
}


@dataclass(frozen=True)
class Elementary(Operation):
    name: str

    def __call__(self, arguments: list[Array], width: Array) -> Local:
        value, first, second = (formula(arguments[0]) for formula in ELEMENTARY[self.name])
        return Local(value, [first], {(0, 0): second})


@dataclass(frozen=True, eq=False)
class External(Operation):
    """One call of a Pyomo `ExternalFunction`. `template` has None where an argument varies.

    It must supply a gradient. If it has no Hessian, that comes from differences of the gradient.
    """

    function: Any
    template: tuple[Any, ...]

    def __call__(self, arguments: list[Array], width: Array) -> Local:
        point = np.concatenate(arguments)
        try:
            value, first = self._value_and_gradient(point)
            hessian = self._hessian(point)
        except (ValueError, ArithmeticError):  # outside its domain
            value = np.nan
            first = 0 * point
            hessian = np.zeros((len(point), len(point)))
        second = {(i, j): hessian[i, j : j + 1] for i, j in self.curved(len(point))}
        return Local(np.array([value], float), list(first[:, None]), second)

    @property
    def _varying(self) -> list[int]:
        return [i for i, given in enumerate(self.template) if given is None]

    def _call(self, point: Array, order: int) -> Any:
        numbers = iter(point.tolist())
        filled = [next(numbers) if given is None else given for given in self.template]
        return self.function.evaluate_fgh(filled, [given is not None for given in self.template], order)

    def _value_and_gradient(self, point: Array) -> tuple[float, Array]:
        value, gradient, _ = self._call(point, 1)
        return value, np.array([gradient[i] for i in self._varying], float)

    def _hessian(self, point: Array) -> Array:
        try:
            packed = self._call(point, 2)[2]
        except (RuntimeError, TypeError):
            steps = np.diag(_DIFFERENCE * np.maximum(np.abs(point), 1))
            ahead = np.array([self._value_and_gradient(point + step)[1] for step in steps])
            behind = np.array([self._value_and_gradient(point - step)[1] for step in steps])
            return (ahead - behind) / (2 * steps.diagonal()[:, None])
        low = np.minimum.outer(self._varying, self._varying)
        high = np.maximum.outer(self._varying, self._varying)
        return np.array(packed, float)[low + high * (high + 1) // 2]
