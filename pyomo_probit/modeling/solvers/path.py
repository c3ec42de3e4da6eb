"""The iterates of a solve: kept in a table, shown as progress, and passed to the user's callback."""

import math
import time
from collections.abc import Callable
from typing import Any

import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Program
from pyomo_probit.runtime.progress import logger, time_left


class Stopped(Exception):
    """The callback asked to stop."""


class OutOfIterations(Exception):
    """The rounds together would pass `max_iter`."""


class Path:
    def __init__(
        self, report: Callable[[str], None], callback: Callable[[Any], object] | None, most_iterations: float
    ) -> None:
        self._most_iterations = most_iterations
        self.rounds = 0
        self.iterations = 0
        self._report = report
        self._callback = callback
        self._names = ["round", "objective"]
        self._rows: list[list[float]] = []
        self._began = time.monotonic()
        self._stage: tuple[str, float] | None = None  # what it is, and when the solve should end

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def begin_stage(self, note: str, seconds_left: float) -> None:
        """Show that a stage with more draws begins, and how long the solve may still take."""
        self._stage = note, self.seconds + seconds_left
        logger.info("Design: %s, %s", note, time_left(seconds_left))
        self._show("sampling")

    def _show(self, note: str) -> None:
        if self._stage is not None:
            note = f"{self._stage[0]}, {note}, {time_left(max(self._stage[1] - self.seconds, 1))}"
        self._report(note)

    def begin_round(self) -> None:
        self.rounds += 1

    def add(self, point: Point) -> None:
        is_step = bool(self._rows) and self._rows[-1][0] == self.rounds
        if self.iterations + is_step > self._most_iterations:
            raise OutOfIterations
        self.iterations += is_step
        self._show(f"round {self.rounds}, objective {point.rows[0]:.9g}")
        self._append(point.program, point.rows[0], point.values)

    def add_design(self, program: Program, objective: float, values: Array, *, is_feasible: bool) -> None:
        """Record one design of a search over integers. Each is a round, and the feasible are the iterates."""
        self.begin_round()
        self.iterations += is_feasible
        found = [row[1] for row in self._rows] + [objective] * is_feasible
        best = min(found, key=lambda value: program.task.sign * value, default=math.nan)
        self._report(f"design {self.rounds}, best {best:.9g}")
        if is_feasible:
            self._append(program, objective, values)

    def _append(self, program: Program, objective: float, values: Array) -> None:
        if not self._rows:
            self._names += [variable.name for variable in program.variables]
        self._rows.append([self.rounds, objective, *values.tolist()])
        if self._callback is not None:
            try:
                stops = self._callback(pd.Series(self._rows[-1], self._names, name=len(self._rows) - 1))
            except StopIteration:
                stops = True
            if stops:
                raise Stopped

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows, columns=self._names).rename_axis("iterate")
