"""The one table reader: delimited text and Excel sheets, from wherever their header is."""

import csv
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_probit.errors import InputError
from pyomo_probit.io import text
from pyomo_probit.io.excel import read_sheets
from pyomo_probit.io.headers import Kind, column_names, is_header
from pyomo_probit.io.limits import need_within
from pyomo_probit.io.table import Row, Table
from pyomo_probit.network import demand, links
from pyomo_probit.network.checks import listing

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 50  # rows that are not blank
_NUMERIC = (*links.NUMERIC, *demand.NUMERIC, "free_speed", "vdf_capacity", "x", "y")


@dataclass(frozen=True)
class Options:
    """What settles a file that could be read in two ways."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal is {self.decimal!r}; it must be "." or ",".')
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"delimiter is {self.delimiter!r}; it must be one character.")


@dataclass(frozen=True)
class Layout:
    """One way to see a file as rows: a delimiter, or a sheet."""

    name: str
    delimiter: str
    rows: Callable[[int], Iterator[Row]]  # from this line on


class TableFile:
    def __init__(self, path: Path, options: Options) -> None:
        self.path, self.options = path, options
        self.container = text.container(path)

    @cached_property
    def lines(self) -> list[str]:
        return text.read_lines(self.path, self.options.encoding)

    @cached_property
    def _layouts(self) -> list[Layout]:
        if self.container == "omx":
            return []
        if self.container == "excel":
            sheets = read_sheets(self.path, self.options.sheet).items()
            return [
                Layout(f"{self.path}, sheet {title}", "\t", partial(_from, rows)) for title, rows in sheets
            ]
        delimiters = [self.options.delimiter] if self.options.delimiter else _DELIMITERS
        return [Layout(str(self.path), mark, partial(self._split, self.lines, mark)) for mark in delimiters]

    def _split(self, every: list[str], delimiter: str, first: int) -> Iterator[Row]:
        lines: Iterator[str] = islice(every, first - 1, None)
        lines = (line.strip() if delimiter == " " else line for line in lines)
        reader = csv.reader(
            (line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=delimiter != "\t"
        )
        line = first
        try:
            for cells in reader:
                cells = [cell.strip() for cell in cells]
                runs_to_the_end = reader.line_num + first - 1 == len(every) > line
                if runs_to_the_end and not every[-1].rstrip().endswith('"'):
                    raise csv.Error("a quotation mark is never closed")
                if any(cells):
                    yield line, cells
                line = first + reader.line_num
        except csv.Error as error:
            raise InputError(f"{self.path}, line {line}: {error}.") from error

    def _top(self, layout: Layout) -> list[Row]:
        rows: list[Row] = []
        with suppress(InputError):  # Another delimiter may do; if not, reading the rows raises it again.
            rows.extend(islice(layout.rows(1), _HEADER_WITHIN))
        return rows

    def locate(self, matches: Callable[[Sequence[Row]], bool]) -> tuple[Layout, Row] | None:
        """The first row that `matches`, which is given the rows from there on, as the header."""
        found = []
        for layout in self._layouts:
            top = self._top(layout)
            found += [(layout, top[i]) for i in range(len(top)) if matches(top[i:])][:1]
        if self.container == "excel" and len(found) > 1:
            raise InputError(
                f"Several sheets would do: {listing(layout.name for layout, _ in found)}. Pass sheet=."
            )
        return min(found, key=lambda each: (each[0].delimiter == " ", each[1][0]), default=None)

    def holds(self, kind: Kind) -> tuple[Layout, Row] | None:
        return self.locate(lambda rows: is_header(rows[0][1], kind, self.options.columns))

    def read(self, kind: Kind) -> Table:
        if (found := self.holds(kind)) is None:
            raise self.lacks(kind)
        layout, (line, headings) = found
        names = column_names(headings, kind, self.options.columns, f"{layout.name}, line {line}")
        return self.below(layout, line, headings, names, _NUMERIC)

    def lacks(self, kind: Kind) -> InputError:
        tops = [row for layout in self._layouts if layout.delimiter != " " for row in self._top(layout)[:5]]
        widest = max(tops, key=lambda row: len(row[1]), default=(1, []))
        return InputError(
            f"{self.path} has no header of a {kind.name}, which needs {listing(kind.required)}. "
            f"Line {widest[0]} has: "
            f"{listing((str(cell)[:30] for cell in widest[1]), 12)}. "
            f"Name other headings with columns={{...}}."
        )

    def below(
        self, layout: Layout, line: int, headings: list[Any], names: list[str], numeric: Sequence[str]
    ) -> Table:
        """The rows under a header. A row that does not fit it is refused, so that columns never shift."""
        width = max(i for i, heading in enumerate(headings) if heading != "") + 1
        rows = list(islice(layout.rows(line), 1, None))
        if not rows:
            raise InputError(f"{layout.name} has a header on line {line} but no rows.")
        need_within("cells", len(rows) * width, layout.name)
        for number, cells in rows:
            if self.container == "excel":
                cells += [""] * (width - len(cells))
            if len(cells) < width or any(cell != "" for cell in cells[width:]):
                hint = " A number with a comma in it needs quotes." * (
                    layout.delimiter == "," and len(cells) > width
                )
                raise InputError(
                    f"{layout.name}, line {number}: {len(cells)} fields, but the header has {width}.{hint}"
                )
        columns = {name: [cells[i] for _, cells in rows] for i, name in enumerate(names[:width])}
        kept = {
            name: own
            for (name, own), heading in zip(columns.items(), headings)
            if heading != "" or set(own) != {""}
        }
        lines = np.array([number for number, _ in rows])
        return Table(
            layout.name, kept, lines, layout.delimiter, self.options.decimal, tuple(headings), numeric
        )


def _from(rows: list[Row], first: int) -> Iterator[Row]:
    return (row for row in rows if row[0] >= first)
