"""Whether what was read is like a road network: the lines of `check` on its shape, speeds and capacities."""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_probit.network.checks import listing
from pyomo_probit.network.columns import units
from pyomo_probit.network.roads import Roads

_MOST_TWINS = 0.05  # of the links. A few real roads do run side by side.
_MOST_ONE_WAY = 0.9
_TOWN = 200  # links. A smaller network may be a textbook's, and look like anything.
_PLAUSIBLE_KPH = 8, 200
_FAR_OVER = 2  # times a capacity


def likeness(roads: Roads) -> dict[str, str]:
    """Each line's text, by its title."""
    return {
        "Parallel twins": _twins(roads),
        "One-way roads": _one_way(roads),
        "Pieces": _pieces(roads),
        "Speeds": _speeds(roads),
    }


def _twins(roads: Roads) -> str:
    is_twin = pd.DataFrame({"tail": roads.tail, "head": roads.head}).duplicated().to_numpy()
    if not is_twin.any():
        return "none"
    said = f"{is_twin.sum():,} links join the same nodes as another: {listing(roads.links.index[is_twin])}"
    if is_twin.mean() <= _MOST_TWINS:
        return said
    return f"{said}. That is implausibly many. If each direction has its own row, pass --row-per direction"


def _one_way(roads: Roads) -> str:
    nodes = len(roads.through)
    is_alone = ~np.isin(roads.head * nodes + roads.tail, roads.tail * nodes + roads.head)
    said = f"{is_alone.sum():,} links, or {is_alone.mean():.0%}, have no link the other way"
    if len(is_alone) < _TOWN or 0 < is_alone.mean() <= _MOST_ONE_WAY:
        return said
    if is_alone.any():
        return (
            f"{said}, which is implausibly many. If a row is both directions, name the column that says so, "
            "as with --columns two_way=HEADING"
        )
    return f"{said}, though most real networks have one-way streets and motorways. Check the directions"


def _pieces(roads: Roads) -> str:
    joined = csr_array((np.ones(len(roads.tail)), (roads.tail, roads.head)), (len(roads.through),) * 2)
    linked = np.union1d(roads.tail, roads.head)
    piece, loop = (connected_components(joined, connection=how)[1][linked] for how in ("weak", "strong"))
    is_main, is_core = (own == np.bincount(own).argmax() for own in (piece, loop))
    said = f"{len(np.unique(piece)):,}"
    if not is_main.all():
        outside = listing(roads.nodes.index[linked[~is_main]])
        said += f"; {(~is_main).sum():,} nodes are outside the largest: {outside}"
    if is_core.sum() > 1 and (is_trap := is_main & ~is_core).any():
        traps = listing(roads.nodes.index[linked[is_trap]])
        said += f"; {is_trap.sum():,} nodes in it can be reached or left, but not both: {traps}"
    return said


def _speeds(roads: Roads) -> str:
    """A length or a time of no stated unit is taken to be in kilometres or minutes."""
    length, time = roads.column("length"), roads.column("free_flow_time")
    if not (is_known := (length > 0) & (time > 0)).any():
        return "cannot be judged without lengths"
    metres = units.size(roads.reading.units.get("length", "") if roads.reading else "", units.METRES)
    minutes = units.size(roads.time_unit, units.MINUTES)
    kph = 0.06 * length[is_known] * (metres or 1000) / (time[is_known] * (minutes or 1))
    assumed = ["lengths are in km"] * (not metres) + ["times are in minutes"] * (not minutes)
    said = f"the median is {np.median(kph):,.4g} km/h" + f" if {' and '.join(assumed)}" * bool(assumed)
    least, most = _PLAUSIBLE_KPH
    if not least < np.median(kph) < most:
        return f"{said}, which is implausible. Check the units"
    if not (is_fast := kph > most).any():
        return f"{said}, which is plausible"
    fast = listing(roads.links.index[is_known][is_fast])
    return f"{said}, which is plausible; but {is_fast.sum():,} links are faster than {most} km/h: {fast}"


def against_capacity(links: pd.DataFrame) -> str:
    """Flow over capacity in words, for the links that are delayed. Any other's capacity may be a stand-in."""
    delayed = links[(links["time"] > links["free_flow_time"]) & (links["flow"] > 0)]
    ratio = (delayed["flow"] / delayed["capacity"]).sort_values(ascending=False)
    if ratio.empty:
        return "no link is delayed"
    said = f"{(ratio > 1).sum():,} of {len(links):,} links are over it"
    said += f"; the fullest has {ratio.max():.3g} times it"
    if len(far := ratio.index[ratio > _FAR_OVER]):
        said += f"; {len(far):,} have over {_FAR_OVER} times: {listing(far)}"
    return said
