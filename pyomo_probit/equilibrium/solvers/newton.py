"""Newton's method on `x = L(g(x))`, for one frozen loading.

The Newton step descends Sheffi and Powell's function `Z = sum(x t - integral of t) - Phi`, whose only
stationary point is the equilibrium, so steps are shortened until `Z` falls. When the variance is so
small that they stay short, the errors are widened, and then narrowed again in stages.

Where links interact there is no such function. A Newton step then stands only if it cuts the residual well.
Otherwise each link feels the others at their present flows, and that problem is solved as above. Repeating
this moves away from an unstable equilibrium, as travellers would.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.equilibrium.solvers.stability import unstable_direction
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.errors import ConvergenceError
from pyomo_probit.runtime.progress import Report, unreported

_MOST_NEWTON_STEPS = 200
_MOST_SHORT_STEPS = 8
_MOST_STAGES = 120
"""It usually takes under ten steps. Many short ones mean that the errors are too narrow to start on, so they
are widened and narrowed in stages: enough to span fourteen decades."""

_PROGRESS = 0.7  # of the least residual so far: what a Newton step must reach where links interact
_PUSH = 0.05  # of the flow on the link that moves most, to leave an unstable equilibrium
_ALWAYS_CHECKED = 100  # Up to this many elements, a test of stability costs less than a solve.

TOLERANCE = 1e-10
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


def solve_newton(start: State, tolerance: float = TOLERANCE, report: Report = unreported) -> State:
    """The equilibrium, to this relative residual or to the limit that rounding sets."""
    if not start.model.has_interactions:
        return _solve_separable(start, tolerance, report)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        state = _solve_interacting(start, tolerance, report)
    return steadied(state, tolerance) if len(state.flow) <= _ALWAYS_CHECKED else state


def steadied(state: State, tolerance: float) -> State:
    """The equilibrium; or if it is unstable, the one that a small push leads to, if that settles."""
    if (direction := unstable_direction(state)) is None:
        return state
    pushed = _moved(state, _PUSH * np.abs(state.flow[np.argmax(np.abs(direction))]) * direction)
    with suppress(ConvergenceError), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return _solve_interacting(pushed, tolerance, unreported, is_leaving=True)
    return state


def _solve_interacting(state: State, tolerance: float, report: Report, *, is_leaving: bool = False) -> State:
    """The equilibrium where links interact.

    While it `is_leaving` an unstable one, it takes no Newton step, which would only lead back there.
    """
    best = state.residual
    share, last = 1.0, np.zeros(len(state.flow))
    for _ in range(_MOST_NEWTON_STEPS):
        while not is_leaving and np.isfinite(residual := state.residual):
            if residual <= tolerance:
                return state
            step = _newton_step(state, tolerance)
            trials = (_moved(state, length * step) for length in (1, 1 / 2))
            if (trial := next((each for each in trials if each.residual <= _PROGRESS * best), None)) is None:
                if _is_rounding(state, step):
                    return state
                break
            state, best = trial, trial.residual
            report(f"residual {best:.1e}")
        solved = _solve_separable(
            state.with_others_held(state.flow), max(min(state.residual, 1) / 100, tolerance), report
        )
        move = solved.flow - state.flow
        if is_leaving and last.any() and move @ move < last @ last / 2:
            is_leaving, best = False, state.residual
        share = share / 2 if move @ last < 0 else min(1.5 * share, 1.0)  # It overshoots if it turns back.
        state, last = replace(state, flow=state.flow + share * move), move
    raise ConvergenceError(
        f"No equilibrium was found: links delay each other so strongly that flows do not settle, most of all "
        f"on {state.model.elements.name(int(np.argmax(np.abs(last))))}. Lower the weights, or raise beta."
    )


def _newton_step(state: State, tolerance: float) -> np.ndarray:
    forcing = max(min(0.1, 10 * state.residual), 0.2 * tolerance / state.residual)
    return state.linear.solver().flow_change(state.excess[:, None], forcing)[:, 0]


def _is_rounding(state: State, step: np.ndarray) -> bool:
    """Whether that is all that is left of the residual."""
    return bool(
        state.residual < 1e-11 or (state.residual < 1e-6 and np.linalg.norm(step) < 1e-13 * state.size)
    )


def _solve_separable(start: State, tolerance: float, report: Report) -> State:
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
                stage, tolerance if homotopy == 1 else max(tolerance, tuning.ROUGH_RESIDUAL), report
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
        step = _newton_step(state, tolerance)
        trial = _moved(state, step)
        if not trial.residual <= best / 2:
            if _is_rounding(state, step):
                return min(state, trial, key=lambda each: each.residual), True
            trial, length = _shortened(state, step, trial)
            short_steps += length < 0.2
            if not length:
                break
        state = trial
        best = min(best, trial.residual)
        report(f"residual {state.residual:.1e}")
    return state, False


def _moved(state: State, step: np.ndarray) -> State:
    """The state after this step. Flows stop at zero, unless the loading itself asks for less."""
    return replace(state, flow=np.maximum(state.flow + step, np.minimum(state.flow + state.excess, 0)))


def _shortened(state: State, step: np.ndarray, trial: State) -> tuple[State, float]:
    """Backtrack from the full step, by parabolas, until `Z` falls enough."""
    slope = -float((state.slopes.flow * state.excess) @ np.where(state.flow > 0, step, np.maximum(step, 0)))
    slope = min(slope, 0.0)
    length = 1.0
    while length > 1e-12:
        risen, rounding = _rise(state, trial)
        if risen <= 1e-4 * length * slope + rounding:
            return trial, length
        guess = -slope * length / (2 * (risen - slope * length)) if np.isfinite(risen) else 0.1
        length *= float(np.clip(guess, 0.2 if slope else 0.5, 0.5))
        trial = _moved(state, length * step)
    return state, 0.0


def _rise(state: State, trial: State) -> tuple[float, float]:
    """The change in `Z`, and the rounding error in it."""
    if not np.isfinite(trial.residual):
        return np.inf, 0.0
    model = state.model
    half = (trial.flow - state.flow) / 2
    times = (model.costs.time(state.design, state.flow + half * (1 + node)) for node in _NODES)
    above_start = half * sum(weight * (time - state.time) for weight, time in zip(_WEIGHTS, times))
    on_links = trial.flow @ (trial.time - state.time) - np.sum(above_start)
    pce, surplus = model.alternatives.pce, state.travel.surplus
    rounding = 1e-14 * (pce @ np.abs(surplus) + state.flow @ state.time)
    return float(on_links + pce @ (trial.travel.surplus - surplus)), float(rounding)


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
