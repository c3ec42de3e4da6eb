"""The one step in which a link table is understood: its dialect, directions, roads, values and the rest."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError, require
from pyomo_probit.network.checks import listing
from pyomo_probit.network.columns.headings import LINKS, simplified
from pyomo_probit.network.columns.understanding import Understanding
from pyomo_probit.network.columns.unused import account_for, accounted
from pyomo_probit.network.columns.vehicles import Uses
from pyomo_probit.network.ids import as_index, canonical, is_missing
from pyomo_probit.network.shapes import Drawing
from pyomo_probit.network.tables.cell_units import with_units_in_headings
from pyomo_probit.network.tables.links.dialects import GMNS, OSM2GMNS, Dialect, choose_dialect
from pyomo_probit.network.tables.links.directions import by_direction, doubt_doubling
from pyomo_probit.network.tables.links.drawing import joined_at_ends, lines_of, measured
from pyomo_probit.network.tables.links.uses import closed_to_cars, road_classes, with_blanks_closed
from pyomo_probit.network.tables.links.values import (
    Conventions,
    Values,
    capacity_basis,
    doubt_tolls,
    length_unit,
)
from pyomo_probit.network.tables.nodes import with_linked_nodes
from pyomo_probit.network.tables.table import Table
from pyomo_probit.network.tables.totals import without_totals

LABELS = ("link_id", "from_node", "to_node")


class Links(NamedTuple):
    """`left_out` has the id, if any, and the end nodes of each link that cars may not use."""

    table: pd.DataFrame
    nodes: pd.DataFrame | None = None
    link_function: Any = None
    is_gmns: bool = False
    crs: str = ""
    left_out: tuple[tuple[Any, Any, Any], ...] = ()


class Gmns(NamedTuple):
    """What the other files of a GMNS folder say. `shapes` is well-known text, by `geometry_id`."""

    config: dict[str, str]
    uses: Uses
    nodes: pd.DataFrame | None
    shapes: dict[Hashable, str]


class Surroundings(NamedTuple):
    """What comes with a table of links. `gmns` is called only if the table is in that dialect."""

    drawing: Drawing | None = None
    nodes: pd.DataFrame | None = None
    is_beside_nodes: bool = False
    gmns: Callable[[], Gmns] | None = None


def read_links(
    table: Table, around: Surroundings, conventions: Conventions, understanding: Understanding
) -> Links:
    understanding.file = table.name
    _doubt_cut_heading(table, understanding)
    if (drawing := around.drawing) is not None:
        if not {"from_node", "to_node"} & set(table.cells):
            table = joined_at_ends(table, drawing, around.nodes, understanding)
        elif missing := [end for end in LABELS[1:] if end not in table]:
            raise InputError(
                f"{table.name} has only one end of its links. Pass columns={{{missing[0]!r}: 'HEADING'}}."
            )
        if drawing.key and "link_id" not in table:
            is_json = drawing.key == "id"
            remedy = (
                "Some are missing or repeated" if is_json else f"Pass columns={{'link_id': {drawing.key!r}}}"
            )
            understanding.doubts.append(
                f"the links are numbered in their order, and not by the layer's {drawing.key}. {remedy}."
            )
        if not {"length", "length_ab"} & set(table.cells):
            table = table.with_column("length", [""] * len(table), "length")
    dialect, evidence = choose_dialect(
        table, around.is_beside_nodes, conventions.dialect, conventions.speed_unit
    )
    understanding.form = f'a link table in the dialect "{dialect.name}" ({evidence})'
    is_gmns = dialect.name in (GMNS.name, OSM2GMNS.name)
    gmns = around.gmns() if is_gmns and around.gmns else Gmns({}, Uses(), None, {})
    config, nodes = gmns.config, gmns.nodes if around.nodes is None else around.nodes
    crs = (drawing and drawing.crs) or config.get("crs") or "4326" * (dialect.name == OSM2GMNS.name)

    table = with_blanks_closed(with_units_in_headings(table))
    headings = table.headings
    table = without_totals(table, [next(iter(table.cells)), *LABELS], understanding)
    table, is_back, is_second = by_direction(table, conventions.row_per, understanding)
    is_road = _roads(table, dialect, gmns.uses, conventions, understanding)
    closed = table.rows(~is_road).cells
    left_out = tuple(zip(closed.get("link_id", repeat(None)), closed["from_node"], closed["to_node"]))
    is_added = is_second[is_road]
    is_second = (is_second & np.r_[False, is_road[:-1]])[is_road]
    table, is_back = table.rows(is_road), is_back[is_road]

    shapes = _shapes(table, drawing, gmns, is_back)
    if "length" in table and (drawing or is_gmns) and any(map(is_missing, set(table.cells["length"]))):
        unit = length_unit(table, dialect, conventions, config)
        table = measured(table, lines_of(table, shapes, nodes), crs, unit, understanding)
        conventions = (
            conventions._replace(length_unit=None) if f"({unit})" in table.headings["length"] else conventions
        )

    values = Values(table, dialect, conventions, config, understanding)
    found = {"free_flow_time": values.times(), "capacity": values.capacities()}
    delays, functions = values.delays()
    found |= delays | {"toll": values.tolls(), "length": values.lengths()}
    computed = {name: column for name, column in found.items() if column is not None}
    if "toll" in computed:
        doubt_tolls(computed["toll"], computed["free_flow_time"], understanding.units["toll"], understanding)
    rest = {name: cells for name, cells in table.cells.items() if name not in computed}
    if "vdf_capacity" in values.used:
        del rest["vdf_capacity"]
    links = replace(table, cells=rest).frame(LABELS, ["variance"]).assign(**computed)
    if not is_gmns:  # A plain table keeps its order, and the headings of what is not a link's own column.
        links = links[
            [*(name for name in table.cells if name in links), *links.columns.difference(table.cells)]
        ]
        own = {
            name: headings[name]
            for name in ("free_speed", "lanes", "allowed_uses", "direction")
            if name in headings
        }
        links = links.rename(columns={name: heading for name, heading in own.items() if heading not in links})
    if conventions.row_per is None and is_added.any():
        doubt_doubling(links, is_added, understanding)
    if shapes is not None:
        links["geometry"] = shapes
    if "link_id" in links and (is_second := is_second | _repeats_backwards(links)).any():
        ids = zip(links["link_id"], is_second)
        links["link_id"] = as_index(f"{own}_reverse" if second else own for own, second in ids)

    gone = [name for name in headings if name not in table.cells and name in LINKS.synonyms]
    used = {*LABELS, "variance", "allowed_uses", *gone} | values.used
    headings = headings | table.headings
    understanding.columns = {
        name: headings[name] for name in headings if name in used
    } | understanding.columns
    unused = table.unused(used)
    if "directed" in used:  # `dir_flag` then only says which way the line is drawn.
        understanding.kept += [own for own in unused if simplified(own) == "dirflag"]
    account_for(LINKS, {own: unused[own] for own in unused if own not in understanding.kept}, understanding)
    if nodes is not None and (drawing or not is_gmns):  # Only GMNS must list every node.
        nodes = with_linked_nodes(nodes, links)
    return Links(accounted(table.remembered(links, LABELS)), nodes, functions, is_gmns, crs, left_out)


def _doubt_cut_heading(table: Table, understanding: Understanding) -> None:
    if "free_flow_time" in table.restored and "length" in table and "free_speed" not in table:
        understanding.doubts.append(
            "the heading free_flow_ was cut to ten letters, and is taken as a time. If it is a speed, pass "
            "columns={'free_speed': 'free_flow_'}."
        )


def _shapes(table: Table, drawing: Drawing | None, gmns: Gmns, is_back: Array) -> Any:
    """The shape of each link, if shapes come from elsewhere than the table's own `geometry` column."""
    if drawing is not None:
        shapes = drawing.shapes[table.lines - 1]
        shapes[is_back] = require("shapely", "gis", "Reading geometry").reverse(shapes[is_back])
        return shapes
    if not gmns.shapes or "geometry_id" not in table:
        return None
    own = table.cells.get("geometry", [""] * len(table))
    return [
        gmns.shapes.get(canonical(key)) if is_missing(text) else text
        for text, key in zip(own, table.cells["geometry_id"])
    ]


