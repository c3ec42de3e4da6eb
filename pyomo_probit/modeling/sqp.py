"""`SolverFactory("probit_sqp")`: the paper's choice of method, as SciPy's SLSQP."""

from typing import Any

import numpy as np
import scipy
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.opt import SolverFactory
from pyomo.opt import TerminationCondition as Condition
from scipy.optimize import Bounds, lsq_linear, minimize

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.modeling.nlp import DesignNLP
from pyomo_probit.modeling.rounds import FEASIBLE, Optimiser, Outcome
from pyomo_probit.modeling.solver import DesignSolver, Record

_OPTIONS = {"maxiter": "maxiter", "max_iter": "maxiter", "ftol": "ftol", "tol": "ftol"}
_FAILED = 1e12  # the value at a point that cannot be evaluated, which makes the line search step back
_STATIONARY = 1e-3
_MOST_RESTARTS = 5


@SolverFactory.register("probit_sqp", doc="SciPy's SLSQP for models with a ProbitBlock or any other grey box")
class SqpSolver(DesignSolver):
    name = "probit_sqp"

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in scipy.__version__.split(".")[:2])

    def _optimiser(self, nlp: DesignNLP, options: dict[str, Any], tee: bool, record: Record) -> Optimiser:
        if unknown := options.keys() - _OPTIONS.keys():
            raise InputError(
                f"probit_sqp has no option {min(unknown)}. It has max_iter, tol and max_wall_time."
            )
        settings = {"maxiter": 500, "ftol": nlp.tolerance / 1000} | {
            _OPTIONS[k]: v for k, v in options.items()
        }
        settings["maxiter"] = int(settings["maxiter"])

        def visit(point: Array) -> None:
            record(point)
            if tee:
                print(f"SLSQP  objective {nlp.objective(point):<18.10g} violation {nlp.violation(point):.1e}")

        def optimise(start: Array, lower: Array, upper: Array) -> Outcome:
            # SLSQP also stops when a poor Hessian estimate makes it crawl, so its answer is checked.
            for _ in range(_MOST_RESTARTS):
                before = nlp.values(start)[0]
                found = _slsqp(nlp, start, Bounds(lower, upper), settings, visit)
                start = np.clip(found.x, lower, upper)
                if found.get("status") == 9:
                    return Outcome(start, Condition.maxIterations, "SLSQP reached its iteration limit.")
                if np.abs(start).max() > 1e9:
                    return Outcome(start, Condition.unbounded, "The iterates diverge. Bound the design.")
                if nlp.violation(start) > FEASIBLE:
                    outcome = Outcome(
                        start, Condition.infeasible, f"SLSQP found no feasible point: {found.message}."
                    )
                    continue
                multipliers, slope = _multipliers(nlp, start, lower, upper)
                stalled = found.success and abs(before - nlp.values(start)[0]) <= 10 * settings["ftol"]
                if slope <= max(_STATIONARY, 10 * settings["ftol"] ** 0.5) or (stalled and slope < 0.1):
                    return Outcome(start, Condition.optimal, "SLSQP found a local optimum.", multipliers)
                outcome = Outcome(
                    start, Condition.error, f"SLSQP stopped short of an optimum: {found.message}."
                )
            return outcome

        return optimise


def _slsqp(nlp: DesignNLP, start: Array, bounds: Bounds, settings: dict[str, Any], visit: Record) -> Any:
    low, high = nlp.row_limits
    latest: list[Array] = []

    def values(point: Array) -> Array:
        try:
            return nlp.values(point)
        except PyNumeroEvaluationError:
            return np.r_[_FAILED, np.zeros(len(low))]

    def slopes(point: Array) -> Array:
        """SLSQP takes derivatives only at points that it has accepted."""
        if not latest or (point != latest[0]).any():
            latest[:] = [point.copy()]
            visit(point)
        return nlp.jacobian(point).toarray()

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
        lambda point: values(point)[0],
        start,
        jac=lambda point: slopes(point)[0],
        method="SLSQP",
        bounds=bounds,
        constraints=constraints,
        options=settings,
    )
    slopes(np.clip(found.x, bounds.lb, bounds.ub))
    return found


def _multipliers(nlp: DesignNLP, point: Array, lower: Array, upper: Array) -> tuple[Array, float]:
    """The multipliers that best cancel the objective's gradient, and the steepest slope that is left."""
    jacobian, (low, high) = nlp.jacobian(point).toarray(), nlp.row_limits
    values = np.r_[nlp.values(point)[1:], point]
    at_low, at_high = values - np.r_[low, lower] < 1e-5, np.r_[high, upper] - values < 1e-5
    active, multipliers = at_low | at_high, np.zeros(len(values))
    normals = np.vstack([jacobian[1:], np.eye(len(point))])
    if active.any():
        signs = np.where(at_low, -np.inf, 0)[active], np.where(at_high, np.inf, 0)[active]
        multipliers[active] = lsq_linear(normals[active].T, -jacobian[0], signs, method="bvls").x
    return multipliers[: len(low)], float(np.abs(jacobian[0] + multipliers @ normals).max())
