"""The solvers under the interface of `pyomo.contrib.solver`."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.config import ConfigValue
from pyomo.common.tee import TeeStream, capture_output
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.results import Results, SolutionStatus
from pyomo.contrib.solver.common.results import TerminationCondition as Condition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.opt import SolverFactory

_CONDITIONS = {
    "optimal": Condition.convergenceCriteriaSatisfied,
    "locallyOptimal": Condition.convergenceCriteriaSatisfied,
    "infeasible": Condition.locallyInfeasible,
    "unbounded": Condition.unbounded,
    "maxTimeLimit": Condition.maxTimeLimit,
    "maxIterations": Condition.iterationLimit,
    "maxEvaluations": Condition.iterationLimit,
    "userInterrupt": Condition.interrupted,
}
_STATUSES = {"optimal": SolutionStatus.optimal, "bestSoFar": SolutionStatus.feasible}


class ContribSolver(SolverBase):
    """`results.extra_info` has the solver's `message`, its `design`, and the errors of its gain."""

    CONFIG = SolverBase.CONFIG()
    CONFIG.declare("precision", ConfigValue(None, description="As for the solver of the same name."))

    def available(self) -> Availability:
        return Availability.FullLicense if SolverFactory(self.name).available() else Availability.NotFound

    def version(self) -> tuple[int, ...]:
        return SolverFactory(self.name).version()

    def solve(self, model: Any, **keywords: Any) -> Results:
        config = self.config(value=keywords, preserve_implicit=True)
        given = {"options": config.solver_options.value(), "time_limit": config.time_limit}
        given["precision"] = config.precision
        with capture_output(TeeStream(*config.tee)) if config.tee else nullcontext():
            found = SolverFactory(self.name).solve(model, load_solutions=False, tee=bool(config.tee), **given)
        results = Results()
        results.solver_name = self.name
        results.solver_version = self.version()
        results.solver_config = config
        results.timing_info.wall_time = found.solver.wallclock_time
        results.termination_condition = _CONDITIONS.get(
            str(found.solver.termination_condition), Condition.error
        )
        for name in ("message", "gain", "gain_standard_error", "gain_within_noise", "optimum_error", "draws"):
            setattr(results.extra_info, name, getattr(found.solver, name))
        results.extra_info.design = found.design
        results.solution_loader = _Loader(model, found)
        if len(found.solution) and str(found.solution(0).status) in _STATUSES:
            results.solution_status = _STATUSES[str(found.solution(0).status)]
            results.incumbent_objective = (
                found.problem.upper_bound if found.problem.sense > 0 else found.problem.lower_bound
            )
        if config.raise_exception_on_nonoptimal_result and results.solution_status != SolutionStatus.optimal:
            raise NoOptimalSolutionError(found.solver.message)
        if config.load_solutions:
            if results.solution_status == SolutionStatus.noSolution:
                raise NoSolutionError(found.solver.message)
            results.solution_loader.load_solution()
        return results


class _Loader(SolutionLoader):
    def __init__(self, model: Any, found: Any) -> None:
        self._pyomo_model = model
        self._found = found

    def get_number_of_solutions(self) -> int:
        return len(self._found.solution)

    def get_vars(self, vars_to_load: Any = None) -> ComponentMap:
        return self._read("variable", vars_to_load, "Value", lambda variable: variable.value)

    def get_duals(self, cons_to_load: Any = None) -> ComponentMap:
        return self._read("constraint", cons_to_load, "Dual")

    def get_reduced_costs(self, vars_to_load: Any = None) -> ComponentMap:
        return self._read("variable", vars_to_load, "rc")

    def load_import_suffixes(self) -> None:
        super().load_import_suffixes()
        for name, suffix in active_import_suffix_generator(self._pyomo_model):
            if name in ("ipopt_zL_out", "ipopt_zU_out"):
                suffix.update(self._read("variable", None, name))

    def _read(
        self, kind: str, wanted: Any, field: str, if_fixed: Callable[[Any], Any] = lambda _: 0.0
    ) -> ComponentMap:
        """A solution has no entry for a fixed variable."""
        if not len(self._found.solution):
            raise NoSolutionError(self._found.solver.message)
        entries = getattr(self._found.solution(0), kind)
        components = map(self._found._smap.bySymbol.get, entries) if wanted is None else wanted
        return ComponentMap(
            (each, if_fixed(each) if getattr(each, "fixed", False) else entries[each.name][field])
            for each in components
        )
