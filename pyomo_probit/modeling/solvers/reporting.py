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

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.modeling.block import set_values
from pyomo_probit.modeling.local.descent import Result
from pyomo_probit.modeling.local.verify import Verdict
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Task
from pyomo_probit.modeling.solvers.gain import Gain
from pyomo_probit.network.checks import two_figures


class Duals(NamedTuple):
    """Each is d objective / d limit. The fields are named after Pyomo's suffixes."""

    dual: ComponentMap
    ipopt_zL_out: ComponentMap
    ipopt_zU_out: ComponentMap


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
    solver.gain = solver.gain_standard_error = solver.optimality = solver.violation = math.nan
    solver.gain_within_noise = False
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
    if result.verdict is not None:
        results.solver.violation = float(result.verdict.violation.max())
        results.solver.optimality = result.verdict.optimality


def attach(results: SolverResults, **tables: pd.DataFrame | pd.Series) -> None:
    """As plain attributes, which `SolverResults` would otherwise try to write out as YAML."""
    for name, table in tables.items():
        object.__setattr__(results, name, table)


def report_gain(results: SolverResults, gain: Gain) -> str:
    solver = results.solver
    solver.gain = gain.value
    solver.gain_standard_error = gain.error
    solver.gain_within_noise = gain.is_within_noise
    if math.isnan(gain.value):
        return ""
    sentence = f"The gain over the start is {gain.value:.6g} with standard error {two_figures(gain.error)}"
    sentence += ", which is within the noise." if gain.is_within_noise else "."
    solver.message += f" {sentence}"
    return sentence


def row_duals(task: Task, verdict: Verdict) -> Array:
    unit = verdict.scales.unit
    return -task.sign * unit[task.objective] * verdict.multipliers / unit


def find_duals(point: Point, verdict: Verdict) -> Duals:
    """A bound on an output is a row, and its dual is reported with the other bounds'."""
    program = point.program
    task = point.program.task
    scales = verdict.scales
    of_rows = row_duals(task, verdict)
    found = no_duals()
    for owner, dual, multiplier in zip(program.owners[1:], of_rows[1:].tolist(), verdict.multipliers[1:]):
        if owner.ctype is pyo.Constraint:
            found.dual[owner] = dual
        elif owner.ctype is pyo.Var:
            found.ipopt_zL_out[owner] = dual if multiplier < 0 else 0.0
            found.ipopt_zU_out[owner] = dual if multiplier > 0 else 0.0
    is_blocked = verdict.room < max(tuning.VERIFIED, tuning.ACCEPTED * point.tolerance)
    of_bounds = np.where(is_blocked, task.sign * scales.unit[0] * verdict.slope / scales.variable, 0.0)
    found.ipopt_zL_out.update(zip(program.variables, np.where(verdict.slope > 0, of_bounds, 0.0).tolist()))
    found.ipopt_zU_out.update(zip(program.variables, np.where(verdict.slope < 0, of_bounds, 0.0).tolist()))
    return found


def load_point(point: Point) -> None:
    """Give the model these values, and the loadings that they were found on."""
    set_values(point.program.variables, point.values)
    for level, tracker in zip(point.program.levels, point.trackers):
        level.load(tracker)


def load_duals(model: Any, found: Duals) -> None:
    for name, suffix in active_import_suffix_generator(model):
        if name in Duals._fields:
            suffix.clear()
            suffix.update(getattr(found, name))


def all_values(point: Point) -> list[tuple[Any, float]]:
    """The variables and the outputs, each with its value."""
    pairs = list(zip(point.program.variables, point.values.tolist()))
    for level, tracker in zip(point.program.levels, point.trackers):
        pairs += zip(level.outputs, tracker.output_values.tolist())
    return pairs


def keep_for_later(results: SolverResults, point: Point, status: SolutionStatus, found: Duals) -> None:
    """The model's variables stay as they are. It gets the loadings, on which alone the solution is right."""
    add_solution(results, point, status, found)
    for level, tracker in zip(point.program.levels, point.trackers):
        level.box._adopt(tracker)


def add_solution(results: SolverResults, point: Point, status: SolutionStatus, found: Duals) -> None:
    """Record the point, for `model.solutions.load_from(results)`."""
    solution = Solution()
    symbols = SymbolMap()
    solution.status = status
    for variable, value in all_values(point):
        if not variable.fixed:
            symbols.addSymbol(variable, variable.name)
            bounds = {name: getattr(found, name).get(variable, 0.0) for name in Duals._fields[1:]}
            solution.variable[variable.name] = {"Value": value, **bounds}
    for constraint, dual in found.dual.items():
        symbols.addSymbol(constraint, constraint.name)
        solution.constraint[constraint.name] = {"Dual": dual}
    results._smap = symbols
    results.solution.insert(solution)
