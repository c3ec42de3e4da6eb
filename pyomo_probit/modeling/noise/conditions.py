"""A program's rows, and the slope of its Lagrangian, under draws that its design was not tuned to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.derivatives.sensitivity import Sensitivity
from pyomo_probit.equilibrium.solvers.replicated import Replicated
from pyomo_probit.equilibrium.solvers.replicates import plan_for
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.equilibrium.tracker import Tracker
from pyomo_probit.equilibrium.warm_start import curvature_precision
from pyomo_probit.modeling.program.point import Point

_EFFORT = 1.5
"""The replicates' draws in all, over a sample's. A gain is their mean, so it is known a little better."""


class Conditions(NamedTuple):
    """The Lagrangian's Hessian and slope along some directions, and the program's rows.

    The replicated figures are changes from the point's own.
    """

    hessian: Array
    slope: Replicated
    rows: Replicated


class OtherDraws:
    """The other draws that check an optimum, and the `others` that it is compared with.

    Every equilibrium that it is asked about sees the same draws, and is replicated once. Where routes are
    listed, those draws also have the routes that the samples lack, so that their bias shows.
    """

    def __init__(self, optimum: Point, others: Sequence[Point]) -> None:
        self._plan = plan_for([each.solution.least_fraction for each in optimum.trackers], _EFFORT)
        by_level = zip(optimum.program.wirings, optimum.trackers, *(other.trackers for other in others))
        self._checks = [
            own.for_checking([*rest, own.at_base()] if len(wiring.today_outputs) else rest)
            for wiring, own, *rest in by_level
        ]
        self._outputs: dict[Solution, Replicated] = {}

    def rows(self, point: Point) -> Replicated:
        """The change in each row."""
        return self._columns(point).map(lambda changes: point.row_slopes(csr_array(changes)).toarray())

    def conditions(self, point: Point, weights: Array, directions: Array) -> Conditions:
        """The conditions of `weights @ rows`. `directions` are changes in the variables, one a column."""
        hessian = directions.T @ (point.algebraic_hessian(weights) @ directions)
        slope = Replicated.certain(np.zeros(directions.shape[1]), self._plan.replicates)
        on_columns = point.on_columns(weights)
        for wiring, tracker, check in zip(point.program.wirings, point.trackers, self._checks):
            on_outputs = on_columns[wiring.columns] @ tracker.matrix[wiring.outputs]
            along = directions[wiring.variables]
            inputs, used = np.flatnonzero(along.any(axis=1)), np.flatnonzero(along.any(axis=0))
            if on_outputs.any() and len(used):
                moving = tracker.effects_of(wiring.inputs[inputs])
                precision = curvature_precision(point.tolerance)
                sensitivity = Sensitivity(tracker.state, moving, precision).along(along[inputs][:, used])
                hessian[np.ix_(used, used)] += sensitivity.hessian(on_outputs)
                found = tracker.replicated(self._plan, check, sensitivity.gradient_change(on_outputs))
                self._outputs[tracker.solution] = found[: len(tracker.outputs)]
                slope += found[len(tracker.outputs) :].placed(used, len(hessian))
        slope += self._columns(point).map(lambda changes: point.cross_slopes(weights, directions, changes))
        return Conditions(hessian, slope, self.rows(point))

    def _columns(self, point: Point) -> Replicated:
        changes = Replicated.certain(np.zeros(len(point.columns)), self._plan.replicates)
        for wiring, tracker, check in zip(point.program.wirings, point.trackers, self._checks):
            if len(wiring.outputs):
                changes += self._changes(tracker, check)[wiring.outputs].placed(
                    wiring.columns, len(point.columns)
                )
            if len(wiring.today_outputs):
                today = self._changes(tracker.at_base(), check)[wiring.today_outputs]
                changes += today.placed(wiring.today_columns, len(point.columns))
        return changes

    def _changes(self, tracker: Tracker, check: State | None) -> Replicated:
        if tracker.solution not in self._outputs:
            self._outputs[tracker.solution] = tracker.replicated(self._plan, check)
        return self._outputs[tracker.solution].map(lambda outputs: outputs - outputs[:, :1])
