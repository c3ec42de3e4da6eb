"""The route loading: the paper's explicit route sets, with common random numbers, smoothed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, cast

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_probit import tuning
from pyomo_probit.arrays import Array, owners, ranges, starts
from pyomo_probit.errors import InputError
from pyomo_probit.loading import daganzo
from pyomo_probit.loading.choice_sets import ChoiceSets
from pyomo_probit.loading.coverage import with_missing_routes
from pyomo_probit.loading.draws import stream
from pyomo_probit.loading.generation import perception, sample_routes
from pyomo_probit.loading.interface import Footprint, Loading, Replicate, Sampler, Step, Traits
from pyomo_probit.loading.problem import LoadingProblem
from pyomo_probit.loading.route_draws import Features, make_draws, share_out
from pyomo_probit.loading.route_errors import Axes, covariances, with_link_errors
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.loading.routes_loaded import FrozenRoutes, LoadedRoutes
from pyomo_probit.loading.sampled import SampledRoutes
from pyomo_probit.runtime.immutable import Immutable

_EXACT_SOFTNESS = 1 / 4
"""Of the softmin's usual width, in the replicates that measure its bias, which falls with the square."""

_CHECKING_SOFTNESS = 0.7
"""The same in the replicates that check a design, which halves the bias. Their mean is the gain, and they
measure the noise in the slopes too, so a narrower softmin would add more noise than it took off bias."""

_REPLICATE_MEMORY = 0.02
"""Of the memory limit: the most that each of a check's replicates may take, if they are to be kept."""

_LEAST_EXACT_DRAWS = 32
"""For each pair in those replicates. Draws are centred, which takes a few percent of the variance of four."""

_INFLATION = 1.5  # Routes are sought under errors this much larger, so that they still cover nearby costs.

_SEARCH_WORK = 5e5
_SEARCHES = 250, 4000
"""Searches from each origin that find routes, or check them: origins times searches times links, within
these limits. The least finds a route that 1% of a pair's trips take."""

_UNUSED_ROUTE = 1e-4
"""Of its pair's busiest route: a route with less flow than this in the small sample is dropped."""

Source = Literal["enumerated", "given", "generated"]
"""Where the routes came from: they are all that there are, the user's, or open to more."""

_OWN_DRAWS = Replicate(0)


def full_searches(problem: LoadingProblem) -> int:
    """How many searches from each origin find routes, or check them: more where they cost little."""
    origins = len(problem.origins.node) / problem.layout.periods
    return int(np.clip(_SEARCH_WORK / (origins * len(problem.graph.tail)), *_SEARCHES))


def generated(problem: LoadingProblem, known: RouteSet, costs: Array, effort: float, batch: int) -> RouteSet:
    """`known`, with the shortest routes at these costs under inflated errors."""
    key = stream(problem.seed, "generate", batch)
    searches = math.ceil(effort * full_searches(problem))
    found = sample_routes(problem, known, perception(problem, costs, _INFLATION), key, searches)
    return known.extended(found.pair, found.lengths, found.links)[0]


