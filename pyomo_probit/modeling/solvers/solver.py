"""What the solvers share: Pyomo's solver interface around a local solve."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pyomo.common.collections import Bunch
from pyomo.common.enums import SolverAPIVersion
from pyomo.common.tee import capture_output
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.opt import SolutionStatus, SolverResults
from pyomo.opt import TerminationCondition as Condition

from pyomo_probit.equilibrium.solvers.branches import warn_if_jumped
from pyomo_probit.errors import ConvergenceError, InputError, warnings_noted
from pyomo_probit.modeling.local.attempt import Result
from pyomo_probit.modeling.local.conflicts import (
    COLUMNS,
    describe_conflicts,
    find_conflicts,
    with_definitions_met,
)
from pyomo_probit.modeling.local.doing_nothing import solve_design
from pyomo_probit.modeling.local.rounds import Method
from pyomo_probit.modeling.local.scaled import Optimiser
from pyomo_probit.modeling.program.contents import read_contents
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Program, Task
from pyomo_probit.modeling.solvers import reporting
from pyomo_probit.modeling.solvers.keywords import Keywords, read_keywords, read_options
from pyomo_probit.modeling.solvers.other_draws import Check, checked
from pyomo_probit.modeling.solvers.path import OutOfIterations, Path, Stopped
from pyomo_probit.modeling.solvers.precision import Stage, sharpened, start_of
from pyomo_probit.network.checks import listing
from pyomo_probit.runtime.deadline import time_limit
from pyomo_probit.runtime.progress import progress
from pyomo_probit.runtime.threads import serial_blas


class DesignSolver:
    """The tables of the last solve are attributes of both the solver and its results.

    Attributes:
        design: By name, the `value` and `standard_error` of each variable that is not an output. The error is
            0 if it is fixed or firmly on a bound, and infinite if the model does not determine it.
        iterates: A row per iterate: its round, the objective and every free variable.
        conflicts: If the model was infeasible, the constraints and bounds in conflict.
        nearest: If so, every variable's value at the point that came nearest, by name.
    """

    name: str
    is_cautious = False
    _is_search = False

    def __init__(self, options: Mapping[str, Any] | None = None, **defaults: Any) -> None:
        self.options = Bunch(**(options or {}))
        self._defaults = defaults
        self._clear_tables()

    def optimiser(self, options: dict[str, Any], tee: bool) -> Optimiser:
        raise NotImplementedError

    def available(self, exception_flag: bool = False) -> bool:
        return True

    @classmethod
    def api_version(cls) -> SolverAPIVersion:
        return SolverAPIVersion.V1

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def set_options(self, options: str | Mapping[str, Any]) -> None:
        self.options.update(read_options(options))

    def __enter__(self) -> DesignSolver:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def solve(self, model: Any, **keywords: Any) -> SolverResults:
        """Solve the model. Unless the result is optimal and loaded, the model is left as it was.

        Args:
            model: A Pyomo model with at most one active objective.
            keywords: Those below.

        Keyword Args:
            options: For the underlying solver, on top of `solver.options`, for this solve only.
            tee: Print the solver's log. `logfile` names a file to write it to.
            load_solutions: If False, the solution is returned for `model.solutions.load_from`.
            time_limit: In seconds, set-up included. `timelimit` and `max_wall_time` mean the same.
            check_gain: If False, do not check the optimum with other draws, and so state no errors.
            precision: Add draws until `optimum_error` is at most this share of the gain over the base design.
                If the time limit or 256 times the draws come first, the last optimum stands, with a warning.
            callback: It is called with each row of `iterates`, and stops the solve by returning True.
        """
        self.available(exception_flag=True)
        given = read_keywords(self._defaults | keywords, self.options, is_search=self._is_search)
        began = time.perf_counter()
        self._clear_tables()
        with (
            serial_blas(),
            time_limit(given.time_limit),
            _logged(given),
            progress("Design", bar=not given.tee) as report,
        ):
            path = Path(report, given.callback, given.most_iterations)
            try:
                results = self._solve(model, given, path)
            except TimeoutError:
                message = f"The time limit of {given.time_limit} s was reached."
                results = reporting.new_results(self.name, model, Condition.maxTimeLimit, message)
            except OutOfIterations:
                message = f"The limit of {path.iterations} iterations was reached."
                results = reporting.new_results(self.name, model, Condition.maxIterations, message)
            except Stopped:
                message = "The callback stopped the solve."
                results = reporting.new_results(self.name, model, Condition.userInterrupt, message)
            finally:
                self.iterates = path.table()
        results.solver.iterations = path.iterations
        results.solver.rounds = path.rounds
        results.solver.wallclock_time = time.perf_counter() - began
        reporting.attach(results, **self._tables())
        return results

    def _tables(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("design", "iterates", "conflicts", "nearest")}

    def _clear_tables(self) -> None:
        self.shortfall = ""  # why the last solve missed its precision, for a study in another process
        self.design = pd.DataFrame(columns=reporting.DESIGN_COLUMNS, dtype=float)
        self.iterates = pd.DataFrame()
        self.conflicts = pd.DataFrame(columns=COLUMNS)
        self.nearest = pd.Series(dtype=float)

    def method(self, options: dict[str, Any], tee: bool = False) -> Method:
        exact = {name: value for name, value in options.items() if not name.endswith("tol")}
        return Method(self.optimiser(options, tee), self.optimiser(exact, tee), is_cautious=self.is_cautious)

    def _solve(self, model: Any, given: Keywords, path: Path) -> SolverResults:
        program = Program(read_contents(model))
        if program.is_integer.any():
            integer = program.variables[int(np.argmax(program.is_integer))]
            owner = program.restatements.owner.get(integer, integer)
            kind = "an integer variable" if owner is integer else f"a discrete {owner.ctype.__name__}"
            raise InputError(f'{owner.name} is {kind}. Use SolverFactory("probit_minlp"), or fix it.')
        return self._solve_continuous(model, program, given, path)

    def _solve_continuous(self, model: Any, program: Program, given: Keywords, path: Path) -> SolverResults:
        if given.precision is not None and not program.has_objective:
            raise InputError("precision is a share of the gain, so the model needs an active objective.")
        method = self.method(given.options, given.tee or given.logfile is not None)
        watched = replace(method, on_round=path.begin_round, on_iterate=path.add)

        def optimise(point: Point) -> Result:
            return solve_design(point, point.program.task, watched)

        with at_the_start():
            start = start_of(program)
            result = optimise(start)
        check = self._checked(start, result, given) if result.is_optimal else None
        if check is not None and given.precision is not None:
            result, check = sharpened(
                model, Stage(result, check), given.precision, optimise, self.method({}), path
            )
            self.shortfall = check.shortfall
        results = reporting.new_results(self.name, model, result.condition, result.message)
        reporting.describe(results, result, is_solution=result.is_optimal)
        if check is not None:
            self.design = deliver(model, result, check, results, given)
        elif result.condition == Condition.infeasible:
            self._explain(result, program.task, results)
        return results

    def _checked(self, start: Point, result: Result, given: Keywords, rival: Point | None = None) -> Check:
        """The check on other draws, if it was asked for and every equilibrium can be given those."""
        if not given.check_gain:
            return Check(result)
        if opaque := result.point.program.opaque_equilibria:
            check = Check(result)
            check.sentences.append(
                f"The optimum has no stated error, since {listing(box.block.name for box in opaque)} "
                "is a subclass that computes its own outputs, or is fed by another grey box."
            )
            return check
        return checked(start, result, self.method({}), rival)

    def _explain(self, result: Result, task: Task, results: SolverResults) -> None:
        result = with_definitions_met(result, task, self.method({}))
        values = reporting.all_values(result.point)
        self.conflicts = find_conflicts(result, task, self.method({}))
        self.nearest = pd.Series({variable.name: value for variable, value in values})
        results.solver.message = describe_conflicts(self.conflicts)
        reporting.add_solution(results, values, SolutionStatus.infeasible, reporting.no_duals())


@contextmanager
def at_the_start() -> Iterator[None]:
    """A solve steps back from any other point with no value, so one that gets this far is the start."""
    try:
        yield
    except PyNumeroEvaluationError as error:
        kind = ConvergenceError if isinstance(error.__cause__, ConvergenceError) else InputError
        raise kind(f"The model cannot be evaluated at its starting point: {error}") from error


@contextmanager
def _logged(given: Keywords) -> Iterator[None]:
    if given.logfile is None:
        yield
        return
    with open(given.logfile, "w") as log, capture_output([log, sys.stdout] if given.tee else log):
        yield


def deliver(
    model: Any, result: Result, check: Check, results: SolverResults, given: Keywords
) -> pd.DataFrame:
    """Check the loadings, and hand the solution over. The model changes last, and at once.

    Returns:
        The table of the design.
    """
    point, verdict = result.point, result.verdict
    assert verdict is not None
    with time_limit(None, overriding=True), warnings_noted() as said:
        check.report(results.solver)
        for held, tracker in zip(point.program.trackers, point.trackers):
            tracker.warn_if_stale()
            warn_if_jumped(held.solution, tracker.solution)
        if given.load_solutions:
            reporting.load_point(model, point, verdict)
        else:
            reporting.keep_for_later(results, point, verdict, SolutionStatus.optimal)
    reporting.leave_remarks(point, check.errors, said)
    return reporting.design_table(model, point, check.errors)
