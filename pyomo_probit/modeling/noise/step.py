"""Where an optimum moves when its conditions do: one step of sequential quadratic programming.

    minimise (g + change in slope) @ d + d @ W @ d / 2   such that   A @ d >= b - change in rows

`W` is the Lagrangian's Hessian. Every limit is kept, so a replicate may leave one and meet another.
A direction that neither `W` nor an active limit holds is *flat*, and leaves its variables undetermined.
"""

from typing import cast

import numpy as np
from scipy.optimize import nnls

from pyomo_probit.arrays import Array

_FLAT = 1e-4
"""The least curvature, where the objective's steepest slope is 1 over a variable's scale. Below it, that
variable could cross its whole scale for a ten-thousandth of that gain."""

_DEPENDENT = 1e-5  # the least angle at which a limit is not implied by others
_CONFLICT = 1e-8
_GIVE = 0.01
"""Limits conflict if the nearest point that meets them is the inverse root of the first figure times further
than any one of them. Each then yields, as if it had a slack variable with the second figure for its slope."""


class QuadraticProgram:
    """The programme for one step, kept in coordinates where the Hessian is the identity.

    `limits` is the module's `A`, and `is_active` is by its rows.
    """

    def __init__(self, hessian: Array, limits: Array, is_active: Array) -> None:
        along, across = _split(limits[is_active])
        along, is_flat = _with_unit_curvature(hessian, along)
        self.flat = along[:, is_flat]
        curved = along[:, ~is_flat]
        across = _with_unit_curvature(hessian, across - curved @ (curved.T @ hessian @ across))[0]
        self._basis = np.hstack([along, across])
        self._is_flat = np.pad(is_flat, (0, across.shape[1]))
        self._length = np.linalg.norm(limits @ self._basis, axis=1)
        self._normals = limits @ self._basis / self._length[:, None]

    def solve(self, slope: Array, least: Array) -> tuple[Array, float]:
        """The step, and its term `d @ W @ d / 2`."""
        found = -(slope @ self._basis) * ~self._is_flat
        short = least / self._length - self._normals @ found
        if (short > 0).any():
            back = _shortest(self._normals, short)
            if back is None:
                back = _shortest(np.hstack([self._normals, _GIVE * np.eye(len(short))]), short, 0.0)
            found = found + cast(Array, back)[: len(found)]
        return self._basis @ found, float(found @ found / 2)


def _shortest(normals: Array, least: Array, conflict: float = _CONFLICT) -> Array | None:
    """The shortest `z` with `normals @ z >= least`, by Lawson and Hanson's least distance programming."""
    size = least.max()
    matrix = np.vstack([normals.T, least / size])
    target = 1.0 * (np.arange(len(matrix)) == len(matrix) - 1)
    residual = matrix @ nnls(matrix, target, maxiter=10 * sum(matrix.shape))[0] - target
    return size * residual[:-1] / -residual[-1] if -residual[-1] > conflict else None


def _split(limits: Array) -> list[Array]:
    """Orthonormal directions along these limits, and across them."""
    _, sizes, axes = np.linalg.svd(limits / np.linalg.norm(limits, axis=1, keepdims=True))
    return np.hsplit(axes.T, [np.count_nonzero(sizes > _DEPENDENT)])[::-1]


def _with_unit_curvature(hessian: Array, directions: Array) -> tuple[Array, Array]:
    """Conjugate directions that span these, and which are flat. Noise can give a curvature the wrong sign."""
    curvature, axes = np.linalg.eigh(directions.T @ hessian @ directions)
    return directions @ axes / np.sqrt(np.maximum(np.abs(curvature), _FLAT)), np.abs(curvature) < _FLAT