@dataclass(frozen=True, eq=False)
class RouteLoading(Immutable):
    choices: ChoiceSets
    source: Source
    reason: str
    effort: float = 1.0  # the multiple of the usual searches that it makes
    batches: int = 1  # of searches so far
    replicate: Replicate = _OWN_DRAWS
    live: tuple[int, ...] = ()  # the deviations that may vary
    uses_daganzo: bool = False

    lists_routes = True

    @property
    def problem(self) -> LoadingProblem:
        return self.choices.problem

    @property
    def anchor(self) -> Array:
        return self.choices.anchor

    @property
    def draws(self) -> float:
        return self.choices.draws

    @property
    def is_small(self) -> bool:
        return self.choices.is_small

    @cached_property
    def footprint(self) -> Footprint:
        draws = self._frozen.draws
        return self.choices.footprint(np.diff(draws.features.start), draws.counts)

    @cached_property
    def traits(self) -> Traits:
        """What solvers need to know.

        The reach is a mean trip's cost: beyond that, routes that were never tried may well be best.
        """
        least = self.choices.least_costs(self.anchor)
        return Traits(
            name="routes",
            reason=self.reason,
            errors="normal",
            remedy='Add routes, or use routes="auto".' if self.source == "given" else 'Use routes="all".',
            reach=float(np.average(least, weights=self.problem.demand + 1e-300)) or 1.0,
            design_tolerance=tuning.SMOOTH_TOLERANCE,
            matrix_cost=0.0 if self.problem.layout.elements <= tuning.DENSE_LINKS else math.inf,
            is_smoothed=self.choices.softness == 1,
        )

    def at(self, costs: Array, weights: Array) -> LoadedRoutes:
        loaded = LoadedRoutes.at(self._frozen, costs, weights)
        return loaded.with_hessians(self._daganzo_hessians(costs)) if self.uses_daganzo else loaded

    def varying(self, entries: Array, pairs: Array, *, daganzo: bool = False) -> RouteLoading:
        live = {*self.live, *entries[entries < self.problem.layout.floor.start].tolist()}
        if daganzo and live:
            raise InputError(
                "Daganzo's Jacobian needs listed probit routes, and a variance that does not vary."
            )
        if len(live) == len(self.live) and not daganzo:
            return self
        return replace(self, live=tuple(sorted(live)), uses_daganzo=daganzo)

    def with_pair_slopes(self) -> RouteLoading:
        return self

    def with_trace(self, trace: float) -> RouteLoading:
        return self

    def staleness(self, step: Step) -> float:
        """How far the deviations are from those that the smoothing was sized for. Means may move freely."""
        sized_for = self.choices.anchor_deviations
        trace = tuning.TRACE_DEVIATION * self.problem.trip_deviation
        change = np.abs(self.choices.deviations(step.now) - sized_for) / (sized_for + trace)
        return float(change.max() / tuning.ERROR_CHANGE) ** 2

    def offset(self, costs: Array) -> Array:
        """An offset of zero, since every draw chooses its route again at each cost."""
        return np.zeros(len(costs))

    def completed(self, costs: Array, weights: Array, *, is_change: bool) -> RouteLoading:
        return with_missing_routes(self, costs, weights, is_change) if self.source == "generated" else self

    def extends(self, earlier: Loading) -> bool:
        shapes = self.problem.layout.shapes_errors()
        is_alike = np.allclose(self.anchor[shapes], earlier.anchor[shapes], tuning.ERROR_CHANGE, 0)
        return is_alike and self.choices.routes.holds(cast(RouteLoading, earlier).choices.routes)

    def uncovered(self, costs: Array, effort: float = 1.0) -> Array:
        if self.source == "enumerated":
            return np.zeros(len(self.problem.demand))
        key = stream(self.problem.seed, "check", self.batches)
        links = perception(self.problem, costs)
        searches = math.ceil(effort * self._effort(self.is_small) * full_searches(self.problem))
        return sample_routes(self.problem, self.choices.routes, links, key, searches, trace=False).missed

    def refreshed(self, costs: Array, weights: Array, *, is_small: bool = False) -> RouteLoading:
        """The loading anchored at these costs, with the routes that a search there adds.

        Routes that a small sample found on its way, and that no one takes in the end, are dropped.
        """
        routes = self.choices.routes
        if self.source == "generated":
            if self.is_small and not is_small:
                shares = self.at(costs, weights).route_shares
                largest = np.maximum.reduceat(shares, routes.pair_start[:-1])
                routes = routes.kept(shares >= _UNUSED_ROUTE * largest[routes.pair])
            routes = generated(self.problem, routes, costs, self._effort(is_small), self.batches)
        return replace(
            self, choices=self.choices.renewed(routes, costs, is_small=is_small), batches=self.batches + 1
        )

    def costs_and_slopes(self, costs: Array, weights: Array, values: Array) -> tuple[Array, Array]:
        changes = np.zeros((len(costs), values.shape[1]))
        changes[self.problem.layout.mean] = values
        loaded = self.at(costs, weights)
        return loaded.expected_cost, loaded.slope(changes)

    def mismatch(self, demand: Array) -> float:
        own, suited = (share_out(self.choices.draws, each) for each in (self.problem.demand, demand))
        return math.sqrt((demand**2 @ (1 / own)) / (demand**2 @ (1 / suited)))

    def variance_ratio(self, fraction: float) -> float:
        """The ratio for plain draws. Sobol points follow no such law, so replicates keep all of theirs."""
        return fraction

    def for_checking(self, costs: Sequence[Array]) -> RouteLoading:
        """A narrower softmin, and the routes that a further search finds at each of the costs."""
        choices, routes = self.choices, self.choices.routes
        for batch, own in enumerate(costs if self.source == "generated" else (), self.batches + 1):
            routes = generated(self.problem, routes, own, self.effort, batch)
        sized_for = choices.sized_for or choices.routes.size
        wider = replace(choices, routes=routes, softness=_CHECKING_SOFTNESS, sized_for=sized_for)
        return replace(self, choices=wider)

    def redrawn(self, costs: Array, weights: Array, replicate: Replicate) -> Sampler:
        """The loading under other draws. An exact replicate has a narrower softmin, and more routes."""
        if not replicate.is_exact:
            replicate = replicate._replace(has_slopes=False)  # Listed routes have them in any case.
            return self._replicates.setdefault(replicate, replace(self, replicate=replicate))
        routes = self.choices.routes
        if self.source == "generated":
            routes = generated(self.problem, routes, costs, self.effort, self.batches + replicate.number)
        choices = ChoiceSets(self.problem, routes, costs, softness=_EXACT_SOFTNESS)
        return replace(self, choices=choices, replicate=replicate, live=())

    def replicates(self, costs: Array, weights: Array, replicates: Sequence[Replicate]) -> Iterator[Sampler]:
        return (self.redrawn(costs, weights, each) for each in replicates)

    def recorded(self) -> dict[str, Any]:
        choices = self.choices
        listed = {"routes": tuple(choices.routes), "anchor": choices.anchor, "sized_for": choices.sized_for}
        return listed | {
            name: getattr(self, name) for name in ("source", "reason", "effort", "batches", "live")
        }

    def fresh_draws(self, key: np.uint64) -> SampledRoutes:
        """A sampler of independent draws over the same routes, for successive averages."""
        return SampledRoutes(self.problem, key, self.choices.routes)

    @property
    def _replicates(self) -> dict[Replicate, RouteLoading]:
        """The replicates that are kept. Only a check asks for each again, at each design it compares."""
        count = share_out(self.choices.draws, self.problem.demand)
        size = self.choices.footprint(np.diff(self.choices.option_start), count).sample
        is_kept = self.choices.softness != 1 and size <= _REPLICATE_MEMORY * self.problem.memory_limit
        return self._kept_replicates if is_kept else {}

    @cached_property
    def _kept_replicates(self) -> dict[Replicate, RouteLoading]:
        return {}

    def _effort(self, is_small: bool) -> float:
        return self.effort * (tuning.SMALL_SAMPLE if is_small else 1)

    def _daganzo_hessians(self, costs: Array) -> Array:
        """Every pair's Jacobian of its shares."""
        options, option_start = self.choices.options, self.choices.option_start
        if (most := np.diff(option_start).max()) > daganzo.MOST_OPTIONS:
            raise InputError(
                f"Daganzo's Jacobian is for small route sets, up to {daganzo.MOST_OPTIONS} a pair; "
                f'here a pair has {most}. Use method="simulated".'
            )
        values, start = covariances(options, option_start, self.choices.deviations(costs) ** 2)
        by_pair = zip(np.split(options @ costs, option_start[1:-1]), np.split(values, start[1:-1]))
        blocks = [daganzo.probit_jacobian(cost, flat.reshape(len(cost), -1)) for cost, flat in by_pair]
        return np.concatenate(blocks, axis=None)

    @property
    def _axes(self) -> tuple[Axes, Array]:
        return self.choices.axes

    @cached_property
    def _frozen(self) -> FrozenRoutes:
        choices, layout = self.choices, self.problem.layout
        matrix = choices.options
        axes, tau = self._axes
        sizes = np.diff(choices.option_start)
        features = Features(choices.option_start, sizes, np.zeros(len(sizes) + 1, np.int64), np.zeros(0))
        if self.live:
            matrix, features, axes = self._with_live_links()
        count = share_out(choices.draws, self.problem.demand)
        least = _LEAST_EXACT_DRAWS if self.replicate.is_exact else 4
        count = np.maximum(count * self.replicate.fraction, least).astype(np.int64)
        choices.afford(np.diff(features.start), np.where(axes.dimensions > 0, count, 1))
        key = stream(self.problem.seed, "routes", self.replicate.number)
        draws = make_draws(features, axes, count, tau, key)
        route_rows = ranges(features.start[:-1], np.diff(choices.routes.pair_start))
        origin = np.where(layout.shapes_errors(), self.anchor, 0)
        return FrozenRoutes(layout, choices.routes, matrix, draws, origin, owners(features.start), route_rows)

    def _with_live_links(self) -> tuple[csr_array, Features, Axes]:
        """Give each pair a feature for every live link that tells its options apart."""
        options, option_start = self.choices.options, self.choices.option_start
        axes, tau = self._axes
        shift = self.problem.layout.deviation.start
        deviation = self.choices.anchor_deviations
        maps = []
        members = []
        columns = []
        for pair, (first, last) in enumerate(pairwise(option_start)):
            entries = options.indices[options.indptr[first] : options.indptr[last]]
            links, column = np.unique(entries, return_inverse=True)
            incidence = np.zeros((last - first, len(links)))
            incidence[owners(options.indptr[first : last + 1]), column] = 1
            telling = ~incidence.all(axis=0)
            links, incidence = links[telling], (incidence - incidence.mean(axis=0))[:, telling]
            live = np.flatnonzero(np.isin(links + shift, self.live))
            own = axes.values[axes.start[pair] : axes.start[pair + 1]].reshape(last - first, -1)
            if len(live):
                own = with_link_errors(own, incidence, deviation[links], tau[pair], live)
            maps.append(own)
            members.append(incidence[:, live].T)
            columns.append(links[live] + shift)
        extra = np.array([len(c) for c in columns])
        sizes = np.diff(option_start)
        column = np.concatenate(columns)
        rows = csr_array(
            (np.ones(len(column)), column, np.arange(len(column) + 1)), (len(column), options.shape[1])
        )
        order = np.argsort(np.r_[owners(option_start), owners(starts(extra))], kind="stable")
        features = Features(
            starts(sizes + extra), sizes, starts(sizes * extra), np.concatenate(members, axis=None)
        )
        dimensions = np.array([own.shape[1] for own in maps])
        extended = Axes(starts([own.size for own in maps]), dimensions, np.concatenate(maps, axis=None))
        return vstack([options, rows], format="csr")[order], features, extended
