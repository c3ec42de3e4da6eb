"""From parsed arguments to the network, the demand and the counts, and to the links that they name."""

import re
from argparse import Namespace
from collections.abc import Callable, Collection, Hashable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from pyomo_probit.errors import InputError
from pyomo_probit.io import places
from pyomo_probit.io.demand import read_demand, read_other_modes
from pyomo_probit.io.limits import need_within
from pyomo_probit.io.networks import read_network
from pyomo_probit.io.side_tables import read_charged_links, read_counts, read_tariff
from pyomo_probit.io.table_file import Options
from pyomo_probit.network.charges import Area, Tollway
from pyomo_probit.network.checks import listing, setting
from pyomo_probit.network.columns.headings import DEMAND, NODES
from pyomo_probit.network.ids import Labels, canonical
from pyomo_probit.network.network import Network, roads_of, turns_of
from pyomo_probit.network.periods import checked_periods

Read = TypeVar("Read")
_TEXT_OPTIONS = "encoding", "delimiter", "decimal", "header"
_COUNT_COLUMNS = "count", "weight"
_MODE_COLUMNS = "mode", "margin"
_CHARGE_COLUMNS = "inside", "entry", "exit"
_KEY_COLUMNS = "link_id", "from_node", "via_node", "to_node", "from_link", "to_link"


def items(given: list[str]) -> list[str]:
    return [item.strip() for words in given for item in words.split(",") if item.strip()]


def assignments(given: list[str], flag: str, example: str = "16=2.5") -> dict[str, str]:
    pairs = [item.rpartition("=") for item in items(given)]
    if wrong := [value for key, _, value in pairs if not key]:
        raise InputError(f"{flag} takes items like {example} here, not {wrong[0]!r}.")
    if len({key for key, _, _ in pairs}) < len(pairs):
        raise InputError(f"{flag} names something twice.")
    return {key: value for key, _, value in pairs}


def number(written: str, flag: str) -> float:
    try:
        return float(written)
    except ValueError as error:
        raise InputError(f"{flag}: {error}.") from error


def hours(options: Namespace) -> dict[Hashable, float] | None:
    """The argument `periods` of a problem."""
    written = assignments(options.periods, "--periods", "am=2.5")
    return checked_periods(
        {canonical(name): number(own, "--periods") for name, own in written.items()} or None
    )


def find_link(network: Network, name: str, flag: str) -> Hashable:
    """The link with this id, the listed turn `LINK/LINK`, or the link between the nodes in `FROM-TO`."""
    roads = roads_of(network)
    if (position := roads.link_ids.find(name)) >= 0:
        return roads.link_ids.given[position]
    if (
        "/" in name
        and (position := (turns := Labels(turns_of(network).table.index)).find(tuple(name.split("/")))) >= 0
    ):
        return turns.given[position]
    for mark in re.finditer(r"->|[->:]", name):
        between = roads.links.index[roads.links_between(name[: mark.start()], name[mark.end() :])]
        if len(between) > 1:
            raise InputError(f"{flag}: several links run {name}. Name one by its id: {listing(between)}.")
        if len(between):
            return between.tolist()[0]
    return roads.link_ids.given[roads.find_link(name, flag)]


def read_files(options: Namespace) -> tuple[Network, pd.DataFrame]:
    if options.beta is not None:
        setting("--beta", options.beta)
    shared = {name: getattr(options, name) for name in _TEXT_OPTIONS}
    columns = assignments(options.columns, "--columns")
    closed = [node for item in items(options.no_through) for node in _zone_range(item)]
    elsewhere = {
        *DEMAND.synonyms,
        *_CHARGE_COLUMNS,
        *_MODE_COLUMNS,
        *_COUNT_COLUMNS[: 1 + bool(getattr(options, "counts", None))],
    }
    network = _from_its_sheet(
        options,
        "network",
        partial(
            read_network,
            options.network,
            nodes=options.nodes,
            no_through="zones" if closed == ["zones"] else [] if closed == ["none"] else closed or None,
            length_unit=options.length_unit,
            speed_unit=options.speed_unit,
            dialect=options.dialect,
            capacity_per=options.capacity_per,
            turns=options.turns != "none" and (options.turns or True),
            u_turns=not options.no_u_turns,
            interactions=options.interactions,
            negative_bans=options.negative_bans,
            layer=options.layer,
            row_per=options.row_per,
            car_modes=items(options.car_modes),
            keep_connectors=options.keep_connectors,
            columns={name: heading for name, heading in columns.items() if name not in elsewhere},
            **shared,
        ),
    )
    demand = _from_its_sheet(
        options,
        "demand",
        partial(
            read_demand,
            **_demand_source(options),
            **_zoning(options, network),
            sum_repeats=options.sum_repeats,
            matrix=options.matrix,
            lookup=items(options.lookup) or None,
            classes=_classes(items(options.classes)),
            zones=[zone for item in items(options.zones) for zone in _zone_range(item)] or None,
            columns={
                name: own for name, own in columns.items() if name in {*DEMAND.synonyms, *NODES.synonyms}
            },
            **shared,
        ),
    )
    return network, demand


