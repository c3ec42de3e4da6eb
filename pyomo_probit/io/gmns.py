"""The files that stand beside the links in a General Modeling Network Specification (GMNS) folder."""

import re
from collections.abc import Hashable
from contextlib import suppress

from pyomo_probit.errors import InputError
from pyomo_probit.io import places
from pyomo_probit.io.table_file import Options, TableFile
from pyomo_probit.network.checks import listing
from pyomo_probit.network.columns.headings import CONFIG, GEOMETRIES, LINKS, PERIOD, USE_GROUPS, USES, Kind
from pyomo_probit.network.columns.understanding import Understanding
from pyomo_probit.network.columns.unused import account_for
from pyomo_probit.network.columns.vehicles import Uses
from pyomo_probit.network.ids import canonical, is_missing
from pyomo_probit.network.tables.table import Table

_NOT_READ = "link_tod lane lane_tod segment segment_tod segment_lane segment_lane_tod movement_tod"
_CLOCK = re.compile(r"\b([0-2]\d)([0-5]\d)[_-]([0-2]\d)([0-5]\d)\b")  # such as 0700_1000
_ANY_TABLE = Kind("table", {}, (), f"{LINKS.telling}|speed")


def read_config(links: TableFile) -> dict[str, str]:
    table = _beside(links, "config", CONFIG)
    first = {name: cells[0] for name, cells in table.cells.items()} if table else {}
    return {name: str(cell) for name, cell in first.items() if not is_missing(cell)}


def read_uses(links: TableFile) -> Uses:
    groups, defined = {}, {}
    if table := _beside(links, "use_group", USE_GROUPS):
        groups = dict(zip(table.cells["use_group"], table.cells["uses"]))
    if (table := _beside(links, "use_definition", USES)) and {"persons_per_vehicle", "pce"} <= set(
        table.cells
    ):
        figures = (table.numbers(name, blanks=True) for name in ("persons_per_vehicle", "pce"))
        defined = dict(zip(table.cells["use"], zip(*figures)))
    return Uses(groups, defined)


def read_shapes(links: TableFile) -> dict[Hashable, str]:
    table = _beside(links, "geometry", GEOMETRIES)
    return dict(zip(map(canonical, table.cells["geometry_id"]), table.cells["geometry"])) if table else {}


def doubt_other_files(links: TableFile, understanding: Understanding) -> None:
    """Warn of the files that change a link for a lane, a stretch or a time of day. They are not read."""
    for name in _NOT_READ.split():
        if (place := places.beside(links.path, name)) is None:
            continue
        found = Understanding(str(place), unused=["some of its columns"])
        with suppress(InputError):
            table = TableFile(place, Options(encoding=links.options.encoding)).first_table()
            found.unused = []
            account_for(_ANY_TABLE, table.unused(()) if table else {}, found)
        if found.unused:
            understanding.doubts.append(
                f"{place.name} is not read, so the links do not change by {listing(found.unused)}. Put the "
                "values for your period in the links' own table."
            )


def doubt_period(links: TableFile, understanding: Understanding) -> None:
    """The settings of TAPLite, DTALite and Path4GMNS give the hours that the demand covers."""
    for place in filter(None, (places.beside(links.path, "settings", own) for own in (".csv", ".yml"))):
        with suppress(InputError):
            file = TableFile(place, Options(encoding=links.options.encoding))
            periods = [
                (int(a) + int(b) / 60, int(c) + int(d) / 60) for a, b, c, d in _CLOCK.findall(file.text)
            ]
            if file.holds(PERIOD):
                periods += zip(*map(file.read(PERIOD).numbers, PERIOD.required))
            if hours := [
                f"{own:.3g}" for start, end in periods if (own := round((end - start) % 24 or 24, 6)) != 1
            ]:
                understanding.doubts.append(
                    f"{place.name} gives a period of {listing(hours)} hours, but capacities are for one "
                    "hour. Multiply them by the hours, or divide the demand."
                )


def _beside(links: TableFile, name: str, kind: Kind) -> Table | None:
    if (place := places.beside(links.path, name)) is None:
        return None
    file = TableFile(place, Options(encoding=links.options.encoding))
    return file.read(kind) if file.has_rows(kind) else None
