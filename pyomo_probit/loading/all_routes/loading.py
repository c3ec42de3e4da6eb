"""The all-routes loading: a pass at the anchor, and the local model made from it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array, owners
from pyomo_probit.errors import InputError
from pyomo_probit.loading.all_routes.cycles import make_cycles, most_cycles
from pyomo_probit.loading.all_routes.local_model import LoadedModel, LocalModel
from pyomo_probit.loading.all_routes.passes import Plan, nudge_for, share_out, take_pass
from pyomo_probit.loading.all_routes.skims import skim
from pyomo_probit.loading.all_routes.staleness import DESIGN_STEP, staleness
from pyomo_probit.loading.all_routes.sweep import TREES
from pyomo_probit.loading.draws import stream
from pyomo_probit.loading.interface import Footprint, Loading, Replicate, Step, Traits
from pyomo_probit.loading.problem import LoadingProblem
from pyomo_probit.runtime.immutable import Immutable
from pyomo_probit.runtime.lanes import LANES

_DRAWS_ON_A_THOUSAND_LINKS = 200_000
_DRAWS_EXPONENT = 0.6
"""The default number of draws in all, and how it falls as the network grows. A draw costs in proportion
to the links, so small networks can afford the precision that their closed forms invite."""

_LEAST_DRAWS = 72  # for a mean origin, which its values of time share

_TIES_PER_DRAW = 0.75
_TIES_PER_LINK = 10
"""Switching routes to walk: for each draw, or for each link at the default draws if that is more.
Newton's method on passes slows down where a busy link has none. A small sample's steps need only be as good
as its flows, so it walks fewer, by the root of its share of the draws."""

_MOST_TIES = 400_000
"""More draws than the default sharpen the slopes too, until there are this many near ties. Beyond that they
only sharpen flows and costs, which takes no memory."""

_ENTRY_BYTES = 100  # for each entry of the costs: a local model has about a dozen vectors of that length

_MOST_WORK = 1e11  # draws times arcs, from one origin

_SLOPE_NOISE = 3.0
_ROUGH_TOLERANCE = 1e-3, 1e-2
"""Beyond `DENSE_LINKS`, precision is dear. A design is then optimised to a relative gradient of this many
times the flows' measured error, within these limits."""

_SLOPE_ERROR = 90
_SLOPE_ERRORS = 0.01, 0.15
"""Times the flows' measured error, within these limits: that of a design's slopes. It comes from noise, from
the bias of the near ties, and most of all from the local model's curvature over a trusted step."""

_ROUTES_PER_DRAW = 0.5
"""Routes walked for each draw, where demand varies or a pair is named. Every such pair gets at least one."""

NEGATIVE_CYCLES = (
    "In those draws a cycle of links seemed to cost less than nothing, so costs were censored at zero. "
    'Use errors="gamma", or smaller subsidies.'
)


def draws_in_all(links: int) -> float:
    """The default number of draws over all origins. That total is what counts, since origins' errors cancel.

    The links are counted to the nearest quarter of a doubling, so that a few more seldom change the draws.
    """
    counted = 2 ** (np.round(4 * np.log2(links)) / 4)
    return _DRAWS_ON_A_THOUSAND_LINKS * (1000 / float(counted)) ** _DRAWS_EXPONENT


def default_draws(problem: LoadingProblem) -> float:
    """The default number of draws for a mean origin."""
    return max(
        draws_in_all(problem.links) / len(problem.origins.node),
        _LEAST_DRAWS * problem.classes / problem.layout.groups,
    )


def _variance(trips: Array, batches: Array) -> float:
    """The sampling variance of the flows, up to a constant: the sum over origins of `trips**2 / batches`."""
    return float(trips**2 @ (1 / batches))


