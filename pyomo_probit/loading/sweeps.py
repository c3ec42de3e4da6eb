"""Sweeps over the support: a softmin forward from the origin, and flows back from the destinations.

At a node, `V = softmin(V[tail] + cost)` over the arcs that enter it, which share its flow by
`p = exp(-(V[tail] + cost - V) / tau)`.
At a destination the no-travel error is integrated in closed form: the pair's least perceived cost is
`no_travel + h(V - no_travel)`, with `h(y) = E min(y, error)`.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.loading.lanes import aligned_zeros
from pyomo_probit.loading.support import Support
from pyomo_probit.runtime.kernels import kernel


class Sweep(NamedTuple):
    """A support, with what its sweeps need to know.

    Link vectors have an entry per class and link, each class ending in a zero for connectors, then
    one per *term*: a live deviation or floor, which moves the cost of `term_link` by `term_slope[draw]`.
    """

    support: Support
    pair_start: Array
    offset: Array
    draws: Array
    term_link: Array
    term_slope: Array


class Choices(NamedTuple):
    """What an evaluation leaves for its derivatives: `p` by arc, and h', h'', h''' by draw and pair."""

    share: Array
    h: Array


class ByPair(NamedTuple):
    """The per-pair side of a sweep. `no_travel` is empty if there is no such option.

    In derivative sweeps all but `weights` have a column per direction, and hold changes.
    """

    weights: Array
    no_travel: Array
    expected_cost: Array
    travelling: Array


@kernel
def apply_terms(sweep: Sweep, d: int, given: Array, own: Array) -> None:
    """Make `own` the link vector as draw `d` sees it."""
    first_term = len(given) - len(sweep.term_link)
    for link in sweep.term_link:
        for k in range(given.shape[1]):
            own[link, k] = given[link, k]
    for j, link in enumerate(sweep.term_link):
        for k in range(given.shape[1]):
            own[link, k] += sweep.term_slope[d, j] * given[first_term + j, k]


@kernel
def collect_terms(sweep: Sweep, d: int, before: Array, flow: Array) -> None:
    """Credit each term with the flow that draw `d` added to its link."""
    first_term = len(flow) - len(sweep.term_link)
    for j, link in enumerate(sweep.term_link):
        for k in range(flow.shape[1]):
            flow[first_term + j, k] += sweep.term_slope[d, j] * (flow[link, k] - before[j, k])
            before[j, k] = flow[link, k]


@kernel
def aligned_copy(given: Array) -> Array:
    own = aligned_zeros(len(given), given.shape[1])
    for i in range(len(given)):
        for k in range(given.shape[1]):
            own[i, k] = given[i, k]
    return own


@kernel
def arcs_of(support: Support, d: int) -> tuple[slice, Array, Array, Array]:
    arcs = slice(support.arc_start[d], support.arc_start[d + 1])
    return arcs, support.link[arcs], support.tail[arcs], support.head[arcs]


@kernel
def _softmin(support: Support, d: int, cost: Array, value: Array, share: Array) -> None:
    """`V` at every node of one draw, less its least cost when the support was built, and `p` on every arc."""
    arcs, link, tail, head = arcs_of(support, d)
    slack, sharpness = support.slack[arcs], support.sharpness[arcs]
    stop = len(link)
    while stop:
        e = np.uint64(stop - 1)
        best = value[tail[e]] + (slack[e] + cost[link[e]])
        start, share[e] = stop - 1, 1.0
        if sharpness[e]:
            share[e] = best
            while start and head[start - 1] == head[e]:
                start -= 1
                share[start] = value[tail[start]] + (slack[start] + cost[link[start]])
                best = min(best, share[start])
            total = 0.0
            for i in range(start, stop):
                exponent = (best - share[i]) * sharpness[e]
                share[i] = 0.0 if exponent < -36 else math.exp(exponent) if exponent else 1.0
                total += share[i]
            if total != 1:
                best -= math.log(total) / sharpness[e]
                for i in range(start, stop):
                    share[i] /= total
        value[head[e]], stop = best, start


@kernel
def _or_staying(value: float, stay: float, deviation: float) -> tuple[float, float, float, float]:
    """The expected least of `value` and of `stay` plus its error, and h', h'' and h'''."""
    u = (value - stay) / deviation
    if u < -9:
        return value, 1.0, 0.0, 0.0
    travels, density = math.erfc(u / math.sqrt(2)) / 2, math.exp(-u * u / 2) / math.sqrt(2 * math.pi)
    least = value * travels + stay * (1 - travels) - deviation * density
    return least, travels, -density / deviation, u * density / deviation**2


@kernel
def evaluate(sweep: Sweep, out: Choices, shift: Array, pairs: ByPair, no_travel_deviation: Array) -> Array:
    """Link flows, where `shift` is how far each cost has moved since the support was built."""
    support, elastic = sweep.support, len(pairs.no_travel) > 0
    flow, own, before = np.zeros(shift.shape), aligned_copy(shift), np.zeros((len(sweep.term_link), 1))
    value, arriving = np.empty(support.nodes.max()), np.empty(support.nodes.max())
    d = ends = 0
    for o in range(support.first, support.last):
        first, part = sweep.pair_start[o], 1.0 / sweep.draws[o]
        origin = sweep.pair_start[o + 1] - first
        cost, class_flow = own.reshape(-1)[sweep.offset[o] :], flow.reshape(-1)[sweep.offset[o] :]
        for _ in range(sweep.draws[o]):
            if len(before):
                apply_terms(sweep, d, shift, own)
            arcs, link, tail, head = arcs_of(support, d)
            value[origin], share = 0.0, out.share[arcs]
            _softmin(support, d, cost, value, share)
            arriving[origin : support.nodes[d]] = 0.0
            for j in range(origin):
                pair, end, travels = first + j, ends + j, 1.0
                if elastic:
                    reached, stay = value[j] + support.each_least[end], pairs.no_travel[pair]
                    least, travels, out.h[end, 1], out.h[end, 2] = _or_staying(
                        reached, stay, no_travel_deviation[pair]
                    )
                    out.h[end, 0] = travels
                else:
                    least = value[j] + support.least[pair - sweep.pair_start[support.first]]
                arriving[j] = part * pairs.weights[pair] * travels
                pairs.expected_cost[pair] += part * least
                pairs.travelling[pair] += arriving[j]
            for i in range(len(link)):
                moved = share[i] * arriving[head[i]]
                arriving[tail[i]] += moved
                class_flow[link[i]] += moved
            if len(before):
                collect_terms(sweep, d, before, flow)
            d, ends = d + 1, ends + origin
    return flow
