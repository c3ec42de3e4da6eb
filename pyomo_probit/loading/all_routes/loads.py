"""Flows along a bundle's trees, from the destinations back to the origin."""

from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array, Index
from pyomo_probit.loading.all_routes.ranking import BIT, Ranked, enqueue
from pyomo_probit.loading.all_routes.trees import (
    NO_LANES,
    Batch,
    Bundle,
    batch_of,
    looping_lanes,
    patience,
    row,
    slots,
)
from pyomo_probit.loading.paths import Graph
from pyomo_probit.runtime.kernels import inner_kernel
from pyomo_probit.runtime.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    bits,
    fold,
    leading_zeros,
    load,
    load_group,
    store,
    where,
    widen,
)


class Loads(NamedTuple):
    """Amounts on their way back to the origin. The first two have the rows of a bundle."""

    waiting: Array  # what has yet to be passed on
    flow: Array  # what reaches the node, whether it stops or goes on
    is_reached: Array  # by ranked node: whether its rows of `flow` have been written
    carries: Array  # by arc: whether it has flow in any lane
    used: Array  # those arcs, in order
    used_count: Array  # how many they are, as its one entry


def new_loads(graph: Graph, dtype: type, size: int) -> Loads:
    nodes, arcs = len(graph.through), len(graph.tail)
    return Loads(
        waiting=aligned_zeros(size * nodes, LANES, dtype),
        flow=aligned_zeros(size * nodes, LANES, dtype),
        is_reached=np.zeros(nodes, bool),
        carries=np.zeros(arcs, bool),
        used=np.empty(arcs, np.uint32),
        used_count=np.zeros(1, np.int64),
    )


@inner_kernel
def load_back(ranked: Ranked, count: int, bundle: Bundle, size: int, loads: Loads) -> np.uint64:
    """Pass what is `waiting` at the queued nodes back to the origin. Return as `grow_trees` does."""
    queue = bundle.queue
    for other in range(count):
        loads.is_reached[other] = False
    looping = NO_LANES
    word: Index = count >> 6
    visits = 0
    while word >= 0 and not looping:
        if not queue[word]:
            word -= 1
            continue
        place = 63 - leading_zeros(queue[word])
        queue[word] ^= BIT << np.uint64(place)
        node = np.uint32(64 * word + place)
        word = _pass_on(ranked, bundle, size, node, loads, word)
        visits += 1
        if visits > patience(count):
            looping = looping_lanes(ranked, count, bundle, size, node)
            visits = 0
    for other in range(size * count if looping else 0):
        store(loads.waiting, other, 0)
    _list_used(ranked.nodes.out_start[count], loads)
    return looping


@inner_kernel
def _pass_on(ranked: Ranked, bundle: Bundle, size: int, node: Index, loads: Loads, highest: Index) -> Index:
    """Move a node's trips to the tails of the arcs that they came by. Return the highest word now in use."""
    waiting = loads.waiting
    for slot in range(ranked.nodes.in_count[node]):
        carrying = NO_LANES
        for member in range(np.uint64(size)):
            batch = batch_of(bundle, size, member)
            carrying |= bits((slots(batch, node) == slot) & (load(waiting, row(batch, node)) != 0))
        if not carrying:
            continue
        arc = ranked.entering[ranked.nodes.in_start[node] + np.uint32(slot)]
        tail = ranked.arcs.tail[arc]
        for member in range(np.uint64(size)):
            batch = batch_of(bundle, size, member)
            trips = where(slots(batch, node) == slot, load(waiting, row(batch, node)), 0)
            store(waiting, row(batch, tail), load(waiting, row(batch, tail)) + trips)
        loads.carries[arc] = True
        enqueue(bundle.queue, tail)
        highest = max(highest, np.int64(tail >> 6))
    for member in range(np.uint64(size)):
        own = row(batch_of(bundle, size, member), node)
        trips = load(waiting, own)
        store(loads.flow, own, load(loads.flow, own) + trips if loads.is_reached[node] else trips)
        store(waiting, own, 0)
    loads.is_reached[node] = True
    return highest


@inner_kernel
def _list_used(arcs: Index, loads: Loads) -> None:
    """Loops over this list have no branch to mispredict."""
    used = np.uint64(0)
    for arc in range(np.uint64(arcs)):
        loads.used[used] = arc
        used += np.uint64(loads.carries[arc])
        loads.carries[arc] = False
    loads.used_count[0] = used


@inner_kernel
def takes(ranked: Ranked, batch: Batch, arc: Index) -> Lanes:
    """A mask of the lanes whose trees hold the arc."""
    return slots(batch, ranked.arcs.head[arc]) == ranked.arcs.slot[arc]


@inner_kernel
def arc_flow(ranked: Ranked, batch: Batch, loads: Loads, arc: Index) -> Lanes:
    return where(takes(ranked, batch, arc), load(loads.flow, row(batch, ranked.arcs.head[arc])), 0)


@inner_kernel
def add_flows(ranked: Ranked, batch: Batch, loads: Loads, unit: float, flow: Array) -> None:
    """Add a batch's flows to `flow`, which is by group and element, in `GROUP` parts from different lanes."""
    for arc in loads.used[: loads.used_count[0]]:
        link = ranked.arcs.link[arc]
        units = fold(arc_flow(ranked, batch, loads, arc))
        store(flow, link, load_group(flow, link) + unit * widen(units))
