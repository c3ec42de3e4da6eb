"""What a solver says of an optimum, once it has been checked with draws that it was not tuned to."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError

from pyomo_probit import tuning
from pyomo_probit.equilibrium.solvers.replicated import SAMPLING_ONLY, Replicated, is_noise
from pyomo_probit.errors import AccuracyWarning, ConvergenceError, InputError, Said, warn, warnings_noted
from pyomo_probit.modeling.local.attempt import Result
from pyomo_probit.modeling.local.doing_nothing import at_the_base_design
from pyomo_probit.modeling.local.helpers import with_best_helpers
from pyomo_probit.modeling.local.remedies import with_kinks_rounded
from pyomo_probit.modeling.local.rounds import Method
from pyomo_probit.modeling.local.verify import is_feasible, verify
from pyomo_probit.modeling.noise.conditions import OtherDraws
from pyomo_probit.modeling.noise.optimum import is_among_kinks, objective_weights, optimum_errors
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.network.checks import listing, two_figures

_VAGUE = 0.05
"""The share of the gain over the base design above which an optimum's error earns a warning."""

_SINGULAR = 0.01
"""Of the objective's unit: more than a square root curves over the tolerance, and less than a logarithm."""

_AGAINST_TODAY = "Write a limit that is relative to today with the block's `today`, which shares its errors."


def checked(start: Point, result: Result, method: Method, rival: Point | None = None) -> "Check":
    """The check of an optimum on other draws. If it could not be finished, it has a `failure`."""
    check = Check(result)
    try:
        with warnings_noted(are_held_back=True) as check.held_back:
            check.run(start, method, rival)
    except TimeoutError:
        check.failure = "the time limit was reached"
        check.sentences.append("There was no time left to check the gain.")
    except (ConvergenceError, InputError, PyNumeroEvaluationError) as error:
        check.failure = f"it could not be checked with other draws ({error})"
        check.doubts.append(f"The optimum could not be checked with other draws: {error}")
    return check


def replicated_gain(draws: OtherDraws, point: Point, other: Point) -> Replicated:
    """How much better the objective is at one point than at the other, with the noise of that."""
    program = point.program

    def objective(at: Point) -> Replicated:
        weights = objective_weights(at, program.task.holding(program.is_integer, at.values))
        return draws.rows(at).map(lambda changes: program.task.sign * (at.rows[0] + weights[None] @ changes))

    return objective(other) - objective(point)


