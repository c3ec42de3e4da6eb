"""Column headings as people write them, and the names they stand for.

A stated heading beats the name itself, which beats a synonym. Headings that mean something only together,
such as `a` and `b`, are resolved as a set.
"""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

from pyomo_probit.errors import InputError
from pyomo_probit.network.columns.units import split_unit

Stated = Mapping[str, str | int]
"""From a name to its heading, or to the number of its column, counted from 1."""


class Kind(NamedTuple):
    """A kind of table: the other headings of each column, and the columns that mark it.

    A synonym after a bar counts only if none before it is there. The last two fields are for `unused.py`.
    """

    name: str
    synonyms: Mapping[str, str]
    required: tuple[str, ...]
    telling: str = ""  # Where users keep columns of their own: the pattern of those that bear on the result.
    by_class: str = ""  # Where a row cannot be for one class: what to do instead.


LINKS = Kind(
    "link table",
    {
        "from_node": "from_node_id init_node a_node node_a tail tail_node from_id start_node fnode up_node "
        "| from source u i | inode from_node_no",
        "to_node": "to_node_id term_node b_node node_b head head_node to_id end_node tnode down_node "
        "| to target v j | jnode to_node_no",
        "link_id": "link edge_id arc_id link_no | id",
        "free_flow_time": "vdf_fftt1 vdf_fftt | fftt fft ff_time free_time t0 free_flow_travel_time "
        "| travel_time time",
        "length": "distance dist",
        "free_speed": "free_flow_speed ff_speed | speed | speed_limit max_speed | v0_prt",
        "capacity": "cap | lane_capacity | cap_prt",
        "vdf_capacity": "vdf_cap1 vdf_cap",
        "lanes": "number_of_lanes num_lanes perm_lanes",
        "b": "vdf_alpha1 vdf_alpha | alpha bpr_alpha bpr_a | bpr_b",
        "power": "vdf_beta1 vdf_beta | beta bpr_beta bpr_power exponent",
        "delay": "",
        "link_function": "vdf_type vdf_type1",
        "variance": "",
        "toll": "vdf_toll1 vdf_toll",
        "directed": "one_way",
        "two_way": "bidirectional both_ways",
        "direction": "dir | dir_travel",
        "allowed_uses": "allowed_use modes allowed_modes | tsys_set",
    },
    ("from_node", "to_node", "free_flow_time"),
    telling=r"toll|fare|cap|lanes|^dir(ection|ected|flag)?$|oneway|twoway|bothways|bidirect|^rev$|vdf|bpr|alpha|"
    r"beta|gamma|power|^[ab]$|^b?unused|bunused|function|[pl]hf|plf|allow|uses|modes?$|access|restrict|"
    r"prohibit|banned|bans?$|closed|^built$|^active$|enabled|hov|units?$|penalty|varian|^delay|preload|"
    r"userclass|veh(icle)?(class|type)|^free(flo|spe)\d$",
)
LINES = LINKS._replace(required=("free_flow_time",))
"""A layer of lines, which give the links' ends and lengths if no column does."""

