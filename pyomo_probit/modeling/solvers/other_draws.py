"""A design's gain and its constraints, checked with draws that it was not tuned to."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.results.replicated import Replicated, is_noise
from pyomo_probit.equilibrium.results.replicates import Replication, plan_for
from pyomo_probit.errors import AccuracyWarning, warn
from pyomo_probit.modeling.local.verify import Verdict, is_feasible
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.solvers.reporting import row_duals
from pyomo_probit.network.checks import listing, two_figures

_ROUGH_GAIN = 0.1
"""Of the gain. On all routes the noise in a gain is a random walk along the design, so the best of a sample
strays further than a smooth error would take it. Beyond this error, it often loses over 5% of the gain."""


def check_on_other_draws(start: Point, end: Point, verdict: Verdict, solver: Any) -> None:
    """`solver` is that part of the results, which gets the figures and a sentence on each finding."""
    plan = plan_for(each.solution for each in end.trackers)._replace(seeks_bias=False)
    rows = _rows(end, plan)
    if end.program.has_objective and np.isfinite(start.rows[0]):  # The logarithm of a zero start is not.
        _check_gain(start, end, verdict, rows - _rows(start, plan), solver)
    _check_constraints(end, verdict, rows, solver)


def _rows(point: Point, plan: Replication) -> Replicated:
    wirings = point.program.wirings
    outputs = [tracker.replicated(plan)[wiring.outputs] for wiring, tracker in zip(wirings, point.trackers)]
    at = np.concatenate([np.zeros(0, int), *(wiring.columns for wiring in wirings)])
    none = np.zeros((0, plan.replicates))

    def rows(cases: Array) -> Array:
        changes = np.zeros((len(point.columns), cases.shape[1]))
        changes[at] = cases - point.columns[at, None]
        return np.nan_to_num(point.rows)[:, None] + point.row_slopes(csr_array(changes)).toarray()

    return Replicated.stacked(Replicated.of(np.zeros(0), none, none), *outputs).map(rows)


def _check_gain(start: Point, end: Point, verdict: Verdict, change: Replicated, solver: Any) -> None:
    """Both designs see the same other draws, so most of the noise cancels in the difference."""
    task = end.program.task
    weights = 1.0 * (np.arange(len(end.rows)) == 0)
    if not change.noise[0].any():  # The objective feels the outputs only through constraints.
        weights = -row_duals(task, verdict)
    found = change.map(lambda rows: change.value[:1, None] + weights[None] @ (rows - change.value[:, None]))
    solver.gain = gain = -task.sign * float(found.unbiased[0])
    solver.gain_standard_error = error = float(found.independent().standard_error[0])
    solver.gain_within_noise = bool(error and is_noise(gain, error))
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


def _check_constraints(end: Point, verdict: Verdict, found: Replicated, solver: Any) -> None:
    """The message names each that is missed by more than its error. Chance must not explain a warning."""
    program, task = end.program, end.program.task
    missed = task.violation(found.unbiased)
    error = found.margin(1 / 6)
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
    by_chance = found.margin(0.01 / max(int(np.count_nonzero(verdict.multipliers)), len(rows)))
    if (missed > by_chance + tuning.VERIFIED * unit)[rows].any():
        warn(f"{sentence} Raise draws, or leave a margin.", AccuracyWarning)
