"""What the lines of a layer say where its columns do not: which links meet, and how long they are."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import listing, refuse
from pyomo_probit.network.columns import units
from pyomo_probit.network.columns.headings import simplified
from pyomo_probit.network.columns.understanding import Understanding
from pyomo_probit.network.ids import Labels, is_missing
from pyomo_probit.network.shapes import Drawing, Lines, system_of
from pyomo_probit.network.tables.table import Table

_TOUCHING = 1e-4
_NEARLY = 0.02
"""Of the median line's length: ends this near are one node, and a dead end this near another is doubted."""


_LEVELS = re.compile(r"(f|from|ref|start|t|to|nref|end)(zlev(el)?|elev(ation)?|level)")
_HEADROOM = 0.5  # Ends that differ by more than this in height or in level do not meet.


def joined_at_ends(
    table: Table, drawing: Drawing, nodes: pd.DataFrame | None, understanding: Understanding
) -> Table:
    """The table with `from_node` and `to_node`. An end takes the id of the one of `nodes` that lies there.

    Any other gets a name, and not a number, lest it pass for the zone with that number. Of ends that lie
    above each other, those nearest the ground take the id. One of unknown height joins the lowest.
    """
    lines = Lines.of(drawing.shapes)
    refuse(
        np.isnan(lines.ends.sum(axis=(0, 2))),
        lambda row: f"{table.place(row)}: there is no line, and no column says which nodes the link joins.",
    )
    ends = lines.ends.transpose(1, 0, 2).reshape(-1, 2)
    scale = float(np.median(lines.lengths()))
    heights = _heights(table, drawing, understanding)
    pairs = KDTree(ends).query_pairs(_TOUCHING * scale, output_type="ndarray")
    spot = _pieces(pairs, len(ends))
    heights = np.where(np.isnan(heights), pd.Series(heights).groupby(spot).transform("min"), heights)
    is_level = ~(np.abs(heights[pairs[:, 0]] - heights[pairs[:, 1]]) > _HEADROOM)
    node = _pieces(pairs[is_level], len(ends))
    firsts = np.unique(node, return_index=True)[1]
    places = ends[firsts]
    is_above = (
        pd.Series(np.nan_to_num(np.abs(heights[firsts]))).groupby(spot[firsts]).rank("first").values > 1
    )
    if is_above.any():
        understanding.doubts.append(
            f"in {is_above.sum():,} places lines end above each other, and are not joined. If they do meet, "
            "export the layer without heights or levels."
        )
    names = np.array([f"n{number}" for number in range(1, len(places) + 1)], object)
    named = 0
    if nodes is not None:
        if not {"x", "y"} <= set(nodes):
            raise InputError(
                f"{table.name} has no columns of nodes, so the nodes need x and y to be matched to it."
            )
        placed = nodes[["x", "y"]].dropna()
        distance, nearest = KDTree(placed.to_numpy(float)).query(places)
        is_there = (distance <= _NEARLY * scale) & ~is_above
        names[is_there] = placed.index[nearest[is_there]].to_numpy(object)
        named = int(is_there.sum())
    understanding.doubts.append(_report(node.reshape(-1, 2), places, names, named, scale))
    tail, head = names[node.reshape(-1, 2).T].tolist()
    return table.with_column("from_node", tail, "the line's start").with_column(
        "to_node", head, "the line's end"
    )


def _heights(table: Table, drawing: Drawing, understanding: Understanding) -> Array:
    """The height of each end. Columns of levels, such as `F_ZLEV` and `T_ZLEV`, overrule the lines' own."""
    names = [name for name in table.cells if _LEVELS.fullmatch(simplified(name))]
    if len(names) > 2:  # Levels say more than elevations.
        names = [name for name in names if "elev" not in simplified(name)[1:]] or names
    if len(names) != 2:
        return drawing.heights.ravel()
    names.sort(key=lambda name: simplified(name).startswith(("t", "nref", "end")))
    levels = np.array([pd.to_numeric(pd.Series(table.cells[name]), errors="coerce") for name in names], float)
    understanding.notes.append(f"the numbers in {' and '.join(names)} are the levels of the lines' ends")
    # A blank level is the ground, but a blank height is unknown.
    is_height = "elevation" in simplified(names[0])
    return (levels if is_height else np.nan_to_num(levels)).T.ravel()


def _pieces(pairs: Array, size: int) -> Array:
    return connected_components(coo_array((np.ones(len(pairs)), pairs.T), (size, size)), directed=False)[1]


