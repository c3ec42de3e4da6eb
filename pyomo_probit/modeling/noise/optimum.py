"""The errors of an optimum's variables and of its objective, from the step that each replicate asks for."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.solvers.replicated import Replicated
from pyomo_probit.modeling.local.multipliers import fit_multipliers
from pyomo_probit.modeling.local.reduced import Definitions
from pyomo_probit.modeling.local.scaling import choose_scales
from pyomo_probit.modeling.local.verify import Verdict
from pyomo_probit.modeling.noise.conditions import OtherDraws
from pyomo_probit.modeling.noise.step import QuadraticProgram
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Program, Task

_PENALTY = 10  # times the steepest input's slope: a variable pressed this hard on its bound is taken as fixed
_UNDETERMINED = 0.03  # of its scale: how far a variable must move along a flat direction of unit length
_ROOM = 1e-10  # of its unit, on each side of a limit, so that rounding sets no two in conflict

_TRUSTED = 0.1
"""The longest step that a bias may ask for, as a share of an input's step limit. Where noise has led a design
astray, its Hessian is too flat as well, and the full step would be several times the true distance."""


_FURTHEST = 4
"""How far a replicate may move an input, in step limits, unless the input's own value is larger. Along a
nearly flat direction the full step is far beyond anything that the Hessian knows of."""


_NEIGHBOURHOOD = 1 / 4
"""The share of a variable's value within which its kinks are counted. If there are several, any of them may
hold another optimum, and the curvature here says nothing of how far the variable is from the best."""


class OptimumErrors(NamedTuple):
    variables: Array
    objective: float  # how far the true objective of this design is from that of the true optimum


def is_of_the_design(program: Program, task: Task) -> Array:
    """A mask of the inputs, and of the helpers that an equality ties to them, as a price is to its tolls."""
    uses = program.patterns[0]
    ties = program.is_algebraic & (task.row_lower == task.row_upper) & (uses @ program.is_input > 0)
    return program.is_input | (ties @ uses > 0)


def objective_weights(point: Point, task: Task) -> Array:
    """What each row's noise adds to the objective, once the helpers that follow the outputs have done so.

    With `peak >= flow[a]`, the objective `peak` has the noise of the greatest flow. A helper that is part
    of the design stays.
    """
    program, weights = point.program, 1.0 * (np.arange(len(point.rows)) == 0)
    following = task.holding(is_of_the_design(program, task), point.values)
    if not following.is_free.any():
        return weights
    scales = choose_scales(point, task)
    return weights + task.sign * scales.unit[0] * fit_multipliers(point, following, scales) / scales.unit


def is_among_kinks(point: Point, which: Array) -> Array:
    """A mask of the variables in `which` that have several kinks of the algebra in their neighbourhood."""
    found = np.zeros(len(which), bool)
    if point.program.graph.has_kinks:
        moves = abs(point.chain).tocsc()
        for number in np.flatnonzero(which):
            changes = moves[:, [number]].toarray()[:, 0] * _NEIGHBOURHOOD * abs(point.values[number])
            distance, reach = point.algebra.kinks(changes)
            found[number] = np.count_nonzero(distance < reach) > 1
    return found


class _Limits(NamedTuple):
    """Each side of a constraint or a bound, in its own unit, as `slopes @ step + slack >= 0`."""

    slopes: Array
    slack: Array
    on_rows: csr_array  # how the slack moves with the rows
    is_active: Array


def optimum_errors(point: Point, task: Task, verdict: Verdict, draws: OtherDraws) -> OptimumErrors | None:
    """None if it has too many free variables for dense algebra, or a grey box with no Hessian."""
    scale, unit = verdict.scales.variable, verdict.scales.unit
    task = task.holding((verdict.room <= 0) & (np.abs(verdict.slope) > _PENALTY), point.values)
    defined = Definitions(point, task)
    free = np.setdiff1d(np.flatnonzero(task.is_free), defined.inputs if defined else [])
    if len(free) > tuning.DENSE_VARIABLES or not point.program.has_hessian:
        return None

    weights = verdict.weights(task)
    directions = 1.0 * (np.arange(len(scale))[:, None] == free)
    if defined:
        directions[defined.inputs] = defined.slopes(point, free)
        weights[defined.rows] = 0  # They hold along every direction.
    directions *= (scale / np.sqrt(_own_size(verdict)))[free]
    conditions = draws.conditions(point, weights, directions)
    step_limits = point.step_limits()
    within = task.near(point.values, np.maximum(_FURTHEST * step_limits, np.abs(point.values)))
    limits = _limits(point, within, verdict, directions)
    program = QuadraticProgram(conditions.hessian, limits.slopes, limits.is_active)
    gradient = task.sign * (point.jacobian[[0]] @ directions)[0] / unit[0]
    in_the_gain = task.sign * objective_weights(point, task)

    def step(changes: Array) -> Array:
        """Each variable's step, and then the change in the objective that the gain's error leaves out."""
        slope, rows = np.split(changes, [len(free)])
        found, curved = program.solve(gradient + slope, -limits.slack - limits.on_rows @ rows)
        return np.r_[directions @ found, unit[0] * (gradient @ found + curved) - in_the_gain[1:] @ rows[1:]]

    changes = Replicated.stacked(conditions.slope, conditions.rows)
    steps = changes.map(lambda cases: np.column_stack([step(case) for case in cases.T]))
    flat = np.linalg.qr(directions @ program.flat / scale[:, None])[0]
    return _errors(steps, step_limits, scale, is_determined=np.linalg.norm(flat, axis=1) <= _UNDETERMINED)


def _errors(steps: Replicated, step_limits: Array, scale: Array, is_determined: Array) -> OptimumErrors:
    """Beside the steps' spread and bias, there is the step that the optimiser itself left untaken.

    What that step would gain counts only as far as an input's step limit, since the rounds found no more.
    """
    untaken = steps.value.copy()
    untaken[-1] /= (np.abs(untaken[:-1]) / step_limits)[is_determined].max(initial=1)
    length = (steps.bias[:-1] / step_limits)[is_determined].max(initial=_TRUSTED)
    shortened = _TRUSTED / length
    bias = steps.bias * np.r_[np.full(len(scale), shortened), shortened**2]
    errors = np.linalg.norm([steps.spread, bias, untaken], axis=0)
    is_firm = (steps.spread[:-1] < tuning.FEASIBLE / 10 * scale) & (
        errors[:-1] < 10 * tuning.FEASIBLE * scale
    )
    return OptimumErrors(np.where(is_determined, errors[:-1] * ~is_firm, np.inf), float(errors[-1]))


def _own_size(verdict: Verdict) -> Array:
    """What each variable's slope and curvature are judged against, so that no steep penalty dwarfs them."""
    return np.clip(verdict.size, tuning.LEAST_NOISE, 1)