BY_DIRECTION = [
    "free_flow_time",
    "free_speed",
    "capacity",
    "lanes",
    "length",
    "toll",
    "b",
    "power",
    "delay",
    "variance",
    "allowed_uses",
]
NODES = Kind(
    "node table",
    {
        "node_id": "node | id n | no",
        "x": "x_coord | lon longitude",
        "y": "y_coord | lat latitude",
        "zone_id": "",
        "node_type": "",
        "is_centroid": "is_zone centroid",
    },
    ("node_id",),
    telling=r"centroid|iszone|nodetype|^zone$|taz|thr(ough|u)|delay|penalty|toll|capacity|closed|banned",
)
DEMAND = Kind(
    "demand table",
    {
        "origin": "o_zone_id o_zone origin_zone origin_zone_id from_zone from_zone_id orig_zone orig_taz "
        "o_taz "
        "origin_taz from_taz origin_id orig o from source from_node from_node_id o_node_id o_node "
        "origin_node "
        "orig_node origin_node_id",
        "destination": "d_zone_id d_zone destination_zone destination_zone_id to_zone to_zone_id dest_zone "
        "dest_taz d_taz destination_taz to_taz destination_id dest d to target to_node to_node_id d_node_id "
        "d_node destination_node dest_node destination_node_id",
        "demand": "volume trips total flow od_flow value count vehicles | trip num_trips total_trips "
        "od_demand",
        "no_travel_cost": "",
        "no_travel_variance": "",
        "user_class": "class",
        "period": "time_period | demand_period | time_of_day | tod",
    },
    ("origin", "destination", "demand"),
)
OTHER_MODES = Kind(
    "table of other modes",
    {name: DEMAND.synonyms[name] for name in (*DEMAND.required, "user_class", "period")}
    | {"mode": "mode_name mode_id travel_mode", "margin": ""},
    ("origin", "destination", "mode", "demand"),
)
_OF_A_TURN = {
    "free_flow_time": "",
    "penalty": "turn_penalty time_penalty turn_time turn_delay | time turn_cost cost delay t0 fftt",
    "banned": "ban is_banned prohibited is_prohibited prohibit prohibition forbidden restricted closed",
    "allowed": "is_allowed permitted open | built",
    "turn_function": "tpf turn_func penalty_func",
    "restriction": "turn_restriction | status",
    "allowed_uses": LINKS.synonyms["allowed_uses"],
    "capacity": "cap turn_capacity",
    "toll": "turn_toll",
    "variance": "",
    "power": "",
}
_TURNS_BY_CLASS = (
    "A turn's ban or time is for every class. List the turn with no ban, and name it in the class's "
    "banned_links or tolls."
)
_TWO_LINKS = {
    "from_link": "from_link_id ib_link_id ib_link in_link in_link_id inbound_link link_from "
    "link_in from_edge up_link from_link_no | from_id from",
    "to_link": "to_link_id ob_link_id ob_link out_link out_link_id outbound_link link_to "
    "link_out to_edge down_link to_link_no | to_id to",
    "via_node": "node_id node via via_node_id at_node",
}
_THREE_NODES = {
    "from_node": "from_node_id from_node_no from a_node node_a i_node up_node node_from | a i",
    "via_node": "via via_node_id via_node_no at at_node through_node thru_node node_via "
    "| b_node node_b j_node node node_id | b j",
    "to_node": "to_node_id to_node_no to c_node node_c k_node down_node node_to | c k",
}
TURNS_BY_LINKS = Kind(
    "turn table", _TWO_LINKS | _OF_A_TURN, ("from_link", "to_link"), by_class=_TURNS_BY_CLASS
)
TURNS_BY_NODES = TURNS_BY_LINKS._replace(synonyms=_THREE_NODES | _OF_A_TURN, required=tuple(_THREE_NODES))
_OF_A_LINK = {name: LINKS.synonyms[name] for name in ("link_id", "from_node", "to_node")}
_CHARGES_BY_CLASS = "A charge is for every class. Give a class its own toll_factor or tolls."
CHARGED_LINKS = Kind(
    "table of links",
    _OF_A_LINK
    | {"inside": "in_area is_inside in_zone in_cordon charged member selected include", "toll": "charge"},
    (),
    by_class=_CHARGES_BY_CLASS,
)
TARIFF = Kind(
    "tariff",
    {
        "entry": "entry_node from_node from origin on",
        "exit": "exit_node to_node to destination off",
        "toll": "price tariff charge fare",
    },
    ("entry", "exit", "toll"),
    by_class=_CHARGES_BY_CLASS,
)
INTERACTIONS = Kind(
    "table of interactions",
    {
        "link": "link_id minor_link minor",
        "other": "other_link other_id other_link_id major_link major",
        "weight": "factor",
    },
    ("link", "other", "weight"),
    by_class="Links feel the whole of each other's flow, in which a class counts by its pce.",
)
_OF_A_COUNT = {
    "count": "counts observed obs_volume traffic_count | volume flow",
    "weight": "",
    "user_class": "vehicle_class vehicle_type veh_class veh_type",
}
COUNTS = Kind("table of counts", _OF_A_LINK | _OF_A_COUNT, ("count",))
COUNTS_BY_LINKS = Kind(COUNTS.name, _TWO_LINKS | _OF_A_COUNT, ("from_link", "to_link", "count"))
COUNTS_BY_NODES = Kind(COUNTS.name, _THREE_NODES | _OF_A_COUNT, (*_THREE_NODES, "count"))
CONFIG = Kind("GMNS configuration", {"long_length": "", "speed": "", "currency": "", "crs": ""}, ())
_HOURS = "demand_period_starting_hours", "demand_period_ending_hours"
PERIOD = Kind("TAPLite settings", dict.fromkeys(_HOURS, ""), _HOURS)
USE_GROUPS = Kind("GMNS use groups", {"use_group": "", "uses": ""}, ("use_group", "uses"))
USES = Kind("GMNS use definitions", {"use": "", "persons_per_vehicle": "", "pce": ""}, ("use",))
GEOMETRIES = Kind("GMNS geometries", {"geometry_id": "", "geometry": ""}, ("geometry_id", "geometry"))

_DBF_LETTERS = 10
_KEPT_IN_FULL = "facility_type", "link_type_name", "geometry_id", "marginal_delay", "added_capacity"
_COEFFICIENTS = ("alpha", "bpralpha", "bpra", "a")


