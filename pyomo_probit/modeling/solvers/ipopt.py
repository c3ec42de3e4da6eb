"""`SolverFactory("probit_ipopt")`: IPOPT through cyipopt, with no need for the ASL library."""

import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from numbers import Real
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from pyomo.common.tee import capture_output
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.opt import TerminationCondition as Condition
from scipy.sparse import csr_array, tril

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError, require
from pyomo_probit.modeling.local.scaled import Optimiser, Outcome, Scaled
from pyomo_probit.modeling.solvers.solver import DesignSolver

_INVALID_OPTION = -12
_ENDINGS = {
    0: (Condition.optimal, "IPOPT found a local optimum."),
    1: (Condition.optimal, "IPOPT found a local optimum, to its acceptable tolerance."),
    2: (Condition.infeasible, "IPOPT converged to a point that is locally infeasible."),
    4: (Condition.unbounded, "The iterates diverge. Bound the design."),
    6: (Condition.optimal, "IPOPT found the feasible point of a square problem."),
    5: (Condition.optimal, "IPOPT found a local optimum, to the precision of the equilibria."),
    -1: (Condition.maxIterations, "IPOPT reached its iteration limit."),
    -4: (Condition.maxTimeLimit, "IPOPT reached its time limit."),
}
_ROUGH = 1e-3
_STALLED_STEPS = 6
"""Above this tolerance, equilibria are solved so roughly that IPOPT can wander for hundreds of steps. It is
stopped once this many feasible iterates have left the objective within half of the tolerance."""

_LAST_STEP = 0.1
"""Of a round's gain so far. A trust region needs only most of the gain that its model offers. So on a large
network, a step that adds less than this to a design that must be sampled anyway is the round's last."""

# IPOPT prints a complaint when an option has the wrong type, so the likelier type is tried first.
_INTEGER_OPTION = re.compile(
    r"iter|level|steps|history|skipping|trigger|resets|soc$|soc_method|percent|order"
)


class IpoptSolver(DesignSolver):
    name = "probit_ipopt"

    def available(self, exception_flag: bool = False) -> bool:
        try:
            _cyipopt()
        except ImportError:
            if exception_flag:
                raise
            return False
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(_cyipopt().IPOPT_VERSION)

    def optimiser(self, options: dict[str, Any], tee: bool) -> Optimiser:
        if "output_file" not in options:
            return partial(_optimise, options, tee)
        log = Path(options["output_file"])
        log.write_bytes(b"")
        return partial(_optimise_into, log, options, tee)


