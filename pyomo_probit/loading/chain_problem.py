"""A loading's problem with its chains for elements, which is what the searches work on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from pyomo_probit.arrays import Array, ranges, starts
from pyomo_probit.loading.chains import Chains
from pyomo_probit.loading.layout import CostLayout
from pyomo_probit.loading.problem import LoadingProblem
from pyomo_probit.loading.route_set import RouteSet

_NONE = np.zeros(0, np.int64)


class ChainLayout(CostLayout):
    """The order of the costs on chains: the chains' means, the *live* entries, and not travelling.

    The live entries are those deviations and floors of single elements that may vary. No others are kept.
    """

    def __init__(self, groups: int, periods: int, chains: int, no_travel_pairs: int, live: int) -> None:
        super().__init__(groups, periods, chains, no_travel_pairs)
        self.deviation = self.floor = slice(0, 0)
        self.size = self.mean.stop + live + no_travel_pairs
        self.no_travel = slice(self.size - no_travel_pairs, self.size)


@dataclass(frozen=True, kw_only=True)
class ChainProblem(LoadingProblem):
    """A problem whose elements are the `chains` of another, the `whole`, whose `live` entries may vary."""

    whole: LoadingProblem
    live: Array

    @cached_property
    def sums(self) -> csr_array:
        """The matrix that takes the whole problem's costs to this one's."""
        own, means = self.whole.layout, self.chains.by_group
        columns = np.r_[means.indices, self.live, own.no_travel.start : own.size].astype(np.int32)
        start = np.r_[means.indptr, means.nnz + 1 : len(columns) + 1].astype(np.int32)
        return csr_array((np.ones(len(columns)), columns, start), (self.layout.size, own.size))

    @cached_property
    def spread(self) -> csc_array:
        """The transpose of `sums`, which takes a gradient in this problem's costs to one in the whole's."""
        return self.sums.T


def on_chains(whole: LoadingProblem, live: Array = _NONE) -> ChainProblem:
    chains, layout = whole.chains, whole.layout
    pairs = layout.size - layout.no_travel.start
    changed: dict[str, Any] = {
        "shared": chains.shared,
        "origins": chains.origins,
        "layout": ChainLayout(layout.groups, layout.periods, chains.members.shape[0], pairs, len(live)),
        "element_numbers": np.tile(whole.element_numbers[chains.firsts], layout.periods),
        "banned": chains.sums(1.0 * whole.banned) > 0,
    }
    return ChainProblem(**vars(whole) | changed, whole=whole, live=live)


def joined(routes: RouteSet, chains: Chains) -> RouteSet:
    """Routes over elements, none of which turns back within a chain, as routes over chains."""
    chain = np.full(chains.members.shape[1], -1)
    chain[chains.firsts] = np.arange(chains.members.shape[0])
    begins = chain[routes.links] >= 0
    links = chain[routes.links[begins]].astype(np.uint32)
    return RouteSet(routes.pair_start, starts(begins)[routes.link_start], links)


def parted(routes: RouteSet, chains: Chains) -> RouteSet:
    """Routes over chains, as routes over elements."""
    start = chains.members.indptr
    lengths = np.diff(start)[routes.links]
    links = chains.members.indices[ranges(start[routes.links], lengths)].astype(np.uint32)
    return RouteSet(routes.pair_start, starts(lengths)[routes.link_start], links)
