"""Sweeps over the support: a softmin forward from the origin, and flows back from the destinations.

At a node, `V = softmin(V[tail] + cost)` over the arcs that enter it, which share its flow by
`p = exp(-(V[tail] + cost - V) / tau)`. Derivatives are the same two sweeps without the `exp`.
At a destination the no-travel error is integrated in closed form: the pair's least perceived cost is
`no_travel + h(V - no_travel)`, with `h(y) = E min(y, error)`.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.loading.lanes import Width, add_to, aligned_zeros, load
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
def _apply_terms(sweep: Sweep, d: int, given: Array, own: Array) -> None:
    """Make `own` the link vector as draw `d` sees it."""
    first_term = len(given) - len(sweep.term_link)
    for link in sweep.term_link:
        for k in range(given.shape[1]):
            own[link, k] = given[link, k]
    for j, link in enumerate(sweep.term_link):
        for k in range(given.shape[1]):
            own[link, k] += sweep.term_slope[d, j] * given[first_term + j, k]


@kernel
def _collect_terms(sweep: Sweep, d: int, before: Array, flow: Array) -> None:
    """Credit each term with the flow that draw `d` added to its link."""
    first_term = len(flow) - len(sweep.term_link)
    for j, link in enumerate(sweep.term_link):
        for k in range(flow.shape[1]):
            flow[first_term + j, k] += sweep.term_slope[d, j] * (flow[link, k] - before[j, k])
            before[j, k] = flow[link, k]


@kernel
def _copy(given: Array) -> Array:
    own = aligned_zeros(len(given), given.shape[1])
    for i in range(len(given)):
        for k in range(given.shape[1]):
            own[i, k] = given[i, k]
    return own


@kernel
def _arcs(support: Support, d: int) -> tuple[slice, Array, Array, Array]:
    arcs = slice(support.arc_start[d], support.arc_start[d + 1])
    return arcs, support.link[arcs], support.tail[arcs], support.head[arcs]


@kernel
def _clear(array: Array, rows: int) -> None:
    flat = array.reshape(-1)
    for i in range(rows * array.shape[1]):
        flat[i] = 0.0


@kernel
def _softmin(support: Support, d: int, cost: Array, value: Array, share: Array) -> None:
    """`V` at every node of one draw, less its least cost when the support was built, and `p` on every arc."""
    arcs, link, tail, head = _arcs(support, d)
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
    flow, own, before = np.zeros(shift.shape), _copy(shift), np.zeros((len(sweep.term_link), 1))
    value, arriving = np.empty(support.nodes.max()), np.empty(support.nodes.max())
    d = ends = 0
    for o in range(support.first, support.last):
        first, part = sweep.pair_start[o], 1.0 / sweep.draws[o]
        origin = sweep.pair_start[o + 1] - first
        cost, class_flow = own.reshape(-1)[sweep.offset[o] :], flow.reshape(-1)[sweep.offset[o] :]
        for _ in range(sweep.draws[o]):
            if len(before):
                _apply_terms(sweep, d, shift, own)
            arcs, link, tail, head = _arcs(support, d)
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
                _collect_terms(sweep, d, before, flow)
            d, ends = d + 1, ends + origin
    return flow


@kernel
def _forward(
    share: Array, link: Array, tail: Array, head: Array, cost: Array, value: Array, width: Width
) -> None:
    """The change in `V` at every node, from the changes in the link costs."""
    for back in range(len(link)):
        e = np.uint64(len(link) - 1 - back)
        add_to(value, head[e], share[e] * (load(value, tail[e], width) + load(cost, link[e], width)))


@kernel
def tangent(
    sweep: Sweep, choices: Choices, changes: Array, pairs: ByPair, weights_change: Array, width: Width
) -> Array:
    """The change in link flows. An empty `weights` stops at the change in `S`, which is all it fills.

    Per-pair outputs that are empty are skipped.
    """
    support, lanes, elastic = sweep.support, len(width), len(choices.h) > 0
    flow, own = aligned_zeros(len(changes), lanes), _copy(changes)
    before, most = np.zeros((len(sweep.term_link), lanes)), support.nodes.max()
    value, arriving_change, arriving = aligned_zeros(most, lanes), aligned_zeros(most, lanes), np.empty(most)
    d = ends = 0
    for o in range(support.first, support.last):
        first, part = sweep.pair_start[o], 1.0 / sweep.draws[o]
        origin = sweep.pair_start[o + 1] - first
        cost, class_flow = own[sweep.offset[o] :], flow[sweep.offset[o] :]
        for _ in range(sweep.draws[o]):
            if len(before):
                _apply_terms(sweep, d, changes, own)
            arcs, link, tail, head = _arcs(support, d)
            share, sharpness = choices.share[arcs], support.sharpness[arcs]
            _clear(value, support.nodes[d])
            _forward(share, link, tail, head, cost, value, width)
            for j in range(origin if len(pairs.expected_cost) else 0):
                reached = load(value, j, width)
                if elastic:
                    stay = load(pairs.no_travel, first + j, width)
                    reached = stay + choices.h[ends + j, 0] * (reached - stay)
                add_to(pairs.expected_cost, first + j, part * reached)
            if len(pairs.weights):
                _clear(arriving_change, support.nodes[d])
                arriving[origin : support.nodes[d]] = 0.0
                for j in range(origin):
                    trips, travels = (
                        part * pairs.weights[first + j],
                        choices.h[ends + j, 0] if elastic else 1.0,
                    )
                    arriving[j] = trips * travels
                    if elastic:
                        gap = load(value, j, width) - load(pairs.no_travel, first + j, width)
                        add_to(arriving_change, j, trips * choices.h[ends + j, 1] * gap)
                    if len(weights_change):
                        add_to(arriving_change, j, part * travels * load(weights_change, first + j, width))
                    if elastic:
                        add_to(pairs.travelling, first + j, load(arriving_change, j, width))
                for i in range(len(link)):
                    moved = share[i] * arriving[head[i]]
                    arriving[tail[i]] += moved
                    gap = (
                        load(value, tail[i], width) + load(cost, link[i], width) - load(value, head[i], width)
                    )
                    change = share[i] * load(arriving_change, head[i], width) - moved * sharpness[i] * gap
                    add_to(arriving_change, tail[i], change)
                    add_to(class_flow, link[i], change)
                if len(before):
                    _collect_terms(sweep, d, before, flow)
            d, ends = d + 1, ends + origin
    return flow


@kernel
def third(
    sweep: Sweep,
    choices: Choices,
    along: Array,
    along_no_travel: Array,
    changes: Array,
    pairs: ByPair,
    width: Width,
) -> Array:
    """The mixed second derivative of link flows. Names ending in `_a`, `_c` and `_ac` are derivatives
    in `along`, in the `changes`, and in both.
    """
    support, lanes, elastic = sweep.support, len(width), len(choices.h) > 0
    flow, own_a, own_c = aligned_zeros(len(changes), lanes), _copy(along), _copy(changes)
    before, most = np.zeros((len(sweep.term_link), lanes)), support.nodes.max()
    value_a, value_c, value_ac = np.empty((most, 1)), aligned_zeros(most, lanes), aligned_zeros(most, lanes)
    arriving, arriving_a = np.empty(most), np.empty(most)
    arriving_c, arriving_ac = aligned_zeros(most, lanes), aligned_zeros(most, lanes)
    gap_a = np.empty(np.diff(support.arc_start).max())
    d = ends = 0
    for o in range(support.first, support.last):
        first, part = sweep.pair_start[o], 1.0 / sweep.draws[o]
        origin = sweep.pair_start[o + 1] - first
        cost_a, cost_c, class_flow = (
            own_a[sweep.offset[o] :],
            own_c[sweep.offset[o] :],
            flow[sweep.offset[o] :],
        )
        for _ in range(sweep.draws[o]):
            if len(before):
                _apply_terms(sweep, d, along, own_a)
                _apply_terms(sweep, d, changes, own_c)
            arcs, link, tail, head = _arcs(support, d)
            share, sharpness, nodes = choices.share[arcs], support.sharpness[arcs], support.nodes[d]
            for array in (value_a, value_c, value_ac, arriving_c, arriving_ac):
                _clear(array, nodes)
            arriving[:nodes], arriving_a[:nodes] = 0.0, 0.0
            _forward(share, link, tail, head, cost_a, value_a, (0,))
            _forward(share, link, tail, head, cost_c, value_c, width)
            for back in range(len(link)):
                e = np.uint64(len(link) - 1 - back)
                gap_a[e] = sharpness[e] * (value_a[tail[e], 0] + cost_a[link[e], 0] - value_a[head[e], 0])
                gap = (
                    load(value_c, tail[e], width)
                    + load(cost_c, link[e], width)
                    - load(value_c, head[e], width)
                )
                add_to(value_ac, head[e], share[e] * (load(value_ac, tail[e], width) - gap_a[e] * gap))
            for j in range(origin):
                pair, trips, second = first + j, part * pairs.weights[first + j], load(value_ac, j, width)
                arriving[j] = trips
                if elastic:
                    h1, h2, h3 = choices.h[ends + j, 0], choices.h[ends + j, 1], choices.h[ends + j, 2]
                    y_a = value_a[j, 0] - along_no_travel[pair]
                    y_c = load(value_c, j, width) - load(pairs.no_travel, pair, width)
                    arriving[j], arriving_a[j] = trips * h1, trips * h2 * y_a
                    add_to(arriving_c, j, trips * h2 * y_c)
                    add_to(arriving_ac, j, trips * (h3 * y_a * y_c + h2 * second))
                    add_to(pairs.travelling, pair, load(arriving_ac, j, width))
                    second = h2 * y_a * y_c + h1 * second
                add_to(pairs.expected_cost, pair, part * second)
            for i in range(len(link)):
                t, h, p = tail[i], head[i], share[i]
                gap_c = sharpness[i] * (
                    load(value_c, t, width) + load(cost_c, link[i], width) - load(value_c, h, width)
                )
                gap_ac = sharpness[i] * (load(value_ac, t, width) - load(value_ac, h, width))
                moved_a = arriving_a[h] - arriving[h] * gap_a[i]
                at_head = load(arriving_c, h, width)
                moved_ac = (
                    load(arriving_ac, h, width) - gap_a[i] * at_head - moved_a * gap_c - arriving[h] * gap_ac
                )
                add_to(arriving_c, t, p * (at_head - arriving[h] * gap_c))
                add_to(arriving_ac, t, p * moved_ac)
                add_to(class_flow, link[i], p * moved_ac)
                arriving[t] += p * arriving[h]
                arriving_a[t] += p * moved_a
            if len(before):
                _collect_terms(sweep, d, before, flow)
            d, ends = d + 1, ends + origin
    return flow


@kernel
def flows_through(sweep: Sweep, choices: Choices, selected: Array, weights: Array) -> Array:
    """Link flows, with each trip weighted by the sum of `selected` along its route."""
    support, flow, most = sweep.support, np.zeros(len(selected)), sweep.support.nodes.max()
    upstream, downstream, arriving = np.empty((most, 1)), np.empty(most), np.empty(most)
    d = ends = 0
    for o in range(support.first, support.last):
        first, origin = sweep.pair_start[o], sweep.pair_start[o + 1] - sweep.pair_start[o]
        own, class_flow = selected[sweep.offset[o] :], flow[sweep.offset[o] :]
        for _ in range(sweep.draws[o]):
            arcs, link, tail, head = _arcs(support, d)
            share = choices.share[arcs]
            upstream[:], downstream[:], arriving[:] = 0.0, 0.0, 0.0
            _forward(share, link, tail, head, own, upstream, (0,))
            for j in range(origin):
                travels = choices.h[ends + j, 0] if len(choices.h) else 1.0
                arriving[j] = weights[first + j] * travels / sweep.draws[o]
            for i in range(len(link)):
                moved = share[i] * arriving[head[i]]
                onward = share[i] * downstream[head[i]] + moved * own[link[i], 0]
                arriving[tail[i]] += moved
                downstream[tail[i]] += onward
                class_flow[link[i]] += onward + moved * upstream[tail[i], 0]
            d, ends = d + 1, ends + origin
    return flow
