"""The General Modeling Network Specification (GMNS), and its dialect with `VDF_*` columns."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError, warn
from pyomo_probit.io.headers import CONFIG, GMNS_LINKS, simplified
from pyomo_probit.io.table import Table
from pyomo_probit.io.table_file import Options, TableFile
from pyomo_probit.network.checks import listing, refuse
from pyomo_probit.network.ids import as_index
from pyomo_probit.network.links import BPR_B, BPR_POWER

_METRES = {
    "m meter metre": 1.0,
    "km kilometer kilometre": 1e3,
    "ft foot feet": 0.3048,
    "mi mile": 1609.344,
    "yd yard": 0.9144,
}
_METRES_AN_HOUR = {
    "mph mih mileperhour milesperhour": 1609.344,
    "kph kmh kmph kmhr kilometersperhour kilometresperhour": 1e3,
    "ms mps meterspersecond metrespersecond": 3600.0,
    "fps fts": 1097.28,
}
_NOT_CARS = {
    "walk",
    "ped",
    "pedestrian",
    "foot",
    "bike",
    "bicycle",
    "bus",
    "transit",
    "rail",
    "tram",
    "w",
    "b",
}
_TRUTH = {"1": True, "1.0": True, "true": True, "t": True, "yes": True, "y": True, "": True}
_TRUTH |= {"0": False, "0.0": False, "false": False, "f": False, "no": False, "n": False}
_LANE_CAPACITY = 1800.0


def member(folder: Path, name: str) -> Path | None:
    """The folder's `name.csv`, in any case."""
    try:
        return next((path for path in sorted(folder.iterdir()) if path.name.lower() == f"{name}.csv"), None)
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}.") from error


def read_links(
    file: TableFile, length_unit: str | None, speed_unit: str | None
) -> tuple[pd.DataFrame, Array, dict[str, str]]:
    """The road links, with times in minutes; the line of each; and the units in use."""
    table = _roads(file.read(GMNS_LINKS))
    config = _read_config(file.path.parent, file.options)
    units = {
        "time": "minute",
        "length": length_unit or config.get("long_length", ""),
        "toll": config.get("currency", ""),
    }
    notes: list[str] = []

    def filled(column: str, default: Array | float, note: str = "") -> Array:
        values = table.numbers(column, blanks=True) if column in table else np.full(len(table), np.nan)
        if note and (blank := int(np.isnan(values).sum())):
            notes.append(f"{note} on {blank:,} links")
        return np.where(np.isnan(values), default, values)

    time = filled("free_flow_time", np.nan)
    if np.isnan(time).any():
        speed = speed_unit or config.get("speed", "")
        time[np.isnan(time)] = _minutes(table.rows(np.isnan(time)), units["length"], speed, notes)
    capacity = filled("vdf_capacity", np.nan)
    if np.isnan(capacity).any():
        per_lane = filled("capacity", _LANE_CAPACITY, f"capacity = {_LANE_CAPACITY:g} a lane")
        capacity = np.where(np.isnan(capacity), per_lane * filled("lanes", 1, "lanes = 1"), capacity)
    computed = {
        "free_flow_time": time,
        "capacity": capacity,
        "b": filled("b", BPR_B, f"BPR b = {BPR_B}"),
        "power": filled("power", BPR_POWER, f"BPR power = {BPR_POWER:g}"),
    }
    computed |= {
        column: filled(column, 0, note)
        for column, note in (("toll", ""), ("length", "length = 0"))
        if column in table
    }
    two_way = ~_directed(table, notes)
    if notes:
        warn(f"{table.name} leaves some values out, so defaults are used: {'; '.join(notes)}.")
    rest = {
        column: cells
        for column, cells in table.cells.items()
        if column not in (*computed, "vdf_capacity", "directed")
    }
    links = (
        replace(table, cells=rest)
        .frame(("link_id", "from_node", "to_node"), ("variance",))
        .assign(**computed)
    )
    rows = np.repeat(np.arange(len(links)), 1 + two_way)
    return (
        _with_reverses(links, rows),
        table.lines[rows],
        {name: unit for name, unit in units.items() if unit},
    )


def _read_config(folder: Path, options: Options) -> dict[str, str]:
    if (path := member(folder, "config")) is None:
        return {}
    file = TableFile(path, Options(encoding=options.encoding))
    return (
        {name: str(cells[0]) for name, cells in file.read(CONFIG).cells.items()} if file.holds(CONFIG) else {}
    )


