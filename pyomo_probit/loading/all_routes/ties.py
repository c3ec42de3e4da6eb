"""Near ties between routes, found by nudging every link's cost and seeing who switches.

A traveller switches if the gap between two stretches of route is less than what the nudge does to their
difference. That is normal, with a known deviation `d`, so its mean size is `d * sqrt(2 / pi)`. The flow
that switches, over that mean, estimates the flow that changes sides for each unit of cost. Since the
nudged search is a full one, this holds even where the two routes meet in a knot of very short links.
"""

from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array, Index
from pyomo_probit.loading.all_routes.loads import Loads, takes
from pyomo_probit.loading.all_routes.ranking import BIT, Arcs, Ranked
from pyomo_probit.loading.all_routes.trees import NO_LANES, Batch, last_arc, nudge_in_lane, slots
from pyomo_probit.loading.all_routes.walks import Walks, add_arc, begin_walk, trace_route
from pyomo_probit.runtime.kernels import inner_kernel
from pyomo_probit.runtime.lanes import bits, ones, trailing_zeros

_LEAST_NUDGE = 0.01  # of the usual one; bounds the weight of ties between links that both seem to be free


class Switches(NamedTuple):
    """Room for comparing the trees before and after the nudge."""

    lanes: Array  # by ranked node: those in which the route to it changes
    place: Array  # by ranked node: how far back along the route in hand it lies, or -1
    before: Array  # the arcs of that route
    after: Array
    surplus: Array  # by group and chain: how much more one side of a cycle takes it than the other


class Travellers(NamedTuple):
    """One origin's pairs."""

    node: Array  # by the network's own number
    units: Array
    lanes: Array  # those in which the pair travels


class Roulette(NamedTuple):
    quota: float  # how many switching routes to walk
    uniform: float  # where the first step begins
    unit: float  # the trips that one unit stands for


def new_switches(nodes: int, elements: int) -> Switches:
    before, after = np.empty((2, nodes), np.uint32)
    return Switches(
        np.zeros(nodes, np.uint64), np.full(nodes, -1, np.int32), before, after, np.zeros(elements, np.int8)
    )


@inner_kernel
def find_switches(
    ranked: Ranked, count: int, batch: Batch, nudged: Batch, loads: Loads, lanes: Array
) -> None:
    """A route changes if its last arc does, or if the route to that arc's tail does."""
    lanes[0] = NO_LANES
    for node in range(1, count):
        lanes[node] = bits(slots(batch, node) != slots(nudged, node))
    is_growing = True
    while is_growing:
        is_growing = False
        for arc in loads.used[: loads.used_count[0]]:
            head = ranked.arcs.head[arc]
            found = lanes[head] | bits(takes(ranked, batch, arc)) & lanes[ranked.arcs.tail[arc]]
            is_growing |= found != lanes[head]
            lanes[head] = found


@inner_kernel
def sample_ties(
    ranked: Ranked,
    batch: Batch,
    nudged: Batch,
    travellers: Travellers,
    switches: Switches,
    roulette: Roulette,
    out: Walks,
) -> None:
    """Walk some of the routes that switch, picked at even steps through their flow."""
    step = 0.0
    for pair in range(len(travellers.node)):
        lanes = travellers.lanes[pair] & switches.lanes[ranked.nodes.rank[travellers.node[pair]]]
        step += max(travellers.units[pair], 0) * ones(lanes) / roulette.quota
    ahead = roulette.uniform * step
    for pair in range(len(travellers.node)):
        node = ranked.nodes.rank[travellers.node[pair]]
        units = max(travellers.units[pair], 0)
        lanes = travellers.lanes[pair] & switches.lanes[node]
        if units * ones(lanes) <= ahead:
            ahead -= units * ones(lanes)
            continue
        while lanes:
            lane = trailing_zeros(lanes)
            lanes &= lanes - BIT
            ahead -= min(units, step)
            if ahead < 0:
                ahead += step
                _walk_cycles(
                    ranked, batch, nudged, node, lane, max(units, step) * roulette.unit, switches, out
                )


@inner_kernel
def _walk_cycles(
    ranked: Ranked,
    batch: Batch,
    nudged: Batch,
    end: int,
    lane: int,
    flow: float,
    switches: Switches,
    out: Walks,
) -> None:
    """Follow the new route back from its end. Each time that it rejoins the old one, it closes a cycle."""
    tails = ranked.arcs.tail
    place = switches.place
    before = switches.before
    after = switches.after
    node: Index = np.uint32(end)
    while node and last_arc(ranked, batch, node, lane) == last_arc(ranked, nudged, node, lane):
        node = tails[last_arc(ranked, batch, node, lane)]
    length = trace_route(ranked, batch, node, lane, before)
    for step in range(length):
        place[tails[before[step]]] = step + 1
    parted: Index = 0
    apart = 0
    while node and apart < len(after):
        after[apart] = last_arc(ranked, nudged, node, lane)
        node = tails[after[apart]]
        apart += 1
        if place[node] > parted:
            if after[0] != before[parted]:
                _add_cycle(
                    ranked,
                    nudged,
                    lane,
                    flow,
                    before[parted : place[node]],
                    after[:apart],
                    switches.surplus,
                    out,
                )
            parted = place[node]
            apart = 0
            if not switches.lanes[node] >> np.uint64(lane) & BIT:
                break
    for step in range(length):
        place[tails[before[step]]] = -1


@inner_kernel
def _add_cycle(
    ranked: Ranked,
    nudged: Batch,
    lane: int,
    flow: float,
    before: Array,
    after: Array,
    surplus: Array,
    out: Walks,
) -> None:
    """The two sides may take one chain on different arcs. It then cancels, and so does its error."""
    if not begin_walk(out, nudged, lane, len(before) + len(after), -1):
        return
    arcs = ranked.arcs
    for arc in before:
        surplus[arcs.link[arc]] += 1
    for arc in after:
        surplus[arcs.link[arc]] -= 1
    variance = _add_side(arcs, nudged, lane, before, surplus, out) + _add_side(
        arcs, nudged, lane, after, surplus, out
    )
    if not variance:
        return
    walk = out.size[0]
    out.weight[walk] = flow / np.sqrt(variance * 2 / np.pi)
    out.deviation[walk] = np.sqrt(variance) / nudged.bundle.nudge
    out.size[0] += 1


@inner_kernel
def _add_side(arcs: Arcs, nudged: Batch, lane: int, side: Array, surplus: Array, out: Walks) -> float:
    """Add the chains that do not cancel, and return the variance of their nudges."""
    variance = 0.0
    for arc in side:
        sign = surplus[arcs.link[arc]]
        if sign != 0:
            surplus[arcs.link[arc]] = 0
            add_arc(arcs, arc, np.int64(sign), out)
            least = _LEAST_NUDGE * nudged.bundle.nudge * arcs.scale[arc]
            variance += (sign * max(nudge_in_lane(arcs, nudged, arc, lane), least)) ** 2
    return variance
