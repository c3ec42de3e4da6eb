"""Solves with `J1 = I + H D`, the matrix of Newton's method and of the sensitivity formula.

Where `D` is diagonal, with `y = sqrt(D) dx` the system becomes `(I + sqrt(D) H sqrt(D)) y = sqrt(D) b`, which
is symmetric and positive definite. It is factored where `H` is cheap to form, and otherwise solved by
conjugate gradients, which need only products with `H`. Where links interact there is no such form, and GMRES
takes their place.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, gmres

from pyomo_probit.arrays import Array
from pyomo_probit.errors import ConvergenceError

_MOST_PRODUCTS = 2000  # Of conjugate gradients. Needing more means that the variance is far too small.
_RESTART = 100  # products, of GMRES
_ROUNDING = 1e-7  # GMRES can stall on rounding at about this relative residual, which then has to do.


class DenseSolver:
    """A solver that factors `I + H D`. It is exact, so it has no use for a tolerance or a guess."""

    def __init__(self, slope: Array, h: Array) -> None:
        self._slope, self._h = slope, h

    def time_change(self, flow_push: Array, tolerance: float, guess: Array | None = None) -> Array:
        """`D inv(I + H D) flow_push`: how times move when this flow is added and travellers react."""
        root = np.sqrt(self._slope)[:, None]
        return root * _solve_with_identity(root * self._h * root.T, root * flow_push)

    def flow_change(self, flow_push: Array, tolerance: float) -> Array:
        """`inv(I + H D) flow_push`."""
        return _solve_with_identity(self._h * self._slope, flow_push)


def _solve_with_identity(matrix: Array, right: Array) -> Array:
    """`inv(I + matrix) right`, overwriting `matrix`."""
    matrix.flat[:: len(matrix) + 1] += 1
    _, _, solution, failed = lapack.dgesv(matrix, right, overwrite_a=True)
    return np.full(right.shape, np.nan) if failed else solution


class IterativeSolver:
    """A solver by conjugate gradients, from products with `H`, preconditioned by its diagonal."""

    def __init__(self, slope: Array, times_h: Callable[[Array], Array], h_diagonal: Array) -> None:
        self._root = np.sqrt(slope)[:, None]
        self._times_h = times_h
        self._diagonal = 1 + (slope * h_diagonal)[:, None]

    def time_change(self, flow_push: Array, tolerance: float, guess: Array | None = None) -> Array:
        if guess is not None:
            guess = np.divide(guess, self._root, out=np.zeros_like(guess), where=self._root > 1e-100)
        return self._root * self._solve(self._root * flow_push, tolerance, guess)[0]

    def flow_change(self, flow_push: Array, tolerance: float) -> Array:
        _, driven_off, left = self._solve(self._root * flow_push, tolerance, None)
        # `flow_push - driven_off` suits slack links and `y / sqrt(D)` stiff ones; they differ by this.
        difference = np.divide(left, self._root, out=np.zeros_like(left), where=self._root > 0)
        return flow_push - driven_off - (1 - 1 / self._diagonal) * difference

    def _solve(self, right: Array, tolerance: float, guess: Array | None) -> tuple[Array, Array, Array]:
        """`y`, `H sqrt(D) y` and the residual, by one run of conjugate gradients for each column."""
        root = self._root
        y = np.zeros_like(right)
        driven_off = np.zeros_like(right)
        left = right.copy()
        if guess is not None:
            moved = self._times_h(root * guess)
            rest = right - guess - root * moved
            helps = np.linalg.norm(rest, axis=0) < np.linalg.norm(right, axis=0)
            y[:, helps] = guess[:, helps]
            driven_off[:, helps] = moved[:, helps]
            left[:, helps] = rest[:, helps]
        goal = tolerance * np.linalg.norm(right, axis=0)
        direction = np.zeros_like(right)
        previous = np.ones(right.shape[1])
        for _ in range(_MOST_PRODUCTS):
            open_ = np.flatnonzero(np.linalg.norm(left, axis=0) > np.maximum(goal, 1e-140))
            if not len(open_):
                return y, driven_off, left
            scaled = left[:, open_] / self._diagonal
            product = np.einsum("ak,ak->k", left[:, open_], scaled)
            step = direction[:, open_] = scaled + product / previous[open_] * direction[:, open_]
            previous[open_] = product
            moved = self._times_h(root * step)
            image = step + root * moved
            length = product / np.einsum("ak,ak->k", step, image)
            y[:, open_] += length * step
            driven_off[:, open_] += length * moved
            left[:, open_] -= length * image
        raise _failure("Conjugate gradients")


class CoupledSolver:
    """A solver for a sparse `D` of any form. `h` is `H` in full, or its product and its diagonal."""

    def __init__(self, slopes: csr_array, h: Array | tuple[Callable[[Array], Array], Array]) -> None:
        self._slopes, self._h = slopes, h

    def time_change(self, flow_push: Array, tolerance: float, guess: Array | None = None) -> Array:
        return self._slopes @ self.flow_change(flow_push, tolerance)

    def flow_change(self, flow_push: Array, tolerance: float) -> Array:
        """The solution of `(I + H D) x = flow_push`, whose columns share each product."""
        if not isinstance(self._h, tuple):
            return _solve_with_identity(self._h @ self._slopes, flow_push)
        times_h, h_diagonal = self._h
        diagonal = (1 + h_diagonal * self._slopes.diagonal())[:, None]
        size = np.linalg.norm(flow_push, axis=0) + 1e-300
        right = (flow_push / size).ravel()

        def product(flat: Array) -> Array:
            change = flat.reshape(flow_push.shape) / diagonal
            return (change + times_h(self._slopes @ change)).ravel()

        matrix = LinearOperator((len(right),) * 2, product, dtype=float)
        limits = {"restart": _RESTART, "maxiter": _MOST_PRODUCTS // _RESTART}
        found, failed = gmres(matrix, right, rtol=tolerance, **limits)
        if failed and not np.linalg.norm(product(found) - right) <= _ROUNDING * np.linalg.norm(right):
            raise _failure("GMRES")
        return size * found.reshape(flow_push.shape) / diagonal


def _failure(method: str) -> ConvergenceError:
    return ConvergenceError(
        f"{method} did not converge in {_MOST_PRODUCTS:,} steps. The variance is very small for this much "
        "congestion: raise beta, or use beta=0."
    )


Solver = DenseSolver | IterativeSolver | CoupledSolver
