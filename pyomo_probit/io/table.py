"""A table of cells that knows its file and lines, and turns columns into numbers and labels."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.io.numbers import parse, parse_plain, telling_mark
from pyomo_probit.network.checks import refuse
from pyomo_probit.network.ids import as_index, canonical

Row = tuple[int, list[Any]]  # a line number and its cells

_GROUPED = re.compile(r"[1-9]\d{0,2}([.,]\d{3})+|\d+,0+")
_GUARDED = re.compile(r"'+[-=+@]")  # how text is written so that a spreadsheet will not run it
_MISSING = {"", "na", "n/a", "#n/a", "null", "(null)", "none", "nan"}
_TELLING_CELLS = 20_000  # that are searched for a decimal mark; a later one that disagrees is no number
NO_TRIPS = {"", "-", "--", "\u2013", "\u2014"}


def is_missing(cell: Any) -> bool:
    return str(cell).lower() in _MISSING


@dataclass
class Table:
    """Cells are stripped text, or numbers from a spreadsheet. `decimal` is the mark, if it was stated."""

    name: str
    cells: dict[str, list[Any]]
    lines: Array
    delimiter: str = "\t"
    decimal: str | None = None
    headings: dict[str, str] = field(default_factory=dict)  # as the file has them, by name
    numeric: Collection[str] = ()  # the columns whose cells may show which decimal mark the file uses
    whole: "Table | None" = None  # the one that this is a part of

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int, column: str) -> str:
        return f"{self.name}, line {self.lines[row]}, column {column}"

    def rows(self, mask: Array) -> "Table":
        return self if mask.all() else self.taken(np.flatnonzero(mask))

    def taken(self, rows: Array) -> "Table":
        keep = rows.tolist()
        cells = {column: [own[i] for i in keep] for column, own in self.cells.items()}
        return replace(
            self, cells=cells, lines=self.lines[keep], whole=self if self.whole is None else self.whole
        )

    def trips(self, column: str) -> Array:
        """Numbers, where a cell that is empty or a dash is none. One such as `#N/A` is an error."""
        cells = self.cells[column]
        if NO_TRIPS.isdisjoint(cells):
            return self.numbers(column)
        zeroed = {column: ["0" if cell in NO_TRIPS else cell for cell in cells]}
        return replace(self, cells=zeroed, whole=self if self.whole is None else self.whole).numbers(column)

    def numbers(self, column: str, *, blanks: bool = False, signed: bool = False) -> Array:
        """Finite numbers, not negative unless `signed`. With `blanks`, an empty cell is NaN."""
        cells = self.cells[column]
        mark = self._mark(column)
        values = parse_plain(cells, mark)
        if values is None:
            known = {cell: parse(cell, mark) for cell in set(cells)}
            values = np.array([known[cell] for cell in cells], dtype=float)
        faulty = ~np.isfinite(values) | ((values < 0) & (not signed))
        if blanks:
            faulty[faulty] = [not is_missing(cells[row]) for row in np.flatnonzero(faulty)]

        def message(row: int) -> str:
            if cells[row] == "":
                return f"{self.where(row, column)}: the field is empty."
            need = "a finite number" + ("" if signed else ", not negative")
            return f"{self.where(row, column)}: found {str(cells[row])[:40]!r}, but it must be {need}."

        refuse(faulty, message)
        return values

    def _telling(self, column: str) -> dict[str, Any]:
        """A cell for each thing that the column says about the decimal mark."""
        found: dict[str, Any] = {}
        cells = self.cells[column]
        joined = "".join(map(str, cells))
        for sign in (sign for sign in ".," if sign in joined):
            marked = (cell for cell in cells if isinstance(cell, str) and sign in cell)
            for cell in dict.fromkeys(islice(marked, _TELLING_CELLS)):
                if mark := telling_mark(cell):
                    found.setdefault(mark, cell)
        return found

    @cached_property
    def _file_marks(self) -> set[str]:
        if self.whole is not None:
            return self.whole._file_marks
        return {mark for column in self.numeric if column in self for mark in self._telling(column)} - {"?"}

    def _mark(self, column: str) -> str:
        if self.decimal:
            return self.decimal
        found = self._telling(column)
        cells = self.cells[column]
        if "." in found and "," in found:
            first, second = sorted(cells.index(found[mark]) for mark in ".,")
            raise InputError(
                f"{self.where(second, column)}: {cells[second]!r} has another decimal mark than "
                f"{cells[first]!r} on line {self.lines[first]}."
            )
        if marks := found.keys() - {"?"}:
            return marks.pop()
        if not found:
            return "."
        if len(self._file_marks) == 1:
            return min(self._file_marks)
        doubtful = next((cell for cell in cells if isinstance(cell, str) and "," in cell), None)
        if self.delimiter == ";" or doubtful:
            cell = doubtful or found["?"]
            raise InputError(
                f"{self.where(cells.index(cell), column)}: {cell!r} could be {parse(cell, '.'):g} or "
                f'{parse(cell, ","):g}. Pass decimal="." or decimal=",".'
            )
        return "."

    def labels(self, column: str) -> pd.Index:
        """Integers if every cell is one, of any size, and otherwise the text as it stands."""
        cells = self.cells[column]
        distinct = dict.fromkeys(cells)
        if "" in distinct:
            raise InputError(f"{self.where(cells.index(''), column)}: the field is empty.")
        known: dict[Any, Any] = {cell: canonical(cell) for cell in distinct}
        grouped = [cell for cell in distinct if isinstance(cell, str) and _GROUPED.fullmatch(cell)]
        if grouped and all(isinstance(known[cell], int) for cell in distinct.keys() - set(grouped)):
            mark = self._mark(column)
            values = {cell: parse(cell, mark) for cell in grouped}
            known |= {
                cell: int(value) for cell, value in values.items() if value is not None and value.is_integer()
            }
        if not all(isinstance(label, int) for label in known.values()):
            known = {cell: _text(cell) for cell in distinct}
        position = {cell: i for i, cell in enumerate(known)}
        return as_index(known.values())[np.fromiter(map(position.__getitem__, cells), int, len(cells))]

    def guessed(self, column: str) -> Any:
        """A column with no fixed meaning: as numbers or truth values if it is that, else as text."""
        cells = self.cells[column]
        words = {str(cell).lower() for cell in set(cells)}
        if words <= {"true", "false"}:
            return np.array([str(cell).lower() == "true" for cell in cells])
        if "" not in words and all(
            isinstance(canonical(cell), int) and "." not in str(cell) for cell in set(cells)
        ):
            return self.labels(column)
        try:
            if not any(re.match(r"0\d", word) for word in words):
                return self.numbers(column, blanks=True, signed=True)
        except InputError:
            pass
        return [_text(cell) or None for cell in cells]

    def frame(self, labels: Collection[str], numbers: Collection[str]) -> pd.DataFrame:
        def typed(column: str) -> Any:
            if column in labels:
                return self.labels(column)
            return self.numbers(column) if column in numbers else self.guessed(column)

        return pd.DataFrame({column: typed(column) for column in self.cells}, copy=False)


def _text(cell: Any) -> str:
    text = cell if isinstance(cell, str) else str(canonical(cell))
    return text[1:] if _GUARDED.match(text) else text
