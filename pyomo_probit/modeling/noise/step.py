"""Where an optimum moves when its conditions do: one step of sequential quadratic programming.

    minimise (g + change in slope) @ d + d @ W @ d / 2   such that   A @ d >= b - change in rows

`W` is the Lagrangian's Hessian. Every limit is kept, so a replicate may leave one and meet another.
A direction that neither `W` nor an active limit holds is *flat*, and leaves its variables undetermined.
"""

import numpy as np

from pyomo_probit.arrays import Array

_FLAT = 1e-4
"""The least curvature, where the objective's steepest slope is 1 over a variable's scale. Below it, that
variable could cross its whole scale for a ten-thousandth of that gain."""

_GIVE = 1e-10  # How far a limit yields to its multiplier, so that limits that conflict still have a step.
_MOST_EXCHANGES = 200  # A few nearly always do.


class QuadraticProgram:
    """In coordinates where the Hessian is the identity. `limits` is `A`, and `is_active` is by its rows."""

    def __init__(self, hessian: Array, limits: Array, is_equality: Array, is_active: Array) -> None:
        along, across = _split(limits[is_active])
        along, is_flat = _with_unit_curvature(hessian, along)
        self.flat = along[:, is_flat]
        curved = along[:, ~is_flat]
        across = _with_unit_curvature(hessian, across - curved @ (curved.T @ hessian @ across))[0]
        self._basis = np.hstack([along, across])
        self._is_flat = np.pad(is_flat, (0, across.shape[1]))
        self._length = np.linalg.norm(limits @ self._basis, axis=1)
        self._normals = limits @ self._basis / self._length[:, None]
        self._is_equality, self._is_active = is_equality, is_active

    def solve(self, slope: Array, least: Array) -> tuple[Array, float]:
        """The step and its term `d @ W @ d / 2`, by block pivoting on the limits that hold it."""
        free = -(slope @ self._basis) * ~self._is_flat
        short = least / self._length - self._normals @ free
        holds, fewest = self._is_active.copy(), len(short) + 1
        for _ in range(_MOST_EXCHANGES):
            normals = self._normals[holds]
            stiffness = normals @ normals.T + _GIVE * np.eye(len(normals))
            force = np.linalg.solve(stiffness, short[holds])
            force += np.linalg.solve(stiffness, _GIVE * force)  # Limits that do not conflict need not yield.
            is_wrong = self._normals @ (force @ normals) < short - _GIVE
            is_wrong[holds] = (force < 0) & ~self._is_equality[holds]
            if not len(wrong := np.flatnonzero(is_wrong)):
                break
            holds[wrong if len(wrong) < fewest else wrong[-1]] ^= True
            fewest = min(fewest, len(wrong))
        found = free + force @ normals
        return self._basis @ found, float(found @ found / 2)


def _split(limits: Array) -> list[Array]:
    """Orthonormal directions along these limits, and across them."""
    _, sizes, axes = np.linalg.svd(limits / np.linalg.norm(limits, axis=1, keepdims=True))
    return np.hsplit(axes.T, [np.count_nonzero(sizes > np.sqrt(_GIVE))])[::-1]


def _with_unit_curvature(hessian: Array, directions: Array) -> tuple[Array, Array]:
    """Conjugate directions that span these, and which are flat. Noise can give a curvature the wrong sign."""
    curvature, axes = np.linalg.eigh(directions.T @ hessian @ directions)
    return directions @ axes / np.sqrt(np.maximum(np.abs(curvature), _FLAT)), np.abs(curvature) < _FLAT
