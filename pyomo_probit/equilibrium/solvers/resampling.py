"""The sampling loop of an equilibrium: a stochastic trust region, as docs/method.md sets out.

A step is Newton's on the local model, damped by adding `abs(L - x) / radius` to the diagonal of `H`: as if a
link would shed its excess flow once its cost had moved by the radius. If the local model's own equilibrium
lies within the radius, the step goes there. The loading is then sampled there, under the same draws.

1. The step is accepted if Sheffi and Powell's function has fallen.
2. A small sample gives way to the full one once a step promises no more than noise would. Any sooner would
   lengthen the last step, whose error no pass confirms and no common draws cancel.
3. The loop stops when the equilibrium of the local model is not stale.

Where rival routes have next to no errors, each sample sends all their trips one way, and the steps go round
in a circle. If they run out, the narrowest errors are widened, and then narrowed again in stages.
"""

import math
import time
from dataclasses import replace

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.solvers.newton import solve_newton
from pyomo_probit.equilibrium.solvers.sampling import completed, resampled
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.equilibrium.solvers.trust_region import Trial
from pyomo_probit.errors import AccuracyWarning, ConvergenceError, warn
from pyomo_probit.runtime.progress import Report, logger, time_left, unreported

_MOST_STEPS = 40  # It takes two to ten. A state that is still stale after these earns a warning.

_WIDEST_TRACE = 0.1
_NARROWING = 4
"""The first stage gives every link an error of at least this share of a trip's deviation, or of its delay.
Each later one divides that by the second figure, which leaves the last stage's rivals near to a tie."""

_SMALL_RESIDUAL = 10 * tuning.ROUGH_RESIDUAL  # A small sample's own noise is over ten times this.

_ADRIFT = 3
"""Times a link's noise and a typical link's together. Chance gives about two, on thousands of steep links."""

_MOST_ANCHORING_STEPS = 10


def settle(state: State, tolerance: float, report: Report = unreported) -> State:
    """The equilibrium on a full sample that is right for its costs, or on the last one that was tried."""
    first_flow = state.flow
    state, is_settled = _steps(state, report)
    if not is_settled:
        state = _through_wider_errors(replace(state, flow=first_flow), report) or state
    return solve_newton(resampled(state) if state.loading.is_small else state, tolerance, report)


def _through_wider_errors(state: State, report: Report) -> State | None:
    """The equilibrium, reached by narrowing the least error of a link in stages; None if a stage fails."""
    if state.loading.lists_routes:  # Its values never jump.
        return None
    least = tuning.TRACE_DEVIATION
    car_equivalents = state.model.segments.pce @ state.demand
    delay = state.flow @ (state.time - state.design.free_flow_time) / (car_equivalents or 1.0)
    widest = _WIDEST_TRACE * max(delay / state.model.problem.trip_deviation, 1)
    for trace in np.geomspace(widest, least, 1 + math.ceil(math.log(widest / least, _NARROWING))):
        wider = replace(state, loading=state.loading.with_trace(trace))
        state, is_settled = _steps(resampled(wider), report)
        if not is_settled:
            return None
    return state


def _steps(state: State, report: Report) -> tuple[State, bool]:
    """The state at which the loop ends, and whether that is a rough equilibrium on a sample that is right."""
    radius = _first_radius(state)
    for _ in range(_MOST_STEPS):
        began = time.monotonic()
        proposal, predicted = _proposal(state, radius)
        over_noise = predicted / _gain_from_noise(state)
        is_small = state.loading.is_small
        gives_way = is_small and over_noise <= 1
        solved = _solved(proposal) if gives_way or not (is_small and proposal.is_stale) else None
        if solved is not None and (np.abs(solved.time - state.time) <= radius).all():
            proposal, predicted = solved, _gain(state, solved)
        if gives_way:
            state = resampled(proposal)
        elif solved is None or solved.is_stale:
            state, radius = _tried(state, proposal, predicted, radius)
            passes = math.log10(np.clip(over_noise, 10, 1e4))  # Each cuts the gain left about ten times.
            report(f"residual {state.residual:.1e}, {time_left(passes * (time.monotonic() - began))}")
        elif (wider := completed(solved)) is not solved:
            state = wider
        elif is_small:
            state = resampled(solved)
        else:
            return solved, True
    return state, False


def renewed(state: State, tolerance: float, beyond: float = 1.0) -> State:
    """The equilibrium on a new loading, if a change of design has left this one behind; otherwise itself."""
    fresh = resampled(state) if state.staleness > beyond else completed(state)
    return state if fresh is state else settle(fresh, tolerance)


