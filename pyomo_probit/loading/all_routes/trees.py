"""Shortest-path trees for a batch of draws, one in each lane.

The search corrects labels: it always scans the lowest-ranked nodes whose labels have changed in any lane.
The lanes mostly agree with the ranking, so a node is scanned only a few times, and a cost may be negative.
If a whole cycle seems to cost less than nothing, that lane's costs are censored at zero.
"""

from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array, Index
from pyomo_probit.loading.all_routes.ranking import Arcs, Ranked
from pyomo_probit.loading.all_routes.strata import TABLE_SIZE, position
from pyomo_probit.loading.paths import ONE, Graph
from pyomo_probit.runtime.kernels import inner_kernel
from pyomo_probit.runtime.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    bits,
    load,
    maximum,
    minimum,
    store,
    trailing_zeros,
    where,
)

NO_LANES = np.uint64(0)
BIT = np.uint64(1)
_WIDEST_NUDGE = 3.4  # No normal quantile is larger, so a nudge leaves a cost above its least.


class Batch(NamedTuple):
    """The tables are ranked nodes by lanes. Their size is what limits speed, so each entry is small."""

    label: Array  # the least reduced cost
    via: Array  # the slot of that route's last arc
    tables: Array  # of errors
    start: Array  # by arc, where its lanes' errors begin in `tables`
    censor: Array  # by lane: what each link costs at least, above zero; minus infinity if uncensored
    queue: Array  # a bit for each node to be visited
    nudge: float  # a further normal error, as a multiple of each link's own deviation
    nudge_start: Array


