"""Each pair's options, which are its routes and not travelling, and the errors that tell them apart."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_probit import tuning
from pyomo_probit.arrays import Array, ranges
from pyomo_probit.loading.interface import Footprint
from pyomo_probit.loading.problem import LoadingProblem
from pyomo_probit.loading.route_draws import share_out
from pyomo_probit.loading.route_errors import Axes, principal_axes, smoothing
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.runtime.immutable import Immutable

_ROUTE_TABLE_ENTRIES = 2e6
_ROUTE_DRAWS = 256, 65_536
"""A period's default draws fill about this many, which stay in the processor's cache, within these limits."""

_ROUTE_GROWTH = 2.0  # The factor by which a set of routes may grow before its default draws are chosen again.
_SMALL_DRAWS = 64  # for each pair, in a small sample

_STEP_BYTES = 40  # for each link of each route, in the list and in the sparse matrices made from it

_CLOSED = 10.0
_ORDINARY_DEVIATION = 4.0
"""A link counts as closed if it costs this many times both the dearest trip and its own deviation. Its
deviation is then cut to this many times a trip's."""


@dataclass(frozen=True, eq=False)
class ChoiceSets(Immutable):
    """What all the replicates of one route loading share. The errors are sized for the `anchor` costs."""

    problem: LoadingProblem
    routes: RouteSet
    anchor: Array
    is_small: bool = False
    softness: float = 1.0  # the multiple of the usual width of the softmin
    sized_for: int = 0  # the routes that the default number of draws is chosen for, if not these

    @property
    def draws(self) -> int:
        """The mean number for each pair."""
        options = (self.sized_for or self.routes.size) + len(self.problem.no_travel_deviation)
        default = np.clip(
            2 ** round(math.log2(_ROUTE_TABLE_ENTRIES * self.problem.layout.periods / options)), *_ROUTE_DRAWS
        )
        draws = self.problem.draws or int(default)
        return min(draws, _SMALL_DRAWS) if self.is_small else draws

    def renewed(self, routes: RouteSet, anchor: Array, *, is_small: bool) -> ChoiceSets:
        """The choice sets of these routes, with errors sized for this anchor.

        A few more routes leave the number of draws alone, so that most pairs keep the draws they had.
        """
        before = self.sized_for or self.routes.size
        is_alike = is_small == self.is_small and routes.size <= _ROUTE_GROWTH * before
        return ChoiceSets(self.problem, routes, anchor, is_small, sized_for=before if is_alike else 0)

    @cached_property
    def option_start(self) -> Array:
        """Where each pair's options begin."""
        pair_start = self.routes.pair_start
        return pair_start + np.arange(len(pair_start)) * self.problem.layout.has_no_travel

    @cached_property
    def options(self) -> csr_array:
        """Options by costs. Not travelling is one pseudo-link, and comes last in its pair."""
        layout = self.problem.layout
        options = self.routes.incidence(self.problem)
        options.resize((self.routes.size, layout.size))
        if not layout.has_no_travel:
            return options
        pairs = np.arange(len(self.problem.demand))
        at = pairs, pairs + layout.no_travel.start
        staying = csr_array((np.ones(len(pairs)), at), (len(pairs), layout.size))
        order = np.argsort(np.r_[self.routes.pair, pairs], kind="stable")
        return vstack([options, staying], format="csr")[order]

    def least_costs(self, costs: Array) -> Array:
        """The cost of each pair's cheapest route."""
        cost = self.options @ np.abs(costs)
        return np.minimum.reduceat(cost[self._route_options], self.routes.pair_start[:-1])

    @cached_property
    def _route_options(self) -> Array:
        return ranges(self.option_start[:-1], np.diff(self.routes.pair_start))

    def deviations(self, costs: Array) -> Array:
        """The deviation of the error on each entry of the costs.

        A link that is closed by a huge time has a huge deviation, which would swamp the others' in its
        pairs' draws. No one takes it either way, so it is given an ordinary one.
        """
        layout = self.problem.layout
        own = costs[layout.deviation]
        ordinary = _ORDINARY_DEVIATION * self.problem.trip_deviation
        if own.max() > ordinary:
            is_closed = costs[layout.mean] > _CLOSED * np.maximum(self.least_costs(costs).max(), own)
            own = np.where(is_closed, np.minimum(own, ordinary), own)
        deviation = np.zeros(layout.size)
        deviation[layout.mean] = own
        deviation[layout.no_travel] = self.problem.no_travel_deviation
        return deviation

    @cached_property
    def anchor_deviations(self) -> Array:
        return self.deviations(self.anchor)

    @cached_property
    def axes(self) -> tuple[Axes, Array]:
        """The map from standard normals to each option's error, and the width of each pair's softmin."""
        sizes = np.diff(self.option_start)
        count = share_out(self.draws, self.problem.demand)
        self.afford(sizes, np.where(sizes > 1, count, 1))
        least_tau = tuning.TRACE_DEVIATION * self.problem.trip_deviation
        ratio = self.softness * smoothing(count)
        return principal_axes(self.options, self.option_start, self.anchor_deviations**2, ratio, least_tau)

    def afford(self, sizes: Array, count: Array) -> None:
        """Refuse tables past the memory limit. Logit has one draw for each pair, and no other loading."""
        what, remedy = f"{self.routes.size:,} routes", "Give fewer routes yourself with routes="
        if count.max() > 1:
            do_draws_help = self.footprint(sizes, np.ones_like(count)).working < self.problem.memory_limit
            what += f" with draws={self.draws:,}"
            remedy = 'Lower draws, or use routes="all"' if do_draws_help else 'Use routes="all"'
        self.problem.afford(self.footprint(sizes, count).working, what, remedy)

    def footprint(self, sizes: Array, count: Array) -> Footprint:
        """The memory of tables with these rows and draws for each pair.

        A sample keeps its table, its routes and a few square blocks for each pair. A solve has several more.
        """
        table, blocks = np.sum(4.0 * sizes * count), np.sum(8.0 * sizes**2)
        return Footprint(table + 3 * blocks + _STEP_BYTES * len(self.routes.links), 3 * table + 8 * blocks)
