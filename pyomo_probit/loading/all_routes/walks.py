"""Walks back along one lane's tree, recorded as lists of links."""

from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array, Index
from pyomo_probit.loading.all_routes.ranking import Arcs, Ranked
from pyomo_probit.loading.all_routes.trees import Batch, last_arc
from pyomo_probit.loading.draws import mix
from pyomo_probit.runtime.kernels import inner_kernel

_SIGNATURE_KEY = np.uint64(1)


class Walks(NamedTuple):
    """Signed lists of links, end to end. `size` holds their number, and whether room ran out."""

    size: Array
    start: Array
    pair: Array  # whose route it is; -1 for a cycle
    weight: Array
    deviation: Array  # of the error in its cost
    signature: Array  # a hash that changes sign with the walk
    key: Array  # of its batch. With its lane, that says which errors it met.
    lane: Array
    link: Array  # these two by entry
    sign: Array


def new_walks(walks: int, entries: int) -> Walks:
    return Walks(
        size=np.zeros(2, np.int64),
        start=np.zeros(walks + 1, np.int64),
        pair=np.empty(walks, np.int64),
        weight=np.empty(walks),
        deviation=np.empty(walks),
        signature=np.empty(walks, np.int64),
        key=np.empty(walks, np.uint64),
        lane=np.empty(walks, np.uint8),
        link=np.empty(entries, np.int32),
        sign=np.empty(entries, np.int8),
    )


@inner_kernel
def trace_route(ranked: Ranked, batch: Batch, node: Index, lane: Index, arcs: Array) -> int:
    """Put the arcs of this lane's route to the node in `arcs`, the last first. Return how many they are."""
    at = np.uint32(node)
    length = 0
    while at:
        arcs[length] = last_arc(ranked, batch, at, lane)
        at = ranked.arcs.tail[arcs[length]]
        length += 1
    return length


@inner_kernel
def walk_route(
    ranked: Ranked, batch: Batch, node: Index, lane: Index, pair: int, room: Array, out: Walks
) -> None:
    length = trace_route(ranked, batch, node, lane, room)
    if begin_walk(out, batch, lane, length, pair):
        for arc in room[:length]:
            add_arc(ranked.arcs, arc, 1, out)
        out.size[0] += 1


@inner_kernel
def begin_walk(out: Walks, batch: Batch, lane: Index, length: int, pair: int) -> bool:
    """Start a walk with no links, if there is room for this many. It counts once `size` is raised."""
    walk = out.size[0]
    if walk == len(out.pair) or out.start[walk] + length > len(out.link):
        out.size[1] = 1
        return False
    out.start[walk + 1] = out.start[walk]
    out.pair[walk] = pair
    out.signature[walk] = 0
    out.key[walk] = batch.bundle.key[batch.member]
    out.lane[walk] = lane
    return True


@inner_kernel
def add_arc(arcs: Arcs, arc: Index, sign: Index, out: Walks) -> None:
    walk = out.size[0]
    entry = out.start[walk + 1]
    link: Index = arcs.link[arc]
    out.link[entry] = link
    out.sign[entry] = sign
    out.signature[walk] += sign * np.int64(mix(_SIGNATURE_KEY, link))
    out.start[walk + 1] = entry + 1
