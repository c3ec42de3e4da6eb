"""Fixed arrivals: a shadow cost at each destination that keeps each group's trips to it as they are today.

The shadow costs minimise `surplus(d + shadow) + shadow @ arrivals`, which is convex, and that minimum is the
surplus. Let a group have the sensitivity `k` of destination, and `m` of mode and `p` of period, each cut to
at most `k`. Its Hessian is then

    k * diag(arrivals) - (k - max(m, p)) * overlap(by origin, mode and period)
        - max(p - m, 0) * overlap(by origin and mode) - max(m - p, 0) * overlap(by origin and period)
        - min(m, p) * overlap(by origin)

where `overlap` adds up `outer(row, row) / sum(row)` over rows of trips by destination. Those who choose their
period keep the day's arrivals. For others, each period is a group of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.alternatives import members
from pyomo_probit.equilibrium.model.demand import Travel
from pyomo_probit.equilibrium.model.nested_logit import LogitTravel, NestedLogit
from pyomo_probit.errors import ConvergenceError

_MOST_STEPS = 300  # It takes under ten, but many more in gridlock, where each choice is all or nothing.

_NEARLY = 1e-8
"""Of a destination's arrivals. One more Newton step from within this leaves only rounding."""

_RIDGE = 1e-11
"""Of the Hessian's scale. It is singular, since adding the same to every shadow cost changes nothing."""


class ByChoice(NamedTuple):
    """One array for each choice that travellers make among their alternatives."""

    destination: Array
    mode: Array
    period: Array


class FixedArrivals:
    """A nested logit whose arrivals are held at each destination.

    The arguments after the logit are by alternative, and a group whose arrivals are free has the number -1.
    """

    def __init__(
        self, logit: NestedLogit, group: Array, origin: Array, keys: ByChoice, sensitivities: ByChoice
    ) -> None:
        self.logit = logit
        self._kept = kept = np.flatnonzero(group >= 0)
        axes = group, keys.mode, keys.period, origin, keys.destination
        numbers = [np.unique(each[kept], return_inverse=True)[1] for each in axes]
        self._shape = groups, *_, zones = [int(each.max()) + 1 for each in numbers]
        self._cell = np.ravel_multi_index(numbers, self._shape)
        place = np.full(len(group), -1)
        place[kept] = numbers[0] * zones + numbers[-1]
        self.arriving = members(place, groups * zones)
        self.observed = self.arriving @ logit.observed
        first = kept[np.unique(numbers[0], return_index=True)[1]]
        self._destination = k = sensitivities.destination[first]
        m, p = (np.minimum(each[first], k) for each in sensitivities[1:])
        self._overlaps = {  # the weight of each, by the axes of mode and period that it sums over
            (): k - np.maximum(m, p),
            (1,): np.maximum(m - p, 0),
            (2,): np.maximum(p - m, 0),
            (1, 2): np.minimum(m, p),
        }

    def at(self, change: Array) -> BalancedTravel:
        """The demand at these changes in cost, with the shadow costs that keep the arrivals.

        Newton's method finds them, damped so that none moves much beyond a radius.
        """
        found = BalancedTravel(self, change, np.zeros(len(self.observed)))
        radius = 2 / np.repeat(self._destination, self._shape[-1])
        for _ in range(_MOST_STEPS):
            if not found.miss > _NEARLY**2 * 100:  # rounding, or costs that are not finite
                return found
            step = self.solver(found.trips, np.abs(found.excess) / radius)(found.excess[:, None])[:, 0]
            trial = BalancedTravel(self, change, found.shadow + step)
            if found.miss <= _NEARLY:
                return min(trial, found, key=lambda each: each.miss)
            is_better = trial.miss < found.miss / 2 or trial.surplus.sum() < found.surplus.sum()
            found, radius = (trial, 2 * radius) if is_better else (found, radius / 4)
        raise ConvergenceError(
            "No shadow costs were found for fixed_arrivals: costs have changed so much that each choice of "
            "destination is all or nothing. Check the sensitivity against the unit of time."
        )

    def solver(self, trips: Array, damping: Array | float = 0.0) -> Callable[[Array], Array]:
        """A function that solves with the Hessian at these trips, with `damping` on its diagonal.

        It takes one case a column.
        """
        groups, *_, zones = self._shape
        table = np.bincount(self._cell, trips[self._kept], np.prod(self._shape)).reshape(self._shape)
        hessian = np.zeros((groups, zones, zones))
        for summed, weight in self._overlaps.items():
            if weight.any():
                hessian -= weight[:, None, None] * _overlap(table.sum(axis=summed).reshape(groups, -1, zones))
        ridge = (_RIDGE * self.observed + (self.observed == 0)).reshape(groups, zones)
        diagonal = self._destination[:, None] * ((1 + _RIDGE) * table.sum(axis=(1, 2, 3)) + ridge)
        hessian.reshape(groups, -1)[:, :: zones + 1] += (diagonal.ravel() + damping).reshape(groups, zones)
        factors = [lapack.dpotrf(each)[0] for each in hessian]

        def solve(right: Array) -> Array:
            by_group = zip(factors, right.reshape(groups, zones, -1))
            return np.concatenate([lapack.dpotrs(factor, own)[0] for factor, own in by_group])

        return solve


def _overlap(rows: Array) -> Array:
    """Each group's sum of `outer(row, row) / sum(row)`, from trips by group, row and destination."""
    scaled = rows / np.sqrt(np.maximum(rows.sum(axis=2, keepdims=True), 1e-300))
    return scaled.transpose(0, 2, 1) @ scaled


class BalancedTravel:
    """The logit with these shadow costs added. Its derivatives let them follow the costs."""

    def __init__(self, arrivals: FixedArrivals, change: Array, shadow: Array) -> None:
        self._arrivals, self.shadow = arrivals, shadow
        self._added = shadow @ arrivals.arriving
        self._free: LogitTravel = arrivals.logit.at(change + self._added)
        self.trips = self._free.trips
        self.excess = arrivals.arriving @ self.trips - arrivals.observed
        self.miss = float(np.max(np.abs(self.excess) / np.where(arrivals.observed > 0, arrivals.observed, 1)))

    @cached_property
    def surplus(self) -> Array:
        """The logit's surplus with the shadow costs given back, since no one pays them."""
        return self._free.surplus + self._added * self._arrivals.logit.observed

    @cached_property
    def _solve(self) -> Callable[[Array], Array]:
        return self._arrivals.solver(self.trips)

    def _with_shadows(self, changes: Array) -> Array:
        arriving = self._arrivals.arriving
        return changes + arriving.T @ self._solve(arriving @ self._free.slope(changes))

    def slope(self, changes: Array) -> Array:
        return self._free.slope(self._with_shadows(changes))

    def curvature(self, along: Array, changes: Array) -> Array:
        along = self._with_shadows(along[:, None])[:, 0]
        return -self.slope(self._free.crossed(along, self._with_shadows(changes)))

    def steepness(self, earlier: Travel) -> Array:
        return self._free.steepness(earlier)
