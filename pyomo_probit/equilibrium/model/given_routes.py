"""Routes that the user lists, checked against the network."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from pyomo_probit.errors import InputError
from pyomo_probit.loading.route_set import RouteSet

if TYPE_CHECKING:
    from pyomo_probit.equilibrium.model.model import Model


def read_routes(model: Model, given: Mapping[Any, Any]) -> RouteSet:
    """A class takes those of a pair's routes that it is not banned from."""
    pairs = model.pairs
    routes: list[list[list[int]]] = [[] for _ in range(len(pairs))]
    banned = model.by_class(model.setting.banned)
    for key, listed in given.items():
        rows = pairs.find(key, "routes")
        found = [_checked(model, rows[0], key, route) for route in _as_list(listed, key)]
        for row in rows:
            routes[row] += [route for route in found if not banned[pairs.user_class[row], route].any()]
            if len({tuple(route) for route in routes[row]}) < len(routes[row]):
                raise InputError(f"routes lists a route twice for the pair {key}.")
    for row, found in enumerate(routes):
        if not found:
            trips = model.base.demand[row]
            raise InputError(f"{pairs.where(row)}: {trips:g} trips, but routes gives them no route to take.")
    return RouteSet.from_lists(routes)


def written_routes(model: Model) -> dict[Any, list[list[Any]]]:
    """The given routes in the form that `read_routes` takes."""
    routes, labels = model.given_routes, model.roads.link_ids.given
    assert routes is not None
    links = [[labels[link] for link in routes.links[a:b]] for a, b in pairwise(routes.link_start)]
    return {key: links[a:b] for key, (a, b) in zip(model.pairs.index, pairwise(routes.pair_start))}


def _as_list(items: Any, key: Any) -> list[Any]:
    if isinstance(items, str) or not isinstance(items, Iterable):
        raise InputError(f"routes for the pair {key} must be a list of lists of link ids; found {items!r}.")
    return list(items)


def _checked(model: Model, row: int, key: Any, route: Any) -> list[int]:
    roads = model.roads
    route = _as_list(route, key)
    name = f"The route {route} for the pair {key}"
    labels = roads.node_ids.given
    links = [roads.find_link(link, name) for link in route]
    visited = [model.pairs.origin[row]]
    for link, label in zip(links, route):
        if roads.tail[link] != visited[-1]:
            raise InputError(f"{name} is broken: link {label} does not leave node {labels[visited[-1]]}.")
        if len(visited) > 1 and not roads.through[visited[-1]]:
            raise InputError(f"{name} crosses node {labels[visited[-1]]}, which is in no_through.")
        if roads.head[link] in visited:
            raise InputError(f"{name} loops: it reaches node {labels[roads.head[link]]} twice.")
        visited.append(roads.head[link])
    if visited[-1] != model.pairs.destination[row]:
        raise InputError(f"{name} ends at node {labels[visited[-1]]}.")
    return links
