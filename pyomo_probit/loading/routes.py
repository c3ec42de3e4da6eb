"""The route loading: the paper's explicit route sets, with frozen and smoothed draws."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_probit import tuning
from pyomo_probit.arrays import Array, owners, ranges, starts
from pyomo_probit.errors import InputError
from pyomo_probit.loading import daganzo
from pyomo_probit.loading.draws import stream
from pyomo_probit.loading.generation import perception, sample_routes
from pyomo_probit.loading.route_draws import Features, RouteDraws, make_draws, share_out
from pyomo_probit.loading.route_errors import Axes, covariances, principal_axes, smoothing, with_link_errors
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.loading.routes_loaded import FrozenRoutes, LoadedRoutes
from pyomo_probit.loading.seam import Setting, Share, Traits
from pyomo_probit.runtime.rebuilt import Rebuilt


def default_draws(options: int) -> int:
    return int(np.clip(2 ** round(math.log2(tuning.ROUTE_TABLE_ENTRIES / options)), *tuning.ROUTE_DRAWS))


def full_searches(setting: Setting) -> int:
    """How many searches from each origin find routes, or check them: more where they cost little."""
    return int(
        np.clip(tuning.SEARCH_WORK / (len(setting.origins.node) * setting.layout.links), *tuning.SEARCHES)
    )


def generated(setting: Setting, known: RouteSet, costs: Array, effort: float, batch: int) -> RouteSet:
    """`known`, with the shortest routes at these costs under inflated errors."""
    key, searches = stream(setting.seed, "generate", batch), math.ceil(effort * full_searches(setting))
    found = sample_routes(setting, known, perception(setting, costs, tuning.INFLATION), key, searches)
    return known.extended(found.pair, found.lengths, found.links)[0]


@dataclass(frozen=True, eq=False)
class RouteLoading(Rebuilt):
    """`source` is "enumerated" (every route), "given" (the user's) or "generated" (open to more)."""

    setting: Setting
    routes: RouteSet
    source: str
    anchor: Array
    effort: float = 1.0  # the multiple of the usual searches that it makes
    is_pilot: bool = False
    batches: int = 1  # of searches so far
    replicate: int = 0
    fraction: float = 1.0
    live: tuple[int, ...] = ()

    @property
    def draws(self) -> int:
        draws = self.setting.draws or default_draws(self.routes.size + len(self.setting.no_travel_deviation))
        return min(draws, tuning.PILOT_ROUTE_DRAWS) if self.is_pilot else draws

    @cached_property
    def traits(self) -> Traits:
        """Its reach is a mean trip's cost: beyond that, routes that were never tried may well be best."""
        reach = math.inf
        if self.source == "generated":
            reach = float(np.average(self._least(self.anchor), weights=self.setting.demand + 1e-300)) or 1.0
        is_small = self.setting.layout.links <= tuning.DENSE_LINKS
        return Traits("routes", reach, tuning.SMOOTH_TOLERANCE, matrix_cost=0.0 if is_small else math.inf)

    def _least(self, costs: Array) -> Array:
        cost = self._options[0] @ np.abs(costs)
        return np.minimum.reduceat(cost[self._route_options], self.routes.pair_start[:-1])

    def at(self, costs: Array, demand: Array, share: Share | None = None) -> LoadedRoutes:
        return LoadedRoutes(self._frozen, costs, demand, share)

    def varying(self, entries: Array, pairs: Array) -> RouteLoading:
        live = {*self.live, *entries[entries < self.setting.layout.floor.start].tolist()}
        return self if len(live) == len(self.live) else self._same_errors(live=tuple(sorted(live)))

    def drift(self, costs: Array, weights: Array) -> float:
        """Mean costs may move freely, but the smoothing was sized for the anchor's errors."""
        if self.setting.logit_scale is not None:
            return 0.0
        sized_for, now = self._anchor_deviations, self._deviations(costs)
        change = np.abs(now - sized_for) / (sized_for + tuning.TRACE_DEVIATION * self.setting.trip_deviation)
        return float(change.max() / tuning.ERROR_CHANGE) ** 2

    def uncovered(self, costs: Array, effort: float = 1.0) -> Array:
        if self.source == "enumerated":
            return np.zeros(len(self.setting.demand))
        key, links = stream(self.setting.seed, "check", self.batches), perception(self.setting, costs)
        searches = math.ceil(effort * self._effort * full_searches(self.setting))
        return sample_routes(self.setting, self.routes, links, key, searches, trace=False).missed

    def refreshed(self, costs: Array, weights: Array, *, pilot: bool = False) -> RouteLoading:
        """Routes that a pilot found on its way, and that no one takes in the end, are dropped."""
        fresh = replace(self, anchor=costs, is_pilot=pilot, batches=self.batches + 1)
        if self.source != "generated":
            return fresh
        routes = self.routes
        if self.is_pilot and not pilot:
            shares = self.at(costs, weights).route_shares
            largest = np.maximum.reduceat(shares, routes.pair_start[:-1])
            routes = routes.kept(shares >= tuning.UNUSED_ROUTE * largest[routes.pair])
        return replace(fresh, routes=generated(self.setting, routes, costs, fresh._effort, self.batches))

    def redrawn(self, costs: Array, weights: Array, replicate: int, fraction: float = 1.0) -> RouteLoading:
        return self._same_errors(replicate=replicate, fraction=fraction)

    @property
    def _effort(self) -> float:
        return self.effort * (tuning.PILOT_FRACTION if self.is_pilot else 1)

    def daganzo_hessians(self, costs: Array) -> Array:
        """Every pair's Jacobian of its shares, by Daganzo's formula."""
        options, option_start = self._options
        if (most := np.diff(option_start).max()) > daganzo.MOST_OPTIONS:
            raise InputError(
                f"Daganzo's Jacobian is for small route sets, up to {daganzo.MOST_OPTIONS} a pair; "
                "here a pair "
                f'has {most}. Use method="simulated".'
            )
        values, start = covariances(options, option_start, self._deviations(costs) ** 2)
        blocks = [
            daganzo.probit_jacobian(cost, covariance.reshape(len(cost), -1))
            for cost, covariance in zip(
                np.split(options @ costs, option_start[1:-1]), np.split(values, start[1:-1])
            )
        ]
        return np.concatenate(blocks, axis=None)

    def _same_errors(self, **changes: object) -> RouteLoading:
        other = replace(self, **changes)  # type: ignore[arg-type]
        vars(other).update(_options=self._options, _axes=self._axes)
        return other

    @cached_property
    def _options(self) -> tuple[csr_array, Array]:
        """Options by costs, and where each pair's begin. Not travelling is one pseudo-link."""
        layout, pair = self.setting.layout, self.routes.pair
        options = self.routes.incidence(self.setting)
        options.resize((self.routes.size, layout.size))
        if not layout.has_no_travel:
            return options, self.routes.pair_start
        pairs = np.arange(len(self.setting.demand))
        staying = csr_array(
            (np.ones(len(pairs)), (pairs, pairs + layout.no_travel.start)), (len(pairs), layout.size)
        )
        order = np.argsort(np.r_[pair, pairs], kind="stable")
        return vstack([options, staying], format="csr")[order], self.routes.pair_start + np.r_[
            pairs, len(pairs)
        ]

    @cached_property
    def _route_options(self) -> Array:
        return ranges(self._options[1][:-1], np.diff(self.routes.pair_start))

    def _deviations(self, costs: Array) -> Array:
        """The deviation of the error on each entry of the costs.

        A link that is closed by a huge time has a huge deviation, which would swamp the others' in its
        pairs' draws. No one takes it either way, so it is given an ordinary one.
        """
        layout, deviation = self.setting.layout, np.zeros(self.setting.layout.size)
        own, ordinary = costs[layout.deviation], tuning.ORDINARY_DEVIATION * self.setting.trip_deviation
        if own.max() > ordinary:
            is_closed = costs[layout.mean] > tuning.CLOSED * np.maximum(self._least(costs).max(), own)
            own = np.where(is_closed, np.minimum(own, ordinary), own)
        deviation[layout.mean] = own
        deviation[layout.no_travel] = self.setting.no_travel_deviation
        return deviation

    @cached_property
    def _anchor_deviations(self) -> Array:
        return self._deviations(self.anchor)

    @cached_property
    def _axes(self) -> tuple[Axes, Array]:
        (options, option_start), setting = self._options, self.setting
        sizes = np.diff(option_start)
        count = share_out(self.draws, setting.demand)
        self._afford(sizes, np.where(sizes > 1, count, 1) if setting.logit_scale is None else 1)
        if setting.logit_scale is not None:
            none = np.zeros(len(sizes), np.int64)
            return Axes(starts(none), none, np.zeros(0)), np.full(len(sizes), setting.logit_scale)
        deviation, least_tau = self._anchor_deviations, tuning.TRACE_DEVIATION * setting.trip_deviation
        return principal_axes(options, option_start, deviation**2, smoothing(count), least_tau)

    def _afford(self, sizes: Array, count: Array | int) -> None:
        # Three tables are alive in a design run, and several sets of blocks during a solve.
        size = np.sum(3 * 4.0 * sizes * count + 8 * 8.0 * sizes**2)
        what = f"{self.routes.size:,} routes with draws={self.draws:,}"
        self.setting.afford(size, what, 'Lower draws, or use routes="all"')

    @cached_property
    def _frozen(self) -> FrozenRoutes:
        (matrix, option_start), (axes, tau) = self._options, self._axes
        options = np.diff(option_start)
        features = Features(option_start, options, np.zeros(len(options) + 1, np.int64), np.zeros(0))
        if self.live:
            matrix, features, axes = self._with_live_links()
        count = np.maximum(share_out(self.draws, self.setting.demand) * self.fraction, 4).astype(np.int64)
        self._afford(np.diff(features.start), np.where(axes.dimensions > 0, count, 1))
        key = stream(self.setting.seed, "routes", self.replicate)
        draws: RouteDraws = make_draws(features, axes, count, tau, key)
        route_rows = ranges(features.start[:-1], np.diff(self.routes.pair_start))
        origin = np.where(self.setting.layout.shapes_errors(), self.anchor, 0)
        return FrozenRoutes(
            self.setting.layout, self.routes, matrix, draws, origin, owners(features.start), route_rows
        )

    def _with_live_links(self) -> tuple[csr_array, Features, Axes]:
        """Give each pair a feature for every live link that tells its options apart."""
        (options, option_start), (axes, tau) = self._options, self._axes
        shift, deviation = self.setting.layout.deviation.start, self._anchor_deviations
        maps, members, columns = [], [], []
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
        extra, sizes = np.array([len(c) for c in columns]), np.diff(option_start)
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
