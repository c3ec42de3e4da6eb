"""Fitting every pair's demand, held near its prior.

With `theta = log(demand / prior)`, the estimate is the least of

    sum(weight * (flow - count)**2) / noise**2 + sum(theta**2) / deviation**2

so no demand turns negative. `noise` is the one that makes the counts most likely. Each Gauss-Newton step
takes one adjoint solve for each count, and is solved among the counts, which are far fewer than the pairs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.calibration.counts import Counts, countable_flows
from pyomo_probit.equilibrium.derivatives.adjoint import demand_slopes
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.results.equilibrium import solution_of
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.equilibrium.sue import ProbitSUE, model_of
from pyomo_probit.errors import InputError

_MATRIX_STEPS = 8
_LONGEST_MATRIX_STEP = 1.0
_LEAST_COUNT_NOISE = 0.005
"""The Gauss-Newton steps, their greatest length in the logarithm of a pair's demand, and the least error of
a count, as a share of a typical one, which is the flows' own."""


class Matrix(NamedTuple):
    """A fitted demand by pair, in the model's order. Its errors are the linearised model's posterior ones."""

    sue: ProbitSUE
    demand: Array
    standard_error: Array
    total_error: float


def fit_matrix(sue: ProbitSUE, counts: Counts, deviation: float, report: Callable[[str], None]) -> Matrix:
    if model_of(sue).is_deterministic:
        raise InputError('Fitting the demand needs a beta above 0. Give one, or add "beta" to fit.')
    prior = model_of(sue).base.demand
    root = np.sqrt(counts.weight)
    sums = _on_vehicles(counts, model_of(sue))
    theta = np.zeros(len(prior))
    fitted = sue
    noise = 0.0

    def residual(problem: ProbitSUE) -> Array:
        return root * (counts.value - counts.sums @ countable_flows(solution_of(problem.solve())))

    def misfit(problem: ProbitSUE, at: Array) -> float:
        return float(np.sum((residual(problem) / noise) ** 2) + at @ at / deviation**2)

    for _ in range(_MATRIX_STEPS):
        jacobian = root[:, None] * demand_slopes(_state(fitted), sums) * (prior * np.exp(theta))
        spread, axes = np.linalg.eigh(deviation**2 * jacobian @ jacobian.T)
        spread = np.maximum(spread, 0)
        target = (residual(fitted) + jacobian @ theta) @ axes
        noise = noise or _likeliest_noise(spread, target, float(np.linalg.norm(root * counts.value)))
        step = deviation**2 * (axes @ (target / (spread + noise**2))) @ jacobian - theta
        step /= max(np.abs(step).max() / _LONGEST_MATRIX_STEP, 1)
        before = after = misfit(fitted, theta)
        for length in (1, 1 / 4):
            trial = _with_demand(sue, prior * np.exp(theta + length * step))
            if (found := misfit(trial, theta + length * step)) < before:
                fitted = trial
                theta = theta + length * step
                after = found
                break
        report(f"misfit {after:.5g}")
        if before - after <= tuning.NEGLIGIBLE_GAIN * before:
            break

    demand = prior * np.exp(theta)
    informed = deviation**2 * (axes / np.sqrt(spread + noise**2)).T @ jacobian
    variance = np.maximum(deviation**2 - np.sum(informed**2, axis=0), 0)
    total_variance = deviation**2 * demand @ demand - np.sum((informed @ demand) ** 2)
    return Matrix(fitted, demand, demand * np.sqrt(variance), float(np.sqrt(max(total_variance, 0))))


def _on_vehicles(counts: Counts, model: Model) -> Array:
    """What one vehicle adds to each count, by class, element and count."""
    is_counted = ~model.elements.are(model.elements.charges)
    of_all, *by_class = counts.sums.T.toarray().reshape(-1, is_counted.sum(), len(counts.value))
    sums = np.zeros((len(model.classes), len(model.elements), len(counts.value)))
    sums[:, is_counted] = np.multiply.outer(model.classes.pce, of_all) + (by_class or 0)
    return sums


def _state(sue: ProbitSUE) -> State:
    return solution_of(sue.solve()).differentiable()


def _with_demand(sue: ProbitSUE, demand: Array) -> ProbitSUE:
    """Rows that are not loaded, such as trips within a zone, stay as they are."""
    table = model_of(sue).description.demand.copy()
    table.loc[model_of(sue).pairs.table.index, "demand"] = demand
    return sue.replace(demand=table)


def _likeliest_noise(spread: Array, residual: Array, size: float) -> float:
    """The residuals, along the axes of the prior's effect, are normal with variance `spread + noise**2`."""

    def surprise(log_noise: float) -> float:
        variance = spread + np.exp(2 * log_noise)
        return float(np.sum(np.log(variance) + residual**2 / variance))

    typical = size / np.sqrt(len(residual))
    bounds = np.log(typical * _LEAST_COUNT_NOISE), np.log(max(typical, np.abs(residual).max()))
    return float(np.exp(minimize_scalar(surprise, bounds=bounds, method="bounded").x))
