"""Warnings for results that are less accurate than their standard errors say."""

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.solvers.sampling import uncovered
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.errors import AccuracyWarning, warn
from pyomo_probit.loading.interface import Replicate
from pyomo_probit.network.checks import listing

_MATERIAL = 0.01
_QUICK_LOOK = 1 / 64
"""Missing the best route of this share of trips earns a warning. The first look has this effort."""

_SHARPEST = 0.7
"""Of a tolled link's greatest use: the step between two values of time past which the trapezoidal rule errs
by about 1% on a normal curve."""

_MANY_OF_THE_AFFECTED = 1 / 4
"""Of the trips whose cost moves by a tenth. Any flat charge doubles the cost of a few very short trips."""

_MISMATCH = 2  # Flows that are this many times as noisy as they need be earn a warning.

_CONGESTED = "Congestion dwarfs the errors here: raise draws or beta, or use beta=0."


def warn_if_stale(state: State) -> None:
    """Warn of whatever sampling again has not mended: a stale loading, missed routes or too few draws.

    Coverage gets a quick look first, so that a well covered equilibrium costs little to check.
    """
    _warn_of_steps(state)
    _warn_of_new_demand(state)
    warn_if_far_from_today(state.model, state.design, state.expected_cost, state.reference.by_segment)
    if state.staleness > 4:  # twice as far as a solve may end
        model, layout = state.model, state.model.layout
        moved = np.abs(state.costs - state.loading.anchor)
        worst = int(np.argmax((layout.table(moved) + layout.table(moved, "deviation")).max(axis=0)))
        warn(
            "The loading was sampled too far from these costs, most of all on "
            f"{model.elements.name(worst)}, so flows are biased. {_CONGESTED}",
            AccuracyWarning,
        )
    elif uncovered(state, effort=_QUICK_LOOK) >= _MATERIAL / 3:
        warn_of_missed_routes(uncovered(state), state.loading.traits.remedy)


def warn_if_far_from_today(model: Model, design: Design, cost: Array, today: Array | float) -> None:
    """Warn if choices meet changes in cost that exceed today's costs. Both arrays are by segment.

    Another mode has no cost today, so the change in its fare is set against a mean trip's on the roads.
    """
    if not model.has_choices:
        return
    alternatives, on_roads = model.alternatives, model.segments.demand(design)
    trips = alternatives.joined(on_roads, alternatives.others.shared_out(alternatives.other.trips))
    usual = alternatives.joined(
        today + 0 * cost, np.full(len(alternatives.others), np.average(today + 0 * cost, weights=on_roads))
    )
    change = np.abs(alternatives.padded(cost - today) + alternatives.fare_costs @ design.fare)
    change[model.costs.is_cut_off(change)] = 0
    is_far = change > (1 + _MATERIAL) * usual
    far, affected = trips[is_far].sum(), trips[change > usual / 10].sum()
    if far > max(_MATERIAL * trips.sum(), _MANY_OF_THE_AFFECTED * affected):
        by, against = (np.average(own[is_far], weights=trips[is_far]) for own in (change, usual))
        warn(
            f"The design changes the cost of {far / trips.sum():.0%} of trips by more than they cost today: "
            f"by {by:,.3g} units of time on average, against {against:,.3g}. The sensitivities of the "
            "choices are then far from where they were measured. Check the prices and the value of time."
        )


def _warn_of_new_demand(state: State) -> None:
    """Warn if a design puts trips where there are few draws.

    Draws are shared out by the problem's own demand, so that a design cannot move them.
    """
    if state.demand.any() and (factor := state.loading.mismatch(state.demand)) > _MISMATCH:
        warn(
            "This design puts trips where the problem has few, and so few draws. Flows are at least "
            f"{factor:.2g} times as noisy as they need be: state the trips with replace(demand=...).",
            AccuracyWarning,
        )


def _warn_of_steps(state: State) -> None:
    """Warn if choices flip between neighbouring values of time, which then stand badly for a spread."""
    groups = state.model.segments.groups
    if not groups.is_split or not state.design.money.any():
        return
    use = np.maximum(state.model.layout.table(state.loaded.gradient), 0) / groups.portion[:, None]
    steps = np.abs(np.diff(use, axis=0, append=use[-1:]))
    steps[np.diff(groups.user_class, append=-1) != 0] = 0
    first = np.searchsorted(groups.user_class, range(len(state.model.classes.pce)))
    whole = np.maximum(np.maximum.reduceat(use, first), groups.total(steps))  # Noise goes up and down.
    sharpest = np.maximum.reduceat(steps * (groups.weight() > _MATERIAL)[:, None], first) / (whole + 1e-300)
    paid = np.abs(state.design.money) * state.outputs.flow
    is_material = state.outputs.flow > _MATERIAL * state.outputs.flow.max()
    if np.sum(paid * sharpest * is_material) > _SHARPEST * paid.sum():
        warn(
            "Travellers' choices flip between neighbouring values of time, so flows move in steps as a toll "
            "rises, and an optimum may be false. Raise beta, or raise draws, which adds values. In a "
            "design, precision= does that.",
            AccuracyWarning,
        )


def warn_of_missed_routes(missed: float, remedy: str) -> None:
    if missed > _MATERIAL:
        warn(
            f"The routes miss the best route of {missed:.1%} of trips, so flows are biased. {remedy}",
            AccuracyWarning,
        )


def warn_of_jumps(state: State) -> None:
    """Warn if censored errors make flows jump.

    They tie exactly, which no near tie shows, but one more pass does.
    """
    if state.loading.traits.errors != "censored":
        return
    excess = state.redrawn(Replicate(0)).excess
    jump = np.linalg.norm(state.linear.solver().flow_change(excess[:, None], tuning.ROUGH_STEP))
    if jump > max(_MATERIAL * state.size, 2 * np.linalg.norm(state.loading.traits.noise)):
        warn(
            f"Flows may be off by {jump / state.size:.1%}: links that often seem to take no time tie with "
            'each other, so flows jump at the least change in cost. Use errors="gamma", or method="msa".',
            AccuracyWarning,
        )


def warn_of_timeless_links(solution: Solution) -> None:
    model, design = solution.model, solution.design
    timeless = (design.variance > 0) & (design.free_flow_time <= 0)
    if solution.method.errors == "gamma" and timeless.any():
        warn(
            "A gamma error needs a free-flow time, so errors are censored at zero on these links, which "
            "raises their mean cost: "
            f"{listing(map(model.elements.key, np.flatnonzero(timeless).tolist()))}."
        )


def warn_of_negative_flows(state: State, flow: Array) -> None:
    """Warn if a linear approximation gives a link a negative flow.

    Where every route is listed, a tangent may be drawn as far as one likes.
    """
    model = state.model
    link = int(np.argmin(flow))
    if flow[link] < -_MATERIAL * flow.max() and model.fixed_routes is None:
        warn(
            f"The linear approximation gives link {model.roads.link_ids.given[link]} a flow of "
            f"{flow[link]:,.4g}, so this design is too far for it. Use resolve.",
            AccuracyWarning,
        )
