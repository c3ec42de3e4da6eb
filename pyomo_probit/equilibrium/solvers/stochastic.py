"""From nothing to an equilibrium on a loading that is right for the costs found there.

Deterministic flows give rough costs. A pilot loading with few draws sharpens them, and the full loading
is built at the pilot's equilibrium.
"""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.solvers.deterministic import Start, deterministic_start
from pyomo_probit.equilibrium.solvers.newton import TOLERANCE, Report, solve_newton, steadied
from pyomo_probit.equilibrium.solvers.resampling import is_coarse, move_anchor
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.loading.choice_sets import ChoiceSets
from pyomo_probit.loading.choose import all_routes, measured_loading
from pyomo_probit.loading.interface import Loading
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.loading.routes import generated
from pyomo_probit.runtime.progress import progress

_UNCOVERED = 1e-4
_PILOT_UNCOVERED = 2e-3
"""The share of trips whose best route may be missing without a refresh, which is below the sampling error;
and the same in a pilot."""

_DESIGN_UNCOVERED = 3e-5
_UNCOVERED_IN_A_PAIR = 0.05
"""The same after a design has moved: of all trips, and of any one pair's. The first is low because an
optimiser profits from a missing route: it can steer trips with tolls that would in truth send them down that
route. Much lower, and the few searches that miss by chance would add a round to most designs."""

_COVERED = 0.5
"""Of a trip's deviation. Routes are sought under errors that are larger by this share, so they still cover
costs that have moved this far."""

_MOST_REFRESHES = 40  # Each must halve the share that is missed, so this is never reached in earnest.


class _First(NamedTuple):
    """The loading that every design of a model starts from, and the base design's start if it was needed."""

    loading: Loading
    start: Start | None = None


_firsts: WeakKeyDictionary[Model, _First] = WeakKeyDictionary()


def solve_stochastic(
    model: Model, design: Design, tolerance: float = TOLERANCE, report: Report = lambda note: None
) -> State:
    """Where a pilot could not be much smaller, its loading is already the full one."""
    start = _first(model).start if design is model.base else None
    state = anchored(model, design, start or deterministic_start(model, design, report), pilot=True)
    if state.loading.traits.least_fraction < tuning.LARGEST_PILOT:
        state = settle(state, tuning.PILOT_RESIDUAL, report, pilot=True).resampled()
    return steadied(settle(state, tolerance, report), tolerance)


def anchored(model: Model, design: Design, at: Start, *, pilot: bool = False) -> State:
    """The state at these flows, on a loading that is made for them."""
    loading = _first(model).loading.refreshed(model.costs.at(design, at.time), at.assigned, pilot=pilot)
    return State(model, design, loading, at.flow)


def _first(model: Model) -> _First:
    if model not in _firsts:
        _firsts[model] = _choose(model)
    return _firsts[model]


def _choose(model: Model) -> _First:
    setting, listed = model.setting, model.perception.route_loading
    costs = model.costs.at(model.base, model.base.free_flow_time)
    if (routes := model.fixed_routes) is not None:
        choices = ChoiceSets(setting, routes, costs)
        if model.given_routes is not None:
            return _First(listed(choices, "given", "the routes were given"))
        return _First(listed(choices, "enumerated", f"all {routes.size:,} routes could be listed"))
    if model.routes == "all":
        return _First(all_routes(setting, costs, 'routes="all" was asked for'))
    with progress("Start") as report:
        start = deterministic_start(model, model.base, report)
    costs = model.costs.at(model.base, start.time)
    if model.routes == "auto":
        return _First(measured_loading(setting, costs), start)
    routes = generated(setting, RouteSet.empty(len(model.segments)), costs, 1 / 4, 0)
    return _First(
        listed(ChoiceSets(setting, routes, costs), "generated", 'routes="generate" was asked for'), start
    )


def settle(
    state: State, tolerance: float, report: Report = lambda note: None, *, pilot: bool = False
) -> State:
    """Solve, refreshing the loading for as long as the solution leaves it stale."""
    allowed = _PILOT_UNCOVERED if pilot else _UNCOVERED
    for _ in range(_MOST_REFRESHES):
        state = move_anchor(state, report, pilot=pilot)
        if (covered := better_covered(state, allowed, pilot=pilot)) is None:
            break
        state = covered
    is_rough = pilot and (
        state.drift > 1 or is_coarse(state)
    )  # Its own equilibrium would be no better a start.
    return state if is_rough else solve_newton(state, tolerance, report)


def better_covered(state: State, allowed: float, *, pilot: bool = False) -> State | None:
    """The state on a refreshed loading, if this one misses routes and refreshing would mend most of that."""
    if math.isinf(state.loading.traits.reach):
        return None
    missed = state.uncovered()
    if missed <= allowed:
        return None
    fresh = state.resampled(pilot=pilot)
    return fresh if fresh.uncovered() <= missed / 2 else None


def renewed(state: State, tolerance: float) -> State:
    """The equilibrium on a new loading, if a change of design has left this one behind; otherwise itself."""
    if state.is_stale:
        return settle(state.resampled(), tolerance)
    setting = state.model.setting
    moved = np.abs(state.costs - state.loading.anchor)[setting.layout.mean].max()
    if math.isinf(state.loading.traits.reach) or moved <= _COVERED * setting.trip_deviation:
        return state
    if state.loading.uncovered(state.costs, 1 / 4).max() > _UNCOVERED_IN_A_PAIR:
        return settle(state.resampled(), tolerance)
    fresh = better_covered(state, _DESIGN_UNCOVERED)
    return state if fresh is None else settle(fresh, tolerance)
