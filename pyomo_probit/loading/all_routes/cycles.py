"""From near ties to cycles that move flow smoothly as costs change.

A cycle `c` is +1 on one stretch of route and -1 on its rival, which may be not travelling. As the cost
difference `d = c @ (costs - anchor)` grows, flow leaves the first side along a normal curve:

    moved(d) = capacity * (ndtr(score - d / spread) - ndtr(score))

Its slope at the anchor is the weight of the cycle's near ties, so that `H = C' W C` there. The cycles
on a link share its sampled flow between them, and so can never take more than it has. For two routes
with normal errors, the curve is the probit itself.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr, ndtri

from pyomo_probit.arrays import Array
from pyomo_probit.loading.all_routes.passes import Sample
from pyomo_probit.loading.all_routes.walks import Walks
from pyomo_probit.loading.problem import LoadingProblem
from pyomo_probit.runtime.kernels import kernel

_CYCLES_PER_LINK = 8
_LEAST_CYCLES = 40_000
"""How many cycles the local model keeps. Each product with `H` takes time in proportion."""

_STEEPEST_CYCLE = 0.02
"""Of its deviation: the least spread of a cycle's curve. One with hardly any flow on a side then gives up
some slope, and stays smooth."""

_SHARING_ROUNDS = 3  # Any number is safe, and each hands out less than the last.


class Curve(NamedTuple):
    """Each cycle's flow curve at a cost difference: its integral, its value and two derivatives."""

    integral: Array
    moved: Array
    slope: Array
    bend: Array


class Cycles(NamedTuple):
    matrix: csr_array  # by costs
    weight: Array
    deviation: Array  # between the two sides
    capacity: Array  # the flow on both sides together
    score: Array
    spread: Array

    def curve(self, difference: Array) -> Curve:
        z = self.score - difference / self.spread
        # By symmetry, work in the tail where the normal integral keeps its precision.
        side = np.where(self.score > 0, -1.0, 1.0)
        at_anchor, now = ndtr(side * self.score), ndtr(side * z)
        density = _density(z)
        moved = side * self.capacity * (now - at_anchor)
        integral = self.spread * (self.capacity * (_density(self.score) - density) - z * moved)
        slope = -self.capacity * density / self.spread
        return Curve(integral, moved, slope, slope * z / self.spread)


def _density(z: Array) -> Array:
    return np.exp(-np.minimum(z**2, 1000) / 2) / np.sqrt(2 * np.pi)


def most_cycles(problem: LoadingProblem, richness: float) -> float:
    """More draws than the default keep more cycles too, so that slopes sharpen with them."""
    in_a_period = max(_CYCLES_PER_LINK * problem.links * problem.classes, _LEAST_CYCLES)
    return in_a_period * problem.layout.periods * richness


def make_cycles(problem: LoadingProblem, sample: Sample, most: float) -> Cycles:
    layout = problem.layout
    ties = sample.ties
    home = ties.pair >= 0
    _, first, group = np.unique(np.abs(ties.signature), return_index=True, return_inverse=True)
    orientation = np.sign(ties.signature) * np.sign(ties.signature[first])[group]
    merged = np.bincount(group, ties.weight, len(first))
    claim = np.bincount(group, ties.weight * ties.deviation, len(first))
    chance = _chances(claim, home[first], most)
    kept = _picked(chance, ties.link[ties.start[first]])

    matrix = _rows(ties, first[kept], layout.no_travel.start, layout.size)
    weight = merged[kept] / chance[kept]
    losing, gaining = _share_flows(
        matrix.indptr.astype(np.int64),
        matrix.indices.astype(np.int32),
        matrix.data,
        claim[kept] / chance[kept],
        sample.gradient,
    )
    if len(sample.live.entries):
        share = orientation * ties.weight / np.maximum(merged, 1e-300)[group]
        mean_of = csr_array((share, (group, np.arange(len(group)))), (len(first), len(group)))[kept]
        matrix = matrix + (mean_of @ sample.live.columns(ties, layout.size)).astype(np.float32)
    usable = np.flatnonzero((losing > 0) & (gaining > 0))
    losing = losing[usable]
    gaining = gaining[usable]
    weight = weight[usable]
    capacity = losing + gaining
    score = np.where(losing < gaining, 1, -1) * ndtri(np.minimum(losing, gaining) / capacity)
    deviation = (claim[kept] / merged[kept])[usable]
    spread = np.maximum(capacity * _density(score) / weight, _STEEPEST_CYCLE * deviation)
    return Cycles(matrix[usable], weight, deviation, capacity, score, spread)


def _chances(flow: Array, certain: Array, most: float) -> Array:
    """The chance of keeping each cycle: in proportion to its flow, up to 1, and adding up to `most`."""
    light = np.sort(flow[~certain])
    if np.count_nonzero(light) <= most:
        return (flow > 0).astype(float)
    room = most - np.arange(len(light))[::-1]  # for the cycles up to this one, if all heavier are kept
    threshold = np.cumsum(light) / np.maximum(room, 1e-300)
    step = threshold[np.flatnonzero(light <= threshold)[-1]]
    return np.where(certain, flow > 0, np.minimum(flow / step, 1))


def _picked(chance: Array, link: Array) -> Array:
    """Russian roulette at even steps through the links, so that each link keeps about its share."""
    order = np.argsort(link, kind="stable")
    passed = np.floor(np.cumsum(np.where(chance < 1, chance, 0)[order]) + 0.5)
    return order[(np.diff(passed, prepend=0) > 0) | (chance[order] >= 1)]


def _rows(ties: Walks, chosen: Array, no_travel_start: int, size: int) -> csr_array:
    signs = csr_array((ties.sign, ties.link, ties.start.astype(np.int32)), (len(ties.pair), size))[chosen]
    shape = signs.shape
    matrix = csr_array((signs.data.astype(float), signs.indices, signs.indptr), shape)
    pair = ties.pair[chosen]
    if len(home := np.flatnonzero(pair >= 0)):
        matrix = matrix - csr_array((np.ones(len(home)), (home, no_travel_start + pair[home])), shape)
    return matrix


@kernel
def _share_flows(start: Array, column: Array, sign: Array, claim: Array, flow: Array) -> Array:
    """The flow that each cycle may take from its first side, and from its second.

    Each link's flow is offered to its cycles in proportion to their claims, and a side gets the least that
    any of its links offers. What that leaves unused is offered again.
    """
    taken = np.empty((2, len(claim)))
    for cycle in range(len(claim)):
        taken[0, cycle] = taken[1, cycle] = claim[cycle]
    for _ in range(_SHARING_ROUNDS):
        claimed = np.zeros(len(flow))
        for cycle in range(len(claim)):
            for entry in range(start[cycle], start[cycle + 1]):
                claimed[column[entry]] += taken[int(sign[entry] < 0), cycle]
        for cycle in range(len(claim)):
            first = second = np.inf
            for entry in range(start[cycle], start[cycle + 1]):
                offered = flow[column[entry]] / max(claimed[column[entry]], 1e-200)
                if sign[entry] > 0:
                    first = min(first, offered)
                else:
                    second = min(second, offered)
            taken[0, cycle] *= first
            taken[1, cycle] *= second
    return taken
