"""Daganzo's Jacobian of probit probabilities, which needs neither smoothing nor the frozen draws.

For `i != j`, `dP_i / dc_j` is the density with which options i and j tie, times the probability
that no other option beats them when they do. The diagonal makes each row sum to zero.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import norm, qmc

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.runtime.deadline import check_deadline

MOST_OPTIONS = 40
_POINTS = 14  # as a power of two


def probit_jacobian(cost: Array, covariance: Array) -> Array:
    """`dP_i / dc_j`, where `P_i` is the chance that option i is perceived as cheapest."""
    size = len(cost)
    jacobian = np.zeros((size, size))
    if size == 1:
        return jacobian
    spread, axes = np.linalg.eigh(covariance)
    factor = (axes * np.sqrt(np.maximum(spread, 0)))[:, ::-1]
    errors = factor @ ndtri(qmc.Sobol(size, seed=0).random_base2(_POINTS).T.clip(1e-12))
    for i in range(size):
        check_deadline()
        ahead = cost[:, None] - cost[i] + errors - errors[i]
        for j in range(i):
            with_gap = (covariance[:, j] - covariance[:, i]) - (covariance[i, j] - covariance[i, i])
            if with_gap[j] <= 0:
                if cost[i] == cost[j]:
                    raise InputError("Two routes tie with no error between them, so there is no derivative.")
                continue
            density = norm.pdf(cost[j] - cost[i], scale=np.sqrt(with_gap[j]))
            if density * np.sqrt(with_gap[j]) > 1e-12:
                given_a_tie = ahead - np.outer(with_gap / with_gap[j], ahead[j])
                unbeaten = (np.delete(given_a_tie, [i, j], axis=0) > 0).all(axis=0)
                jacobian[i, j] = jacobian[j, i] = density * unbeaten.mean()
    return jacobian - np.diag(jacobian.sum(axis=1))