def _none() -> Array:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class AllRoutesLoading(Immutable):
    """The loading that searches every route in each draw, and is frozen as a local model.

    Its pass is taken when it is first needed, and again after unpickling.
    """

    problem: LoadingProblem
    anchor: Array
    weights: Array
    reason: str
    fraction: float = 1.0  # of the draws
    replicate: Replicate | None = None
    live: Array = field(default_factory=_none)  # deviations and floors that may vary
    named: Array = field(default_factory=_none)  # pairs that keep routes of their own

    lists_routes = False

    @property
    def draws(self) -> float:
        return self.problem.draws or default_draws(self.problem)

    @property
    def is_small(self) -> bool:
        return self.fraction < 1

    @cached_property
    def footprint(self) -> Footprint:
        """A sample keeps its local model. The pass that makes one also holds all of its near ties."""
        problem, plan = self.problem, self._plan
        length = np.sqrt(len(problem.graph.through))  # of a route, as across a grid. A cycle has about half.
        cycles = min(self._most_cycles, plan.ties) + plan.no_travel_ties.sum()
        is_few = plan.routes <= TREES
        cycles += 2 * plan.routes[~is_few].sum()
        steps = np.minimum(self._by_origin(plan.routes * is_few) * length, TREES * len(problem.graph.through))
        kept = cycles * 12 * length + 4 * steps.sum() + 80 * len(problem.demand)
        return Footprint(kept + _ENTRY_BYTES * problem.layout.size, plan.ties * 4 * length + 3 * kept)

    def check_memory(self) -> None:
        """Refuse draws that would pass the memory limit, or that would take too long at one origin."""
        problem, plan = self.problem, self._plan
        what = (
            f"The all-routes loading with draws={self.draws:,.0f} for each of {len(plan.batches):,} origins"
        )
        problem.afford(self.footprint.working, what, "Lower draws")
        if LANES * float(plan.batches.max()) * len(problem.graph.tail) > _MOST_WORK:
            raise InputError(
                f"{what} would spend minutes on one origin, which no time limit can stop. Lower draws: "
                "it is not the memory_limit that binds."
            )

    @cached_property
    def traits(self) -> Traits:
        model, links = self._model, self.problem.layout.elements
        relative = np.linalg.norm(model.noise) / (np.linalg.norm(model.flow) or 1)
        rough = float(np.clip(_SLOPE_NOISE * relative, *_ROUGH_TOLERANCE))
        return Traits(
            name="all",
            reason=self.reason,
            errors=self.problem.errors,
            remedy=NEGATIVE_CYCLES,
            reach=model.trip_deviation / 2,
            design_tolerance=tuning.SMOOTH_TOLERANCE if links <= tuning.DENSE_LINKS else rough,
            matrix_cost=model.products.forming_cost(links) + self.problem.is_elastic * links / 2,
            slope_error=float(np.clip(_SLOPE_ERROR * relative, *_SLOPE_ERRORS)),
            noise=model.noise,
            least_fraction=self._least_fraction,
            pools_pairs=True,
        )

    def at(self, costs: Array, weights: Array) -> LoadedModel:
        return LoadedModel.at(self._model, costs, weights)

    def varying(self, entries: Array, pairs: Array, *, daganzo: bool = False) -> AllRoutesLoading:
        if daganzo:
            raise InputError("Daganzo's Jacobian needs listed probit routes.")
        if self.problem.errors == "normal":
            entries = entries[entries < self.problem.layout.floor.start]
        live, named = np.union1d(self.live, entries), np.union1d(self.named, pairs)
        if len(live) == len(self.live) and len(named) == len(self.named):
            return self
        return replace(self, live=live, named=named)

    def with_pair_slopes(self) -> AllRoutesLoading:
        loading = replace(self, problem=replace(self.problem, is_elastic=True))
        loading.check_memory()
        return loading

    def with_trace(self, trace: float) -> AllRoutesLoading:
        return replace(self, problem=replace(self.problem, trace=trace))

    def staleness(self, step: Step) -> float:
        """The local model's staleness, against the noise of the full sample even if this one is small."""
        return staleness(self._model, step) / math.sqrt(self.variance_ratio(self.fraction))

    def offset(self, costs: Array) -> Array:
        """The anchor's distance from these costs, on the links in use.

        It is cut to the length of a design's step, since a later sample may have no near tie to bridge more.
        """
        mean, most = self.problem.layout.mean, DESIGN_STEP * self._model.trip_deviation
        offset = np.zeros(len(costs))
        offset[mean] = np.where(self._model.gradient[mean] > 0, (self.anchor - costs)[mean], 0)
        return np.clip(offset, -most, most)

    def completed(self, costs: Array, weights: Array, *, is_change: bool) -> AllRoutesLoading:
        return self

    def extends(self, earlier: Loading) -> bool:
        return False

    def uncovered(self, costs: Array, effort: float = 1.0) -> Array:
        """The share of each pair's draws that a negative cycle censored. Every route is open to the rest."""
        return self._model.censored

    def refreshed(self, costs: Array, weights: Array, *, is_small: bool = False) -> AllRoutesLoading:
        """The loading anchored at these costs.

        Each origin needs a batch, so there may be no small sample with under half of the draws.
        """
        fraction = tuning.SMALL_SAMPLE if is_small and self._least_fraction < 1 / 2 else 1.0
        return replace(self, anchor=costs, weights=weights, fraction=fraction)

    def pair_slopes(self, costs: Array, weights: Array, values: Array) -> Array:
        return skim(self.problem, costs, weights, self._plan, values, has_flows=False).slope

    def mismatch(self, demand: Array) -> float:
        trips = self._by_origin(demand)
        own, suited = (share_out(each, self.draws) for each in (self._by_origin(self.problem.demand), trips))
        return math.sqrt(_variance(trips, own) / _variance(trips, suited))

    def variance_ratio(self, fraction: float) -> float:
        return _variance(self._claims, self._batches(1)) / _variance(self._claims, self._batches(fraction))

    def for_checking(self, costs: Sequence[Array]) -> AllRoutesLoading:
        return self

    def redrawn(self, costs: Array, weights: Array, replicate: Replicate) -> AllRoutesLoading:
        """The replicate's loading. It is anchored at these very costs, so every replicate is exact."""
        live = self.live if replicate.has_slopes else _none()
        anchored = replace(self, anchor=costs, weights=weights, live=live)
        return replace(anchored, replicate=replicate, fraction=replicate.fraction)

    def recorded(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("anchor", "weights", "reason", "live", "named")}

    def _by_origin(self, demand: Array) -> Array:
        return np.add.reduceat(demand, self.problem.origins.pair_start[:-1])

    @cached_property
    def _claims(self) -> Array:
        """Each origin's claim on the draws: its trips, times any emphasis that `precision` gave them."""
        return self._by_origin(self.problem.demand * self.problem.emphasis)

    def _batches(self, fraction: float) -> Array:
        return share_out(self._claims, fraction * self.draws)

    @property
    def _least_fraction(self) -> float:
        return len(self.problem.origins.node) / self._batches(1).sum()

    @property
    def _most_cycles(self) -> float:
        return most_cycles(self.problem, self._richness) * self._share_of_ties

    @property
    def _richness(self) -> float:
        """The multiple of the default draws that finds near ties and routes, if more were asked for."""
        problem, default = self.problem, default_draws(self.problem)
        ties = max(
            _TIES_PER_DRAW * default * len(problem.origins.node),
            _TIES_PER_LINK * problem.links * problem.classes,
        )
        return max(min(self.draws / default, _MOST_TIES / ties), 1.0)

    @property
    def _share_of_ties(self) -> float:
        """The share of the whole sample's near ties that this pass finds.

        A replicate finds them in proportion to its draws, so that the noise in its slopes scales as that in
        its flows.
        """
        return 1.0 if self.replicate is None else self.variance_ratio(self.fraction)

    @cached_property
    def _plan(self) -> Plan:
        problem = self.problem
        batches = self._batches(self.fraction)
        for_slopes = min(self._richness * default_draws(problem) / self.draws, 1)
        draws = LANES * batches[owners(problem.origins.pair_start)]
        walks = _ROUTES_PER_DRAW * LANES * self._batches(for_slopes * self.fraction).sum()
        by_demand = np.clip(walks * problem.demand / problem.demand.sum(), 1, draws).astype(np.int64)
        routes = by_demand * problem.is_elastic
        routes[self.named] = np.clip(walks / max(len(self.named), 1), _LEAST_DRAWS, draws[self.named])
        plan = Plan(
            stream(problem.seed, "all routes", self.replicate.number if self.replicate else 0),
            batches,
            routes,
        )
        if self.replicate and not self.replicate.has_slopes:
            return plan
        whole = 1.0 if self.replicate else self.fraction
        ties = max(
            _TIES_PER_DRAW * LANES * self._batches(for_slopes * whole).sum(),
            np.sqrt(whole) * self._richness * _TIES_PER_LINK * problem.links * problem.classes,
        )
        return plan._replace(
            ties=ties * self._share_of_ties,
            nudge=nudge_for(problem, self._batches(for_slopes * whole), ties),
            no_travel_ties=np.maximum(by_demand // 4, 1) if problem.layout.has_no_travel else _none(),
            live=self.live,
        )

    @cached_property
    def _model(self) -> LocalModel:
        sample = take_pass(self.problem, self.anchor, self.weights, self._plan)
        cycles = make_cycles(self.problem, sample, self._most_cycles)
        return LocalModel(self.problem, self._plan, self.anchor, self.weights, sample, cycles)