@lru_cache(maxsize=4096, typed=True)
def simplified(heading: Any) -> str:
    """A heading without case, units, spaces or punctuation."""
    return re.sub(r"[\W_]", "", split_unit(heading)[0])


def meanings(headings: Sequence[Any], kind: Kind, stated: Stated) -> dict[str, list[int]]:
    """The columns that could be each name."""
    simple = [simplified(heading) for heading in headings]
    found = {_own_name(name, kind): _stated_columns(headings, simple, own) for name, own in stated.items()}
    spare = {i for i in range(len(headings)) if not any(i in columns for columns in found.values())}
    is_of_links = kind.synonyms is LINKS.synonyms
    if is_of_links:
        _resolve_letters(headings, simple, found, spare)
    for name in kind.synonyms:
        if name not in found:
            found[name] = _matching(headings, simple, name, kind, spare)
    if is_of_links:
        spare -= {i for columns in found.values() for i in columns}
        for way in ("ab", "ba"):
            is_visums = way == "ba" and "rtonodeno" in simple  # It marks the way back with `R_`.
            bare = [_without_way(heading, "r_" if is_visums else way) for heading in headings]
            plain = [simplified(heading) for heading in bare]
            marked = {i for i in spare if bare[i]}
            found |= {
                f"{name}_{way}": _matching(bare, plain, name, kind, marked)
                for name in BY_DIRECTION
                if marked and f"{name}_{way}" not in found
            }
    return {name: columns for name, columns in found.items() if columns}


def _own_name(name: str, kind: Kind) -> str:
    """Our name for a column that the user calls by one of its synonyms, such as `oneway`."""
    alike = (
        own for own, others in kind.synonyms.items() if simplified(name) in map(simplified, others.split())
    )
    return name if name in kind.synonyms else next(alike, name)


def _stated_columns(headings: Sequence[Any], simple: list[str], heading: str | int) -> list[int]:
    if isinstance(heading, str):
        exact = [i for i, own in enumerate(headings) if own == heading]
        if columns := exact or [i for i, own in enumerate(simple) if own == simplified(heading)]:
            return columns
    return [int(heading) - 1] if str(heading).isdecimal() and 1 <= int(heading) <= len(headings) else []


def _matching(
    headings: Sequence[Any], simple: list[str], name: str, kind: Kind, spare: set[int]
) -> list[int]:
    if exact := [i for i in sorted(spare) if headings[i] == name]:
        return exact
    for spellings in (name, *kind.synonyms[name].split("|")):
        wanted = {simplified(spelling) for spelling in spellings.split()}
        if columns := [i for i in sorted(spare) if simple[i] in wanted]:
            return columns
    return []


def _resolve_letters(
    headings: Sequence[Any], simple: list[str], found: dict[str, list[int]], spare: set[int]
) -> None:
    """Settle `a` and `b`, which may be the end nodes, BPR's coefficient and power, or something else."""

    def named(name: str) -> bool:
        return bool(found.get(name) or _matching(headings, simple, name, LINKS, spare))

    def take(name: str, word: str) -> None:
        column = next(i for i in sorted(spare) if simple[i] == word)
        found[name] = [column]
        spare.discard(column)

    def has(word: str) -> bool:
        return any(simple[i] == word for i in spare)

    if has("no") and has("fromnodeno") and not named("link_id"):  # as Visum heads them
        take("link_id", "no")
    if has("a") and not named("from_node"):
        take("from_node", "a")
        if has("b") and not named("to_node"):
            take("to_node", "b")
    if "b" in found:
        return
    coefficient = next((word for word in _COEFFICIENTS if has(word)), None)
    second = next((word for word in ("bprb", "b") if has(word)), None)
    if coefficient and second and not named("power"):
        if coefficient != "a" and has("a") and second == "b":  # `a` and `b` are then a pair of their own.
            take("b", coefficient)
        else:
            take("b", coefficient)
            take("power", second)
    elif coefficient not in (None, "a") and has("a") and has("b"):
        take("b", str(coefficient))


def _without_way(heading: Any, way: str) -> str:
    """`capacity_ab` or `AB Capacity` as `capacity`; nothing for a heading that is not marked so."""
    text = split_unit(heading)[0].strip()
    bare = re.sub(rf"^{way}[\W_]*|[\W_]*{way}$", "", text)
    return bare if bare != text else ""


def is_header(headings: Sequence[Any], kind: Kind, stated: Stated) -> bool:
    found = {name.removesuffix("_ab") for name in meanings(in_full(headings, kind, stated), kind, stated)}
    if "free_speed" in found and ("length" in found or kind is LINES):
        found.add("free_flow_time")
    return bool(found) and all(name in found for name in kind.required)


