"""The local model, which is made on chains, as a function of the costs of their elements.

With `J` the derivative of the chains' costs at the anchor, the model is read at
`anchor of the chains + J @ (costs - anchor)`. Changes go in through `J`, and gradients come out through its
transpose, so every element has the flow of its chain.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array

from pyomo_probit.arrays import Array
from pyomo_probit.loading.all_routes.local_model import LoadedModel
from pyomo_probit.loading.chains import Chains
from pyomo_probit.loading.interface import Step
from pyomo_probit.runtime.immutable import Immutable


@dataclass(frozen=True, eq=False)
class LoadedElements(Immutable):
    """The local model at given costs, by element. Its methods are those of `Loaded`."""

    _chains: Chains
    _slopes: csc_array
    _loaded: LoadedModel

    @property
    def weights(self) -> Array:
        return self._loaded.weights

    @property
    def expected_cost(self) -> Array:
        return self._loaded.expected_cost

    @cached_property
    def gradient(self) -> Array:
        return self._slopes.T @ self._loaded.gradient

    def carrying(self, weights: Array) -> LoadedElements:
        return replace(self, _loaded=self._loaded.carrying(weights))

    def slope(self, changes: Array) -> Array:
        return self._loaded.slope(self._slopes @ changes)

    def tangent(self, weights: Array, changes: Array, weights_change: Array | None = None) -> Array:
        return self._slopes.T @ self._loaded.tangent(weights, self._slopes @ changes, weights_change)

    def second_slope(self, along: Array, changes: Array) -> Array:
        return self._loaded.second_slope(self._slopes @ along, self._slopes @ changes)

    def third(self, along: Array, changes: Array) -> Array:
        return self._slopes.T @ self._loaded.third(self._slopes @ along, self._slopes @ changes)

    def time_hessian(self, weights: Array) -> Array:
        spread = self._chains.members.T
        return spread @ (spread @ self._loaded.time_hessian(weights)).T

    def time_diagonal(self, weights: Array) -> Array:
        return self._loaded.time_diagonal(weights) @ self._chains.members

    def pair_costs(self) -> Array:
        return self._loaded.pair_costs()

    def route_flows(self) -> None:
        return None

    def along_routes(self, values: Array) -> tuple[Array, Array]:
        by_pair, weighted_flow = self._loaded.along_routes(self._chains.sums(values))
        return by_pair, self._chains.spread(weighted_flow)

    def spread_along_routes(self, values: Array) -> Array:
        return self._loaded.spread_along_routes(self._chains.sums(values))


def step_on_chains(chains: Chains, slopes: csc_array, step: Step) -> Step:
    """The same step with chains for elements. A chain's times add up, and its flow is its elements' mean."""
    members = chains.members
    return Step(
        now=chains.costs(step.now),
        weights=step.weights,
        costs=slopes @ step.costs,
        by_design=slopes @ step.by_design,
        flow=members @ step.flow / np.diff(members.indptr),
        total_time=members @ step.total_time,
        slope=members @ step.slope,
        marginal_delay=members @ step.marginal_delay,
        change=None if step.change is None else slopes @ step.change,
    )
