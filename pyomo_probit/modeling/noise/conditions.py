"""A program's rows, and the slope of its Lagrangian, under draws that its design was not tuned to."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.derivatives.sensitivity import Sensitivity
from pyomo_probit.equilibrium.derivatives.warm_start import curvature_precision
from pyomo_probit.equilibrium.results.replicated import Replicated
from pyomo_probit.equilibrium.results.replicates import plan_for
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.equilibrium.tracker import Tracker
from pyomo_probit.modeling.program.point import Point

_EFFORT = 1.5
"""The replicates' draws in all, over a sample's. A gain is their mean, so it is known a little better."""


class Conditions(NamedTuple):
    """Of the Lagrangian along some directions. The replicated figures are changes from the point's own."""

    hessian: Array
    slope: Replicated
    rows: Replicated


class OtherDraws:
    """Every equilibrium that it is asked about sees the same other draws, and is replicated once."""

    def __init__(self, optimum: Point) -> None:
        solutions = [each.solution for each in optimum.trackers]
        self._plan = plan_for(solutions, _EFFORT)._replace(seeks_bias=False)
        self._outputs: dict[Solution, Replicated] = {}

    def rows(self, point: Point) -> Replicated:
        """The change in each row."""
        return self._columns(point).map(lambda changes: point.row_slopes(csr_array(changes)).toarray())

    def conditions(self, point: Point, weights: Array, directions: Array) -> Conditions:
        """Of `weights @ rows`. `directions` are changes in the variables, one a column."""
        hessian = directions.T @ (point.algebraic_hessian(weights) @ directions)
        slope = Replicated.certain(np.zeros(directions.shape[1]), self._plan.replicates)
        on_columns = point.on_columns(weights)
        for wiring, tracker in zip(point.program.wirings, point.trackers):
            on_outputs = on_columns[wiring.columns] @ tracker.matrix[wiring.outputs]
            along = directions[wiring.variables]
            inputs, used = np.flatnonzero(along.any(axis=1)), np.flatnonzero(along.any(axis=0))
            if on_outputs.any() and len(used):
                moving = [tracker.inputs[number] for number in wiring.inputs[inputs]]
                precision = curvature_precision(point.tolerance)
                sensitivity = Sensitivity(tracker.state, moving, precision).along(along[inputs][:, used])
                hessian[np.ix_(used, used)] += sensitivity.hessian(on_outputs)
                found = tracker.replicated(self._plan, sensitivity.gradient_change(on_outputs))
                self._outputs[tracker.solution] = found[: len(tracker.outputs)]
                slope += found[len(tracker.outputs) :].placed(used, len(hessian))
        slope += self._columns(point).map(lambda changes: point.cross_slopes(weights, directions, changes))
        return Conditions(hessian, slope, self.rows(point))

    def _columns(self, point: Point) -> Replicated:
        changes = Replicated.certain(np.zeros(len(point.columns)), self._plan.replicates)
        for wiring, tracker in zip(point.program.wirings, point.trackers):
            if len(wiring.outputs):
                changes += self._changes(tracker)[wiring.outputs].placed(wiring.columns, len(point.columns))
            if len(wiring.today_outputs):
                today = self._changes(tracker.at_base())[wiring.today_outputs]
                changes += today.placed(wiring.today_columns, len(point.columns))
        return changes

    def _changes(self, tracker: Tracker) -> Replicated:
        if tracker.solution not in self._outputs:
            self._outputs[tracker.solution] = tracker.replicated(self._plan)
        return self._outputs[tracker.solution].map(lambda outputs: outputs - outputs[:, :1])
