"""A pass: every origin loaded once at given costs, under draws that depend on the seed alone."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from pyomo_probit.arrays import Array, owners, starts
from pyomo_probit.loading.all_routes.loads import new_loads
from pyomo_probit.loading.all_routes.pair_routes import Branches, PairRoutes, branches_of
from pyomo_probit.loading.all_routes.ranking import new_ranked
from pyomo_probit.loading.all_routes.strata import QUANTILE_AT, TABLE_SIZE, lane_tables
from pyomo_probit.loading.all_routes.sweep import TREES, UNITS, Space, Sums, Trips, sweep
from pyomo_probit.loading.all_routes.ties import new_switches
from pyomo_probit.loading.all_routes.trees import BUNDLE, new_bundle, nudged_bundle
from pyomo_probit.loading.all_routes.walks import Walks, new_walks
from pyomo_probit.loading.draws import mix
from pyomo_probit.loading.link_errors import LinkErrors, error_slopes, link_errors
from pyomo_probit.loading.paths import Graph
from pyomo_probit.loading.problem import CostLayout, LoadingProblem
from pyomo_probit.runtime.lanes import GROUP, LANES, aligned_zeros
from pyomo_probit.runtime.progress import progress
from pyomo_probit.runtime.threads import split

_CHUNKS = 16
_CHUNK_WORK = 2.5e5, 4e7
"""A pass is cut into this many jobs, within these limits on batches times arcs. The least repays setting a
job up, and the most takes about a second, so that time limits and Ctrl-C are prompt."""

_JOBS_AT_ONCE = 64  # Each returns the flow on every link, and more draws make more jobs.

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

_USUAL_WALK = 100  # links; a chunk that needs more room is run again


class Plan(NamedTuple):
    """What a pass draws, and what it records beside flows and costs."""

    key: np.uint64
    batches: Array  # by origin
    routes: Array  # how many to walk, by pair
    ties: float = 0.0  # how many near ties to walk in all
    no_travel_ties: Array = np.zeros(0, np.int64)  # and how many with not travelling, by pair
    live: Array = np.zeros(0, np.int64)  # the deviations and floors whose derivatives are wanted
    nudge: float = _NUDGE


def nudge_for(problem: LoadingProblem, batches: Array, ties: float) -> float:
    """The share of the draws that pass one link falls with the root of the links, as across a grid."""
    nudged = LANES * min(batches.sum(), ties / _ties_in_a_batch(problem))
    passing = nudged / max(problem.links / 1000, 1) ** 0.5
    return float(min(_NUDGE * (passing / _NUDGE_DRAWS) ** -0.2, _WIDEST_NUDGE))


def _ties_in_a_batch(problem: LoadingProblem) -> float:
    return _TIES_IN_A_BATCH + len(problem.graph.through) / _NODES_PER_TIE


class Live(NamedTuple):
    """Entries of the costs that shape a link's error."""

    entries: Array
    links: Array  # by entry, its group and element
    slopes: Array  # d perceived cost / d entry: entries by positions in the table

    def columns(self, walks: Walks, size: int) -> csr_array:
        """Walks by costs: the slope of each walk's perceived cost in these entries."""
        rows = owners(walks.start)
        parts = csr_array((len(walks.pair), size))
        for kind in np.unique(self.entries - self.links):  # deviations, then floors
            number = np.full(size, -1)
            own = np.flatnonzero(self.entries - self.links == kind)
            number[self.links[own]] = own
            at = np.flatnonzero(number[walks.link] >= 0)
            live = number[walks.link[at]]
            values = walks.sign[at] * self.slopes[live, walks.position[at]]
            parts += csr_array((values, (rows[at], self.entries[live])), parts.shape)
        return parts


class Sample(NamedTuple):
    gradient: Array  # of the sum of weights times least perceived costs
    noise: Array  # the standard error of each group's link flows, leaving aside what stratifying saves
    cost: Array  # this and the next three by pair
    travelling: Array
    censored: Array
    routes: PairRoutes
    ties: Walks
    live: Live


