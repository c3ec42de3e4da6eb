"""Adding draws until an optimum is known as well as was asked.

Its error falls with the root of the draws, so each stage takes as many as the last one's error calls for, and
goes on from that design. That is retrospective approximation (Pasupathy, 2010). The draws go to the origins
that add most to the noise in the Lagrangian.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.allocation import Allocation
from pyomo_probit.equilibrium.tracker import Tracker
from pyomo_probit.errors import ConvergenceError, InputError
from pyomo_probit.modeling.local.attempt import Result
from pyomo_probit.modeling.local.rounds import Method
from pyomo_probit.modeling.local.starts import with_helpers_fitted
from pyomo_probit.modeling.program.contents import LowerLevel, read_contents
from pyomo_probit.modeling.program.point import Point, starting_point
from pyomo_probit.modeling.program.program import Program
from pyomo_probit.modeling.solvers.other_draws import Check, checked
from pyomo_probit.modeling.solvers.path import OutOfIterations, Path
from pyomo_probit.network.checks import two_figures

MOST_GROWTH = 256  # times the problem's own draws

_AIM = 0.85
"""Of the error that is wanted. The error is only an estimate, and falling just short costs a whole stage."""

_LONGEST_STAGE = 16
"""The most that a stage should divide the variance by. Beyond it, one half way there measures it again."""


class Stage(NamedTuple):
    """A verified optimum on one number of draws."""

    result: Result
    check: Check


def start_of(program: Program) -> Point:
    return with_helpers_fitted(starting_point(program), program.task, program.is_unset)


def sharpened(
    model: Any,
    stage: Stage,
    precision: float,
    optimise: Callable[[Point], Result],
    method: Method,
    path: Path,
) -> Stage:
    """The last stage that was verified. If it misses the precision, its check says why."""
    first = [each.allocation.mean for each in stage.result.point.trackers]
    stakes = cache(partial(_stakes, stage.result))
    grown, seconds = 1.0, path.seconds
    while not (relative_error := stage.check.relative_error) <= precision:
        if math.isnan(relative_error):
            return _short_of(stage, precision, "its error, or its gain over the base design, is not known")
        if grown >= MOST_GROWTH:
            return _short_of(stage, precision, f"{MOST_GROWTH} times the draws did not suffice")
        began = time.monotonic()
        try:
            now = [each.allocation for each in stage.result.point.trackers]
            grow = partial(_grown, now, stakes(), first)
            cut = (min(relative_error, MOST_GROWTH) / (_AIM * precision)) ** 2
            seconds_left = seconds * grow(cut)[1] / grown
            following, grown = grow(cut if cut <= _LONGEST_STAGE else min(math.sqrt(cut), _LONGEST_STAGE))
            path.begin_stage(
                f"{grown:.3g} times the draws, from an error of {relative_error:.1%}", seconds_left
            )
            start, present = _with_more_draws(model, stage.result.point, following)
            result = optimise(present)
            if not result.is_optimal:
                return _short_of(stage, precision, f"more draws gave no optimum ({result.message})")
            check = checked(start, result, method)
        except (TimeoutError, OutOfIterations) as limit:
            which = "time" if isinstance(limit, TimeoutError) else "iteration"
            return _short_of(stage, precision, f"the {which} limit was reached")
        except (InputError, ConvergenceError, PyNumeroEvaluationError) as error:
            return _short_of(stage, precision, f"more draws failed ({error})")
        if check.failure:
            return _short_of(stage, precision, check.failure)
        stage, seconds = Stage(result, check), time.monotonic() - began
    stage.check.accept()
    return stage


def _short_of(stage: Stage, precision: float, reason: str) -> Stage:
    share = stage.check.relative_error
    reached = f" It is known to {two_figures(100 * share)}% of its gain." if math.isfinite(share) else ""
    reason = stage.check.failure or reason
    stage.check.fall_short(f"The optimum is not known to precision={precision:g}: {reason}.{reached}")
    return stage


def _stakes(result: Result) -> list[Array]:
    """Each origin's stake in the Lagrangian, as an array for each equilibrium."""
    assert result.verdict is not None
    point = result.point
    on_columns = point.on_columns(result.verdict.weights(point.program.task))
    return [
        tracker.stakes(np.bincount(wiring.outputs, on_columns[wiring.columns], len(tracker.outputs)))
        for wiring, tracker in zip(point.program.wirings, point.trackers)
    ]


def _grown(
    now: list[Allocation], stakes: list[Array], first: list[int], cut: float
) -> tuple[list[Allocation], float]:
    """The draws that divide each variance by `cut`, and their greatest multiple of the `first`."""
    grown = [own.grown(its, cut, MOST_GROWTH * draws) for own, its, draws in zip(now, stakes, first)]
    return grown, max(own.mean / draws for own, draws in zip(grown, first))


def _with_more_draws(model: Any, present: Point, allocations: list[Allocation]) -> tuple[Point, Point]:
    """The model's start and this design, in the program as it reads with today's outputs on those draws."""
    trackers = [each.with_draws(allocation) for each, allocation in zip(present.trackers, allocations)]
    with _holding(present.program.levels, [each.at_base() for each in trackers]):
        start = start_of(Program(read_contents(model)))
    return start, replace(start, values=present.values, trackers=tuple(trackers))


@contextmanager
def _holding(levels: Sequence[LowerLevel], trackers: Sequence[Tracker]) -> Iterator[None]:
    """The model has these loadings only meanwhile, since a solve changes it last."""
    own = [level.tracker for level in levels]
    try:
        for level, tracker in zip(levels, trackers):
            level.adopt(tracker)
        yield
    finally:
        for level, tracker in zip(levels, own):
            level.adopt(tracker)
