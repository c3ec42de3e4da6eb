"""`read_demand`, which recognises the format from the file."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError, warn
from pyomo_probit.io import places, tntp
from pyomo_probit.io.demand_parts import Part, are_unnamed, arguments_of, named, parts_of
from pyomo_probit.io.matrices import read_matrix
from pyomo_probit.io.nodes import read_nodes
from pyomo_probit.io.omx import matrix_names, read_omx
from pyomo_probit.io.places import FilePath
from pyomo_probit.io.recognition import recognise
from pyomo_probit.io.table_file import Options, TableFile
from pyomo_probit.io.zones import summed, zones_to_nodes
from pyomo_probit.network import demand as demand_table
from pyomo_probit.network.checks import listing
from pyomo_probit.network.columns.headings import DEMAND, NODES, OTHER_MODES, Stated, meanings, simplified
from pyomo_probit.network.columns.understanding import Understanding, understood
from pyomo_probit.network.columns.unused import account_for, accounted
from pyomo_probit.network.ids import Labels, as_index
from pyomo_probit.network.network import Network
from pyomo_probit.network.source import remember
from pyomo_probit.network.tables.table import Table
from pyomo_probit.network.tables.totals import without_totals

_RESULTS = "trips", "expected_cost", "consumer_surplus"  # in our own od.csv


def read_demand(
    path: FilePath | Mapping[Hashable, FilePath],
    *,
    network: Network | None = None,
    zone_nodes: Mapping[Any, Any] | None = None,
    matrix: str | None = None,
    lookup: str | Sequence[str] | None = None,
    zones: Sequence[Any] | None = None,
    columns: Stated | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    split_zones: bool = False,
    sum_repeats: bool = False,
    classes: Sequence[str] | Mapping[Hashable, str] | None = None,
    header: bool = True,
    periods: Sequence[Hashable] | Mapping[Any, Any] | None = None,
) -> pd.DataFrame:
    """Read TNTP trips, OMX, a GMNS folder's `demand.csv`, or a long table or a matrix.

    Args:
        path: The file or folder; or for a day, a dict from each period to its own.
        network: Maps zones to nodes by its nodes' `zone_id`. By default a `node.csv` beside the file does.
        zone_nodes: For any zone that is not settled that way: its node, a list of nodes that share its trips
            evenly, or a dict of their weights.
        matrix: The matrix to read from an OMX file that has several.
        lookup: Likewise, the lookup that labels its zones; or two, for its rows and its columns.
        zones: The labels of the zones, for an OMX file with no lookup; or a list for each axis.
        columns: As for `read_network`.
        encoding: As for `read_network`.
        delimiter: As for `read_network`.
        decimal: As for `read_network`.
        sheet: As for `read_network`. It also chooses among the layers of a GeoPackage.
        split_zones: Share the trips of a zone with several nodes, and no centroid, evenly among them.
        sum_repeats: Add up the rows of a pair that is listed more than once, which is otherwise an error.
        classes: Several matrices of an OMX file, or several columns of a table, as user classes: a list of
            their names, or a dict from each class to its name.
        header: As for `read_network`.
        periods: Several matrices or columns as the periods of a day, given as `classes` are, or as the dict
            of their hours. A table with a column `period` needs none. With `classes` too, a name is the
            class's and then the period's, as in `car_am`, unless the class's has `{period}` in it.

    Returns:
        A table with `origin`, `destination`, `demand`, and any `user_class` and `period`. Zeros have no row.
    """
    options = Options(encoding, delimiter, decimal, sheet, columns or {}, header)
    read = partial(
        _read_file,
        may_lack=are_unnamed(periods),
        options=options,
        classes=named("classes", classes),
        matrix=matrix,
        lookup=lookup,
        zones=zones,
    )
    by_node = partial(
        _by_node,
        options=options,
        network=network,
        zone_nodes=zone_nodes or {},
        split_zones=split_zones,
        sum_repeats=sum_repeats,
    )
    if not isinstance(path, Mapping):
        return by_node(read(path, named("periods", periods)), is_a_day=periods is not None)
    if not path or periods is not None:
        raise InputError(
            "For a day in several files, give a dict from each period to its file, and no periods."
        )
    return _day_of({period: by_node(read(own, {}), is_a_day=True) for period, own in path.items()})


def _day_of(tables: Mapping[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """One table, from that of each period."""
    for period, table in tables.items():
        if "period" in table and len(Labels(table["period"].unique())) > 1:
            raise InputError(
                f"The file for {period} has the periods {listing(table['period'].unique())} itself."
            )
    day = pd.concat([table.assign(period=period) for period, table in tables.items()], ignore_index=True)
    day.attrs = {
        "understanding": "\n".join(table.attrs["understanding"] for table in tables.values()),
        "zones": Labels(zone for table in tables.values() for zone in table.attrs["zones"]).given,
    }
    return _accounted(demand_table.checked_demand(day, has_periods=True))


def _accounted(demand: pd.DataFrame) -> pd.DataFrame:
    """The demand with its columns marked as used, but for `period`, which only a problem can judge."""
    return accounted(demand, demand.columns.drop("period", errors="ignore"))


class _Read(NamedTuple):
    """A file's trips by zone. `lines` has the line of each row, which is counted in `counted_in`."""

    demand: pd.DataFrame
    lines: Array | None
    counted_in: str
    place: Any
    form: str
    understanding: Understanding


