"""The one table reader: delimited text, Excel sheets and GIS layers, from wherever their header is."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, islice
from typing import Any

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.io import places, text, vendors
from pyomo_probit.io.delimited import Delimited, shared
from pyomo_probit.io.excel import read_sheets
from pyomo_probit.io.layers import Layer, chosen_layer, read_layers
from pyomo_probit.io.limits import need_within
from pyomo_probit.io.places import Place
from pyomo_probit.network import demand, links
from pyomo_probit.network.checks import listing
from pyomo_probit.network.columns.headings import Kind, Stated, column_names, in_full, is_header, meanings
from pyomo_probit.network.tables.numbers import is_number
from pyomo_probit.network.tables.table import Row, Table

_DELIMITERS = (",", ";", "\t", "|", " ")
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
    header: bool = True

    def __post_init__(self) -> None:
        named = {"tab": "\t", "\\t": "\t", "space": " "}.get(self.delimiter or "", self.delimiter)
        object.__setattr__(self, "delimiter", named)
        object.__setattr__(self, "columns", dict(self.columns or {}))
        if self.decimal not in (None, ".", ","):
            raise InputError(f'decimal is {self.decimal!r}; it must be "." or ",".')
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"delimiter is {self.delimiter!r}; it must be one character.")
        if not isinstance(self.header, bool):
            raise InputError(f"header is {self.header!r}; it must be True or False.")

    @property
    def numbered(self) -> dict[str, int]:
        return {name: int(own) for name, own in self.columns.items() if str(own).isdecimal()}

    def without(self, names: Collection[str]) -> "Options":
        return replace(self, columns={name: own for name, own in self.columns.items() if name not in names})

    def for_another_file(self, names: Collection[str]) -> "Options":
        """A copy with only these columns, and none of the choices that are of one file."""
        return replace(self.without(self.columns.keys() - set(names)), delimiter=None, sheet=None)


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


RowSource = Delimited | Sheet | Layer


class Contents:
    """What a file holds. Each form of it is read once, when it is first needed."""

    def __init__(self, path: Place, options: Options, given_text: str | None = None) -> None:
        self._path, self._options, self._given_text = path, options, given_text
        self.container = places.container(path)

    @cached_property
    def text(self) -> str:
        given = self._given_text
        return text.read_text(self._path, self._options.encoding) if given is None else given

    @cached_property
    def layers(self) -> list[Layer]:
        if self.container not in places.LAYERS:
            return []
        return read_layers(self._path, self.container, self._options.encoding, self._options.columns.values())

    @cached_property
    def sources(self) -> Sequence[RowSource]:
        path, options = self._path, self._options
        if self.container == "omx":
            return []
        if self.container == "excel":
            sheets = read_sheets(path, options.sheet).items()
            return [Sheet(f"{path}, sheet {title}", rows) for title, rows in sheets]
        if self.container in places.LAYERS:
            wanted = options.sheet if len(self.layers) > 1 else None
            return self.layers if wanted is None else [chosen_layer(path, self.layers, wanted)]
        delimiters = [options.delimiter] if options.delimiter else _DELIMITERS
        return [Delimited(str(path), self.text, mark) for mark in delimiters]


class TableFile:
    """A file that holds a table, and the options to read it with. `layer` narrows it to that part."""

    def __init__(
        self, path: Place, options: Options, contents: Contents | None = None, layer: Layer | None = None
    ) -> None:
        self.path, self.options = path, options
        self._contents, self._layer = contents or Contents(path, options), layer
        self.container = self._contents.container

    @property
    def text(self) -> str:
        return self._contents.text

    @property
    def layers(self) -> list[Layer]:
        return self._contents.layers

    @property
    def _sources(self) -> Sequence[RowSource]:
        return self._contents.sources if self._layer is None else [self._layer]

    def with_options(self, options: Options, layer: Layer | None = None) -> "TableFile":
        """A view of the file with other headings or columns. The file is not read again."""
        return TableFile(self.path, options, self._contents, self._layer if layer is None else layer)

    def with_any_headings(self, *kinds: Kind) -> "TableFile":
        """`header=False` is for the files that have none. One that has them has no use for numbers."""
        if self.options.header:
            return self
        named = self.with_options(replace(self.options.without(self.options.numbered), header=True))
        return named if self.container in places.LAYERS or any(map(named.holds, kinds)) else self

    def _top(self, source: RowSource) -> list[Row]:
        rows: list[Row] = []
        with suppress(InputError):  # Another delimiter may do; if not, reading the rows raises it again.
            rows.extend(islice(source.rows(1), _HEADER_WITHIN))
        return rows

    def locate(self, matches: Callable[[Sequence[Row]], bool]) -> tuple[RowSource, Row] | None:
        """The first row that `matches`, which is given the rows from there on, as the header."""
        found = []
        for source in self._sources:
            top = self._top(source)
            tried = range(1 if isinstance(source, Layer) else len(top))
            found += [(source, top[i]) for i in tried if matches(top[i:])][:1]
        if self.container != "text" and len(found) > 1:
            names = [source.name for source, _ in found]
            part, first = names[0].removeprefix(f"{self.path}, ").split(" ", 1)
            raise InputError(
                f"Several {part}s would do: {listing(names)}. Pass sheet={first!r} for the first."
            )
        # A comma may be a decimal mark, which no other delimiter can.
        rank = {" ": 2, ",": int(not self.options.header)}
        return min(found, key=lambda each: (rank.get(each[0].delimiter, 0), each[1][0]), default=None)

    def holds(self, kind: Kind) -> tuple[RowSource, Row] | None:
        """Where the file's table of this kind begins: its header, or if it has none, its first row."""
        return self.locate(lambda rows: is_header(self._headings(rows[0][1]), kind, self.options.columns))

    def _headings(self, cells: list[Any]) -> list[Any]:
        return cells if self.options.header else [f"column_{i + 1}" for i in range(len(cells))]

    def headings(self, *kinds: Kind) -> list[Any]:
        """The headings of the first of these kinds of table that the file holds, or none."""
        return next((self._headings(found[1][1]) for found in map(self.holds, kinds) if found), [])

    def has_rows(self, kind: Kind) -> bool:
        found = self.holds(kind)
        return found is not None and any(number > found[1][0] for number, _ in self._top(found[0]))

    def read(self, kind: Kind) -> Table:
        if (found := self.holds(kind)) is None:
            raise self.lacks(kind)
        source, (line, cells) = found
        where = source.name if isinstance(source, Layer) else f"{source.name}, line {line}"
        self._refuse_if_data(cells, kind, where)
        headings = self._headings(cells)
        full, names = column_names(headings, kind, self.options.columns, where)
        table = self.below(source, line, full, names, _NUMERIC)
        return replace(table, restored=[name for name, own, cut in zip(names, full, headings) if own != cut])

    def _refuse_if_data(self, cells: list[Any], kind: Kind, where: str) -> None:
        """Any row passes for a header if its columns are only given by number."""
        numbered = {name: at for name, at in self.options.numbered.items() if at <= len(cells)}
        named = meanings(cells, kind, self.options.without(numbered).columns).keys() - numbered.keys()
        if not self.options.header or named & set(kind.required):
            return
        if numbers := [cells[at - 1] for at in numbered.values() if is_number(cells[at - 1])]:
            raise InputError(
                f"{where}: {numbers[0]} would be taken as a heading. If the table has none, pass "
                "header=False. If it has, name its columns by their headings."
            )

    def first_table(self) -> Table | None:
        """The table of any kind under the file's first row of several cells, or None if no row follows."""
        found = self.locate(lambda rows: len(rows) > 1 and len(rows[0][1]) > 1)
        return found and self.below(found[0], *found[1], [str(own) for own in found[1][1]], ())

    def lacks(self, kind: Kind) -> InputError:
        vendors.refuse_by_name(self.path, self.path.name)
        tops = [row for source in self._sources for row in self._top(source)[: 1 if self.layers else 5]]
        parted = [row for source in self._sources if source.delimiter != " " for row in self._top(source)[:5]]
        tops = tops if self.layers or max((len(cells) for _, cells in parted), default=0) < 2 else parted
        line, cells = max(tops, key=lambda row: len(row[1]), default=(1, []))
        stated = self.options.columns
        found = meanings(in_full(self._headings(cells), kind, stated), kind, stated)
        missing = [name for name in kind.required if name not in found]
        if not self.options.header or (cells and all(map(is_number, cells))):
            numbers = ", ".join(f"{name!r}: NUMBER" for name in missing)
            remedy = f"If it has no headings, pass header=False and columns={{{numbers}}}, counted from 1."
        else:
            headings = ", ".join(f"{name!r}: 'HEADING'" for name in missing)
            remedy = f"Name the headings with columns={{{headings}}}."
        return InputError(
            f"{self.path} has no header of a {kind.name}, which needs {listing(kind.required)}. "
            f"{f'Line {line}' if line else 'It'} has: {listing((str(cell)[:30] for cell in cells), 12)}. "
            f"{remedy}"
        )

    def below(
        self, source: RowSource, line: int, headings: list[Any], names: list[str], numeric: Sequence[str]
    ) -> Table:
        """The rows under a header. A row that does not fit it is refused, so that columns never shift."""
        width = max(i for i, heading in enumerate(headings) if heading != "") + 1
        rows = islice(source.rows(line), self.options.header, None)
        if (first := next(rows, None)) is None:
            raise InputError(f"{source.name} has a header{f' on line {line}' * bool(line)} but no rows.")
        if (columns := source.plain_columns(first[0], width)) is not None:
            lines = first[0] + np.arange(len(columns[0]))
        else:
            columns, lines = self._gathered(source, chain([first], rows), width)
        need_within("cells", len(lines) * width, source.name)
        kept = [i for i in range(width) if headings[i] != "" or set(columns[i]) != {""}]
        cells = {names[i]: columns[i] for i in kept}
        given = {names[i]: str(headings[i]) or names[i] for i in kept}
        table = Table(source.name, cells, lines, source.delimiter, self.options.decimal, given, numeric)
        return replace(table, counted_in="row") if isinstance(source, Layer) else table

    def _gathered(self, source: RowSource, rows: Iterator[Row], width: int) -> tuple[list[list[Any]], Array]:
        columns: list[list[Any]] = [[] for _ in range(width)]
        lines = []
        while batch := list(islice(rows, _BATCH)):
            for number, cells in batch:
                if self.container == "excel":
                    cells += [""] * (width - len(cells))
                if len(cells) < width or any(cell != "" for cell in cells[width:]):
                    has_extra = source.delimiter == "," and len(cells) > width
                    hint = " A number with a comma in it needs quotes." * has_extra
                    raise InputError(
                        f"{source.name}, line {number}: {len(cells)} fields, "
                        f"but the {'header' if self.options.header else 'first row'} has {width}.{hint}"
                    )
            lines.append(np.array([number for number, _ in batch]))
            for column, own in zip(columns, zip(*(cells for _, cells in batch))):
                column += own if self.container == "excel" else shared(own)
            need_within("cells", len(columns[0]) * width, source.name)
        return columns, np.concatenate(lines)
