"""The one step in which a link table is understood: its dialect, directions, roads, values and the rest."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.io.headers import LINKS, simplified
from pyomo_probit.io.links import gmns
from pyomo_probit.io.links.dialects import GMNS, OSM2GMNS, Dialect, choose_dialect
from pyomo_probit.io.links.directions import by_direction
from pyomo_probit.io.links.uses import closed_to_cars
from pyomo_probit.io.links.values import Choices, Values
from pyomo_probit.io.table import Table, is_missing
from pyomo_probit.io.table_file import TableFile
from pyomo_probit.io.totals import without_totals
from pyomo_probit.io.understanding import Understanding
from pyomo_probit.network.checks import listing, refuse
from pyomo_probit.network.ids import as_index, canonical

LABELS = ("link_id", "from_node", "to_node")
_TELLING = re.compile(
    r"toll|fare|cap|lanes|^dir(ection|ected)?$|oneway|twoway|vdf|bpr|alpha|beta|gamma|^[ab]$|^b?unused|bunused|"
    r"function|[pl]hf|plf|allow|uses|modes?$|access|restrict|prohibit|banned|closed|hov|units?$"
)
"""Headings that may bear on direction, units, capacity, tolls, permitted vehicles or the delay function."""


class Links(NamedTuple):
    table: pd.DataFrame
    lines: Array
    link_function: Any = None
    is_gmns: bool = False
    crs: str = ""


def read_links(file: TableFile, choices: Choices, understanding: Understanding) -> Links:
    table = file.read(LINKS)
    understanding.file = table.name
    dialect, evidence = choose_dialect(table, file.path, choices.dialect)
    understanding.form = f'a link table in the dialect "{dialect.name}" ({evidence})'
    is_gmns = dialect.name in (GMNS.name, OSM2GMNS.name)
    config = gmns.read_config(file) if is_gmns else {}
    headings = table.headings

    table = without_totals(table, [next(iter(table.cells)), *LABELS], understanding)
    table, _, is_second = by_direction(table, understanding)
    is_road = _roads(table, dialect, gmns.read_use_groups(file) if is_gmns else {}, understanding)
    is_second = (is_second & np.r_[False, is_road[:-1]])[is_road]
    table = table.rows(is_road)

    values = Values(table, dialect, choices, config, understanding)
    computed = {"free_flow_time": values.times(), "capacity": values.capacities()}
    delays, functions = values.delays()
    computed |= delays | {"toll": values.tolls(), "length": values.lengths()}
    computed = {name: column for name, column in computed.items() if column is not None}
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
    if "link_id" in links and is_second.any():
        ids = zip(links["link_id"], is_second)
        links["link_id"] = as_index(f"{own}_reverse" if second else own for own, second in ids)

    gone = [name for name in headings if name not in table.cells and name in LINKS.synonyms]
    _record(table, headings, {*LABELS, "variance", "allowed_uses", *gone} | values.used, understanding)
    crs = config.get("crs") or "4326" * (dialect.name == OSM2GMNS.name)
    return Links(links, table.lines, functions, is_gmns, crs)


def _roads(table: Table, dialect: Dialect, groups: dict[str, str], understanding: Understanding) -> Array:
    """By row. GMNS lists paths with no capacity or no lanes, and often says no more of them."""
    is_barred, is_unstated = closed_to_cars(table, groups, understanding)
    reasons = {"being closed to cars": is_barred}
    if dialect.name == GMNS.name:
        columns = [table.numbers(name, blanks=True) for name in ("capacity", "vdf_capacity") if name in table]
        is_blank: Any = np.isnan(columns).all(axis=0) if columns else np.ones(len(table), dtype=bool)
        if not is_blank[~is_barred].all():
            refuse(
                is_blank & ~is_unstated & ~is_barred,
                lambda row: f"{table.where(row, 'capacity')}: a road has no capacity.",
            )
            reasons["having no capacity"] = is_blank & ~is_barred
        if "lanes" in table and "vdf_capacity" not in table:
            has_none = (table.numbers("lanes", blanks=True) == 0) & ~is_barred
            reasons["having no lanes"] = (
                has_none & is_unstated & ~reasons.get("having no capacity", is_barred)
            )
            if count := (has_none & ~is_unstated).sum():
                understanding.defaults.append(f"lanes = 1 on {count:,} roads that have 0")
    is_out = np.any(list(reasons.values()), axis=0)
    if is_out.all():
        raise InputError(f"{table.name} has no link that cars may use.")
    for reason, rows in reasons.items():
        if rows.any():
            names = table.rows(rows).cells.get("link_id") or [f"on line {line}" for line in table.lines[rows]]
            understanding.left_out.append(
                f"{rows.sum():,} links are left out, {reason}: {listing(dict.fromkeys(names))}."
            )
    return ~is_out


def _record(table: Table, headings: dict[str, str], used: set[str], understanding: Understanding) -> None:
    """Which headings were used, and which of the others say something that might have mattered."""
    headings = headings | table.headings
    understanding.columns = {
        name: headings[name] for name in headings if name in used
    } | understanding.columns
    for name, cells in table.cells.items():
        if name in used:
            continue
        simple = simplified(headings[name])
        neutral = {0, 1} if re.search("lanes|[pl]hf|plf|dirflag", simple) else {0}
        says_something = any(not is_missing(cell) and canonical(cell) not in neutral for cell in set(cells))
        is_telling = bool(_TELLING.search(simple))
        if simple == "dirflag" and "directed" not in used:  # Some tools mean a direction of travel by it.
            is_telling = True
            says_something = any(canonical(cell) in (0, -1) for cell in set(cells))
        (understanding.unused if is_telling and says_something else understanding.kept).append(headings[name])
