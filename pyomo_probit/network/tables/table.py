"""A table of cells that knows its file and lines, and turns columns into numbers and labels."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import refuse
from pyomo_probit.network.ids import as_index, canonical, is_missing
from pyomo_probit.network.source import remember
from pyomo_probit.network.tables.numbers import parse, parse_plain, telling_mark

Row = tuple[int, list[Any]]  # a line number and its cells

_GROUPED = re.compile(r"[1-9]\d{0,2}([.,]\d{3})+|\d+,0+")
_GUARDED = re.compile(r"'+[-=+@]")  # how text is written so that a spreadsheet will not run it

_TELLING_CELLS = 20_000  # that are searched for a decimal mark; a later one that disagrees is no number
NO_TRIPS = {"", "-", "--", "\u2013", "\u2014"}


def word_in(cell: Any) -> str:
    """A cell's text in lower case, with 1.0 as "1", and any kind of blank as no text."""
    return "" if is_missing(cell) else str(canonical(cell)).lower()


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
    restored: Collection[str] = ()  # the columns whose headings had been cut to ten letters
    counted_in: str = "line"  # what `lines` numbers; a layer or a DataFrame has rows

    def __contains__(self, column: str) -> bool:
        return column in self.cells

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int) -> str:
        return f"{self.name}, {self.counted_in} {self.lines[row]}"

    def where(self, row: int, column: str) -> str:
        return f"{self.place(row)}, column {column}"

    def row_names(self) -> list[Any]:
        names = self.cells.get("link_id") or [f"on {self.counted_in} {line}" for line in self.lines]
        return list(dict.fromkeys(map(canonical, names)))

    def remembered(
        self, frame: pd.DataFrame, keys: Iterable[str], rows: Array | slice = slice(None)
    ) -> pd.DataFrame:
        """The frame, made from these rows, which then knows the place of each by these columns."""
        return remember(
            frame, self.name, [key for key in keys if key in frame], self.lines[rows], self.counted_in
        )

    def unused(self, used: Collection[str]) -> dict[str, list[Any]]:
        """The other columns, by their headings."""
        return {self.headings.get(name, name): own for name, own in self.cells.items() if name not in used}

    def with_column(self, name: str, cells: list[Any], heading: str) -> "Table":
        return replace(self, cells=self.cells | {name: cells}, headings=self.headings | {name: heading})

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
        has_text = str in set(map(type, cells))
        mark = self._mark(column) if has_text else "."
        values = parse_plain(cells, mark) if has_text else np.array(cells, float)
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
                f"{cells[first]!r} on {self.counted_in} {self.lines[first]}."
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

    def optional_labels(self, column: str) -> pd.Series:
        """None where a cell is blank, which must not turn large ids into floats."""
        cells = (None if is_missing(cell) else canonical(_text(cell)) for cell in self.cells[column])
        return pd.Series(cells, dtype=object)

    def guessed(self, column: str) -> Any:
        """A column with no fixed meaning: as numbers or truth values if it is that, else as text."""
        cells = self.cells[column]
        if set(map(type, cells)) == {float} and not all(map(float.is_integer, cells)):
            return np.array(cells)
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


def cells_of(values: Any) -> list[Any]:
    """The cells of a column that is in memory: numbers as they are, blanks as "", and the rest as text."""
    is_numeric = isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf"
    values = np.asarray(values, None if is_numeric else object)
    is_blank = pd.isna(values)
    if values.dtype != object and not is_blank.any():
        return values.tolist()
    plain = (cell.item() if isinstance(cell, np.generic) else cell for cell in values.tolist())
    return [
        "" if blank else cell if type(cell) in (int, float) else str(cell).strip()
        for cell, blank in zip(plain, is_blank)
    ]


def _text(cell: Any) -> str:
    text = cell if isinstance(cell, str) else str(canonical(cell))
    return text[1:] if _GUARDED.match(text) else text
