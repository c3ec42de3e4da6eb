"""What a weighted sum of outputs gains from each quantity of an equilibrium: the adjoint of a `Tangent`."""

from collections.abc import Callable

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.outputs import Outputs, on_each_element
from pyomo_probit.equilibrium.model.terms import Adjoint
from pyomo_probit.equilibrium.solvers.solution import Sampled
from pyomo_probit.equilibrium.solvers.state import State


def pull_back(
    state: State, vehicles: Array, flat_weights: Array, has_new_trips: bool
) -> Callable[[Array], Adjoint]:
    """The adjoint of the sums `flat_weights.T @ outputs.flat()`, as a function of its part `flow`.

    That part takes a linear solve, whose right-hand side is the part `time` at a `flow` of 0.

    Args:
        vehicles: The state's flows, by class and element.
        has_new_trips: Whether the trips assigned can move, so that arrays by alternative are needed.
    """
    model = state.model
    layout, groups, alternatives = model.layout, model.segments.groups, model.alternatives
    weights = Outputs.from_flat(model, flat_weights)
    rate, slope, _ = state.rates
    total_time, revenue, measures = (
        on_each_element(model, own) for own in (weights.total_time, weights.revenue, weights.measures)
    )
    on_time = weights.time + np.einsum("ce,cek->ek", vehicles, total_time)
    on_time += np.einsum("me,mek->ek", (slope * vehicles).sum(axis=1), measures)
    by_outputs = np.zeros((layout.size, flat_weights.shape[1]))
    layout.table(by_outputs)[:] = state.in_use[:, :, None] * groups.spread(
        weights.flow
        + state.time[:, None] * total_time
        + state.design.money[:, :, None] * revenue
        + np.einsum("mce,mek->cek", rate, measures)
    )
    on_trips, on_cost, on_surplus = _on_alternatives(state, weights, has_new_trips)
    if len(weights.trips):
        by_outputs[layout.no_travel] = -on_trips[: len(by_outputs[layout.no_travel])]

    def adjoint(on_flow: Array) -> Adjoint:
        gradient, trips, cost = by_outputs.copy(), on_trips, on_cost
        layout.table(gradient)[:] += groups.pce[:, None, None] * on_flow
        if has_new_trips:
            trips = on_trips + alternatives.padded(state.loaded.slope(gradient))
            cost = on_cost + state.travel.slope(trips)
        on_roads = alternatives.on_roads(cost) if cost.any() else None
        costs = state.loaded.tangent(state.loaded.weights, gradient, on_roads)
        time = on_time + layout.table(costs).sum(axis=0)
        return Adjoint(time, costs, cost, trips, on_surplus, weights.revenue, gradient, on_flow)

    return adjoint


def _on_alternatives(state: State, weights: Outputs, has_new_trips: bool) -> tuple[Array, Array, Array]:
    """What the outputs gain directly from each alternative's trips, cost, and surplus in time units."""
    alternatives = state.model.alternatives
    fares = (
        alternatives.per_rider(state.design.fare)[:, None] * weights.revenue[alternatives.class_and_period]
    )
    if not len(weights.trips):
        none = np.zeros((len(alternatives) * has_new_trips, weights.time.shape[1]))
        return alternatives.joined(alternatives.on_roads(none), alternatives.others.spread(fares)), none, none
    on_trips = alternatives.spread(alternatives.joined(weights.trips, weights.other_trips + fares))
    on_surplus = alternatives.value_of_time[:, None] * alternatives.spread(weights.surplus)
    on_cost = alternatives.padded(alternatives.segments.shared_out(weights.cost))
    return on_trips, on_cost - state.travel.trips[:, None] * on_surplus, on_surplus


def demand_slopes(state: State, sums: Array) -> Array:
    """The slopes of some sums of flows, by sum and pair's demand, from one adjoint solve for each.

    `sums` are weights on vehicles by class, element and sum; or on car equivalents by element and sum.
    The adjoint says how much of a vehicle added on each link ends up in the sum in question, once others
    have reacted. A pair's slope is the sum of that along its routes.
    """
    model = state.model
    sums = np.multiply.outer(model.classes.pce, sums) if sums.ndim == 2 else sums
    costs = np.zeros((model.layout.size, sums.shape[-1]))
    model.layout.table(costs)[:] = model.segments.groups.spread(sums)
    # This is what a longer time on each element loses.
    lost = -model.layout.table(state.linear.respond(costs).gradient).sum(axis=0)
    reaction = state.linear.solver(sums.shape[-1], transposed=True).time_change(lost, tuning.ROUGH_STEP / 10)
    per_trip = np.nan_to_num(
        Sampled(state).along_routes(sums - np.multiply.outer(model.classes.pce, reaction))[0]
    )
    demand = state.design.demand
    of_none = model.segments.total(
        model.demand_model.per_trip(state.design, state.expected_cost).trips
    ).copy()
    share = np.divide(state.outputs.trips, demand, out=of_none, where=demand > 0)
    return per_trip.T * share
