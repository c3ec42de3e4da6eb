"""`SolverFactory("probit_minlp")`: models with integer variables, the block's or the user's own."""

import math
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.opt import SolutionStatus, SolverResults
from pyomo.opt import TerminationCondition as Condition

from pyomo_probit.errors import InputError
from pyomo_probit.modeling.discrete.designs import Subproblem, Tried
from pyomo_probit.modeling.discrete.lattice import Lattice
from pyomo_probit.modeling.discrete.search import Search, Spent
from pyomo_probit.modeling.discrete.workers import Workers
from pyomo_probit.modeling.local.attempt import Result
from pyomo_probit.modeling.local.scaled import Optimiser
from pyomo_probit.modeling.local.scaling import choose_scales
from pyomo_probit.modeling.local.starts import with_helpers_fitted
from pyomo_probit.modeling.local.verify import verify
from pyomo_probit.modeling.program.contents import read_contents
from pyomo_probit.modeling.program.point import Point, starting_point
from pyomo_probit.modeling.program.program import Program
from pyomo_probit.modeling.solvers import reporting
from pyomo_probit.modeling.solvers.ipopt import IpoptSolver
from pyomo_probit.modeling.solvers.keywords import Keywords
from pyomo_probit.modeling.solvers.path import Path, Stopped
from pyomo_probit.modeling.solvers.solver import DesignSolver, at_the_start, deliver
from pyomo_probit.modeling.solvers.sqp import SqpSolver
from pyomo_probit.network.checks import whole_number
from pyomo_probit.runtime.deadline import time_limit

_OWN_OPTIONS = "patience", "max_designs", "nlp_solver"
_STOPS = {
    TimeoutError: (Condition.maxTimeLimit, "The time limit was reached."),
    Stopped: (Condition.userInterrupt, "The callback stopped the search."),
    KeyboardInterrupt: (Condition.userInterrupt, "The search was interrupted."),
    Spent: (Condition.maxEvaluations, "The search reached max_designs."),
}


class MinlpSolver(DesignSolver):
    """`solve` also takes `seed` and `executor`, which shares out the designs and changes no result.

    Its own options are `patience`, the number of designs in a row that may bring nothing; `max_designs`;
    and `nlp_solver`, which optimises the continuous variables and gets the other options.

    Attributes:
        designs: A row per design that was tried: its `objective`, `status` and `reason`, and every variable.
    """

    name = "probit_minlp"
    _is_search = True

    def version(self) -> tuple[int, ...]:
        return SqpSolver().version()  # SciPy's, which holds HiGHS

    def optimiser(self, options: dict[str, Any], tee: bool) -> Optimiser:
        solvers = {each.name: each for each in (IpoptSolver(), SqpSolver())}
        name = options.get("nlp_solver", continuous_solver())
        if name not in solvers:
            raise InputError(
                f'nlp_solver is {name!r}; it must be "{IpoptSolver.name}" or "{SqpSolver.name}".'
            )
        solvers[name].available(exception_flag=True)
        return solvers[name].optimiser({k: v for k, v in options.items() if k not in _OWN_OPTIONS}, tee)

    def _clear_tables(self) -> None:
        super()._clear_tables()
        self.designs = pd.DataFrame(columns=["objective", "status", "reason"])

    def _tables(self) -> dict[str, Any]:
        return super()._tables() | {"designs": self.designs}

    def _solve(self, model: Any, given: Keywords, path: Path) -> SolverResults:
        program = Program(read_contents(model))
        if not program.is_integer.any():
            return self._solve_continuous(model, program, given, path)
        if given.executor is not None and not isinstance(given.executor, Executor):
            raise InputError(
                f"executor is a {type(given.executor).__name__}; give a concurrent.futures executor."
            )
        with at_the_start():
            start = _start(program)
            unit = choose_scales(start, program.task).unit
        subproblem = Subproblem(program, Lattice(program), self.method(given.options), unit)
        search = Search(
            start,
            subproblem,
            Workers(model, subproblem, given.executor),
            lambda tried: _show(tried, program, path, given),
            seed=whole_number("seed", given.seed, 0),
            patience=_count(given.options, "patience"),
            most_designs=_count(given.options, "max_designs") or math.inf,
        )
        stop = None
        try:
            search.run()
        except tuple(_STOPS) as error:
            condition, message = next(ending for kind, ending in _STOPS.items() if isinstance(error, kind))
            stop = condition, str(error) or message
        finally:
            self.designs = _table(program, list(search.tried.values()))
        results = self._conclude(model, start, subproblem, search, stop, given)
        results.solver.designs_tried = len(search.tried)
        return results

    def _conclude(
        self,
        model: Any,
        start: Point,
        subproblem: Subproblem,
        search: Search,
        stop: tuple[Condition, str] | None,
        given: Keywords,
    ) -> SolverResults:
        ranked = search.ranked()
        has_winner = bool(ranked) and ranked[0].status == "feasible"
        condition, message = stop or _ending(search, has_winner)
        if stop:
            best = "the best is in the results" if has_winner else "none was feasible"
            message += f" Of {len(search.tried):,} designs tried, {best}."
        results = reporting.new_results(self.name, model, condition, message)
        if not ranked:
            return results
        with time_limit(None, overriding=True):
            point = subproblem.point(ranked[0].values, ranked[0].trackers).precisely(ranked[0].values)
            verdict = verify(
                point, subproblem.program.task.holding(subproblem.program.is_integer, point.values)
            )
            has_rival = len(ranked) > 1 and ranked[1].status == "feasible"
            rival = subproblem.point(ranked[1].values, ranked[1].trackers) if has_rival else None
        result = Result(point, condition, message, verdict)
        reporting.describe(results, result, is_solution=has_winner)
        if has_winner and condition in (Condition.optimal, Condition.locallyOptimal):
            self.design = deliver(model, result, self._checked(start, result, given, rival), results, given)
        elif has_winner:
            with time_limit(None, overriding=True):
                reporting.keep_for_later(results, point, verdict, SolutionStatus.bestSoFar)
        elif condition == Condition.infeasible:
            self._explain(
                result, subproblem.program.task.holding(subproblem.program.is_integer, point.values), results
            )
            results.solver.message = f"{message} At the nearest: {results.solver.message}"
        return results