class Check:
    """What other draws say of an optimum. It tells no one until it is reported.

    Attributes:
        errors: The standard error of each variable.
        relative_error: `optimum_error` over the gain from the base design; 0 if it is only the optimiser's.
        sentences: One on each finding, for the solver's message.
        doubts: Those that earn a warning.
        held_back: The warnings that the equilibria gave while they were checked.
    """

    _draws: OtherDraws  # once it runs

    def __init__(self, result: Result) -> None:
        assert result.verdict is not None
        self._end, self._verdict = result.point, result.verdict
        self._program = result.point.program
        self.errors = np.full(len(result.point.values), np.nan)
        self.gain = self.gain_standard_error = self.optimum_error = self.relative_error = math.nan
        self.gain_within_noise = False
        self.failure = self.shortfall = self._vague = ""
        self.sentences: list[str] = []
        self.doubts: list[str] = []
        self.held_back: Said = []

    def accept(self) -> None:
        """Note that the optimum is as precise as the user asked, so its noise earns no warning."""
        self._vague = ""

    def fall_short(self, sentence: str) -> None:
        """Note that the optimum misses the precision that was asked for. The sentence is the warning."""
        self._say(sentence)
        self._vague = self.shortfall = sentence

    def report(self, solver: Any) -> None:
        """Write the findings to `results.solver`, and give the warnings."""
        for name in ("gain", "gain_standard_error", "gain_within_noise", "optimum_error"):
            setattr(solver, name, getattr(self, name))
        has_errors = self.gain_standard_error > 0 or self.optimum_error > 0
        solver.message = " ".join([solver.message, *self.sentences, *[SAMPLING_ONLY] * has_errors])
        for doubt in filter(None, [self._vague, *self.doubts]):
            warn(doubt, AccuracyWarning)
        for message, category in dict.fromkeys(self.held_back):
            warn(message, category)

    def run(self, start: Point, method: Method, rival: Point | None) -> None:
        program, end, verdict = self._program, self._end, self._verdict
        task = program.task.holding(program.is_integer, end.values)
        self._draws = OtherDraws(end, [start] if rival is None else [start, rival])
        if program.graph.has_kinks:
            end = with_kinks_rounded(end, task, tuning.VERIFIED / 10)
            verdict = verify(end, task)
        errors = optimum_errors(end.freeing(task.is_free), task, verdict, self._draws)
        if program.has_objective:
            valued = with_best_helpers(start, program.task, method)
            if self._has_objective_value(valued, start):
                self._check_gain(valued, start)
        if errors is None:
            self._say(f"Its errors need a Hessian, in at most {tuning.DENSE_VARIABLES:,} free variables.")
        elif program.has_objective:
            self._check_optimum(errors.objective, method)
            flat = np.flatnonzero(np.isinf(errors.variables) & program.is_input)
            if names := [program.variables[number].name for number in flat]:
                self._say(f"The model does not determine {listing(names, 3)}.")
        if rival is not None:
            self._check_rival(rival)
        self._check_constraints()
        self.errors = np.where(task.is_free, np.nan, 0.0) if errors is None else errors.variables
        self._withdraw_errors_among_kinks(end.freeing(task.is_free))

    def _withdraw_errors_among_kinks(self, end: Point) -> None:
        is_unknown = is_among_kinks(end, np.isfinite(self.errors) & (self.errors > 0))
        if names := [self._program.variables[number].name for number in np.flatnonzero(is_unknown)]:
            self.errors = np.where(is_unknown, np.nan, self.errors)
            self._say(
                f"No error is stated for {listing(names, 3)}: several kinks lie near, and any of them may "
                "hold a better optimum. Try other starts."
            )

    def _say(self, sentence: str) -> None:
        self.sentences.append(sentence)

    def _gain_over(self, other: Point) -> tuple[float, float]:
        """The optimum's gain over another point, and its standard error.

        Both designs see the same other draws, so most of the noise cancels.
        """
        gain = replicated_gain(self._draws, self._end, other).independent()
        return float(gain.value[0]), float(gain.standard_error[0])

    def _has_objective_value(self, point: Point, before: Point) -> bool:
        """Whether the objective has a value at a point whose helpers were optimised from `before`.

        The logarithm of 0 has none. Nor has that of a helper which only the tolerance keeps above 0, and
        which shows itself by a curvature that counts even over the length of that tolerance.
        """
        scales = self._verdict.scales
        step = tuning.FEASIBLE * scales.variable * ((point.values != before.values) & ~self._program.is_input)
        here, near, far = (point.moved(point.values + times * step).rows[0] for times in range(3))
        with np.errstate(invalid="ignore"):
            return bool(abs(here - 2 * near + far) <= _SINGULAR * scales.unit[0])

    def _check_gain(self, valued: Point, start: Point) -> None:
        """State the gain over the start, of which `valued` has the design and the best helpers."""
        self.gain, self.gain_standard_error = gain, error = self._gain_over(valued)
        self.gain_within_noise = bool(error and is_noise(gain, error))
        self._say(describe_gain(self))
        if not is_feasible(self._program.task.violation(start.rows), self._verdict.scales):
            self._say("The start did not meet the constraints.")

    def _check_optimum(self, shortfall: float, method: Method) -> None:
        self.optimum_error = error = float(np.hypot(shortfall, np.nan_to_num(self.gain_standard_error)))
        if error <= tuning.FEASIBLE * self._verdict.scales.unit[0]:
            self._say("Sampling leaves no doubt about the optimum.")
            self.relative_error = 0.0
            return
        at_stake = np.nan
        with suppress(PyNumeroEvaluationError):
            base = at_the_base_design(self._end, self._program.task, method)
            if self._has_objective_value(base, self._end):
                at_stake = abs(self._end.rows[0] - base.rows[0])
        sentence = f"The optimum is known to within about {two_figures(error)}"
        if error < at_stake < np.inf:
            sentence += f", which is {two_figures(100 * error / at_stake)}% of the gain over the base design"
        elif at_stake <= error:
            sentence += ", so the gain over the base design is within the noise"
        self._say(f"{sentence}.")
        if error <= tuning.AIMED * self._verdict.scales.unit[0]:
            self.relative_error = 0.0
        elif np.isfinite(at_stake):
            self.relative_error = error / at_stake if at_stake else math.inf
        if self.relative_error > _VAGUE:
            self._vague = f"{sentence}. {self._remedy} to cut the noise before relying on this design."

    @property
    def _remedy(self) -> str:
        return "Raise draws" if self._program.is_integer.any() else "Raise draws, or ask for precision=0.01,"

    def _check_rival(self, rival: Point) -> None:
        lead, error = self._gain_over(rival)
        if lead <= 0 or is_noise(lead, error):
            differing = np.flatnonzero(self._program.is_integer & (rival.values != self._end.values))
            owners = (self._program.variables[i] for i in differing)
            names = dict.fromkeys(self._program.restatements.owner.get(each, each).name for each in owners)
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
            self.doubts.append(f"{sentence} {self._remedy} or leave a margin. {_AGAINST_TODAY}")


def describe_gain(solver: Any) -> str:
    noise = ", which is within the noise" * solver.gain_within_noise
    error = two_figures(solver.gain_standard_error)
    return f"The gain over the start is {solver.gain:.6g} with standard error {error}{noise}."
