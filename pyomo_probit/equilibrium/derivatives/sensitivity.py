"""Derivatives of an equilibrium, by the implicit function theorem (the paper's equation 9).

    dx/ds = -inv(J1) J2,    J1 = I + H D,    J2 = H dg/ds - dL/ds

Forward mode solves with `J1` once per input and adjoint mode with its transpose once per output. A weighted
Hessian takes the forward solves, one adjoint solve, and one third derivative of the loading.
"""

import copy
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.derivatives.tangent import Tangent
from pyomo_probit.equilibrium.model.costs import TIME_TERMS
from pyomo_probit.equilibrium.model.design import Changes, Input
from pyomo_probit.equilibrium.model.inputs import effects
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import Outputs, size_without_pairs
from pyomo_probit.equilibrium.solvers.state import State

_COLUMN_BYTES = 160, 128  # that a Hessian takes for each input: by segment, and by entry of the costs


class Adjoint(NamedTuple):
    """What a weighted sum of outputs gains from each quantity, one sum a column."""

    gradient: Array  # the loading's, through the outputs and through congestion
    costs: Array
    time: Array
    flow: Array  # through congestion alone
    per_trip: Array  # one more assigned trip. These three are by alternative, or empty if none is needed.
    expected_cost: Array
    surplus: Array  # in time units


def demand_slopes(state: State, sums: Array) -> Array:
    """The slopes of some sums of flows, by sum and pair's demand, from one adjoint solve for each.

    `sums` are weights on vehicles by class, element and sum; or on car equivalents by element and sum.
    The adjoint says how much of a vehicle added on each link ends up in the sum in question, once others
    have reacted. A pair's slope is the sum of that along its routes.
    """
    model = state.model
    sums = np.multiply.outer(model.pce, sums) if sums.ndim == 2 else sums
    costs = np.zeros((model.layout.size, sums.shape[-1]))
    model.layout.table(costs)[:] = model.segments.groups.spread(sums)
    lost = -model.layout.table(state.respond(costs).gradient).sum(axis=0)  # by a longer time on each element
    reaction = state.linear_solver(sums.shape[-1], transposed=True).time_change(lost, tuning.ROUGH_STEP / 10)
    per_trip = np.nan_to_num(state.along_routes(sums - np.multiply.outer(model.pce, reaction))[0])
    demand = state.design.demand
    of_none = model.segments.total(state.travel_per_demand.trips).copy()
    share = np.divide(state.outputs.trips, demand, out=of_none, where=demand > 0)
    return per_trip.T * share


