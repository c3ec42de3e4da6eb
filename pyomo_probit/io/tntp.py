"""The TNTP format of the Transportation Networks for Research collection."""

import re
from collections import Counter
from collections.abc import Callable
from decimal import Decimal
from itertools import repeat

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError, warn
from pyomo_probit.io.limits import need_within
from pyomo_probit.io.table_file import TableFile
from pyomo_probit.network.checks import setting
from pyomo_probit.network.columns.headings import LINKS, column_names, is_header, simplified
from pyomo_probit.network.columns.understanding import Understanding
from pyomo_probit.network.columns.units import split_unit
from pyomo_probit.network.columns.unused import account_for, accounted
from pyomo_probit.network.ids import canonical
from pyomo_probit.network.links import NUMERIC
from pyomo_probit.network.tables.links.reading import LABELS
from pyomo_probit.network.tables.links.values import doubt_tolls
from pyomo_probit.network.tables.numbers import parse
from pyomo_probit.network.tables.table import Table

_COLUMNS = [
    "from_node",
    "to_node",
    "capacity",
    "length",
    "free_flow_time",
    "b",
    "power",
    "speed",
    "toll",
    "link_type",
]
_HEAD = 200_000  # characters that show what kind of file it is
_TAG = re.compile(r"\s*<([^<>]+)>(.*)")
_ORIGIN = re.compile(r"\s*origin\s*([^\s:;]+)(.*)", re.IGNORECASE)
_NOT_IN_A_HEADING = re.compile(r"\([^()]*\)|\b(node|flow|time|limit)\b|\blink(?=\s+type)|[~;]", re.IGNORECASE)
_DESCRIBES = re.compile(
    r"NUMBER OF (ZONES|NODES|LINKS)|FIRST THRU NODE|TOTAL OD FLOW|END OF METADATA|ORIGINAL HEADER|"
    r"(NETWORK )?(NAME|TITLE|LOCATION|SOURCE|COMMENTS?|DESCRIPTION|DATE|AUTHOR)"
)
_FACTORS: dict[str, Callable[[float], str]] = {
    "TOLL FACTOR": lambda value: (
        ""
        if value == 1
        else f"Give the problem value_of_time={1 / value:.6g}."
        if value
        else "It says that tolls are ignored, which a class with toll_factor=0 does."
    ),
    "DISTANCE FACTOR": lambda value: f"Give the problem distance_weight={value:g}." * bool(value),
    "DEMAND MULTIPLIER": lambda value: "Put it in the file of trips." * (value != 1),
}
"""What to do about each, given its value. The first two are times for a unit of money and of length."""


def kind(file: TableFile) -> str | None:
    """ "network", "trips", "node" or "flow" if the file is that part of a TNTP data set."""
    if file.container != "text":
        return None
    top = [line for line in file.text[:_HEAD].split("\n")[:300] if line.strip()]
    tags = {" ".join(tag[1].upper().split()) for line in top if (tag := _TAG.match(line))}
    if tags & {"NUMBER OF LINKS", "NUMBER OF NODES", "FIRST THRU NODE"} and "TOTAL OD FLOW" not in tags:
        return "network"
    if "TOTAL OD FLOW" in tags or any(
        re.fullmatch(r"\s*origin\s*\d+\s*", line, re.IGNORECASE) for line in top
    ):
        return "trips"
    if "END OF METADATA" in tags or file.path.name.lower().removesuffix(".gz").endswith(".tntp"):
        first = simplified(top[0]) if top else ""
        return "node" if first.startswith("node") else "flow" if "volume" in first else "network"
    return None


class _Parts:
    """A file's tags, its last comment before the data, and its lines of data."""

    def __init__(self, file: TableFile) -> None:
        self.name = str(file.path)
        self.decimal = file.options.decimal
        self.tags: dict[str, tuple[int, str]] = {}
        self.comments: list[str] = []
        self.data: list[tuple[int, str]] = []
        for number, line in enumerate(file.text.split("\n"), 1):
            start = line.lstrip()[:1]
            if start == "<" and (tag := _TAG.match(line)):
                if not self.tags:
                    self.data = [each for each in self.data if each[1].lstrip()[0].isdigit()]  # Drop a title.
                self.tags[" ".join(tag[1].upper().split())] = number, tag[2].strip()
            elif start == "~":
                self.comments += [] if self.data else [line]
            elif line.strip(" \t;"):
                self.data.append((number, line.partition("~")[0]))
        for what in ("zones", "nodes", "links"):
            if (claimed := self.number(f"NUMBER OF {what.upper()}")) is not None:
                need_within(what, claimed, f"{self.name}, line {self.tags[f'NUMBER OF {what.upper()}'][0]}")

    def doubt_tags(self, read: str, understanding: Understanding) -> None:
        """Warn of the tags that were not `read`, and may bear on the result."""
        for tag, (line, written) in self.tags.items():
            if tag in _FACTORS and tag != read:
                if (value := self.number(tag)) is not None and (remedy := _FACTORS[tag](value)):
                    understanding.doubts.append(f"<{tag}> on line {line} is not applied. {remedy}")
            elif tag != read and not _DESCRIBES.fullmatch(tag):
                understanding.doubts.append(f"<{tag}> {written[:40]} on line {line} is not used.")

    def number(self, tag: str) -> float | None:
        if tag not in self.tags:
            return None
        line, written = self.tags[tag]
        value = parse(written, self.decimal or ".")
        value = parse(written, ",") if value is None else value
        if value is None or not np.isfinite(value):
            raise InputError(f"{self.name}, line {line}: <{tag}> is {written[:40]!r}, not a number.")
        return value


