"""Several equilibria, which links that delay each other can have: finding another, and noticing a jump."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.inputs import is_restructured
from pyomo_probit.equilibrium.solvers.deterministic import deterministic_start, solve_deterministic
from pyomo_probit.equilibrium.solvers.newton import solve_newton, steadied
from pyomo_probit.equilibrium.solvers.resampling import renewed, settle
from pyomo_probit.equilibrium.solvers.sampling import at_design
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.equilibrium.solvers.stability import unstable_direction
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.equilibrium.solvers.stochastic import anchored
from pyomo_probit.errors import AccuracyWarning, ConvergenceError, warn

_CROWDING = 10  # The other start avoids the roads in use, as if each carried this many times its flow.

_APART = 0.1
"""Two solutions are different equilibria if a flow differs by this share of a busy link's, which is far above
the sampling error. At `beta=0` flows need not be unique, so a time must differ by this share of a
trip."""

_STEPS = 16  # from one design to another and back, on a small network. A city can afford only one.


def warn_of_other_equilibria(found: Solution) -> None:
    """Solve again from the opposite start, and warn if that leads to another equilibrium."""
    model, design = found.model, found.design
    if not model.has_interactions:
        return
    flow = model.classes.pce @ found.outputs.flow
    with np.errstate(over="ignore", invalid="ignore"):
        crowded = model.with_others_held(0 * flow).costs.time(design, _CROWDING * flow)
    crowded = np.fmin(crowded, model.costs.closed_cost / 1e3)
    with suppress(ConvergenceError):
        if not model.is_deterministic:
            _warn_if_unstable(found.differentiable())
            start = deterministic_start(model, design, first_time=crowded)
            if _difference(flow, start.flow) is None:
                return
            other = settle(anchored(model, design, start, is_small=True), tuning.ROUGH_RESIDUAL)
            other = steadied(other, tuning.ROUGH_RESIDUAL)
            place, outputs = _branch_difference(found.differentiable(), other), other.outputs
        else:
            gap = max(found.residual, tuning.ROUGH_GAP)
            outputs = solve_deterministic(model, design, gap, first_time=crowded).outputs
            apart = np.abs(outputs.time - found.outputs.time)
            place = int(np.argmax(apart)) if apart.max() > (_APART + gap**0.5) * model.trip_cost else None
        if place is not None:
            warn(
                "There are several equilibria, so the answer depends on the start. Here "
                f"{model.elements.name(place)} "
                f"carries {flow[place]:,.5g}, and from another start "
                f"{model.classes.pce @ outputs.flow[:, place]:,.5g}.",
                AccuracyWarning,
            )


def warn_if_jumped(before: Solution, after: Solution) -> None:
    """Warn if the straight path between two designs gives other flows on the way back than on the way out."""
    if not after.model.has_interactions:
        return
    if after.model.is_deterministic or is_restructured(before.design, after.design):
        warn_of_other_equilibria(after)
    else:
        _follow_both_ways(before.differentiable(), after.differentiable())


def _follow_both_ways(before: State, after: State) -> None:
    _warn_if_unstable(after)
    if _difference(before.flow, after.flow) is None:
        return
    steps = _STEPS if len(after.flow) <= tuning.DENSE_LINKS else 1
    designs = [before.design.towards(after.design, part) for part in np.linspace(0, 1, steps + 1)]
    there, back = [before], [after]
    for way, path in ((there, designs[1:-1]), (back, designs[-2::-1])):
        for design in path:
            start = replace(at_design(way[-1], design), baseline=None)
            way.append(renewed(solve_newton(start, tuning.ROUGH_RESIDUAL), tuning.ROUGH_RESIDUAL))
    for first, second in zip(there, back[::-1]):
        if (place := _branch_difference(first, second)) is not None:
            warn(
                f"The flows jumped to another equilibrium on the way to this design, most of all on "
                f"{after.model.elements.name(place)}. Undoing the design need not bring them back.",
                AccuracyWarning,
            )
            return


def _warn_if_unstable(state: State) -> None:
    if (direction := unstable_direction(state)) is not None:
        name = state.model.elements.name(int(np.argmax(np.abs(direction))))
        warn(
            f"This equilibrium is unstable: the least change in the flow on {name} would grow. "
            "Lower the weights of the interactions, or raise beta.",
            AccuracyWarning,
        )


def _branch_difference(first: State, second: State) -> int | None:
    """Where two solutions at one design differ most, unless it is only that their loadings do.

    Interactions can magnify a loading's error. Each then leads to the other, on the other's loading.
    """
    if (place := _difference(first.flow, second.flow)) is None:
        return None

    def leads_to(start: State, end: State) -> bool:
        reached = solve_newton(replace(end, flow=start.flow), tuning.ROUGH_RESIDUAL)
        return _difference(end.flow, reached.flow) is None

    with suppress(ConvergenceError):
        if leads_to(first, second) and leads_to(second, first):
            return None
    return place


def _difference(first: Array, second: Array) -> int | None:
    """The element on which two flows differ most, if they are different equilibria."""
    apart = np.abs(first - second)
    busy = (first @ first + second @ second) / ((first + second).sum() or 1.0)
    return int(np.argmax(apart)) if apart.max() > _APART * busy else None