class Job(NamedTuple):
    errors: LinkErrors
    trips: Trips
    nudge: float
    live: Live
    layout: CostLayout


class _Part(NamedTuple):
    sums: Sums
    on_live: Array
    branches: Branches
    mean_routes: csr_array  # pairs by costs: what is not in those
    staying: Array  # by pair: the share of the draws picked for routes in which it stayed home
    ties: Walks


def share_out(demand: Array, draws: float) -> Array:
    """Batches for each origin, in proportion to its demand, so that the mean is about `draws`."""
    return np.maximum(np.round(draws / LANES * demand / demand.mean()), 1).astype(np.int64)


def take_pass(problem: LoadingProblem, costs: Array, weights: Array, plan: Plan) -> Sample:
    layout = problem.layout
    live = Live(
        plan.live, plan.live % layout.mean.stop, error_slopes(problem, costs, plan.live)[:, QUANTILE_AT]
    )
    errors = link_errors(problem, costs, problem.errors)
    jobs = [Job(errors, trips, plan.nudge, live, layout) for trips in chunks(problem, costs, weights, plan)]
    parts, groups = [], np.zeros((layout.mean.stop, GROUP))
    with progress("Pass", len(jobs)) as step:
        for first in range(0, len(jobs), _JOBS_AT_ONCE):
            for part in problem.shared.map(_perform, jobs[first : first + _JOBS_AT_ONCE], step):
                groups += part.sums.flow
                parts.append(part._replace(sums=part.sums._replace(flow=np.zeros(0))))

    def by_pair(name: str) -> Array:
        return np.concatenate([getattr(part.sums, name) for part in parts])

    staying = np.minimum(by_pair("staying"), 1)
    gradient = np.zeros(layout.size)
    gradient[layout.mean] = groups.sum(axis=1)
    gradient[plan.live] = sum(part.on_live for part in parts)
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


def _pair_routes(parts: list[_Part], plan: Plan, layout: CostLayout) -> PairRoutes:
    others = _empty(len(plan.routes), layout.size)
    if plan.routes.any():
        others = vstack([part.mean_routes for part in parts], "csr")
    if plan.routes.any() and layout.has_no_travel:
        at_home = np.concatenate([part.staying for part in parts])
        others = others + diags_array(at_home, offsets=layout.no_travel.start, shape=others.shape)
    first_pair = starts([len(part.staying) for part in parts])
    return PairRoutes([part.branches for part in parts], first_pair, layout.mean.stop, others)


def chunks(problem: LoadingProblem, costs: Array, weights: Array, plan: Plan) -> Iterator[Trips]:
    """Runs of origins. They depend on the sizes alone, so results do not depend on who computes them."""
    origins, layout = problem.origins, problem.layout
    trips = np.add.reduceat(np.abs(weights), origins.pair_start[:-1])
    unit = np.maximum(trips, 1e-200) / (UNITS * LANES * plan.batches)
    units = np.round(weights / unit[owners(origins.pair_start)]).astype(np.int64)
    claims = trips * problem.emphasis[origins.pair_start[:-1]]
    ties = plan.ties * claims / (claims.sum() or 1.0)
    tie_batches = np.minimum(np.ceil(ties / _ties_in_a_batch(problem)), plan.batches).astype(np.int64)
    ties /= np.maximum(tie_batches, 1)
    least, most = _CHUNK_WORK
    work = (plan.batches + tie_batches + _RANKING_WORK) * float(len(problem.graph.tail))
    for first, last in split(work, least, max(_CHUNKS, int(work.sum() / most))):
        pairs = slice(origins.pair_start[first], origins.pair_start[last])
        yield Trips(
            origin=origins.node[first:last],
            offset=origins.offset[first:last],
            key=mix(plan.key, 0) + problem.origin_numbers[first:last] * mix(plan.key, 1),
            unit=unit[first:last],
            batches=plan.batches[first:last],
            tie_batches=tie_batches[first:last],
            ties=ties[first:last],
            pair_start=origins.pair_start[first : last + 1] - pairs.start,
            destination=origins.destination[pairs],
            units=units[pairs],
            routes=plan.routes[pairs],
            no_travel_cost=np.array(costs[layout.no_travel][pairs]),
            no_travel_deviation=np.array(problem.no_travel_deviation[pairs]),
            no_travel_ties=plan.no_travel_ties[pairs],
        )


