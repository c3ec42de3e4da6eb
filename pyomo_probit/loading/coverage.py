"""When a generated set of routes needs more."""

from typing import TypeVar

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.loading.interface import Loading

Listed = TypeVar("Listed", bound=Loading)

_UNCOVERED = 1e-4
"""The share of trips whose best route may be missing, which is below the sampling error."""

_DESIGN_UNCOVERED = 3e-5
_UNCOVERED_IN_A_PAIR = 0.05
"""The same after a design has moved: of all trips, and of any one pair's. The first is low because an
optimiser profits from a missing route: it can steer trips with tolls that would in truth send them down that
route. Much lower, and the few searches that miss by chance would add a round to most designs."""

_COVERED = 0.5
"""Of a trip's deviation. Routes are sought under errors that are larger by this share, so they still cover
costs that have moved this far."""


def with_missing_routes(loading: Listed, costs: Array, weights: Array, is_change: bool) -> Listed:
    """The refreshed loading, if it misses routes at these costs and that mends most of it; else the same."""
    problem = loading.problem
    moved = np.abs(costs - loading.anchor)[problem.layout.mean].max()
    if is_change and moved <= _COVERED * problem.trip_deviation:
        return loading
    share = weights / (weights.sum() or 1.0)
    missed = loading.uncovered(costs)
    if is_change and missed.max() > _UNCOVERED_IN_A_PAIR:
        return loading.refreshed(costs, weights)
    allowed = _DESIGN_UNCOVERED if is_change else _UNCOVERED
    if missed @ share <= allowed / (tuning.SMALL_SAMPLE**1.5 if loading.is_small else 1):
        return loading
    fresh = loading.refreshed(costs, weights, is_small=loading.is_small)
    return fresh if fresh.uncovered(costs) @ share <= missed @ share / 2 else loading
