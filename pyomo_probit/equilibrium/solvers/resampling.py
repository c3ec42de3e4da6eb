"""Newton's method on passes: moving a loading's anchor to the equilibrium.

A local model knows only of routes that nearly tied at its anchor. So each step is damped, by adding
`abs(L - x) / radius` to the diagonal of `H`: as if a link would shed its excess flow once its cost had
moved by the radius. The loading is then sampled again, and the step stands if Sheffi and Powell's
function has fallen. The passes share their draws, so that function is the same one throughout. Where
links interact it exists only while each feels the others at fixed flows, so a step is judged with those
held where it ends.

After a change of design the passes are taken with the baseline's lead, and the function is then only as good
as each local model. So the lead is given up if a step fails. Where links are overloaded, a few draws can
move their times further than a change should allow, so passes end once they no longer halve the strain.
"""

import math
import time
from dataclasses import replace

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.solvers.accuracy_warnings import warn_of_jumps
from pyomo_probit.equilibrium.solvers.newton import Report, rise, solve_newton
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.equilibrium.solvers.trust_region import Trial, TrustRegion
from pyomo_probit.loading.interface import Replicate
from pyomo_probit.runtime.progress import logger, time_left

_MOST_PASSES = 40  # Of Newton's method on passes, at one number of draws. It takes three to ten.

_PILOT_NOISE = 4
"""A pilot has few draws, so its flows move in jumps. It ends when a step falls short although it is within
this many times the sampling error, and the reach."""

_COARSE = 1 / 5
_COARSE_NOISE = 8
"""A pilot that cannot have less than this share of the draws saves only about half of a pass, and its jumps
would misplace the times of overloaded links. So it takes its last step from a residual of this many times
its sampling error, which that step cuts to about the error."""

_BLIND_NOISE = 3  # times the sampling error of a mean link
_BLIND_RESPONSE = 0.01  # of a link's change in flow: near ties that would move less than this count as none

_PROGRESS = 3  # About the factor by which a pass cuts the residual, for an estimate of the time left.

_MOST_HALVINGS = 12
_BISECTIONS = 40
"""Of one step: on its length, and to invert the link times, which gives twelve digits."""


def move_anchor(state: State, report: Report, *, pilot: bool = False) -> State:
    """A state whose own frozen equilibrium lies within the range of its loading, if passes can find one."""
    region = TrustRegion(state.loading.traits.reach)
    jumped = None  # the best solution so far that a further pass did not bear out, and by how much
    strained = None  # the last solution, if its flows were near enough but its change was not
    for _ in range(_MOST_PASSES):
        proposal, predicted = _proposal(state, region.radius)
        traits = state.loading.traits
        if pilot and is_coarse(state) and np.linalg.norm(state.excess) < _COARSE_NOISE * traits.noise:
            return proposal
        solved = solve_newton(proposal, tuning.ROUGH_RESIDUAL, report) if proposal.drift <= 1 else proposal
        is_near = solved.drift <= 1 and not _is_blind(state, solved)
        if is_near and solved.strain <= 1:
            allowed = solved.loading.traits.unseen_jump
            if pilot or math.isinf(allowed) or (jump := _jump(solved)) <= allowed:
                return solved
            if jumped is None or jump < jumped[1]:
                jumped = solved, jump
        elif strained is not None and not (is_near and solved.strain < strained.strain / 2):
            return strained.with_lead(strained.loading.lead(strained.costs))
        strained = solved if is_near and solved.strain > 1 else None
        began = time.monotonic()
        sampled = proposal.resampled(pilot=pilot)
        length = min(float(np.abs(proposal.time - state.time).max()) / region.radius, 1.0)
        trial = Trial(predicted, _gain(state, sampled), length)
        logger.debug("Pass to a residual of %.2g: %s in %s", sampled.residual, trial, region)
        if not trial.is_accepted and strained is None and state.has_lead:
            state = state.with_lead(np.zeros(len(state.costs))).resampled()
            continue
        is_noise = np.linalg.norm(proposal.flow - state.flow) < _PILOT_NOISE * traits.noise
        is_short = region.radius <= _PILOT_NOISE * traits.reach and trial.actual_gain < 0.75 * predicted
        region = region.after(trial)
        state = sampled if trial.is_accepted else state
        if pilot and is_noise and is_short:
            return state
        passes = math.log(max(state.residual * state.size / (traits.noise or math.inf), 1), _PROGRESS) + 1
        report(f"residual {state.residual:.1e}, {time_left(passes * (time.monotonic() - began))}")
    if jumped is None:
        return state if pilot else _unsettled(state, report)
    warn_of_jumps(*jumped)
    return jumped[0]


def _unsettled(state: State, report: Report) -> State:
    """When the passes run out, one more tells how wrong the last is. A stale state has its own warning."""
    solved = solve_newton(state, tuning.ROUGH_RESIDUAL, report)
    if not solved.is_stale:
        warn_of_jumps(solved, _jump(solved))
    return solved


def is_coarse(state: State) -> bool:
    """Whether its pilot has one batch for nearly every origin, and still much of the draws."""
    return _COARSE <= state.loading.traits.least_fraction < tuning.LARGEST_PILOT


def _is_blind(state: State, solved: State) -> bool:
    """Whether a link without near ties has moved by more than noise, and by more than its errors span.

    A rival whose errors are as narrow as its own could then have overtaken it unseen.
    """
    traits, layout = state.loading.traits, state.model.layout
    if not traits.slope_error:  # Listed routes show every rival.
        return False
    noise = _BLIND_NOISE * traits.noise / math.sqrt(len(state.flow)) + tuning.ROUGH_RESIDUAL * state.size
    deviation = state.costs[layout.deviation].reshape(-1, layout.elements).min(axis=0)
    added_flow, added_time = np.abs(solved.flow - state.flow), np.abs(solved.time - state.time)
    is_tied = solved.h_diagonal * added_time > _BLIND_RESPONSE * added_flow
    return bool(((added_flow > noise) & (added_time > deviation) & ~is_tied).any())


def _jump(solved: State) -> float:
    """How far the flows would move on, if the loading were sampled again at their costs."""
    excess = solved.redrawn(Replicate(0)).excess
    return float(np.linalg.norm(solved.linear_solver().flow_change(excess[:, None], tuning.ROUGH_STEP)))


def _proposal(state: State, radius: float) -> tuple[State, float]:
    """The damped step on the same loading, shortened until that predicts a gain; and the gain."""
    damping = np.abs(state.excess) / radius
    step = state.damped_step(damping)
    for _ in range(_MOST_HALVINGS):
        held = state.with_others_held(state.flow + step)
        proposal = replace(state, flow=_stepped(held, step, state.h_diagonal + damping))
        if (gain := _gain(state, proposal)) >= 0:
            return proposal, gain
        step = step / 2
    return state, 0.0


def _gain(state: State, trial: State) -> float:
    held = trial.with_others_held(trial.flow)
    return -rise(state.of(held.model), held)[0]


def _stepped(state: State, step: Array, response: Array) -> Array:
    """The flows after a step that is taken in flow on slack links, and in time on steep ones.

    Each link meets `flow + response * time` as the linearised step planned it. Where the time is steep,
    that keeps the planned differences between rival routes, which are far smaller than the times.
    """
    planned = (1 + response * state.slopes.flow) * step
    low, high = np.maximum(np.minimum(planned, 0), -np.maximum(state.flow, 0)), np.maximum(planned, 0)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            added_time = state.model.costs.time(state.design, state.flow + middle) - state.time
            is_short = middle + response * added_time < planned
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return state.flow + low
