"""One solve of a copy of the model, described so that any process can run it."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.common.modeling import unique_component_name

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.modeling.block import ProbitBlockData, current_values, set_values
from pyomo_probit.modeling.contents import BLOCKS, read_contents
from pyomo_probit.modeling.ipopt import IpoptSolver
from pyomo_probit.modeling.solver import DesignSolver
from pyomo_probit.modeling.sqp import SqpSolver
from pyomo_probit.runtime.threads import one_thread, serial_blas


@dataclass(frozen=True)
class Run:
    """Optimise objective number `goal` from `start`, or with no goal only evaluate the start.

    `limit` is another objective's number, and a value that it must be no worse than.
    """

    goal: int | None
    start: Array | None = None
    limit: tuple[int, float] | None = None
    cautious: bool = False  # whether to feel the way to the nearest optimum


@dataclass(frozen=True)
class Result:
    """`status` is "optimal", "start", or the reason for a failure, which has no values."""

    status: str
    objectives: Array = field(default_factory=lambda: np.zeros(0))
    design: Array = field(default_factory=lambda: np.zeros(0))
    flows: Array = field(default_factory=lambda: np.zeros(0))
    trackers: bytes = b""

    @property
    def is_solved(self) -> bool:
        return len(self.objectives) > 0


def failure(error: BaseException) -> Result:
    return Result(f"error: {type(error).__name__}: {' '.join(str(error).split())}")


def default_solver() -> str:
    return (IpoptSolver if IpoptSolver().available() else SqpSolver).name


class Study:
    """A model, the objectives to report, and the solver. The *design* is every variable but the outputs."""

    def __init__(
        self, model: Any, objectives: Sequence[Any], solver: str | None, options: Mapping[str, Any] | None
    ) -> None:
        self.lowers = read_contents(model, with_objective=False).lowers
        self.model, self.objectives, self.options = model, list(objectives), dict(options or {})
        every = ComponentSet(model.component_data_objects(pyo.Objective, descend_into=BLOCKS))
        for objective in self.objectives:
            if objective not in every:
                raise InputError(
                    f"{getattr(objective, 'name', objective)} is not an Objective of this model."
                )
        if len(ComponentSet(self.objectives)) < len(self.objectives):
            raise InputError("An objective is listed twice.")
        self.solver = solver or default_solver()
        if self.solver not in (IpoptSolver.name, SqpSolver.name):
            raise InputError(f'solver is {solver!r}; it must be "{IpoptSolver.name}" or "{SqpSolver.name}".')
        self._new_solver().available(exception_flag=True)
        hidden = ComponentSet()
        for block in model.block_data_objects(descend_into=BLOCKS):
            if isinstance(block, ProbitBlockData):
                hidden.update(
                    [*block._outputs, *block.grey_box.inputs.values(), *block.grey_box.outputs.values()]
                )
        hidden.update(variable for lower in self.lowers for variable in lower.outputs)
        variables = ComponentSet(model.component_data_objects(pyo.Var, active=True, descend_into=BLOCKS))
        self.design = [variable for variable in variables if variable not in hidden]

    def _new_solver(self) -> DesignSolver:
        return IpoptSolver() if self.solver == IpoptSolver.name else SqpSolver()

    def sign(self, number: int) -> int:
        """The factor that makes less of this objective better."""
        return -1 if self.objectives[number].sense == pyo.maximize else 1

    def design_values(self) -> Array:
        return current_values(self.design, np.full(len(self.design), np.nan))

    def set_design(self, values: Array) -> None:
        known = np.flatnonzero(~np.isnan(values))
        set_values([self.design[i] for i in known], values[known])

    def solve(self, *, cautious: bool = False) -> Result:
        """Solve the model in place."""
        solver = self._new_solver()
        solver._cautious = cautious
        results = solver.solve(self.model, options=self.options, check_gain=False)
        if not pyo.check_optimal_termination(results):
            return Result(f"{results.solver.termination_condition}: {results.solver.message}")
        return self._result("optimal")

    def perform(self, run: Run) -> Result:
        """Carry out a run in place."""
        if run.start is not None:
            self.set_design(run.start)
        if run.goal is None:
            with serial_blas():
                for lower in self.lowers:
                    lower.tracker.move(lower.values)
                    lower.tracker.refresh()
                    lower.load_outputs()
            return self._result("start")
        for objective in self.model.component_data_objects(pyo.Objective, active=True, descend_into=BLOCKS):
            objective.deactivate()
        self.objectives[run.goal].activate()
        if run.limit is not None:
            other, value = run.limit
            limit = pyo.Constraint(expr=self.sign(other) * (self.objectives[other].expr - value) <= 0)
            self.model.add_component(unique_component_name(self.model, "frontier_limit"), limit)
        return self.solve(cautious=run.cautious)

    def _result(self, status: str) -> Result:
        values = np.array(
            [pyo.value(objective.expr, exception=False) for objective in self.objectives], dtype=float
        )
        trackers = [lower.tracker for lower in self.lowers]
        flows = np.concatenate([np.zeros(0), *(tracker.state.flow for tracker in trackers)])
        return Result(status, values, self.design_values(), flows, cloudpickle.dumps(trackers))

    def load(self, result: Result) -> None:
        """Put a run's solution in this model, with the loadings that it was found on."""
        self.set_design(result.design)
        for lower, tracker in zip(self.lowers, cloudpickle.loads(result.trackers)):
            lower.tracker.restore(tracker)
            lower.load_outputs()

    def pickled(self) -> bytes:
        try:
            return cloudpickle.dumps((self.model, self.objectives, self.solver, self.options))
        except Exception as error:
            raise InputError(
                f"Each run needs its own copy of the model, but it cannot be pickled: {error}"
            ) from error


def perform(pickled_study: bytes, run: Run, in_worker: bool) -> Result:
    """Runs start from the same bytes wherever they are, so their results do not depend on the executor."""
    try:
        with one_thread() if in_worker else nullcontext():
            return Study(*cloudpickle.loads(pickled_study)).perform(run)
    except Exception as error:
        return failure(error)
