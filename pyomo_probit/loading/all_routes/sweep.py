"""The kernel of a pass: all-or-nothing loading of some origins, a bundle of batches of draws at a time.

Trips are loaded in whole units, which add up exactly in half the room of doubles. A unit is so small, and
a pair's remainder so spread over the lanes, that the rounding is below 1e-10 of the origin's trips.
"""

from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.loading.all_routes.loads import Loads, add_flows, arc_flow, load_back
from pyomo_probit.loading.all_routes.ranking import BIT, Ranked, enqueue, rank_from
from pyomo_probit.loading.all_routes.staying import Staying, keep_travellers, marginal_lane, staying_means
from pyomo_probit.loading.all_routes.strata import TABLE_SIZE, position
from pyomo_probit.loading.all_routes.ties import Roulette, Switches, Travellers, find_switches, sample_ties
from pyomo_probit.loading.all_routes.trees import (
    NO_LANES,
    Batch,
    Bundle,
    batch_of,
    censor_lanes,
    draw_errors,
    draw_nudges,
    grow_trees,
    labels,
    lanes_of,
    row,
)
from pyomo_probit.loading.all_routes.walks import Walks, walk_route
from pyomo_probit.loading.draws import mix
from pyomo_probit.loading.paths import Graph
from pyomo_probit.runtime.kernels import inner_kernel, lean_kernel
from pyomo_probit.runtime.lanes import (
    LANES,
    Lanes,
    bits,
    fold,
    load,
    ones,
    store,
    total,
    where,
    widen,
)

UNITS = 2**27  # of an origin's trips in one lane; the sum over a group of lanes still fits in 32 bits
TREES = 4
"""Pairs that keep one route each take them from this many of their origin's trees. More would cut the noise
in demand's response, and take as much more memory and time."""

_LANE = np.arange(LANES, dtype=np.int32)


class Trips(NamedTuple):
    """Some origins and their pairs. Arrays about not travelling are empty if there is no such option."""

    origin: Array  # by origin, down to `pair_start`
    offset: Array  # where its layer's costs begin
    key: Array
    unit: Array  # the trips that a unit stands for
    batches: Array
    tie_batches: Array  # how many of them to look for near ties in
    ties: Array  # how many to walk in each
    pair_start: Array
    destination: Array  # by pair, from here on
    number: Array  # of its draws of not travelling: its destination's node, however chains renumber those
    units: Array  # over all its draws
    routes: Array  # how many of its routes to walk
    no_travel_cost: Array
    no_travel_deviation: Array
    no_travel_ties: Array  # how many routes to walk that nearly tie with not travelling


class Sums(NamedTuple):
    """Means over the draws."""

    flow: Array  # by group and chain, in `GROUP` parts from different lanes
    live_row: Array  # by piece: its row in `by_position`, or -1
    by_position: Array  # a piece's flow, by the position of its error in the table
    cost: Array  # by pair, from here on: the least perceived cost, whether of travelling or not
    staying: Array
    censored: Array  # the share of draws with a negative cycle
    no_travel_density: Array  # the share of trips that stay home for each unit of cost
    walked: Array  # how many of its ties with not travelling have been walked


class Space(NamedTuple):
    ranked: Ranked
    bundle: Bundle
    nudged: Bundle
    loads: Loads
    travels: Array  # by pair: the lanes in which it does
    switches: Switches
    ties: Walks
    routes: Walks


@lean_kernel
def sweep(graph: Graph, trips: Trips, space: Space, out: Sums, origins: tuple[int, int]) -> None:
    """Load this run of the origins in `trips`."""
    ranked, bundle, loads = space.ranked, space.bundle, space.loads
    for o in range(origins[0], origins[1]):
        count = rank_origin(graph, trips, o, ranked)
        for first in range(0, trips.batches[o], len(bundle.start)):
            size = min(trips.batches[o] - first, len(bundle.start))
            censored = load_bundle(trips, o, first, ranked, count, bundle, size, loads)
            with_ties = min(trips.tie_batches[o] - first, size)
            spoiled = _grow_nudged_trees(trips, o, first, count, space, with_ties, censored)
            for member in range(size):
                number, batch = first + member, batch_of(bundle, size, member)
                _add_pairs(trips, o, number, space, batch, lanes_of(censored, member), out)
                add_flows(ranked, batch, loads, trips.unit[o], out.flow)
                if len(out.by_position):
                    _add_by_position(ranked, batch, loads, trips.unit[o], out)
                if member < with_ties:
                    nudged = batch_of(space.nudged, with_ties, member)
                    _add_ties(trips, o, number, count, space, batch, nudged, lanes_of(spoiled, member))


