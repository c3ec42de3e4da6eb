"""The samples that are kept while a design moves, and which of them serves a given design.

A frozen loading is true only near the design that it was sampled for. Together, the kept samples make one
function of the design: each design is solved on the sample nearest to it, and gets a new sample if that one
is stale there. The base design's sample is never dropped, so the outputs there are always today's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.solvers.solution import Sampled

_LOYALTY = 4
"""Another sample takes over from the one in use only if it is this many times nearer, or if that is stale.
Two samples differ by their noise, so an optimiser that crossed between them at each step would never end."""

_MOST_KEPT = 16  # An optimiser seldom goes back further, and each one holds a loading's memory.


@dataclass(frozen=True, eq=False)
class Sample:
    """The equilibrium that a loading was sampled for, and the values of the inputs there."""

    values: Array
    solution: Sampled


@dataclass(frozen=True, eq=False)
class Samples:
    """The kept samples, from the one in use to the one that has been out of use for longest.

    Attributes:
        base: The sample of the base design, which is always among those kept.
        scales: By input, the change that counts as a distance of 1.
        is_discrete: By input. A sample serves only the designs that agree with it in every discrete input.
    """

    base: Sample
    kept: tuple[Sample, ...]
    scales: Array
    is_discrete: Array

    @property
    def in_use(self) -> Sample:
        return self.kept[0]

    def to_try(self, values: Array) -> list[Sample]:
        """The one or two samples that may serve these values, in the order of trying them."""
        distance = np.array([self._distance(sample, values) for sample in self.kept])
        nearest = min(range(len(distance)), key=lambda at: (distance[at], self.kept[at] is not self.base))
        if nearest == 0 or not np.isfinite(distance[nearest]):
            return [self.in_use]
        if distance[0] < _LOYALTY * distance[nearest]:
            return [self.in_use, self.kept[nearest]]
        return [self.kept[nearest]]

    def adding(self, sample: Sample) -> Samples:
        """The samples with this new one in use. It replaces any that it extends, except the base's."""
        loading = sample.solution.state.loading
        kept = (
            each
            for each in self.kept
            if each is self.base or not loading.extends(each.solution.state.loading)
        )
        return replace(self, kept=tuple(kept)).using(sample)

    def using(self, sample: Sample) -> Samples:
        """The samples with this one in use. If it was not among them, the oldest make room for it."""
        others = [each for each in self.kept if each is not sample]
        usable = [
            each for each in others if each is not self.base and self._distance(each, sample.values) < np.inf
        ]
        staying = {self.base, *usable[: self._room_beside(sample)]}
        return replace(self, kept=(sample, *(each for each in others if each in staying)))

    def _distance(self, sample: Sample, values: Array) -> float:
        change = values - sample.values
        return np.inf if change[self.is_discrete].any() else float(np.linalg.norm(change / self.scales))

    def _room_beside(self, sample: Sample) -> int:
        """How many samples fit in the memory limit, beside this one and the base design's."""
        footprint = sample.solution.state.loading.footprint
        limit = sample.solution.state.model.problem.memory_limit * (1 - tuning.DERIVATIVES_MEMORY)
        return int(np.clip((limit - footprint.working) / footprint.sample, 0, _MOST_KEPT - 2))
