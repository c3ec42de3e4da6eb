"""The one estimator of sampling error.

A figure is found under a sample's own draws, and again under `n` independent *replicates*. With `s` the
spread of the replicates, scaled to the size of the sample, and `d` the figure's distance from their mean,

    standard_error**2 = (s * t / 1.96)**2 + max(d**2 - 3 * variance of d, 0)

Here `t` is the 97.5% point of Student's t with `n - 1` degrees of freedom, so that 1.96 errors make a 95%
interval however few the replicates. The second term is the square of the bias that chance cannot explain.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from pyomo_probit.arrays import Array

SAMPLING_ONLY = (
    "The errors are those of sampling alone. Doubt about the assumptions is usually far greater: see what_if."
)
"""What is said once, wherever standard errors are printed."""

_UNEXPLAINED = 3.0
"""The multiple of its variance up to which a squared distance is put down to chance, and not to bias. It is
about the 90% point, so an unbiased figure's stated error hardly grows."""


@dataclass(frozen=True, eq=False)
class Replicated:
    """Some figures, one a row. Two that share their draws can be subtracted, and their common noise cancels.

    Attributes:
        value: Under the sample's own draws.
        noise: How far another sample of that size strays, one replicate a column.
        unbiased: The mean of the replicates, which owes nothing to the sample's own draws.
        unbiased_noise: How far that mean strays, one replicate a column.
    """

    value: Array
    noise: Array
    unbiased: Array
    unbiased_noise: Array

    @classmethod
    def of(cls, value: Array, alike: Array, exact: Array, variance_ratio: float = 1.0) -> Replicated:
        """The figures, from replicates that are made `alike` the sample and `exact` ones without its bias.

        Each replicate is a column.

        `variance_ratio` is the sample's variance over that of a replicate, which may have fewer draws.
        """
        noise = np.sqrt(variance_ratio) * _centred(alike)
        about_mean = _centred(exact)
        return cls(value, noise, exact[:, 0] - about_mean[:, 0], about_mean / np.sqrt(exact.shape[1]))

    @classmethod
    def certain(cls, value: Array, replicates: int) -> Replicated:
        none = np.zeros((len(value), replicates))
        return cls(value, none, value, none)

    @classmethod
    def stacked(cls, *parts: Replicated) -> Replicated:
        return cls(*(np.concatenate(each) for each in zip(*(vars(part).values() for part in parts))))

    @property
    def replicates(self) -> int:
        return self.noise.shape[1]

    def __getitem__(self, rows: Array | slice) -> Replicated:
        return Replicated(*(part[rows] for part in vars(self).values()))

    def placed(self, rows: Array, size: int) -> Replicated:
        """The figures in the given rows of `size` figures, of which the others are zero."""
        return self.map(lambda cases: _scattered(cases, rows, size))

    def __add__(self, other: Replicated) -> Replicated:
        return Replicated(*(own + its for own, its in zip(vars(self).values(), vars(other).values())))

    def __sub__(self, other: Replicated) -> Replicated:
        return Replicated(*(own - its for own, its in zip(vars(self).values(), vars(other).values())))

    def map(self, function: Callable[[Array], Array]) -> Replicated:
        """Any other figures, given as a function of these. It takes one case a column, `value` first."""
        value, unbiased = self.value[:, None], self.unbiased[:, None]
        cases = function(np.hstack([value, value + self.noise, unbiased, unbiased + self.unbiased_noise]))
        own, other = np.hsplit(cases, 2)
        return Replicated(own[:, 0], own[:, 1:] - own[:, :1], other[:, 0], other[:, 1:] - other[:, :1])

    def independent(self) -> Replicated:
        """The figures by the replicates alone, for a design that was tuned to the sample's own draws."""
        return Replicated(self.unbiased, self.unbiased_noise, self.unbiased, self.unbiased_noise)

    @property
    def spread(self) -> Array:
        return np.sqrt(_variance(self.noise)) * self._student(0.025) / ndtri(0.975)

    @property
    def bias(self) -> Array:
        return np.sqrt(np.maximum((self.value - self.unbiased) ** 2 - _UNEXPLAINED * self._distance**2, 0))

    @property
    def standard_error(self) -> Array:
        return np.hypot(self.spread, self.bias)

    def margin(self, chance: float) -> Array:
        """How far the replicates' mean exceeds the value with this chance, if there is no bias."""
        return self._student(chance) * self._distance

    @property
    def _distance(self) -> Array:
        return np.sqrt(_variance(self.noise) + _variance(self.unbiased_noise))

    def _student(self, chance: float) -> float:
        return float(stdtrit(self.replicates - 1, 1 - chance))


def is_noise(figure: Array | float, standard_error: Array | float) -> Array:
    """Whether the 95% interval holds zero."""
    return np.abs(figure) <= ndtri(0.975) * standard_error


def _scattered(cases: Array, rows: Array, size: int) -> Array:
    placed = np.zeros((size, cases.shape[1]))
    placed[rows] = cases
    return placed


def _centred(replicates: Array) -> Array:
    """The replicates less their mean, found so that equal replicates give exact zeros."""
    apart = replicates - replicates[:, :1]
    return apart - apart.mean(axis=1, keepdims=True)


def _variance(deviations: Array) -> Array:
    return (deviations**2).sum(axis=1) / (deviations.shape[1] - 1)