@inner_kernel
def rank_origin(graph: Graph, trips: Trips, o: int, ranked: Ranked) -> int:
    """Fill `ranked` for this origin, unless it holds that one already. Return the number of nodes."""
    if ranked.held[0] != o:
        destinations = trips.destination[trips.pair_start[o] : trips.pair_start[o + 1]]
        ranked.held[0] = o
        ranked.held[1] = rank_from(graph, trips.origin[o], trips.offset[o], destinations, ranked)
    return int(ranked.held[1])


@inner_kernel
def load_bundle(
    trips: Trips, o: int, first: int, ranked: Ranked, count: int, bundle: Bundle, size: int, loads: Loads
) -> np.uint64:
    """Send the origin's trips down each lane's tree. Return the lanes that had to be censored."""
    for member in range(size):
        draw_errors(ranked, count, mix(trips.key[o], first + member), batch_of(bundle, size, member))
    censored = NO_LANES
    while True:
        looping = grow_trees(ranked, count, bundle, size, censored)
        if not looping:
            for member in range(size):
                _place_trips(trips, o, first + member, ranked, batch_of(bundle, size, member), loads.waiting)
            looping = load_back(ranked, count, bundle, size, loads)
        if not looping:
            return censored
        censor_lanes(ranked, count, bundle, looping)
        censored |= looping


