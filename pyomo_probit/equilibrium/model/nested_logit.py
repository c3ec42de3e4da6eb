"""An incremental nested logit of any depth, with its first two derivatives.

Alternatives lie in nests, those in wider nests, and so on up to *populations*. The choice within a nest of
level `l` has the sensitivity `k[l]`, and these fall from the narrowest level, 1, to the widest, `n`. Last
comes `k[n + 1]`, that of frequency. With `C[0]` an alternative's change in cost, and `C[l]` the composite of
those changes in its nest of level `l`,

    log(trips / today's) = -sum(k[l] * (C[l - 1] - C[l])) - k[n + 1] * C[n]

A composite's slope is the mean over its trips. So with `means[l]` over those, the trips move by

    -trips * (k[1] * v - sum((k[l] - k[l + 1]) * means[l](v)))

for changes `v` in the costs.
"""

from __future__ import annotations

from collections.abc import Sequence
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
    """The nests of every level. Its arguments are arrays by alternative, from the narrowest level up.

    Args:
        keys: For each level, the key of the nest. A nest lies within one nest of the next level.
        sensitivities: For each level, and then for frequency. Each is the same throughout a population.
        observed: Today's trips.
    """

    def __init__(self, keys: Sequence[Array], sensitivities: Sequence[Array], observed: Array) -> None:
        self.observed = observed
        self.levels: list[Nests] = []
        self.falls: list[Array] = []  # by level and nest: `k[l] - k[l + 1]`
        member = np.arange(len(observed))  # one alternative of each member of the level
        for key, own, wider in zip(keys, sensitivities, sensitivities[1:]):
            nests = Nests(key[member], observed, own[member])
            member, observed = member[nests.first], nests.observed
            self.levels.append(nests)
            self.falls.append((own - wider)[member])
        self.frequency = sensitivities[-1][member]

    def at(self, change: Array) -> LogitTravel:
        return LogitTravel(self, change)

    def by_population(self, by_alternative: Array) -> Array:
        """The sum over each population."""
        for nests in self.levels:
            by_alternative = nests.total(by_alternative)
        return by_alternative

    def by_alternative(self, by_population: Array) -> Array:
        """Each alternative gets its population's value."""
        for nests in reversed(self.levels):
            by_population = by_population[nests.nest]
        return by_population


class LogitTravel:
    """The `Travel` of a nested logit at these changes in cost."""

    def __init__(self, logit: NestedLogit, change: Array) -> None:
        self._logit, self._shares = logit, []
        for nests in logit.levels:
            share, change = nests.choose(change)
            self._shares.append(share)
        self._composite = change
        self.trips = logit.levels[-1].observed * np.exp(-logit.frequency * change)
        for nests, share in zip(logit.levels[::-1], self._shares[::-1]):
            self.trips = self.trips[nests.nest] * share

    @cached_property
    def surplus(self) -> Array:
        """Each population's surplus, shared among its alternatives as its observed trips are."""
        frequency = self._logit.frequency
        integral = np.expm1(-frequency * self._composite) / np.where(frequency > 0, frequency, 1)
        return self._logit.observed * self._logit.by_alternative(
            np.where(frequency > 0, integral, -self._composite)
        )

    @cached_property
    def _mean_matrices(self) -> list[csc_array]:
        return [nests.means(share) for nests, share in zip(self._logit.levels, self._shares)]

    def _means(self, changes: Array) -> list[Array]:
        """The mean changes over each nest's trips, for each level."""
        return [changes := matrix @ changes for matrix in self._mean_matrices]

    def _weighted_sum(self, by_level: Sequence[Array]) -> Array:
        """The sum of `(k[l] - k[l + 1]) * by_level[l]` over each alternative's nests."""
        total: Array | float = 0.0
        for nests, fall, own in reversed([*zip(self._logit.levels, self._logit.falls, by_level)]):
            total = np.take(total + fall[:, None] * own, nests.nest, axis=0)
        return np.asarray(total)

    def slope(self, changes: Array) -> Array:
        moved = self._weighted_sum(self._means(changes))
        moved -= self._logit.levels[0].of_members[:, None] * changes
        moved *= self.trips[:, None]
        return moved

    def crossed(self, along: Array, changes: Array) -> Array:
        """Minus the slope in the trips of `along @ slope(v)`, for each column `v`."""
        along = along[:, None]
        first, second = self._means(along), self._means(changes)
        crossed = (self._logit.levels[0].of_members[:, None] * along - self._weighted_sum(first)) * changes
        crossed -= along * self._weighted_sum(second)
        return crossed + self._weighted_sum([a * b for a, b in zip(first, second)])

    def curvature(self, along: Array, changes: Array) -> Array:
        return -self.slope(self.crossed(along, changes))

    def steepness(self, earlier: Travel) -> Array:
        return self._logit.levels[0].of_members * np.maximum(self.trips, earlier.trips)
