"""The dialects of a link table. They differ in units, in what a capacity is for, and in what may be blank."""

from typing import NamedTuple

import pandas as pd

from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import listing
from pyomo_probit.network.columns.headings import simplified
from pyomo_probit.network.tables.table import Table


class Dialect(NamedTuple):
    name: str
    capacity_per: str
    has_defaults: bool  # whether a value that is blank or absent gets a default, and is not an error
    length_unit: str = ""
    speed_unit: str = ""


PLAIN = Dialect("plain", "link", False)
GMNS = Dialect("gmns", "lane", True)
OSM2GMNS = Dialect("osm2gmns", "link", True, "m", "km/h")
MATSIM = Dialect("matsim", "link", False, "m", "m/s")
SUMO = MATSIM._replace(name="sumo")
DIALECTS = {dialect.name: dialect for dialect in (PLAIN, GMNS, OSM2GMNS, MATSIM, SUMO)}

_FASTEST = 45  # metres a second


def choose_dialect(
    table: Table, has_node_file: bool, named: str | None, speed_unit: str | None
) -> tuple[Dialect, str]:
    """The dialect and the evidence for it. One stray column is never enough to overrule a column of times."""
    if named is not None:
        if str(named).lower() not in DIALECTS:
            raise InputError(f"dialect is {named!r}; it must be one of {listing(DIALECTS)}.")
        return DIALECTS[named.lower()], "as asked"
    simple = {simplified(heading) for heading in table.headings.values()}
    time = simplified(table.headings.get("free_flow_time", table.headings.get("free_flow_time_ab", "")))
    has_own_time = bool(time) and not time.startswith("vdf")
    speed = table.headings.get("free_speed", "").lower()
    if {"osmwayid", "fromnodeid", "freespeed"} <= simple:
        is_old = bool({"frombiway", "linktypename"} & simple)  # Before version 1, capacity was for a lane.
        return OSM2GMNS._replace(
            capacity_per="lane" if is_old else "link"
        ), "it has osm_way_id and GMNS's headings"
    if speed == "freespeed" and {"modes", "permlanes"} & simple and not has_own_time:
        return MATSIM, "it has freespeed, and modes or permlanes"
    if table.headings.get("free_speed") == "maxSpeed" and not has_own_time:
        speeds = pd.to_numeric(pd.Series(table.cells["free_speed"]), errors="coerce")
        is_alike = "numLanes" in table.headings.values() or (speeds % 1 > 0).any()  # as no speed limit is
        if "element" in table.headings.values() or (is_alike and speeds.max() <= _FASTEST and not speed_unit):
            return SUMO, "it has maxSpeed, as SUMO's net2geojson writes it"
    marks = {
        "directed": "directed" in simple,
        "length and free_speed": simplified(speed) == "freespeed" and "length" in table,
        "VDF columns": any(name.startswith(("vdffftt", "vdfcap", "vdfalpha", "vdfbeta")) for name in simple),
        "a node.csv beside it": has_node_file,
    }
    evidence = [mark for mark, is_there in marks.items() if is_there]
    if has_own_time:
        is_gmns = "fromnodeid" in simple and len(evidence) >= 2
    else:
        is_gmns = (
            marks["length and free_speed"]
            or marks["VDF columns"]
            or ("fromnodeid" in simple and bool(evidence))
        )
    return (GMNS, f"it has {listing(evidence)}") if is_gmns else (PLAIN, "nothing marks it as another")
