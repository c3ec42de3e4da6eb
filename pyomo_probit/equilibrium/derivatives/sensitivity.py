"""Derivatives of an equilibrium, by the implicit function theorem (the paper's equation 9).

    dx/ds = -inv(J1) J2,    J1 = I + H D,    J2 = H dg/ds - dL/ds

Forward mode solves with `J1` once per input and adjoint mode once per output. A weighted Hessian takes
the forward solves, one adjoint solve, and one third derivative of the loading.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import Outputs
from pyomo_probit.equilibrium.model.parameters import PARAMETERS
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.network.design import Design, Input

_COLUMN_BYTES = 160, 128  # that a Hessian takes for each input: by pair, and by entry of the costs
_MEMORY_SHARE = 1 / 4  # of the limit; the loadings take the rest


class Tangent(NamedTuple):
    """How an equilibrium moves, one direction a column."""

    costs: Array
    assigned: Array
    flow: Array
    outputs: Outputs


Term = tuple[Callable[[Tangent, Design], Array], Array]
"""`left, right`, for `left(tangent, change).T @ right` plus its transpose."""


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


class _Directions(NamedTuple):
    """Some of the inputs, and what each does at fixed flows."""

    columns: slice
    change: Design
    time: Array
    costs: Array


class Sensitivity:
    """`guesses` carries solutions over from a nearby design, to start the linear solves from.

    Arrays by pair are made for only as many inputs or outputs at a time as the memory limit allows.
    """

    def __init__(
        self,
        state: State,
        inputs: Sequence[Input],
        tolerance: float = 1e-9,
        guesses: dict[Hashable, Array] | None = None,
    ) -> None:
        self.state = state = state.differentiable_in(inputs)
        self.tolerance = tolerance
        self._inputs = inputs
        self._guesses = {} if guesses is None else guesses
        self._parameters = [PARAMETERS[keyword] for keyword in dict.fromkeys(item.keyword for item in inputs)]
        self._parts = _in_parts(state.model, len(inputs))
        self._forward: tuple[float, Array] | None = None  # a tolerance, and the times' changes
        self._adjoints: tuple[Array, Adjoint] | None = None
        self._last_directions: _Directions | None = None
        self._last_tangent: tuple[slice, Tangent] | None = None

    def _directions(self, columns: slice) -> _Directions:
        if self._last_directions is None or self._last_directions.columns != columns:
            state = self.state
            change = state.design.unit_changes(self._inputs[columns])
            time = np.zeros((state.model.links, len(self._inputs[columns])))
            for parameter in self._parameters:
                time += parameter.time_change(state, change[parameter.keyword])
            self._last_directions = _Directions(
                columns, change, time, state.model.cost_changes(state.design, change, time)
            )
        return self._last_directions

    def _congestion(self, name: Hashable, push: Array, tolerance: float) -> Array:
        guess = self._guesses.get(name)
        usable = guess is not None and guess.shape == push.shape
        solver = self.state.linear_solver(push.shape[1])
        self._guesses[name] = solver.time_change(push, tolerance, guess if usable else None)
        return self._guesses[name]

    @cached_property
    def push(self) -> Array:
        """`-J2`: the flow that each input moves before congestion reacts."""
        state, parts = self.state, map(self._directions, self._parts)
        return np.hstack(
            [state.model.road_flow(state.respond(own.costs, own.change.demand)[1]) for own in parts]
        )

    def _solve_forward(self, tolerance: float) -> None:
        if self._forward is None or (
            self._forward[0] > tolerance and not self.state.factors(len(self._inputs))
        ):
            push = self.push
            self._last_tangent = None
            self._forward = (
                tolerance,
                np.hstack([self._congestion(part.start, push[:, part], tolerance) for part in self._parts]),
            )

    def _tangent(self, columns: slice) -> Tangent:
        assert self._forward is not None
        if self._last_tangent is None or self._last_tangent[0] != columns:
            own = self._directions(columns)
            self._last_tangent = (
                columns,
                propagate(self.state, own.change, own.time + self._forward[1][:, columns]),
            )
        return self._last_tangent[1]

    def flows_only(self) -> Array:
        """d flow / d input, without the rest of the tangent."""
        solver = self.state.linear_solver(len(self._inputs))
        return np.hstack([solver.flow_change(self.push[:, part], self.tolerance) for part in self._parts])

    @property
    def flow_slopes(self) -> Array | None:
        """d flow / d input, if it is at hand."""
        return self._last_tangent[1].flow if self._last_tangent and len(self._parts) == 1 else None

    def jacobian(self, rows: csr_array) -> Array:
        """Outputs by inputs, by whichever mode takes fewer solves."""
        if self.state.loading.traits.matrix_cost == 0 or rows.shape[0] >= len(self._inputs):
            self._solve_forward(self.tolerance)
            return np.hstack([rows @ self._tangent(part).outputs.flat() for part in self._parts])
        gradients = []
        for outputs in _in_parts(self.state.model, rows.shape[0]):
            weights = rows[outputs].T.toarray()
            self._adjoints = weights, self._adjoint(weights, ("outputs", outputs.start))
            gradients.append(
                [self._gradients(*self._adjoints, self._directions(part)) for part in self._parts]
            )
        return np.block(gradients)

    def _gradients(self, flat_weights: Array, adjoint: Adjoint, own: _Directions) -> Array:
        state = self.state
        weights = Outputs.from_flat(state.model, flat_weights)
        paid = state.outputs.flow.T @ (state.model.toll_factor[:, None] * weights.revenue)
        apart_from_time = own.costs - state.model.from_times(own.time)
        return (
            adjoint.time.T @ own.time
            + adjoint.costs.T @ apart_from_time
            + adjoint.demand.T @ own.change.demand
            + paid.T @ own.change.toll
        )

    def _adjoint(self, flat_weights: Array, name: Hashable) -> Adjoint:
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
            if model.has_function or PARAMETERS["demand"] in self._parameters:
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
        half = np.zeros((len(self._inputs),) * 2)
        if not flat_weights.any():
            return half
        self._solve_forward(tolerance or self.tolerance)
        adjoint = self._one_adjoint(flat_weights)
        weights = Outputs.from_flat(self.state.model, flat_weights)
        for columns in self._parts:
            terms = self._terms(weights, adjoint, self._tangent(columns), self._directions(columns).change)
            for rows in self._parts:
                tangent, change = self._tangent(rows), self._directions(rows).change
                for left, right in terms:
                    half[rows, columns] += left(tangent, change).T @ right
        return half + half.T

    def _terms(self, weights: Outputs, adjoint: Adjoint, tangent: Tangent, change: Design) -> list[Term]:
        """They are collected in one triangle, so those that are already symmetric are halved."""
        state, model, moved = self.state, self.state.model, tangent.outputs
        turned, third = state.loaded.third(adjoint.gradient, tangent.costs)
        if adjoint.expected_cost.any():
            third += state.loaded.tangent(adjoint.expected_cost, tangent.costs)
        on_surplus = model.value_of_time[model.pairs.user_class] * weights.surplus
        second = (
            adjoint.per_assigned * model.share_curvature(state.expected_cost) - on_surplus * state.share_slope
        )
        mixed = adjoint.per_assigned * state.share_slope - on_surplus * state.share
        terms: list[Term] = [
            (lambda tangent, _: tangent.costs, third / 2),
            (
                lambda tangent, _: tangent.flow,
                (adjoint.time * state.slopes.flow_flow / 2)[:, None] * tangent.flow,
            ),
            (lambda tangent, _: tangent.outputs.time, np.tensordot(weights.total_time, moved.flow, 1)),
            (lambda _, change: change.toll, np.tensordot(weights.revenue * model.toll_factor, moved.flow, 1)),
        ]
        if model.has_function or PARAMETERS["demand"] in self._parameters:
            on_cost = (state.design.demand * second / 2)[:, None] * moved.cost + mixed[
                :, None
            ] * change.demand
            terms += [
                (lambda tangent, _: tangent.assigned, turned),
                (lambda tangent, _: tangent.outputs.cost, on_cost),
            ]
        for parameter in self._parameters:
            keyword = parameter.keyword
            if (own := parameter.curvature(state, change[keyword], tangent, adjoint)) is not None:
                terms.append((lambda _, change, keyword=keyword: change[keyword], own))  # type: ignore[misc]
        return terms


def _in_parts(model: Model, columns: int) -> list[slice]:
    column_bytes = _COLUMN_BYTES[0] * len(model.pairs) + _COLUMN_BYTES[1] * model.layout.size
    most = int(np.clip(_MEMORY_SHARE * model.setting.memory_limit / column_bytes, 1, max(columns, 1)))
    return [slice(first, first + most) for first in range(0, columns, most)]