def _roads(table: Table) -> Table:
    """Leave out links that are closed to cars, or that say neither that they are open nor what they carry."""
    uses = [
        set(re.findall(r"[a-z0-9]+", str(cell).lower()))
        for cell in table.cells.get("allowed_uses", [""] * len(table))
    ]
    unstated = np.array([not own for own in uses])
    closed = np.array([own <= _NOT_CARS for own in uses]) & ~unstated
    capacities = [
        table.numbers(column, blanks=True) for column in ("capacity", "vdf_capacity") if column in table
    ]
    blank = np.isnan(capacities).all(axis=0) if capacities else np.zeros(len(table), dtype=bool)
    if not blank.all():
        refuse(
            blank & ~unstated & ~closed,
            lambda row: f"{table.where(row, 'capacity')}: a road has no capacity.",
        )
        closed |= blank
    if closed.all():
        raise InputError(f"{table.name} has no link that cars may use.")
    if closed.any():
        names = table.rows(closed).cells.get("link_id") or [f"on line {line}" for line in table.lines[closed]]
        warn(
            f"{table.name}: {closed.sum():,} links are left out, "
            f"being closed to cars or without a capacity: {listing(names)}."
        )
    return table.rows(~closed)


def _factor(unit: str, factors: dict[str, float], option: str) -> float:
    for names, factor in factors.items():
        if {simplified(unit), simplified(unit).removesuffix("s")} & set(names.split()):
            return factor
    raise InputError(
        f"The unit {unit!r} is not known. Pass {option}= one of {listing(n.split()[0] for n in factors)}."
    )


def _minutes(table: Table, length_unit: str, speed_unit: str, notes: list[str]) -> Array:
    if "length" not in table or "free_speed" not in table:
        raise InputError(
            f"{table.name}, line {table.lines[0]}: a link needs length and free_speed, or VDF_fftt1."
        )
    speed = table.numbers("free_speed")
    refuse(speed == 0, lambda row: f"{table.where(row, 'free_speed')}: the speed is 0.")
    hours = table.numbers("length") / speed
    if length_unit or speed_unit:
        metres = _factor(length_unit, _METRES, "length_unit") if length_unit else None
        per_hour = _factor(speed_unit, _METRES_AN_HOUR, "speed_unit") if speed_unit else None
        if metres and not per_hour:
            speed_unit = "kph" if metres in (1, 1e3) else "mph"
            per_hour = _factor(speed_unit, _METRES_AN_HOUR, "speed_unit")
            notes.append(f"speed in {speed_unit}")
        hours *= metres / per_hour if metres and per_hour else 1
    if not length_unit:
        notes.append("length in the distance that speed is per hour of (miles with mph, km with km/h)")
    typical = 60 * float(np.median(hours))
    if typical > 120 or 0 < typical < 2e-3:
        warn(
            f"{table.name}: the median link takes {typical:,.3g} minutes, which is implausible. "
            "If lengths are not "
            f'in {length_unit or "miles or km"}, pass length_unit=, such as "foot" or "meter".'
        )
    return 60 * hours


def _directed(table: Table, notes: list[str]) -> Array:
    """`dir_flag` only says which way the geometry is drawn, so it is not consulted."""
    words = [str(cell).lower() for cell in table.cells.get("directed", [""] * len(table))]
    refuse(
        np.array([word not in _TRUTH for word in words]),
        lambda row: (
            f"{table.where(row, 'directed')}: found {words[row][:40]!r}, but it must be true or false."
        ),
    )
    if "directed" in table and "" in words:
        notes.append(f"directed = true on {words.count(''):,} links")
    return np.array([_TRUTH[word] for word in words])


def _with_reverses(links: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """A row that is listed twice runs the other way the second time, as `<link_id>_reverse`."""
    back = np.r_[False, np.diff(rows) == 0]
    links = links.iloc[rows].reset_index(drop=True)
    tail, head = links["from_node"].tolist(), links["to_node"].tolist()
    links["from_node"] = as_index(h if turned else t for t, h, turned in zip(tail, head, back))
    links["to_node"] = as_index(t if turned else h for t, h, turned in zip(tail, head, back))
    if "link_id" in links:
        links["link_id"] = as_index(
            f"{own}_reverse" if turned else own for own, turned in zip(links["link_id"], back)
        )
    return links
