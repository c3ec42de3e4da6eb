"""Percentiles when all the assumptions vary at once.

Each factor's logarithm is half a normal on each side of 0, and its range gives its 10th and 90th percentiles.
Percentiles need thousands of points, and each point is two equilibria. So a few points are solved, and a
smooth surface through those and the cases stands for the rest. It is the mean of a Gaussian process in the
logarithms, whose length scale is the one that best predicts each solved point from the others.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from pyomo_probit.arrays import Array

PERCENTILES = 10, 50, 90

_SOLVED_POINTS = 16
_SURFACE_POINTS = 2**14
_LENGTHS = np.geomspace(1.5, 24, 9)  # in widths of a range
_NUGGETS = 10.0 ** np.arange(-10, -3, 2)  # of the process's variance: the noise that a point may have


def sobol_points(ranges: Array, count: int = _SOLVED_POINTS) -> Array:
    """Factors by point and assumption, from a low and a high factor for each assumption.

    Each point is the middle of its cell, so every assumption has one point in each of `count` equal shares.
    """
    cells = np.floor(qmc.Sobol(len(ranges), seed=0).random(count) * count)
    score = ndtri((cells + 0.5) / count) / ndtri(PERCENTILES[-1] / 100)
    low, high = np.log(ranges.T)
    return np.exp(np.where(score < 0, -score * low, score * high))


def percentiles(ranges: Array, factors: Array, figures: Array) -> Array:
    """The percentiles of each figure, from its values at the solved points and their factors."""
    width = np.ptp(np.log(ranges), axis=1)
    solved, wanted = (np.log(own) / width for own in (factors, sobol_points(ranges, _SURFACE_POINTS)))
    return np.column_stack([np.percentile(_surface(solved, own)(wanted), PERCENTILES) for own in figures.T])


def _surface(points: Array, values: Array) -> Callable[[Array], Array]:
    """A function through these values. Its leave-one-out errors are `weights / diag(inverse)`."""
    centred = values - values[0]

    def kernel(at: Array, length: float) -> Array:
        return np.exp(-((at[:, None] - points) ** 2).sum(axis=2) / (2 * length**2))

    def fitted(length: float, nugget: float) -> tuple[float, float, Array]:
        inverse = np.linalg.inv(kernel(points, length) + nugget * np.eye(len(points)))
        weights = inverse @ centred
        return float(np.linalg.norm(weights / np.diag(inverse))), length, weights

    _, length, weights = min((fitted(a, b) for a in _LENGTHS for b in _NUGGETS), key=lambda each: each[0])
    return lambda at: values[0] + kernel(at, length) @ weights