def _optimise_into(log: Path, options: dict[str, Any], tee: bool, scaled: Scaled) -> Outcome:
    """IPOPT starts its `output_file` afresh in every round, so each round's is added to the user's."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, log.open("ab") as whole:
        part = Path(folder, "round.log")
        part.touch()
        try:
            return _optimise(options | {"output_file": str(part)}, tee, scaled)
        finally:
            whole.write(part.read_bytes())


def _optimise(options: dict[str, Any], tee: bool, scaled: Scaled) -> Outcome:
    cyipopt = _cyipopt()
    callbacks = _Callbacks(scaled, cyipopt.CyIpoptEvaluationError)
    limits = scaled.lower, scaled.upper, scaled.row_lower, scaled.row_upper
    problem = cyipopt.Problem(len(scaled.start), len(scaled.row_lower), callbacks, *limits)
    for name, value in (_defaults(scaled, tee) | options).items():
        _set_option(problem, name, value)
    if not scaled.has_hessian:
        problem.add_option("hessian_approximation", "limited-memory")
    with capture_output(sys.stdout, capture_fd=True) if tee else nullcontext():
        x, info = problem.solve(scaled.start)
    if callbacks.stop is not None:
        raise callbacks.stop
    if info["status"] == _INVALID_OPTION:
        problem.add_option("print_level", 1)
        with capture_output(capture_fd=True) as said:
            problem.solve(scaled.start)
        raise InputError(f"IPOPT refuses the options {options}: {' '.join(said.getvalue().split())}")
    condition, message = _ENDINGS.get(info["status"], (Condition.error, info["status_msg"].decode()))
    return Outcome(scaled.at(x), condition, message)


def _cyipopt() -> ModuleType:
    return require("cyipopt", "ipopt", 'SolverFactory("probit_ipopt"), unlike "probit_sqp",')


def _defaults(scaled: Scaled, tee: bool) -> dict[str, Any]:
    """The problem is scaled already. Only the objective is passed unscaled, so that the log shows it."""
    tolerance = scaled.tolerance
    unit = scaled.unit
    return {
        "print_level": 5 if tee else 0,
        "sb": "yes",
        "nlp_scaling_method": "none",
        "obj_scaling_factor": 1 / unit,
        "tol": tolerance,
        "acceptable_tol": (100 if tolerance < 1e-5 else 3) * tolerance,
        "acceptable_iter": 8 if tolerance < 1e-5 else 3,
        "dual_inf_tol": unit,
        "compl_inf_tol": 1e-4 * unit,
        "acceptable_compl_inf_tol": 1e-3 * unit,
        "constr_viol_tol": 1e-7,
        "acceptable_constr_viol_tol": 1e-6,
        "bound_relax_factor": 0.0,
        "bound_push": 1e-2,
        "bound_frac": 1e-1 if tolerance > _ROUGH else 1e-2,
        "mu_init": float(np.clip(2 * tolerance, 1e-3, 1e-2)),
        "bound_mult_init_method": "mu-based",
        "diverging_iterates_tol": 1e9,
        "max_iter": 500,
    }


def _set_option(problem: Any, name: str, value: Any) -> None:
    forms = [value]
    if isinstance(value, str):  # Other Pyomo solvers pass every option as text.
        with suppress(ValueError):
            value = float(value)
    if isinstance(value, bool):
        forms = ["yes" if value else "no"]
    elif isinstance(value, Real):
        forms.insert(0, float(value))
        if float(value).is_integer():
            forms.insert(
                0 if _INTEGER_OPTION.search(name) and not name.endswith("tol") else 1, int(float(value))
            )
    for form in forms:
        try:
            return problem.add_option(name, form)
        except TypeError:
            continue
    raise InputError(f"IPOPT has no option {name}, or does not accept {value!r} for it.")


class _Callbacks:
    """cyipopt's view of the problem. After any exception but a failed point, it winds IPOPT down."""

    def __init__(self, scaled: Scaled, failed: type) -> None:
        self._scaled = scaled
        self._failed = failed
        jacobian, hessian = scaled.patterns()
        self._jacobian_at = jacobian[1:].nonzero()
        self._hessian_at = tril(hessian).nonzero()
        self._latest: Array | None = None
        self._objectives: list[float] = []
        self.stop: BaseException | None = None

    def _guarded(self, compute: Callable[[], Any]) -> Any:
        if self.stop is None:
            try:
                return compute()
            except PyNumeroEvaluationError:
                pass
            except BaseException as error:
                self.stop = error
        raise self._failed()

    def objective(self, point: Array) -> float:
        return self._guarded(lambda: self._scaled.values(point)[0] * self._scaled.unit)

    def gradient(self, point: Array) -> Array:
        self._latest = point.copy()
        return self._guarded(lambda: self._scaled.jacobian(point)[:1].toarray()[0] * self._scaled.unit)

    def constraints(self, point: Array) -> Array:
        return self._guarded(lambda: self._scaled.values(point)[1:])

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self._jacobian_at

    def jacobian(self, point: Array) -> Array:
        self._latest = point.copy()
        return self._guarded(lambda: _entries(self._scaled.jacobian(point)[1:], self._jacobian_at))

    def hessianstructure(self) -> tuple[Array, Array]:
        return self._hessian_at

    def hessian(self, point: Array, multipliers: Array, on_objective: float) -> Array:
        weights = np.r_[on_objective * self._scaled.unit, multipliers]
        return self._guarded(lambda: _entries(self._scaled.hessian(point, weights), self._hessian_at))

    def intermediate(self, _mode: int, _number: int, objective: float, violation: float, *_: Any) -> bool:
        """IPOPT takes derivatives only at points that it has accepted, so the latest is the iterate."""
        if self.stop is None and self._latest is not None:
            try:
                self._scaled.accept(self._latest)
            except PyNumeroEvaluationError:
                pass
            except BaseException as error:
                self.stop = error
        self._objectives.append(objective / self._scaled.unit if violation <= tuning.FEASIBLE else np.nan)
        return self.stop is None and not (self._scaled.tolerance > _ROUGH and self._has_stalled())

    def _has_stalled(self) -> bool:
        objectives = self._objectives
        gains = objectives[0] - np.array(objectives[-2:])
        if 0 <= gains[-1] - gains[0] < _LAST_STEP * gains[-1] and self._scaled.point.is_stale:
            return True
        is_long = len(objectives) >= 2 * _STALLED_STEPS
        return is_long and bool(np.ptp(objectives[-_STALLED_STEPS:]) < self._scaled.tolerance / 2)


def _entries(matrix: csr_array, at: tuple[Array, Array]) -> Array:
    return np.ravel(csr_array(matrix)[at]) if len(at[0]) else np.zeros(0)
