"""Each pair's route errors, as a linear map from independent standard normals.

A pair's *options* are its routes and, last, not travelling. Only differences between their errors
matter, so the covariance is centred and factored along its principal axes. The softmin that smooths
each draw acts as extra Gumbel noise, whose variance `(pi * tau)**2 / 6` is taken off the eigenvalues.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array, ranges, starts
from pyomo_probit.runtime.deadline import check_deadline
from pyomo_probit.runtime.kernels import kernel

_SOFTMIN = 0.11
_SOFTMIN_EXPONENT = 0.27
_WIDEST_SOFTMIN = 0.2
"""The softmin's width over the deviation between neighbouring routes, at 1,024 draws. It narrows with more,
so that its bias keeps pace with the sampling error."""

_TIE_BREAK = 1e-7  # of a deviation: far above rounding, and far below the sampling error


class Axes(NamedTuple):
    """The map from standard normals to errors: a matrix for each pair, stored row by row from `start`.

    Each has a row for each feature, and `dimensions` columns.
    """

    start: Array
    dimensions: Array
    values: Array


def smoothing(draws: Array) -> Array:
    """`tau` over the deviation between neighbouring routes: more draws can afford less smoothing."""
    return np.minimum(_SOFTMIN * (draws / 1024) ** -_SOFTMIN_EXPONENT, _WIDEST_SOFTMIN)


def covariances(options: csr_array, option_start: Array, variance: Array) -> tuple[Array, Array]:
    """Each pair's covariance matrix, end to end, and where each begins."""
    start = starts(np.diff(option_start) ** 2)
    indptr, indices = options.indptr.astype(np.int64), options.indices.astype(np.int64)
    return _overlaps(option_start, indptr, indices, variance, start), start


@kernel
def _overlaps(option_start: Array, indptr: Array, indices: Array, variance: Array, start: Array) -> Array:
    result = np.empty(start[-1])
    shared = np.zeros(len(variance))
    for pair in range(len(start) - 1):
        first = option_start[pair]
        size = option_start[pair + 1] - option_start[pair]
        for i in range(size):
            own = indices[indptr[first + i] : indptr[first + i + 1]]
            for link in own:
                shared[link] = variance[link]
            for j in range(i + 1):
                total = 0.0
                for link in indices[indptr[first + j] : indptr[first + j + 1]]:
                    total += shared[link]
                result[start[pair] + i * size + j] = result[start[pair] + j * size + i] = total
            for link in own:
                shared[link] = 0.0
    return result


def principal_axes(
    options: csr_array, option_start: Array, variance: Array, ratio: Array, least_tau: float
) -> tuple[Axes, Array]:
    """The map from normals to each option's error, and each pair's `tau`."""
    values, start = covariances(options, option_start, variance)
    sizes = np.diff(option_start)
    tau = np.full(len(sizes), least_tau)
    dimensions = np.zeros(len(sizes), np.int64)
    for size in np.unique(sizes[sizes > 1]):
        check_deadline()
        pairs = np.flatnonzero(sizes == size)
        where = ranges(start[pairs], sizes[pairs] ** 2)
        covariance = values[where].reshape(-1, size, size)
        tau[pairs] = np.maximum(ratio[pairs] * _spacing(covariance), least_tau)
        covariance -= covariance.mean(axis=1, keepdims=True)
        covariance -= covariance.mean(axis=2, keepdims=True)
        spread, axes = _steady_eigh(covariance)
        spread = np.maximum(spread[:, ::-1] - _gumbel_variance(tau[pairs, None]), 0)
        spread[spread < 1e-14 * spread[:, :1]] = 0
        dimensions[pairs] = np.count_nonzero(spread, axis=1)
        values[where] = (axes[:, :, ::-1] * np.sqrt(spread)[:, None, :]).ravel()
    row = np.repeat(np.arange(len(sizes)), sizes)
    row_start = start[row] + (np.arange(len(row)) - option_start[row]) * sizes[row]
    return Axes(starts(sizes * dimensions), dimensions, values[ranges(row_start, dimensions[row])]), tau


def _steady_eigh(covariance: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors that do not jump when the last bits of the covariance change.

    Rounding would otherwise choose each axis's sign, and the axes within a plane of equal variance. That is
    as good as drawing again, so one seed would give another result on another processor.
    """
    irregular = np.sin(np.arange(1.0, covariance.shape[1] + 1) ** 2)
    stretch = 1 + _TIE_BREAK * irregular
    spread, axes = np.linalg.eigh(covariance * np.outer(stretch, stretch))
    return spread, axes * np.where(irregular @ axes < 0, -1, 1)[:, None, :]


def _gumbel_variance(tau: Array) -> Array:
    return (np.pi * tau) ** 2 / 6


def _spacing(covariance: Array) -> Array:
    """The typical deviation between an option and its nearest neighbour, leaning to the closest."""
    own = np.einsum("pii->pi", covariance)
    apart = own[:, :, None] + own[:, None, :] - 2 * covariance
    apart[:, np.arange(own.shape[1]), np.arange(own.shape[1])] = np.inf
    nearest = np.sqrt(np.maximum(apart.min(axis=2), 0))
    typical = np.median(nearest, axis=1)
    spacing = np.clip(2.5 * nearest.min(axis=1), 0.05 * typical, typical)
    return np.maximum(spacing, 1e-3 * np.sqrt(np.where(np.isinf(apart), 0, apart).max(axis=(1, 2))))


def with_link_errors(axes: Array, incidence: Array, deviation: Array, tau: Array, live: Array) -> Array:
    """One pair's map, with a row added for the standardised error of each `live` link.

    `incidence` is the pair's centred options by the links that tell them apart. A link's error is
    what the routes' errors imply about it plus a remainder, drawn in further dimensions. The routes'
    own rows are unchanged, so the loading stays the same function, whichever links are live.
    """
    kept = (axes**2).sum(axis=0)
    full = kept + _gumbel_variance(tau)
    implied = (incidence * deviation).T @ (axes / np.sqrt(kept * full))
    remainder = np.eye(len(deviation))[live] - implied[live] @ implied.T
    # The routes' errors were shrunk, so the link's is stretched to keep their covariance.
    stretched = implied[live] * np.minimum(np.sqrt(full / kept), 2)
    return np.block([[axes, np.zeros((len(axes), len(deviation)))], [stretched, remainder]])
