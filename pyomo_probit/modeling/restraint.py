"""The trust region that a grey box supplies for Pyomo's own `cyipopt`, which has none and expects no noise.

IPOPT's first steps can be a hundred times too long. They land where a toll has emptied its link, and since
nothing has a slope there, IPOPT calls that optimal. So the box declines a trial point far beyond those that
IPOPT has accepted, with the evaluation error that makes it halve its step, and damps the next Hessian.

Near a flat optimum, each sample's noisy slopes promise a gain somewhere else, and IPOPT would go from sample
to sample for ever. So a new sample takes over only if it bears out the gain that the one in use promised. If
it does not, the box keeps that one, and *bends* it to agree with the new sample at the trial point:

    outputs(x) = frozen(x) + sum(missed * (x - centre) @ form @ (x - centre))

This is Levenberg and Marquardt's form of a trust region. Each such step brings IPOPT's optimum nearer to the
centre, until it lies where the sample is true and the bends add no more than noise. The gain is weighed by
the multipliers, which IPOPT gives only with a request for the Hessian.

A new sample or a bend changes the outputs at IPOPT's *iterate* too, the point that its line search sets out
from. Shorter trials would then not tend to the values that IPOPT holds for it, and the search could fail. So
what a trial changes is undone unless IPOPT accepts that trial.

No other caller is affected, so the box tells this one by looking up the stack.
"""

import traceback
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.solvers.trust_region import Trial
from pyomo_probit.equilibrium.tracker import Tracker
from pyomo_probit.errors import ConvergenceError

_INTERFACE = "pyomo.contrib.pynumero.interfaces.cyipopt_interface"

_SIDEWAYS = 1 / 4
"""A bend's curvature across the step that failed, over that along it. At 1, a cliff in one direction would
stop the search in all. At 0, it would take a failed step, and so a sample, for every input."""


class _Bend(NamedTuple):
    """What one poor step adds to the outputs: `missed * (offset @ form @ offset)`."""

    missed: Array  # by output: the new sample's value at the trial point, less the one that was promised
    form: Array  # inputs by inputs


class _Centre(NamedTuple):
    """Where the sample in use took over, and the bends that it has had since."""

    values: Array
    outputs: Array
    bends: tuple[_Bend, ...] = ()


class Call(NamedTuple):
    """A request from Pyomo's own `cyipopt`. A problem and a start together stand for one solve."""

    problem: Any
    start: bytes  # this and the next are the values of all of the problem's variables
    point: bytes
    is_for_values: bool  # and not for derivatives, which IPOPT asks for only where it cannot step back


def call_from_cyipopt() -> Call | None:
    """The request that is being served, if it comes from Pyomo's `cyipopt` and that may step back.

    One from the user's own `intermediate_callback` is not IPOPT's.
    """
    frames = [
        frame for frame, _ in traceback.walk_stack(None) if frame.f_globals.get("__name__") == _INTERFACE
    ]
    if len(frames) < 2 or frames[1].f_code.co_name != "solve" or frames[0].f_code.co_name == "intermediate":
        return None
    callback, solve = (frame.f_locals for frame in frames[:2])
    if getattr(solve["self"], "_halt_on_evaluation_error", True):
        return None
    start, point = (np.asarray(names["x"]).tobytes() for names in (solve, callback))
    return Call(solve["self"], start, point, frames[0].f_code.co_name in ("objective", "constraints"))


