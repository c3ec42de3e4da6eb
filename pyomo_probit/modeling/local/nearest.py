"""The point that comes nearest to meeting the constraints, by least squares of their scaled violations."""

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.opt import TerminationCondition as Condition
from scipy.optimize import least_squares
from scipy.sparse import diags_array

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.modeling.local.scaled import Outcome, Scaled

_MOST_FITTING_STEPS = 100  # A few nearly always do.


def least_violation(problem: Scaled) -> Outcome:
    """An `Optimiser` that ignores the objective."""
    x = problem.start
    if len(x) and problem.violation(x) > tuning.FEASIBLE / 10:
        x = _fit(problem)
    if problem.violation(x) <= tuning.FEASIBLE:
        return Outcome(problem.at(x), Condition.optimal, "The constraints are met.")
    return Outcome(problem.at(x), Condition.infeasible, "No feasible point was found.")


def _fit(problem: Scaled) -> Array:
    shift = problem.start - 1  # SciPy's first step is as long as its start is far from zero.

    def sides(y: Array) -> tuple[Array, Array]:
        values = problem.values(y + shift)[1:]
        return np.maximum(values - problem.row_upper, 0), np.maximum(problem.row_lower - values, 0)

    def residuals(y: Array) -> Array:
        try:
            return np.subtract(*sides(y))
        except PyNumeroEvaluationError:
            return np.full(len(problem.row_lower), np.inf)

    def jacobian(y: Array) -> Array:
        is_missed = np.add(*sides(y)) + (problem.row_lower == problem.row_upper) > 0
        slopes = diags_array(1.0 * is_missed) @ problem.jacobian(y + shift)[1:]
        return slopes.toarray() if len(y) <= tuning.DENSE_VARIABLES / 4 else slopes

    bounds = problem.lower - shift, problem.upper - shift
    with np.errstate(divide="ignore", invalid="ignore"):  # on reaching a residual of exactly zero
        found = least_squares(
            residuals,
            np.clip(problem.start - shift, *bounds),
            jacobian,
            bounds,
            "dogbox",
            ftol=max(problem.tolerance * (problem.tolerance > tuning.SMOOTH_TOLERANCE), 1e-10),
            xtol=1e-13,
            gtol=1e-13,
            max_nfev=_MOST_FITTING_STEPS,
        )
    return found.x + shift
