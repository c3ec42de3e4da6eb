"""The local model, which is made on chains, as a function of the costs of their elements.

Changes in the elements' costs are summed along each chain, and each element has the gradient of its chain.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.loading.all_routes.local_model import LoadedModel
from pyomo_probit.loading.chain_problem import ChainProblem
from pyomo_probit.loading.interface import Step
from pyomo_probit.runtime.immutable import Immutable


@dataclass(frozen=True, eq=False)
class LoadedElements(Immutable):
    """The local model at given costs, by element. Its methods are those of `Loaded`."""

    _problem: ChainProblem
    _loaded: LoadedModel

    @property
    def weights(self) -> Array:
        return self._loaded.weights

    @property
    def expected_cost(self) -> Array:
        return self._loaded.expected_cost

    @cached_property
    def gradient(self) -> Array:
        return self._problem.spread @ self._loaded.gradient

    def carrying(self, weights: Array) -> LoadedElements:
        return replace(self, _loaded=self._loaded.carrying(weights))

    def slope(self, changes: Array) -> Array:
        return self._loaded.slope(self._problem.sums @ changes)

    def tangent(self, weights: Array, changes: Array, weights_change: Array | None = None) -> Array:
        return self._problem.spread @ self._loaded.tangent(
            weights, self._problem.sums @ changes, weights_change
        )

    def second_slope(self, along: Array, changes: Array) -> Array:
        return self._loaded.second_slope(self._problem.sums @ along, self._problem.sums @ changes)

    def third(self, along: Array, changes: Array) -> Array:
        return self._problem.spread @ self._loaded.third(
            self._problem.sums @ along, self._problem.sums @ changes
        )

    def time_hessian(self, weights: Array) -> Array:
        spread = self._problem.chains.by_period.T
        return spread @ (spread @ self._loaded.time_hessian(weights)).T

    def time_diagonal(self, weights: Array) -> Array:
        return self._loaded.time_diagonal(weights) @ self._problem.chains.by_period

    def pair_costs(self) -> Array:
        return self._loaded.pair_costs()

    def route_flows(self) -> None:
        return None

    def along_routes(self, values: Array) -> tuple[Array, Array]:
        by_pair, weighted_flow = self._loaded.along_routes(self._problem.chains.sums(values))
        return by_pair, self._problem.chains.spread(weighted_flow)

    def spread_along_routes(self, values: Array) -> Array:
        return self._loaded.spread_along_routes(self._problem.chains.sums(values))


def step_on_chains(problem: ChainProblem, step: Step) -> Step:
    """A step with chains for elements. A chain's times add up, and its flow is its elements' mean."""
    members, sums = problem.chains.by_period, problem.sums
    return Step(
        now=step.now,
        weights=step.weights,
        costs=sums @ step.costs,
        by_design=sums @ step.by_design,
        flow=members @ step.flow / np.diff(members.indptr),
        total_time=members @ step.total_time,
        slope=members @ step.slope,
        marginal_delay=members @ step.marginal_delay,
        change=None if step.change is None else sums @ step.change,
    )
