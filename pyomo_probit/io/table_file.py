"""The one table reader: delimited text and Excel sheets, from wherever their header is."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice
from typing import Any

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.io import places, text
from pyomo_probit.io.delimited import Delimited, shared
from pyomo_probit.io.excel import read_sheets
from pyomo_probit.io.headers import NODES, Kind, Stated, column_names, is_header, meanings
from pyomo_probit.io.limits import need_within
from pyomo_probit.io.places import Place
from pyomo_probit.io.table import Row, Table
from pyomo_probit.network import demand, links
from pyomo_probit.network.checks import listing

_DELIMITERS = (",", ";", "\t", "|", " ")
_ONLY_OF_TURNS = "from_link", "to_link", "via_node", "penalty", "banned", "allowed"
_BATCH = 20_000  # rows at a time
_HEADER_WITHIN = 50  # rows that are not blank
_NUMERIC: tuple[str, ...] = (
    *links.NUMERIC,
    *demand.NUMERIC,
    "free_speed",
    "vdf_capacity",
    "x",
    "y",
    "count",
    "penalty",
    "weight",
)
_NUMERIC += tuple(f"{name}_{way}" for name in _NUMERIC for way in ("ab", "ba"))


@dataclass(frozen=True)
class Options:
    """What settles a file that could be read in two ways."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    columns: Stated = field(default_factory=dict)
    node_columns: Stated = field(default_factory=dict)
    turn_columns: Stated = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal is {self.decimal!r}; it must be "." or ",".')
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"delimiter is {self.delimiter!r}; it must be one character.")


def options_of(
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    columns: Stated | None = None,
) -> Options:
    """The headings of a node table's columns are for the node file, and likewise for turns."""
    of_nodes = {name: heading for name, heading in (columns or {}).items() if name in NODES.synonyms}
    of_turns = {name: heading for name, heading in (columns or {}).items() if name in _ONLY_OF_TURNS}
    own = {name: heading for name, heading in (columns or {}).items() if name not in of_nodes | of_turns}
    return Options(
        encoding, "\t" if delimiter in ("tab", "\\t") else delimiter, decimal, sheet, own, of_nodes, of_turns
    )


class Sheet:
    """Like `Delimited`, one way to see a file as rows."""

    delimiter = "\t"

    def __init__(self, name: str, rows: list[Row]) -> None:
        self.name = name
        self._rows = rows

    def rows(self, first: int) -> Iterator[Row]:
        return (row for row in self._rows if row[0] >= first)

    def plain_columns(self, first: int, width: int) -> None:
        return None


Layout = Delimited | Sheet


class TableFile:
    def __init__(self, path: Place, options: Options) -> None:
        self.path = path
        self.options = options
        self.container = places.container(path)

    @cached_property
    def text(self) -> str:
        return text.read_text(self.path, self.options.encoding)

    @cached_property
    def _layouts(self) -> list[Layout]:
        if self.container == "omx":
            return []
        if self.container == "excel":
            sheets = read_sheets(self.path, self.options.sheet).items()
            return [Sheet(f"{self.path}, sheet {title}", rows) for title, rows in sheets]
        delimiters = [self.options.delimiter] if self.options.delimiter else _DELIMITERS
        return [Delimited(str(self.path), self.text, mark) for mark in delimiters]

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
            names = [layout.name for layout, _ in found]
            first = names[0].removeprefix(f"{self.path}, sheet ")
            raise InputError(
                f"Several sheets would do: {listing(names)}. Pass sheet={first!r} for the first."
            )
        return min(found, key=lambda each: (each[0].delimiter == " ", each[1][0]), default=None)

    def holds(self, kind: Kind) -> tuple[Layout, Row] | None:
        return self.locate(lambda rows: is_header(rows[0][1], kind, self.options.columns))

    def has_rows(self, kind: Kind) -> bool:
        found = self.holds(kind)
        return found is not None and any(number > found[1][0] for number, _ in self._top(found[0]))

    def read(self, kind: Kind) -> Table:
        if (found := self.holds(kind)) is None:
            raise self.lacks(kind)
        layout, (line, headings) = found
        names = column_names(headings, kind, self.options.columns, f"{layout.name}, line {line}")
        return self.below(layout, line, headings, names, _NUMERIC)

    def lacks(self, kind: Kind) -> InputError:
        tops = [row for layout in self._layouts if layout.delimiter != " " for row in self._top(layout)[:5]]
        line, headings = max(tops, key=lambda row: len(row[1]), default=(1, []))
        found = meanings(headings, kind, self.options.columns)
        missing = ", ".join(f"{name!r}: 'HEADING'" for name in kind.required if name not in found)
        return InputError(
            f"{self.path} has no header of a {kind.name}, which needs {listing(kind.required)}. "
            f"Line {line} has: {listing((str(cell)[:30] for cell in headings), 12)}. "
            f"Name the headings with columns={{{missing}}}."
        )

    def below(
        self, layout: Layout, line: int, headings: list[Any], names: list[str], numeric: Sequence[str]
    ) -> Table:
        """The rows under a header. A row that does not fit it is refused, so that columns never shift."""
        width = max(i for i, heading in enumerate(headings) if heading != "") + 1
        rows = layout.rows(line)
        next(rows)
        if (first := next(rows, None)) is None:
            raise InputError(f"{layout.name} has a header on line {line} but no rows.")
        if (columns := layout.plain_columns(first[0], width)) is not None:
            lines = first[0] + np.arange(len(columns[0]))
        else:
            columns, lines = self._gathered(layout, chain([first], rows), width)
        need_within("cells", len(lines) * width, layout.name)
        kept = [i for i in range(width) if headings[i] != "" or set(columns[i]) != {""}]
        cells = {names[i]: columns[i] for i in kept}
        given = {names[i]: str(headings[i]) or names[i] for i in kept}
        return Table(layout.name, cells, lines, layout.delimiter, self.options.decimal, given, numeric)

    def _gathered(self, layout: Layout, rows: Iterator[Row], width: int) -> tuple[list[list[Any]], Array]:
        columns: list[list[Any]] = [[] for _ in range(width)]
        lines = []
        while batch := list(islice(rows, _BATCH)):
            for number, cells in batch:
                if self.container == "excel":
                    cells += [""] * (width - len(cells))
                if len(cells) < width or any(cell != "" for cell in cells[width:]):
                    has_extra = layout.delimiter == "," and len(cells) > width
                    hint = " A number with a comma in it needs quotes." * has_extra
                    raise InputError(
                        f"{layout.name}, line {number}: {len(cells)} fields, "
                        f"but the header has {width}.{hint}"
                    )
            lines.append(np.array([number for number, _ in batch]))
            for column, own in zip(columns, zip(*(cells for _, cells in batch))):
                column += own if self.container == "excel" else shared(own)
            need_within("cells", len(columns[0]) * width, layout.name)
        return columns, np.concatenate(lines)
