"""The iterates of a solve: kept in a table, shown as progress, and passed to the user's callback."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from pyomo_probit.modeling.program.point import Point


class Stopped(Exception):
    """The callback asked to stop."""


class Path:
    def __init__(self, report: Callable[[str], None], callback: Callable[[Any], object] | None) -> None:
        self.rounds = 0
        self.iterations = 0
        self._report = report
        self._callback = callback
        self._names = ["round", "objective"]
        self._rows: list[list[float]] = []

    def begin_round(self) -> None:
        self.rounds += 1

    def add(self, point: Point) -> None:
        if not self._rows:
            self._names += [variable.name for variable in point.program.variables]
        self.iterations += bool(self._rows) and self._rows[-1][0] == self.rounds
        self._rows.append([self.rounds, point.rows[0], *point.values.tolist()])
        self._report(f"round {self.rounds}, objective {point.rows[0]:.9g}")
        if self._callback is not None:
            try:
                stops = self._callback(pd.Series(self._rows[-1], self._names, name=len(self._rows) - 1))
            except StopIteration:
                stops = True
            if stops:
                raise Stopped

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self._rows, columns=self._names).rename_axis("iterate")
