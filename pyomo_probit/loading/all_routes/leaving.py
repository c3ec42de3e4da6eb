"""What the corridors leave out: the draws in which a search of the whole graph finds a cheaper route."""

import numpy as np

from pyomo_probit.arrays import Array, owners, starts
from pyomo_probit.loading.all_routes.jobs import Chunk
from pyomo_probit.loading.all_routes.loads import Loads, new_loads
from pyomo_probit.loading.all_routes.passes import Plan, chunks
from pyomo_probit.loading.all_routes.ranking import Ranked, new_ranked
from pyomo_probit.loading.all_routes.sweep import Trips, load_bundle, rank_origin
from pyomo_probit.loading.all_routes.trees import Bundle, batch_of, labels, new_bundle
from pyomo_probit.loading.chain_problem import ChainProblem
from pyomo_probit.loading.paths import Graph
from pyomo_probit.runtime.kernels import lean_kernel
from pyomo_probit.runtime.lanes import LANES, aligned_zeros, store

_WHOLE = 100.0  # deviations: a corridor this wide leaves out only the links that are closed
_MOST_BATCHES = 256  # from one origin. Each pair keeps a label for each of their draws.


def share_leaving(problem: ChainProblem, costs: Array, weights: Array, plan: Plan) -> Array:
    """The share of each pair's draws whose best perceived route leaves its origin's corridor."""
    plan = plan._replace(batches=np.minimum(plan.batches, _MOST_BATCHES), ties=0.0)
    jobs = list(chunks(problem, costs, weights, plan, [plan.key]))
    return np.concatenate(problem.shared.map(_perform, jobs))


def _perform(graph: Graph, chunk: Chunk) -> Array:
    """A route has the same label in both searches, to the last bit, since an arc's draws are its own."""
    errors, corridor, (trips,) = chunk
    bundle, loads = new_bundle(graph, errors, 1), new_loads(graph, np.int32, 1)
    batches = trips.batches[owners(trips.pair_start)]
    first_row = starts(batches)
    within, anywhere = (aligned_zeros(first_row[-1], LANES, np.float32) for _ in range(2))
    for own, out in ((corridor, within), (corridor._replace(deviations=_WHOLE), anywhere)):
        _find_labels(graph, trips, new_ranked(graph, errors, own), bundle, loads, first_row, out)
    return np.add.reduceat((anywhere < within).mean(axis=1), first_row[:-1]) / batches


@lean_kernel
def _find_labels(
    graph: Graph,
    trips: Trips,
    ranked: Ranked,
    bundle: Bundle,
    loads: Loads,
    first_row: Array,
    out: Array,
) -> None:
    """Put the labels of each pair's destination in `out`, one row for each batch from the pair's first."""
    size = len(bundle.start)
    batch = batch_of(bundle, size, size - 1)
    for o in range(len(trips.origin)):
        count = rank_origin(graph, trips, o, ranked)
        for number in range(trips.batches[o]):
            load_bundle(trips, o, number, ranked, count, bundle, size, loads)
            for pair in range(trips.pair_start[o], trips.pair_start[o + 1]):
                store(
                    out, first_row[pair] + number, labels(batch, ranked.nodes.rank[trips.destination[pair]])
                )
