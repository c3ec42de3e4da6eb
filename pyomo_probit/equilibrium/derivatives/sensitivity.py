"""Derivatives of an equilibrium, by the implicit function theorem (the paper's equation 9).

    dx/ds = -inv(J1) J2,    J1 = I + H D,    J2 = H dg/ds - dL/ds

Forward mode solves with `J1` once per input and adjoint mode once per output. A weighted Hessian takes
the forward solves, one adjoint solve, and one third derivative of the loading.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.outputs import Outputs
from pyomo_probit.equilibrium.model.parameters import PARAMETERS, Term
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.network.design import Design, Input


class Tangent(NamedTuple):
    """How an equilibrium moves, one direction a column."""

    costs: Array
    assigned: Array
    flow: Array
    outputs: Outputs


class Adjoint(NamedTuple):
    """What a weighted sum of outputs gains from each quantity, one sum a column."""

    gradient: Array  # the loading's, through the outputs and through congestion
    costs: Array
    time: Array
    demand: Array
    per_assigned: Array  # one more assigned trip of a pair
    expected_cost: Array


def propagate(state: State, change: Design, time_change: Array) -> Tangent:
    """Everything that follows from these changes in the design and in the link times."""
    model, design, now = state.model, state.design, state.outputs
    costs = model.cost_changes(design, change, time_change)
    cost = state.loaded.slope(costs)
    assigned = (design.demand * state.share_slope)[:, None] * cost + state.share[:, None] * change.demand
    gradient = state.loaded.tangent(state.loaded.weights, costs, assigned if assigned.any() else None)
    flow = model.by_class(gradient[model.layout.mean]) * state.in_use[:, :, None]
    trips = assigned - gradient[model.layout.no_travel] if model.layout.has_no_travel else assigned
    surplus = state.surplus[:, None] * change.demand - state.loaded.weights[:, None] * cost
    outputs = Outputs(
        flow,
        time_change,
        trips,
        cost,
        model.value_of_time[model.pairs.user_class, None] * surplus,
        model.toll_factor[:, None] * (design.toll @ flow + now.flow @ change.toll),
        now.time @ flow + now.flow @ time_change,
    )
    return Tangent(costs, assigned, model.road_flow(gradient), outputs)


def demand_slopes(state: State, links: Array) -> Array:
    """d flow / d demand, as these links by all pairs, from one adjoint solve for each link.

    The adjoint says how much of a vehicle added on each link ends up on the one in question, once others
    have reacted. A pair's slope is the sum of that along its routes.
    """
    model = state.model
    own = np.zeros((model.links, len(links)))
    own[links, np.arange(len(links))] = 1
    adjoint = own - state.linear_solver(len(links)).time_change(state.times_h(own), tuning.ROUGH_STEP / 10)
    per_trip = np.nan_to_num(state.along_routes(np.kron(model.pce[:, None], adjoint))[0])
    return per_trip.T * np.divide(
        state.outputs.trips, state.design.demand, out=state.share.copy(), where=state.design.demand > 0
    )


class Sensitivity:
    """`guesses` carries solutions over from a nearby design, to start the linear solves from."""

    def __init__(
        self,
        state: State,
        inputs: Sequence[Input],
        tolerance: float = 1e-9,
        guesses: dict[str, Array] | None = None,
    ) -> None:
        self.state = state = state.differentiable_in(inputs)
        self.tolerance = tolerance
        self._guesses = {} if guesses is None else guesses
        self._columns = len(inputs)
        self._change = change = state.design.unit_changes(inputs)
        self._parameters = [PARAMETERS[keyword] for keyword in dict.fromkeys(item.keyword for item in inputs)]
        self._direct_time = np.zeros((state.model.links, len(inputs)))
        for parameter in self._parameters:
            self._direct_time += parameter.time_change(state, change[parameter.keyword])
        self._direct_costs = state.model.cost_changes(state.design, change, self._direct_time)
        self._tangent: tuple[float, Tangent] | None = None
        self._adjoints: tuple[Array, Adjoint] | None = None

    def _congestion(self, name: str, push: Array, tolerance: float) -> Array:
        guess = self._guesses.get(name)
        usable = guess is not None and guess.shape == push.shape
        solver = self.state.linear_solver(push.shape[1])
        self._guesses[name] = solver.time_change(push, tolerance, guess if usable else None)
        return self._guesses[name]

    @cached_property
    def push(self) -> Array:
        """`-J2`: the flow that each input moves before congestion reacts."""
        return self.state.model.road_flow(self.state.respond(self._direct_costs, self._change.demand)[1])

    def tangent(self, tolerance: float | None = None) -> Tangent:
        tolerance = tolerance or self.tolerance
        if self._tangent is None or (self._tangent[0] > tolerance and not self.state.factors(self._columns)):
            time_change = self._direct_time + self._congestion("forward", self.push, tolerance)
            self._tangent = tolerance, propagate(self.state, self._change, time_change)
        return self._tangent[1]

    def flows_only(self) -> Array:
        """d flow / d input, without the rest of the tangent."""
        return self.state.linear_solver(self._columns).flow_change(self.push, self.tolerance)

    @property
    def flow_slopes(self) -> Array | None:
        """d flow / d input, if the forward solves have been made."""
        return self._tangent[1].flow if self._tangent else None

    def jacobian(self, rows: csr_array) -> Array:
        """Outputs by inputs, by whichever mode takes fewer solves."""
        if self.state.loading.traits.matrix_cost == 0 or rows.shape[0] >= self._columns:
            return rows @ self.tangent().outputs.flat()
        weights = rows.T.toarray()
        self._adjoints = weights, self._adjoint(weights, "outputs")
        return self.gradients(*self._adjoints)

    def gradients(self, flat_weights: Array, adjoint: Adjoint) -> Array:
        state, change = self.state, self._change
        weights = Outputs.from_flat(state.model, flat_weights)
        paid = state.outputs.flow.T @ (state.model.toll_factor[:, None] * weights.revenue)
        apart_from_time = self._direct_costs - state.model.from_times(self._direct_time)
        return (
            adjoint.time.T @ self._direct_time
            + adjoint.costs.T @ apart_from_time
            + adjoint.demand.T @ change.demand
            + paid.T @ change.toll
        )

    def _adjoint(self, flat_weights: Array, name: str) -> Adjoint:
        state, model, layout = self.state, self.state.model, self.state.model.layout
        weights = Outputs.from_flat(model, flat_weights)
        demand = state.design.demand[:, None]
        on_surplus = model.value_of_time[model.pairs.user_class, None] * weights.surplus
        on_cost = weights.cost - state.loaded.weights[:, None] * on_surplus
        on_time = weights.time + state.outputs.flow.T @ weights.total_time
        on_gradient = np.zeros((layout.size, flat_weights.shape[1]))
        model.by_class(on_gradient[layout.mean])[:] = state.in_use[:, :, None] * (
            weights.flow
            + state.time[:, None] * weights.total_time[:, None]
            + state.design.toll[:, None] * (model.toll_factor[:, None] * weights.revenue)[:, None]
        )
        if layout.has_no_travel:
            on_gradient[layout.no_travel] = -weights.trips

        def pulled_back() -> Adjoint:
            per_assigned = weights.trips
            if model.has_function or self._change.demand.any():
                per_assigned = per_assigned + state.loaded.slope(on_gradient)
            cost = on_cost + demand * state.share_slope[:, None] * per_assigned
            costs = state.loaded.tangent(state.loaded.weights, on_gradient, cost if cost.any() else None)
            time = on_time + model.by_class(costs[layout.mean]).sum(axis=0)
            on_demand = state.share[:, None] * per_assigned + state.surplus[:, None] * on_surplus
            return Adjoint(on_gradient, costs, time, on_demand, per_assigned, cost)

        on_flow = self._congestion(name, pulled_back().time, self.tolerance)
        model.by_class(on_gradient[layout.mean])[:] += model.pce[:, None, None] * on_flow
        return pulled_back()

    def _one_adjoint(self, flat_weights: Array) -> Adjoint:
        """Adjoints are linear in the weights, so those of the Jacobian's outputs usually combine to it."""
        if self._adjoints is not None:
            known, adjoints = self._adjoints
            mix = np.linalg.lstsq(known.T @ known, known.T @ flat_weights, rcond=None)[0]
            if np.linalg.norm(known @ mix - flat_weights) <= 1e-10 * np.linalg.norm(flat_weights):
                return Adjoint(*(part @ mix for part in adjoints))
        return Adjoint(*(part[:, 0] for part in self._adjoint(flat_weights[:, None], "lagrangian")))

    def hessian(self, flat_weights: Array, tolerance: float | None = None) -> Array:
        """The Hessian in the inputs of `flat_weights @ outputs.flat()`."""
        state, model, change = self.state, self.state.model, self._change
        if not flat_weights.any():
            return np.zeros((self._columns, self._columns))
        weights = Outputs.from_flat(model, flat_weights)
        tangent = self.tangent(tolerance)
        adjoint = self._one_adjoint(flat_weights)
        moved = tangent.outputs

        # Terms are collected in one triangle, so those that are already symmetric are halved.
        turned, third = state.loaded.third(adjoint.gradient, tangent.costs)
        if adjoint.expected_cost.any():
            third += state.loaded.tangent(adjoint.expected_cost, tangent.costs)
        half = tangent.costs.T @ third / 2 + tangent.assigned.T @ turned

        on_surplus = model.value_of_time[model.pairs.user_class] * weights.surplus
        curvature = model.share_curvature(state.expected_cost)
        second = adjoint.per_assigned * curvature - on_surplus * state.share_slope
        terms: list[Term] = [
            (moved.cost, state.design.demand * second / 2, moved.cost),
            (moved.cost, adjoint.per_assigned * state.share_slope - on_surplus * state.share, change.demand),
            (tangent.flow, adjoint.time * state.slopes.flow_flow / 2, tangent.flow),
        ]
        for parameter in self._parameters:
            terms += parameter.curvature(state, change[parameter.keyword], tangent, adjoint)
        for left, weight, right in terms:
            if weight.any() and left.any() and right.any():
                half += left.T @ (weight[:, None] * right)

        half += np.tensordot(weights.total_time, moved.flow, 1).T @ moved.time
        half += np.tensordot(weights.revenue * model.toll_factor, moved.flow, 1).T @ change.toll
        return half + half.T
