"""Flows along a batch's trees, from the destinations back to the origin."""

from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array, Index
from pyomo_probit.loading.all_routes.ranking import Ranked
from pyomo_probit.loading.all_routes.trees import (
    BIT,
    NO_LANES,
    Batch,
    enqueue,
    last_arc,
    looping_lanes,
    patience,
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
    trailing_zeros,
    where,
    widen,
)


class Loads(NamedTuple):
    """Amounts on their way back to the origin. The first two are ranked nodes by lanes."""

    waiting: Array  # what has yet to be passed on
    flow: Array  # what reaches the node, whether it stops or goes on
    carries: Array  # by arc: whether it has flow in any lane
    used: Array  # those arcs, in order
    used_count: Array  # how many they are, as its one entry


def new_loads(graph: Graph, dtype: type) -> Loads:
    nodes, arcs = len(graph.through), len(graph.tail)
    return Loads(
        waiting=aligned_zeros(nodes, LANES, dtype),
        flow=aligned_zeros(nodes, LANES, dtype),
        carries=np.zeros(arcs, bool),
        used=np.empty(arcs, np.uint32),
        used_count=np.zeros(1, np.int64),
    )


@inner_kernel
def load_back(ranked: Ranked, count: int, batch: Batch, loads: Loads) -> np.uint64:
    """Pass what is `waiting` at the queued nodes back to the origin. Return as `grow_trees` does."""
    queue = batch.queue
    for other in range(count):
        store(loads.flow, other, 0)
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
        word = _pass_on(ranked, batch, node, loads, word)
        visits += 1
        if visits > patience(count):
            looping = looping_lanes(ranked, count, batch, node)
            visits = 0
    for other in range(count if looping else 0):
        store(loads.waiting, other, 0)
    _list_used(ranked.nodes.out_start[count], loads)
    return looping


@inner_kernel
def _pass_on(ranked: Ranked, batch: Batch, node: Index, loads: Loads, highest: Index) -> Index:
    """Move a node's trips to the tails of the arcs that they came by. Return the highest word now in use."""
    trips = load(loads.waiting, node)
    store(loads.waiting, node, 0)
    store(loads.flow, node, load(loads.flow, node) + trips)
    lanes = bits(trips != 0) if node else NO_LANES
    while lanes:
        lane = np.uint32(trailing_zeros(lanes))
        taken = load(batch.via, node) == batch.via[node, lane]
        lanes &= ~bits(taken)
        arc = last_arc(ranked, batch, node, lane)
        tail = ranked.arcs.tail[arc]
        loads.carries[arc] = True
        store(loads.waiting, tail, load(loads.waiting, tail) + where(taken, trips, 0))
        enqueue(batch.queue, tail)
        highest = max(highest, np.int64(tail >> 6))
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
    return load(batch.via, ranked.arcs.head[arc]) == ranked.arcs.slot[arc]


@inner_kernel
def arc_flow(ranked: Ranked, batch: Batch, loads: Loads, arc: Index) -> Lanes:
    return where(takes(ranked, batch, arc), load(loads.flow, ranked.arcs.head[arc]), 0)


@inner_kernel
def add_flows(ranked: Ranked, batch: Batch, loads: Loads, unit: float, flow: Array) -> None:
    """To `flow`, which is by group and element, in `GROUP` parts from different lanes."""
    for arc in loads.used[: loads.used_count[0]]:
        link = ranked.arcs.link[arc]
        store(flow, link, load_group(flow, link) + unit * widen(fold(arc_flow(ranked, batch, loads, arc))))
