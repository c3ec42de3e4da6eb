"""One attempt at a local optimum: optimise from a point, and verify where that ends."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.opt import TerminationCondition as Condition

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.modeling.local.nearest import least_violation
from pyomo_probit.modeling.local.presolve import with_rows_as_bounds, without_dependent_rows
from pyomo_probit.modeling.local.reduced import Definitions
from pyomo_probit.modeling.local.rounds import Method, run_rounds
from pyomo_probit.modeling.local.scaled import Cornered, Outcome, Scaled
from pyomo_probit.modeling.local.scaling import Scales, choose_scales
from pyomo_probit.modeling.local.verify import Verdict, verify
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Task
from pyomo_probit.runtime.progress import logger

_ON_BOUND = 1e-7
"""Of its scale: a variable that ends this near a bound, or within a tenth of the tolerance, is put on it."""


class Result(NamedTuple):
    """`optimal` has passed the verification. With `infeasible`, the point is the nearest that was found."""

    point: Point
    condition: Condition
    message: str
    verdict: Verdict | None = None
    is_held: bool = False  # by a trust region, within which the slopes proved to be noise

    @property
    def is_optimal(self) -> bool:
        return self.condition == Condition.optimal


class Attempt(NamedTuple):
    """The first three fields are the question, and remedies change the rest."""

    start: Point
    task: Task
    method: Method
    point: Point  # where the optimiser begins
    held: Task  # what it is asked, with the variables held still that would hide the others
    scales: Scales
    number: int = 1  # since the last new start or width of the kinks
    stage: int = 0  # of the narrowing of the kinks
    passed: Result | None = None  # an optimum that this attempt only sharpens
    rival: Result | None = None  # the result from the user's start, if this is from another

    def run(self) -> Result:
        method = self.method if self.number == 1 else replace(self.method, optimiser=self.method.retry)
        try:
            outcome = _optimise(self.point, self.held, self.scales, method)
            result = _judged(outcome, *_checked(outcome.point, self.task, method))
        except (PyNumeroEvaluationError, Cornered) as error:
            result = Result(
                self.point, Condition.error, f"The search keeps leaving the model's domain: {error}"
            )
        logger.debug("Attempt %d: %s", self.number, result.message)
        return result if result.is_optimal else self.passed or result


def _optimise(point: Point, task: Task, scales: Scales, method: Method) -> Outcome:
    task = with_rows_as_bounds(point.program, task)
    inside = _inside(point.freeing(task.is_free), task, scales)
    if (is_inert := _is_inert(inside, task, scales)).any():
        task = task.holding(is_inert, np.clip(point.values, task.lower, task.upper))
        inside = _inside(inside.freeing(task.is_free), task, scales)
    point = inside
    task = without_dependent_rows(point, task, scales)
    if not task.is_free.any() or (task.row_lower > task.row_upper).any():
        return Outcome(point.refreshed(), Condition.optimal, "The bounds leave no freedom.")
    return run_rounds(point, task, scales, method)


def _inside(point: Point, task: Task, scales: Scales) -> Point:
    """Moved just off its bounds, where a logarithm may have no value."""
    margin = tuning.OFF_BOUNDS * np.minimum(task.upper - task.lower, scales.variable)
    return point.moved(np.clip(point.values, task.lower + margin, task.upper - margin))


def _is_inert(point: Point, task: Task, scales: Scales) -> Array:
    """The inputs that move no row, here or at the base design. An interior-point method would let them drift.

    If one comes to matter, the verification fails, and the next attempt frees it.
    """
    counts = task.is_constraint | (np.arange(len(point.rows)) == task.objective)
    slopes = scales.applied_to(abs(point.jacobian) + abs(point.base_jacobian))
    return point.program.is_input & task.is_free & (counts @ slopes < point.tolerance / 10)


def _checked(point: Point, task: Task, method: Method) -> tuple[Point, Verdict]:
    """The point, polished and brought as near to feasible as it will go, and the verdict on it."""
    point = _polished(point.freeing(task.is_free), task)
    verdict = verify(point, task)
    if verdict.is_feasible:
        return point, verdict
    scales = verdict.scales
    without_objective = task._replace(sign=0.0)
    if (verdict.violation / scales.unit).max() <= tuning.VERIFIED:
        point = least_violation(Scaled(point, without_objective, scales)).point
    else:
        point = run_rounds(point, without_objective, scales, replace(method, optimiser=least_violation)).point
    point = point.precisely(point.values)
    return point, verify(point, task)


def _polished(point: Point, task: Task) -> Point:
    """Solved to full precision, and exactly on the bounds that an interior-point method stops short of."""
    near = max(_ON_BOUND, point.tolerance / 10) * choose_scales(point, task).variable
    values = np.where(point.values - task.lower < near, task.lower, point.values)
    values = np.where(task.upper - values < near, task.upper, values)
    if defined := Definitions(point, task):  # A short link's toll is near 0, but must follow its rate.
        values = np.clip(defined.applied(point, values), task.lower, task.upper)
    polished = point.precisely(values)
    if (values == point.program.base_values)[point.program.is_input].all():
        polished = polished.refreshed()  # Only its own sample gives today's outputs.
    return polished if np.isfinite(polished.rows).all() else point.precisely(point.values)


def _judged(outcome: Outcome, point: Point, verdict: Verdict) -> Result:
    """The verdict overrules the optimiser, both ways."""
    _, condition, message, is_held = outcome
    allowed = point.tightness
    if is_held:
        allowed = max(allowed, point.slope_error)
    if verdict.is_feasible and verdict.optimality <= allowed and condition != Condition.unbounded:
        message = message if condition == Condition.optimal else "A local optimum was found."
        return Result(point, Condition.optimal, message, verdict, is_held)
    if not verdict.is_feasible:
        return Result(point, Condition.infeasible, "No feasible point was found.", verdict)
    if condition in (Condition.maxIterations, Condition.maxTimeLimit, Condition.unbounded):
        return Result(point, condition, message, verdict)
    name = point.program.variables[int(np.argmax(verdict.measure))].name
    message = (
        f"No optimum could be verified: the objective still improves along {name} "
        f"(optimality {verdict.optimality:.2g}, where {allowed:.2g} is needed). "
        "Check that it is smooth there."
    )
    return Result(point, Condition.error, message, verdict)
