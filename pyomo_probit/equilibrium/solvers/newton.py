"""Newton's method on `x = L(g(x))`, for one frozen loading.

The Newton step descends Sheffi and Powell's function `Z = sum(x t - integral of t) - Phi`, whose only
stationary point is the equilibrium, so steps are shortened until `Z` falls. When the variance is so
small that they stay short, the errors are widened, and then narrowed again in stages.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.errors import ConvergenceError

_MOST_NEWTON_STEPS = 200
_MOST_SHORT_STEPS = 8
_MOST_STAGES = 120
"""It usually takes under ten steps. Many short ones mean that the errors are too narrow to start on, so they
are widened and narrowed in stages: enough to span fourteen decades."""

TOLERANCE = 1e-10
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)

Report = Callable[[str], None]


def solve_newton(start: State, tolerance: float = TOLERANCE, report: Report = lambda note: None) -> State:
    """The equilibrium, to this relative residual or to the limit that rounding sets."""
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        state, converged = _iterate(start, tolerance, report)
        solved, shrink = None, 4.0
        for _ in range(_MOST_STAGES):
            if converged and state.homotopy == 1:
                return state
            if not np.isfinite(state.residual) or state.homotopy > 1e14 or shrink < 1.01:
                break
            if converged:
                solved = replace(state)
            elif solved is not None:
                shrink **= 0.5
            homotopy = 8 * state.homotopy if solved is None else max(solved.homotopy / shrink, 1.0)
            stage = replace(state if solved is None else solved, homotopy=homotopy)
            state, converged = _iterate(
                stage, tolerance if homotopy == 1 else max(tolerance, tuning.PILOT_RESIDUAL), report
            )
        raise ConvergenceError(_diagnosis(state))


def _iterate(state: State, tolerance: float, report: Report) -> tuple[State, bool]:
    best = state.residual
    short_steps = 0
    for _ in range(_MOST_NEWTON_STEPS):
        residual = state.residual
        if residual <= tolerance:
            return state, True
        if not np.isfinite(residual) or short_steps > _MOST_SHORT_STEPS:
            break
        forcing = max(min(0.1, 10 * residual), 0.2 * tolerance / residual)
        step = state.linear_solver().flow_change(state.excess[:, None], forcing)[:, 0]
        trial = _moved(state, step)
        if not trial.residual <= best / 2:
            if residual < 1e-11 or (residual < 1e-6 and np.linalg.norm(step) < 1e-13 * state.size):
                return min(
                    state, trial, key=lambda each: each.residual
                ), True  # Rounding is all that is left.
            trial, length = _shortened(state, step, trial)
            short_steps += length < 0.2
            if not length:
                break
        state = trial
        best = min(best, trial.residual)
        report(f"residual {state.residual:.1e}")
    return state, False


def _moved(state: State, step: np.ndarray) -> State:
    """Flows stop at zero, unless the loading itself asks for less."""
    return replace(state, flow=np.maximum(state.flow + step, np.minimum(state.flow + state.excess, 0)))


def _shortened(state: State, step: np.ndarray, trial: State) -> tuple[State, float]:
    """Backtrack from the full step, by parabolas, until `Z` falls enough."""
    slope = -float((state.slopes.flow * state.excess) @ np.where(state.flow > 0, step, np.maximum(step, 0)))
    slope = min(slope, 0.0)
    length = 1.0
    while length > 1e-12:
        risen, rounding = rise(state, trial)
        if risen <= 1e-4 * length * slope + rounding:
            return trial, length
        guess = -slope * length / (2 * (risen - slope * length)) if np.isfinite(risen) else 0.1
        length *= float(np.clip(guess, 0.2 if slope else 0.5, 0.5))
        trial = _moved(state, length * step)
    return state, 0.0


def rise(state: State, trial: State) -> tuple[float, float]:
    """The change in `Z`, and the rounding error in it."""
    if not np.isfinite(trial.residual):
        return np.inf, 0.0
    model = state.model
    half = (trial.flow - state.flow) / 2
    times = (model.costs.time(state.design, state.flow + half * (1 + node)) for node in _NODES)
    above_start = half * sum(weight * (time - state.time) for weight, time in zip(_WEIGHTS, times))
    on_links = trial.flow @ (trial.time - state.time) - np.sum(above_start)
    weight = model.segments.pce * state.demand
    rounding = 1e-14 * (np.abs(weight) @ np.abs(state.surplus) + state.flow @ state.time)
    return float(on_links + weight @ (trial.surplus - state.surplus)), float(rounding)


def _diagnosis(state: State) -> str:
    worst = int(np.argmax(np.nan_to_num(state.time, nan=np.inf)))
    name = state.model.elements.name(worst)
    on_link = f"{name} takes {state.time[worst]:.3g} at a flow of {state.flow[worst]:.3g}"
    if np.isfinite(state.time).all() and not np.isfinite(state.residual):
        return f"No equilibrium was found: the demand function is not finite where {on_link}."
    return (
        f"No equilibrium was found: the relative residual stopped at {state.residual:.1e}, and {on_link}. "
        "Check that demand and capacity are in the same units, or raise the variance."
    )
