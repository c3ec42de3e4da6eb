"""`read_network` and `read_demand`, which recognise the format from the file."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from os import PathLike
from typing import Any, Literal

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError, warn
from pyomo_probit.io import places, tntp
from pyomo_probit.io.headers import (
    DEMAND,
    LINKS,
    TURNS_BY_LINKS,
    Stated,
    simplified,
)
from pyomo_probit.io.links.gmns import read_use_groups
from pyomo_probit.io.links.reading import LABELS, Links, read_links
from pyomo_probit.io.links.values import Choices
from pyomo_probit.io.matrices import holds_matrix, read_matrix
from pyomo_probit.io.nodes import centroids, crossed_zones, read_nodes
from pyomo_probit.io.nodes import zone_nodes as nodes_of_zones
from pyomo_probit.io.omx import read_omx
from pyomo_probit.io.places import FilePath, Place
from pyomo_probit.io.side_tables import read_interactions
from pyomo_probit.io.table_file import Options, TableFile, options_of
from pyomo_probit.io.totals import without_totals
from pyomo_probit.io.turns import TurnReader
from pyomo_probit.io.understanding import Understanding, understood
from pyomo_probit.io.zones import summed, zones_to_nodes
from pyomo_probit.network import demand as demand_table
from pyomo_probit.network.ids import Labels, as_index, canonical
from pyomo_probit.network.network import LinkFunctions, Network, roads_of, set_junctions, turns_of
from pyomo_probit.network.source import remember
from pyomo_probit.network.turns import Turns


def read_network(
    path: FilePath,
    *,
    nodes: FilePath | None = None,
    no_through: Iterable[Hashable] | Literal["zones"] | None = None,
    link_function: LinkFunctions = None,
    length_unit: str | None = None,
    speed_unit: str | None = None,
    columns: Stated | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    dialect: Literal["plain", "gmns", "osm2gmns", "matsim"] | None = None,
    capacity_per: Literal["lane", "link"] | None = None,
    turns: FilePath | pd.DataFrame | bool = True,
    u_turns: bool = True,
    negative_bans: bool = False,
    interactions: FilePath | pd.DataFrame | None = None,
) -> Network:
    """Read a TNTP file, a GMNS folder, or a table of links in CSV, TSV or Excel, zipped or not.

    Args:
        path: The file or folder.
        nodes: A node file. By default, GMNS's `node.csv` or the `*_node.tntp` beside a `*_net.tntp`.
        no_through: Replaces what the file says: TNTP's FIRST THRU NODE, or GMNS's centroids. "zones" is every
            node that stands for a zone.
        link_function: As for `Network`. It replaces the delay functions that the file names.
        length_unit: Where times come from length and speed, such as "foot".
        speed_unit: Likewise, such as "mph".
        columns: The heading of any column that is not recognised, such as `{"free_flow_time": "T0"}`, or its
            number, counted from 1.
        encoding: Of a text file that is not Unicode, such as "cp1250".
        delimiter: The character between fields, if an error asks for it.
        decimal: The decimal mark, if an error asks for it.
        sheet: The sheet of a workbook that has several that would do.
        dialect: The rules for a table's units, capacities and blanks, if its headings do not show them.
        capacity_per: Whether a capacity is for each lane or for the whole link.
        turns: A file of turns, by two links or by three nodes; or a table as for `Network`. By default,
            GMNS's `movement.csv`, which False leaves out.
        u_turns: As for `Network`.
        negative_bans: Whether a turn with a negative penalty is banned, which is otherwise an error.
        interactions: A table as for `Network`, or its file, in which a turn is written as `16/19`.
    """
    options = options_of(encoding, delimiter, decimal, sheet, columns)
    file = TableFile(places.find(path, "link"), options)
    node_file = None if nodes is None else places.find(nodes, "node")
    first_through = -np.inf
    with understood(file.path) as understanding:
        if _recognise(file, "network") == "TNTP":
            if length_unit or speed_unit or dialect:
                raise InputError(f"{file.path} is TNTP, so length_unit, speed_unit and dialect do not apply.")
            table, lines, first_through = tntp.read_links(file, capacity_per, understanding)
            links = Links(table, lines)
            if "asym" in file.path.name.lower() and interactions is None:
                understanding.doubts.append(
                    "this network is published with a junction model, in which links of link_type 0 give "
                    "way. "
                    "That is not applied, so it is read as plain BPR. The manual's page on junctions shows "
                    "how."
                )
            name = re.sub(r"(?i)_net\.", "_node.", file.path.name.removesuffix(".gz"))
            node_file = node_file or (places.beside(file.path, name, "") if "_node." in name else None)
        else:
            links = read_links(file, Choices(dialect, length_unit, speed_unit, capacity_per), understanding)
            node_file = node_file or (places.beside(file.path, "node") if links.is_gmns else None)
        table = links.table
        if not {"capacity", "b", "delay"} & set(table):
            understanding.doubts.append(
                "it has no capacity, b or delay column, so link times do not depend on flow."
            )
        remember(table, str(file.path), [name for name in LABELS if name in table], links.lines)

        used = Labels(node for end in ("from_node", "to_node") for node in table[end].unique().tolist())
        node_table = read_nodes(node_file, options) if node_file else None
        if node_table is not None and not links.is_gmns:  # Coordinates may be missing for some nodes.
            node_table = node_table.reindex(
                as_index(Labels([*node_table.index, *used.given]).given, "node_id")
            )
        if no_through is None:
            closed = [
                node for node in used.given if isinstance(n := canonical(node), int) and n < first_through
            ]
            closed += [] if node_table is None else centroids(node_table)
        elif isinstance(no_through, str) and no_through == "zones":
            if not (closed := nodes_of_zones(node_table)):
                raise InputError(
                    f"{file.path} has no node table in which a zone_id marks single nodes as zones."
                )
        else:
            closed = list(no_through)
        network = Network(table, node_table, closed, link_function=link_function or links.link_function)
        if no_through is None and (doubt := crossed_zones(network)):
            understanding.doubts.append(doubt)
    roads_of(network).understanding = str(understanding)
    roads_of(network).crs = links.crs
    table = turns if isinstance(turns, pd.DataFrame) else None
    set_junctions(network, Turns(table, roads_of(network), u_turns))
    read = partial(_read_turns, network, file, understanding.units.get("free_flow_time", ""), negative_bans)
    if isinstance(turns, str | PathLike):
        read(places.find(turns, "movement"))
    elif turns is True and links.is_gmns and (movements := places.beside(file.path, "movement")):
        try:
            read(movements, are_inferred=True)
        except InputError as error:
            warn(f"{error} So the movements are left out. To ask for that, pass turns=False.")
    elif table is None and not isinstance(turns, bool | None):
        raise InputError(f"turns is {turns!r}; give a file, a DataFrame, or False.")
    if isinstance(interactions, str | PathLike):
        interactions = read_interactions(interactions, network, encoding=encoding, decimal=decimal)
    set_junctions(network, turns_of(network), interactions)
    return network


def _read_turns(
    network: Network,
    links: TableFile,
    time_unit: str,
    negative_bans: bool,
    place: Place,
    *,
    are_inferred: bool = False,
) -> None:
    own = links.options
    file = TableFile(place, Options(own.encoding, None, own.decimal, columns=own.turn_columns))
    if are_inferred and file.holds(TURNS_BY_LINKS) and not file.has_rows(TURNS_BY_LINKS):
        return
    roads = roads_of(network)
    with understood(place) as understanding:
        table = TurnReader(roads, time_unit, negative_bans, understanding).read(file, read_use_groups(links))
    set_junctions(network, Turns(table, roads, turns_of(network).u_turns, are_inferred=are_inferred))
    roads.understanding += f"\n{understanding}"


def read_demand(
    path: FilePath,
    *,
    network: Network | None = None,
    zone_nodes: Mapping[Any, Any] | None = None,
    matrix: str | None = None,
    lookup: str | None = None,
    zones: Sequence[Hashable] | None = None,
    columns: Stated | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    split_zones: bool = False,
    sum_repeats: bool = False,
) -> pd.DataFrame:
    """Read TNTP trips, OMX, a GMNS folder's `demand.csv`, or a long table or a matrix.

    Args:
        path: The file or folder.
        network: Maps zones to nodes by its nodes' `zone_id`. By default a `node.csv` beside the file does.
        zone_nodes: For any zone that is not settled that way: its node, a list of nodes that share its trips
            evenly, or a dict of their weights.
        matrix: The matrix to read from an OMX file that has several.
        lookup: Likewise, the lookup that labels its zones.
        zones: The labels of the zones, for an OMX file with no lookup.
        columns: As for `read_network`.
        encoding: As for `read_network`.
        delimiter: As for `read_network`.
        decimal: As for `read_network`.
        sheet: As for `read_network`.
        split_zones: Share the trips of a zone with several nodes, and no centroid, evenly among them.
        sum_repeats: Add up the rows of a pair that is listed more than once, which is otherwise an error.

    Returns:
        A table with `origin`, `destination` and `demand`, and a row for each pair that has trips.
    """
    options = options_of(encoding, delimiter, decimal, sheet, columns)
    file = TableFile(places.find(path, "demand"), options)
    place = file.path
    with understood(file.path) as understanding:
        form = _recognise(file, "demand")
        lines: Array | None = None
        if form == "OMX":
            demand = read_omx(place, matrix, lookup, zones, understanding)
        elif matrix is not None or lookup is not None or zones is not None:
            raise InputError(f"{place} is not an OMX file, so matrix, lookup and zones do not apply.")
        elif form == "matrix":
            demand, lines = read_matrix(file, understanding)
        elif form == "TNTP":
            demand, lines = tntp.read_trips(file)
            understanding.form = "TNTP trips"
        else:
            demand, lines = _read_long(file, understanding)
    del file  # with its text, which may be large

    def narrowed(frame: pd.DataFrame, rows: Array | None = None) -> pd.DataFrame:
        """The frame, now of these rows, which knows the line of each."""
        nonlocal lines
        lines = lines if lines is None or rows is None else lines[rows]
        return frame if lines is None else remember(frame, str(place), ["origin", "destination"], lines)

    has_trips = demand["demand"].to_numpy() > 0
    if not has_trips.any():
        raise InputError(f"{place} has no trips.")
    demand = narrowed(demand[has_trips].reset_index(drop=True), has_trips)
    node_table = None
    if "node" not in simplified(understanding.columns.get("origin", "")):
        beside = None if form == "TNTP" or network is not None else places.beside(place, "node")
        node_table = read_nodes(beside, options) if beside else None if network is None else network.nodes
    demand = narrowed(*zones_to_nodes(demand, node_table, zone_nodes or {}, split_zones))
    if (firsts := summed(demand, sum_repeats)) is not None:
        understanding.notes.append(f"{(~firsts).sum():,} rows repeat a pair, and are added to it")
        demand = narrowed(demand[firsts].reset_index(drop=True), firsts)
    demand = demand_table.checked_demand(demand)
    demand.attrs["understanding"] = str(understanding)
    return demand


def _read_long(file: TableFile, understanding: Understanding) -> tuple[pd.DataFrame, Array]:
    table = without_totals(file.read(DEMAND), ["origin", "destination"], understanding)
    understanding.file = table.name
    understanding.form = "a table with a row for each pair"
    understanding.columns = {name: own for name, own in table.headings.items() if name in DEMAND.synonyms}
    understanding.kept = [own for name, own in table.headings.items() if name not in DEMAND.synonyms]
    if blank := table.cells["demand"].count(""):
        understanding.defaults.append(f"no trips for {blank:,} pairs")
    trips = table.trips("demand")
    del table.cells["demand"]
    demand = table.frame(("origin", "destination", "user_class"), demand_table.NUMERIC).assign(demand=trips)
    return demand[[*DEMAND.required, *demand.columns.difference(DEMAND.required, sort=False)]], table.lines


def _recognise(file: TableFile, wanted: str) -> str:
    """The form of the wanted kind of file, or an error that says which kind this is."""
    found: list[tuple[str, str, str]] = []
    if file.container == "omx":
        found = [("demand", "OMX", "an OMX file of demand matrices")]
    elif part := tntp.kind(file):
        found = [({"trips": "demand"}.get(part, part), "TNTP", f"a TNTP {part} file")]
    else:
        if file.holds(LINKS):
            found.append(("network", "table", "a network's link table"))
        is_workbook = file.container == "excel"  # whose sheets may hold both kinds
        if (not found or is_workbook or file.options.columns) and not (
            is_workbook and wanted == "network" and found
        ):
            if file.holds(DEMAND):
                found.append(("demand", "long", "a demand table"))
            elif holds_matrix(file):
                found.append(("demand", "matrix", "a demand matrix"))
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
    raise InputError(f"{file.lacks(DEMAND)} Nor is it a matrix with zones across and down.")