def read_links(
    file: TableFile, capacity_per: str | None, understanding: Understanding
) -> tuple[pd.DataFrame, float]:
    """The links, and the first node that routes may cross."""
    parts = _Parts(file)
    header = next((line for line in reversed(parts.comments) if _is_header(line)), "")
    headings = _headings(header)
    rows = [(number, _fields(line, len(headings))) for number, line in parts.data]
    if not rows:
        raise InputError(f"{parts.name} has no links.")
    widths = Counter(len(fields) for _, fields in rows)
    width = len(headings) if len(headings) in widths else max(widths, key=lambda own: (widths[own], own))
    for number, fields in rows:
        if len(fields) != width or width < 5:
            raise InputError(
                f"{parts.name}, line {number}: {len(fields)} fields, where a link has {max(width, 5)}. "
                "A field is empty or missing, or there is one too many."
            )
    names = _COLUMNS[:width] + [f"column_{i + 1}" for i in range(len(_COLUMNS), width)]
    if len(headings) == width and is_header(headings, LINKS, file.options.columns):
        names = column_names(headings, LINKS, file.options.columns, parts.name)[1]
        names = [
            own if name in ("free_speed", "direction", "two_way", "directed") else name
            for name, own in zip(names, headings)
        ]
    original = parts.tags.get("ORIGINAL HEADER", (0, ""))[1]
    for told in (header, original):
        if "toll" in names and _is_header(told) and "toll" not in told.lower():
            names[names.index("toll")] = "not_a_toll"
            understanding.doubts.append(
                "a header names no toll, so the column where one would be is kept as not_a_toll."
            )
    claimed = parts.number("NUMBER OF LINKS")
    if claimed is not None and claimed != len(rows):
        message = (
            f"{parts.name}, line {parts.tags['NUMBER OF LINKS'][0]}: {claimed:g} links are declared, "
            f"but {len(rows)} follow."
        )
        if claimed > len(rows):
            raise InputError(f"{message} The file may be cut short; if not, correct the number.")
        warn(message)
    cells = {name: [fields[i] for _, fields in rows] for i, name in enumerate(names)}
    table = Table(
        parts.name, cells, np.array([number for number, _ in rows]), decimal=parts.decimal, numeric=NUMERIC
    )
    links = table.frame(LABELS, NUMERIC)
    given = dict(zip(names, headings if len(headings) == width else (f"field {i + 1}" for i in range(width))))
    understanding.form = "a TNTP network"
    understanding.columns = {
        name: given[name] for name in names if name in ("from_node", "to_node", *NUMERIC)
    }
    if len(first := _headings(original)) == width:
        understanding.units = {name: split_unit(heading)[1] for name, heading in zip(names, first)}
    is_marked = bool(re.search(r"per[ _]lane|/ ?lane|phpl", f"{header} {original}", re.IGNORECASE))
    if (capacity_per or ("lane" if is_marked else "link")) == "lane":
        if "lanes" in table:
            links["capacity"] *= table.numbers("lanes")
            understanding.columns["lanes"] = given["lanes"]
            understanding.notes.append("capacity is for a lane, and is multiplied by lanes")
        else:
            understanding.doubts.append(
                "capacity is for a lane, but no column is headed lanes, so each link has one."
            )
    unused = {
        given[name]: cells[name]
        for name in names
        if name not in {*understanding.columns, "link_id", "not_a_toll"}
    }
    account_for(LINKS, unused, understanding)
    has_tolls = "toll" in links and links["toll"].any()
    parts.doubt_tags("" if has_tolls else "TOLL FACTOR", understanding)
    if has_tolls and "TOLL FACTOR" not in parts.tags:
        unit = "cents" * ("cent" in f"{header} {original}".lower())
        doubt_tolls(links["toll"].to_numpy(), links["free_flow_time"].to_numpy(), unit, understanding)
    return accounted(table.remembered(links, LABELS)), parts.number("FIRST THRU NODE") or -np.inf


