"""Smoothed choice among a pair's options, averaged over its draws, with derivatives.

In one draw the shares are `W = G * u / (G @ u)` with `u = exp(-cost / tau)`, and the smoothed least
cost is `-tau * log(G @ u)`. Its derivatives in the pair's features are cumulants under `W`: the
gradient is the mean, the Hessian is `-covariance / tau`, and the third follows from the change in `W`.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.loading.route_draws import Features, RouteDraws
from pyomo_probit.runtime.first_run import wait_for_helper
from pyomo_probit.runtime.kernels import lean_kernel

_TILE = 256  # draws at a time, so that a pair's shares stay in cache
_NEGLIGIBLE = 1e-16


class Moments(NamedTuple):
    """`S` by pair, its gradient by feature, and a square block of derivatives per pair."""

    expected_cost: Array
    gradient: Array
    block_start: Array
    blocks: Array


@lean_kernel
def exp_of_negative(x: float) -> float:
    """`exp(x)` for `x <= 0` by arithmetic that vectorises, and 0 below 1e-20."""
    y = max(x, -46.0) / 128
    total = 1.0
    for order in range(13, 0, -1):
        total = 1.0 + total * (y * (1.0 / order))
    for _ in range(7):
        total *= total
    return total if x > -46.0 else 0.0


def moments(draws: RouteDraws, cost: Array, along: Array, chunk: tuple[int, int], out: Moments) -> None:
    """Fill `out`. Its blocks are Hessians, or their derivatives in `along` if that is given."""
    wait_for_helper()
    most = np.diff(draws.features.start[chunk[0] : chunk[1] + 1]).max()
    _moments(draws, cost, along, chunk, out, np.empty((3, most * _TILE)), np.empty((5, most)))


def compile_moments() -> None:
    """Compile the longest kernel of the route loading, by running it on one pair with one option."""
    span = np.arange(2, dtype=np.int64)
    one = np.ones(1, np.int64)
    features = Features(span, one, 0 * span, np.zeros(0))
    draws = RouteDraws(
        features, one, np.ones(1), span, np.ones(1, np.float32), np.zeros(1, bool), np.zeros(1)
    )
    moments(draws, np.zeros(1), np.zeros(0), (0, 1), Moments(np.empty(1), np.empty(1), span, np.empty(1)))


@lean_kernel
def _moments(
    draws: RouteDraws,
    cost: Array,
    along: Array,
    chunk: tuple[int, int],
    out: Moments,
    space: Array,
    rows: Array,
) -> None:
    features = draws.features
    scratch = space[2]
    exponents = rows[0]
    totals = rows[1]
    unused = rows[2]
    u = rows[3]
    direction = rows[4]
    for pair in range(chunk[0], chunk[1]):
        at = features.start[pair]
        size = features.start[pair + 1] - at
        options = features.options[pair]
        count = draws.counts[pair]
        tau = draws.tau[pair]
        table = draws.table[draws.start[pair] : draws.start[pair + 1]].reshape((size, count))
        member = features.member[features.member_start[pair] : features.member_start[pair + 1]]
        member = member.reshape((size - options, options))
        block = out.blocks[out.block_start[pair] : out.block_start[pair + 1]].reshape((size, size))
        gradient = out.gradient[at:]
        least = np.inf
        width = min(count, _TILE)
        log_sum = 0.0
        for i in range(options):
            least = min(least, cost[at + i])
        for i in range(size):
            gradient[i] = 0.0
            for j in range(size):
                block[i, j] = 0.0
            exponents[i] = ((least if i < options else 0.0) - cost[at + i]) / tau
            u[i] = math.exp(min(exponents[i], 0.0))
            direction[i] = along[at + i] / -tau if len(along) else 0.0
        shares = space[0, : size * width].reshape((size, width))
        change = space[1, : size * width].reshape((size, width))
        for first in range(0, count, width):
            if draws.logged[pair]:
                log_sum += _weigh_logged(table, first, exponents, member, shares, scratch[:width])
            else:
                _weigh(table, first, u[:options], shares)
            log_sum += _normalise(shares, options, scratch[:width], totals)
            if size > options:
                _add_link_rows(table, first, member, shares, totals)
            for i in range(size):
                gradient[i] += totals[i] / count
            weights = shares
            if len(along):
                weights = change
                _change_shares(table, first, direction, member, shares, change, scratch[:width])
                _add_link_rows(table, first, member, change, unused)
            if size > options:
                _add_second_moments(table, first, member, weights, block)
            for turn in range(2 if len(along) else 1):
                _subtract_products(
                    shares if turn else weights, weights if turn else shares, totals, options, block
                )
        out.expected_cost[pair] = least + draws.offset[pair] - tau * log_sum / count
        for i in range(size):
            for j in range(i + 1):
                block[i, j] = block[j, i] = block[i, j] / (-tau * count)
        for i in range(options):  # Raising every option alike moves no one.
            for j in range(options):
                block[i, i] -= block[i, j] * (j != i)


@lean_kernel
def _per_draw(table: Array, first: int, value: Array, member: Array, r: int, out: Array) -> None:
    """Add to `out` what a vector over the features comes to for option `r`, draw by draw."""
    links, options = member.shape
    for n in range(len(out)):
        out[n] += value[r]
    for j in range(links):
        z = table[options + j, first:]
        weight = member[j, r] * value[options + j]
        for n in range(len(out)):
            out[n] += weight * z[n]


@lean_kernel
def _weigh_logged(
    table: Array, first: int, exponent: Array, member: Array, shares: Array, top: Array
) -> float:
    for n in range(len(top)):
        top[n] = -np.inf
    for r in range(member.shape[1]):
        row = table[r, first:]
        for n in range(len(top)):
            shares[r, n] = row[n]
        _per_draw(table, first, exponent, member, r, shares[r])
        for n in range(len(top)):
            top[n] = max(top[n], shares[r, n])
    for r in range(member.shape[1]):
        for n in range(len(top)):
            shares[r, n] = exp_of_negative(shares[r, n] - top[n])
    return _sum(top)


@lean_kernel
def _weigh(table: Array, first: int, u: Array, shares: Array) -> None:
    for r in range(len(u)):
        factor = u[r]
        start = np.uint64(first)
        for n in range(np.uint64(shares.shape[1])):
            root = np.float64(table[r, start + n])
            root *= root
            root *= root
            shares[r, n] = root * root * factor


@lean_kernel
def _normalise(shares: Array, options: int, total: Array, totals: Array) -> float:
    """Scale each draw's weights to sum to 1, and put each option's sum in `totals`.

    Returns the sum of the logs of what each draw was scaled by.
    """
    width = np.uint64(len(total))
    for n in range(width):
        total[n] = shares[0, n]
    for r in range(1, options):
        for n in range(width):
            total[n] += shares[r, n]
    # One log for all: add up the binary exponents, and multiply the mantissas.
    bits = total.view(np.int64)
    exponents = 0
    mantissas = 1.0
    for n in range(width):
        exponents += (bits[n] >> 52) - 1023
        mantissas *= 1.0 + (bits[n] & (2**52 - 1)) * 2.0**-52
    for n in range(width):
        total[n] = 1.0 / total[n]
    for r in range(options):
        added = 0.0
        for n in range(width):
            share = shares[r, n] * total[n]
            shares[r, n] = share if share > 1e-100 else 0.0  # Denormal products are slow.
            added += share
        totals[r] = added
    return math.log(mantissas) + exponents * math.log(2.0)


@lean_kernel
def _add_link_rows(table: Array, first: int, member: Array, weights: Array, totals: Array) -> None:
    """Below the options' weights, put each live link's feature under them, and total those rows."""
    links, options = member.shape
    for j in range(links):
        z, row = table[options + j, first:], weights[options + j]
        _clear(row)
        for r in range(options):
            for n in range(len(row)):
                row[n] += member[j, r] * weights[r, n] * z[n]
        totals[options + j] = _sum(row)


@lean_kernel
def _change_shares(
    table: Array, first: int, along: Array, member: Array, shares: Array, change: Array, mean: Array
) -> None:
    _clear(mean)
    for r in range(member.shape[1]):
        _clear(change[r])
        _per_draw(table, first, along, member, r, change[r])
        for n in range(len(mean)):
            mean[n] += shares[r, n] * change[r, n]
    for r in range(member.shape[1]):
        for n in range(len(mean)):
            change[r, n] = shares[r, n] * (change[r, n] - mean[n])


@lean_kernel
def _add_second_moments(table: Array, first: int, member: Array, weights: Array, block: Array) -> None:
    """Add the weighted products of features to the rows of the live links."""
    links, options = member.shape
    for j in range(links):
        z = table[options + j, first:]
        for r in range(options):
            total = 0.0
            for n in range(weights.shape[1]):
                total += weights[r, n] * z[n]
            block[options + j, r] += member[j, r] * total
            for k in range(j + 1):
                other = table[options + k, first:]
                total = 0.0
                for n in range(weights.shape[1]):
                    total += weights[r, n] * z[n] * other[n]
                block[options + j, options + k] += member[j, r] * member[k, r] * total


@lean_kernel
def _subtract_products(left: Array, right: Array, size: Array, options: int, block: Array) -> None:
    """Subtract `left @ right.T` from the lower triangle, skipping options of no `size`.

    The options' diagonal is left out too: it follows from the rest of its row.
    """
    for i in range(len(left)):
        stop = i + 1 if i >= options else i * (size[i] > _NEGLIGIBLE)
        for j in range(0, stop - 1, 2):  # two at a time, which halves the loads of `left`
            first = second = 0.0
            for n in range(left.shape[1]):
                first += left[i, n] * right[j, n]
                second += left[i, n] * right[j + 1, n]
            block[i, j] -= first
            block[i, j + 1] -= second
        if stop % 2:
            last = 0.0
            for n in range(left.shape[1]):
                last += left[i, n] * right[stop - 1, n]
            block[i, stop - 1] -= last


# NumPy's own forms of these two take numba seconds to compile.
@lean_kernel
def _sum(values: Array) -> float:
    total = 0.0
    for n in range(len(values)):
        total += values[n]
    return total


@lean_kernel
def _clear(values: Array) -> None:
    for n in range(len(values)):
        values[n] = 0.0
