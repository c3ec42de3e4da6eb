"""OpenStreetMap's roads: defaults for what its tags leave out, and the values of an OSMnx edge."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple


class Road(NamedTuple):
    """Round figures for a town, for each direction."""

    kph: float
    lanes: int
    lane_capacity: float  # vehicles an hour


_ROADS = {
    "motorway": Road(110, 2, 2000),
    "trunk": Road(80, 2, 1800),
    "primary": Road(60, 2, 1400),
    "secondary": Road(50, 1, 1200),
    "tertiary": Road(40, 1, 1000),
    "living_street": Road(15, 1, 400),
    "service": Road(20, 1, 400),
}
_STREET = Road(30, 1, 700)
_PATHS = "footway cycleway bikeway sidewalk path pedestrian steps bridleway corridor platform"
NOT_ROADS = {*_PATHS.split(), "busway", "railway", "aeroway", "ferry", "construction", "proposed"}


def road(highway: str) -> Road:
    return _ROADS.get(highway.removesuffix("_link"), _STREET)


def is_road(edge: Mapping[str, Any]) -> bool:
    return not set(_each(edge.get("highway", "road"))) <= NOT_ROADS


def edge_values(edge: Mapping[str, Any]) -> tuple[dict[str, float], list[str]]:
    """The time in minutes and the capacity, and what had to be assumed for them.

    Where OSMnx has joined several ways, a tag is a list: speeds are averaged, and the fewest lanes count.
    """
    usual = min((road(kind) for kind in _each(edge.get("highway", ""))), key=lambda each: each.kph)
    speeds = [speed for tag in _each(edge.get("maxspeed", "")) if (speed := _kph(tag))]
    lanes = [int(found[0]) for tag in _each(edge.get("lanes", "")) if (found := re.match(r"[1-9]\d*", tag))]
    kph = edge.get("speed_kph") or (len(speeds) / sum(1 / speed for speed in speeds) if speeds else usual.kph)
    ways = 1 if edge.get("oneway") in (True, "True", "yes") else 2
    count = max(min(lanes) // ways, 1) if lanes else usual.lanes
    minutes = edge["travel_time"] / 60 if "travel_time" in edge else 0.06 * float(edge["length"]) / float(kph)
    is_timed = speeds or {"speed_kph", "travel_time"} & edge.keys()
    assumed = ["capacity"] + ["lanes"] * (not lanes) + ["speed"] * (not is_timed)
    return {"free_flow_time": minutes, "capacity": count * usual.lane_capacity}, assumed


def _each(tag: Any) -> list[str]:
    return [str(value) for value in (tag if isinstance(tag, list | tuple | set) else [tag])]


def _kph(tag: str) -> float | None:
    """Miles an hour are rounded to whole kilometres, as osm2gmns does."""
    found = re.match(r"(\d+(?:\.\d+)?)\s*(mph)?", tag)
    return None if found is None else round(float(found[1]) * 1.609344) if found[2] else float(found[1])
