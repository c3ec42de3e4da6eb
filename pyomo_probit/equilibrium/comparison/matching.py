"""Which links, turns, charges and labels of one problem are the same as those of another."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import listing
from pyomo_probit.network.ids import Labels, as_index, canonical
from pyomo_probit.network.roads import Roads

_NO_NAME = object()


def joined(before: pd.Index, after: pd.Index) -> tuple[pd.Index, list[Array]]:
    """The labels of both, and each one's row before and after; -1 where it has none."""
    if before.equals(after):
        return after, [np.arange(len(after))] * 2

    sides = [Labels(each) for each in (before, after)]
    labels = [*after, *(label for label in before if sides[1].find(label) < 0)]
    is_nested = isinstance(after, pd.MultiIndex) and before.nlevels == after.nlevels
    index = (
        pd.MultiIndex.from_tuples(labels, names=after.names) if is_nested else as_index(labels, after.name)
    )
    return index, [np.array([side.find(label) for label in labels]) for side in sides]


def matched_links(before: Roads, after: Roads) -> pd.Index:
    """The id after the scheme of each link before it.

    One that is gone keeps its own, after its ends if it is in use.

    Ids that are only the order of the rows name no road, so such links are matched by their end nodes.
    """
    if before is after:
        return before.links.index
    if before.has_ids and after.has_ids:
        _refuse_other_roads(before, after)
        return before.links.index
    found = np.full(len(before.links), -1)
    for columns in (["free_flow_time", "capacity"], []):  # Of links side by side, those alike go first.
        spare = defaultdict(list)
        for link, traits in _traits(after, columns, np.setdiff1d(np.arange(len(after.links)), found)):
            spare[traits].append(link)
        for link, traits in _traits(before, columns, np.flatnonzero(found < 0)):
            found[link] = spare[traits].pop(0) if spare[traits] else -1
    ends = before.links[["from_node", "to_node"]].itertuples(index=False, name=None)
    labels = (
        after.link_ids.given[at] if at >= 0 else own if after.link_ids.find(own) < 0 else (*nodes, own)
        for at, own, nodes in zip(found.tolist(), before.link_ids.given, ends)
    )
    return as_index(labels, before.links.index.name)


def matched_elements(own: Model, other: Model, names: Mapping[Hashable, Hashable] | None = None) -> Array:
    """The position in the other model of each element of one, or -1 if it has none there.

    `names` gives the other's name for each charge that it has. By default, charges are matched by name.
    """
    links = other.roads.link_ids.find_all(matched_links(own.roads, other.roads))
    turns, known = own.elements.listed_turns, other.elements
    ids = [*other.roads.link_ids.given, None]
    keys: list[Hashable] = [
        (ids[before], ids[after]) for before, after in zip(links[turns.before], links[turns.after])
    ]
    for name, charge in own.elements.placed_charges.items():
        its = name if names is None else names.get(name, _NO_NAME)
        keys += [its if key == name else (its, *key[1:]) for key in charge.keys]  # type: ignore[index]
    rest = np.array([known.keys.find(key) for key in keys], int)
    within, period = (
        np.r_[links, np.where(rest >= known.links.stop, rest, -1)],
        own.periods.matched(other.periods),
    )
    return np.where(
        np.minimum.outer(period, within) >= 0, np.add.outer(period * known.size, within), -1
    ).ravel()


def _traits(roads: Roads, columns: list[str], links: Array) -> Iterator[tuple[int, Any]]:
    rows = roads.links.reindex(columns=["from_node", "to_node", *columns], fill_value=0).iloc[links]
    return zip(links.tolist(), map(canonical, rows.itertuples(index=False, name=None)))


def _refuse_other_roads(before: Roads, after: Roads) -> None:
    """A link may keep its id if it is cut short, or extended. It may not move to another link's place."""
    at = after.link_ids.find_all(before.links.index)
    links = np.flatnonzero(at >= 0)
    moved = [
        (link, old, new)
        for (link, old), (_, new) in zip(_traits(before, [], links), _traits(after, [], at[links]))
        if old != new and (after.links_between(*old) or (old[0] != new[0] and old[1] != new[1]))
    ]
    if moved:
        link, old, new = moved[0]
        raise InputError(
            f"The two networks give the same ids to different roads: link {before.links.index[link]} joins "
            f"{old} before and {new} after ({listing(before.links.index[[each[0] for each in moved]])}). "
            "Keep each road's id, or leave the ids out, and links are matched by their end nodes."
        )