def _read_file(
    path: FilePath,
    periods: dict[Hashable, Any],
    *,
    may_lack: bool,
    options: Options,
    classes: dict[Hashable, Any],
    matrix: str | None,
    lookup: str | Sequence[str] | None,
    zones: Sequence[Any] | None,
) -> _Read:
    file = TableFile(places.find(path, "demand"), options.without(NODES.synonyms))
    if periods and _has_period_column(_with_parts(file, parts_of(classes, {}))):
        periods = {}
    # One period alone takes a column or a matrix of its name if there is one, but needs none.
    is_optional = (
        may_lack and len(periods) == 1 and not any("{period}" in str(own) for own in classes.values())
    )
    if is_optional and not any(_holds(file, part, matrix) for part in parts_of(classes, periods)):
        periods = {}
    parts, place = parts_of(classes, periods), file.path
    file = _with_parts(file, parts)
    with understood(place) as understanding:
        if periods and file.container != "omx" and not file.holds(DEMAND):
            raise InputError(
                f"{place} has no column period, and no columns of trips named "
                f"{listing(own.name for own in parts)}. Name the column of periods with columns=, or each "
                "period's column with periods=."
            )
        form = recognise(file, "demand")
        lines: Array | None = None
        if form == "OMX":
            if parts and matrix is not None:
                raise InputError(f"Give matrix or {arguments_of(parts)}, not both.")
            demand = read_omx(place, parts or [Part(matrix, {})], lookup, zones, understanding)
        elif matrix is not None or lookup is not None or zones is not None:
            raise InputError(f"{place} is not an OMX file, so matrix, lookup and zones do not apply.")
        elif parts and form in ("matrix", "TNTP"):
            raise InputError(f"{place} holds one matrix, so {arguments_of(parts)} does not apply.")
        elif form == "matrix":
            demand, lines = read_matrix(file, understanding)
        elif form == "TNTP":
            demand, lines = tntp.read_trips(file, understanding)
        else:
            demand, lines = _read_long(file.read(DEMAND), parts, understanding)
    return _Read(demand, lines, "row" if file.layers else "line", place, form, understanding)


def _holds(file: TableFile, part: Part, matrix: str | None) -> bool:
    """Whether the file has this part. It does not count if the user chose a `matrix` of an OMX file."""
    if file.container == "omx":
        return matrix is None and part.name in matrix_names(file.path)
    return bool(_with_parts(file, [part]).holds(DEMAND))


def _has_period_column(file: TableFile) -> bool:
    return "period" in meanings(file.headings(DEMAND), DEMAND, file.options.columns) and bool(
        file.holds(DEMAND)
    )


def _by_node(
    read: _Read,
    *,
    options: Options,
    network: Network | None,
    zone_nodes: Mapping[Any, Any],
    split_zones: bool,
    sum_repeats: bool,
    is_a_day: bool,
) -> pd.DataFrame:
    """The checked table of trips between nodes. `is_a_day` says that periods were asked for."""
    demand, lines, counted_in, place, form, understanding = read

    def narrowed(frame: pd.DataFrame, rows: Array) -> pd.DataFrame:
        """The frame, now of these rows, which knows the line of each."""
        nonlocal lines
        if lines is None:
            return frame
        lines = lines[rows]
        return remember(frame, str(place), ["origin", "destination"], lines, counted_in)

    every_zone = demand.attrs.pop("zones", [])
    every_zone += [zone for end in ("origin", "destination") for zone in demand[end].unique().tolist()]
    has_trips = demand["demand"].to_numpy() > 0
    if not has_trips.any():
        raise InputError(f"{place} has no trips.")
    demand = narrowed(demand[has_trips].reset_index(drop=True), has_trips)
    node_table = _node_table(None if form == "TNTP" else place, understanding.columns, network, options)
    demand, rows, nodes_of = zones_to_nodes(demand, node_table, zone_nodes, split_zones)
    demand = narrowed(demand, rows)
    is_labelled = "period" in demand and not (demand["period"].isna() | demand["period"].isin([""])).any()
    has_periods = is_a_day or (is_labelled and not sum_repeats)
    if (firsts := summed(demand, sum_repeats, has_periods)) is not None:
        if is_labelled and not has_periods and demand["period"].nunique() > 1:
            warn(f"{place}: the periods' trips are added up too. To keep them apart, pass periods=.")
            del demand["period"]
        understanding.notes.append(f"{(~firsts).sum():,} rows repeat a pair, and are added to it")
        demand = narrowed(demand[firsts].reset_index(drop=True), firsts)
    demand = _accounted(demand_table.checked_demand(demand, has_periods))
    demand.attrs["understanding"] = str(understanding)
    demand.attrs["zones"] = Labels(node for zone in Labels(every_zone).given for node in nodes_of(zone)).given
    return demand