def turn_kind(headings: Sequence[Any], stated: Stated) -> Kind:
    """Beside `free_flow_time`, a turn's `delay` is that of a link, and its `time` is a result."""
    is_by_nodes = is_header(headings, TURNS_BY_NODES, stated) and not _names_two_links(headings)
    kind = TURNS_BY_NODES if is_by_nodes else TURNS_BY_LINKS
    if "freeflowtime" not in map(simplified, in_full(headings, kind, stated)):
        return kind
    return kind._replace(synonyms={**kind.synonyms, "penalty": kind.synonyms["penalty"].partition("|")[0]})


def count_kind(headings: Sequence[Any], stated: Stated) -> Kind:
    if _names_two_links(headings) or "from_link" in stated:
        return COUNTS_BY_LINKS
    return COUNTS_BY_NODES if is_header(headings, COUNTS_BY_NODES, stated) else COUNTS


def _names_two_links(headings: Sequence[Any]) -> bool:
    """`from` and `to` may be nodes or links, but headings that say link settle it."""
    found = meanings(headings, TURNS_BY_LINKS, {})
    ends = (found.get(end, [None])[0] for end in TURNS_BY_LINKS.required)
    return all(at is not None and re.search("link|edge", simplified(headings[at])) for at in ends)


def in_full(headings: Sequence[Any], kind: Kind, stated: Stated) -> list[Any]:
    """The headings as they were before a DBF file cut them to ten letters, where that can be told."""
    if max(map(len, map(str, headings)), default=0) != _DBF_LETTERS:
        return list(headings)
    given = [own for own in stated.values() if isinstance(own, str)]
    spellings = [*given, *_spellings(kind)]
    present = {str(heading).lower() for heading in headings}

    def restored(heading: Any) -> Any:
        cut = str(heading).lower()
        if len(cut) != _DBF_LETTERS or cut in map(str.lower, spellings):
            return heading
        found = next((own for own in spellings if own.lower().startswith(cut)), heading)
        twin = {"_ab": "_ba", "_ba": "_ab"}.get(found[-3:])  # `capacity_a` alone may be the morning's.
        return found if twin is None or (found[:-3] + twin)[:_DBF_LETTERS] in present else heading

    return [restored(heading) for heading in headings]


def _spellings(kind: Kind) -> list[str]:
    """The likeliest first."""
    synonyms = {name: own.replace("|", " ").split() for name, own in kind.synonyms.items()}
    plain = [*synonyms, *_KEPT_IN_FULL, *chain(*synonyms.values())]
    turned = (own for name in BY_DIRECTION if name in synonyms for own in (name, *synonyms[name]))
    return plain + [form.format(own) for own in turned for form in ("ab_{}", "ba_{}", "{}_ab", "{}_ba")]


def _refuse_if_cut_alike(headings: Sequence[Any], full: Sequence[Any], stated: Stated, where: str) -> None:
    """GDAL cuts `free_flow_time` and `free_flow_speed` to `free_flow_` and `free_flo_1`, in any order."""
    for heading, own in zip(headings, full):
        twins = [each for each in headings if re.fullmatch(rf"{re.escape(str(heading)[:8])}_\d", str(each))]
        is_settled = own == heading or own in _KEPT_IN_FULL or not {own, *twins}.isdisjoint(stated.values())
        if twins and not is_settled:
            raise InputError(
                f"{where}: the headings {heading!r} and {twins[0]!r} were cut to ten letters, so either "
                f"could be {own}. For the first, pass columns={{{own!r}: {heading!r}}}."
            )


def column_names(
    headings: Sequence[Any], kind: Kind, stated: Stated, where: str
) -> tuple[list[Any], list[str]]:
    """The headings in full; and each column's name in this package, or else its own heading."""
    full = in_full(headings, kind, stated)
    _refuse_if_cut_alike(headings, full, stated, where)
    return full, _names(full, kind, stated, where)


def _names(headings: Sequence[Any], kind: Kind, stated: Stated, where: str) -> list[str]:
    found = meanings(headings, kind, stated)
    if missing := [name for name in stated if _own_name(name, kind) not in found]:
        raise InputError(
            f"{where}: the heading {stated[min(missing)]!r}, given for {min(missing)}, is not there."
        )
    names = [str(heading) or f"column_{i + 1}" for i, heading in enumerate(headings)]
    names = [f"{name}_unused" if name in found else name for name in names]
    for name, columns in sorted(found.items()):
        if len(columns) > 1:
            first, second = (headings[i] for i in columns[:2])
            is_plain = first != second and isinstance(first, str) and not set(first) & set(",='\"{}")
            raise InputError(
                f"{where}: both {first!r} and {second!r} could be the {name}. "
                f"For the first, pass columns={{{name!r}: {first if is_plain else columns[0] + 1!r}}}."
            )
        names[columns[0]] = name
    return [name if name not in names[:i] else f"{name}_{i + 1}" for i, name in enumerate(names)]
