"""The way down a batch's trees from the origin, and sums of link values along it.

A lane's tree may run against the ranking, so no one order of the nodes suits every lane. A *descent* lists
arcs, some more than once, so that every lane's route to every node appears in it in order. It is found once
for a batch, from bits alone. Any values can then be added up along it without a branch.
"""

from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array, Index
from pyomo_probit.loading.all_routes.loads import takes
from pyomo_probit.loading.all_routes.ranking import BIT, Ranked, enqueue
from pyomo_probit.loading.all_routes.trees import NO_LANES, Batch, detour, row
from pyomo_probit.loading.paths import ONE, Graph
from pyomo_probit.runtime.kernels import inner_kernel
from pyomo_probit.runtime.lanes import (
    LANES,
    aligned_zeros,
    bits,
    load,
    store,
    trailing_zeros,
    where,
    whole,
    widen,
)

_ALL_LANES = np.uint64(2**LANES - 1)


class Descent(NamedTuple):
    """A batch's descent, and room for sums along it. The last three go by ranked node."""

    arcs: Array  # in order
    length: Array  # how many they are, as its one entry
    reached: Array  # the lanes in which a route leads to the node
    waiting: Array  # those of them that have yet to be followed on from it
    along: Array  # the sum of the values up to the node, by lanes


def new_descent(graph: Graph) -> Descent:
    """Room for any origin.

    Each arc of a descent reaches its head in a new lane, so there are at most `LANES * (nodes - 1)`. That
    leaves room for `find_descent` to write one past the last.
    """
    nodes = len(graph.through)
    return Descent(
        arcs=np.empty(LANES * nodes, np.uint32),
        length=np.zeros(1, np.int64),
        reached=np.empty(nodes, np.uint64),
        waiting=np.empty(nodes, np.uint64),
        along=aligned_zeros(nodes, LANES),
    )


@inner_kernel
def find_descent(ranked: Ranked, count: int, batch: Batch, descent: Descent) -> bool:
    """Follow every lane down its tree. Return whether each reached all the nodes, as it does but for loops.

    As in `grow_trees`, the nodes in a word of the queue are taken as one wave.
    """
    out_start, queue = ranked.nodes.out_start, batch.bundle.queue
    reached, waiting = descent.reached, descent.waiting
    for other in range(count):
        reached[other] = waiting[other] = NO_LANES if other else _ALL_LANES
    enqueue(queue, 0)
    length = np.uint64(0)
    lowest: Index = 0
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
            lanes, waiting[node] = waiting[node], NO_LANES
            for arc in range(out_start[node], out_start[node + ONE]):
                head = ranked.arcs.head[arc]
                taking = lanes & bits(takes(ranked, batch, arc))
                is_taken = taking != 0
                reached[head] |= taking
                waiting[head] |= taking
                descent.arcs[length] = arc
                length += np.uint64(is_taken)
                queue[head >> 6] |= np.uint64(is_taken) << np.uint64(head & 63)
                lowest = min(lowest, np.int64(head >> 6) if is_taken else lowest)
    descent.length[0] = length
    everywhere = _ALL_LANES
    for other in range(count):
        everywhere &= reached[other]
    return bool(everywhere == _ALL_LANES)


@inner_kernel
def cut_loop(ranked: Ranked, count: int, batch: Batch, descent: Descent) -> None:
    """Take the arc of least detour into the nodes that a lane left unreached, in each lane that has some.

    Rounding can close a ring of free links into a loop, where the ring's last link ties with the way in.
    `load_bundle` leaves a loop that no trip enters, and the pairs beyond it still need their best routes.
    """
    arcs, reached, room = ranked.arcs, descent.reached, descent.along
    for lane in range(LANES):
        least, way_in = np.inf, -1
        for arc in range(np.int64(ranked.nodes.out_start[count])):
            head = arcs.head[arc]
            if (reached[arcs.tail[arc]] & ~reached[head]) >> np.uint64(lane) & BIT:
                store(room, head, widen(detour(arcs, batch, arc)))
                if way_in < 0 or room[head, lane] < least:
                    least, way_in = room[head, lane], arc
        if way_in >= 0:
            batch.bundle.via[row(batch, arcs.head[way_in]), lane] = arcs.slot[way_in]


@inner_kernel
def add_along(ranked: Ranked, batch: Batch, descent: Descent, values: Array) -> None:
    """Fill `along` from `values`, which go by group and chain.

    Nothing is cleared, and the origin's row stays 0. An arc may pass on a stale sum in some lane, but the
    descent lists that arc again once its tail's sum is right.
    """
    arcs, along = ranked.arcs, descent.along
    for arc in descent.arcs[: descent.length[0]]:
        head = arcs.head[arc]
        through = load(along, arcs.tail[arc]) + values[arcs.link[arc]]
        store(along, head, whole(where(takes(ranked, batch, arc), through, load(along, head))))
