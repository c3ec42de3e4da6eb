"""Demand that chooses its destination, mode and frequency, by how costs differ from today's."""

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.alternatives import ROAD, Alternatives
from pyomo_probit.equilibrium.model.arrivals import FixedArrivals
from pyomo_probit.equilibrium.model.demand import Travel
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.nested_logit import NestedLogit
from pyomo_probit.equilibrium.model.segments import Segments
from pyomo_probit.network.choices import Sensitivities

_OUT_OF_REACH = 200  # Over a sensitivity: a cost that no one bears who has any other choice.


class ChoiceDemand:
    """A population is one group at one origin, and its most sensitive choice is the lower level.

    A choice that is not made gets the sensitivity of frequency, at which its alternatives no longer affect
    each other.
    """

    is_elastic = True

    def __init__(
        self,
        alternatives: Alternatives,
        segments: Segments,
        trips: Array,
        by_class: Sensitivities,
        closed_cost: float,
    ) -> None:
        """`trips` are today's, by pair."""
        self._alternatives, self._closed_cost = alternatives, closed_cost
        other, others, group = alternatives.other, alternatives.others, alternatives.group
        on_roads = np.zeros(len(trips), np.int64)
        self._has_no_route = alternatives.spread(np.r_[on_roads > 0, other.is_cut_off])
        mode = alternatives.spread(np.r_[on_roads, other.mode - ROAD])
        origin, destination = (
            alternatives.spread(alternatives.column(end)) for end in ("origin", "destination")
        )
        today = alternatives.joined(segments.shared_out(trips), others.shared_out(other.trips))

        of_destination, of_mode, frequency, is_fixed = (
            segments.groups.spread(each)[group] for each in by_class
        )
        lower = np.maximum(np.maximum(of_destination, of_mode), frequency)
        upper = np.maximum(np.minimum(of_destination, of_mode), frequency)
        population = group.astype(np.int64) * (origin.max() + 1) + origin
        within = np.where(of_destination >= of_mode, mode, destination)
        nest = population * (within.max() + 1) + within
        self._logit = logit = NestedLogit(nest, population, today, lower, upper, frequency)

        is_fixed = is_fixed & (of_destination > 0)  # Otherwise arrivals cannot change.
        self._chooser: NestedLogit | FixedArrivals = logit
        self.if_stranded = "Their origin has no other way to travel that they may choose."
        if is_fixed.any():
            keys = mode, origin, destination
            self._chooser = FixedArrivals(logit, np.where(is_fixed, group, -1), keys, of_destination, of_mode)
            self.if_stranded = f"{self.if_stranded[:-1]}, or fixed_arrivals needs them at their destination."
        least = min((each for each in np.concatenate(by_class[:3]) if each), default=1.0)
        self._prohibitive = min(_OUT_OF_REACH / least, closed_cost)

    def at(self, design: Design, cost: Array, today: Array | float = 0.0) -> Travel:
        change = self._alternatives.costs(cost - today, design.fare)
        change[self._has_no_route] = self._closed_cost
        return self._chooser.at(change)

    def stranded(self, design: Design, is_cut_off: Array) -> Array:
        """An origin with no way at all is stranded even if its trips could cease."""
        logit = self._logit
        is_closed = self._has_no_route.copy()
        is_closed[: len(is_cut_off)] = is_cut_off
        has_a_way = logit.populations.total(logit.nests.total(logit.today * ~is_closed)) > 0
        stays = self._chooser.at(self._prohibitive * is_closed).trips > 1e-9 * logit.today
        return logit.today * (is_closed & (stays | ~logit.of_populations(has_a_way)))
