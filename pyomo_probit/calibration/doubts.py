"""Counts that are absurd beside the flows of the problem as it was given, with the likely causes."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.calibration.counts import Counts
from pyomo_probit.network.checks import listing
from pyomo_probit.network.network import roads_of, turns_of

_FAR = 2.5
"""A ratio of counts to flows that no matrix should be out by. One of a day to its peak hour is about 10."""

_WILD = 10  # times both a count's own flow, at the level of the others, and the median count

_BUSY = 0.25
_LEAST_BUSY = 20
"""A count of 0 is doubted where the flow is this share of the median count, and this many vehicles."""


def doubts_of(counts: Counts, flow: Array) -> list[str]:
    """What seems wrong with these counts, beside these flows for them. Each is a warning's text."""
    flow, counts = flow[counts.weight > 0], counts.kept(counts.weight > 0)
    is_live = counts.value > 0
    if not flow[is_live].any():
        return []
    level = np.median(counts.value[is_live & (flow > 0)] / flow[is_live & (flow > 0)])
    is_wild = counts.value > _WILD * np.maximum(level * flow, np.median(counts.value[is_live]))
    ratio = counts.value[is_live & ~is_wild].sum() / flow[is_live & ~is_wild].sum()
    is_dead = ~is_live & (ratio * flow > max(_BUSY * np.median(counts.value[is_live]), _LEAST_BUSY))
    keys = [*roads_of(counts.network).links.index, *turns_of(counts.network).table.index]
    doubts = [_of_repeats(counts, flow, keys) or _of_the_level(counts, ratio)]
    if is_wild.any():
        doubts.append(
            f"{is_wild.sum():,} of the {len(flow):,} counts are over {_WILD} times what the others and the "
            "model suggest, as a counter's error code would be: "
            f"{listing(keys[at] for at in counts.link[is_wild])}. They are taken as real."
        )
    if is_dead.any():
        doubts.append(
            f"{is_dead.sum():,} of the {len(flow):,} counts are 0 where the model has traffic, as from dead "
            f"counters: {listing(keys[at] for at in counts.link[is_dead])}. They are taken as real, and pull "
            "the demand down. Leave such a count blank, or take its row out."
        )
    return list(filter(None, doubts))


def _of_repeats(counts: Counts, flow: Array, keys: list[Hashable]) -> str:
    """Rows that repeat a link may be days, which each match the flow, or intervals, which add up to it."""
    rows = pd.DataFrame({"link": counts.link, "class": counts.user_class, "period": counts.period})
    repeats = rows.groupby(list(rows))["link"].transform("size").to_numpy()
    if not (is_repeated := (repeats > 1) & (flow > 0)).any():
        return ""
    ratio, usual = counts.value[is_repeated].sum() / flow[is_repeated].sum(), np.median(repeats[is_repeated])
    if ratio >= usual**-0.5:
        return ""
    where = listing(keys[at] for at in np.unique(counts.link[is_repeated]))
    return (
        f"The counts of {where} are {ratio:.2g} times the flows of the demand that was given, and a link has "
        f"{usual:g} of them. Each is taken as a count of the whole period. If they are parts of it, such as "
        "quarters of an hour, add them up."
    )


def _of_the_level(counts: Counts, ratio: float) -> str:
    said = f"The counts are {ratio:.2g} times the flows of the demand that was given"
    if 1 / _FAR < ratio < _FAR:
        return ""
    cause = "a longer period, such as a whole day" if ratio > 1 else "a shorter period, or only some vehicles"
    remedy = (
        "A count with no period is of the whole day."
        if len(counts.periods) > 1
        else "Counts, demand and capacities must be for the same period."
    )
    return f"{said}. They may cover {cause}. {remedy}"