def _limits(point: Point, task: Task, verdict: Verdict, directions: Array) -> _Limits:
    """Rows and variables alike are quantities with limits. Those that no direction moves are left out."""
    scales, rows = verdict.scales, len(point.rows)
    size = np.r_[scales.unit, scales.variable]
    value = np.nan_to_num(np.r_[point.rows, point.values])
    lower, upper = np.r_[task.row_lower, task.lower], np.r_[task.row_upper, task.upper]
    slopes = np.vstack([point.jacobian @ directions, directions]) / size[:, None]
    moves = np.abs(slopes).max(axis=1, initial=0) > np.pad(scales.noise, (0, len(directions)))

    at_lower = np.flatnonzero(moves & (lower > -np.inf))
    at_upper = np.flatnonzero(moves & (upper < np.inf))
    at = np.r_[at_lower, at_upper]
    sign = np.repeat([1, -1], [len(at_lower), len(at_upper)])
    slack = np.r_[(value - lower)[at_lower], (upper - value)[at_upper]] / size[at] + _ROOM
    on_rows = csr_array((sign / size[at], at, np.arange(len(at) + 1)), (len(at), len(size)))[:, :rows]

    own_size = _own_size(verdict)
    greatest = own_size.max(initial=tuning.LEAST_NOISE)
    force = sign * np.r_[-verdict.multipliers / greatest, verdict.slope / own_size][at]
    is_active = (lower == upper)[at] | ((slack < point.tightness) & (force > point.tolerance / 10))
    return _Limits(sign[:, None] * slopes[at], slack, on_rows, is_active)
