"""A pass: every origin loaded once at given costs, under draws that depend on the seed alone."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import diags_array, vstack

from pyomo_probit.arrays import Array, owners, starts
from pyomo_probit.loading.all_routes.chain_errors import chain_errors
from pyomo_probit.loading.all_routes.corridor import corridor_for
from pyomo_probit.loading.all_routes.jobs import Chunk, Job, Part, empty_matrix, perform
from pyomo_probit.loading.all_routes.live import Live, live_entries
from pyomo_probit.loading.all_routes.pair_routes import PairRoutes
from pyomo_probit.loading.all_routes.sweep import UNITS, Trips
from pyomo_probit.loading.all_routes.walks import Walks
from pyomo_probit.loading.chain_problem import ChainProblem
from pyomo_probit.loading.draws import mix
from pyomo_probit.loading.layout import CostLayout
from pyomo_probit.runtime.lanes import GROUP, LANES
from pyomo_probit.runtime.progress import progress
from pyomo_probit.runtime.threads import split

_CHUNKS = 16
_CHUNK_WORK = 2.5e5, 4e7
"""A pass is cut into this many jobs, within these limits on batches times arcs. The least repays setting a
job up, and the most takes about a second, so that time limits and Ctrl-C are prompt."""

_JOBS_AT_ONCE = 64  # Each returns the flow on every link, and more draws make more jobs.

FLOW_BYTES = 8 * GROUP * _CHUNKS  # for each group and element: the flows that the usual jobs return

_RANKING_WORK = 2  # batches

_TIES_IN_A_BATCH = 7
_NODES_PER_TIE = 80
"""Ties in one batch share its draws, so many more than its lanes add little, unless its trees are large
enough to switch in many places. Batches that this leaves with nothing to walk are not searched for ties at
all."""

_NUDGE = 0.15
_NUDGE_DRAWS = 100_000
_WIDEST_NUDGE = 0.4
"""The nudge that finds near ties, over each link's deviation, if this many draws are nudged on up to a
thousand links. Its bias goes with its square, and its noise with the inverse root of itself times the draws
that pass a link. So it shrinks with the fifth root of those draws."""


class Plan(NamedTuple):
    """What a pass draws, and what it records beside flows and costs."""

    key: np.uint64
    batches: Array  # by origin
    routes: Array  # how many to walk, by pair
    deviations: float  # the width of each origin's corridor
    ties: float = 0.0  # how many near ties to walk in all
    no_travel_ties: Array = np.zeros(0, np.int64)  # and how many with not travelling, by pair
    nudge: float = _NUDGE


def nudge_for(problem: ChainProblem, batches: Array, ties: float) -> float:
    """The share of the draws that pass one link falls with the root of the links, as across a grid."""
    nudged = LANES * min(batches.sum(), ties / _ties_in_a_batch(problem))
    passing = nudged / problem.layout.periods / max(problem.links / 1000, 1) ** 0.5
    return float(min(_NUDGE * (passing / _NUDGE_DRAWS) ** -0.2, _WIDEST_NUDGE))


def _ties_in_a_batch(problem: ChainProblem) -> float:
    return _TIES_IN_A_BATCH + len(problem.whole.graph.through) / _NODES_PER_TIE


class Sample(NamedTuple):
    gradient: Array  # of the sum of weights times least perceived costs
    noise: Array  # the standard error of each group's link flows, leaving aside what stratifying saves
    cost: Array  # this and the next three by pair
    travelling: Array
    censored: Array
    routes: PairRoutes
    ties: Walks
    live: Live


def share_out(demand: Array, draws: float) -> Array:
    """Batches for each origin, in proportion to its demand, so that the mean is about `draws`."""
    return np.maximum(np.round(draws / LANES * demand / demand.mean()), 1).astype(np.int64)


def take_pass(problem: ChainProblem, costs: Array, weights: Array, plan: Plan) -> Sample:
    return next(take_passes(problem, costs, weights, plan, [plan.key]))


def take_passes(
    problem: ChainProblem, costs: Array, weights: Array, plan: Plan, keys: Sequence[np.uint64]
) -> Iterator[Sample]:
    """The plan's pass under each of these keys, in place of its own. They share each origin's ranking.

    `costs` are those of the whole problem's elements, and the samples are by chain.
    """
    layout = problem.layout
    live = live_entries(problem, costs)
    jobs = [Job(chunk, plan.nudge, live, layout) for chunk in chunks(problem, costs, weights, plan, keys)]
    parts: list[list[Part]] = [[] for _ in keys]
    flows = np.zeros((len(keys), layout.mean.stop, GROUP))
    at_once = max(_JOBS_AT_ONCE // len(keys), min(_CHUNKS, _JOBS_AT_ONCE))
    with progress("Pass", len(jobs)) as step:
        for first in range(0, len(jobs), at_once):
            for found in problem.shared.map(perform, jobs[first : first + at_once], step):
                for part, own, flow in zip(found, parts, flows):
                    flow += part.sums.flow
                    own.append(part._replace(sums=part.sums._replace(flow=np.zeros(0))))
    for flow in flows:
        yield _gathered(parts.pop(0), flow, weights, plan, live, layout)


def _gathered(
    parts: list[Part], groups: Array, weights: Array, plan: Plan, live: Live, layout: CostLayout
) -> Sample:
    """`groups` are the flows of all the parts, from each of `GROUP` sets of lanes."""

    def by_pair(name: str) -> Array:
        return np.concatenate([getattr(part.sums, name) for part in parts])

    staying = np.minimum(by_pair("staying"), 1)
    gradient = np.zeros(layout.size)
    gradient[layout.mean] = groups.sum(axis=1)
    gradient[live.entries] = sum(part.on_live for part in parts)
    if layout.has_no_travel:
        gradient[layout.no_travel] = weights * staying
    return Sample(
        gradient=gradient,
        noise=np.sqrt(GROUP * groups.var(axis=1, ddof=1)),
        cost=by_pair("cost"),
        travelling=1 - staying,
        censored=by_pair("censored"),
        routes=_pair_routes(parts, plan, layout),
        ties=_joined(parts, weights),
        live=live,
    )


def _pair_routes(parts: list[Part], plan: Plan, layout: CostLayout) -> PairRoutes:
    others = empty_matrix(len(plan.routes), layout.size)
    if plan.routes.any():
        others = vstack([part.mean_routes for part in parts], "csr")
    if plan.routes.any() and layout.has_no_travel:
        at_home = np.concatenate([part.staying for part in parts])
        others = others + diags_array(at_home, offsets=layout.no_travel.start, shape=others.shape)
    first_pair = starts([len(part.staying) for part in parts])
    return PairRoutes([part.branches for part in parts], first_pair, layout.mean.stop, others)


def chunks(
    problem: ChainProblem, costs: Array, weights: Array, plan: Plan, keys: Sequence[np.uint64]
) -> Iterator[Chunk]:
    """Runs of origins, under each key. They follow from the sizes alone, whoever is to load them."""
    origins, layout = problem.origins, problem.whole.layout
    errors = chain_errors(problem, costs)
    corridor = corridor_for(problem, errors, plan.deviations)
    leaving = np.add.reduceat(np.abs(weights), origins.pair_start[:-1])
    unit = np.maximum(leaving, 1e-200) / (UNITS * LANES * plan.batches)
    units = np.round(weights / unit[owners(origins.pair_start)]).astype(np.int64)
    claims = leaving * problem.emphasis[origins.pair_start[:-1]]
    ties = plan.ties * claims / (claims.sum() or 1.0)
    tie_batches = np.minimum(np.ceil(ties / _ties_in_a_batch(problem)), plan.batches).astype(np.int64)
    ties /= np.maximum(tie_batches, 1)
    least, most = _CHUNK_WORK
    work = (len(keys) * (plan.batches + tie_batches) + _RANKING_WORK) * float(len(problem.graph.tail))
    for first, last in split(work, least, max(_CHUNKS, int(work.sum() / most))):
        pairs = slice(origins.pair_start[first], origins.pair_start[last])
        numbers = problem.origin_numbers[first:last]
        trips = Trips(
            origin=origins.node[first:last],
            offset=origins.offset[first:last],
            key=numbers,
            unit=unit[first:last],
            batches=plan.batches[first:last],
            tie_batches=tie_batches[first:last],
            ties=ties[first:last],
            pair_start=origins.pair_start[first : last + 1] - pairs.start,
            destination=origins.destination[pairs],
            number=problem.whole.origins.destination[pairs],
            units=units[pairs],
            routes=plan.routes[pairs],
            no_travel_cost=np.array(costs[layout.no_travel][pairs]),
            no_travel_deviation=np.array(problem.no_travel_deviation[pairs]),
            no_travel_ties=plan.no_travel_ties[pairs],
        )
        sets = [trips._replace(key=mix(key, 0) + numbers * mix(key, 1)) for key in keys]
        yield Chunk(errors, corridor, sets)


def _joined(parts: list[Part], weights: Array) -> Walks:
    """Every near tie. Those with not travelling share their pair's density evenly."""
    first_pair = starts([len(part.staying) for part in parts])
    pieces = []
    for part, first in zip(parts, first_pair):
        sums, ties = part.sums, part.ties
        home = np.flatnonzero(ties.pair >= 0)
        pair = ties.pair[home]
        ties.weight[home] = weights[first + pair] * sums.no_travel_density[pair] / sums.walked[pair]
        ties.pair[home] += first
        pieces.append(ties._replace(start=np.diff(ties.start)))
    joined = Walks(*map(np.concatenate, zip(*pieces)))
    return joined._replace(start=starts(joined.start))
