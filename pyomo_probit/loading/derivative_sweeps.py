"""Derivatives of the all-routes loading: the same two sweeps as an evaluation, without the `exp`."""

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.loading.lanes import Width, add_to, aligned_zeros, load
from pyomo_probit.loading.sweeps import (
    ByPair,
    Choices,
    Sweep,
    aligned_copy,
    apply_terms,
    arcs_of,
    collect_terms,
)
from pyomo_probit.runtime.kernels import kernel


@kernel
def _clear(array: Array, rows: int) -> None:
    flat = array.reshape(-1)
    for i in range(rows * array.shape[1]):
        flat[i] = 0.0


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
    flow, own = aligned_zeros(len(changes), lanes), aligned_copy(changes)
    before, most = np.zeros((len(sweep.term_link), lanes)), support.nodes.max()
    value, arriving_change, arriving = aligned_zeros(most, lanes), aligned_zeros(most, lanes), np.empty(most)
    d = ends = 0
    for o in range(support.first, support.last):
        first, part = sweep.pair_start[o], 1.0 / sweep.draws[o]
        origin = sweep.pair_start[o + 1] - first
        cost, class_flow = own[sweep.offset[o] :], flow[sweep.offset[o] :]
        for _ in range(sweep.draws[o]):
            if len(before):
                apply_terms(sweep, d, changes, own)
            arcs, link, tail, head = arcs_of(support, d)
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
                    collect_terms(sweep, d, before, flow)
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
    flow, own_a, own_c = aligned_zeros(len(changes), lanes), aligned_copy(along), aligned_copy(changes)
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
                apply_terms(sweep, d, along, own_a)
                apply_terms(sweep, d, changes, own_c)
            arcs, link, tail, head = arcs_of(support, d)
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
                collect_terms(sweep, d, before, flow)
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
            arcs, link, tail, head = arcs_of(support, d)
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
