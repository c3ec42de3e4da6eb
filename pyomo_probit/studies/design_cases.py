"""The cases of a solved model: what its design gains in each, what it breaks, and what would be best."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pyomo.environ as pyo

from pyomo_probit import tuning
from pyomo_probit.appraisal.cases import Case, Row, Subject
from pyomo_probit.equilibrium.model.outputs import TOTALS
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.errors import ConvergenceError, InputError, as_status
from pyomo_probit.modeling.greybox import follower_of
from pyomo_probit.modeling.local.doing_nothing import at_inputs
from pyomo_probit.modeling.local.helpers import with_best_helpers
from pyomo_probit.modeling.local.scaling import choose_scales
from pyomo_probit.modeling.local.starts import with_helpers_fitted
from pyomo_probit.modeling.noise.conditions import OtherDraws
from pyomo_probit.modeling.noise.optimum import is_of_the_design
from pyomo_probit.modeling.program.contents import LowerLevel, read_contents
from pyomo_probit.modeling.program.point import Point, starting_point
from pyomo_probit.modeling.program.program import Program
from pyomo_probit.modeling.solvers.other_draws import replicated_gain
from pyomo_probit.modeling.solvers.solver import at_the_start
from pyomo_probit.network.checks import listing
from pyomo_probit.studies.runs import Study

_COLUMNS = {"gain", "standard_error", *TOTALS, "broken", "best_gain", "status"}


class DesignCases(Subject):
    """The subject of `what_if` for a model.

    Doing nothing is each block's base design, but `nothing` may give some inputs other values, by name.
    """

    def __init__(self, study: Study, nothing: Mapping[str, float] | None = None) -> None:
        super().__init__()
        self._study, self._nothing, self.what = study, nothing or {}, study.objectives[0].name
        self._levels = study.contents.every_level
        inputs = {variable.name for level in self._levels for variable in level.inputs}
        if stray := [name for name in self._nothing if name not in inputs]:
            raise InputError(
                f"nothing names {stray[0]!r}, but the blocks' inputs are {listing(sorted(inputs))}."
            )
        if not self._levels:
            raise InputError("what_if needs a model with a ProbitBlock, or a Change.")
        if not any(map(_has_been_solved, self._levels)):
            raise InputError("The model has not been solved, so it has no design to doubt. Solve it first.")
        self._trackers, self._design = [level.tracker for level in self._levels], study.design_values()

    @property
    def solutions(self) -> Sequence[Solution]:
        return [tracker.base for tracker in self._trackers]

    def row(self, case: Case) -> Row:
        study = self._study
        study.set_design(self._design)
        for number, (level, own) in enumerate(zip(self._levels, self._trackers)):
            level.adopt(own if case.is_base else own.of_problem(self.problem(number, case)))
        with _inputs_freed(self._levels), at_the_start():
            program = Program(read_contents(study.model))
            design = self._with_its_helpers(starting_point(program))
            nothing = self._doing_nothing(design)
        after, before = (
            sum(own.solution.outputs.totals() for own in at.trackers) for at in (design, nothing)
        )
        gain = program.task.sign * (nothing.rows[0] - design.rows[0]) + 0.0
        changes = dict(zip(TOTALS, np.subtract(after, before)))
        if not case.is_full:
            return {"gain": gain, **changes}
        error, broken = _judged(design, nothing)
        for level, tracker in zip(program.levels, design.trackers):
            level.adopt(tracker)
        return {"gain": gain, "standard_error": error, **changes, "broken": broken, **self._best(nothing)}

    def _with_its_helpers(self, point: Point) -> Point:
        """The point at the same design, with every other variable following the outputs as best it can."""
        program = point.program
        task = program.task.holding(
            is_of_the_design(program, program.task) | program.is_integer, point.values
        )
        return with_best_helpers(
            with_helpers_fitted(point, task, task.is_free), task, self._study.new_solver().method({})
        )

    def _doing_nothing(self, design: Point) -> Point:
        program = design.program
        others = (
            [self._nothing.get(each.name, np.nan) for each in program.variables] if self._nothing else np.nan
        )
        values, task = np.where(np.isnan(others), program.base_values, others), program.task
        is_chosen = program.is_integer & ~program.is_input  # such as a toll site, which may have a cost
        unchosen = design.moved(np.where(is_chosen, np.clip(0, task.lower, task.upper), design.values))
        return at_inputs(unchosen, values, task, self._study.new_solver().method({}))

    def _best(self, nothing: Point) -> Row:
        """The columns that come from optimising again. They are NaN if that finds no optimum."""
        study = self._study
        try:
            is_solved, status = study.optimise(study.new_solver())
        except (InputError, ConvergenceError) as error:
            is_solved, status = False, as_status(error)
        known = 1 if is_solved else np.nan
        best = known * study.sign(0) * (nothing.rows[0] - pyo.value(study.objectives[0])) + 0.0
        names = (f"variable {each.name}" if each.name in _COLUMNS else each.name for each in study.design)
        design = zip(names, known * study.design_values())
        return {"best_gain": best, "status": status, **dict(design)}


def _has_been_solved(level: LowerLevel) -> bool:
    """Another's solver leaves no mark, but it leaves the box away from the base design."""
    has_moved = not np.array_equal(level.tracker.values, level.tracker.at_base().values)
    return has_moved or follower_of(level.box).was_given_a_solution


@contextmanager
def _inputs_freed(levels: Sequence[LowerLevel]) -> Iterator[None]:
    """A fixed input is part of the design, so doing nothing must be able to take it away."""
    fixed = [
        (variable, variable.lower, variable.upper)
        for level in levels
        for variable in level.inputs
        if variable.fixed
    ]
    for variable, _, _ in fixed:
        variable.unfix()
        variable.bounds = None, None
    try:
        yield
    finally:
        for variable, *bounds in fixed:
            variable.fix()
            variable.bounds = tuple(bounds)


def _judged(design: Point, nothing: Point) -> tuple[float, str]:
    """The error of the design's gain, and the constraints that it misses by more than their own errors."""
    program = design.program
    missed, error = program.task.violation(design.rows), np.nan
    if not program.opaque_equilibria:
        draws = OtherDraws(design, [nothing])
        error = float(replicated_gain(draws, design, nothing).standard_error[0])
        missed = missed - draws.rows(design).standard_error
    if (missed > 0).any():
        missed = missed - tuning.VERIFIED / 10 * choose_scales(design, program.task).unit
    return error, ", ".join(
        dict.fromkeys(program.row_name(row) for row in np.flatnonzero(missed > 0).tolist())
    )
