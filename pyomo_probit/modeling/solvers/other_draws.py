"""A design's gain and its constraints, checked with draws that it was not tuned to."""

from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from scipy.sparse import csr_array
from scipy.special import stdtrit

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.errors import AccuracyWarning, warn
from pyomo_probit.modeling.local.verify import Verdict, is_feasible
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.solvers.reporting import row_duals
from pyomo_probit.network.checks import listing, two_figures

_FRACTION = 1 / 8
_REPLICATES = 4, 12  # The most each have that fraction of the draws. If they must be larger, they are fewer.

_ROUGH_GAIN = 0.1
"""Of the gain. On all routes the noise in a gain is a random walk along the design, so the best of a sample
strays further than a smooth error would take it. Beyond this error, it often loses over 5% of the gain."""


def check_on_other_draws(start: Point, end: Point, verdict: Verdict, solver: Any) -> None:
    """`solver` is that part of the results, which gets the figures and a sentence on each finding."""
    fraction = max([_FRACTION, *(each.traits.least_fraction for each in end.trackers)])
    fewest, most = _REPLICATES
    noise = _column_noise(end, max(round(most * _FRACTION / fraction), fewest))
    if end.program.has_objective and np.isfinite(start.rows[0]):  # The logarithm of a zero start is not.
        _check_gain(start, end, verdict, noise, solver)
    _check_constraints(end, verdict, noise, solver)


def _column_noise(point: Point, replicates: int) -> Array:
    """How far each column moves under other draws, a replicate a column."""
    noise = np.zeros((len(point.columns), replicates))
    for wiring, tracker in zip(point.program.wirings, point.trackers):
        if len(wiring.outputs):
            noise[wiring.columns] = tracker.output_noise(replicates, _FRACTION)[wiring.outputs]
    return noise


def _check_gain(start: Point, end: Point, verdict: Verdict, noise: Array, solver: Any) -> None:
    """Both designs see the same other draws, so most of the noise cancels in the difference."""
    task, replicates = end.program.task, noise.shape[1]
    with suppress(PyNumeroEvaluationError):  # A pair's draws change with its routes.
        start = start.on_loadings_of(end)
    before, after = (point.on_columns(1.0 * (np.arange(len(end.rows)) == 0)) for point in (start, end))
    if not after[noise.any(axis=1)].any():  # The objective feels the outputs only through constraints.
        before = after = end.on_columns(-row_duals(task, verdict))
    gains = task.sign * (
        start.rows[0] - end.rows[0] + before @ _column_noise(start, replicates) - after @ noise
    )
    solver.gain = gain = float(gains.mean())
    solver.gain_standard_error = error = float((gains - gains[0]).std(ddof=1) / np.sqrt(replicates))
    solver.gain_within_noise = bool(abs(gain) < stdtrit(replicates - 1, 0.975) * error)
    sentence = f"The gain over the start is {gain:.6g} with standard error {two_figures(error)}"
    is_rough = end.slope_error > 0 and error > _ROUGH_GAIN * abs(gain)
    if solver.gain_within_noise:
        sentence += ", which is within the noise"
    elif is_rough:
        sentence += ", so noise may have hidden a much better design"
    sentence += "."
    solver.message += f" {sentence}"
    has_moved = (np.abs(end.values - start.values) > tuning.AWAY / 10 * verdict.scales.variable).any()
    if not is_feasible(task.violation(start.rows), verdict.scales):
        solver.message += " The start did not meet the constraints."
    elif (solver.gain_within_noise or is_rough) and has_moved:
        warn(f"{sentence} Raise draws before relying on this design.", AccuracyWarning)


def _check_constraints(end: Point, verdict: Verdict, noise: Array, solver: Any) -> None:
    """The message names each that is missed by more than its error. Chance must not explain a warning."""
    program, task, replicates = end.program, end.program.task, noise.shape[1]
    changes = end.row_slopes(csr_array(noise)).toarray()
    missed = task.violation(end.rows + changes.mean(axis=1))
    ratio = max([0.0, *(each.variance_ratio(_FRACTION) for each in end.trackers)])
    error = changes.std(axis=1, ddof=1) * np.sqrt(
        ratio + 1 / replicates
    )  # the design's draws and the check's
    # An equality that only defines a helper variable moves that variable, unless a limit on it binds.
    pattern = program.patterns[0]
    in_objective = pattern[[0]].toarray()[0] > 0
    has_helper, feeds = (pattern @ (~program.is_input & each) > 0 for each in (True, in_objective))
    defines = (task.row_lower == task.row_upper) & has_helper & (feeds | (verdict.multipliers == 0))
    unit = verdict.scales.unit
    rows = np.flatnonzero(~defines & (missed > error + tuning.VERIFIED / 10 * unit))
    if not len(rows):
        return
    worst = rows[np.argsort(-missed[rows] / unit[rows])].tolist()
    misses = (
        f"{program.row_name(row)} by {missed[row]:.3g} (standard error {two_figures(error[row])})"
        for row in worst
    )
    sentence = f"Under other draws the design misses {listing(misses, 3)}."
    solver.message += f" {sentence}"
    chance = stdtrit(replicates - 1, 1 - 0.01 / max(int(np.count_nonzero(verdict.multipliers)), len(rows)))
    if (missed > chance * error + tuning.VERIFIED * unit)[rows].any():
        warn(f"{sentence} Raise draws, or leave a margin.", AccuracyWarning)
