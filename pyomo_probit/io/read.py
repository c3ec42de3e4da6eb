"""`read_network` and `read_demand`, which recognise the format from the file."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.errors import InputError, warn
from pyomo_probit.io import gmns, tntp
from pyomo_probit.io.headers import DEMAND, GMNS_LINKS, LINKS, NODES, meanings, simplified
from pyomo_probit.io.matrices import holds_matrix, read_matrix
from pyomo_probit.io.omx import read_omx
from pyomo_probit.io.table_file import Options, TableFile
from pyomo_probit.io.zones import centroids, zones_to_nodes
from pyomo_probit.network import demand as demand_table
from pyomo_probit.network import links as link_table
from pyomo_probit.network.checks import refuse
from pyomo_probit.network.ids import Labels, as_index, canonical
from pyomo_probit.network.network import LinkFunctions, Network
from pyomo_probit.network.source import remember

FilePath = str | PathLike[str]
_LINK_LABELS = ("link_id", "from_node", "to_node")


def read_network(
    path: FilePath,
    *,
    nodes: FilePath | None = None,
    no_through: Iterable[Hashable] | None = None,
    link_function: LinkFunctions = None,
    length_unit: str | None = None,
    speed_unit: str | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Network:
    """Read a TNTP file, a GMNS folder, or a table of links in CSV, TSV or Excel.

    Args:
        nodes: A node file. By default, GMNS's `node.csv` or the `*_node.tntp` beside a `*_net.tntp`.
        no_through: Replaces what the file says: TNTP's FIRST THRU NODE, or GMNS's centroids.
        length_unit: For GMNS, in place of `config.csv`'s, such as "foot". Likewise `speed_unit`.
        columns: The heading of any column that is not recognised, such as `{"free_flow_time": "T0"}`.
        encoding: This, `delimiter`, `decimal` and `sheet` are needed only when an error asks for them.
    """
    options = Options(encoding, delimiter, decimal, sheet, columns or {})
    file = _open(path, "link", options)
    form = _recognise(file, "network")
    node_path, first_through = None if nodes is None else Path(nodes), -np.inf
    units: dict[str, str] = {}
    if form == "GMNS":
        links, lines, units = gmns.read_links(file, length_unit, speed_unit)
        node_path = node_path or gmns.member(file.path.parent, "node")
    else:
        if length_unit or speed_unit:
            raise InputError(f"{file.path} gives times itself, so length_unit and speed_unit do not apply.")
        if form == "TNTP":
            table, first_through = tntp.read_links(file)
            beside = file.path.with_name(re.sub(r"(?i)_net\.", "_node.", file.path.name))
            node_path = node_path or (beside if beside != file.path and beside.is_file() else None)
        else:
            table = file.read(LINKS)
        links, lines = table.frame(_LINK_LABELS, link_table.NUMERIC), table.lines
        if not {"capacity", "b", "delay"} & set(links):
            warn(f"{table.name} has no capacity, b or delay column, so link times do not depend on flow.")
    remember(links, str(file.path), [name for name in _LINK_LABELS if name in links], lines)

    used = Labels(node for end in ("from_node", "to_node") for node in links[end].unique().tolist())
    node_table = _read_nodes(node_path, options) if node_path else None
    if (
        node_table is not None and form != "GMNS"
    ):  # Coordinates are optional, and may be missing for some nodes.
        node_table = node_table.reindex(as_index(Labels([*node_table.index, *used.given]).given, "node_id"))
    if no_through is None:
        no_through = [
            node for node in used.given if isinstance(n := canonical(node), int) and n < first_through
        ]
        no_through += [] if node_table is None else centroids(node_table)
    network = Network(links, node_table, no_through, link_function=link_function)
    network._units = units
    return network


def read_demand(
    path: FilePath,
    *,
    network: Network | None = None,
    zone_nodes: Mapping[Any, Any] | None = None,
    matrix: str | None = None,
    lookup: str | None = None,
    zones: Sequence[Hashable] | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read TNTP trips, OMX, a GMNS folder's `demand.csv`, or a long or square table.

    Returns:
        A table with `origin`, `destination` and `demand`, and a row for each pair that has trips.

    Args:
        network: Maps zones to nodes by its nodes' `zone_id`. By default a `node.csv` beside the file does.
        zone_nodes: The node of any zone that is not settled that way.
        matrix: For OMX: which matrix, which `lookup`, or the `zones` where there is no lookup.
        columns: This and the rest are as for `read_network`.
    """
    options = Options(encoding, delimiter, decimal, sheet, columns or {})
    file = _open(path, "demand", options)
    form, by_zone = _recognise(file, "demand"), True
    if form == "OMX":
        demand, lines = read_omx(file.path, matrix, lookup, zones), None
    elif matrix is not None or lookup is not None or zones is not None:
        raise InputError(f"{file.path} is not an OMX file, so matrix, lookup and zones do not apply.")
    elif form == "square":
        demand, lines = read_matrix(file)
    elif form == "TNTP":
        demand, table = tntp.read_trips(file)
        lines = table.lines
    else:
        table = file.read(DEMAND)
        demand, lines = (
            table.frame(("origin", "destination", "user_class"), demand_table.NUMERIC),
            table.lines,
        )
        demand = demand[[*DEMAND.required, *demand.columns.difference(DEMAND.required, sort=False)]]
        by_zone = "node" not in simplified(
            table.headings[meanings(table.headings, DEMAND, options.columns)["origin"][0]]
        )

    def located(frame: pd.DataFrame) -> pd.DataFrame:
        return frame if lines is None else remember(frame, str(file.path), ["origin", "destination"], lines)

    has_trips = demand["demand"].to_numpy() > 0
    demand, lines = demand[has_trips].reset_index(drop=True), None if lines is None else lines[has_trips]
    if demand.empty:
        raise InputError(f"{file.path} has no trips.")
    node_table = None if network is None else network.nodes
    if network is None and form != "TNTP" and by_zone and (beside := gmns.member(file.path.parent, "node")):
        node_table = _read_nodes(beside, options)
    demand = zones_to_nodes(located(demand), node_table if by_zone else None, zone_nodes or {})
    return demand_table.checked_demand(located(demand))


