"""From nothing to an equilibrium on a loading that covers the routes taken there.

A few steps of MSA give rough costs. A pilot loading with few draws sharpens them, the full loading is
built at the pilot's equilibrium, and it is refreshed for as long as that improves its coverage.
"""

import math
from contextlib import suppress
from dataclasses import replace

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.deterministic import solve_deterministic
from pyomo_probit.equilibrium.msa import solve_msa
from pyomo_probit.equilibrium.newton import Report, solve_newton
from pyomo_probit.equilibrium.state import State
from pyomo_probit.equilibrium.system import System
from pyomo_probit.errors import AccuracyWarning, ConvergenceError, warn
from pyomo_probit.loading.choose import measured_loading, settled_loading
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.loading.seam import Loading
from pyomo_probit.network.design import Design

MATERIAL = 0.01  # Missing the best route of this share of trips earns a warning.
_WARM_UP_STEPS, _MOST_REFRESHES = 40, 40
_CONGESTED = 2.0  # delay over deviation, on the links that trips use
_TRUSTED = 0.1  # the uncovered share of trips up to which a solution points the right way


def solve_cold(
    system: System, design: Design, routes: str | RouteSet, tolerance: float, report: Report
) -> tuple[State, str]:
    """The equilibrium, and why its loading was chosen."""
    chosen = settled_loading(system.setting, routes, system.costs(design, design.free_flow_time))
    given = routes if isinstance(routes, RouteSet) else None
    flow = _rough_flow(system, design, given, report)
    costs = system.costs(design, system.time(design, flow))
    loading, reason = chosen or measured_loading(system.setting, str(routes), costs, design.demand)
    pilot = settle(State(system, design, loading.pilot(), flow), 1e-3, report, leniency=20)
    full = replace(pilot, loading=pilot.loading.completed(pilot.loaded, pilot.costs, loading))
    del pilot
    return settle(full, tolerance, report), reason


def _rough_flow(system: System, design: Design, given: RouteSet | None, report: Report) -> Array:
    """MSA's flows, unless congestion so outweighs the errors that deterministic flows are nearer."""
    rough, _ = solve_msa(system, design, given, _WARM_UP_STEPS, report, hasty=True)
    flow = system.pce @ rough.flow
    deviation = system.by_class(system.costs(design, rough.time)[system.layout.deviation]).mean(axis=0)
    if flow @ (rough.time - design.free_flow_time) > _CONGESTED * (flow @ deviation):
        with suppress(ConvergenceError):
            flow = system.pce @ solve_deterministic(system, design, given, 1e-5, report)[0].flow
    return flow


def settle(
    state: State, tolerance: float, report: Report = lambda note: None, leniency: float = 1.0
) -> State:
    """Solve, refreshing the loading for as long as the solution leaves it stale."""
    for _ in range(_MOST_REFRESHES if math.isfinite(state.loading.reach) else 0):
        built_at = state.flow
        state = solve_newton(state, max(tolerance, 1e-4), report)
        if state.loading.forgets and (trusted := _trusted(state, built_at)) is not state:
            state = replace(trusted, loading=state.loading.refreshed(trusted.costs).widened())
        elif (loading := renewed(state, leniency)) is not None:
            state = replace(state, loading=loading)
        else:
            break
    return solve_newton(state, tolerance, report)


def _trusted(state: State, built_at: Array) -> State:
    """The state, drawn back towards the flows that its loading was built at until that covers it.

    Under heavy congestion, refreshing at each solution in full would swing ever wider.
    """
    for _ in range(12):
        if state.loading.uncovered(state.costs, state.design.demand, effort=1 / 4) <= _TRUSTED:
            break
        state = replace(state, flow=built_at + 0.6 * (state.flow - built_at))
    return state


def renewed(state: State, leniency: float = 1.0) -> Loading | None:
    """A refreshed loading, if this one misses too much and refreshing would mend most of that."""
    loading, demand = state.loading, state.design.demand
    if math.isinf(loading.reach):
        return None
    missed = loading.uncovered(state.costs, demand)
    if missed <= leniency * loading.tolerated:
        return None
    fresh = loading.refreshed(state.costs)
    return fresh if fresh.uncovered(state.costs, demand) <= missed / 2 else None


def warn_if_uncovered(state: State, remedy: str) -> None:
    """Take a quick look first, so that a well covered equilibrium costs little to check."""
    loading, demand = state.loading, state.design.demand
    if loading.uncovered(state.costs, demand, effort=1 / 64) < MATERIAL / 3:
        return
    if (missed := loading.uncovered(state.costs, demand)) > MATERIAL:
        warn(
            f"The routes miss the best route of {missed:.1%} of trips, so flows are biased. {remedy}",
            AccuracyWarning,
        )
