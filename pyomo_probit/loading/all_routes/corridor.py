"""An origin's corridor: the arcs that one of its trips may take in some draw. No other arc is searched.

A route is taken only if it seems the cheapest way to *every* node on it. Call its mean cost to a node, less
the least mean cost, its *gap* there. The errors of the two routes can close a gap of `k` deviations of their
difference, which is the node's *reach*:

    reach = subsidies + g,    g**2 = k**2 * (variance of the best route + most variance of a rival)

A rival that costs `distance + g` has a variance of at most `ratio * (distance + g) + excess`. That holds
however congested either route is. A gamma's long upper tail needs a gap of `k**2` times its scale as well, so
the factor on `g` is the greater of `ratio` and the largest such scale on the best route. Searches on mean
costs count a subsidy only down to a cost of zero, and `subsidies` is the sum of what they leave out.

A node's *slack* is the largest gap with which a route can arrive there, and still go on to a destination
within the reach of every later node. The corridor is the arcs whose gap is within their head's slack.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pyomo_probit.arrays import Array
from pyomo_probit.loading.link_errors import LinkErrors
from pyomo_probit.loading.problem import LoadingProblem
from pyomo_probit.runtime.kernels import inner_kernel

_MISSED_DRAWS = 0.1
"""Of an origin's draws: how many would take a rival at the very edge of the corridor, if that rival shared no
link with the best route. It sets `k`, which is 3 for 72 draws and 4.3 for 10,000. Routes do share links, so
far fewer are missed."""

_LONGEST_TAIL = 12  # deviations: no table of errors has a gamma with a larger scale


class Corridor(NamedTuple):
    """What sets the reach of a node, at one pass's costs."""

    deviations: float  # `k`
    tail: Array  # by group and element: the scale of its gamma error
    bounds: Array  # by group: `ratio`, `excess`, `subsidies`, and the largest of `tail`


def corridor_deviations(draws: float) -> float:
    """`k`, for this many draws from a mean origin."""
    return float(-ndtri(_MISSED_DRAWS / max(draws, 72)))


def corridor_for(problem: LoadingProblem, errors: LinkErrors, deviations: float) -> Corridor:
    """Any `ratio` gives a bound, if `excess` is all the variance that elements have beyond that ratio.

    The bound is tightest for a mean trip if the elements with a higher ratio have that trip's variance.
    """
    groups, is_open = problem.layout.groups, np.isfinite(errors.mean)
    mean, scale = (np.where(is_open, each, 0).reshape(groups, -1) for each in (errors.mean, errors.scale))
    time = np.subtract(errors.mean, errors.least, out=np.ones(len(is_open)), where=is_open)
    tail = np.minimum(scale**2 / np.maximum(time, 1e-100).reshape(groups, -1), _LONGEST_TAIL * scale)
    cost, variance = np.maximum(mean, 0), scale**2
    ratios = np.divide(variance, cost, out=np.zeros_like(cost), where=cost > 1e-100)
    order = np.argsort(-ratios, axis=1)
    is_beyond = (
        np.take_along_axis(variance * (ratios > 0), order, 1).cumsum(axis=1) >= problem.trip_deviation**2
    )
    ratio = (np.take_along_axis(ratios, order, 1) * is_beyond).max(axis=1)
    excess = np.maximum(variance - ratio[:, None] * cost, 0).sum(axis=1)
    bounds = np.column_stack([ratio, excess, (cost - mean).sum(axis=1), tail.max(axis=1)])
    return Corridor(deviations, tail.ravel(), bounds)


@inner_kernel
def reach(corridor: Corridor, group: int, distance: float, variance: float, tail: float) -> float:
    """That of a node whose best route has this mean cost, variance and largest scale of a gamma."""
    ratio, excess, subsidies = corridor.bounds[group, 0], corridor.bounds[group, 1], corridor.bounds[group, 2]
    square = corridor.deviations**2
    half = square * max(ratio, tail) / 2
    return subsidies + half + np.sqrt(half**2 + square * (variance + ratio * distance + excess))


@inner_kernel
def horizon(corridor: Corridor, group: int, distance: float) -> float:
    """The greatest mean cost of a node in the corridor, if no destination costs more than `distance`."""
    ratio, excess, tail = corridor.bounds[group, 0], corridor.bounds[group, 1], corridor.bounds[group, 3]
    return distance + reach(corridor, group, distance, ratio * distance + excess, tail)