class Sensitivity:
    """`guesses` carries solutions over from a nearby design, to start the linear solves from.

    Arrays by segment are made only if they are needed, and for as many inputs or outputs at a time as the
    memory limit allows.
    """

    def __init__(
        self,
        state: State,
        inputs: Sequence[Input],
        tolerance: float = 1e-9,
        guesses: dict[Hashable, Array] | None = None,
    ) -> None:
        self._effects = effects(state.model, inputs)
        self.state = state = state.differentiable_in(self._effects)
        self._vehicles = state.outputs.flow
        self.tolerance = tolerance
        self._count = len(inputs)
        self._guesses = {} if guesses is None else guesses
        self._has_new_trips = state.model.demand_model.is_elastic or "demand" in self._effects
        self._parts = _in_parts(state.model, self._count, self._has_new_trips)
        self._forward: tuple[float, Array] | None = None  # a tolerance, and the times' changes
        self._adjoints: tuple[Array, Adjoint] | None = None
        self._last_tangent: tuple[slice, Tangent] | None = None

    def along(self, directions: Array) -> "Sensitivity":
        """The same, in these combinations of the inputs, one a column."""
        other = copy.copy(self)
        other._effects = {term: csc_array(effect @ directions) for term, effect in self._effects.items()}
        other._count = directions.shape[1]
        other._parts = _in_parts(self.state.model, other._count, self._has_new_trips)
        other._forward = other._last_tangent = None
        vars(other).pop("push", None)
        return other

    def _direct(self, columns: slice) -> tuple[Changes, Array]:
        """What these inputs do to the design, and to the times at fixed flows."""
        state = self.state
        change = {}
        for term, effect in self._effects.items():
            own = effect if columns.stop - columns.start >= self._count else effect[:, columns]
            change[term] = own.toarray("C").reshape(*getattr(state.design, term).shape, -1)
        time = np.zeros((len(state.flow), len(range(self._count)[columns])))
        for term in change.keys() & TIME_TERMS:
            time += state.slopes.by_term(term)[:, None] * change[term]
        return change, time

    def _congestion(
        self, name: Hashable, push: Array, tolerance: float, *, transposed: bool = False
    ) -> Array:
        guess = self._guesses.get(name)
        usable = guess is not None and guess.shape == push.shape
        solver = self.state.linear_solver(push.shape[1], transposed=transposed)
        self._guesses[name] = solver.time_change(push, tolerance, guess if usable else None)
        return self._guesses[name]

    @cached_property
    def push(self) -> Array:
        """`-J2`: the flow that each input moves before congestion reacts."""
        return np.hstack([Tangent(self.state, *self._direct(part)).road_flow for part in self._parts])

    def _solve_forward(self, tolerance: float) -> None:
        if self._forward is None or (self._forward[0] > tolerance and not self.state.factors(self._count)):
            self._last_tangent = None
            times = [self._congestion(part.start, self.push[:, part], tolerance) for part in self._parts]
            self._forward = tolerance, np.hstack(times)

    def _tangent(self, columns: slice) -> Tangent:
        assert self._forward is not None
        if self._last_tangent is None or self._last_tangent[0] != columns:
            change, time = self._direct(columns)
            self._last_tangent = columns, Tangent(self.state, change, time + self._forward[1][:, columns])
        return self._last_tangent[1]

    def flows_only(self) -> Array:
        """d flow / d input, without the rest of the tangent."""
        solver = self.state.linear_solver(self._count)
        return np.hstack([solver.flow_change(self.push[:, part], self.tolerance) for part in self._parts])

    @property
    def flow_slopes(self) -> Array | None:
        """d flow / d input, if it is at hand."""
        return self._last_tangent[1].road_flow if self._last_tangent and len(self._parts) == 1 else None

    def jacobian(self, rows: csr_array) -> Array:
        """Outputs by inputs, by whichever mode takes fewer solves."""
        size = size_without_pairs(self.state.model)
        with_pairs = bool(rows.indices.max(initial=0) >= size)
        rows = (
            rows if with_pairs else csr_array((rows.data, rows.indices, rows.indptr), (rows.shape[0], size))
        )
        by_segment = with_pairs or self._has_new_trips
        if self.state.loading.traits.matrix_cost == 0 or rows.shape[0] >= self._count:
            self._solve_forward(self.tolerance)
            tangents = map(self._tangent, _in_parts(self.state.model, self._count, by_segment))
            return np.hstack([rows @ each.outputs(with_pairs=with_pairs).flat() for each in tangents])
        gradients = []
        for outputs in _in_parts(self.state.model, rows.shape[0], by_segment):
            weights = rows[outputs].T.toarray()
            self._adjoints = weights, self._adjoint(weights, ("outputs", outputs.start))
            gradients.append(self._gradients(*self._adjoints))
        return np.vstack(gradients)

    def _gradients(self, flat_weights: Array, adjoint: Adjoint) -> Array:
        state, model = self.state, self.state.model
        gradients = np.zeros((self._count, flat_weights.shape[1]))
        for term, effect in self._effects.items():
            on_term = model.costs.pulled_back(state.design, term, adjoint.costs)
            if term in TIME_TERMS:
                on_term += state.slopes.by_term(term)[:, None] * adjoint.time
            elif term == "money":
                on_term += (
                    self._vehicles[:, :, None] * Outputs.from_flat(model, flat_weights).revenue[:, None]
                )
            elif term == "fare":
                on_revenue = Outputs.from_flat(model, flat_weights).revenue[
                    model.alternatives.other.user_class
                ]
                on_term += model.alternatives.on_fares(adjoint.expected_cost)
                on_term += model.alternatives.by_mode(state.outputs.other_trips[:, None] * on_revenue)
            elif term == "demand":
                each = state.travel_per_demand
                on_term += model.segments.total(
                    each.trips[:, None] * adjoint.per_trip + each.surplus[:, None] * adjoint.surplus
                )
            if isinstance(on_term, np.ndarray):
                gradients += effect.T @ on_term.reshape(effect.shape[0], -1)
        return gradients.T

    def _adjoint(self, flat_weights: Array, name: Hashable, on_flow: Array | None = None) -> Adjoint:
        """It takes a linear solve, unless its part `on_flow` is given."""
        state, model = self.state, self.state.model
        layout, segments, alternatives = model.layout, model.segments, model.alternatives
        weights = Outputs.from_flat(model, flat_weights)
        rate, slope, _ = state.rates
        on_time = weights.time + self._vehicles.T @ weights.total_time
        on_time += (slope * self._vehicles).sum(axis=1).T @ weights.measures
        on_gradient = np.zeros((layout.size, flat_weights.shape[1]))
        layout.table(on_gradient)[:] = state.in_use[:, :, None] * segments.groups.spread(
            weights.flow
            + state.time[:, None] * weights.total_time[:, None]
            + state.design.money[:, :, None] * weights.revenue[:, None]
            + np.tensordot(rate, weights.measures, (0, 0))
        )
        on_trips, on_cost, on_surplus = self._on_alternatives(weights)
        if len(weights.trips):
            on_gradient[layout.no_travel] = -on_trips[: len(on_gradient[layout.no_travel])]

        def pulled_back(on_flow: Array) -> Adjoint:
            per_trip, cost = on_trips, on_cost
            if self._has_new_trips:
                per_trip = on_trips + alternatives.costs(state.loaded.slope(on_gradient), None)
                cost = on_cost + state.travel.slope(per_trip)
            on_roads = alternatives.on_roads(cost)
            costs = state.loaded.tangent(state.loaded.weights, on_gradient, on_roads if cost.any() else None)
            time = on_time + layout.table(costs).sum(axis=0)
            return Adjoint(on_gradient, costs, time, on_flow, per_trip, cost, on_surplus)

        if on_flow is None:
            on_flow = self._congestion(name, pulled_back(0 * on_time).time, self.tolerance, transposed=True)
        layout.table(on_gradient)[:] += segments.groups.pce[:, None, None] * on_flow
        return pulled_back(on_flow)

    def _on_alternatives(self, weights: Outputs) -> tuple[Array, Array, Array]:
        """What the outputs gain directly from each one's trips, cost, and surplus in time units."""
        state, model = self.state, self.state.model
        alternatives = model.alternatives
        fares = (
            alternatives.per_rider(state.design.fare)[:, None]
            * weights.revenue[alternatives.other.user_class]
        )
        if not len(weights.trips):
            none = np.zeros((len(alternatives) * self._has_new_trips, weights.time.shape[1]))
            return (
                alternatives.joined(alternatives.on_roads(none), alternatives.others.spread(fares)),
                none,
                none,
            )
        on_trips = alternatives.spread(alternatives.joined(weights.trips, weights.other_trips + fares))
        on_surplus = alternatives.value_of_time[:, None] * alternatives.spread(weights.surplus)
        on_cost = alternatives.costs(model.segments.shared_out(weights.cost), None)
        return on_trips, on_cost - state.travel.trips[:, None] * on_surplus, on_surplus

    def _one_adjoint(self, flat_weights: Array) -> Adjoint:
        """Adjoints are linear in the weights, so those of the Jacobian's outputs usually combine to it."""
        if self._adjoints is not None:
            known, adjoints = self._adjoints
            wanted = flat_weights[: len(known)]
            mix = np.linalg.lstsq(known.T @ known, known.T @ wanted, rcond=None)[0]
            is_mix = np.linalg.norm(known @ mix - wanted) <= 1e-10 * np.linalg.norm(flat_weights)
            if is_mix and not flat_weights[len(known) :].any():
                return Adjoint(*(part @ mix for part in adjoints))
        return Adjoint(*(part[:, 0] for part in self._adjoint(self._as_column(flat_weights), "lagrangian")))

    def on_flows(self, flat_weights: Array) -> Array:
        """By group and element: what one more vehicle adds to this sum, once the others have reacted."""
        return self._one_adjoint(flat_weights).gradient[self.state.model.layout.mean]

    def _as_column(self, flat_weights: Array) -> Array:
        size = size_without_pairs(self.state.model)
        return (flat_weights if flat_weights[size:].any() else flat_weights[:size])[:, None]

    def gradient_change(self, flat_weights: Array) -> Callable[[State], Array]:
        """How the gradient of `flat_weights @ outputs.flat()` differs in a state with other draws or flows.

        The gradient is the Lagrangian's slope along the tangents. It is stationary in both the tangents and
        the adjoint, so this state's serve for the other to first order, and no further solve is needed.
        """
        self._solve_forward(self.tolerance)
        assert self._forward is not None
        state, times = self.state, self._forward[1]
        flows = np.hstack([self._tangent(part).road_flow for part in self._parts])
        weights, on_flow = self._as_column(flat_weights), self._one_adjoint(flat_weights).flow[:, None]

        def slope(other: State) -> Array:
            twin = copy.copy(self)
            twin.state, twin._vehicles = other, other.read().flow
            adjoint = twin._adjoint(weights, None, on_flow)
            delays = times + (other.slopes.matrix - state.slopes.matrix) @ flows
            return (twin._gradients(weights, adjoint) + adjoint.time.T @ delays)[0]

        own = slope(state)
        return lambda other: slope(other) - own

    def hessian(self, flat_weights: Array, tolerance: float | None = None) -> Array:
        """The Hessian in the inputs of `flat_weights @ outputs.flat()`."""
        half = np.zeros((self._count,) * 2)
        if not flat_weights.any():
            return half
        self._solve_forward(tolerance or self.tolerance)
        adjoint = self._one_adjoint(flat_weights)
        weights = Outputs.from_flat(self.state.model, flat_weights)
        for columns in self._parts:
            halves = self._halves(weights, adjoint, self._tangent(columns))
            for rows in self._parts:
                tangent = self._tangent(rows)
                for name, right in halves.items():
                    left = tangent[name]
                    half[rows, columns] += left.reshape(-1, left.shape[-1]).T @ right.reshape(
                        -1, right.shape[-1]
                    )
        return half + half.T

    def _halves(self, weights: Outputs, adjoint: Adjoint, tangent: Tangent) -> Changes:
        """The Hessian is the sum of `tangent[name].T @ halves[name]`, plus its transpose."""
        state, model = self.state, self.state.model
        loaded, segments, alternatives = state.loaded, model.segments, model.alternatives
        third = loaded.third(adjoint.gradient, tangent.costs)
        if adjoint.expected_cost.any():
            third += loaded.tangent(alternatives.on_roads(adjoint.expected_cost), tangent.costs)
        halves = {"costs": third / 2, "time": np.tensordot(weights.total_time, tangent.vehicles, 1)}
        if weights.measures.any():
            slope, bend = (np.tensordot(weights.measures, each, 1) for each in state.rates[1:])
            halves["time"] += np.einsum("ce,cek->ek", slope, tangent.vehicles)
            halves["time"] += (bend * self._vehicles).sum(axis=0)[:, None] * tangent.time / 2
        halves |= state.slopes.curvature(adjoint.time, tangent.road_flow, tangent.change)
        halves |= model.costs.curvature(state.design, adjoint.costs, tangent.change)
        if "money" in tangent.change:
            halves["money"] = weights.revenue[:, None, None] * tangent.vehicles
        if "fare" in tangent.change:
            on_revenue = weights.revenue[alternatives.other.user_class]
            halves["fare"] = alternatives.by_mode(on_revenue[:, None] * tangent.other_trips)
        if self._has_new_trips:
            halves["assigned"] = loaded.second_slope(adjoint.gradient, tangent.costs)
            bend = state.travel.curvature(adjoint.per_trip, tangent.expected_cost)
            bend -= adjoint.surplus[:, None] * state.travel.slope(tangent.expected_cost)
            halves["expected_cost"] = bend / 2
        if "demand" in tangent.change:
            each = state.travel_per_demand
            mixed = each.slope(adjoint.per_trip[:, None]) - (adjoint.surplus * each.trips)[:, None]
            halves["demand"] = segments.total(mixed * tangent.expected_cost)
        return halves


def _in_parts(model: Model, columns: int, by_segment: bool) -> list[slice]:
    column_bytes = (
        _COLUMN_BYTES[0] * len(model.alternatives) * by_segment + _COLUMN_BYTES[1] * model.layout.size
    )
    most = int(
        np.clip(tuning.DERIVATIVES_MEMORY * model.problem.memory_limit / column_bytes, 1, max(columns, 1))
    )
    return [slice(first, first + most) for first in range(0, columns, most)]
