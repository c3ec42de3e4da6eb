"""Today's costs, which choices pivot from, under the same draws as a scheme's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.pivot import Matching
from pyomo_probit.loading.interface import Replicate
from pyomo_probit.runtime.immutable import Immutable

if TYPE_CHECKING:
    from pyomo_probit.equilibrium.solvers.state import State


class SampledToday(Immutable):
    """Today's equilibrium, on a loading that gives each pair its own slopes."""

    def __init__(self, equilibrium: State) -> None:
        self.state = replace(equilibrium, loading=equilibrium.loading.with_pair_slopes())

    def costs(self, replicate: Replicate | None) -> Array:
        """By its own segments. Under other draws today has other flows, which are found to first order."""
        state = self.state
        if replicate is None:
            return state.expected_cost
        if (replicate := replicate._replace(has_slopes=False)) not in self._replicates:
            other = state.redrawn(replicate)
            flow = state.linear_solver().flow_change(other.excess[:, None], tuning.ROUGH_STEP / 10)
            delay = state.model.costs.from_times(state.slopes.matrix @ flow)
            self._replicates[replicate] = other.expected_cost + state.loaded.slope(delay)[:, 0]
        return self._replicates[replicate]

    @cached_property
    def _replicates(self) -> dict[Replicate, Array]:
        return {}


@dataclass(frozen=True, eq=False)
class Today(Immutable):
    """What one state's demand measures its costs from. Without choices, that is 0."""

    sampled: SampledToday | None = None
    matching: Matching | None = None
    replicate: Replicate | None = None

    @cached_property
    def cost(self) -> Array | float:
        """By segment."""
        if self.sampled is None or self.matching is None:
            return 0.0
        return self.matching.costs(self.sampled.costs(self.replicate))

    def redrawn(self, replicate: Replicate) -> Today:
        return replace(self, replicate=replicate)