@inner_kernel
def _place_trips(trips: Trips, o: int, number: int, ranked: Ranked, batch: Batch, waiting: Array) -> None:
    """Put this batch's units at their destinations, and queue those."""
    for pair in range(trips.pair_start[o], trips.pair_start[o + 1]):
        node = ranked.nodes.rank[trips.destination[pair]]
        units = (trips.units[pair] + number) // trips.batches[o]
        own = row(batch, node)
        store(waiting, own, units // LANES)
        by_lane = load(waiting, own)
        store(waiting, own, where(load(_LANE, 0) < units % LANES, by_lane + 1, by_lane))
        if len(trips.no_travel_cost):
            keep_travellers(batch.bundle.label[own], _staying(trips, pair, ranked), waiting[own])
        enqueue(batch.bundle.queue, node)


@inner_kernel
def _staying(trips: Trips, pair: int, ranked: Ranked) -> Staying:
    distance = ranked.nodes.distance[ranked.nodes.rank[trips.destination[pair]]]
    return Staying(trips.no_travel_cost[pair] - distance, max(trips.no_travel_deviation[pair], 1e-100))


@inner_kernel
def travelling_lanes(trips: Trips, o: int, pair: int, number: int, ranked: Ranked, batch: Batch) -> Lanes:
    """The mask of the draws in which a pair travels."""
    label = labels(batch, ranked.nodes.rank[trips.destination[pair]])
    if not len(trips.no_travel_cost):
        return label < np.inf
    return label < staying_labels(trips, o, pair, number, ranked, batch)


@inner_kernel
def staying_labels(trips: Trips, o: int, pair: int, number: int, ranked: Ranked, batch: Batch) -> Lanes:
    """The perceived cost of not travelling, as a label, in each draw. The normal table is the last."""
    staying = _staying(trips, pair, ranked)
    tables = batch.bundle.tables
    start = len(tables) - TABLE_SIZE + position(~mix(trips.key[o], number), trips.number[pair])
    return staying.cost + staying.deviation * load(tables, start)


@inner_kernel
def _add_by_position(ranked: Ranked, batch: Batch, loads: Loads, unit: float, out: Sums) -> None:
    for arc in loads.used[: loads.used_count[0]]:
        link = ranked.arcs.link[arc]
        for piece in range(ranked.errors.start[link], ranked.errors.start[link + 1]):
            if out.live_row[piece] >= 0:
                drawn = position(
                    np.uint64(batch.bundle.key[batch.member]), ranked.errors.pieces.number[piece]
                )
                place = out.live_row[piece] * TABLE_SIZE + drawn
                flow = unit * widen(arc_flow(ranked, batch, loads, arc))
                store(out.by_position, place, load(out.by_position, place) + flow)


@inner_kernel
def _grow_nudged_trees(
    trips: Trips, o: int, first: int, count: int, space: Space, size: int, censored: np.uint64
) -> np.uint64:
    """Return the lanes in which the nudge itself makes a negative cycle."""
    ranked, nudged = space.ranked, space.nudged
    for member in range(size):
        key = mix(~trips.key[o], first + member)
        draw_nudges(ranked, count, key, batch_of(space.bundle, size, member), nudged)
    spoiled = NO_LANES
    while size > 0:
        looping = grow_trees(ranked, count, nudged, size, censored | spoiled)
        if not looping:
            break
        censor_lanes(ranked, count, nudged, looping)
        spoiled |= looping
    return spoiled


@inner_kernel
def _add_ties(
    trips: Trips,
    o: int,
    number: int,
    count: int,
    space: Space,
    batch: Batch,
    nudged: Batch,
    spoiled: np.uint64,
) -> None:
    """The spoiled lanes are left out."""
    ranked = space.ranked
    key = mix(~trips.key[o], number)
    find_switches(ranked, count, batch, nudged, space.loads, space.switches.lanes)
    first, last = trips.pair_start[o], trips.pair_start[o + 1]
    for pair in range(first, last):
        space.travels[pair] &= ~spoiled
    travellers = Travellers(trips.destination[first:last], trips.units[first:last], space.travels[first:last])
    roulette = Roulette(trips.ties[o], key / 2.0**64, trips.unit[o] / (LANES * trips.tie_batches[o]))
    sample_ties(ranked, batch, nudged, travellers, space.switches, roulette, space.ties)


@inner_kernel
def _add_pairs(
    trips: Trips, o: int, number: int, space: Space, batch: Batch, censored: np.uint64, out: Sums
) -> None:
    ranked = space.ranked
    batches = trips.batches[o]
    for pair in range(trips.pair_start[o], trips.pair_start[o + 1]):
        node = np.int64(ranked.nodes.rank[trips.destination[pair]])
        out.cost[pair] += ranked.nodes.distance[node] / batches
        out.censored[pair] += ones(censored) / (LANES * batches)
        if len(trips.no_travel_cost):
            _add_staying(trips, o, pair, number, space, batch, out)
        else:
            out.cost[pair] += total(widen(fold(labels(batch, node)))) / (LANES * batches)
        space.travels[pair] = bits(travelling_lanes(trips, o, pair, number, ranked, batch))
        # Each pair starts at another lane, so that an origin's few routes are not all from one tree.
        for turn in range(min(trips.routes[pair] - LANES * number, LANES)):
            lane = (node % TREES + turn) % LANES
            if space.travels[pair] >> np.uint64(lane) & BIT:
                walk_route(ranked, batch, node, lane, pair, space.switches.before, space.routes)


@inner_kernel
def _add_staying(trips: Trips, o: int, pair: int, number: int, space: Space, batch: Batch, out: Sums) -> None:
    """A route that nearly ties with staying home is a cycle, which the pseudo-link will close."""
    ranked = space.ranked
    ties = space.ties
    staying = _staying(trips, pair, space.ranked)
    node = np.int64(ranked.nodes.rank[trips.destination[pair]])
    label = batch.bundle.label[row(batch, node)]
    deviation = np.sqrt(ranked.nodes.variance[node] + staying.deviation**2)
    smoothing = space.nudged.nudge * deviation
    share, cost, slope = staying_means(label, staying, smoothing)
    out.staying[pair] += share / trips.batches[o]
    out.cost[pair] += cost / trips.batches[o]
    out.no_travel_density[pair] += slope / trips.batches[o]
    if not len(trips.no_travel_ties):
        return
    due = -(-trips.no_travel_ties[pair] * (number + 1) // trips.batches[o])
    while out.walked[pair] < due:
        uniform = mix(mix(trips.key[o], -1 - int(node)), int(out.walked[pair])) / 2.0**64
        lane = marginal_lane(label, staying, smoothing, uniform)
        if lane < 0:
            break
        walk_route(ranked, batch, node, lane, pair, space.switches.before, ties)
        ties.deviation[ties.size[0] - 1] = deviation
        out.walked[pair] += 1
