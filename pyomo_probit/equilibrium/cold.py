"""From nothing to an equilibrium on a loading that is right for the costs found there.

Deterministic flows give rough costs. A pilot loading with few draws sharpens them, and the full loading
is built at the pilot's equilibrium.
"""

import math

from pyomo_probit import tuning
from pyomo_probit.equilibrium.approach import approach
from pyomo_probit.equilibrium.newton import Report, solve_newton
from pyomo_probit.equilibrium.readings import Readings
from pyomo_probit.equilibrium.state import State
from pyomo_probit.equilibrium.system import System
from pyomo_probit.loading.seam import Loading
from pyomo_probit.network.design import Design


def anchored(system: System, design: Design, loading: Loading, at: Readings, *, pilot: bool = False) -> State:
    """The state at these flows, with the loading renewed for them."""
    weights = design.demand * system.share(at.cost)
    loading = loading.refreshed(system.costs(design, at.time), weights, pilot=pilot)
    return State(system, design, loading, system.pce @ at.flow)


def solve_cold(pilot: State, tolerance: float, report: Report) -> State:
    """Where a pilot could not be much smaller, its loading is already the full one."""
    full = pilot
    if pilot.loading.traits.least_fraction < tuning.LARGEST_PILOT:
        full = settle(pilot, tuning.PILOT_RESIDUAL, report, pilot=True).resampled()
    return settle(full, tolerance, report)


def settle(
    state: State, tolerance: float, report: Report = lambda note: None, *, pilot: bool = False
) -> State:
    """Solve, refreshing the loading for as long as the solution leaves it stale."""
    for _ in range(tuning.MOST_REFRESHES):
        state = approach(state, report, pilot=pilot)
        if (covered := better_covered(state, pilot=pilot)) is None:
            break
        state = covered
    return solve_newton(state, tolerance, report)


def better_covered(state: State, *, pilot: bool = False) -> State | None:
    """The state on a refreshed loading, if this one misses routes and refreshing would mend most of that."""
    if math.isinf(state.loading.traits.reach):
        return None
    missed = state.uncovered()
    if missed <= (tuning.PILOT_UNCOVERED if pilot else tuning.UNCOVERED):
        return None
    fresh = state.resampled(pilot=pilot)
    return fresh if fresh.uncovered() <= missed / 2 else None


def moved_to(start: State, tolerance: float, drift: float) -> State:
    """The equilibrium from this start: on its loading if that stays within `drift`, else on a new one."""
    solved = solve_newton(start, tolerance)
    return solved if solved.drift <= drift else settle(solved.resampled(), tolerance)
