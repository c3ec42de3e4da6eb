"""Errors on links, for searches over all routes: normal, gamma or censored.

A link is perceived to cost `max(mean + scale * z, least)`, where `z` is one of `QUANTILES` equally likely
values from a table with mean 0 and variance 1.

A gamma error makes the perceived free-flow time gamma distributed, with the mean `t` and the link's
variance, so with the shape `t**2 / variance`. It is never negative, routes get exactly the probit's means
and covariances, and where `variance = beta * t` the pieces of a link add up to the whole. Shapes are
rounded down to a band, which leaves the mean and the variance exact.

The gamma of a very short link is all but zero in most draws, so its rivals would tie and their flows would
jump. Part of such a link's mean therefore has a smooth error of its own size, which gives ties a density.
The rest carries the variance.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammainc, gammaincinv, ndtri

from pyomo_probit.arrays import Array
from pyomo_probit.loading.problem import LoadingProblem

_SMOOTH_SHARE = 0.45
_SHORT = 1 / 32
"""The part of the mean that is smooth, up to this shape. Beyond it the part falls with the cube of the shape.
That still breaks exact ties, and leaves a link that is cut in pieces much as it was."""

_SMOOTH_SHAPE = 3
"""Of that part's own gamma. Trips then take about as many links across a junction of very short ones as they
do under the plain gamma. A lower shape sends more of them the long way round."""

QUANTILES = 1024
_EDGES = np.arange(QUANTILES + 1) / QUANTILES  # of the strata, as probabilities
_BANDS_PER_DOUBLING = 8  # So rounding adds at most 4.4% to a link's skewness.
_LOWEST_BAND = -7 * _BANDS_PER_DOUBLING  # Below it, too few quantiles are left to carry the variance.
_NORMAL_BAND = 14 * _BANDS_PER_DOUBLING  # From here the skewness is under 0.016, and is left out.


class LinkErrors(NamedTuple):
    """The perception errors by group and element. `mean` is infinite where the class is banned."""

    mean: Array
    scale: Array
    least: Array
    table: Array  # the link's place among `bands`
    bands: Array  # those in use, and last the normal one
    number: Array  # of the link's draws


def link_errors(problem: LoadingProblem, costs: Array, kind: str, inflation: float = 1.0) -> LinkErrors:
    """The errors at these costs, with every deviation multiplied by `inflation`."""
    layout = problem.layout
    mean = np.where(problem.banned, np.inf, costs[layout.mean])
    scale = inflation * costs[layout.deviation]
    time = np.maximum(costs[layout.floor], 0)
    band = np.full(len(mean), _NORMAL_BAND)
    least = mean - time
    width = scale.copy()  # of most of the error
    if kind == "normal":
        least = np.full(len(mean), -np.inf)
    elif kind == "censored":
        least = np.maximum(least, 0)
    else:
        skewed = _is_gamma(time, scale)
        band[skewed] = _band(time[skewed], scale[skewed])
        scale[skewed] = np.minimum(scale[skewed], time[skewed] / np.sqrt(_shape(band[skewed])))
        width[skewed] = np.minimum(scale, time)[skewed]

    # A link with no error gets a trace of one, which shares trips out evenly among routes that tie.
    trace = inflation * problem.trace * problem.trip_deviation
    certain = width <= trace
    band[certain] = 0
    scale[certain] = trace
    least[certain] = mean[certain]
    mean[certain] += trace
    bands, table = np.unique(np.r_[band, _NORMAL_BAND], return_inverse=True)
    return LinkErrors(mean, scale, least, table[:-1], bands, np.tile(problem.element_numbers, layout.groups))


def error_slopes(problem: LoadingProblem, costs: Array, entries: Array) -> Array:
    """d perceived cost / d entry, for these deviations and floors among the costs: entries by quantiles."""
    layout = problem.layout
    normal = standard_errors(_NORMAL_BAND)
    slopes = np.zeros((len(entries), QUANTILES))
    for row, entry in enumerate(entries.tolist()):
        link = entry % layout.mean.stop
        is_floor = entry >= layout.floor.start
        deviation, time = costs[layout.deviation][link], costs[layout.floor][link]
        if problem.errors == "normal" or deviation == 0:
            slopes[row] = 0 if is_floor else normal
        elif problem.errors == "gamma" and _is_gamma(time, deviation):
            band = int(_band(time, deviation))
            half = _BANDS_PER_DOUBLING // 2
            higher, lower = min(band + half, _NORMAL_BAND), max(band - half, _LOWEST_BAND)
            by_log_shape = (standard_errors(higher) - standard_errors(lower)) / np.log(
                _shape(higher) / _shape(lower)
            )
            by_log_shape *= band < _NORMAL_BAND
            slopes[row] = (
                2 * deviation / time * by_log_shape if is_floor else standard_errors(band) - 2 * by_log_shape
            )
        else:
            censored = deviation * normal < -time
            slopes[row] = -1.0 * censored if is_floor else normal * ~censored
    return slopes


def _is_gamma(time: Array, deviation: Array) -> Array:
    """A link with a variance but no time has no gamma error, and is censored."""
    return (time > 0) & (deviation > 0)


def _band(time: Array, deviation: Array) -> Array:
    # The nudge keeps a shape on the edge of a band inside it, whatever the time unit.
    exact = 2 * _BANDS_PER_DOUBLING * (np.log2(time) - np.log2(deviation)) + 1e-9
    return np.floor(np.clip(exact, _LOWEST_BAND, _NORMAL_BAND)).astype(int)


def _shape(band: Array | int) -> Array:
    return np.exp2(np.divide(band, _BANDS_PER_DOUBLING))


@lru_cache(maxsize=8)
def quantile_tables(bands: tuple[int, ...], is_smoothed: bool = True) -> Array:
    """Bands by quantiles."""
    return np.array([standard_errors(band, is_smoothed) for band in bands], dtype=np.float32)


@cache
def standard_errors(band: int, is_smoothed: bool = True) -> Array:
    """The mean of the standardised error in each stratum, spread a little so that the variance is 1."""
    if band == _NORMAL_BAND:
        means = -np.diff(np.exp(-(ndtri(_EDGES) ** 2) / 2))
        return means / means.std()
    shape = float(_shape(band))
    means = _gamma_means(shape) / _gamma_means(shape).max()
    share = is_smoothed * _SMOOTH_SHARE * min(_SHORT / shape, 1) ** 3
    smooth = share * _gamma_means(_SMOOTH_SHAPE)

    def spread(power: float) -> Array:
        """A power of the values keeps them above zero, which a stretch would not."""
        raised = means**power
        return ((1 - share) * raised / raised.mean() + smooth - 1) * np.sqrt(shape)

    return spread(brentq(lambda power: spread(power).var() - 1, 0.5, 8))


@cache
def _gamma_means(shape: float) -> Array:
    """The mean in each stratum, of a gamma whose own mean is 1."""
    return np.diff(gammainc(shape + 1, gammaincinv(shape, _EDGES))).clip(0) * QUANTILES
