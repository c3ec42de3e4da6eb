"""An origin's corridor: the arcs that one of its trips may take in some draw. No other arc is searched.

A route is taken only if it seems the cheapest way to *every* node on it. At each node it is a *rival* of the
route with the least mean cost, which is the node's `distance`. The rival's mean cost less that is its *gap*.
The errors can close a gap of about `k` deviations of the two routes' difference, which is the node's *reach*:

    reach = subsidies + g
    g**2 = k**2 * (variance + (ratio * distance + excess) + max(ratio, gamma_scale) * g)

Here `variance` is the best route's. No route has a variance above `ratio` times its cost plus `excess`,
however congested it is, so the other two terms bound that of a rival whose gap is `g`. A gamma's long upper
tail can close a gap of `k**2` times the gamma's scale, and `gamma_scale` is the largest on the best route.
Searches on mean costs count a subsidy only down to a cost of zero, and `subsidies` is what they leave out.

A node's *slack* is the largest gap with which a route can arrive there, and still go on to a destination
within the reach of every later node. The corridor is the arcs whose gap is within their head's slack.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pyomo_probit.arrays import Array
from pyomo_probit.loading.all_routes.chain_errors import ChainErrors
from pyomo_probit.loading.problem import LoadingProblem
from pyomo_probit.runtime.kernels import inner_kernel

_MISSED_DRAWS = 0.1
"""Of an origin's draws: how many would take a rival at the very edge of the corridor, if that rival shared no
link with the best route. It sets `k`, which is 3 for 72 draws and 4.3 for 10,000. Routes do share links, so
far fewer are missed."""


class Corridor(NamedTuple):
    """What sets the reach of a node, at one pass's costs."""

    deviations: float  # `k`
    bounds: Array  # by layer: `ratio`, `excess`, `subsidies`, and the largest `gamma_scale`


def corridor_deviations(draws: float) -> float:
    """`k`, for this many draws from a mean origin."""
    return float(-ndtri(_MISSED_DRAWS / max(draws, 72)))


def corridor_for(problem: LoadingProblem, errors: ChainErrors, deviations: float) -> Corridor:
    """The figures that bound a rival's variance under these errors.

    Any `ratio` gives a bound, if `excess` is all the variance that chains have beyond `ratio * cost`.
    It is tightest for a mean trip if the variances of the chains with a higher ratio sum to that trip's.
    """
    is_open = np.isfinite(errors.mean)
    mean, scale, gamma_scale = (
        np.where(is_open, each, 0).reshape(problem.layout.layers, -1)
        for each in (errors.mean, errors.scale, errors.gamma_scale)
    )
    cost, variance = np.maximum(mean, 0), scale**2
    ratios = np.divide(variance, cost, out=np.zeros_like(cost), where=cost > 1e-100)
    order = np.argsort(-ratios, axis=1)
    is_beyond = (
        np.take_along_axis(variance * (ratios > 0), order, 1).cumsum(axis=1) >= problem.trip_deviation**2
    )
    ratio = (np.take_along_axis(ratios, order, 1) * is_beyond).max(axis=1)
    excess = np.maximum(variance - ratio[:, None] * cost, 0).sum(axis=1)
    bounds = np.column_stack([ratio, excess, (cost - mean).sum(axis=1), gamma_scale.max(axis=1)])
    return Corridor(deviations, bounds)


@inner_kernel
def reach(corridor: Corridor, layer: int, distance: float, variance: float, gamma_scale: float) -> float:
    """The reach of a node whose best route has this mean cost, variance and largest scale of a gamma."""
    bounds, square = corridor.bounds[layer], corridor.deviations**2
    ratio, excess, subsidies = bounds[0], bounds[1], bounds[2]
    half = square * max(ratio, gamma_scale) / 2
    return subsidies + half + np.sqrt(half**2 + square * (variance + ratio * distance + excess))


@inner_kernel
def horizon(corridor: Corridor, layer: int, distance: float) -> float:
    """The greatest mean cost of a node in the corridor, if no destination costs more than `distance`."""
    bounds = corridor.bounds[layer]
    return distance + reach(corridor, layer, distance, bounds[0] * distance + bounds[1], bounds[3])
