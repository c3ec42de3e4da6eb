"""`SolverFactory("probit_sqp")`: the paper's choice of method, as SciPy's SLSQP."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import scipy
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.opt import TerminationCondition as Condition
from scipy.optimize import Bounds, minimize

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.modeling.local.scaled import Optimiser, Outcome, Scaled
from pyomo_probit.modeling.solvers.solver import DesignSolver

_STUCK_ITERATIONS = 15
"""SLSQP stops if this many leave the violation as it was. Least squares then settles whether it must be."""

_OPTIONS = {"maxiter": "maxiter", "max_iter": "maxiter", "ftol": "ftol", "tol": "ftol"}
_FAILED = 1e12  # the value at a point that cannot be evaluated, which makes the line search step back


class SqpSolver(DesignSolver):
    name = "probit_sqp"

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in scipy.__version__.split(".")[:2])

    def optimiser(self, options: dict[str, Any], tee: bool) -> Optimiser:
        if unknown := options.keys() - _OPTIONS.keys():
            raise InputError(
                f"probit_sqp has no option {min(unknown)}. It has max_iter, tol and max_wall_time."
            )
        try:
            settings = {_OPTIONS[name]: float(value) for name, value in options.items()}
        except (TypeError, ValueError):
            raise InputError(f"The options of probit_sqp must be numbers, not {options}.") from None
        return partial(_optimise, settings, tee)


class _Stuck(Exception):
    """SLSQP has no test of its own for a problem that is infeasible."""


def _optimise(settings: dict[str, float], tee: bool, scaled: Scaled) -> Outcome:
    """SLSQP has one tolerance, for both the change in the objective and the violation."""
    ftol = settings.get("ftol", min(scaled.tolerance / 1000, tuning.FEASIBLE / 10))
    try:
        with warnings.catch_warnings():  # Older SciPy warns of its own steps, which it then clips.
            warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning)
            found = _slsqp(scaled, {"maxiter": int(settings.get("maxiter", 500)), "ftol": ftol}, tee)
    except _Stuck:
        return Outcome(scaled.point, Condition.infeasible, "SLSQP comes no nearer to a feasible point.")
    x = np.clip(found.x, scaled.lower, scaled.upper)
    point = scaled.at(x)
    if found.get("status") == 9:
        return Outcome(point, Condition.maxIterations, "SLSQP reached its iteration limit.")
    if np.abs(x).max() > 1e9:
        return Outcome(point, Condition.unbounded, "The iterates diverge. Bound the design.")
    if scaled.violation(x) > tuning.VERIFIED:
        return Outcome(point, Condition.infeasible, f"SLSQP found no feasible point: {found.message}.")
    return Outcome(point, Condition.optimal, "SLSQP found a local optimum.")


def _slsqp(scaled: Scaled, settings: dict[str, Any], tee: bool) -> Any:
    low, high = scaled.row_lower, scaled.row_upper
    latest: list[Array] = []  # the last accepted point, and its Jacobian
    violations: list[float] = []

    def values(x: Array) -> Array:
        try:
            return scaled.values(x)
        except PyNumeroEvaluationError:
            return np.r_[_FAILED, np.zeros(len(low))]

    def slopes(x: Array) -> Array:
        """SLSQP takes derivatives only at points that it has accepted."""
        if not latest or (x != latest[0]).any():
            latest[:] = x.copy(), scaled.jacobian(x).toarray()
            scaled.accept(x)
            if tee:
                objective = values(x)[0] * scaled.unit
                print(f"SLSQP  objective {objective:<18.10g} violation {scaled.violation(x):.1e}")
            violations.append(scaled.violation(x))
            recent = violations[-_STUCK_ITERATIONS - 1 :]
            if len(violations) > len(recent) and min(recent[1:]) > max(0.99 * recent[0], tuning.VERIFIED):
                raise _Stuck
        return latest[1]

    def constraint(kind: str, chosen: Array, sign: int, limit: Array) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda point: sign * (values(point)[1:] - limit)[chosen],
            "jac": lambda point: sign * slopes(point)[1:][chosen],
        }

    equal = low == high
    sides = (
        ("eq", equal, 1, low),
        ("ineq", np.isfinite(low) & ~equal, 1, low),
        ("ineq", np.isfinite(high) & ~equal, -1, high),
    )
    constraints = [constraint(*side) for side in sides if side[1].any()]
    found = minimize(
        lambda x: values(x)[0],
        scaled.start,
        jac=lambda x: slopes(x)[0].copy(),
        method="SLSQP",
        bounds=Bounds(scaled.lower, scaled.upper),
        constraints=constraints,
        options=settings,
    )
    slopes(np.clip(found.x, scaled.lower, scaled.upper))
    return found
