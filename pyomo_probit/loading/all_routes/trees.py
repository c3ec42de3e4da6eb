"""Shortest-path trees for a bundle of batches of draws, one draw in each lane.

The search corrects labels: it always scans the lowest-ranked nodes whose labels have changed in any lane.
The lanes mostly agree with the ranking, so a node is scanned only a few times, and a cost may be negative.
If a whole cycle seems to cost less than nothing, that lane's costs are censored at zero.

A batch decides which draws there are, and a bundle only how many are searched together. Labels do not depend
on the order of the scans, and the lowest slot wins a tie, so the size of a bundle changes no result.
"""

from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array, Index
from pyomo_probit.loading.all_routes.chain_errors import ChainErrors
from pyomo_probit.loading.all_routes.ranking import BIT, Arcs, Ranked
from pyomo_probit.loading.all_routes.strata import TABLE_SIZE, lane_tables, position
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

BUNDLE = 4
"""The most batches that are searched together: as many as a word has bits for. They share the work of
following the queue, which takes longer than the arithmetic on one."""

NO_LANES = np.uint64(0)
_WIDEST_NUDGE = 3.4  # No normal quantile is larger, so a nudge leaves a cost above its least.


class Bundle(NamedTuple):
    """The tables have a row for each ranked node and batch. Their size limits speed, so entries are small."""

    label: Array  # the least reduced cost
    via: Array  # the slot of that route's last arc
    tables: Array  # room for the errors of chains that have several pieces, and then the tables of errors
    first_table: int  # where that room ends
    key: Array  # by batch
    start: Array  # by batch and arc, where its lanes' errors begin in `tables`
    censor: Array  # by batch and lane: what each link costs at least; minus infinity if uncensored
    queue: Array  # a bit for each node to be visited
    nudge: float  # a further normal error, as a multiple of each link's own deviation
    nudge_start: Array


class Batch(NamedTuple):
    """One member of a bundle that holds `size` batches. A set of a bundle's lanes lists them in turn."""

    bundle: Bundle
    size: Index
    member: Index


