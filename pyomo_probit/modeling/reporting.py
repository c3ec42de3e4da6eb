"""A solve's outcome as Pyomo's `SolverResults`, duals and solution."""

import math
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution, SolutionStatus, SolverResults, TerminationCondition

from pyomo_probit.modeling.contents import Contents
from pyomo_probit.modeling.gain import Gain
from pyomo_probit.modeling.nlp import DesignNLP
from pyomo_probit.modeling.rounds import Outcome


class Duals(NamedTuple):
    """Each is d objective / d limit. The fields are named after Pyomo's suffixes."""

    dual: ComponentMap
    ipopt_zL_out: ComponentMap
    ipopt_zU_out: ComponentMap


def describe(
    name: str, model: Any, nlp: DesignNLP, outcome: Outcome, iterations: int, rounds: int
) -> SolverResults:
    results = SolverResults()
    problem, solver = results.problem, results.solver
    problem.name, problem.sense = model.name, pyo.minimize if nlp.rows.sign > 0 else pyo.maximize
    problem.number_of_objectives = int(nlp.rows.has_objective)
    problem.number_of_variables = problem.number_of_continuous_variables = len(nlp.variables)
    problem.number_of_constraints = len(nlp.unit) - 1
    if outcome.is_optimal:
        setattr(problem, "upper_bound" if nlp.rows.sign > 0 else "lower_bound", nlp.objective(outcome.point))
    solver.name, solver.message = name, outcome.message
    solver.termination_condition = outcome.condition
    solver.status = TerminationCondition.to_solver_status(outcome.condition)
    solver.iterations, solver.rounds = iterations, rounds
    solver.gain = solver.gain_standard_error = math.nan
    solver.gain_within_noise = False
    return results


def report_gain(results: SolverResults, gain: Gain) -> str:
    solver = results.solver
    solver.gain = gain.value
    solver.gain_standard_error = gain.error
    solver.gain_within_noise = gain.is_within_noise
    if math.isnan(gain.value):
        return ""
    sentence = f"The gain over the start is {gain.value:.6g} with standard error {gain.error:.2g}"
    sentence += ", which is within the noise." if gain.is_within_noise else "."
    solver.message += f" {sentence}"
    return sentence


def duals(contents: Contents, nlp: DesignNLP, outcome: Outcome) -> Duals:
    assert outcome.multipliers is not None
    point, factor = outcome.point, nlp.rows.sign * nlp.unit[0]
    of_rows = -factor * outcome.multipliers / nlp.unit[1:]
    pull = np.r_[1, outcome.multipliers] @ nlp.jacobian(point) if nlp.rows.has_objective else 0 * point
    at_lower = np.where((pull > 0) & (point - nlp.lower < 1e-3), factor * pull / nlp.scale, 0)
    at_upper = np.where((pull < 0) & (nlp.upper - point < 1e-3), factor * pull / nlp.scale, 0)
    return Duals(
        ComponentMap(zip(contents.constraints, of_rows.tolist())),
        ComponentMap(zip(nlp.variables, at_lower.tolist())),
        ComponentMap(zip(nlp.variables, at_upper.tolist())),
    )


def load_duals(model: Any, found: Duals) -> None:
    for name, suffix in active_import_suffix_generator(model):
        if name in Duals._fields:
            suffix.clear()
            suffix.update(getattr(found, name))


def add_solution(model: Any, results: SolverResults, variables: list[Any], found: Duals) -> None:
    """Record the variables' present values, for `model.solutions.load_from(results)`."""
    solution, symbols = Solution(), SymbolMap()
    solution.status = SolutionStatus.optimal
    for variable in variables:
        if not variable.fixed:
            symbols.addSymbol(variable, variable.name)
            bounds = {name: getattr(found, name).get(variable, 0.0) for name in Duals._fields[1:]}
            solution.variable[variable.name] = {"Value": variable.value, **bounds}
    for constraint, dual in found.dual.items():
        symbols.addSymbol(constraint, constraint.name)
        solution.constraint[constraint.name] = {"Dual": dual}
    results._smap = symbols
    results.solution.insert(solution)
