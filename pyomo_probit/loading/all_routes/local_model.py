"""The smooth function that stands for the all-routes loading near the costs of one pass.

With `change = costs - anchor`, summed along each chain, a pair's expected cost is

    S = sampled cost + routes @ change + spread * rest(change)

`routes` is the mean of the pair's own sampled routes, and is empty unless its demand can vary or it is
named. `rest` is whatever else its layer's total cost gains: the sampled flows that those routes do not
account for, times `change`, and the integrals of the cycles. `spread` shares it evenly among trips. So at
the anchor the gradient is the sampled flows and the Hessian is the near ties'.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array
from pyomo_probit.loading.all_routes.cycles import Curve, Cycles
from pyomo_probit.loading.all_routes.passes import Plan, Sample, take_pass
from pyomo_probit.loading.all_routes.products import Products
from pyomo_probit.loading.all_routes.skims import skim
from pyomo_probit.loading.chain_problem import ChainProblem
from pyomo_probit.runtime.immutable import Immutable


class LocalModel:
    """The model of one pass. `anchor` are the costs of the elements, and all else is by chain."""

    def __init__(
        self,
        problem: ChainProblem,
        plan: Plan,
        anchor: Array,
        weights: Array,
        sample: Sample,
        cycles: Cycles,
    ) -> None:
        layout = problem.layout
        self.problem = problem
        self.plan = plan
        self.anchor = anchor
        self.deviation = np.sqrt(problem.chains.sums(anchor[problem.whole.layout.deviation] ** 2))
        self.weights = weights
        self.cycles = cycles
        self.cost = sample.cost
        self.gradient = sample.gradient
        self.flow = self.on_roads(sample.gradient)
        self.noise = np.sqrt((self._in_car_equivalents(sample.noise) ** 2).sum(axis=0))
        self.censored = sample.censored
        self.routes = sample.routes
        self.unexplained = sample.gradient - self.routes.flows(weights)
        self.pair_layer = (problem.pair_offset // layout.period_elements).astype(np.int32)
        own = problem.whole.layout
        self.entry_layer = np.concatenate(
            [
                np.arange(layout.mean.stop) // layout.period_elements,
                problem.live // own.period_elements % own.layers,
            ]
            + [self.pair_layer] * layout.has_no_travel
        )
        self.cycle_layer = self.entry_layer[cycles.matrix.indices[cycles.matrix.indptr[:-1]]]
        self.spread = self._spread(plan.routes > 0)
        self.products = Products(cycles.matrix)

    def _spread(self, has_routes: Array) -> csr_array:
        """Each pair's share of its layer's remaining cost, as a matrix of pairs by layers.

        Pairs with routes of their own take no share, unless there are no others.
        """
        layers = self.problem.layout.layers
        others = np.bincount(self.pair_layer, self.weights * ~has_routes, layers)
        takes = np.where(others[self.pair_layer] > 0, ~has_routes, True)
        trips = np.bincount(self.pair_layer, self.weights * takes, layers)
        share = takes / np.where(trips > 0, trips, np.inf)[self.pair_layer]
        return csr_array(
            (share, self.pair_layer, np.arange(len(share) + 1, dtype=np.int32)), (len(share), layers)
        )

    def on_roads(self, entries: Array) -> Array:
        """The sum over the groups of these flows' mean part, by chain and in car equivalents."""
        return self._in_car_equivalents(entries).sum(axis=0)

    def _in_car_equivalents(self, entries: Array) -> Array:
        return self.problem.pce[:, None] * self.problem.layout.table(entries)

    def by_layer(self, values: Array) -> csr_array:
        """Layers by costs, with these values in each layer's own entries."""
        entries = np.arange(len(values))
        return csr_array((values, (self.entry_layer, entries)), (self.problem.layout.layers, len(values)))

    @cached_property
    def trip_deviation(self) -> float:
        """The deviation of a mean trip's perception error, on the routes that are taken."""
        layout = self.problem.layout
        trips = self.weights.sum() - self.gradient[layout.no_travel].sum()
        variance = self.gradient[layout.mean] @ self.deviation**2 / max(trips, 1e-300)
        return float(max(np.sqrt(abs(variance)), self.problem.trip_deviation / 10))


