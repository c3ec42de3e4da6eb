"""What two equilibria have in common: their links, their other labels, and their travellers."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import listing
from pyomo_probit.network.ids import Labels, as_index, canonical, paired
from pyomo_probit.network.roads import Roads
from pyomo_probit.network.values_of_time import mean, median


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
    """For each link before, its id after. One that is gone keeps its own, after its ends if it is in use.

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


def matched_elements(own: Model, other: Model) -> Array:
    """For each element of one model, its position in the other; -1 if it has none."""
    links = other.roads.link_ids.find_all(matched_links(own.roads, other.roads))
    turns, known = own.elements.listed_turns, other.elements
    ids = [*other.roads.link_ids.given, None]
    keys = [(ids[before], ids[after]) for before, after in zip(links[turns.before], links[turns.after])]
    rest = np.array(
        [known.keys.find(key) for key in (*keys, *own.elements.keys.given[own.elements.charges])], int
    )
    return np.r_[links, np.where(rest >= known.links.stop, rest, -1)]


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


def unlike_classes(before: Solution, after: Solution) -> set[Hashable]:
    """A surplus holds a constant, the worth of the trips themselves. It cancels only for the same people."""
    if before.model.has_choices or after.model.has_choices:
        return _unlike_choosers(before.model, after.model)
    cost = before.model.trip_cost
    sides = [_travellers(each, cost) for each in (before, after)]
    _, rows = joined(*(each.model.pairs.index for each in (before, after)))
    first, second = (np.insert(own, len(own), 0, axis=0)[at] for own, at in zip(sides, rows))
    differs = ~np.isclose(first, second, rtol=1e-9, atol=0, equal_nan=True).all(axis=1)
    return {
        side.model.pairs.classes.given[number]
        for side, at in zip((before, after), rows)
        for number in np.unique(side.model.pairs.user_class[at[differs & (at >= 0)]])
    }


def _travellers(solution: Solution, cost: float) -> Array:
    """By pair: its demand times each thing that its surplus rests on, apart from its costs."""
    model, segments = solution.model, solution.model.segments
    values = np.array(
        [(median(own.value_of_time), mean(own.value_of_time)) for own in model.classes.given.values()]
    )
    one_each = solution.design.with_terms(demand=np.ones(len(model.pairs)))
    surplus = segments.total(model.demand_model.at(one_each, np.full(len(segments), cost)).surplus)
    may_stay_home = np.full(len(surplus), 1.0 + model.layout.has_no_travel)
    traits = np.column_stack([values[model.pairs.user_class], surplus, may_stay_home])
    return solution.design.demand[:, None] * traits


def _unlike_choosers(before: Model, after: Model) -> set[Hashable]:
    """With choices the surplus is 0 today, so the two sides need the same today as well."""
    every = {*before.classes.given, *after.classes.given}
    old, new = before.demand_model.pivot, after.demand_model.pivot
    if not (old and new and _is_same_problem(old.reference.model, new.reference.model)):
        return every
    first, second = (dict(zip(each.classes.given, _choosers(each))) for each in (before, after))
    shared = first.keys() & second.keys()
    return every - {name for name in shared if np.allclose(first[name], second[name], rtol=1e-11, atol=0)}


def _is_same_problem(first: Model, second: Model) -> bool:
    def traits(model: Model) -> Iterator[Any]:
        base = model.base
        yield from (base.free_flow_time, base.capacity, base.built, base.money, base.running_cost)
        yield from (
            model.costs.preload,
            model.classes.banned,
            model.classes.pce,
            model.classes.value_of_time,
            _checksums(model),
        )

    return all(
        own.shape == its.shape and np.allclose(own, its, rtol=1e-11, atol=0)
        for own, its in zip(traits(first), traits(second))
    )


def _choosers(model: Model) -> Array:
    """By class: each thing that its surplus rests on, apart from its costs."""
    means = [mean(own.value_of_time) for own in model.classes.given.values()]
    assert model.description.choices is not None
    return np.column_stack(
        [
            *model.description.choices.by_class(model.classes.labels),
            model.classes.value_of_time,
            means,
            _checksums(model),
        ]
    )


def _checksums(model: Model) -> Array:
    """By class: today's trips, each weighted by a hash of its ends and its mode."""
    alternatives, nodes = model.alternatives, model.roads.node_ids.draw_numbers()
    other = alternatives.other
    modes = np.r_[other.modes.draw_numbers(), np.uint64(0)]  # The last is the roads'.
    mode = modes[np.r_[np.full(len(model.pairs), -1), other.mode]]
    ends = paired(*(nodes[alternatives.column(end)] for end in ("origin", "destination")))
    weighted = paired(ends, mode) / 2.0**64 * np.r_[model.base.demand, other.trips]
    return np.bincount(alternatives.column("user_class"), weighted, len(model.classes))
