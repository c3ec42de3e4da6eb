"""Demand that chooses its destination, mode and frequency, by how costs differ from the reference's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.alternatives import ROAD
from pyomo_probit.equilibrium.model.arrivals import FixedArrivals
from pyomo_probit.equilibrium.model.demand import DemandModel, Travel
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.nested_logit import NestedLogit
from pyomo_probit.equilibrium.model.pivot import Pivot, Problem, Reference
from pyomo_probit.network.choices import Sensitivities

_OUT_OF_REACH = 200  # Over a sensitivity: a cost that no one bears who has any other choice.


@dataclass(frozen=True, eq=False)
class ChoiceDemand(DemandModel[Problem]):
    """An incremental nested logit, which makes the observed trips when costs are the reference's.

    A population is one group at one origin, and its most sensitive choice is the lower level. A choice that
    is not made gets the sensitivity of frequency, at which its alternatives no longer affect each other.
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
        least = min((each for each in np.concatenate(self.sensitivities[:3]) if each), default=1.0)
        prohibitive = min(_OUT_OF_REACH / least, self.closed_cost)
        stays = self._chooser.at(prohibitive * is_closed).trips > 1e-9 * logit.observed
        return logit.observed * (is_closed & (stays | ~logit.by_alternative(has_a_way)))

    @cached_property
    def _has_no_route(self) -> Array:
        alternatives = self.alternatives
        return alternatives.spread(
            np.r_[np.zeros(len(alternatives.segments.pairs), bool), alternatives.other.is_cut_off]
        )

    def _keys(self) -> tuple[Array, Array, Array]:
        """The numbers of each alternative's mode, origin and destination."""
        alternatives = self.alternatives
        mode = np.r_[np.zeros(len(alternatives.segments.pairs), np.int64), alternatives.other.mode - ROAD]
        origin, destination = (
            alternatives.spread(alternatives.column(end)) for end in ("origin", "destination")
        )
        return alternatives.spread(mode), origin, destination

    def _by_alternative(self) -> Sensitivities:
        groups, group = self.alternatives.segments.groups, self.alternatives.group
        return Sensitivities(*(groups.spread(each)[group] for each in self.sensitivities))

    @cached_property
    def _logit(self) -> NestedLogit:
        alternatives, segments = self.alternatives, self.alternatives.segments
        mode, origin, destination = self._keys()
        of_destination, of_mode, frequency, _ = self._by_alternative()
        lower = np.maximum(np.maximum(of_destination, of_mode), frequency)
        upper = np.maximum(np.minimum(of_destination, of_mode), frequency)
        population = alternatives.group.astype(np.int64) * (origin.max() + 1) + origin
        within = np.where(of_destination >= of_mode, mode, destination)
        on_roads = segments.shared_out(segments.pairs.columns["demand"])
        observed = alternatives.joined(on_roads, alternatives.others.shared_out(alternatives.other.trips))
        nest = population * (within.max() + 1) + within
        return NestedLogit([nest, population], [lower, upper, frequency], observed)

    @cached_property
    def _chooser(self) -> NestedLogit | FixedArrivals:
        of_destination, of_mode, _, is_fixed = self._by_alternative()
        if not (is_fixed := is_fixed & (of_destination > 0)).any():  # Without that choice, arrivals stay.
            return self._logit
        group = np.where(is_fixed, self.alternatives.group, -1)
        return FixedArrivals(self._logit, group, self._keys(), of_destination, of_mode)
