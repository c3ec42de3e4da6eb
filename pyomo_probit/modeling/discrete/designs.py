"""Trying one integer design: its equilibrium, and the best continuous variables for it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.opt import TerminationCondition as Condition

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.tracker import Tracker
from pyomo_probit.equilibrium.warm_start import WarmStart
from pyomo_probit.errors import InputError
from pyomo_probit.modeling.discrete.lattice import Lattice
from pyomo_probit.modeling.local.doing_nothing import solve_design
from pyomo_probit.modeling.local.presolve import with_rows_as_bounds
from pyomo_probit.modeling.local.rounds import Method
from pyomo_probit.modeling.local.starts import with_helpers_fitted
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Program, Task


class Candidate(NamedTuple):
    """`values` has the design in its integers, and a start in the rest. It is solved from `trackers`."""

    values: Array
    trackers: tuple[Tracker, ...]


class Tried(NamedTuple):
    """`status` is "feasible", "infeasible", "unbounded" or "error". With no equilibrium, `rows` is NaN."""

    values: Array
    status: str
    message: str
    rows: Array
    duals: Array  # the weight of each row in the Lagrangian, beside the objective's sign
    violation: float  # the norm over all constraints, each in its unit
    trackers: tuple[Tracker, ...]
    is_solved: bool = False  # whether it is feasible, or would be but for constraints on the integers alone

    @property
    def has_value(self) -> bool:
        return bool(np.isfinite(self.rows[0]) and np.isfinite(self.violation))


@dataclass(frozen=True, eq=False)
class Subproblem:
    """What all designs share. `unit` is each row's at the start, so that violations can be compared."""

    program: Program
    lattice: Lattice
    method: Method
    unit: Array

    def held(self, values: Array) -> Task:
        """The task at this design. A search also tries designs beyond its budget, to learn their effect."""
        return self.program.task.holding(self.program.is_integer, values).keeping(~self.lattice.is_pure)

    def point(self, values: Array, trackers: tuple[Tracker, ...]) -> Point:
        """The point at these values, solved from these trackers.

        It shares no warm start with another, so that no result depends on the order of the jobs.
        """
        warm = tuple(WarmStart(wiring.inputs) for wiring in self.program.wirings)
        return Point(self.program, values, trackers, warm, np.zeros(self.program.graph.size)).moved(values)

    def __call__(self, job: Candidate) -> Tried:
        program = self.program
        task = with_rows_as_bounds(program, self.held(job.values))
        values = np.clip(job.values, task.lower, task.upper)
        duals = np.zeros(len(self.unit))
        status, message = "feasible", ""
        try:
            point = self.point(values, job.trackers)
            if (program.is_input & ~program.is_integer).any():
                point = point.refreshed()
            if task.is_free.any():
                result = solve_design(with_helpers_fitted(point, task, ~program.is_input), task, self.method)
                point = result.point
                if result.is_optimal and result.verdict is not None:
                    unit = result.verdict.scales.unit
                    duals = result.verdict.multipliers * unit[0] / unit
                else:
                    status = _STATUSES.get(result.condition, "error")
                    message = result.message
        except PyNumeroEvaluationError as error:
            status = "infeasible" if isinstance(error.__cause__, InputError) else "error"
            return Tried(values, status, str(error), np.full(len(duals), np.nan), duals, np.inf, job.trackers)

        missed = program.task.violation(point.rows) / self.unit
        if status == "feasible" and not np.isfinite(point.rows[0]):
            status = "error"
            message = f"{program.row_name(0)} is not a finite number."
        is_missed = missed > tuning.FEASIBLE
        if task.is_free.any():  # The solve has judged the others, in their units at its own optimum.
            is_missed &= self.lattice.is_pure
        is_solved = status == "feasible" and not (is_missed & ~self.lattice.is_pure).any()
        if status == "feasible" and is_missed.any():
            status = "infeasible"
            message = f"{program.row_name(int(np.argmax(missed * is_missed)))} is missed."
        violation = 0.0 if status == "feasible" else float(np.linalg.norm(missed))
        return Tried(point.values, status, message, point.rows, duals, violation, point.trackers, is_solved)


_STATUSES = {Condition.infeasible: "infeasible", Condition.unbounded: "unbounded"}
