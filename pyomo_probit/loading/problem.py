"""What a loading is asked to load: the graph, the travellers, and the order of the costs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array, owners
from pyomo_probit.errors import InputError
from pyomo_probit.loading.chains import Chains, find_chains
from pyomo_probit.loading.paths import Graph, Origins
from pyomo_probit.runtime.sharing import Shared


class CostLayout:
    """The parts of a cost vector. The first three have an entry for each group of travellers and element."""

    def __init__(self, groups: int, elements: int, no_travel_pairs: int) -> None:
        self.groups, self.elements = groups, elements
        size = groups * elements
        self.mean = slice(0, size)
        self.deviation = slice(size, 2 * size)  # of the element's perception error
        self.floor = slice(2 * size, 3 * size)  # the free-flow time: errors stop at minus this
        self.no_travel = slice(3 * size, 3 * size + no_travel_pairs)
        self.size = self.no_travel.stop
        self.has_no_travel = no_travel_pairs > 0

    def table(self, costs: Array, part: str = "mean") -> Array:
        """A view of one of the first three parts, by group and element."""
        return costs[getattr(self, part)].reshape(self.groups, self.elements, *costs.shape[1:])

    def entries(self, part: str, elements: Array) -> Array:
        """The positions of these elements in one of the first three parts, for every group."""
        own = getattr(self, part)
        return np.add.outer(np.arange(own.start, own.stop, self.elements), elements).ravel()

    def travelling(self, assigned: Array, gradient: Array) -> Array:
        """The trips that each pair makes: those assigned, less those that stay home."""
        return assigned - gradient[self.no_travel] if self.has_no_travel else assigned

    def shapes_errors(self) -> Array:
        """A mask of the entries that shape the errors rather than shift a mean."""
        mask = np.zeros(self.size, dtype=bool)
        mask[self.deviation] = mask[self.floor] = True
        return mask


@dataclass(frozen=True)
class LoadingProblem:
    """What every loading of one problem shares. Pairs are sorted by group, then by origin."""

    shared: Shared[Graph]
    origins: Origins
    layout: CostLayout
    chains: Chains  # of that graph, between those origins and their destinations
    links: int  # These two count roads and user classes, which set how much is sampled.
    classes: int
    group_weight: Array  # how much each group counts beside the largest of its class, up to 1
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
        """Where each pair's class begins among the link costs."""
        return self.origins.offset[owners(self.origins.pair_start)]

    def searching(self, shared: Shared[Graph], origins: Origins, layout: CostLayout) -> LoadingProblem:
        """The problem on another graph, or with other pairs, and so with other chains."""
        chains = find_chains(shared, origins, layout.groups, layout.elements)
        return replace(self, shared=shared, origins=origins, layout=layout, chains=chains)

    def afford(self, size: float, what: str, remedy: str) -> None:
        if size > self.memory_limit:
            raise InputError(
                f"{what} would need about {size / 1e9:.3g} GB, over the memory_limit of "
                f"{self.memory_limit / 1e9:.3g} GB. {remedy}, or raise memory_limit."
            )
