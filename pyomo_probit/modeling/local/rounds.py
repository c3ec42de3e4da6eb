"""The sampling loop of a design: a stochastic trust region, as docs/method.md sets out.

Each round optimises on frozen loadings, within a box. Where they are stale at its optimum, that is sampled.

1. The step is accepted if the merit has fallen, under the same draws.
2. A step that promises a loss, or less than the gain's own error, is not sampled, and the box shrinks.
3. The rounds stop at an optimum that is not stale, if the box does not hold it or has had to shrink.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pyomo.opt import TerminationCondition as Condition

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.solvers.trust_region import Trial
from pyomo_probit.modeling.local.multipliers import fit_multipliers
from pyomo_probit.modeling.local.nearest import least_violation
from pyomo_probit.modeling.local.reduced import Definitions, Reduced
from pyomo_probit.modeling.local.scaled import Optimiser, Outcome, Scaled
from pyomo_probit.modeling.local.scaling import Scales
from pyomo_probit.modeling.local.verify import is_feasible
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Task
from pyomo_probit.runtime.progress import logger

_CAUTIOUS_STEP = 1 / 16  # of an input's range: the first step of a run that is to find the nearest optimum
_MOST_ROUNDS = 60  # A city takes under ten.
_CENTRED = 0.1  # The staleness of a box's centre. At the edge of its sample, every step would look worse.
_EDGE = 0.9  # of the box: an interior-point method stops about this near to a bound that holds it
_BOUNDLESS = 1e7  # of the step limits: a design that still wants a larger box has no optimum
_USABLE = Condition.optimal, Condition.infeasible, Condition.error


@dataclass(frozen=True)
class Method:
    """How to optimise, and whom to tell."""

    optimiser: Optimiser
    retry: Optimiser  # the same without the user's tolerances, for when its answer fails the verification
    on_round: Callable[[], None] = lambda: None
    on_iterate: Callable[[Point], None] = lambda _: None
    is_cautious: bool = False  # whether to start in a small region, so as not to leap past a local optimum


def run_rounds(start: Point, task: Task, scales: Scales, method: Method) -> Outcome:
    if defined := Definitions(start, task):
        start = start.moved(np.clip(defined.applied(start, start.values), task.lower, task.upper))
    centre = start = start.refreshed(_CENTRED)
    radius, has_shrunk = 1.0, False  # in multiples of each input's step limit
    for number in range(1, _MOST_ROUNDS + 1):
        method.on_round()
        reach = radius * _step_limits(centre, task, method.is_cautious)
        within = task.near(centre.values, reach)
        outcome = _optimise(centre, within, scales, method)
        if outcome.condition not in _USABLE:
            return outcome
        point, merit = outcome.point, _merit(outcome, within, scales)
        step = np.abs(point.values - centre.values) / reach
        room = np.minimum(point.values - task.lower, task.upper - point.values) / scales.variable
        is_held = bool(((step > _EDGE) & (room > tuning.FEASIBLE)).any())  # by the box, and not by a bound
        predicted = merit(centre) - merit(point)
        # What is left to gain goes with the square of the slope. At the greatest slope error, 15%, a step
        # is taken for noise if it promises under 0.56% of the gain so far.
        is_noise = abs(predicted) <= (centre.slope_error / 2) ** 2 * abs(merit(start) - merit(point))
        # An interior-point method leaves its start for the middle of the box, and may not find its way back.
        is_loss = predicted < 0 and is_feasible(within.violation(centre.rows), scales)
        if (is_noise or is_loss) and point.is_stale:
            radius, has_shrunk = radius * step.max() / 4, True
            continue
        is_last = has_shrunk or not is_held
        fresh = point.refreshed(1 if is_last else _CENTRED)
        if is_last and fresh is point:
            return outcome._replace(is_held=has_shrunk)
        if radius > _BOUNDLESS:
            return Outcome(point, Condition.unbounded, "The design grows without limit. Bound it.")
        centre = centre.on_loadings_of(fresh)
        actual = merit(centre) - merit(fresh)
        # A round that predicts no gain has restored feasibility, at a price that the merit misjudges.
        trial = Trial(max(predicted, 0), actual if predicted > 0 else abs(actual), float(step.max()))
        logger.debug("Round %d: %s %s within %.3g", number, outcome.message, trial, radius)
        centre, radius = fresh if trial.is_accepted else centre, radius * trial.growth
        has_shrunk |= trial.growth < 1
    return Outcome(centre, Condition.maxIterations, f"Not settled after {_MOST_ROUNDS} refreshes.")


def _optimise(centre: Point, within: Task, scales: Scales, method: Method) -> Outcome:
    """Optimise one round within its box.

    On a city, an optimiser takes long to find that the box is too small to meet a constraint in. So that is
    settled first, by least squares.
    """
    if (defined := Definitions(centre, within)) and np.count_nonzero(within.is_free) < 2 * len(
        defined.inputs
    ):
        outcome = method.optimiser(Reduced(centre, within, scales, method.on_iterate, defined))
        values = outcome.point.values
        if (
            np.abs(np.clip(values, within.lower, within.upper) - values) <= tuning.FEASIBLE * scales.variable
        ).all():
            return outcome
    room = np.maximum(within.upper - centre.values, centre.values - within.lower)
    is_out_of_reach = within.violation(centre.rows) > abs(centre.jacobian) @ np.minimum(room, 1e100)
    if centre.tolerance > tuning.SMOOTH_TOLERANCE and is_out_of_reach.any():
        nearest = least_violation(Scaled(centre, within, scales))
        if nearest.condition != Condition.optimal:
            return nearest
        centre = nearest.point
    return method.optimiser(Scaled(centre, within, scales, method.on_iterate))


def _step_limits(point: Point, task: Task, is_cautious: bool) -> Array:
    """How far each variable may move in a first round.

    Helpers have no limit, unless they stand in for the inputs of a tariff.
    """
    program = point.program
    limits = point.step_limits()
    if is_cautious:
        spans = program.of_inputs(lambda tracker: tracker.input_spans(), np.inf, point.trackers)
        width = task.upper - task.lower
        is_bounded = np.isfinite(width) & program.is_input & task.is_free
        limits = np.minimum(limits, _CAUTIOUS_STEP * np.where(is_bounded, width, spans))
    if defined := Definitions(point, task):
        helpers = np.concatenate([tariff.helpers for tariff in program.tariffs])
        speed = (np.abs(defined.slopes(point, helpers)) / limits[defined.inputs, None]).max(axis=0)
        limits[helpers] = 1 / np.where(speed > 0, speed, 1 / np.maximum(np.abs(point.values[helpers]), 1))
        limits[defined.inputs] = np.inf
    return limits


def _merit(outcome: Outcome, task: Task, scales: Scales) -> Callable[[Point], float]:
    """The objective plus an exact penalty on each row; or the violation alone, until a round is feasible."""
    if outcome.condition != Condition.optimal or not task.sign:
        return lambda point: float(np.linalg.norm(task.violation(point.rows) / scales.unit))
    penalty = 2 * np.abs(fit_multipliers(outcome.point, task, scales)) / scales.unit  # exact from 1 up
    factor = task.sign / scales.unit[task.objective]
    return lambda point: float(factor * point.rows[task.objective] + penalty @ task.violation(point.rows))
