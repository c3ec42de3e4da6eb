"""Whether travellers who adjust by `dx/dt = L(x) - x` return to an equilibrium after a small disturbance.

They do if every eigenvalue of `J1 = I + H D` has a positive real part, as it must where `D` is diagonal.
"""

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.solvers.state import State

_ARNOLDI = {"ncv": 40, "maxiter": 4, "tol": 0.05}
"""Most eigenvalues crowd together from 1 up, and Arnoldi's method never separates those. A negative one
stands apart, and these 160 products find it unless it is under a thousandth of the greatest."""


def unstable_direction(state: State) -> Array | None:
    """A change in the flows that grows, whose largest entry is 1; or None if there is none."""
    if not state.model.has_interactions:
        return None
    size, slopes = len(state.flow), state.slopes.matrix
    if size <= tuning.DENSE_LINKS:
        values, vectors = np.linalg.eig(np.eye(size) + state.linear.h @ slopes)
    else:
        # Scaling by this root makes the matrix nearly symmetric.
        root = np.sqrt(state.slopes.flow + 1e-6 * state.slopes.flow.mean() + 1e-300)
        matrix = LinearOperator(
            (size, size),
            lambda y: y + root * state.linear.times_h(slopes @ (y / root)[:, None])[:, 0],
            dtype=float,
        )
        try:
            values, vectors = eigs(
                matrix, 1, which="SR", v0=np.sin(np.arange(1.0, size + 1) ** 2), **_ARNOLDI
            )
        except ArpackNoConvergence:
            return None
        vectors = vectors / root[:, None]
    if values.real.min() >= 0:
        return None
    vector = vectors[:, np.argmin(values.real)]
    return (vector / vector[np.argmax(np.abs(vector))]).real
