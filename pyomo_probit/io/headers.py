"""Column headings as people write them, and the names they stand for."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from pyomo_probit.errors import InputError

_UNIT = re.compile(
    r"\([^()]*\)|\[[^\[\]]*\]|[ _](mins?|minutes|secs?|seconds|hours|km|mi|miles|m|ft|vph|mph|kph)$"
)


class Kind(NamedTuple):
    """A kind of table: the other headings of each of its columns, and the columns that mark it."""

    name: str
    synonyms: Mapping[str, str]
    required: tuple[str, ...]


_ENDS = {
    "from_node": "from_node_id init_node a_node node_a tail tail_node from from_id source start_node u a",
    "to_node": "to_node_id term_node b_node node_b head head_node to to_id target end_node v",
    "link_id": "id link edge_id arc_id link_no",
    "capacity": "cap",
    "length": "distance dist",
    "toll": "",
    "variance": "",
}
LINKS = Kind(
    "link table",
    _ENDS
    | {
        "free_flow_time": "fftt fft ff_time free_time t0 free_flow_travel_time travel_time time",
        "b": "alpha bpr_alpha bpr_b",
        "power": "beta bpr_beta bpr_power exponent",
        "delay": "",
        "link_function": "",
    },
    ("from_node", "to_node", "free_flow_time"),
)
GMNS_LINKS = Kind(
    "GMNS link table",
    _ENDS
    | {
        "free_speed": "free_flow_speed",
        "lanes": "number_of_lanes",
        "directed": "",
        "allowed_uses": "allowed_use",
        "free_flow_time": "vdf_fftt1 vdf_fftt",
        "vdf_capacity": "vdf_cap1 vdf_cap",
        "b": "vdf_alpha1 vdf_alpha",
        "power": "vdf_beta1 vdf_beta",
    },
    ("from_node", "to_node"),
)
NODES = Kind(
    "node table",
    {
        "node_id": "node id n",
        "x": "x_coord lon longitude",
        "y": "y_coord lat latitude",
        "zone_id": "",
        "node_type": "",
    },
    ("node_id",),
)
DEMAND = Kind(
    "demand table",
    {
        "origin": "o_zone_id o_zone origin_zone origin_zone_id from_zone from_zone_id orig_taz o_taz "
        "origin_id orig o "
        "from source from_node from_node_id o_node_id origin_node",
        "destination": "d_zone_id d_zone destination_zone destination_zone_id to_zone to_zone_id "
        "dest_taz d_taz "
        "destination_id dest d to target to_node to_node_id d_node_id destination_node",
        "demand": "volume trips total flow od_flow value count",
        "no_travel_cost": "",
        "no_travel_variance": "",
        "user_class": "class",
    },
    ("origin", "destination", "demand"),
)
CONFIG = Kind("GMNS configuration", {"long_length": "", "speed": "", "currency": ""}, ())


@lru_cache(maxsize=4096, typed=True)
def simplified(heading: Any) -> str:
    """Without case, units, spaces or punctuation."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", str(heading)[:200].strip().lower()))


def meanings(headings: Sequence[Any], kind: Kind, stated: Mapping[str, str]) -> dict[str, list[int]]:
    """The columns that could be each name. A stated heading beats the name itself, which beats a synonym."""
    simple = [simplified(heading) for heading in headings]
    found: dict[str, list[int]] = {}
    for name, heading in stated.items():
        exact = [i for i, own in enumerate(headings) if own == heading]
        found[name] = exact or [i for i, own in enumerate(simple) if own == simplified(heading)]
    synonyms = dict(kind.synonyms)
    if "to_node" in synonyms and "a" in simple and "b" in simple:  # Nodes A and B, so b is not BPR's.
        found.setdefault("to_node", [simple.index("b")])
    taken = {i for columns in found.values() for i in columns}
    for name in synonyms.keys() - found.keys():
        for spellings in (name, synonyms[name]):
            wanted = {simplified(spelling) for spelling in spellings.split()}
            found[name] = found.get(name) or [
                i for i, own in enumerate(simple) if own in wanted and i not in taken
            ]
    return {name: columns for name, columns in found.items() if columns}


def is_header(headings: Sequence[Any], kind: Kind, stated: Mapping[str, str]) -> bool:
    found = meanings(headings, kind, stated)
    return bool(found) and all(name in found for name in kind.required)


def column_names(headings: Sequence[Any], kind: Kind, stated: Mapping[str, str], where: str) -> list[str]:
    """Each column's name in this package, or else its own heading."""
    found = meanings(headings, kind, stated)
    if missing := stated.keys() - found.keys():
        raise InputError(f"{where}: columns= names the heading {stated[min(missing)]!r}, which is not there.")
    names = [str(heading) or f"column_{i + 1}" for i, heading in enumerate(headings)]
    names = [f"{name}_unused" if name in found else name for name in names]
    for name, columns in sorted(found.items()):
        if len(columns) > 1:
            first, second = (headings[i] for i in columns[:2])
            raise InputError(
                f"{where}: both {first!r} and {second!r} could be the {name}. "
                f"Rename one, or pass columns={{{name!r}: {first!r}}}."
            )
        names[columns[0]] = name
    return [name if name not in names[:i] else f"{name}_{i + 1}" for i, name in enumerate(names)]