def _node_table(
    place: Any, headings: Mapping[str, Any], network: Network | None, options: Options
) -> pd.DataFrame | None:
    """What maps zones to nodes, unless the headings say that they are nodes already."""
    if "node" in simplified(headings.get("origin", "")):
        return None
    if network is not None:
        return network.nodes
    beside = place and places.beside(place, "node")
    return read_nodes(beside, options) if beside else None


def read_other_modes(
    path: FilePath,
    options: Options,
    network: Network | None,
    zone_nodes: Mapping[Any, Any],
    split_zones: bool,
) -> pd.DataFrame:
    """The table that `with_choices` takes. Zones become nodes as in `read_demand`."""
    file = TableFile(places.find(path, "other modes"), options).with_any_headings(OTHER_MODES)
    with understood(file.path) as understanding:
        table = without_totals(file.read(OTHER_MODES), ["origin", "destination"], understanding)
        account_for(OTHER_MODES, table.unused(OTHER_MODES.synonyms), understanding)
        if blank := table.cells["demand"].count(""):
            understanding.defaults.append(f"no trips for {blank:,} rows")
    keys = [name for name in ("origin", "destination", "mode", "user_class", "period") if name in table]
    modes = pd.DataFrame({name: table.labels(name) for name in keys}).assign(demand=table.trips("demand"))
    if "margin" in table:
        modes["margin"] = table.numbers("margin", blanks=True, signed=True)
    modes = table.remembered(modes, keys)
    node_table = _node_table(file.path, table.headings, network, options)
    modes, rows, _ = zones_to_nodes(modes, node_table, zone_nodes, split_zones)
    return remember(modes, table.name, keys, table.lines[rows])


def _with_parts(file: TableFile, parts: Sequence[Part]) -> TableFile:
    """The column of the first part stands for the demand, and the others are found beside it."""
    options = file.options
    if parts and "demand" in options.columns:
        raise InputError(f"Name the demand's columns with {arguments_of(parts)} or with columns, not both.")
    stated = dict(zip(_amounts(parts), (part.name for part in parts)))
    return file.with_options(replace(options, columns={**options.columns, **stated})).with_any_headings(
        DEMAND
    )


def _amounts(parts: Sequence[Part]) -> list[str]:
    """The names under which the columns of trips are read."""
    return ["demand", *(f"demand {number}" for number in range(2, len(parts) + 1))]


def _read_long(
    table: Table, parts: Sequence[Part], understanding: Understanding
) -> tuple[pd.DataFrame, Array]:
    table = without_totals(table, ["origin", "destination"], understanding)
    amounts, labelled = _amounts(parts), parts[0].labels if parts else {}
    used = {*DEMAND.synonyms, *amounts}
    understanding.file = table.name
    understanding.form = "a table with a row for each pair"
    understanding.columns = {name: own for name, own in table.headings.items() if name in used}
    for column, argument in (("user_class", "classes"), ("period", "periods")):
        if column in labelled and column in table:
            raise InputError(f"{table.name} has a column of {argument} itself, so {argument} does not apply.")
    if blank := sum(table.cells[name].count("") for name in amounts):
        understanding.defaults.append(f"no trips for {blank:,} pairs")
    shown = [table.headings[name] if parts else name for name in amounts]  # in an error
    trips = [
        replace(table, cells={own: table.cells[name]}, whole=table).trips(own)
        for name, own in zip(amounts, shown)
    ]
    if set(_RESULTS) <= table.cells.keys():
        _doubt_results(table, trips[0], understanding)
        used |= set(_RESULTS)
    account_for(DEMAND, table.unused(used), understanding)
    for name in amounts:
        del table.cells[name]
    staying = {name: table.numbers(name, blanks=True) for name in demand_table.MAY_BE_BLANK if name in table}
    if always := np.isnan(staying.get("no_travel_cost", 0)).sum():
        understanding.defaults.append(f"everyone travels in the {always:,} pairs with no no_travel_cost")
    pairs = table.frame(("origin", "destination", "user_class"), ()).assign(**staying)
    if parts:
        pairs = pd.concat([pairs] * len(parts), ignore_index=True)
    for column in labelled:
        pairs[column] = as_index(part.labels[column] for part in parts).repeat(len(table))
    demand = pairs.assign(demand=np.concatenate(trips))
    order = [*DEMAND.required, *demand.columns.difference(DEMAND.required, sort=False)]
    return demand[order], np.tile(table.lines, len(amounts))


def _doubt_results(table: Table, demand: Array, understanding: Understanding) -> None:
    made = table.numbers("trips", blanks=True)
    if "no_travel_cost" not in table and not np.allclose(made, demand, rtol=1e-6, atol=0):
        understanding.doubts.append(
            f"it is the result of a problem with variable demand, in which {made.sum():,.0f} of "
            f"{demand.sum():,.0f} trips were made, but it has no no_travel_cost. Give the problem that, or "
            "its demand_function, "
            "again. For the trips that were made, pass columns={'demand': 'trips'}."
        )
