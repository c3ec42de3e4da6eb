"""DataFrames that need reading as a file does: a layer of links, and turns under a file's headings.

Any other is taken by its exact column names, and `unused.py` reports the rest.
"""

from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import listing
from pyomo_probit.network.columns.headings import (
    LINES,
    NODES,
    Kind,
    column_names,
    is_header,
    meanings,
    turn_kind,
)
from pyomo_probit.network.columns.understanding import understood
from pyomo_probit.network.columns.unused import accounted, unaccounted
from pyomo_probit.network.columns.vehicles import Uses
from pyomo_probit.network.links import NUMERIC, REQUIRED
from pyomo_probit.network.roads import Roads
from pyomo_probit.network.shapes import Lines, checked_lines, is_shape, system_of
from pyomo_probit.network.tables.links.reading import Links, Surroundings, read_links
from pyomo_probit.network.tables.links.values import Conventions
from pyomo_probit.network.tables.nodes import node_table, point_places
from pyomo_probit.network.tables.table import Table, cells_of
from pyomo_probit.network.tables.turns import TurnReader
from pyomo_probit.network.turns import ENDS

_OF_DIRECTION = "directed", "two_way", "direction", "_ab", "_ba"
_AS_THEY_ARE = {*NUMERIC, "link_function"} - {"free_flow_time", "capacity", "toll"}  # in a table of turns


def link_frame(links: Any, nodes: Any) -> Links:
    """The tables for `Roads`."""
    nodes = _node_frame(nodes)
    frame, shapes = _apart(links)
    crs = getattr(links, "attrs", {}).get("crs", "")
    if shapes is None:
        return Links(links, nodes, crs=crs)
    crs = str(links.crs or "") if hasattr(type(links), "crs") else crs
    drawing = checked_lines(shapes, crs, "The link table")
    shapes = drawing.shapes
    named = meanings(unaccounted(frame), LINES, {})
    if set(REQUIRED) <= set(frame) and not any(name.endswith(_OF_DIRECTION) for name in named):
        if "length" not in frame and (metres := Lines.of(shapes).metres(system_of(crs))) is not None:
            frame = frame if np.isnan(metres).any() else frame.assign(length=metres / 1000)
        return Links(frame.assign(geometry=shapes), nodes, crs=crs)
    with understood("The link table") as understanding:
        placed = (
            nodes.set_index("node_id") if isinstance(nodes, pd.DataFrame) and "node_id" in nodes else nodes
        )
        around = Surroundings(drawing, placed)
        return read_links(_table(frame, LINES), around, Conventions(), understanding)


def _node_frame(nodes: Any) -> Any:
    frame, shapes = _apart(nodes)
    if shapes is None:
        return nodes
    if "node_id" in frame or frame.index.name is not None or not isinstance(frame.index, pd.RangeIndex):
        x, y = point_places(shapes, "The node table")
        return frame.assign(x=x, y=y)
    with understood("The node table") as understanding:
        nodes = node_table(_table(frame, NODES), shapes, understanding)
    return accounted(nodes, nodes.columns.difference(["node_type", "is_centroid"]))


def _apart(given: Any) -> tuple[Any, Array | None]:
    """A plain DataFrame, and Shapely's geometries if it has any."""
    if not isinstance(given, pd.DataFrame) or given.columns.has_duplicates:
        return given, None
    name = getattr(given, "active_geometry_name", None) or "geometry"
    if name not in given or not any(map(is_shape, given[name])):
        return given, None
    frame = pd.DataFrame(given.drop(columns=name))
    frame.attrs = dict(given.attrs)
    return frame, np.array([cell if is_shape(cell) else None for cell in given[name]], object)


def turn_frame(turns: Any, roads: Roads, cars: tuple[str, ...] = ()) -> Any:
    """The table for `Turns`."""
    if not isinstance(turns, pd.DataFrame) or turns.empty:
        return turns
    frame = turns.reset_index(drop=set(turns.index.names) <= {None, *turns.columns})
    kept = [name for name in frame if name in _AS_THEY_ARE and "marginal_delay" not in frame]
    headings = [name for name in frame if name not in kept]
    kind = turn_kind(headings, {})
    named = {(name, headings[at]) for name, columns in meanings(headings, kind, {}).items() for at in columns}
    is_plain = all(name == heading and name in {*ENDS, "banned", *NUMERIC} for name, heading in named)
    if not is_header(headings, kind, {}) or (is_plain and "marginal_delay" not in frame):
        return turns
    with understood("The turn table") as understanding:
        found = TurnReader(roads, False, understanding).read(_table(frame[headings], kind), Uses(cars=cars))
    return found.assign(**{name: frame[name].to_numpy()[found.index - 1] for name in kept})


def _table(frame: pd.DataFrame, kind: Kind) -> Table:
    name = f"The {kind.name}"
    frame = frame.reset_index(drop=set(frame.index.names) <= {None, *frame.columns})
    headings = [str(heading) for heading in frame]
    if not is_header(headings, kind, {}):
        raise InputError(
            f"{name} needs the columns {listing(kind.required)}. It has: {listing(headings, 20)}."
        )
    full, names = column_names(headings, kind, {}, name)
    cells = {own: cells_of(frame.iloc[:, at]) for at, own in enumerate(names)}
    restored = [own for own, heading, cut in zip(names, full, headings) if heading != cut]
    rows = np.arange(1, len(frame) + 1)
    return Table(name, cells, rows, headings=dict(zip(names, full)), restored=restored, counted_in="row")