def _open(path: FilePath, gmns_member: str, options: Options) -> TableFile:
    if not isinstance(path, str | PathLike):
        raise InputError(f"path must name a file or a folder, not be a {type(path).__name__}.")
    found: Path | None = Path(path)
    if Path(path).is_dir():
        found = gmns.member(Path(path), gmns_member)
    if found is None:
        raise InputError(f"{path} is a folder without GMNS's {gmns_member}.csv. Name the file to read.")
    return TableFile(found, options)


def _recognise(file: TableFile, wanted: str) -> str:
    """The form of the wanted kind of file, or an error that says which kind this is."""
    found: list[tuple[str, str, str]] = []
    if file.container == "omx":
        found = [("demand", "OMX", "an OMX file of demand matrices")]
    elif part := tntp.kind(file):
        found = [({"trips": "demand"}.get(part, part), "TNTP", f"a TNTP {part} file")]
    else:
        if (ends := file.holds(GMNS_LINKS)) and _is_gmns(ends[1][1]):
            found.append(("network", "GMNS", "a GMNS link table"))
        elif file.holds(LINKS):
            found.append(("network", "table", "a network's link table"))
        is_workbook = file.container == "excel"  # whose sheets may hold both kinds
        if (not found or is_workbook or file.options.columns) and not (
            is_workbook and wanted == "network" and found
        ):
            if file.holds(DEMAND):
                found.append(("demand", "long", "a demand table"))
            elif holds_matrix(file):
                found.append(("demand", "square", "a demand matrix"))
    for kind, form, _ in found:
        if kind == wanted:
            return form
    if found:
        swapped = " Are the two files swapped?" * (found[0][0] in ("network", "demand"))
        raise InputError(
            f"{file.path} is {found[0][2]}, not {'a network' if wanted == 'network' else 'demand'}.{swapped}"
        )
    if wanted == "network":
        raise file.lacks(LINKS)
    raise InputError(f"{file.lacks(DEMAND)} Nor is it a matrix with the same zones across and down.")


def _is_gmns(headings: list[Any]) -> bool:
    simple = {simplified(heading) for heading in headings}
    has_time = "free_flow_time" in meanings(headings, LINKS, {})
    return (
        any(name.startswith("vdf") for name in simple)
        or ("freespeed" in simple and ("fromnodeid" in simple or not has_time))
        or {"fromnodeid", "directed"} <= simple
    )


def _read_nodes(path: Path, options: Options) -> pd.DataFrame:
    file = TableFile(path, replace(options, columns={}, sheet=None, delimiter=None))
    table = tntp.read_nodes(file) if path.suffix.lower() == ".tntp" else file.read(NODES)
    nodes = table.frame(["node_id"], [])
    for axis in {"x", "y"} & set(nodes):
        nodes[axis] = table.numbers(axis, blanks=True, signed=True)
    if "zone_id" in table:  # Blanks must not turn large ids into floats.
        nodes["zone_id"] = pd.Series(
            [canonical(cell) if cell != "" else None for cell in table.cells["zone_id"]], dtype=object
        )
    refuse(
        nodes["node_id"].duplicated().to_numpy(),
        lambda row: f"{table.where(row, 'node_id')}: the node is listed twice.",
    )
    return nodes.set_index("node_id")
