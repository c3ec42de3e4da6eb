"""`read_network`, which recognises the format from the file."""

import re
from collections.abc import Hashable, Iterable
from functools import partial
from os import PathLike
from typing import Any, Literal

import pandas as pd

from pyomo_probit.errors import InputError, warn
from pyomo_probit.io import gmns, places, tntp
from pyomo_probit.io.layers import chosen_layer
from pyomo_probit.io.nodes import read_nodes
from pyomo_probit.io.places import FilePath, Place
from pyomo_probit.io.recognition import recognise
from pyomo_probit.io.side_tables import read_interactions
from pyomo_probit.io.table_file import Options, TableFile
from pyomo_probit.io.turns import ONLY_OF_TURNS, read_turns
from pyomo_probit.network.columns.headings import INTERACTIONS, LINES, LINKS, NODES, Stated
from pyomo_probit.network.columns.understanding import Understanding, understood
from pyomo_probit.network.ids import canonical, listed_ids
from pyomo_probit.network.network import LinkFunctions, Network, network_of, roads_from
from pyomo_probit.network.shapes import Drawing, checked_lines
from pyomo_probit.network.tables.frames import turn_frame
from pyomo_probit.network.tables.links.reading import Gmns, Links, Surroundings, read_links
from pyomo_probit.network.tables.links.values import Conventions
from pyomo_probit.network.tables.nodes import centroids, crossed_zones, with_linked_nodes, zone_nodes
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
    dialect: Literal["plain", "gmns", "osm2gmns", "matsim", "sumo"] | None = None,
    capacity_per: Literal["lane", "link"] | None = None,
    turns: FilePath | pd.DataFrame | bool = True,
    u_turns: bool = True,
    negative_bans: bool = False,
    interactions: FilePath | pd.DataFrame | None = None,
    layer: str | None = None,
    header: bool = True,
    row_per: Literal["road", "direction"] | None = None,
    car_modes: str | Iterable[str] = (),
    keep_connectors: bool = False,
) -> Network:
    """Read a TNTP file, a GMNS folder, a GIS layer, or a table of links as text or Excel, zipped or not.

    Args:
        path: The file or folder.
        nodes: A node file. By default, GMNS's `node.csv`, the `*_node.tntp` beside a `*_net.tntp`, or a
            GeoPackage's layer `nodes`.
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
        layer: The layer of a GeoPackage that has several.
        header: False if any of the files has no headings. `columns` then gives the numbers of its columns.
        row_per: "direction" if each direction of a road has its own row, whatever its flag says. "road" if a
            two-way row always stands for both.
        car_modes: The names or letters that mean cars, in a column of permitted uses.
        keep_connectors: Keep the links that have no lanes or no capacity, and give them the defaults.
    """
    options = Options(encoding, delimiter, decimal, sheet, columns or {}, header)
    of_links = options.without([*NODES.synonyms, *ONLY_OF_TURNS, *INTERACTIONS.synonyms])
    file, drawing = _link_file(TableFile(places.find(path, "link"), of_links), layer)
    cars = (car_modes,) if isinstance(car_modes, str) else tuple(map(str, car_modes))
    conventions = Conventions(dialect, length_unit, speed_unit, capacity_per, row_per, cars, keep_connectors)
    node_file = None if nodes is None else places.find(nodes, "node")
    with understood(file.path) as understanding:
        if drawing is None and recognise(file, "network") == "TNTP":
            links, closed = _from_tntp(file, node_file, options, conventions, understanding)
            if "asym" in file.path.name.lower() and interactions is None:
                understanding.doubts.append(
                    "this network is published with a junction model, in which links of link_type 0 give "
                    "way. That is not applied, so it is read as plain BPR. The manual's page on junctions "
                    "shows how."
                )
        else:
            links, closed = _from_table(file, drawing, node_file, options, conventions, understanding), []
        if not {"capacity", "b", "delay"} & set(links.table):
            understanding.doubts.append(
                "it has no capacity, b or delay column, so link times do not depend on flow."
            )
        closed = _not_crossed(no_through, closed, links.nodes, file.path)
        origin = {"reading": understanding, "crs": links.crs, "left_out": links.left_out}
        roads = roads_from(links.table, links.nodes, closed, link_function or links.link_function, **origin)
        if no_through is None and (doubt := crossed_zones(roads)):
            understanding.doubts.append(doubt)

    listed = Turns(
        turn_frame(turns, roads, cars) if isinstance(turns, pd.DataFrame) else None, roads, u_turns
    )
    # Numbers for the end nodes are the turns' own, unless the links needed them.
    of_turns = [*ONLY_OF_TURNS, *{"from_node", "to_node"} - file.options.columns.keys()]
    read = partial(read_turns, file, options.for_another_file(of_turns), roads, u_turns, negative_bans, cars)
    if isinstance(turns, str | PathLike):
        listed = read(places.find(turns, "movement"))
    elif turns is True and links.is_gmns and (movements := places.beside(file.path, "movement")):
        try:
            listed = read(movements, are_inferred=True)
        except InputError as error:
            warn(f"{error} So the movements are left out. To ask for that, pass turns=False.")
    elif not isinstance(turns, bool | pd.DataFrame | None):
        raise InputError(f"turns is {turns!r}; give a file, a DataFrame, or False.")
    if isinstance(interactions, str | PathLike):
        interactions = read_interactions(interactions, roads, options.for_another_file(INTERACTIONS.synonyms))
    return network_of(roads, listed, interactions)


