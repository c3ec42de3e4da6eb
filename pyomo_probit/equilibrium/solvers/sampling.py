"""Giving a state the loading that it needs: a new sample, more routes, or more derivatives."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csc_array

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.terms import TERMS
from pyomo_probit.equilibrium.solvers.state import Baseline, Exact, State
from pyomo_probit.equilibrium.solvers.tangent import direct_changes
from pyomo_probit.loading.interface import Loading


def resampled(state: State, *, is_small: bool = False) -> State:
    """The state with the same flows, on a loading that is made for them.

    No offset takes a link below free flow.
    """
    anchor, layout = state.costs.copy(), state.model.layout
    if state.baseline is not None:
        least = np.minimum(anchor[layout.mean], anchor[layout.floor])
        anchor[layout.mean] = np.maximum((anchor + state.baseline.offset)[layout.mean], least)
    return _on(state, state.loading.refreshed(anchor, state.loaded.weights, is_small=is_small))


def completed(state: State) -> State:
    """The state with any routes that its loading lacks here, or this very state if it lacks none."""
    loading = state.loading.completed(state.costs, state.loaded.weights, is_change=bool(state.baseline))
    return state if loading is state.loading else _on(state, loading)


def _on(state: State, loading: Loading) -> State:
    return replace(state, loading=loading, exact=Exact(state.costs, state.flow))


def uncovered(state: State, effort: float = 1.0) -> float:
    """The share of trips whose best perceived route the loading does not hold."""
    return float(state.loading.uncovered(state.costs, effort) @ state.demand / (state.demand.sum() or 1.0))


def as_baseline(state: State) -> State:
    """The state as the one that changes are measured from. Steps on one sample keep the first baseline."""
    if state.baseline is not None and np.array_equal(state.baseline.costs, state.exact.costs):
        return state
    baseline = Baseline(state.costs, state.loading.offset(state.costs))
    return replace(state, exact=Exact(state.costs, state.flow), baseline=baseline)


def at_design(state: State, design: Design, flow_change: Array | None = None) -> State:
    """A start for another design, on the same frozen loading. `flow_change` is any prediction."""
    model, flow = state.model, state.flow
    costs = model.costs.at(design, model.costs.time(design, flow))
    if flow_change is None and state.linear.factors() and np.isfinite(costs).all():
        moved = {
            name: own - state.design.terms[name]
            for name, own in design.terms.items()
            if TERMS[name].moves_demand
        }
        terms = {name: change[:, None] for name, change in moved.items() if change.any()}
        slopes = {name: TERMS[name].slopes(state.point(state.outputs)) for name in terms}
        gradient = state.linear.respond(
            (costs - state.costs)[:, None], direct_changes(slopes, terms)
        ).gradient
        flow_change = state.linear.solver().flow_change(model.costs.road_flow(gradient), 0.0)[:, 0]
    if flow_change is not None:
        flow = flow + np.clip(flow_change, -np.abs(flow) / 2, np.abs(flow) / 2)
    reshaped = np.flatnonzero((costs != state.costs) & model.layout.shapes_errors())
    named = np.flatnonzero(model.segments.spread(design.demand - state.design.demand))
    return replace(state, design=design, loading=state.loading.varying(reshaped, named), flow=flow)


def differentiable_in(
    state: State, effects: Mapping[str, csc_array], pairs: Sequence[int] = (), *, daganzo: bool = False
) -> State:
    """The state with derivatives in the inputs that have these effects, and of these pairs' costs."""
    needs = [
        TERMS[name].needs(state.model, state.design, np.unique(own.indices)) for name, own in effects.items()
    ]
    entries, named = map(np.concatenate, zip(*needs, (np.zeros(0, np.int64), np.array(pairs, np.int64))))
    if len(named):
        named = np.flatnonzero(np.isin(state.model.segments.pair, named))
    loading = state.loading.varying(entries, named, daganzo=daganzo)
    return state if loading is state.loading else replace(state, loading=loading)