def is_adrift(state: State, excess: Array) -> bool:
    """Whether some steep link has more of this excess flow than noise explains.

    The last step of a solve can bring such a link to a tie that the last pass never saw. Its flow is then
    nearly right, but the local model's slopes are too flat to tell how congestion reacts to other draws.
    """
    if state.loading.lists_routes:
        return False
    traits, size = state.loading.traits, np.abs(excess)
    chance = _ADRIFT * (traits.noise + np.sqrt(np.mean(traits.noise**2))) + 1e-6 * state.size
    return bool(((size > chance) & (size * state.slopes.flow > traits.reach)).any())


def anchored(state: State) -> State:
    """A state near this equilibrium, whose sample is taken at its own costs and has no link adrift.

    So its slopes are seen and not extrapolated. It is left short of the local model's equilibrium, since
    that last step is the one that can go astray. Its own draws bring no chance, so it is held twice as close.
    If the steps run out with a link still adrift, it warns.
    """
    state = resampled(replace(state, baseline=None))
    radius = _first_radius(state)
    for _ in range(_MOST_ANCHORING_STEPS):
        if not is_adrift(state, 2 * state.excess):
            break
        state, radius = _tried(state, *_proposal(state, radius), radius)
    if is_adrift(state, state.excess):
        warn(
            "Some very congested links did not settle when the result was checked with other draws. "
            "Changes and gains may be off by more than their stated errors. Compare with another seed.",
            AccuracyWarning,
        )
    return state


def _first_radius(state: State) -> Array:
    return np.full(len(state.flow), 2 * state.loading.traits.reach)


def _tried(state: State, proposal: State, predicted: float, radius: Array) -> tuple[State, Array]:
    """Sample the proposal. Return the state to go on from, and each link's next radius.

    A link whose flow came out as foreseen gets more room, whatever the others did.
    """
    sampled = resampled(proposal, is_small=state.loading.is_small)
    lengths = np.minimum(np.abs(proposal.time - state.time) / radius, 1)
    trial = Trial(predicted, _gain(state, sampled), float(lengths.max()))
    logger.debug("Pass to a residual of %.2g: %s", sampled.residual, trial)
    is_foreseen = np.abs(sampled.excess - proposal.excess) <= np.abs(state.excess) / 4
    growth = np.where(is_foreseen & (lengths > 1 / 2), 3, trial.growth)
    return sampled if trial.is_accepted else state, growth * radius


def _gain_from_noise(state: State) -> float:
    """What a step would promise if the excess flows were sampling error alone."""
    slope = state.slopes.flow
    return (
        float(np.sum(state.loading.traits.noise**2 * slope / (1 + state.linear.h_diagonal * slope)) / 2)
        + 1e-300
    )


def _solved(proposal: State) -> State | None:
    """The local model's own equilibrium, or None if it has none so far from its sample.

    It may be near although a step towards it is stale, as when it empties a link that the start overloaded.
    One damped step leaves a steep link well short of it. So it is worth finding before any full pass.
    """
    try:
        return solve_newton(proposal, _SMALL_RESIDUAL if proposal.loading.is_small else tuning.ROUGH_RESIDUAL)
    except ConvergenceError:
        if proposal.is_stale:
            return None
        raise


def _proposal(state: State, radius: Array) -> tuple[State, float]:
    """The damped step on the same loading, shortened until that predicts a gain; and the gain."""
    damping = np.abs(state.excess) / radius
    step = state.linear.damped_step(state.excess, damping)
    while tuning.ROUGH_RESIDUAL**2 * state.size < np.linalg.norm(step) < np.inf:
        held = state.with_others_held(state.flow + step)
        proposal = replace(state, flow=_stepped(held, step, state.linear.h_diagonal + damping))
        if (gain := _gain(state, proposal)) >= 0:
            return proposal, gain
        step = step / 2
    return state, 0.0


def _gain(state: State, trial: State) -> float:
    """The fall in Sheffi and Powell's function, whose slope in the times is `x - L`, by the trapezoidal rule.

    Its own values would not do: they carry each local model's error over the offset of a change. Where links
    interact, the function exists only while each feels the others at fixed flows.
    """
    trial = trial.with_others_held(trial.flow)
    state = state.of(trial.model)
    return float((state.excess + trial.excess) @ (trial.time - state.time) / 2)


def _stepped(state: State, step: Array, response: Array) -> Array:
    """The flows after a step that is taken in flow on slack links, and in time on steep ones.

    Each link meets `flow + response * time` as the linearised step planned it. Where the time is steep,
    that keeps the planned differences between rival routes, which are far smaller than the times.
    """
    planned = (1 + response * state.slopes.flow) * step
    low, high = np.maximum(np.minimum(planned, 0), -np.maximum(state.flow, 0)), np.maximum(planned, 0)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(40):  # bisections, which give twelve digits
            middle = (low + high) / 2
            added_time = state.model.costs.time(state.design, state.flow + middle) - state.time
            is_short = middle + response * added_time < planned
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return state.flow + low
