"""A solve's result as Pyomo's `SolverResults`, duals and solution."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, TerminationCondition

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.results.remarks import Remarks
from pyomo_probit.equilibrium.warm_start import slope_precision
from pyomo_probit.errors import Said
from pyomo_probit.modeling.greybox import follower_of
from pyomo_probit.modeling.local.attempt import Result
from pyomo_probit.modeling.local.verify import Verdict
from pyomo_probit.modeling.program.contents import design_variables
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Task
from pyomo_probit.modeling.program.restatements import nearest_member

DESIGN_COLUMNS = ["value", "standard_error"]


class Duals(NamedTuple):
    """The derivative of the objective in each limit. The fields are named after Pyomo's suffixes."""

    dual: ComponentMap
    ipopt_zL_out: ComponentMap
    ipopt_zU_out: ComponentMap

    def of_suffix(self, name: str) -> ComponentMap:
        """`rc` has the duals of both bounds together. Any other suffix of a solver's has nothing."""
        if name == "rc":
            return ComponentMap(
                (each, own + self.ipopt_zU_out[each]) for each, own in self.ipopt_zL_out.items()
            )
        return getattr(self, name) if name in self._fields else ComponentMap()


def no_duals() -> Duals:
    return Duals(ComponentMap(), ComponentMap(), ComponentMap())


def new_results(solver_name: str, model: Any, condition: TerminationCondition, message: str) -> SolverResults:
    results = SolverResults()
    results.problem.name = model.name
    solver = results.solver
    solver.name = solver_name
    solver.message = message
    solver.termination_condition = condition
    solver.status = TerminationCondition.to_solver_status(condition)
    solver.optimality = solver.violation = math.nan
    solver.gain = solver.gain_standard_error = solver.optimum_error = math.nan
    solver.gain_within_noise = False
    solver.draws = 0
    return results


def describe(results: SolverResults, result: Result, *, is_solution: bool) -> None:
    program = result.point.program
    problem = results.problem
    problem.sense = pyo.minimize if program.task.sign > 0 else pyo.maximize
    problem.number_of_objectives = int(program.has_objective)
    problem.number_of_variables = len(program.variables)
    problem.number_of_continuous_variables = int(np.count_nonzero(~program.is_integer))
    problem.number_of_integer_variables = int(np.count_nonzero(program.is_integer))
    problem.number_of_constraints = len(program.owners) - 1
    if is_solution:
        setattr(
            problem, "upper_bound" if program.task.sign > 0 else "lower_bound", float(result.point.rows[0])
        )
    results.solver.draws = max((each.allocation.mean for each in result.point.trackers), default=0)
    if result.verdict is not None:
        results.solver.violation = float(result.verdict.violation.max())
        results.solver.optimality = result.verdict.optimality


def attach(results: SolverResults, **tables: pd.DataFrame | pd.Series) -> None:
    """Give the results these tables as plain attributes, which `SolverResults` will not write as YAML."""
    for name, table in tables.items():
        object.__setattr__(results, name, table)


def row_duals(task: Task, verdict: Verdict) -> Array:
    unit = verdict.scales.unit
    return -task.sign * unit[task.objective] * verdict.multipliers / unit


def find_duals(point: Point, verdict: Verdict) -> Duals:
    """A bound on an output is a row, whose dual goes with the other bounds'. A range may be two rows."""
    program = point.program
    scales = verdict.scales
    of_rows = row_duals(program.task, verdict)
    found = Duals(_of_blocks(point, of_rows), ComponentMap(), ComponentMap())
    for owner, dual, multiplier in zip(program.owners[1:], of_rows[1:].tolist(), verdict.multipliers[1:]):
        if owner.ctype is pyo.Constraint and owner.parent_block() is not program.restatements.block:
            found.dual[owner] = found.dual.get(owner, 0.0) + dual
        elif owner.ctype is pyo.Var:
            for suffix, is_own in (
                (found.ipopt_zL_out, multiplier < 0),
                (found.ipopt_zU_out, multiplier > 0),
            ):
                suffix[owner] = dual if is_own else suffix.get(owner, 0.0)
    is_blocked = verdict.room < point.tightness
    of_bounds = np.where(
        is_blocked, program.task.sign * scales.unit[0] * verdict.slope / scales.variable, 0.0
    )
    for suffix, is_own in ((found.ipopt_zL_out, verdict.slope > 0), (found.ipopt_zU_out, verdict.slope < 0)):
        duals = zip(program.variables, np.where(is_own, of_bounds, 0.0).tolist())
        suffix.update(each for each in duals if each[0] not in program.restatements.owner)
    return found