def _report(links: Array, places: Array, names: Array, named: int, scale: float) -> str:
    sentences = [
        f"no column names the links' nodes, so {len(links):,} lines are joined at {len(places):,} ends."
    ]
    if named < len(places):
        sentences.append(
            f"{len(places) - named:,} of those get names such as n1. To give them ids, pass a layer of "
            "points as nodes=."
        )
    if (pieces := _pieces(links, len(places)).max() + 1) > 1:
        sentences.append(f"The network is in {pieces:,} pieces, since lines that only cross are not joined.")
    gap = KDTree(places).query(places, [2])[0][:, 0]
    if len(loose := np.flatnonzero((np.bincount(links.ravel()) == 1) & (gap < _NEARLY * scale))):
        near = (f"{names[node]} at ({places[node, 0]:.8g}, {places[node, 1]:.8g})" for node in loose)
        sentences.append(f"These dead ends all but touch another node: {listing(near, 4)}.")
    return " ".join(sentences)


def lines_of(table: Table, shapes: Any, nodes: pd.DataFrame | None) -> Lines:
    """Each link's own line, or else the straight one between its nodes."""
    lines = Lines.of(table.cells.get("geometry", [""] * len(table)) if shapes is None else shapes)
    if nodes is None or not {"x", "y"} <= set(nodes):
        return lines
    places = np.vstack([nodes[["x", "y"]].to_numpy(float), [np.nan, np.nan]])
    ends = np.column_stack(
        [Labels(nodes.index).find_all(table.labels(end)) for end in ("from_node", "to_node")]
    )
    filled = Lines.through(own if len(own) else places[at] for own, at in zip(lines.each(), ends))
    return filled._replace(breaks=lines.breaks)


def measured(table: Table, lines: Lines, crs: str, unit: str, understanding: Understanding) -> Table:
    """The table with blank lengths measured along their lines.

    A column that no one gave is dropped if it has gaps.
    """
    is_given = not all(map(is_missing, set(table.cells["length"])))
    table = _with_lengths(table, lines, crs, unit, understanding)
    is_blank = np.array([is_missing(cell) for cell in table.cells["length"]])
    if is_given or not is_blank.any() or np.isnan(lines.lengths()).all():
        return table
    reason = "the unit of the coordinates is not known" if is_blank.all() else "some links have no line"
    if "free_flow_time" in table:
        understanding.notes.append(f"there are no lengths, since {reason}")
        return replace(table, cells={name: own for name, own in table.cells.items() if name != "length"})
    if is_blank.all():
        raise InputError(f'{table.name} has no lengths, and {reason}. Name it, as with length_unit="meter".')
    raise InputError(f"{table.place(int(is_blank.argmax()))}: the link has no line, and no length or time.")


def _with_lengths(table: Table, lines: Lines, crs: str, unit: str, understanding: Understanding) -> Table:
    """`unit` is that of the lengths, if it is known.

    Where that or the coordinates' system is not known, the links that do have lengths give the scale.
    """
    given = table.numbers("length", blanks=True)
    drawn = lines.lengths()
    if not (is_measured := np.isnan(given) & (drawn >= 0)).any():
        return table
    system = system_of(crs)
    metres = lines.metres(system)
    has_both = (given > 0) & (drawn > 0)
    heading = table.headings["length"]
    if has_both.any() and (metres is None or not unit):
        drawn = drawn if metres is None else metres
        lengths = drawn * np.median(given[has_both] / drawn[has_both])
    elif metres is not None:
        unit = unit or _usual_unit(table, system)
        lengths = metres / units.need_length(unit)
    elif unit:
        lengths = drawn
    else:
        return table
    said = understanding.defaults if has_both.any() else understanding.notes
    said.append(f"length = that of its line on {is_measured.sum():,} links")
    cells = [
        own if is_missing(cell) and own >= 0 else cell
        for cell, own in zip(table.cells["length"], lengths.tolist())
    ]
    return table.with_column("length", cells, heading if has_both.any() else f"length ({unit})")


def _usual_unit(table: Table, system: Any) -> str:
    """Miles with speeds in them, or with speeds of no unit on a map in feet; and otherwise kilometres."""
    speed = units.metres_a_minute(units.split_unit(table.headings.get("free_speed", ""))[1])
    is_imperial = (
        "foot" in system.axis_info[0].unit_name if speed is None else speed == units.need_speed("mph")
    )
    return "mi" if is_imperial else "km"
