"""How many draws, near ties and routes a pass of the all-routes loading takes, and the memory they need."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_probit.arrays import Array, owners
from pyomo_probit.errors import InputError
from pyomo_probit.loading.all_routes.corridor import corridor_deviations
from pyomo_probit.loading.all_routes.cycles import most_cycles
from pyomo_probit.loading.all_routes.passes import (
    FLOW_BYTES,
    Plan,
    nudge_for,
    share_out,
)
from pyomo_probit.loading.all_routes.sweep import TREES
from pyomo_probit.loading.chain_problem import ChainProblem
from pyomo_probit.loading.draws import stream
from pyomo_probit.loading.interface import Replicate
from pyomo_probit.loading.problem import LoadingProblem
from pyomo_probit.runtime.lanes import LANES

_DRAWS_ON_A_THOUSAND_LINKS = 200_000
_DRAWS_EXPONENT = 0.6
"""The default number of draws in a period, and how it falls as the network grows. A draw costs in proportion
to the links, so small networks can afford the precision that their closed forms invite."""

_LEAST_DRAWS = 72  # for a mean origin, which its values of time share

_TIES_PER_DRAW = 0.75
_TIES_PER_LINK = 10
"""Switching routes to walk: for each draw, or for each link at the default draws if that is more.
Newton's method on passes slows down where a busy link has none. A small sample's steps need only be as good
as its flows, so it walks fewer, by the root of its share of the draws."""

_MOST_TIES = 400_000
"""More draws than the default sharpen the slopes too, until a period has this many near ties. Beyond that
they only sharpen flows and costs, which takes no memory."""

_ROUTES_PER_DRAW = 0.5
"""Routes walked for each draw, where demand varies or a pair is named. Every such pair gets at least one."""

_PAIR_BYTES = 80

_MOST_WORK = 1e11  # draws times arcs, from one origin


def draws_in_all(links: int) -> float:
    """The default number of draws over all origins. That total is what counts, since origins' errors cancel.

    The links are counted to the nearest quarter of a doubling, so that a few more seldom change the draws.
    """
    counted = 2 ** (np.round(4 * np.log2(links)) / 4)
    return _DRAWS_ON_A_THOUSAND_LINKS * (1000 / float(counted)) ** _DRAWS_EXPONENT


def default_draws(problem: LoadingProblem) -> float:
    """The default number of draws for a mean origin."""
    return max(
        draws_in_all(problem.links) * problem.layout.periods / len(problem.origins.node),
        _LEAST_DRAWS * problem.classes / problem.layout.groups,
    )


def _variance(trips: Array, batches: Array) -> float:
    """The sampling variance of the flows, up to a constant: the sum over origins of `trips**2 / batches`."""
    return float(trips**2 @ (1 / batches))


@dataclass(frozen=True, eq=False)
class Budget:
    """The plan of one pass, which depends on the problem's sizes and demand, and never on the costs.

    Attributes:
        problem: The problem on its chains.
        fraction: The share of the full sample's draws that the pass takes.
        replicate: Which other draws it takes, if not the problem's own.
        named: The pairs that keep routes of their own.
    """

    problem: ChainProblem
    fraction: float
    replicate: Replicate | None
    named: Array

    @property
    def draws(self) -> float:
        """The draws of a mean origin, in the full sample."""
        return self.problem.draws or default_draws(self.problem)

    @property
    def key(self) -> np.uint64:
        return stream(self.problem.seed, "all routes", self.replicate.number if self.replicate else 0)

    def batches(self, fraction: float) -> Array:
        """The batches of each origin, in a pass with this fraction of the draws."""
        return share_out(self._claims, fraction * self.draws)

    @property
    def least_fraction(self) -> float:
        """The share of the draws in a pass that gives each origin one batch."""
        return len(self.problem.origins.node) / self.batches(1).sum()

    def variance_ratio(self, fraction: float) -> float:
        """The full sample's variance, over that of a pass with this fraction of its draws."""
        return _variance(self._claims, self.batches(1)) / _variance(self._claims, self.batches(fraction))

    def mismatch(self, demand: Array) -> float:
        """The sampling error with this demand, over that of draws which were shared out for it."""
        trips = self._by_origin(demand)
        own, suited = (share_out(each, self.draws) for each in (self._by_origin(self.problem.demand), trips))
        return math.sqrt(_variance(trips, own) / _variance(trips, suited))

    @property
    def most_cycles(self) -> float:
        return most_cycles(self.problem, self._richness) * self._share_of_ties

    @cached_property
    def plan(self) -> Plan:
        problem = self.problem
        batches = self.batches(self.fraction)
        for_slopes = min(self._richness * default_draws(problem) / self.draws, 1)
        draws = LANES * batches[owners(problem.origins.pair_start)]
        walks = _ROUTES_PER_DRAW * LANES * self.batches(for_slopes * self.fraction).sum()
        by_demand = np.clip(walks * problem.demand / problem.demand.sum(), 1, draws).astype(np.int64)
        routes = by_demand * problem.is_elastic
        routes[self.named] = np.clip(walks / max(len(self.named), 1), _LEAST_DRAWS, draws[self.named])
        deviations = corridor_deviations(self.draws * problem.layout.groups / problem.classes)
        plan = Plan(self.key, batches, routes, deviations)
        if self.replicate and not self.replicate.has_slopes:
            return plan
        whole = 1.0 if self.replicate else self.fraction
        ties = max(
            _TIES_PER_DRAW * LANES * self.batches(for_slopes * whole).sum(),
            np.sqrt(whole) * self._richness * self._ties_for_links,
        )
        return plan._replace(
            ties=ties * self._share_of_ties,
            nudge=nudge_for(problem, self.batches(for_slopes * whole), ties),
            no_travel_ties=np.maximum(by_demand // 4, 1)
            if problem.layout.has_no_travel
            else plan.no_travel_ties,
        )

    @property
    def kept_bytes(self) -> float:
        """The memory of the cycles, the routes and the figures by pair that the local model keeps."""
        cycles = min(self.most_cycles, self.plan.ties) + self.plan.no_travel_ties.sum()
        return float(cycles * 12 * self._length + self._route_bytes + _PAIR_BYTES * len(self.problem.demand))

    @property
    def working_bytes(self) -> float:
        """The memory of a pass's near ties, and of the three local models that a design holds."""
        return self.plan.ties * 4 * self._length + 3 * self.kept_bytes

    @property
    def pass_bytes(self) -> float:
        """The memory of what a pass's jobs return: their walks, their figures by pair, and their flows."""
        walks = (self.plan.ties + 2 * self.plan.no_travel_ties.sum()) * 4 * self._length + self._route_bytes
        return float(
            walks + _PAIR_BYTES * len(self.problem.demand) + FLOW_BYTES * self.problem.layout.mean.stop
        )

    def check(self) -> None:
        """Refuse draws that would pass the memory limit, or that would take too long at one origin."""
        problem, plan = self.problem, self.plan
        what = (
            f"The all-routes loading with draws={self.draws:,.0f} for each of {len(plan.batches):,} origins"
        )
        problem.afford(self.working_bytes, what, "Lower draws")
        if LANES * float(plan.batches.max()) * len(problem.graph.tail) > _MOST_WORK:
            raise InputError(
                f"{what} would spend minutes on one origin, which no time limit can stop. Lower draws: "
                "it is not the memory_limit that binds."
            )

    def _by_origin(self, demand: Array) -> Array:
        return np.add.reduceat(demand, self.problem.origins.pair_start[:-1])

    @cached_property
    def _claims(self) -> Array:
        """Each origin's claim on the draws: its trips, times any emphasis that `precision` gave them."""
        return self._by_origin(self.problem.demand * self.problem.emphasis)

    @property
    def _richness(self) -> float:
        """The multiple of the default draws that finds near ties and routes, if more were asked for."""
        problem, default = self.problem, default_draws(self.problem)
        ties = max(_TIES_PER_DRAW * default * len(problem.origins.node), self._ties_for_links)
        return max(min(self.draws / default, _MOST_TIES * problem.layout.periods / ties), 1.0)

    @property
    def _ties_for_links(self) -> int:
        problem = self.problem
        return _TIES_PER_LINK * problem.links * problem.classes * problem.layout.periods

    @property
    def _share_of_ties(self) -> float:
        """The share of the whole sample's near ties that this pass finds.

        A replicate finds them in proportion to its draws, so that the noise in its slopes scales as that in
        its flows.
        """
        return 1.0 if self.replicate is None else self.variance_ratio(self.fraction)

    @property
    def _length(self) -> float:
        """The arcs of a route, as across a grid. A cycle has about half as many."""
        return math.sqrt(len(self.problem.graph.through))

    @property
    def _route_bytes(self) -> float:
        routes = self.plan.routes
        is_few = routes <= TREES
        steps = np.minimum(
            self._by_origin(routes * is_few) * self._length, TREES * len(self.problem.graph.through)
        )
        return float(24 * routes[~is_few].sum() * self._length + 4 * steps.sum())