def _perform(graph: Graph, job: Job) -> _Part:
    trips, live = job.trips, job.live
    nodes, pairs = len(graph.through), len(trips.units)
    ranked = new_ranked(graph, job.errors)
    size = min(BUNDLE, trips.batches.max())
    bundle = new_bundle(graph, lane_tables(tuple(job.errors.bands.tolist())), size)
    ties = int((np.ceil(trips.ties) + 1) @ trips.tie_batches + trips.no_travel_ties.sum())
    routes = int(trips.routes.sum())
    live_links, row = np.unique(live.links, return_inverse=True)
    live_row = np.full(job.layout.mean.stop, -1)
    live_row[live_links] = np.arange(len(live_links))
    nudged = nudged_bundle(graph, bundle, job.nudge)
    loads = new_loads(graph, np.int32, size)
    length = min(_USUAL_WALK, 2 * nodes)
    while True:
        walks = new_walks(4 * ties, ties * length), new_walks(routes, routes * length)
        space = Space(
            ranked,
            bundle,
            nudged,
            loads,
            np.empty(pairs, np.uint64),
            new_switches(nodes, job.layout.mean.stop),
            *walks,
        )
        flow = aligned_zeros(job.layout.mean.stop, GROUP)
        sums = Sums(flow, live_row, np.zeros(len(live_links) * TABLE_SIZE), *np.zeros((5, pairs)))
        sweep(graph, job.errors, trips, space, sums)
        if not (space.ties.size[1] or space.routes.size[1]):
            break
        ties *= 2
        length *= 2
    on_live = (sums.by_position.reshape(-1, TABLE_SIZE)[row] * live.slopes).sum(axis=1)
    walked = _used(space.routes)
    is_few = trips.routes[walked.pair] <= TREES
    staying = (trips.routes - np.bincount(walked.pair, minlength=pairs)) / np.maximum(trips.routes, 1)
    return _Part(
        sums._replace(live_row=np.zeros(0), by_position=np.zeros(0)),
        on_live,
        branches_of(walked, np.flatnonzero(is_few), trips.pair_start, trips.routes),
        _mean_routes(walked, ~is_few, job),
        staying,
        Walks(*(part.copy() for part in _used(space.ties))),
    )


@cache
def _empty(rows: int, columns: int) -> csr_array:
    return csr_array((rows, columns))


def _used(walks: Walks) -> Walks:
    """A view, without the spare room."""
    count = walks.size[0]
    by_walk = (part[:count] for part in walks[2:6])
    by_entry = (part[: walks.start[count]] for part in walks[6:])
    return Walks(walks.size, walks.start[: count + 1], *by_walk, *by_entry)


def _mean_routes(walks: Walks, is_chosen: Array, job: Job) -> csr_array:
    """The mean of the chosen walks, and the mean slope of every walk in the live entries."""
    count, wanted, size = len(walks.pair), job.trips.routes, job.layout.size
    if not count:
        return _empty(len(wanted), size)
    rows = starts(np.diff(walks.start) * is_chosen)
    links = walks.link[np.repeat(is_chosen, np.diff(walks.start))]
    routes = csr_array((np.ones(len(links)), links, rows), (count, size))
    if len(job.live.entries):
        routes += job.live.columns(walks, size)
    return csr_array((1 / wanted[walks.pair], (walks.pair, np.arange(count))), (len(wanted), count)) @ routes


def _joined(parts: list[_Part], weights: Array) -> Walks:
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
