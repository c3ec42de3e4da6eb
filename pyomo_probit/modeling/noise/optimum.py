"""The errors of an optimum's variables and of its objective, from the step that each replicate asks for."""

from typing import NamedTuple

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.results.replicated import Replicated
from pyomo_probit.modeling.local.multipliers import fit_multipliers
from pyomo_probit.modeling.local.reduced import Definitions
from pyomo_probit.modeling.local.scaling import choose_scales
from pyomo_probit.modeling.local.verify import Verdict
from pyomo_probit.modeling.noise.conditions import OtherDraws
from pyomo_probit.modeling.noise.step import QuadraticProgram
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Task

_PENALTY = 10  # A variable that this many times the steepest input's slope presses on its bound stays there.
_UNDETERMINED = 0.03  # of its scale: how far a variable must move along a flat direction of unit length


class OptimumErrors(NamedTuple):
    variables: Array
    objective: float  # how far the true objective of this design is from that of the true optimum


def objective_weights(point: Point, task: Task) -> Array:
    """By row: what its noise adds to the objective, once the helpers that follow the outputs have done so.

    With `peak >= flow[a]`, the objective `peak` has the noise of the greatest flow. A helper that an equality
    ties to an input, as a price is to its tolls, is part of the design and stays.
    """
    program, weights = point.program, 1.0 * (np.arange(len(point.rows)) == 0)
    uses = program.patterns[0]
    ties = program.is_algebraic & (task.row_lower == task.row_upper) & (uses @ program.is_input > 0)
    following = task.holding(program.is_input | (ties @ uses > 0), point.values)
    if not following.is_free.any():
        return weights
    scales = choose_scales(point, task)
    return weights + task.sign * scales.unit[0] * fit_multipliers(point, following, scales) / scales.unit


def optimum_errors(point: Point, task: Task, verdict: Verdict, draws: OtherDraws) -> OptimumErrors | None:
    """None if it has too many free variables for dense algebra, or a grey box with no Hessian."""
    scales, unit = verdict.scales, verdict.scales.unit
    task = task.holding((verdict.room <= 0) & (np.abs(verdict.slope) > _PENALTY), point.values)
    defined = Definitions(point, task)
    free = np.setdiff1d(np.flatnonzero(task.is_free), defined.inputs if defined else [])
    if len(free) > tuning.DENSE_VARIABLES or not point.program.has_hessian:
        return None
    directions = (np.arange(len(point.values))[:, None] == free) * 1.0
    weights = verdict.multipliers / unit
    weights[0] += task.sign / unit[0]
    if defined:
        directions[defined.inputs] = defined.slopes(point, free)
        weights[defined.rows] = 0
    # A curvature is judged against its own variable's slopes, lest a steep penalty make others seem flat.
    own_size = np.clip(verdict.size, tuning.LEAST_NOISE, 1)
    directions *= (scales.variable / np.sqrt(own_size))[free]
    conditions = draws.conditions(point, weights, directions)

    # Rows and variables alike are quantities with limits, each in its own unit.
    size = np.r_[unit, scales.variable]
    slopes = np.vstack([point.jacobian @ directions, directions]) / size[:, None]
    value = np.nan_to_num(np.r_[point.rows, point.values])
    lower, upper = np.r_[task.row_lower, task.lower], np.r_[task.row_upper, task.upper]
    moves = np.abs(slopes).max(axis=1, initial=0) > np.r_[scales.noise, 0 * scales.variable]
    sides = (
        np.flatnonzero(moves & np.isfinite(lower)),
        np.flatnonzero(moves & (lower < upper) & (upper < np.inf)),
    )
    at, sign = np.concatenate(sides), np.repeat([1, -1], list(map(len, sides)))
    slack = np.where(sign > 0, (value - lower)[at], (upper - value)[at]) / size[at]
    force = sign * np.r_[-verdict.multipliers, verdict.slope][at]
    least_force = point.tolerance / 10 * np.r_[np.full(len(unit), own_size.max(initial=0)), own_size]
    is_equality = (lower == upper)[at]
    is_active = is_equality | ((slack < point.tightness) & (force > least_force[at]))
    program = QuadraticProgram(conditions.hessian, sign[:, None] * slopes[at], is_equality, is_active)

    gradient = task.sign * slopes[0]
    in_the_gain = task.sign * objective_weights(point, task)[1:] / unit[0]

    def step(changes: Array) -> Array:
        """Each variable's, and then the change in the objective that the gain's own error leaves out."""
        slope, rows = np.split(changes, [len(free)])
        moved = sign * (np.pad(rows, (0, len(point.values))) / size)[at]
        found, curved = program.solve(gradient + slope, -slack - moved)
        return np.r_[directions @ found, unit[0] * (gradient @ found + curved - in_the_gain @ rows[1:])]

    changes = Replicated.stacked(conditions.slope, conditions.rows)
    steps = changes.map(lambda cases: np.column_stack([step(case) for case in cases.T]))
    errors = np.hypot(steps.standard_error, steps.value)  # The optimiser itself stopped this far short.
    variables = errors[:-1]
    is_firm = steps.standard_error[:-1] < tuning.FEASIBLE / 10 * scales.variable
    variables[is_firm & (variables < 10 * tuning.FEASIBLE * scales.variable)] = 0
    flat = np.linalg.qr(directions @ program.flat / scales.variable[:, None])[0]
    variables[np.linalg.norm(flat, axis=1) > _UNDETERMINED] = np.inf
    return OptimumErrors(variables, float(errors[-1]))