class Restraint:
    """What one box remembers of one solve. A copy or a pickle of it is None."""

    def __init__(self, call: Call, tracker: Tracker) -> None:
        self._problem, self._start = weakref.ref(call.problem), call.start
        self._asked: tuple[bytes, Array] | None = call.point, tracker.values
        base = tracker.at_base()
        self._base, self._scales = base.values, base.input_scales()
        self._first_step = np.minimum(base.step_limits(), self._scales)
        self._reached: tuple[Array, Array] | None = None  # the least and the greatest inputs accepted so far
        self._sees_derivatives = False  # If a subclass has its own, no point is seen to be accepted.
        self._declined = 0  # trial points since the last Hessian
        self._centre = _Centre(tracker.values, tracker.output_values)
        self._iterate: tuple[Tracker, _Centre] | None = None  # to go back to, while a trial is pending

    def __reduce__(self) -> tuple[Any, ...]:
        return _nothing, ()

    def is_for(self, call: Call) -> bool:
        return self._problem() is call.problem and self._start == call.start

    def applies(self, call: Call, values: Array) -> bool:
        """Whether the inputs are IPOPT's steps. They are not if a subclass tries several at one point."""
        if self._asked is not None:
            point, inputs = self._asked
            is_another = point == call.point and not np.array_equal(values, inputs)
            self._asked = None if is_another else (call.point, values)
        return self._asked is not None

    def check_step(self, call: Call, values: Array) -> None:
        """Decline a trial point that would more than double the range of an input since the base design.

        IPOPT seldom asks for derivatives at a point that it rejects, so only such a call widens the range.

        Raises:
            PyNumeroEvaluationError: If it would. IPOPT's start, from which it cannot step back, never does.
        """
        least, most = self._reached or (self._base, self._base)
        is_start = call.is_for_values and self._reached is None
        is_accepted = not call.is_for_values and self._reached is not None
        self._sees_derivatives |= not call.is_for_values
        if is_start or is_accepted:
            self._reached = np.fmin(least, values), np.fmax(most, values)
            return
        is_outside = ((values < least - self._room) | (values > most + self._room)).any()
        if call.is_for_values and self._sees_derivatives and is_outside:
            self._declined += 1
            raise PyNumeroEvaluationError("The step is too long for the equilibrium's slopes to hold.")

    @property
    def _room(self) -> Array:
        """How far each input may go beyond the range that it has covered."""
        least, most = self._reached or (self._base, self._base)
        return np.maximum(self._first_step, most - least)

    def damping(self, gradient: Callable[[], Array]) -> Array | float:
        """What to add to the next Hessian, so that a step after a declined one fits without being cut.

        A step that was halved `n` times moved the multipliers only `2**-n` of their way. So the `gradient`
        of `multipliers @ outputs` may be too small by that factor. So is the Hessian, and without damping
        every later step would be cut as short, and the multipliers would never arrive.
        """
        declined, self._declined = self._declined, 0
        if not declined:
            return 0.0
        return np.diag(2.0**declined * np.abs(gradient() * self._room).max() / self._room**2)

    def set_out(self, call: Call, tracker: Tracker, values: Array) -> Tracker:
        """The tracker to reach these values from: that of the iterate, if IPOPT has rejected the last trial.

        The centre and the bends then go back too. A sample that the trial took is dropped, since it could be
        the nearest to the iterate, and take over there. A request for derivatives counts as acceptance.
        """
        if not np.array_equal(values, tracker.values):
            if self._iterate is not None:
                tracker, self._centre = self._iterate
            self._iterate = tracker, self._centre
        if not (call.is_for_values and self._sees_derivatives):
            self._iterate = None
        return tracker

    def followed(
        self, tracker: Tracker, values: Array, multipliers: Array, follow: Callable[[], Tracker]
    ) -> Tracker:
        """The tracker to evaluate at these values: the one that `follow` gives, or one on the old sample.

        A gain is a fall in `multipliers @ outputs`, which is the box's part of IPOPT's Lagrangian.
        """
        if np.array_equal(values, tracker.values):
            return tracker
        fresh, centre = follow(), self._centre
        if fresh.samples.in_use is tracker.samples.in_use:
            return fresh
        is_rival = multipliers.any() and not fresh.state.loading.extends(tracker.state.loading)
        if is_rival and not np.array_equal(values, centre.values):
            with suppress(ConvergenceError):
                frozen = tracker.moved(values)
                missed = fresh.output_values - self.outputs(frozen)
                predicted = abs(multipliers @ (self.outputs(frozen) - centre.outputs))
                if Trial(predicted, predicted - multipliers @ missed).is_poor:
                    self._centre = centre._replace(bends=(*centre.bends, _Bend(missed, self._form(values))))
                    return frozen.keeping_sample_of(fresh)
        self._centre = _Centre(fresh.values, fresh.output_values)
        return fresh

    def outputs(self, tracker: Tracker) -> Array:
        """The tracker's outputs, with the bends."""
        offset = tracker.values - self._centre.values
        return tracker.output_values + sum(
            bend.missed * (offset @ bend.form @ offset) for bend in self._centre.bends
        )

    def jacobian(self, tracker: Tracker) -> Array | float:
        """What the bends add to the Jacobian: outputs by inputs."""
        offset = tracker.values - self._centre.values
        return sum(np.outer(bend.missed, 2 * bend.form @ offset) for bend in self._centre.bends)

    def hessian(self, multipliers: Array) -> Array | float:
        """What the bends add to the Hessian of `multipliers @ outputs`."""
        return sum(2 * (multipliers @ bend.missed) * bend.form for bend in self._centre.bends)

    def _form(self, values: Array) -> Array:
        """The quadratic form in the offset from the centre that is 1 at these values."""
        step = (values - self._centre.values) / self._scales
        along = np.outer(step, step) / (step @ step)
        form = (_SIDEWAYS * np.eye(len(step)) + (1 - _SIDEWAYS) * along) / (step @ step)
        return form / np.outer(self._scales, self._scales)


def _nothing() -> None:
    return None
