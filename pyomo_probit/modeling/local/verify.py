"""Whether a point is optimal, judged from the model's own values and slopes.

It must meet every constraint, and no variable may have a slope left that it has room to follow. That slope
is the Lagrangian's, and each variable's is measured against its own *size*: how steeply the equilibria that
it is joined to move the Lagrangian, plus the terms that should cancel in it. So a penalty of any weight on
one variable cannot hide the slope of another.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import bmat, csr_array, vstack
from scipy.sparse.csgraph import connected_components

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.modeling.local.multipliers import fit_multipliers, slacks
from pyomo_probit.modeling.local.scaling import Scales, choose_scales, room_to_descend
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Program, Task

_LEAST_SIZE = 1e-9  # of the objective's value: rounding, in the size of a slope


class Verdict(NamedTuple):
    """Slopes and sizes are scaled. The Lagrangian is `objective + multipliers @ rows`, minimised."""

    scales: Scales
    violation: Array  # by row, in the user's units
    multipliers: Array
    slope: Array  # by variable, from here on: the Lagrangian's
    room: Array  # to follow that slope, up to 1
    size: Array
    measure: Array  # the share of its size that a variable could still gain

    @property
    def is_feasible(self) -> bool:
        return is_feasible(self.violation, self.scales)

    def weights(self, task: Task) -> Array:
        """The weight of each row in the Lagrangian, in the user's units."""
        is_objective = np.arange(len(self.multipliers)) == task.objective
        return (self.multipliers + task.sign * is_objective) / self.scales.unit

    @property
    def optimality(self) -> float:
        return float(self.measure.max(initial=0))


def is_feasible(violation: Array, scales: Scales) -> bool:
    return bool((violation <= tuning.FEASIBLE * scales.unit).all())


def verify(point: Point, task: Task) -> Verdict:
    point = point.freeing(task.is_free)
    scales = choose_scales(point, task)
    multipliers = fit_multipliers(point, task, scales)
    weights = multipliers.copy()
    weights[task.objective] += task.sign
    jacobian = scales.applied_to(point.jacobian)
    slope = (weights @ jacobian) * task.is_free
    terms = np.abs(weights) @ abs(jacobian)
    room = np.minimum(room_to_descend(point.values, task, slope) / scales.variable, 1)

    slack = np.where(multipliers > 0, *slacks(point, task, scales))
    slack = np.where(multipliers != 0, np.maximum(slack, 0), 0)
    is_tight = slack <= point.tightness
    group, row_group = groups(point.program, task)
    through = _most_in_group(
        group, group, _through_equilibria(point, scales, weights * is_tight / scales.unit)
    )
    rounding = _LEAST_SIZE * abs(point.rows[task.objective]) / scales.unit[task.objective] + 1e-300
    size = through + terms * np.where(through > 0, room, 1) + rounding

    measure = np.abs(slope) * room / size
    if measure.max(initial=0) > tuning.AIMED:
        inside = np.flatnonzero(task.is_free & (room > tuning.VERIFIED))
        steps = _newton_steps(point, scales, weights, slope, size, inside)
        measure[inside] = np.minimum(measure[inside], steps)
    loose = _most_in_group(group, row_group, np.abs(multipliers) * slack) / _most_in_group(group, group, size)
    measure = np.where(task.is_free, np.maximum(measure, loose), 0)
    return Verdict(scales, task.violation(point.rows), multipliers, slope, room, size, measure)


def _through_equilibria(point: Point, scales: Scales, weights: Array) -> Array:
    """Each variable's scaled slope of `weights @ rows` by way of outputs, here or at the base design."""
    program = point.program
    on_outputs = point.on_columns(weights)
    on_outputs[program.columns] = 0
    slopes = np.maximum(np.abs(on_outputs @ point.chain), np.abs(on_outputs @ program.base_chain))
    for jacobian in program.opaque_base_jacobians.values():
        slopes = np.maximum(slopes, np.abs(weights @ jacobian)[program.columns] * program.is_input)
    slopes *= scales.variable
    for wiring in program.wirings:
        least = tuning.FLATTEST * np.abs(on_outputs[wiring.columns]) @ point.output_sizes[wiring.columns]
        slopes[wiring.variables] = np.maximum(slopes[wiring.variables], least)
    return slopes


def groups(program: Program, task: Task) -> tuple[Array, Array]:
    """Labels for the variables and for the rows. Those that constraints or an equilibrium join share one."""
    variables, rows = len(program.variables), len(program.owners)
    blocks = np.zeros((len(program.wirings), variables))
    for row, wiring in zip(blocks, program.wirings):
        row[wiring.variables] = 1
    joins = vstack([program.patterns[0] * task.is_constraint[:, None], csr_array(blocks)]) * task.is_free
    joins = csr_array(joins)
    joins.eliminate_zeros()
    labels = connected_components(bmat([[None, joins.T], [joins, None]]), directed=False)[1]
    return labels[:variables], labels[variables : variables + rows]


def _most_in_group(group: Array, labels: Array, values: Array) -> Array:
    """The greatest of the values whose label is each variable's group."""
    most = np.zeros(max(group.max(initial=0), labels.max(initial=0)) + 1)
    np.maximum.at(most, labels, values)
    return most[group]


def _newton_steps(
    point: Point, scales: Scales, weights: Array, slope: Array, size: Array, inside: Array
) -> Array:
    """How far these variables would move, given the curvature of the algebra.

    At the optimum of a sum of squares every term vanishes, so a slope has nothing to be small against.
    """
    scale = scales.variable[inside]
    hessian = point.algebraic_hessian(weights / scales.unit)[inside][:, inside]
    if not hessian.nnz or len(inside) > tuning.DENSE_VARIABLES:
        return np.abs(slope[inside]) / (np.maximum(hessian.diagonal(), 0) * scale**2 + size[inside])
    root = np.sqrt(size[inside] + 1e-12 * np.abs(hessian.diagonal()) * scale**2)
    curvature, axes = np.linalg.eigh(hessian.toarray() * np.outer(scale / root, scale / root))
    return np.abs(axes @ (slope[inside] / root @ axes / (1 + np.maximum(curvature, 0)))) / root