def _of_blocks(point: Point, of_rows: Array) -> ComponentMap:
    """Loosening a tie moves an output away from its equilibrium, or an equilibrium away from its input."""
    program = point.program
    duals = ComponentMap((guard, 0.0) for guard in program.guards)
    on_columns = point.on_columns(np.r_[1.0, -of_rows[1:]])
    for level, wiring, tracker in zip(program.levels, program.wirings, point.trackers):
        on_outputs = np.zeros(len(level.outputs))
        on_outputs[wiring.outputs] = on_columns[wiring.columns]
        on_inputs = tracker.gradient(on_outputs, slope_precision(point.tolerance))
        slopes = ComponentMap(zip(level.inputs + level.outputs, np.r_[-on_inputs, on_outputs].tolist()))
        duals.update((tie.constraint, slopes[tie.variable] / tie.weight) for tie in level.intact)
    return duals


def all_values(point: Point) -> list[tuple[Any, float]]:
    """The user's variables and the outputs, each with its value."""
    program = point.program
    own = zip(program.variables, point.values.tolist())
    pairs = [
        (each, nearest_member(each, value)) for each, value in own if each not in program.restatements.owner
    ]
    for level, tracker in zip(program.levels, point.trackers):
        pairs += zip(level.outputs, tracker.output_values.tolist())
    with point.steering():
        pairs += [each for box in program.boxes for each in box.spare_outputs(point.columns)]
    return [(variable, value) for variable, value in pairs if not variable.fixed]


def design_table(model: Any, point: Point, errors: Array) -> pd.DataFrame:
    """`errors` are by the program's variables. Nothing determines a free variable that no row uses."""
    values, known = ComponentMap(all_values(point)), ComponentMap(zip(point.program.variables, errors))
    known.update(
        (each, math.nan) for box in point.program.opaque_equilibria for each in box.block.outputs.values()
    )
    rows = {
        each.name: (values.get(each, each.value), known.get(each, 0.0 if each.fixed else math.inf))
        for each in design_variables(model, point.program.levels)
    }
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="name"), DESIGN_COLUMNS, float)


def load_point(model: Any, point: Point, verdict: Verdict) -> None:
    """Give the model these values, their duals, and the loadings that they were found on."""
    suffixes = dict(active_import_suffix_generator(model))
    duals = find_duals(point, verdict) if suffixes else no_duals()
    for variable, value in all_values(point):
        variable.set_value(value, skip_validation=True)
    for level, tracker in zip(point.program.levels, point.trackers):
        level.load(tracker)
    _adopt_opaque(point)
    for name, suffix in suffixes.items():
        suffix.clear()
        suffix.update(duals.of_suffix(name))
    if hasattr(model, "solutions"):  # `store_to` reads the values from the model, once it has a solution.
        record = SolverResults()
        add_solution(record, [], SolutionStatus.optimal, duals)
        model.solutions.load_from(record, select=None)


def leave_remarks(point: Point, errors: Array, said: Said) -> None:
    """Leave these warnings and these errors by variable with each box, for the equilibrium that it gives."""
    for level, wiring, tracker in zip(point.program.levels, point.program.wirings, point.trackers):
        inputs = (
            (tracker.inputs[number], error)
            for number, error in zip(wiring.inputs, errors[wiring.variables].tolist())
        )
        known = {
            (item.keyword, at): error
            for item, error in inputs
            if 0 < error < math.inf
            for at in item.positions
        }
        follower_of(level.box).optimum = tracker.values, Remarks(errors=known).adding(said)


def keep_for_later(results: SolverResults, point: Point, verdict: Verdict, status: SolutionStatus) -> None:
    """The model's variables stay as they are. It gets the loadings, on which alone the solution is right."""
    add_solution(results, all_values(point), status, find_duals(point, verdict))
    for level, tracker in zip(point.program.levels, point.trackers):
        level.adopt(tracker)
    _adopt_opaque(point)


def _adopt_opaque(point: Point) -> None:
    for box, tracker in point.opaque_trackers.items():
        follower_of(box.model).tracker = tracker


def add_solution(
    results: SolverResults, values: list[tuple[Any, float]], status: SolutionStatus, found: Duals
) -> None:
    """Record the values, for `model.solutions.load_from(results)`."""
    solution = Solution()
    symbols = SymbolMap()
    solution.status = status
    for variable, value in values:
        symbols.addSymbol(variable, variable.name)
        bounds = {name: getattr(found, name).get(variable, 0.0) for name in Duals._fields[1:]}
        solution.variable[variable.name] = {"Value": value, "rc": sum(bounds.values()), **bounds}
    for constraint, dual in found.dual.items():
        symbols.addSymbol(constraint, constraint.name)
        solution.constraint[constraint.name] = {"Dual": dual}
    results._smap = symbols
    results.solution.insert(solution)
