"""The frozen draws of the route loading: digitally shifted Sobol points along each pair's axes."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from pyomo_probit.arrays import Array, starts
from pyomo_probit.loading.draws import QUANTILES, mix
from pyomo_probit.loading.route_errors import Axes
from pyomo_probit.runtime.kernels import kernel
from pyomo_probit.runtime.threads import run, split

MOST_DRAWS = 2**20
_WIDEST = 600.0  # exp(-600) is still a normal float


class Features(NamedTuple):
    """What a pair's costs consist of: its options, then the deviations of its live links.

    `member` holds, for each live link, how much of its error each option carries.
    """

    start: Array
    options: Array
    member_start: Array
    member: Array


class RouteDraws(NamedTuple):
    """The frozen draws: a table for each pair, features by draws, stored from `start`.

    An option's row holds `G = exp(-error / tau)`, scaled so that each draw's largest is 1, as its eighth
    root: that fits in single precision, which halves the memory that each evaluation reads. Where `G`
    would underflow or a link is live, the pair is `logged` and the row is `log G`. A live link's row
    is its standardised error.
    `offset` is what the scaling took off the expected cost.
    """

    features: Features
    counts: Array
    tau: Array
    start: Array
    table: Array
    logged: Array
    offset: Array


def share_out(draws: int, demand: Array) -> Array:
    """A power of two for each pair, in proportion to its demand, from `draws / 8` to `4 * draws`."""
    relative = np.clip(demand / demand.mean(), 1 / 8, 4) if demand.any() else np.ones(len(demand))
    return np.clip(2 ** np.round(np.log2(draws * relative)), 4, MOST_DRAWS).astype(np.int64)


def make_draws(features: Features, axes: Axes, count: Array, tau: Array, key: np.uint64) -> RouteDraws:
    count = np.where(axes.dimensions > 0, count, 1)
    size = np.diff(features.start) * count
    start = starts(size)
    draws = RouteDraws(
        features,
        count,
        tau,
        start,
        np.empty(start[-1], np.float32),
        np.empty(len(count), bool),
        np.empty(len(count)),
    )
    points = _sobol(-(-max(int(axes.dimensions.max()), 1) // 16) * 16, int(count.max()))

    def fill(chunk: tuple[int, int]) -> None:
        _fill(draws, axes, points, QUANTILES, key, chunk)
        plain = np.flatnonzero(np.diff(np.r_[False, ~draws.logged[chunk[0] : chunk[1]], False])) + chunk[0]
        for first, last in plain.reshape(-1, 2):
            part = draws.table[start[first] : start[last]]
            np.exp(np.divide(part, 8, out=part), out=part)

    run(fill, split(size, 1e5, most=64))
    return draws


@lru_cache(maxsize=4)
def _sobol(dimensions: int, count: int) -> Array:
    """The leading 16 bits of each coordinate, dimensions by points."""
    points = qmc.Sobol(dimensions, scramble=False).random_base2(count.bit_length() - 1)
    return np.ascontiguousarray((points * 2**16).astype(np.uint16).T)


@kernel
def _fill(
    draws: RouteDraws, axes: Axes, points: Array, quantiles: Array, key: np.uint64, chunk: tuple[int, int]
) -> None:
    for pair in range(chunk[0], chunk[1]):
        count = draws.counts[pair]
        options = draws.features.options[pair]
        dimensions = axes.dimensions[pair]
        stored = draws.table[draws.start[pair] : draws.start[pair + 1]].reshape((-1, count))
        table = np.zeros(stored.shape)
        z = np.empty(count)
        for dimension in range(dimensions):
            shift = np.uint16(mix(mix(key, pair), dimension))
            for n in range(count):
                z[n] = quantiles[np.uint16(points[dimension, n] ^ shift)]
            mean = z.sum() / count
            for row in range(len(table)):
                weight = axes.values[axes.start[pair] + row * dimensions + dimension]
                if row < options:
                    weight /= -draws.tau[pair]
                for n in range(count):
                    table[row, n] += weight * (z[n] - mean)
        z[:] = -np.inf
        for row in range(options):
            for n in range(count):
                z[n] = max(z[n], table[row, n])
        too_wide = 0
        for row in range(options):
            for n in range(count):
                table[row, n] -= z[n]
                too_wide += table[row, n] < -_WIDEST
        for row in range(len(table)):
            for n in range(count):
                stored[row, n] = table[row, n]
        draws.logged[pair] = too_wide > 0 or len(table) > options
        draws.offset[pair] = -draws.tau[pair] * z.sum() / count
