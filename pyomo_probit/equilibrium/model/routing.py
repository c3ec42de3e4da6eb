"""Which routes travellers may take, and whether those can be listed without a search."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.elements import Elements
from pyomo_probit.equilibrium.model.loops import Loops
from pyomo_probit.equilibrium.model.pairs import Pairs
from pyomo_probit.equilibrium.model.search_graph import Rules, made_dead_ends, search_graph
from pyomo_probit.loading.generation import enumerate_routes
from pyomo_probit.loading.paths import Graph
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.network.charges import Site
from pyomo_probit.runtime.immutable import Immutable


@dataclass(frozen=True, eq=False)
class Routing(Immutable):
    """The routes of one problem. Where turns are listed or banned, they depend on the design as well.

    Attributes:
        mode: What was asked for: "auto", "generate", "all" or "given".
        given: The routes that the user gave, by pair.
        banned: By class and element.
        base: The design of the network as it is.
        most_toll, most_variance: By element: the most that any group feels of its toll, in time units, and of
            its error's variance. With the times, they decide which loops are worth listing.
        designed: The elements whose costs an optimiser may move in some period, by their place within one.
        altered: Those, and any others whose cost the design in hand has moved.
        dead_ends: The links after which that design leaves no way on but a U-turn.
    """

    mode: str
    given: RouteSet | None
    graph: Graph
    site: Site
    elements: Elements
    pairs: Pairs
    banned: Array
    base: Design
    most_toll: Array
    most_variance: Array | None  # None at `beta=0`, where no route with a useless loop is ever taken
    designed: frozenset[int] = frozenset()
    altered: frozenset[int] = frozenset()
    dead_ends: frozenset[int] = frozenset()

    @cached_property
    def listed(self) -> RouteSet | None:
        """Each pair's routes, if they are given or are few enough to list, so that none needs a search."""
        if self.given is not None or self.mode == "all":
            return self.given
        variance = self.most_variance if self.site.has_turns else None
        rule = [] if variance is None else [self._loops(variance).allows]
        return enumerate_routes(
            self.graph, self.pairs.origins, self.banned.ravel(), len(self.elements.periods), *rule
        )

    def _loops(self, variance: Array) -> Loops:
        """The rule for loops. An altered turn may cost anything, and an altered link may cost nothing."""
        elements, cost = self.elements, self.base.free_flow_time.copy()
        turns = elements.are(elements.turns)
        cost[turns] += np.where(
            elements.all_day(elements.listed_turns.has_delay), np.inf, self.most_toll[turns]
        )
        is_turn = ~elements.are(elements.links)
        cost[is_turn & (self.base.is_closed | self.banned.any(axis=0))] = np.inf
        by_period, is_turn = elements.periods.apart(cost), is_turn[: elements.size]
        cost, altered = np.where(is_turn, by_period.max(axis=0), by_period.min(axis=0)), list(self.altered)
        cost[altered] = np.where(is_turn[altered], np.inf, 0)
        return Loops(
            elements, Rules(elements, self.dead_ends), cost, elements.periods.apart(variance).max(axis=0)
        )

    def for_design(self, design: Design) -> Routing:
        """The routing with the loops that this design may make useful, and U-turns at its dead ends.

        It is this very object if the design needs no other routes.
        """
        if not self.site.has_turns:
            return self
        base, turns = self.base, self.elements.are(self.elements.turns)
        is_altered = design.free_flow_time != base.free_flow_time
        is_dearer = (design.money != base.money).any(axis=0) | (design.is_closed > base.is_closed)
        is_altered[turns] |= is_dearer[turns]
        altered = self.designed | frozenset((np.flatnonzero(is_altered) % self.elements.size).tolist())
        if (dead_ends := made_dead_ends(self.elements, design.is_closed)) != self.dead_ends:
            graph = search_graph(self.elements, self.site, dead_ends)
            return replace(self, altered=altered, dead_ends=dead_ends, graph=graph)
        has_loops = self.altered or (self.given is None and self.listed is not None)
        return replace(self, altered=altered) if has_loops and altered != self.altered else self
