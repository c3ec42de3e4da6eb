"""The all-routes loading: no route is listed, so it scales to city networks."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.loading import support
from pyomo_probit.loading.all_routes_loaded import LoadedAllRoutes
from pyomo_probit.loading.draws import next_prime, perception, stream
from pyomo_probit.loading.paths import origin_chunks
from pyomo_probit.loading.seam import Loaded, Loading, Setting, Share
from pyomo_probit.loading.support import Plan, Support
from pyomo_probit.loading.sweeps import Sweep
from pyomo_probit.runtime.rebuilt import Rebuilt
from pyomo_probit.runtime.threads import run

_DRAWS_IN_ALL = 21_000
_SMALL = 200  # links
_SMOOTHING = 0.07  # tau over the deviation between rival routes
# In typical link deviations: how much dearer than the best a kept route may be, and how far costs may move.
_MARGIN, _REACH = 2.5, 1.5


def default_draws(setting: Setting) -> int:
    """A fixed number in all, since errors cancel across origins; more on few links, and fewer on many."""
    links = setting.layout.links
    in_all = np.clip(max(1e7 / links, min(5e7 / links, _DRAWS_IN_ALL)), 16_000, 131_072)
    return max(round(in_all / len(setting.origins.node)), 32)


@dataclass(frozen=True, eq=False)
class AllRoutesLoading(Rebuilt):
    setting: Setting
    anchor: Array
    draws: int
    margin: float = _MARGIN
    replicate: int = 0
    fraction: float = 1.0
    live: tuple[int, ...] = ()

    name = "all"
    forgets = True

    def check_memory(self) -> None:
        """Count the arcs in a few draws, and allow for a design run: three supports and five evaluations."""
        setting, origins = self.setting, len(self.setting.origins.node)
        plan = replace(self, draws=1)._plan
        plan = plan._replace(draws=np.ones_like(plan.draws))
        sample = np.unique(np.linspace(0, origins - 1, 8).astype(int)).tolist()
        arcs = np.mean([len(support.build(plan, (o, o + 1), False, self._index).link) for o in sample])
        per_draw = arcs * (3 * (8 + 3 * self._index.itemsize) + 5 * 8) + 8 * len(self.live) + 48
        if setting.layout.has_no_travel:
            per_draw += (3 * 4 + 5 * 24) * len(setting.demand) / origins
        what = f"The all-routes loading with draws={self.draws:,} for each of {origins:,} origins"
        setting.afford(per_draw * self.draws * self.fraction * origins, what, "Lower draws")

    @property
    def is_cheap(self) -> bool:
        return self.setting.layout.links <= 16

    # On a large network few draws reach each link, and the sampling error exceeds these two.
    @property
    def design_tolerance(self) -> float:
        return 1e-6 if self.setting.layout.links <= _SMALL else 3e-3

    @property
    def tolerated(self) -> float:
        return 3e-4 if self.setting.layout.links <= _SMALL else 4e-3

    @property
    def reach(self) -> float:
        return _REACH * float(self._typical_deviation.min())

    def at(self, costs: Array, demand: Array, share: Share | None = None) -> LoadedAllRoutes:
        return LoadedAllRoutes(self.setting, self._sweeps, self.live, costs, self.anchor, demand, share)

    def varying(self, mask: Array) -> AllRoutesLoading:
        live = {*self.live, *np.flatnonzero(mask & self.setting.layout.shapes_errors()).tolist()}
        if len(live) == len(self.live):
            return self
        other = replace(self, live=tuple(sorted(live)))
        other.check_memory()
        vars(other)["_supports"] = self._supports
        return other

    def uncovered(self, costs: Array, demand: Array, effort: float = 1.0) -> float:
        now, missed = perception(self.setting, costs), np.zeros(len(demand))
        run(lambda part: support.count_missed(self._plan, part, now, effort / 16, missed), self._supports)
        return float(missed @ demand / demand.sum()) if demand.any() else 0.0

    def outgrown(self, costs: Array) -> bool:
        layout, moved = self.setting.layout, np.abs(costs - self.anchor)
        return bool(max(moved[layout.mean].max(), 2 * moved[layout.deviation].max()) > self.reach / 3)

    def refreshed(self, costs: Array) -> AllRoutesLoading:
        return replace(self, anchor=costs)

    def widened(self) -> AllRoutesLoading:
        wider = replace(self, margin=4 * self.margin)
        wider.check_memory()
        return wider

    def pilot(self) -> AllRoutesLoading:
        return replace(self, draws=math.ceil(self.draws / 8))

    def completed(self, loaded: Loaded, costs: Array, full: Loading) -> Loading:
        return full.refreshed(costs)

    def redrawn(self, costs: Array, replicate: int, fraction: float = 1.0) -> AllRoutesLoading:
        return replace(self, anchor=costs, replicate=replicate, fraction=fraction)

    @property
    def _index(self) -> Array:
        graph = self.setting.graph
        return np.zeros(0, np.uint16 if len(graph.tail) + len(graph.through) < 2**16 else np.uint32)

    @cached_property
    def _typical_deviation(self) -> Array:
        """By origin: the median deviation of its class's links, where they have one."""
        layout, origins = self.setting.layout, self.setting.origins
        by_class = self.anchor[layout.deviation].reshape(layout.classes, -1)
        fallback = max(by_class.max(), self.setting.no_travel_deviation.max(initial=0)) / 100
        typical = [np.median(own[own > 1e-3 * own.max()]) if own.any() else fallback for own in by_class]
        return np.array(typical)[origins.offset // layout.links]

    @cached_property
    def _plan(self) -> Plan:
        setting = self.setting
        demand = np.add.reduceat(setting.demand, setting.origins.pair_start[:-1]) + 1e-300
        wanted = self.draws * self.fraction * np.maximum(demand / demand.mean(), 1 / 16)
        draws = np.array([next_prime(max(round(count), 3)) for count in wanted.tolist()])
        margin = self._typical_deviation * (self.margin if setting.layout.links > 64 else 1e9)
        key = stream(setting.seed, "all routes", self.replicate)
        # The bias goes with the square of the smoothing, which keeps it below the sampling error.
        smoothing = float(
            np.clip(
                _SMOOTHING * (self.draws * len(draws) / _DRAWS_IN_ALL) ** -0.5, _SMOOTHING / 3, _SMOOTHING
            )
        )
        links, widest = perception(setting, self.anchor), 2 * self._typical_deviation
        return Plan(setting.graph, setting.origins, links, key, draws, margin, widest, smoothing)

    @cached_property
    def _supports(self) -> list[Support]:
        plan, keep_each = self._plan, self.setting.layout.has_no_travel
        most = max(16, int(plan.draws.sum() * len(plan.graph.tail) / 5e6))
        chunks = origin_chunks(plan.graph, plan.draws, most)
        return run(lambda chunk: support.build(plan, chunk, keep_each, self._index), chunks)

    @cached_property
    def _sweeps(self) -> list[Sweep]:
        plan, layout = self._plan, self.setting.layout
        live = np.array(self.live, dtype=np.int64)
        link, is_floor = live % layout.mean.stop, live >= layout.floor.start

        def padded(entry: Array) -> Array:
            return entry + entry // layout.links

        def sweep(part: Support) -> Sweep:
            slopes = np.zeros((0, 0))
            if self.live:
                slopes = support.error_slopes(plan, (part.first, part.last), link, is_floor)
            return Sweep(
                part, plan.origins.pair_start, padded(plan.origins.offset), plan.draws, padded(link), slopes
            )

        return run(sweep, self._supports)
