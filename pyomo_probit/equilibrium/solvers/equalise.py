"""Shifting flow between each pair's options until their costs are equal, with linear link times."""

from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.runtime.kernels import inner_kernel, lean_kernel


class Linearised(NamedTuple):
    """An option costs `cost`, plus `own_slope` times its own gain in flow, plus its links' added time."""

    options: RouteSet
    cost: Array
    own_slope: Array
    link_slope: Array
    pce: Array  # this and the next by pair
    first_link: Array  # where its period begins in `link_slope`


def equalise(linear: Linearised, flow: Array, goal: float, most_passes: int) -> Array:
    """The change in each option's flow that brings the total excess cost down to `goal`."""
    gain = np.zeros(len(flow))
    added_time = np.zeros(len(linear.link_slope))
    on_best = np.zeros(len(added_time), bool)
    contested = np.flatnonzero(np.diff(linear.options.pair_start) > 1)
    excess = np.zeros(len(contested))
    for _ in range(most_passes):
        _shift_each(linear, contested, 1, flow, gain, added_time, on_best, excess)
        if (total := excess.sum()) <= goal:
            break
        # Most of the excess sits in a few pairs, so those are visited again before the next full pass.
        worst = contested[excess > total / len(excess) / 4]
        _shift_each(linear, worst, 4, flow, gain, added_time, on_best, excess)
    return gain


@lean_kernel
def _shift_each(
    linear: Linearised,
    pairs: Array,
    visits: int,
    flow: Array,
    gain: Array,
    added_time: Array,
    on_best: Array,
    excess: Array,
) -> None:
    for _ in range(visits):
        for i in range(len(pairs)):
            excess[i] = _shift(linear, pairs[i], flow, gain, added_time, on_best)


@inner_kernel
def _cost(linear: Linearised, option: int, gain: Array, added_time: Array) -> float:
    cost = linear.cost[option] + linear.own_slope[option] * gain[option]
    for slot in range(linear.options.link_start[option], linear.options.link_start[option + 1]):
        cost += added_time[linear.options.links[slot]]
    return cost


@inner_kernel
def _shift(
    linear: Linearised, pair: int, flow: Array, gain: Array, added_time: Array, on_best: Array
) -> float:
    """Move flow from each dearer option to the cheapest by a Newton step. Return the excess cost found."""
    pair_start, link_start, links = linear.options
    first = linear.first_link[pair]
    slope, added_time = linear.link_slope[first:], added_time[first:]
    best = pair_start[pair]
    least = np.inf
    for option in range(pair_start[pair], pair_start[pair + 1]):
        cost = _cost(linear, option, gain, added_time)
        if cost < least:
            best, least = option, cost
    best_slope = 0.0
    for slot in range(link_start[best], link_start[best + 1]):
        on_best[links[slot]] = True
        best_slope += slope[links[slot]]
    excess = 0.0
    for option in range(pair_start[pair], pair_start[pair + 1]):
        held = flow[option] + gain[option]
        if option == best or held <= 0:
            continue
        gap = _cost(linear, option, gain, added_time) - _cost(linear, best, gain, added_time)
        if gap <= 0:
            continue
        excess += gap * held
        unshared = best_slope
        for slot in range(link_start[option], link_start[option + 1]):
            unshared += -slope[links[slot]] if on_best[links[slot]] else slope[links[slot]]
        curvature = linear.pce[pair] * max(unshared, 0.0) + linear.own_slope[option] + linear.own_slope[best]
        moved = gap / curvature if gap < held * curvature else held
        gain[option] = gain[option] - moved if moved < held else -flow[option]
        gain[best] += moved
        for slot in range(link_start[option], link_start[option + 1]):
            added_time[links[slot]] -= linear.pce[pair] * moved * slope[links[slot]]
        for slot in range(link_start[best], link_start[best + 1]):
            added_time[links[slot]] += linear.pce[pair] * moved * slope[links[slot]]
    for slot in range(link_start[best], link_start[best + 1]):
        on_best[links[slot]] = False
    return excess