def new_bundle(graph: Graph, errors: ChainErrors, size: int) -> Bundle:
    """Room for up to this many batches."""
    room = LANES * size * int(np.count_nonzero(np.diff(errors.start)[graph.element] > 1))
    dealt = lane_tables(tuple(errors.bands.tolist()))
    tables = aligned_zeros(1, room + len(dealt), np.float32)[0]
    tables[room:] = dealt
    nodes, arcs = len(graph.through), len(graph.tail)
    slot_type = np.int16 if np.diff(graph.in_start).max() < 2**15 else np.int32
    return Bundle(
        label=aligned_zeros(nodes * size, LANES, np.float32),
        via=aligned_zeros(nodes * size, LANES, slot_type),
        tables=tables,
        first_table=room,
        key=np.zeros(size, np.uint64),
        start=np.empty((size, arcs), np.uint32),
        censor=np.empty((size, LANES), np.float32),
        queue=np.zeros(nodes // 64 + 1, np.uint64),
        nudge=0.0,
        nudge_start=np.empty((size, arcs), np.uint32),
    )


def nudged_bundle(bundle: Bundle, nudge: float) -> Bundle:
    """A bundle with this one's draws, nudged, and with trees of its own."""
    label, via = (aligned_zeros(len(own), LANES, own.dtype) for own in (bundle.label, bundle.via))
    return bundle._replace(
        label=label, via=via, censor=bundle.censor.copy(), queue=bundle.queue.copy(), nudge=nudge
    )


@inner_kernel
def batch_of(bundle: Bundle, size: Index, member: Index) -> Batch:
    return Batch(bundle, np.uint64(size), np.uint64(member))


@inner_kernel
def row(batch: Batch, node: Index) -> Index:
    """The batches of one node lie side by side, so that a scan finds them in the cache."""
    return np.uint64(node) * batch.size + batch.member


@inner_kernel
def labels(batch: Batch, node: Index) -> Lanes:
    return load(batch.bundle.label, row(batch, node))


@inner_kernel
def slots(batch: Batch, node: Index) -> Lanes:
    return load(batch.bundle.via, row(batch, node))


@inner_kernel
def error_start(batch: Batch, arc: Index) -> Index:
    return batch.bundle.start[batch.member, arc]


@inner_kernel
def lanes_of(lanes: np.uint64, member: Index) -> np.uint64:
    """The bits of one batch's lanes, taken from a mask of a whole bundle's."""
    return lanes >> np.uint64(LANES * member) & np.uint64(2**LANES - 1)


@inner_kernel
def draw_errors(ranked: Ranked, count: int, key: np.uint64, batch: Batch) -> None:
    """An arc of one piece reads its errors from that piece's table. Those of any other are summed here."""
    arcs, bundle, pieces = ranked.arcs, batch.bundle, ranked.errors.pieces
    first_table = np.uint32(bundle.first_table)
    for arc in range(ranked.nodes.out_start[count]):
        bundle.start[batch.member, arc] = first_table + arcs.table[arc] + position(key, arcs.number[arc])
    place = batch.member * np.uint64(LANES)
    for arc in ranked.pieced[: ranked.pieced_count[0]]:
        first, last = ranked.errors.start[arcs.link[arc]], ranked.errors.start[arcs.link[arc] + ONE]
        total = maximum(
            pieces.scale[first] * load(bundle.tables, error_start(batch, arc)), pieces.least[first]
        )
        for piece in range(first + ONE, np.uint64(last)):
            z = load(bundle.tables, first_table + pieces.table[piece] + position(key, pieces.number[piece]))
            total = total + maximum(pieces.scale[piece] * z, pieces.least[piece])
        store(bundle.tables, place, total)
        bundle.start[batch.member, arc] = place
        place += np.uint64(len(bundle.start) * LANES)
    bundle.key[batch.member] = key
    store(batch.bundle.censor, batch.member, -np.inf)


@inner_kernel
def draw_nudges(ranked: Ranked, count: int, key: np.uint64, batch: Batch, nudged: Bundle) -> None:
    normal = len(nudged.tables) - TABLE_SIZE
    for arc in range(ranked.nodes.out_start[count]):
        nudged.nudge_start[batch.member, arc] = normal + position(key, ranked.arcs.number[arc])
    store(nudged.censor, batch.member, load(batch.bundle.censor, batch.member))


class _Cost(NamedTuple):
    """One arc's entries of `Arcs`, read once for all the batches."""

    mean: float
    scale: float
    least: float
    zero: float


@inner_kernel
def _perceived(arc: Index, own: _Cost, batch: Batch, censored: np.uint64) -> Lanes:
    """The arc's reduced cost in each lane."""
    bundle = batch.bundle
    cost = maximum(own.mean + own.scale * load(bundle.tables, error_start(batch, arc)), own.least)
    if bundle.nudge:
        nudge = minimum((cost - own.least) * (1 / _WIDEST_NUDGE), bundle.nudge * own.scale)
        cost = cost + nudge * load(bundle.tables, bundle.nudge_start[batch.member, arc])
    if censored:
        cost = maximum(cost, own.zero + load(bundle.censor, batch.member))
    return cost


@inner_kernel
def detour(arcs: Arcs, batch: Batch, arc: int) -> Lanes:
    """What the best route that ends in this arc costs, above the best of all routes to the arc's head."""
    own = _Cost(arcs.mean[arc], arcs.scale[arc], arcs.least[arc], arcs.zero[arc])
    cost = _perceived(arc, own, batch, ~NO_LANES)
    return labels(batch, arcs.tail[arc]) + cost - labels(batch, arcs.head[arc])


@inner_kernel
def nudge_in_lane(arcs: Arcs, batch: Batch, arc: int, lane: int) -> float:
    """The deviation of the nudge that `_perceived` gives the arc."""
    cost = arcs.mean[arc] + arcs.scale[arc] * batch.bundle.tables[error_start(batch, arc) + lane]
    return min(max(cost - arcs.least[arc], 0) / _WIDEST_NUDGE, batch.bundle.nudge * arcs.scale[arc])


@inner_kernel
def grow_trees(ranked: Ranked, count: int, bundle: Bundle, size: int, censored: np.uint64) -> np.uint64:
    """Find `label` and `via` in the first `size` batches. Return any lanes that hold a negative cycle.

    The nodes in a word of the queue are scanned as one wave. Each scan can then begin before the one
    before it has said which node is lowest, so the processor overlaps them.
    """
    queue = bundle.queue
    for member in range(size):
        store(bundle.label, member, 0)
    for other in range(size, size * count):
        store(bundle.label, other, np.inf)
        store(bundle.via, other, 0)  # so that there is a way back even if a cost overflows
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
                looping = looping_lanes(ranked, count, bundle, size, node)
                if looping:
                    return looping
                scans = 0
            lowest = _scan(ranked, bundle, size, node, censored, lowest)
    return NO_LANES


@inner_kernel
def _scan(
    ranked: Ranked, bundle: Bundle, size: int, node: Index, censored: np.uint64, lowest: Index
) -> Index:
    """Relax the arcs out of a node, and queue the heads that gain. Return the lowest word now in use.

    Whether a head gains cannot be predicted, so storing it either way is quicker than a branch.
    """
    arcs = ranked.arcs
    for arc in range(ranked.nodes.out_start[node], ranked.nodes.out_start[node + ONE]):
        head, slot = arcs.head[arc], arcs.slot[arc]
        own = _Cost(arcs.mean[arc], arcs.scale[arc], arcs.least[arc], arcs.zero[arc])
        gaining = NO_LANES
        for member in range(np.uint64(size)):
            batch = batch_of(bundle, size, member)
            reached = labels(batch, node) + _perceived(arc, own, batch, censored)
            label, via = labels(batch, head), slots(batch, head)
            is_better = reached < label
            takes_arc = is_better | (reached == label) & (via > slot)
            store(bundle.label, row(batch, head), minimum(reached, label))
            store(bundle.via, row(batch, head), where(takes_arc, slot, via))
            gaining |= bits(is_better)
        gains = gaining != 0
        bundle.queue[head >> 6] |= np.uint64(gains) << np.uint64(head & 63)
        lowest = min(lowest, np.int64(head >> 6) if gains else lowest)
    return lowest


@inner_kernel
def last_arc(ranked: Ranked, batch: Batch, node: Index, lane: Index) -> Index:
    return ranked.entering[ranked.nodes.in_start[node] + np.uint32(batch.bundle.via[row(batch, node), lane])]


@inner_kernel
def censor_lanes(ranked: Ranked, count: int, bundle: Bundle, lanes: np.uint64) -> None:
    """Let no link cost less than zero in these lanes, or a little more if rounding defeats that."""
    rounding = 1e-7 * (np.sqrt(ranked.nodes.variance[count - 1]) + ranked.nodes.distance[count - 1]) + 1e-30
    while lanes:
        member, lane = divmod(trailing_zeros(lanes), LANES)
        lanes &= lanes - BIT
        censor = bundle.censor[member]
        censor[lane] = 0 if censor[lane] < 0 else 4 * censor[lane] + rounding


@inner_kernel
def patience(count: int) -> int:
    """The visits between looks for a negative cycle: enough that the looks cost little."""
    return 4 * count + 64


@inner_kernel
def looping_lanes(ranked: Ranked, count: int, bundle: Bundle, size: int, node: Index) -> np.uint64:
    """The lanes in which the way back from this node never reaches the origin."""
    looping = NO_LANES
    for lane in range(size * LANES):
        batch = batch_of(bundle, size, lane // LANES)
        at: Index = np.uint32(node)
        steps = 0
        while at and steps < count:
            at = ranked.arcs.tail[last_arc(ranked, batch, at, lane % LANES)]
            steps += 1
        looping |= np.uint64(at != 0) << np.uint64(lane)
    return looping
