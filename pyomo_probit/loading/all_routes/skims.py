"""Sums of link values along the routes taken, for skims and select link, from a pass of their own."""

from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.loading.all_routes.descent import Descent, add_along, cut_loop, find_descent, new_descent
from pyomo_probit.loading.all_routes.jobs import Chunk
from pyomo_probit.loading.all_routes.loads import Loads, add_flows, load_back, new_loads
from pyomo_probit.loading.all_routes.passes import Plan, chunks
from pyomo_probit.loading.all_routes.ranking import Ranked, enqueue, new_ranked
from pyomo_probit.loading.all_routes.sweep import (
    Trips,
    load_bundle,
    rank_origin,
    staying_labels,
    travelling_lanes,
)
from pyomo_probit.loading.all_routes.trees import (
    NO_LANES,
    Batch,
    Bundle,
    batch_of,
    draw_errors,
    grow_trees,
    labels,
    new_bundle,
)
from pyomo_probit.loading.chain_problem import ChainProblem
from pyomo_probit.loading.draws import mix
from pyomo_probit.loading.paths import Graph
from pyomo_probit.runtime.kernels import inner_kernel, lean_kernel
from pyomo_probit.runtime.lanes import (
    GROUP,
    LANES,
    aligned_zeros,
    bits,
    fold,
    load,
    ones,
    store,
    total,
    where,
    widen,
)


class Skim(NamedTuple):
    """What a pass finds along the routes. All but `cost` have a column for each column of values."""

    cost: Array  # by pair: the mean perceived cost of what seems best, be that a route or staying home
    total: Array  # over all trips
    mean: Array  # by pair, over the draws in which it travels; over all of them if there is none
    variance: Array
    slope: Array  # by pair: the mean over all its draws, with 0 for those in which it stays home
    weighted_flow: Array  # by group and chain, with each trip weighted by its route's sum


class _Sums(NamedTuple):
    moments: Array  # by pair, column, and whether over travelling draws: count, sum and sum of squares
    cost: Array  # by pair
    flow: Array  # by column, then by group and chain, in `GROUP` parts
    descent: Descent
    trips: Loads
    weighted: Loads
    has_flows: bool


def skim(
    problem: ChainProblem,
    costs: Array,
    weights: Array,
    plan: Plan,
    values: Array,
    *,
    has_flows: bool = True,
) -> Skim:
    """`values` has a row for each group and chain. Unless it `has_flows`, the weighted flows are 0."""
    columns = np.ascontiguousarray(values.T)
    jobs = [(chunk, columns, has_flows) for chunk in chunks(problem, costs, weights, plan, [plan.key])]
    moments, least, flows = zip(*problem.shared.map(_perform, jobs))
    travelling, every = np.concatenate(moments).transpose(2, 3, 0, 1)
    count, first, second = np.where(travelling[0] > 0, travelling, every)
    mean = first / count
    variance = second / count - mean**2
    variance[variance < 1e-12 * mean**2] = 0
    slope = travelling[1] / every[0]
    return Skim(np.concatenate(least), weights @ slope, mean, variance, slope, sum(flows[1:], flows[0]))


def _perform(graph: Graph, job: tuple[Chunk, Array, bool]) -> tuple[Array, Array, Array]:
    """One batch at a time, since weighted trips are not whole units, and their order would round them."""
    (errors, corridor, (trips,)), columns, has_flows = job
    bundle = new_bundle(graph, errors, 1)
    flow = aligned_zeros(columns.size, GROUP).reshape(*columns.shape, GROUP)
    moments = np.zeros((len(trips.units), len(columns), 2, 3))
    sums = _Sums(
        moments,
        np.zeros(len(trips.units)),
        flow,
        new_descent(graph),
        new_loads(graph, np.int32, 1),
        new_loads(graph, float, 1),
        has_flows,
    )
    _sweep(graph, trips, columns, new_ranked(graph, errors, corridor), bundle, sums)
    return sums.moments, sums.cost, flow.sum(axis=2).T


@lean_kernel
def _sweep(
    graph: Graph,
    trips: Trips,
    columns: Array,
    ranked: Ranked,
    bundle: Bundle,
    out: _Sums,
) -> None:
    size = len(bundle.start)
    batch = batch_of(bundle, size, size - 1)
    for o in range(len(trips.origin)):
        count = rank_origin(graph, trips, o, ranked)
        for number in range(trips.batches[o]):
            _grow_and_descend(trips, o, number, ranked, count, batch, out)
            for pair in range(trips.pair_start[o], trips.pair_start[o + 1]):
                node = ranked.nodes.rank[trips.destination[pair]]
                best = labels(batch, node)
                if len(trips.no_travel_cost):
                    staying = staying_labels(trips, o, pair, number, ranked, batch)
                    best = where(best < staying, best, staying)
                error = total(widen(fold(best))) / LANES
                out.cost[pair] += (ranked.nodes.distance[node] + error) / trips.batches[o]
            for column in range(len(columns)):
                add_along(ranked, batch, out.descent, columns[column])
                for pair in range(trips.pair_start[o], trips.pair_start[o + 1]):
                    node = ranked.nodes.rank[trips.destination[pair]]
                    travels = travelling_lanes(trips, o, pair, number, ranked, batch)
                    along = load(out.descent.along, node)
                    taken = where(travels, along, 0)
                    moments = out.moments[pair, column]
                    moments[0, 0] += ones(bits(travels))
                    moments[0, 1] += total(taken)
                    moments[0, 2] += total(taken * taken)
                    moments[1, 0] += LANES
                    moments[1, 1] += total(along)
                    moments[1, 2] += total(along * along)
                    if out.has_flows:
                        store(
                            out.weighted.waiting,
                            node,
                            taken * (trips.units[pair] / (LANES * trips.batches[o])),
                        )
                        enqueue(bundle.queue, node)
                if out.has_flows:
                    load_back(ranked, count, bundle, size, out.weighted)
                    add_flows(ranked, batch, out.weighted, trips.unit[o], out.flow[column])


@inner_kernel
def _grow_and_descend(
    trips: Trips, o: int, number: int, ranked: Ranked, count: int, batch: Batch, out: _Sums
) -> None:
    """Grow the trees that `load_bundle` does for this batch, and find their descent.

    The trips need loading only if a lane has a cycle, since they then decide whether it is censored.
    """
    bundle, size = batch.bundle, len(batch.bundle.start)
    draw_errors(ranked, count, mix(trips.key[o], number), batch)
    looping = grow_trees(ranked, count, bundle, size, NO_LANES)
    if looping or not find_descent(ranked, count, batch, out.descent):
        load_bundle(trips, o, number, ranked, count, bundle, size, out.trips)
        while not find_descent(ranked, count, batch, out.descent):
            cut_loop(ranked, count, batch, out.descent)