def new_batch(graph: Graph, tables: Array) -> Batch:
    nodes = len(graph.through)
    return Batch(
        label=aligned_zeros(nodes, LANES, np.float32),
        via=aligned_zeros(nodes, LANES, np.int8 if np.diff(graph.in_start).max() < 128 else np.int32),
        tables=tables,
        start=np.empty(len(graph.tail), np.uint32),
        censor=np.empty(LANES, np.float32),
        queue=np.zeros(nodes // 64 + 1, np.uint64),
        nudge=0.0,
        nudge_start=np.empty(len(graph.tail), np.uint32),
    )


def nudged_batch(batch: Batch, nudge: float) -> Batch:
    """The same draws, nudged. It has trees of its own, but overwrites the labels."""
    return batch._replace(via=aligned_zeros(len(batch.via), LANES, batch.via.dtype), nudge=nudge)


@inner_kernel
def draw_errors(ranked: Ranked, count: int, key: np.uint64, batch: Batch) -> None:
    arcs = ranked.arcs
    for arc in range(ranked.nodes.out_start[count]):
        batch.start[arc] = arcs.table[arc] + position(key, arcs.number[arc])
    store(batch.censor, 0, -np.inf)


@inner_kernel
def draw_nudges(ranked: Ranked, count: int, key: np.uint64, batch: Batch) -> None:
    normal = len(batch.tables) - TABLE_SIZE
    for arc in range(ranked.nodes.out_start[count]):
        batch.nudge_start[arc] = normal + position(key, ranked.arcs.number[arc])


@inner_kernel
def perceived(arcs: Arcs, batch: Batch, arc: int, censored: np.uint64) -> Lanes:
    """The arc's reduced cost in each lane."""
    cost = maximum(arcs.mean[arc] + arcs.scale[arc] * load(batch.tables, batch.start[arc]), arcs.least[arc])
    if batch.nudge:
        nudge = minimum((cost - arcs.least[arc]) * (1 / _WIDEST_NUDGE), batch.nudge * arcs.scale[arc])
        cost = cost + nudge * load(batch.tables, batch.nudge_start[arc])
    if censored:
        cost = maximum(cost, arcs.zero[arc] + load(batch.censor, 0))
    return cost


@inner_kernel
def nudge_in_lane(arcs: Arcs, batch: Batch, arc: int, lane: int) -> float:
    """The deviation of the nudge that `perceived` gives the arc."""
    cost = arcs.mean[arc] + arcs.scale[arc] * batch.tables[batch.start[arc] + lane]
    return min(max(cost - arcs.least[arc], 0) / _WIDEST_NUDGE, batch.nudge * arcs.scale[arc])


@inner_kernel
def enqueue(queue: Array, node: Index) -> None:
    queue[node >> 6] |= BIT << np.uint64(node & 63)


@inner_kernel
def grow_trees(ranked: Ranked, count: int, batch: Batch, censored: np.uint64) -> np.uint64:
    """Find `label` and `via`. Return the lanes that were found to hold a negative cycle, if any.

    The nodes in a word of the queue are scanned as one wave. Each scan can then begin before the one
    before it has said which node is lowest, so the processor overlaps them.
    """
    queue = batch.queue
    store(batch.label, 0, 0)
    for other in range(1, count):
        store(batch.label, other, np.inf)
        store(batch.via, other, 0)  # so that there is a way back even if a cost overflows
    for place in range(len(queue)):
        queue[place] = place == 0
    lowest: Index = 0
    scans = 0
    while lowest <= count >> 6:
        word = lowest
        wave = queue[word]
        if not wave:
            lowest += 1
        while wave:
            place = trailing_zeros(wave)
            wave &= wave - BIT
            queue[word] &= ~(BIT << np.uint64(place))
            node = np.uint32(64 * word + place)
            scans += 1
            if scans > patience(count):
                looping = looping_lanes(ranked, count, batch, node)
                if looping:
                    return looping
                scans = 0
            lowest = _scan(ranked, batch, node, censored, lowest)
    return NO_LANES


@inner_kernel
def _scan(ranked: Ranked, batch: Batch, node: Index, censored: np.uint64, lowest: Index) -> Index:
    """Relax the arcs out of a node, and queue the heads that gain. Return the lowest word now in use.

    Whether a head gains cannot be predicted, so storing it either way is quicker than a branch.
    """
    arcs = ranked.arcs
    here = load(batch.label, node)
    for arc in range(ranked.nodes.out_start[node], ranked.nodes.out_start[node + ONE]):
        head = arcs.head[arc]
        reached = here + perceived(arcs, batch, arc, censored)
        label = load(batch.label, head)
        better = reached < label
        store(batch.label, head, minimum(reached, label))
        store(batch.via, head, where(better, arcs.slot[arc], load(batch.via, head)))
        gains = bits(better) != 0
        batch.queue[head >> 6] |= np.uint64(gains) << np.uint64(head & 63)
        lowest = min(lowest, np.int64(head >> 6) if gains else lowest)
    return lowest


@inner_kernel
def last_arc(ranked: Ranked, batch: Batch, node: Index, lane: Index) -> Index:
    return ranked.entering[ranked.nodes.in_start[node] + np.uint32(batch.via[node, lane])]


@inner_kernel
def censor_lanes(ranked: Ranked, count: int, batch: Batch, lanes: np.uint64) -> None:
    """Let no link cost less than zero in these lanes, or a little more if rounding defeats that."""
    rounding = 1e-7 * (np.sqrt(ranked.nodes.variance[count - 1]) + ranked.nodes.distance[count - 1]) + 1e-30
    for lane in range(LANES):
        if lanes >> np.uint64(lane) & BIT:
            batch.censor[lane] = 0 if batch.censor[lane] < 0 else 4 * batch.censor[lane] + rounding


@inner_kernel
def patience(count: int) -> int:
    """The visits between looks for a negative cycle: enough that the looks cost little."""
    return 4 * count + 64


@inner_kernel
def looping_lanes(ranked: Ranked, count: int, batch: Batch, node: Index) -> np.uint64:
    """The lanes in which the way back from this node never reaches the origin."""
    looping = NO_LANES
    for lane in range(LANES):
        at: Index = np.uint32(node)
        steps = 0
        while at and steps < count:
            at = ranked.arcs.tail[last_arc(ranked, batch, at, lane)]
            steps += 1
        looping |= np.uint64(at != 0) << np.uint64(lane)
    return looping
