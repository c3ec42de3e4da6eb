"""What the two solvers share: Pyomo's solver interface around the refresh loop."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pyomo.common.collections import Bunch
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.opt import SolverResults
from pyomo.opt import TerminationCondition as Condition

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.doubts import warn_if_stale
from pyomo_probit.errors import AccuracyWarning, ConvergenceError, InputError, warn
from pyomo_probit.modeling.block import set_values
from pyomo_probit.modeling.checkpoint import Checkpoint
from pyomo_probit.modeling.contents import Contents, read_contents
from pyomo_probit.modeling.gain import Snapshot, check_gain
from pyomo_probit.modeling.nlp import DesignNLP
from pyomo_probit.modeling.reporting import add_solution, describe, duals, load_duals, report_gain
from pyomo_probit.modeling.rounds import FEASIBLE, Optimiser, Outcome, refresh, run_rounds
from pyomo_probit.network.checks import setting
from pyomo_probit.runtime.deadline import time_limit
from pyomo_probit.runtime.progress import progress
from pyomo_probit.runtime.threads import serial_blas

Record = Callable[[Array], None]


class DesignSolver:
    """After a solve, `iterates` has a row per iterate: its round, the objective and every free variable."""

    name: str
    _cautious = False

    def __init__(self, options: Mapping[str, Any] | None = None, **defaults: Any) -> None:
        self.options = Bunch(**(options or {}))
        self._defaults = defaults
        self.iterates = pd.DataFrame()

    def _optimiser(self, nlp: DesignNLP, options: dict[str, Any], tee: bool, record: Record) -> Optimiser:
        raise NotImplementedError

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def __enter__(self) -> DesignSolver:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def solve(self, model: Any, **keywords: Any) -> SolverResults:
        """Solve the model. Unless the result is optimal and loaded, the model is left as it was.

        Keyword Args:
            options: For the underlying solver, on top of `solver.options`, for this solve only.
            tee: Print the solver's log.
            load_solutions: If False, the solution is returned for `model.solutions.load_from`.
            time_limit: In seconds, over all rounds. `timelimit` and `max_wall_time` mean the same.
            check_gain: If False, do not check the gain over the start with other draws.
        """
        self.available(exception_flag=True)
        keywords = self._defaults | keywords
        options = {**self.options, **(keywords.pop("options", None) or {})}
        limits = [keywords.pop(name, None) for name in ("time_limit", "timelimit", "max_wall_time")]
        limits.append(options.pop("max_wall_time", None))
        seconds = min(
            (setting("The time limit", limit) for limit in limits if limit is not None), default=None
        )
        flags = {"tee": False, "load_solutions": True, "check_gain": True, "symbolic_solver_labels": False}
        if unknown := keywords.keys() - flags.keys():
            raise InputError(f"solve has no argument {min(unknown)}. Solver options go in options={{...}}.")
        flags |= keywords

        began, contents = time.perf_counter(), read_contents(model)
        with serial_blas(), Checkpoint(model, contents) as checkpoint:
            nlp, path = DesignNLP(contents), _Path()
            try:
                with time_limit(seconds):
                    outcome, start = self._optimise(nlp, options, flags["tee"], path)
            except TimeoutError:
                outcome = Outcome(
                    nlp.start, Condition.maxTimeLimit, f"The time limit of {seconds} s was reached."
                )
            finally:
                self.iterates = path.table(nlp)
            results = describe(self.name, model, nlp, outcome, path.iterations, path.rounds)
            vars(results)["iterates"] = self.iterates
            if outcome.is_optimal:
                if flags["check_gain"] and nlp.rows.has_objective:
                    remaining = seconds and seconds - (time.perf_counter() - began)
                    _check_gain(nlp, start, outcome, results, remaining)
                _deliver(model, contents, nlp, outcome, results, flags["load_solutions"])
                # A solution that is not loaded still keeps its loadings, so that it can be loaded later.
                checkpoint.keep(variables=flags["load_solutions"])
        results.solver.wallclock_time = time.perf_counter() - began
        return results

    def _optimise(
        self, nlp: DesignNLP, options: dict[str, Any], tee: bool, path: _Path
    ) -> tuple[Outcome, Snapshot]:
        with progress("Design", bar=not tee) as report:

            def record(point: Array) -> None:
                path.add(nlp.unscaled(point), objective := nlp.objective(point))
                report(f"round {path.rounds}, objective {objective:.9g}")

            optimise = self._optimiser(nlp, options, tee, record)
            try:
                refresh(nlp, nlp.start)
                start = Snapshot(nlp, nlp.start)
                inside = _inside(nlp)
                nlp.values(inside)
                nlp.choose_units(inside)
            except PyNumeroEvaluationError as error:
                kind = ConvergenceError if isinstance(error.__cause__, ConvergenceError) else InputError
                raise kind(f"The model cannot be evaluated at its starting point: {error}") from error
            no_multipliers = np.zeros(len(nlp.unit) - 1)
            if not nlp.variables or not nlp.rows.has_objective:
                if _is_feasible(nlp, nlp.start):
                    return Outcome(
                        nlp.start, Condition.optimal, "The start is feasible.", no_multipliers
                    ), start
                if not nlp.variables:
                    return Outcome(nlp.start, Condition.infeasible, "Every variable is fixed."), start
            try:
                return run_rounds(nlp, optimise, inside, path.begin_round, self._cautious), start
            except (PyNumeroEvaluationError, ConvergenceError) as error:
                return Outcome(nlp.start, Condition.error, str(error)), start


def _inside(nlp: DesignNLP) -> Array:
    """The start, moved just off its bounds, where a logarithm or a root may have no derivative."""
    margin = 1e-3 * np.minimum(nlp.upper - nlp.lower, 1)
    return np.clip(nlp.start, nlp.lower + margin, nlp.upper - margin)


def _is_feasible(nlp: DesignNLP, point: Array) -> bool:
    try:
        return nlp.violation(point) <= FEASIBLE
    except PyNumeroEvaluationError:
        return False


def _check_gain(
    nlp: DesignNLP, start: Snapshot, outcome: Outcome, results: SolverResults, seconds: float | None
) -> None:
    assert outcome.multipliers is not None
    try:
        with time_limit(seconds):
            gain = check_gain(nlp, start, Snapshot(nlp, outcome.point), outcome.multipliers)
    except TimeoutError:
        results.solver.message += " There was no time left to check the gain."
        return
    sentence = report_gain(results, gain)
    if not start.keeps_within(nlp):
        results.solver.message += " The start did not meet the constraints."
    elif gain.is_within_noise and np.abs(outcome.point - nlp.start).max(initial=0) > 1e-2:
        warn(f"{sentence} Raise draws before relying on this design.", AccuracyWarning)


def _deliver(
    model: Any, contents: Contents, nlp: DesignNLP, outcome: Outcome, results: SolverResults, load: bool
) -> None:
    nlp.move(outcome.point)
    set_values(nlp.variables, nlp.unscaled(outcome.point))
    for lower in contents.lowers:
        lower.tracker.move(lower.tracker.values)  # to full precision
        warn_if_stale(lower.tracker.state, lower.tracker.problem.remedy(lower.tracker.state))
        lower.load_outputs()
    found = duals(contents, nlp, outcome)
    if load:
        load_duals(model, found)
    else:
        add_solution(
            model, results, [*nlp.variables, *(v for lower in contents.lowers for v in lower.outputs)], found
        )


class _Path:
    """The iterates, round by round."""

    def __init__(self) -> None:
        self.rounds = self.iterations = 0
        self._rows: list[list[float]] = []

    def begin_round(self) -> None:
        self.rounds += 1

    def add(self, values: Array, objective: float) -> None:
        self.iterations += bool(self._rows) and self._rows[-1][0] == self.rounds
        self._rows.append([self.rounds, objective, *values.tolist()])

    def table(self, nlp: DesignNLP) -> pd.DataFrame:
        names = ["round", "objective", *(variable.name for variable in nlp.variables)]
        return pd.DataFrame(self._rows, columns=names).rename_axis("iterate")
