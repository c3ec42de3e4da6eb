"""What a loading is asked to load: the graph, the travellers, and their draws."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pyomo_probit import tuning
from pyomo_probit.arrays import Array, owners
from pyomo_probit.errors import InputError
from pyomo_probit.loading.chains import Chains, find_chains
from pyomo_probit.loading.layout import CostLayout
from pyomo_probit.loading.paths import Graph, Origins
from pyomo_probit.runtime.sharing import Shared


@dataclass(frozen=True)
class LoadingProblem:
    """What every loading of one problem shares. Pairs are sorted by group, period and origin."""

    shared: Shared[Graph]
    origins: Origins
    layout: CostLayout
    chains: Chains  # of that graph, between those origins and their destinations
    links: int  # These two count one period's roads and the user classes, which set how much is sampled.
    classes: int
    group_weight: Array  # how much each group counts beside the largest of its class, up to 1
    pce: Array  # by group: what one vehicle adds to a link's flow
    element_numbers: Array  # These two pick the draws. They come from nodes' ids, so they survive a new link.
    origin_numbers: Array
    banned: Array  # by group and element
    no_travel_deviation: Array
    demand: Array  # Draws are shared out by this, so that a design cannot move them.
    emphasis: Array  # by pair: a factor on its share, which is 1 unless `precision` has added draws
    is_elastic: bool  # whether the trips assigned depend on their cost
    trip_deviation: float  # of the error in a mean trip's cost
    errors: str
    seed: int
    draws: int | None
    memory_limit: float
    trace: float = tuning.TRACE_DEVIATION  # the least error that a search gives a link, over a trip's

    @property
    def graph(self) -> Graph:
        return self.shared.common

    @property
    def pair_offset(self) -> Array:
        """Where each pair's layer begins among the link costs."""
        return self.origins.offset[owners(self.origins.pair_start)]

    def searching(self, shared: Shared[Graph], origins: Origins, layout: CostLayout) -> LoadingProblem:
        """The problem on another graph, or with other pairs, and so with other chains."""
        chains = find_chains(shared, origins, layout)
        return replace(self, shared=shared, origins=origins, layout=layout, chains=chains)

    def afford(self, size: float, what: str, remedy: str) -> None:
        if size > self.memory_limit:
            raise InputError(
                f"{what} would need about {size / 1e9:.3g} GB, over the memory_limit of "
                f"{self.memory_limit / 1e9:.3g} GB. {remedy}, or raise memory_limit."
            )
