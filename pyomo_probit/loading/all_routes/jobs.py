"""One job of a pass: the room that the kernel needs for a run of origins, and what is kept of its work."""

from functools import cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array, starts
from pyomo_probit.loading.all_routes.chain_errors import ChainErrors
from pyomo_probit.loading.all_routes.corridor import Corridor
from pyomo_probit.loading.all_routes.live import Live
from pyomo_probit.loading.all_routes.loads import new_loads
from pyomo_probit.loading.all_routes.pair_routes import Branches, branches_of
from pyomo_probit.loading.all_routes.ranking import new_ranked
from pyomo_probit.loading.all_routes.strata import TABLE_SIZE
from pyomo_probit.loading.all_routes.sweep import TREES, Space, Sums, Trips, sweep
from pyomo_probit.loading.all_routes.ties import new_switches
from pyomo_probit.loading.all_routes.trees import BUNDLE, new_bundle, nudged_bundle
from pyomo_probit.loading.all_routes.walks import Walks, new_walks
from pyomo_probit.loading.layout import CostLayout
from pyomo_probit.loading.paths import Graph
from pyomo_probit.runtime.lanes import GROUP, aligned_zeros

_USUAL_WALK = 100  # links; a chunk that needs more room is run again


class Chunk(NamedTuple):
    """A run of origins, ready to be searched.

    `trips` has the same origins once for each set of draws. The sets differ only in their keys.
    """

    errors: ChainErrors
    corridor: Corridor
    trips: list[Trips]


class Job(NamedTuple):
    chunk: Chunk
    nudge: float
    live: Live
    layout: CostLayout


class Part(NamedTuple):
    """What a job finds under one set of draws."""

    sums: Sums
    on_live: Array
    branches: Branches
    mean_routes: csr_array  # pairs by costs: what is not in those
    staying: Array  # by pair: the share of the draws picked for routes in which it stayed home
    ties: Walks


def perform(graph: Graph, job: Job) -> list[Part]:
    """Several sets of draws take each origin in turn, so that it is ranked only once."""
    errors, corridor, sets = job.chunk
    trips = sets[0]
    nodes, origins, pairs = len(graph.through), len(trips.origin), len(trips.units)
    size = min(BUNDLE, trips.batches.max())
    bundle = new_bundle(graph, errors, size)
    scratch = (
        new_ranked(graph, errors, corridor),
        bundle,
        nudged_bundle(bundle, job.nudge),
        new_loads(graph, np.int32, size),
        np.empty(pairs, np.uint64),
        new_switches(nodes, job.layout.mean.stop),
    )
    live_pieces = np.unique(job.live.piece)
    live_row = np.full(len(errors.pieces.scale), -1)
    live_row[live_pieces] = np.arange(len(live_pieces))

    def new_sums() -> Sums:
        flow = aligned_zeros(job.layout.mean.stop, GROUP)
        return Sums(flow, live_row, np.zeros(len(live_pieces) * TABLE_SIZE), *np.zeros((5, pairs)))

    ties = int((np.ceil(trips.ties) + 1) @ trips.tie_batches + trips.no_travel_ties.sum())
    routes, length = int(trips.routes.sum()), min(_USUAL_WALK, 2 * nodes)
    runs = [(0, origins)] if len(sets) == 1 else list(pairwise(range(origins + 1)))
    while True:
        rooms = [
            (
                own,
                Space(*scratch, new_walks(4 * ties, ties * length), new_walks(routes, routes * length)),
                new_sums(),
            )
            for own in sets
        ]
        for run, (own, space, sums) in product(runs, rooms):
            sweep(graph, own, space, sums, run)
        if not any(space.ties.size[1] or space.routes.size[1] for _, space, _ in rooms):
            return [_part(job, space, sums) for _, space, sums in rooms]
        ties *= 2
        length *= 2


def _part(job: Job, space: Space, sums: Sums) -> Part:
    trips, live = job.chunk.trips[0], job.live
    on_live = (sums.by_position.reshape(-1, TABLE_SIZE)[sums.live_row[live.piece]] * live.slopes).sum(axis=1)
    walked = _used(space.routes)
    is_few = trips.routes[walked.pair] <= TREES
    travelled = np.bincount(walked.pair, minlength=len(trips.routes))
    return Part(
        sums._replace(live_row=np.zeros(0), by_position=np.zeros(0)),
        on_live,
        branches_of(walked, np.flatnonzero(is_few), trips.pair_start, trips.routes),
        _mean_routes(walked, ~is_few, job),
        (trips.routes - travelled) / np.maximum(trips.routes, 1),
        Walks(*(part.copy() for part in _used(space.ties))),
    )


@cache
def empty_matrix(rows: int, columns: int) -> csr_array:
    return csr_array((rows, columns))


def _used(walks: Walks) -> Walks:
    """A view, without the spare room."""
    count = walks.size[0]
    by_walk = (part[:count] for part in walks[2:-2])
    by_entry = (part[: walks.start[count]] for part in walks[-2:])
    return Walks(walks.size, walks.start[: count + 1], *by_walk, *by_entry)


def _mean_routes(walks: Walks, is_chosen: Array, job: Job) -> csr_array:
    """The mean of the chosen walks, and the mean slope of every walk in the live entries."""
    count, wanted, size = len(walks.pair), job.chunk.trips[0].routes, job.layout.size
    if not count:
        return empty_matrix(len(wanted), size)
    rows = starts(np.diff(walks.start) * is_chosen)
    links = walks.link[np.repeat(is_chosen, np.diff(walks.start))]
    routes = csr_array((np.ones(len(links)), links, rows), (count, size))
    if len(job.live.entries):
        routes += job.live.columns(walks, size)
    return csr_array((1 / wanted[walks.pair], (walks.pair, np.arange(count))), (len(wanted), count)) @ routes