def continuous_solver() -> str:
    return (IpoptSolver if IpoptSolver().available() else SqpSolver).name


def _start(program: Program) -> Point:
    """The variables' values; or if those cut a pair off, the same with every link built."""
    try:
        start = starting_point(program)
    except PyNumeroEvaluationError:
        start = starting_point(program, np.where(program.is_discrete, 1.0, program.start))
    return with_helpers_fitted(start, program.task, program.is_unset & ~program.is_integer)


def _count(options: dict[str, Any], name: str) -> int | None:
    given = options.get(name)
    return given if given is None else whole_number(name, int(given) if isinstance(given, str) else given, 1)


def _show(tried: Tried, program: Program, path: Path, given: Keywords) -> None:
    if given.tee or given.logfile is not None:
        print(f"design {path.rounds + 1:<6} objective {tried.rows[0]:<18.10g} {tried.status}")
    path.add_design(program, tried.rows[0], tried.values, is_feasible=tried.status == "feasible")


def _ending(search: Search, has_winner: bool) -> tuple[Condition, str]:
    """The problem is not convex, so nothing short of trying every design proves one the best."""
    tried = list(search.tried.values())
    if unbounded := [each for each in search.ranked() if each.status == "unbounded" and not each.violation]:
        return Condition.unbounded, unbounded[0].message
    failed = [each for each in tried if each.status == "error"]
    if search.is_complete:
        message = f"All {len(tried):,} designs that the linear constraints allow were tried."
        message = message if tried else "The linear constraints allow no integer design."
    else:
        message = (
            f"{len(tried):,} designs were tried around the best ones, and the last {search.fruitless:,} "
            "brought nothing. A better one may exist."
        )
    if failed:
        message += f" {len(failed):,} could not be solved; the first says: {failed[0].message}"
    if has_winner:
        return Condition.optimal if search.is_complete and not failed else Condition.locallyOptimal, message
    if tried and not search.ranked() and not failed:
        message += f" None has an equilibrium: {tried[0].message}"
    return Condition.error if failed else Condition.infeasible, message


def _table(program: Program, tried: list[Tried]) -> pd.DataFrame:
    head = pd.DataFrame(
        [(each.rows[0], each.status, each.message) for each in tried],
        columns=["objective", "status", "reason"],
    )
    values = np.reshape([each.values for each in tried], (len(tried), len(program.variables)))
    body = pd.DataFrame(values, columns=[variable.name for variable in program.variables])
    return pd.concat([head, body], axis=1).rename_axis("design")
