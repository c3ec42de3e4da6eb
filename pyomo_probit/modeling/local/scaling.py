"""Scales for variables and rows, so that how a model is written changes nothing.

Only the design inputs have a scale of their own, which the network gives them. A row's *unit* is the most
that one of its variables changes it over that variable's scale. A helper takes its scale from the rows that
join it to the design: with `yearly == 300 * total_time`, it is 300 times that of the total time.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.warm_start import slope_precision
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Task

_LONGEST_CHAIN = 32
"""Of constraints through which a helper takes its scale from the design. Further ones use their values."""


class Scales(NamedTuple):
    variable: Array
    unit: Array  # by row
    noise: Array  # by row, in its unit: a slope below this may be only rounding

    def applied_to(self, jacobian: csr_array) -> csr_array:
        rows = np.repeat(self.unit, np.diff(jacobian.indptr))
        entries = jacobian.data * self.variable[jacobian.indices] / rows
        return csr_array((entries, jacobian.indices, jacobian.indptr), jacobian.shape)

    def with_unit(self, row: int, unit: float) -> "Scales":
        return self._replace(unit=np.where(np.arange(len(self.unit)) == row, unit, self.unit))


def choose_scales(point: Point, task: Task) -> Scales:
    """Slopes are taken here or at the base design, whichever are steeper, since here they may vanish."""
    program = point.program
    slopes = abs(point.jacobian).maximum(abs(point.base_jacobian)).tocoo()
    slopes.data *= task.is_free[slopes.col]
    least = tuning.FLATTEST * point.sizes(point.output_sizes)  # A smaller unit would magnify rounding.
    variable = _variable_scales(point, task, slopes, least)
    unit = np.maximum(_steepest(slopes, variable), least)

    # A penalty that holds a helper at its bound must not hide the rest of the objective.
    gradient = task.sign * point.jacobian[[task.objective]].toarray()[0]
    counts = program.is_input | (room_to_descend(point.values, task, gradient) > 0)
    if own := max(_steepest(slopes, variable * counts)[task.objective], least[task.objective]):
        unit[task.objective] = own
    unit = np.where((unit > 1e-290) & np.isfinite(unit), unit, 1.0)
    uncancelled = point.sizes(abs(point.chain) @ (variable * task.is_free))
    noise = 3 * slope_precision(point.tolerance) * uncancelled / unit + tuning.LEAST_NOISE
    return Scales(variable, unit, noise)


def room_to_descend(values: Array, task: Task, gradient: Array) -> Array:
    """Each variable's distance to the bound that lies against its slope."""
    return np.where(gradient > 0, values - task.lower, task.upper - values)


def _variable_scales(point: Point, task: Task, slopes: coo_array, least: Array) -> Array:
    """Outwards from the inputs, one step through the constraints at a time."""
    program = point.program
    size = np.abs(point.values)
    own = np.maximum(size, 1.0)
    widest = np.where(task.is_free, task.upper - task.lower, np.inf)
    widest = np.minimum(widest, np.where(program.graph.enters_nonlinearly[program.columns], 10 * own, np.inf))
    scale = program.input_scales.copy()
    is_link = task.is_constraint[slopes.row] & (slopes.data > 0)
    for _ in range(_LONGEST_CHAIN):
        unit = np.maximum(_steepest(slopes, scale), least)[slopes.row]
        reaches = is_link & (unit > 0) & (scale[slopes.col] == 0)
        if not reaches.any():
            break
        found = np.full(len(scale), np.inf)
        np.minimum.at(found, slopes.col[reaches], unit[reaches] / slopes.data[reaches])
        found = np.maximum(found, tuning.FLATTEST * size)
        scale = np.where(np.isfinite(found), np.minimum(found, widest), scale)
    return np.where(scale > 0, scale, np.minimum(own, widest))


def _steepest(slopes: coo_array, scale: Array) -> Array:
    steepest = np.zeros(slopes.shape[0])
    np.maximum.at(steepest, slopes.row, slopes.data * scale[slopes.col])
    return steepest
