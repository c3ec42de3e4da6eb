"""What a solver says of an optimum, once it has been checked with draws that it was not tuned to."""

from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.results.replicated import Replicated, is_noise
from pyomo_probit.errors import AccuracyWarning, warn
from pyomo_probit.modeling.local.remedies import with_kinks_rounded
from pyomo_probit.modeling.local.starts import at_the_base_design
from pyomo_probit.modeling.local.verify import Verdict, is_feasible, verify
from pyomo_probit.modeling.noise.conditions import OtherDraws
from pyomo_probit.modeling.noise.optimum import objective_weights, optimum_errors
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.network.checks import listing, two_figures

_VAGUE = 0.05
"""Of the gain over the base design. An optimum that is known less well than this earns a warning."""


class Check:
    """`solver` is that part of the results, which gets the figures and a sentence on each finding."""

    def __init__(self, end: Point, verdict: Verdict, solver: Any) -> None:
        self._end, self._verdict, self._solver = end, verdict, solver
        self._program = end.program
        self._draws = OtherDraws(end)

    def run(self, start: Point, rival: Point | None) -> Array:
        """The standard error of each variable."""
        program, end, verdict = self._program, self._end, self._verdict
        task = program.task.holding(program.is_integer, end.values)
        if program.graph.has_kinks:
            end = with_kinks_rounded(end, task, tuning.VERIFIED / 10)
            verdict = verify(end, task)
        errors = optimum_errors(end.freeing(task.is_free), task, verdict, self._draws)
        if program.has_objective and np.isfinite(start.rows[0]):  # The logarithm of a zero start is not.
            self._check_gain(start)
        if errors is None:
            self._say(f"Its errors need a Hessian, in at most {tuning.DENSE_VARIABLES:,} free variables.")
        elif program.has_objective:
            self._check_optimum(errors.objective)
            flat = np.flatnonzero(np.isinf(errors.variables) & program.is_input)
            if names := [program.variables[number].name for number in flat]:
                self._say(f"The model does not determine {listing(names, 3)}.")
        if rival is not None:
            self._check_rival(rival)
        self._check_constraints()
        return np.where(task.is_free, np.nan, 0.0) if errors is None else errors.variables

    def _say(self, sentence: str) -> None:
        self._solver.message += f" {sentence}"

    def _gain_over(self, other: Point) -> tuple[float, float]:
        """With its standard error. Both designs see the same other draws, so most of the noise cancels."""
        with suppress(PyNumeroEvaluationError):  # A pair's draws change with its listed routes.
            other = other.on_loadings_of(self._end)
        change = (self._objective(self._end) - self._objective(other)).independent()
        return 0.0 - self._program.task.sign * float(change.value[0]), float(change.standard_error[0])

    def _objective(self, point: Point) -> Replicated:
        weights = objective_weights(point, self._program.task.holding(self._program.is_integer, point.values))
        return self._draws.rows(point).map(lambda changes: point.rows[0] + weights[None] @ changes)

    def _check_gain(self, start: Point) -> None:
        solver = self._solver
        solver.gain, solver.gain_standard_error = gain, error = self._gain_over(start)
        solver.gain_within_noise = bool(error and is_noise(gain, error))
        self._say(describe_gain(solver))
        if not is_feasible(self._program.task.violation(start.rows), self._verdict.scales):
            self._say("The start did not meet the constraints.")

    def _check_optimum(self, shortfall: float) -> None:
        solver = self._solver
        solver.optimum_error = error = float(np.hypot(shortfall, np.nan_to_num(solver.gain_standard_error)))
        if error <= tuning.FEASIBLE * self._verdict.scales.unit[0]:
            self._say("Sampling leaves no doubt about the optimum.")
            return
        at_stake = np.nan
        with suppress(PyNumeroEvaluationError):
            at_stake = abs(self._end.rows[0] - at_the_base_design(self._end).rows[0])
        sentence = f"The optimum is known to within about {two_figures(error)}"
        if error < at_stake < np.inf:
            sentence += f", which is {two_figures(100 * error / at_stake)}% of the gain over the base design"
        elif at_stake <= error:
            sentence += ", so the gain over the base design is within the noise"
        self._say(f"{sentence}.")
        if error > _VAGUE * at_stake + tuning.AIMED * self._verdict.scales.unit[0]:
            warn(f"{sentence}. Raise draws to cut the noise before relying on this design.", AccuracyWarning)

    def _check_rival(self, rival: Point) -> None:
        lead, error = self._gain_over(rival)
        if lead <= 0 or is_noise(lead, error):
            differing = np.flatnonzero(self._program.is_integer & (rival.values != self._end.values))
            owners = (self._program.variables[i] for i in differing)
            names = dict.fromkeys(self._program.choices.owner.get(each, each).name for each in owners)
            self._say(f"A rival choice, which differs in {listing(names, 4)}, is as good within the noise.")

    def _check_constraints(self) -> None:
        """The message names each that is missed by more than its error. Chance must not explain a warning."""
        program, task, verdict = self._program, self._program.task, self._verdict
        changes = self._draws.rows(self._end)
        missed = task.violation(self._end.rows + changes.unbiased)
        error = changes.margin(1 / 6)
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
        self._say(sentence)
        by_chance = changes.margin(0.01 / max(int(np.count_nonzero(verdict.multipliers)), len(rows)))
        if (missed > by_chance + tuning.VERIFIED * unit)[rows].any():
            warn(f"{sentence} Raise draws, or leave a margin.", AccuracyWarning)


def describe_gain(solver: Any) -> str:
    noise = ", which is within the noise" * solver.gain_within_noise
    error = two_figures(solver.gain_standard_error)
    return f"The gain over the start is {solver.gain:.6g} with standard error {error}{noise}."
