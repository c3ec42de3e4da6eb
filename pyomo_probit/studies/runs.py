"""One solve of a copy of the model, described so that any process can run it."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import cloudpickle
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.expr.visitor import identify_variables

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.allocation import Allocation
from pyomo_probit.errors import InputError, as_status
from pyomo_probit.modeling.block import current_values, set_values
from pyomo_probit.modeling.greybox import follower_of
from pyomo_probit.modeling.program.contents import BLOCKS, design_variables, read_contents
from pyomo_probit.modeling.solvers.ipopt import IpoptSolver
from pyomo_probit.modeling.solvers.keywords import read_precision
from pyomo_probit.modeling.solvers.minlp import MinlpSolver, continuous_solver
from pyomo_probit.modeling.solvers.solver import DesignSolver
from pyomo_probit.modeling.solvers.sqp import SqpSolver
from pyomo_probit.network.checks import listing
from pyomo_probit.runtime.threads import one_thread, serial_blas
from pyomo_probit.studies.helpers import value_at_design


@dataclass(frozen=True)
class Run:
    """Optimise objective number `goal` from `start`, or with no goal only evaluate the start.

    `limit` is another objective's number, and a value that it must be no worse than.
    """

    goal: int | None
    start: Array | None = None
    limit: tuple[int, float] | None = None
    cautious: bool = False  # whether to feel the way to the nearest optimum
    has_precision: bool = False  # whether to add the draws that the study's precision takes
    draws: tuple[Allocation, ...] = ()  # by equilibrium, if not the model's own


@dataclass(frozen=True)
class RunResult:
    """`status` is "optimal", "locallyOptimal", "start", or the reason for a failure, which has no values."""

    status: str
    objectives: Array = field(default_factory=lambda: np.zeros(0))
    design: Array = field(default_factory=lambda: np.zeros(0))
    flows: Array = field(default_factory=lambda: np.zeros(0))
    trackers: bytes = b""
    suffixes: dict[str, dict[str, float]] = field(default_factory=dict)  # the duals, by their owners' names
    draws: tuple[Allocation, ...] = ()
    shortfall: str = ""  # why it misses the study's precision, if it does
    run: Run = Run(None)

    @property
    def is_solved(self) -> bool:
        return len(self.objectives) > 0


def failure(error: BaseException) -> RunResult:
    return RunResult(as_status(error))


SOLVERS = {solver.name: solver for solver in (IpoptSolver, SqpSolver, MinlpSolver)}


def default_solver(model: Any) -> str:
    variables = model.component_data_objects(pyo.Var, active=True, descend_into=BLOCKS)
    has_integers = any(not (variable.is_continuous() or variable.fixed) for variable in variables)
    has_sets = pyo.SOSConstraint in model.collect_ctypes(active=True, descend_into=BLOCKS)
    return MinlpSolver.name if has_integers or has_sets else continuous_solver()


class Study:
    """A model, the objectives to report, and the solver. The *design* is every variable but the outputs."""

    def __init__(
        self,
        model: Any,
        objectives: Sequence[Any],
        solver: str | None,
        options: Mapping[str, Any] | None,
        precision: float | None,
    ) -> None:
        self.contents = read_contents(model, with_objective=False)
        self.levels = self.contents.levels
        self.model = model
        self.objectives = list(objectives)
        self.options = dict(options or {})
        every = ComponentSet(model.component_data_objects(pyo.Objective, descend_into=BLOCKS))
        for objective in self.objectives:
            if objective not in every:
                raise InputError(
                    f"{getattr(objective, 'name', objective)} is not an Objective of this model."
                )
        if len(ComponentSet(self.objectives)) < len(self.objectives):
            raise InputError("An objective is listed twice.")
        self.solver = solver or default_solver(model)
        if self.solver not in SOLVERS:
            raise InputError(f"solver is {self.solver!r}; it must be one of {listing(SOLVERS)}.")
        is_search = self.solver == MinlpSolver.name
        self.precision = precision if precision is None else read_precision(precision, is_search=is_search)
        self.new_solver().available(exception_flag=True)
        self.design = design_variables(model, self.levels)

    def new_solver(self) -> DesignSolver:
        return SOLVERS[self.solver]()

    def sign(self, number: int) -> int:
        """The factor that makes less of this objective better."""
        return -1 if self.objectives[number].sense == pyo.maximize else 1

    def design_values(self) -> Array:
        return current_values(self.design, np.full(len(self.design), np.nan))

    def set_design(self, values: Array) -> None:
        values = np.where([variable.is_integer() for variable in self.design], np.round(values), values)
        known = np.flatnonzero(~np.isnan(values))
        set_values([self.design[i] for i in known], values[known])

    def solve(self, goal: int = 0, *, cautious: bool = False, has_precision: bool = False) -> RunResult:
        """Solve the model in place. `goal` is the number of its active objective."""
        solver = self.new_solver()
        solver.is_cautious = cautious
        is_solved, status = self.optimise(solver, self.precision if has_precision else None)
        return (
            replace(self._result(status, goal), shortfall=solver.shortfall)
            if is_solved
            else RunResult(status)
        )

    def optimise(self, solver: DesignSolver, precision: float | None = None) -> tuple[bool, str]:
        """Solve the model in place. Return whether that found an optimum, and the status."""
        results = solver.solve(
            self.model, options=self.options, check_gain=bool(precision), precision=precision
        )
        ending = results.solver.termination_condition
        if ending == pyo.TerminationCondition.userInterrupt:
            raise KeyboardInterrupt  # A search catches it to keep its best design, but the study must stop.
        is_solved = pyo.check_optimal_termination(results)
        return is_solved, str(ending) if is_solved else f"{ending}: {results.solver.message}"

    def perform(self, run: Run) -> RunResult:
        """Carry out a run in place."""
        if run.start is not None:
            self.set_design(run.start)
        with serial_blas():
            for level, draws in zip(self.levels, run.draws):
                level.adopt(level.tracker.with_draws(draws))
        if run.goal is None:
            with serial_blas():
                for level in self.levels:
                    level.load(follower_of(level.box).at(level.values))
            return self._result("start", None)
        for objective in self.model.component_data_objects(pyo.Objective, active=True, descend_into=BLOCKS):
            objective.deactivate()
        self.objectives[run.goal].activate()
        if run.limit is not None:
            other, value = run.limit
            limit = pyo.Constraint(expr=self.sign(other) * (self.objectives[other].expr - value) <= 0)
            self.model.add_component(unique_component_name(self.model, "frontier_limit"), limit)
        return self.solve(run.goal, cautious=run.cautious, has_precision=run.has_precision)

    def _result(self, status: str, goal: int | None) -> RunResult:
        """The variables of the objective that was optimised are part of the design, and keep their values."""
        chosen = [] if goal is None else list(identify_variables(self.objectives[goal].expr))
        contents = read_contents(self.model, with_objective=False)
        method = self.new_solver().method({})
        with serial_blas():
            values = np.array(
                [value_at_design(contents, each, chosen, method) for each in self.objectives], float
            )
        trackers = [level.tracker for level in self.levels]
        flows = np.concatenate(
            [
                np.zeros(0),
                *(tracker.model.classes.pce @ tracker.solution.outputs.flow for tracker in trackers),
            ]
        )
        suffixes = {
            name: {owner.name: dual for owner, dual in suffix.items()}
            for name, suffix in active_import_suffix_generator(self.model)
        }
        draws = tuple(tracker.allocation for tracker in trackers)
        return RunResult(
            status, values, self.design_values(), flows, cloudpickle.dumps(trackers), suffixes, draws
        )

    def load(self, result: RunResult) -> None:
        """Put a run's solution in this model, with its duals and the loadings that it was found on."""
        self.set_design(result.design)
        for level, tracker in zip(self.levels, cloudpickle.loads(result.trackers)):
            level.load(tracker)
        if result.suffixes:
            owners = self.model.component_data_objects((pyo.Var, pyo.Constraint), descend_into=BLOCKS)
            by_name = {owner.name: owner for owner in owners}
            for name, duals in result.suffixes.items():
                self.model.component(name).clear()
                self.model.component(name).update((by_name[owner], dual) for owner, dual in duals.items())

    def pickled(self) -> bytes:
        try:
            return cloudpickle.dumps((self.model, self.objectives, self.solver, self.options, self.precision))
        except Exception as error:
            raise InputError(
                f"Each run needs its own copy of the model, but it cannot be pickled: {error}"
            ) from error


def study_of_its_objective(
    model: Any, solver: str | None, options: Mapping[str, Any] | None, precision: float | None
) -> Study:
    if (objective := read_contents(model).objective) is None:
        raise InputError("The model has no active objective.")
    return Study(model, [objective], solver, options, precision)


def perform(pickled_study: bytes, run: Run, in_worker: bool = False) -> RunResult:
    """Runs start from the same bytes wherever they are, so their results do not depend on the executor."""
    try:
        with one_thread() if in_worker else nullcontext():
            return replace(Study(*cloudpickle.loads(pickled_study)).perform(run), run=run)
    except Exception as error:
        return failure(error)