def _link_file(file: TableFile, layer: str | None) -> tuple[TableFile, Drawing | None]:
    """Narrowed to its layer, if it is a GIS file; and that layer's lines."""
    if file.container not in places.LAYERS:
        if layer is not None:
            raise InputError(f"{file.path} is not a GIS file, so layer does not apply.")
        file = file.with_any_headings(LINKS)
        is_tntp = not file.options.header and tntp.kind(file)
        return file.with_options(file.options.without(file.options.numbered)) if is_tntp else file, None
    own = chosen_layer(file.path, file.layers, layer)
    drawing = (
        None if own.shapes is None else checked_lines(own.shapes, own.crs, own.name)._replace(key=own.key)
    )
    return file.with_options(file.options, own).with_any_headings(), drawing


def _from_tntp(
    file: TableFile,
    node_file: Place | None,
    options: Options,
    conventions: Conventions,
    understanding: Understanding,
) -> tuple[Links, list[Hashable]]:
    """The links of a TNTP file, and the nodes below its first through node."""
    if conventions.length_unit or conventions.speed_unit or conventions.dialect:
        raise InputError(f"{file.path} is TNTP, so length_unit, speed_unit and dialect do not apply.")
    if conventions.row_per == "road":
        raise InputError(
            f'{file.path} is TNTP, in which a row is one direction, so row_per cannot be "road".'
        )
    table, first_through = tntp.read_links(file, conventions.capacity_per, understanding)
    name = re.sub(r"(?i)_net\.", "_node.", file.path.name.removesuffix(".gz"))
    node_file = node_file or (places.beside(file.path, name, "") if "_node." in name else None)
    nodes = None if node_file is None else with_linked_nodes(read_nodes(node_file, options), table)
    linked = dict.fromkeys(node for end in ("from_node", "to_node") for node in table[end].unique().tolist())
    closed = [
        node for node in linked if isinstance(number := canonical(node), int) and number < first_through
    ]
    return Links(table, nodes), closed


def _from_table(
    file: TableFile,
    drawing: Drawing | None,
    node_file: Place | None,
    options: Options,
    conventions: Conventions,
    understanding: Understanding,
) -> Links:
    table = file.read(LINKS if drawing is None else LINES)
    has_node_layer = len(file.layers) > 1 and {"node", "nodes"} & {own.title.lower() for own in file.layers}
    if node_file is None and has_node_layer:
        node_file = file.path
    nodes = None if node_file is None else read_nodes(node_file, options, drawing.crs if drawing else "")
    beside = places.beside(file.path, "node")

    def in_folder() -> Gmns:
        gmns.doubt_other_files(file, understanding)
        gmns.doubt_period(file, understanding)
        own = read_nodes(beside, options) if beside and nodes is None else None
        return Gmns(gmns.read_config(file), gmns.read_uses(file), own, gmns.read_shapes(file))

    is_beside_nodes = file.path.name.lower().startswith("link.") and beside is not None
    return read_links(
        table, Surroundings(drawing, nodes, is_beside_nodes, in_folder), conventions, understanding
    )


def _not_crossed(
    given: Any, by_file: list[Hashable], nodes: pd.DataFrame | None, place: Place
) -> list[Hashable]:
    if given is None:
        return by_file + ([] if nodes is None else centroids(nodes))
    if not (isinstance(given, str) and given == "zones"):
        return listed_ids(given, "no_through")
    if not (closed := zone_nodes(nodes)):
        raise InputError(f"{place} has no node table in which a zone_id marks single nodes as zones.")
    return closed