def _repeats_backwards(links: pd.DataFrame) -> Array:
    """Some tools give both directions of a road a row, under one id."""
    if links["link_id"].is_unique:
        return np.zeros(len(links), bool)
    first = links.groupby("link_id", sort=False)[["from_node", "to_node"]].transform("first")
    is_backwards = (first["from_node"] == links["to_node"]) & (first["to_node"] == links["from_node"])
    return (is_backwards & links["link_id"].duplicated()).to_numpy()


def _roads(
    table: Table, dialect: Dialect, uses: Uses, conventions: Conventions, understanding: Understanding
) -> Array:
    """Whether each row is a road. GMNS lists paths with no capacity or no lanes, and often says no more."""
    is_barred, is_unstated = closed_to_cars(table, replace(uses, cars=conventions.car_modes), understanding)
    reasons = {"being closed to cars": is_barred}
    is_gmns, is_judged = dialect.name == GMNS.name, ~is_barred & (not conventions.keep_connectors)
    if is_gmns:
        columns = [table.numbers(name, blanks=True) for name in ("capacity", "vdf_capacity") if name in table]
        is_blank: Any = np.isnan(columns).all(axis=0) if columns else np.ones(len(table), dtype=bool)
        if not is_blank[~is_barred].all():
            has_no_class = np.array([is_missing(kind) for kind in road_classes(table)])
            reasons["having no capacity"] = is_blank & is_unstated & has_no_class & is_judged
    is_by_lane = capacity_basis(table, dialect, conventions.capacity_per)[0] == "lane"
    if (is_gmns or is_by_lane) and "lanes" in table and "vdf_capacity" not in table:
        has_none = (table.numbers("lanes", blanks=True) == 0) & (is_unstated | is_by_lane)
        reasons["having no lanes"] = has_none & is_judged & ~reasons.get("having no capacity", is_barred)
    is_out = np.any(list(reasons.values()), axis=0)
    if is_out.all():
        raise InputError(f"{table.name} has no link that cars may use.")
    for reason, rows in reasons.items():
        if rows.any():
            understanding.left_out.append(
                f"{rows.sum():,} links are left out, {reason}: {listing(table.rows(rows).row_names())}."
                + " If they are zones' connectors, pass keep_connectors=True to keep them."
                * (rows is not is_barred)
            )
    return ~is_out
