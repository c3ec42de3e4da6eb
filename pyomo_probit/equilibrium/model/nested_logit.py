"""An incremental logit in two levels of nests, with its first two derivatives.

Alternatives lie in nests, and nests in *populations*. Each level has a sensitivity, `lower >= upper >=
frequency >= 0`. With `d` an alternative's change in cost, and `C` a composite of those changes,

    log(trips / today's) = -lower * (d - C_nest) - upper * (C_nest - C_population) - frequency * C_population

A composite's slope is the mean over its trips. So with `means` over those, the trips move by

    -trips * (lower * v - (lower - upper) * nest_means(v) - (upper - frequency) * population_means(v))

for changes `v` in the costs.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse import csc_array

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.demand import Travel


class Nests:
    """One level: members that have the same key share a nest. The arguments are by member."""

    def __init__(self, keys: Array, observed: Array, sensitivity: Array) -> None:
        _, self.first, self.nest = np.unique(keys, return_index=True, return_inverse=True)
        self._observed, self.of_members = observed, sensitivity
        self.sensitivity = sensitivity[self.first]
        self.observed = self.total(observed)

    def total(self, by_member: Array) -> Array:
        return np.bincount(self.nest, by_member, len(self.first))

    def choose(self, change: Array) -> tuple[Array, Array]:
        """Each member's share of its nest, and each nest's composite. An empty member stays empty."""
        is_used = self.observed > 0
        least = np.where(is_used, np.inf, 0.0)
        np.minimum.at(least, self.nest, np.where(self._observed > 0, change, np.inf))
        above = np.maximum(change - least[self.nest], 0)
        weight = self._observed * np.exp(-self.of_members * above)
        total = np.where(is_used, self.total(weight), 1)
        share = weight / total[self.nest]
        is_chosen = self.sensitivity > 0
        composite = np.log(np.where(is_used, self.observed, 1) / total) / np.where(
            is_chosen, self.sensitivity, 1
        )
        if not is_chosen.all():  # The limit is the mean.
            composite = np.where(is_chosen, composite, self.total(share * above))
        return share, least + composite

    def means(self, share: Array) -> csc_array:
        """The matrix of nests by members that takes means with these shares."""
        return csc_array((share, self.nest, self._columns), (len(self.first), len(share)))

    @cached_property
    def _columns(self) -> Array:
        return np.arange(len(self.nest) + 1)


class NestedLogit:
    """A logit of two levels, whose arguments are arrays by alternative.

    A nest lies in one population, and has one of each sensitivity.
    """

    def __init__(
        self, nest: Array, population: Array, observed: Array, lower: Array, upper: Array, frequency: Array
    ) -> None:
        self.observed = observed
        self.nests = nests = Nests(nest, observed, lower)
        self.populations = Nests(population[nests.first], nests.observed, upper[nests.first])
        self.frequency = frequency[nests.first][self.populations.first]

    def at(self, change: Array) -> LogitTravel:
        return LogitTravel(self, change)

    def of_populations(self, values: Array) -> Array:
        """Each alternative gets its population's value."""
        return values[self.populations.nest][self.nests.nest]


class LogitTravel:
    def __init__(self, logit: NestedLogit, change: Array) -> None:
        self._logit = logit
        nests, populations = logit.nests, logit.populations
        self._in_nest, of_nests = nests.choose(change)
        self._in_population, self._composite = populations.choose(of_nests)
        made = populations.observed * np.exp(-logit.frequency * self._composite)
        self.trips = (made[populations.nest] * self._in_population)[nests.nest] * self._in_nest

    @cached_property
    def surplus(self) -> Array:
        """Each population's surplus, shared among its alternatives as its observed trips are."""
        frequency = self._logit.frequency
        integral = np.expm1(-frequency * self._composite) / np.where(frequency > 0, frequency, 1)
        return self._logit.observed * self._logit.of_populations(
            np.where(frequency > 0, integral, -self._composite)
        )

    @cached_property
    def _mean_matrices(self) -> tuple[csc_array, csc_array]:
        return self._logit.nests.means(self._in_nest), self._logit.populations.means(self._in_population)

    def _levels(self, changes: Array) -> list[tuple[Array, Array]]:
        """The mean change of each nest and the sensitivity to it, and then the same for its population."""
        logit = self._logit
        in_nests, in_populations = self._mean_matrices
        population = logit.populations.nest
        of_nests = in_nests @ changes
        upper = logit.populations.of_members
        return [
            (of_nests, (logit.nests.sensitivity - upper)[:, None]),
            ((in_populations @ of_nests)[population], (upper - logit.frequency[population])[:, None]),
        ]

    def slope(self, changes: Array) -> Array:
        nests = self._logit.nests
        (of_nests, in_nest), (of_populations, in_population) = self._levels(changes)
        moved = np.take(in_nest * of_nests + in_population * of_populations, nests.nest, axis=0)
        moved -= nests.of_members[:, None] * changes
        moved *= self.trips[:, None]
        return moved

    def crossed(self, along: Array, changes: Array) -> Array:
        """Minus the slope in the trips of `along @ slope(v)`, for each column `v`."""
        nests, along = self._logit.nests, along[:, None]
        crossed = nests.of_members[:, None] * along * changes
        for (first, sensitivity), (second, _) in zip(self._levels(along), self._levels(changes)):
            first, second = first[nests.nest], second[nests.nest]
            crossed -= sensitivity[nests.nest] * (first * changes + (along - first) * second)
        return crossed

    def curvature(self, along: Array, changes: Array) -> Array:
        return -self.slope(self.crossed(along, changes))

    def steepness(self, earlier: Travel) -> Array:
        return self._logit.nests.of_members * np.maximum(self.trips, earlier.trips)