def _is_header(comment: str) -> bool:
    """Whether a comment names the capacity among other columns, which a remark on capacities does not."""
    words = [{simplified(word) for word in (heading, *heading.split())} for heading in _headings(comment)]
    others = {"length", "fft", "fftt", "freeflowtime", "time", "b", "power", "alpha", "beta", "speed", "toll"}
    has_capacity = any(word.startswith("cap") for own in words[2:] for word in own)
    return has_capacity and len(words) >= 5 and sum(bool(own & others) for own in words) >= 2


def _headings(header: str) -> list[str]:
    tabbed = [heading.strip() for heading in header.strip(" \t~;").split("\t") if heading.strip()]
    if len(tabbed) >= 5:
        return tabbed
    words = _NOT_IN_A_HEADING.sub(" ", header).lower().split()
    return [{"init": "from", "term": "to", "free": "fft"}.get(word, word) for word in words]


def _fields(line: str, expected: int) -> list[str]:
    """Split at white space, unless tabs show an empty field that this would close up."""
    line = line.rstrip().removesuffix(";")
    fields = line.split()
    if len(fields) < expected and len(tabbed := line.strip().split("\t")) == expected:
        return [field.strip() for field in tabbed]
    return fields


def read_nodes(file: TableFile) -> Table:
    rows = [(number, line.replace(";", " ").split()) for number, line in _Parts(file).data]
    rows = rows[1:] if rows and rows[0][1] and parse(rows[0][1][-1], ".") is None else rows
    for number, fields in rows:
        if len(fields) < 3:
            raise InputError(
                f"{file.path}, line {number}: {len(fields)} fields, where a node has its id, x and y."
            )
    if not rows:
        raise InputError(f"{file.path} has no nodes.")
    cells = {name: [fields[i] for _, fields in rows] for i, name in enumerate(("node_id", "x", "y"))}
    lines = np.array([number for number, _ in rows])
    return Table(str(file.path), cells, lines, decimal=file.options.decimal, numeric=("x", "y"))


def read_trips(file: TableFile, understanding: Understanding) -> tuple[pd.DataFrame, Array]:
    parts = _Parts(file)
    origin = None
    origins = []
    cells: dict[str, list[str]] = {"origin": [], "destination": [], "demand": []}
    lines: list[int] = []
    for number, line in parts.data:
        if heading := _ORIGIN.match(line):
            origin, line = heading.groups()
            origins.append(canonical(origin))
        if ":" not in line:  # Some files have a comma in its place.
            line = re.sub(r"(^|;)([^,;]*),", r"\1\2:", line)
        tokens = line.replace(";", " ").replace(":", " : ").split()
        count = len(tokens) // 3
        if origin is None or len(tokens) % 3 or tokens[1::3] != [":"] * count:
            expected = "Origin and a zone" if origin is None else "entries like 2 : 100.0;"
            raise InputError(
                f"{parts.name}, line {number}: expected {expected}, but found {line.strip()[:40]!r}."
            )
        cells["origin"] += repeat(origin, count)
        cells["destination"] += tokens[::3]
        cells["demand"] += tokens[2::3]
        lines += repeat(number, count)
    if not lines:
        raise InputError(f"{parts.name} has no trips.")
    table = Table(parts.name, dict(cells), np.array(lines), decimal=parts.decimal, numeric=("demand",))
    frame = table.frame(("origin", "destination"), ("demand",))
    _check_total(parts, float(frame["demand"].sum()))
    frame.attrs["zones"] = origins
    understanding.form = "TNTP trips"
    parts.doubt_tags("DEMAND MULTIPLIER", understanding)
    if (factor := parts.number("DEMAND MULTIPLIER")) is not None:
        frame["demand"] *= setting(f"{parts.name}: <DEMAND MULTIPLIER>", factor)
        understanding.notes.append(f"the trips are multiplied by {factor:g}, as <DEMAND MULTIPLIER> says")
    return frame, table.lines


def _check_total(parts: _Parts, total: float) -> None:
    claimed = parts.number("TOTAL OD FLOW")
    if not claimed:
        return
    last_digit = 10.0 ** int(Decimal(repr(claimed)).normalize().as_tuple().exponent)
    if abs(total - claimed) > max(min(last_digit / 2, claimed / 10), 1e-3 * claimed):
        message = (
            f"{parts.name}, line {parts.tags['TOTAL OD FLOW'][0]}: {claimed:,.10g} trips are declared, "
            f"but {total:,.10g} follow."
        )
        if total < 0.98 * claimed:
            raise InputError(f"{message} The file may be cut short; if not, correct the number.")
        warn(message)