def _demand_source(options: Namespace) -> dict[str, Any]:
    """The arguments of `read_demand` that say where each period's trips are."""
    periods = hours(options) or {}
    names = {
        canonical(key): own
        for key, own in assignments(options.period_demand, "--period-demand", "am=AM").items()
    }
    if stray := [key for key in names if key not in periods]:
        raise InputError(f"--period-demand names the period {stray[0]}, which --periods does not.")
    if periods and "=" in options.demand and not Path(options.demand).exists():
        files = [item.partition("=") for item in items([options.demand])]
        paths = {canonical(period): path for period, _, path in files}
        if len(paths) < len(files) or not all(paths.values()):
            raise InputError(f"DEMAND is {options.demand}; give each period once, as in am=am.csv,pm=pm.csv.")
        return {"path": paths, "periods": names or None}
    by_period = {own: names.get(own, str(own)) for own in periods} if names else list(periods)
    return {"path": options.demand, "periods": by_period or None}


def _zoning(options: Namespace, network: Network) -> dict[str, Any]:
    """The arguments that turn zones into nodes."""
    written = assignments(options.zone_nodes, "--zone-nodes")
    return {
        "network": network if "zone_id" in roads_of(network).nodes else None,
        "zone_nodes": {zone: _nodes(network, own) for zone, own in written.items()},
        "split_zones": options.split_zones,
    }


def read_modes(options: Namespace, network: Network) -> pd.DataFrame:
    own = _side_options(options, _MODE_COLUMNS, DEMAND.synonyms)
    return read_other_modes(options.other_modes, own, **_zoning(options, network))


def _classes(named: list[str]) -> dict[Hashable, str] | None:
    """The classes and their names in the file, from `NAME` or `CLASS=NAME`."""
    found = {canonical(item.partition("=")[0]): item.rpartition("=")[2] for item in named}
    if len(found) < len(named):
        raise InputError("--classes names a class twice.")
    return found or None


def _side_options(options: Namespace, own: Collection[str], shared: Collection[str]) -> Options:
    """The options for a small table. `shared` names are the network's too, so they count only as numbers."""
    columns = {
        name: heading
        for name, heading in assignments(options.columns, "--columns").items()
        if name in own or (name in shared and heading.isdecimal() and not options.header)
    }
    return Options(options.encoding, None, options.decimal, None, columns, options.header)


def read_count_file(options: Namespace) -> pd.DataFrame:
    own = replace(_side_options(options, _COUNT_COLUMNS, _KEY_COLUMNS), delimiter=options.delimiter)
    return _from_its_sheet(
        options,
        "counts",
        lambda sheet: read_counts(options.counts, replace(own, sheet=sheet)),
    )


def read_charges(options: Namespace, network: Network) -> dict[Hashable, Area | Tollway]:
    """Each is named after its file, unless it is given as `NAME=FILE`."""
    of_links = _side_options(options, ["inside"], ["link_id"])
    of_tariffs = _side_options(options, ["entry", "exit"], ["toll"])
    areas, tollways, tariffs = (
        _named_files(getattr(options, kind)) for kind in ("area", "tollway", "tariff")
    )
    if len(tariffs) == len(tollways) == 1:
        tariffs = [(tollways[0][0], tariffs[0][1])]
    names = [name for name, _ in areas + tollways]
    if len(set(names)) < len(names):
        raise InputError(f"Two charges have one name ({listing(names)}). Give each as NAME=FILE.")
    if len(dict(tariffs)) < len(tariffs):
        raise InputError("--tariff gives one tollway two tariffs. Put its runs in one file.")
    if stray := dict(tariffs).keys() - dict(tollways).keys():
        raise InputError(f"--tariff is for {min(stray)}, which is no --tollway. Give it as NAME=FILE.")
    tolls = {name: read_tariff(path, of_tariffs) for name, path in tariffs}
    links = {name: read_charged_links(path, roads_of(network), of_links) for name, path in areas + tollways}
    return {
        name: Area(own) if name in dict(areas) else Tollway(own, tolls.get(name, 0))
        for name, own in links.items()
    }


def _named_files(given: list[str]) -> list[tuple[str, str]]:
    parts = [("", "", item) if Path(item).exists() else item.rpartition("=") for item in given]
    return [(name or Path(path).name.partition(".")[0], path) for name, _, path in parts]


def _from_its_sheet(options: Namespace, which: str, read: Callable[..., Read]) -> Read:
    """`--sheet` is for the workbook that needs it. Any other workbook is read without it."""
    own = getattr(options, f"{which}_sheet")
    paths = [path for name in ("network", "demand", "counts") if (path := getattr(options, name, None))]
    try:
        try:
            return read(sheet=own or options.sheet)
        except InputError as error:
            if own or not options.sheet or sum(map(_is_workbook, paths)) < 2:
                raise
            try:
                return read(sheet=None)
            except InputError:
                raise error from None
    except InputError as error:
        raise InputError(str(error).replace(" sheet=", f" {which}_sheet=")) from error


def _is_workbook(path: str) -> bool:
    try:
        return places.container(places.find(path, "link")) in ("excel", "gpkg")
    except InputError:
        return False


def _nodes(network: Network, written: str) -> Any:
    is_several = "+" in written and roads_of(network).node_ids.find(written) < 0
    return [canonical(node) for node in written.split("+")] if is_several else canonical(written)


def _zone_range(item: str) -> list[Hashable]:
    if ends := re.fullmatch(r"(\d{1,18})\.\.(\d{1,18})", item):
        need_within("zones", int(ends[2]) - int(ends[1]) + 1, "--zones")
        return list(range(int(ends[1]), int(ends[2]) + 1))
    return [canonical(item)]
