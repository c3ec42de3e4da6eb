"""Which links cars may use."""

import re

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.network.checks import listing
from pyomo_probit.network.columns.headings import simplified
from pyomo_probit.network.columns.understanding import Understanding
from pyomo_probit.network.columns.vehicles import Access, Uses, means_others
from pyomo_probit.network.ids import is_missing
from pyomo_probit.network.osm import NOT_ROADS
from pyomo_probit.network.roads import Roads
from pyomo_probit.network.tables.table import Table

_KINDS = re.compile(r"(link|road|facility|fac)?(type|class)(name)?|railway")


def with_blanks_closed(table: Table) -> Table:
    """Visum closes a direction or a turn by giving it no transport system."""
    for name, heading in table.headings.items():
        if name.startswith("allowed_uses") and simplified(heading).endswith("tsysset"):
            table = table.with_column(name, [cell or "none" for cell in table.cells[name]], heading)
    return table


def closed_to_cars(table: Table, uses: Uses, understanding: Understanding) -> tuple[Array, Array]:
    """Whether cars are barred from each row, and whether the row says nothing of who may use it."""
    cells = table.cells.get("allowed_uses", [""] * len(table))
    listed = {cell: uses.access(cell) for cell in set(cells)}
    widest = {cell: max(own.values(), default=Access.OPEN) for cell, own in listed.items()}
    access = np.array([widest[cell] for cell in cells])
    if unknown := {
        name for cell, own in listed.items() for name in own if widest[cell] == own[name] == Access.UNKNOWN
    }:
        understanding.doubts.append(
            f"the uses {listing(sorted(unknown))} are not known, so cars may take their links. "
            'To say which uses are cars\', list their names or letters, as with car_modes=["car"].'
        )
    if (letters := uses.car_letters({name for own in listed.values() for name in own})) is not None:
        understanding.doubts.append(
            f"the modes are read as letters, of which {' and '.join(sorted(letters)) or 'none'} is taken for "
            'cars. Each model has its own letters, so list those of cars, as with car_modes=["c"].'
        )
    if (is_for_pools := access == Access.POOLS).any():
        understanding.doubts.append(
            f"{is_for_pools.sum():,} rows are for car pools, but every class may take them: "
            f"{listing(table.rows(is_for_pools).row_names())}. Name them in the other classes' banned_links."
        )
    is_unstated = np.array([not listed[cell] for cell in cells])
    is_path = np.array([kind in NOT_ROADS for kind in road_classes(table)])
    _doubt_tracks(table, is_unstated & ~is_path, understanding)
    return (access == Access.BARRED) | (is_unstated & is_path), is_unstated


def _doubt_tracks(table: Table, is_open: Array, understanding: Understanding) -> None:
    """A kind of link is not a list of uses, so one such as `tram` closes nothing, and earns a warning."""
    for name in filter(lambda name: _KINDS.fullmatch(simplified(name)), table.cells):
        tracks = {cell for cell in set(table.cells[name]) if not is_missing(cell) and means_others(cell)}
        if (rows := is_open & np.array([cell in tracks for cell in table.cells[name]], bool)).any():
            heading = table.headings.get(name, name)
            understanding.doubts.append(
                f"cars may take {rows.sum():,} links whose {heading} is {listing(sorted(tracks))}: "
                f"{listing(table.rows(rows).row_names())}. To close them, pass "
                f"columns={{'allowed_uses': {heading!r}}}, with the kinds that are roads as car_modes=."
            )


def on_roads(table: Table, roads: Roads, keys: list[list[str]], understanding: Understanding) -> Table:
    """The table without the rows in which one of these keys names a link that was left out."""
    is_out = np.zeros(len(table), bool)
    for key in keys:
        is_out |= np.array(
            [roads.is_left_out(*own) for own in zip(*(table.cells[name] for name in key))], bool
        )
    if is_out.any():
        names = listing(table.rows(is_out).row_names())
        understanding.left_out.append(f"{is_out.sum():,} rows are left out, as their links were: {names}.")
    return table.rows(~is_out)


def road_classes(table: Table) -> list[str]:
    column = next((name for name in ("link_type_name", "facility_type", "highway") if name in table), None)
    return [str(cell).lower() for cell in table.cells[column]] if column else [""] * len(table)