@dataclass(frozen=True, eq=False)
class LoadedModel(Immutable):
    """The local model at given costs of the elements. Its gradient and its derivatives are by chain."""

    weights: Array
    expected_cost: Array
    _model: LocalModel
    _costs: Array
    _curve: Curve
    _moved: Array  # the change in the gradient that the cycles make
    _rest_gradient: Array  # the part of the gradient that no pair's own routes explain

    @classmethod
    def at(cls, model: LocalModel, costs: Array, weights: Array) -> LoadedModel:
        change = model.problem.sums @ (costs - model.anchor)
        layers = model.problem.layout.layers
        curve = model.cycles.curve(model.cycles.matrix @ change)
        moved = curve.moved @ model.cycles.matrix
        rest = np.bincount(model.entry_layer, model.unexplained * change, layers)
        rest += np.bincount(model.cycle_layer, curve.integral, layers)
        expected_cost = model.cost + model.routes.sums(change) + model.spread @ rest
        return cls(weights, expected_cost, model, costs, curve, moved, model.unexplained + moved)

    def carrying(self, weights: Array) -> LoadedModel:
        return replace(self, weights=weights)

    @cached_property
    def gradient(self) -> Array:
        model = self._model
        added = self.weights - model.weights
        gradient = model.gradient + self._moved
        if added.any():
            gradient += model.routes.flows(added)
            gradient += (added @ model.spread)[model.entry_layer] * self._rest_gradient
        return gradient

    @cached_property
    def _scale(self) -> Array:
        return (self.weights @ self._model.spread)[self._model.cycle_layer]

    @cached_property
    def _rest_slopes(self) -> csr_array:
        return self._model.by_layer(self._rest_gradient)

    def _by_cycle(self, weights: Array) -> Array:
        """The factor on each cycle's flow at these weights, since it grows with its layer's trips."""
        if weights is self.weights:
            return self._scale
        return (weights @ self._model.spread)[self._model.cycle_layer]

    def slope(self, changes: Array) -> Array:
        model = self._model
        slopes = model.spread @ (self._rest_slopes @ changes)
        return slopes + model.routes.sums(changes) if model.routes else slopes

    def tangent(self, weights: Array, changes: Array, weights_change: Array | None = None) -> Array:
        model = self._model
        moved = model.products.times(self._by_cycle(weights) * self._curve.slope, changes)
        if weights_change is not None:
            moved += model.routes.flows(weights_change)
            moved += self._rest_slopes.T @ (model.spread.T @ weights_change)
        return moved

    def second_slope(self, along: Array, changes: Array) -> Array:
        model, matrix = self._model, self._model.cycles.matrix
        return model.spread @ (model.by_layer((self._curve.slope * (matrix @ along)) @ matrix) @ changes)

    def third(self, along: Array, changes: Array) -> Array:
        weight = self._by_cycle(self.weights) * self._curve.bend * (self._model.cycles.matrix @ along)
        return self._model.products.times(weight, changes)

    def time_hessian(self, weights: Array) -> Array:
        layout = self._model.problem.layout
        weight = self._by_cycle(weights) * self._curve.slope
        place = np.full(layout.size, -1)
        place[layout.mean] = np.arange(layout.mean.stop) % layout.elements
        return self._model.products.in_full(weight, place)

    def time_diagonal(self, weights: Array) -> Array:
        layout = self._model.problem.layout
        diagonal = self._model.products.diagonal(self._by_cycle(weights) * self._curve.slope)
        return diagonal[layout.mean].reshape(-1, layout.elements).sum(axis=0)

    def pair_costs(self) -> Array:
        """Each pair's expected cost.

        A pair without routes gets its own from another pass, shifted so that each layer's total stands.
        """
        model = self._model
        bare = model.plan.routes == 0
        if not bare.any() or (self._costs == model.anchor).all():
            return self.expected_cost
        plan = Plan(
            model.plan.key, model.plan.batches, np.zeros_like(model.plan.routes), model.plan.deviations
        )
        sampled = take_pass(model.problem, self._costs, self.weights, plan).cost
        missing = np.bincount(model.pair_layer, bare * self.weights * (self.expected_cost - sampled))
        trips = np.bincount(model.pair_layer, bare * self.weights)
        shift = missing / np.where(trips > 0, trips, np.inf)
        return np.where(bare, sampled + shift[model.pair_layer], self.expected_cost)

    def along_routes(self, values: Array) -> tuple[Array, Array]:
        """The sums of these values along the routes taken, by pair and as weighted flows.

        They come from another pass, which differs from the model by its sampling error.

        So that totals still add up, each pair's mean takes a part of the difference in proportion to its
        variance. That is the least reweighting of the draws, and it leaves a pair with one route exact.
        """
        model, layout = self._model, self._model.problem.layout
        found = skim(model.problem, self._costs, self.weights, model.plan, values)
        trips = np.maximum(layout.travelling(self.weights, self.gradient), 0)
        totals = np.maximum(self.gradient[layout.mean], 0) @ values
        room = trips @ found.variance
        tilt = (totals - trips @ found.mean) / np.where(room > 0, room, np.inf)
        widest = np.sqrt(found.variance)
        means = found.mean + np.clip(tilt * found.variance, -widest, widest)
        return means, found.weighted_flow * totals / np.where(found.total != 0, found.total, np.inf)

    def spread_along_routes(self, values: Array) -> Array:
        model = self._model
        return np.sqrt(
            skim(model.problem, self._costs, self.weights, model.plan, values, has_flows=False).variance
        )
