"""Demand that chooses its destination, mode, period and frequency, by how costs differ from today's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.alternatives import ROAD
from pyomo_probit.equilibrium.model.arrivals import ByChoice, FixedArrivals
from pyomo_probit.equilibrium.model.demand import DemandModel, Travel
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.nested_logit import NestedLogit
from pyomo_probit.equilibrium.model.pivot import Pivot, Problem, Reference
from pyomo_probit.network.choices import SENSITIVITIES, Sensitivities

_OUT_OF_REACH = 200  # Over a sensitivity: a cost that no one bears who has any other choice.


@dataclass(frozen=True, eq=False)
class ChoiceDemand(DemandModel[Problem]):
    """An incremental nested logit, which makes the observed trips when costs are the reference's.

    A population is one group at one origin, and in one period unless it chooses its period. Its most
    sensitive choice is made last, within the narrowest nests. A choice that is not made gets the sensitivity
    of frequency, at which its alternatives no longer affect each other.
    """

    sensitivities: Sensitivities
    _pivot: Pivot[Problem]

    is_elastic = True

    @property
    def pivot(self) -> Pivot[Problem]:
        return self._pivot

    @property
    def if_stranded(self) -> str:
        fixed = ", or fixed_arrivals needs them at their destination" * (self._chooser is not self._logit)
        return f"Their origin has no other way to travel that they may choose{fixed}."

    def with_reference(self, change: Callable[[Problem], Problem]) -> ChoiceDemand[Problem]:
        return replace(
            self, _pivot=replace(self.pivot, reference=Reference(change(self.pivot.reference.model)))
        )

    def at(self, design: Design, cost: Array, reference: Array | float = 0.0) -> Travel:
        change = self.alternatives.padded(cost - reference)
        if len(design.fare):
            change += self.alternatives.fare_costs @ design.fare
        change[self._has_no_route] = self.closed_cost
        return self._chooser.at(change)

    def stranded(self, design: Design, is_cut_off: Array) -> Array:
        """The stranded trips. An origin with no way at all is stranded even if its trips could cease."""
        logit = self._logit
        is_closed = self._has_no_route.copy()
        is_closed[: len(is_cut_off)] = is_cut_off
        has_a_way = logit.by_population(logit.observed * ~is_closed) > 0
        least = min(
            (each for each in np.concatenate(self.sensitivities[: len(SENSITIVITIES)]) if each), default=1.0
        )
        prohibitive = min(_OUT_OF_REACH / least, self.closed_cost)
        stays = self._chooser.at(prohibitive * is_closed).trips > 1e-9 * logit.observed
        return logit.observed * (is_closed & (stays | ~logit.by_alternative(has_a_way)))

    @cached_property
    def _has_no_route(self) -> Array:
        alternatives = self.alternatives
        return alternatives.spread(
            np.r_[np.zeros(len(alternatives.segments.pairs), bool), alternatives.other.is_cut_off]
        )

    def _keys(self) -> tuple[Array, ByChoice]:
        """The number of each alternative's origin, and those of what it stands for in each choice."""
        alternatives = self.alternatives
        mode = np.r_[np.zeros(len(alternatives.segments.pairs), np.int64), alternatives.other.mode - ROAD]
        origin, destination, period = map(alternatives.column, ("origin", "destination", "period"))
        return alternatives.spread(origin), ByChoice(*map(alternatives.spread, (destination, mode, period)))

    def _by_group(self) -> Sensitivities:
        return Sensitivities(*map(self.alternatives.segments.groups.spread, self.sensitivities))

    def _travellers(self, period: Array) -> Array:
        """A number for each alternative's group, and for its period too unless that group chooses it."""
        group = self.alternatives.group.astype(np.int64)
        return group * (period.max() + 1) + period * (self._by_group().period == 0)[group]

    @cached_property
    def _logit(self) -> NestedLogit:
        alternatives, segments = self.alternatives, self.alternatives.segments
        (origin, keys), own, group = self._keys(), self._by_group(), alternatives.group
        choices = len(keys) if own.period.any() else len(keys) - 1
        sensitivities, chosen = np.maximum(own[:choices], own.frequency), np.array(keys[:choices])
        order = np.argsort(-sensitivities, axis=0, kind="stable")  # by level and group, from the narrowest
        nests = [self._travellers(keys.period) * (origin.max() + 1) + origin]
        for choice in order[:0:-1]:  # Each choice but the last splits the nests that there are so far.
            key = chosen[choice[group], np.arange(len(group))]
            nests.insert(0, nests[0] * (key.max() + 1) + key)
        by_level = [*np.take_along_axis(sensitivities, order, 0), own.frequency]
        on_roads = segments.shared_out(segments.pairs.columns["demand"])
        observed = alternatives.joined(on_roads, alternatives.others.shared_out(alternatives.other.trips))
        return NestedLogit(nests, [each[group] for each in by_level], observed)

    @cached_property
    def _chooser(self) -> NestedLogit | FixedArrivals:
        own, group = self._by_group(), self.alternatives.group
        is_fixed = own.fixed_arrivals & (own.destination > 0)  # Without that choice, arrivals stay.
        if not is_fixed[group].any():
            return self._logit
        origin, keys = self._keys()
        travellers = np.where(is_fixed[group], self._travellers(keys.period), -1)
        keys = keys._replace(period=keys.period * (own.period > 0)[group])
        return FixedArrivals(
            self._logit, travellers, origin, keys, ByChoice(*(each[group] for each in own[:3]))
        )
