"""A loading from the data of a saved file. Kernels do not check their indices, so that is done here."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.loading.all_routes.loading import AllRoutesLoading
from pyomo_probit.loading.choice_sets import ChoiceSets
from pyomo_probit.loading.interface import Loading
from pyomo_probit.loading.problem import LoadingProblem
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.loading.routes import RouteLoading, Source


def restored_loading(
    record: Mapping[str, Any],
    problem: LoadingProblem,
    route_loading: Callable[[ChoiceSets, Source, str], RouteLoading],
) -> Loading | None:
    """The loading whose `recorded` gave this record, or None if the record does not fit the problem.

    `route_loading` makes the problem's kind of loading over listed routes, which is probit's or logit's.
    """
    anchor, live = record["anchor"].astype(float), np.array(record["live"], np.int64)
    if not _fits(anchor, live, problem.layout.size):
        return None
    if "routes" not in record:
        weights, named = record["weights"].astype(float), record["named"].astype(np.int64)
        if not _fits(weights, named, len(problem.demand)):
            return None
        return AllRoutesLoading(problem, anchor, weights, record["reason"], live=live, named=named)
    if (routes := restored_routes(record["routes"], problem)) is None:
        return None
    choices = ChoiceSets(problem, routes, anchor, sized_for=record["sized_for"])
    loading = route_loading(choices, record["source"], record["reason"])
    return replace(loading, effort=record["effort"], batches=record["batches"], live=tuple(live.tolist()))


def restored_routes(arrays: tuple[Array, ...], problem: LoadingProblem) -> RouteSet | None:
    """The route set that has these arrays, or None if they are not routes of the problem's pairs."""
    routes = RouteSet(*(own.astype(like.dtype).ravel() for own, like in zip(arrays, RouteSet.empty(0))))
    ends = (routes.pair_start, routes.size), (routes.link_start, len(routes.links))
    is_sound = all(start[0] == 0 and start[-1] == size and (np.diff(start) > 0).all() for start, size in ends)
    has_every_pair = len(routes.pair_start) == len(problem.demand) + 1
    return (
        routes
        if is_sound and has_every_pair and _are_within(routes.links, problem.layout.period_elements)
        else None
    )


def _fits(values: Array, indices: Array, size: int) -> bool:
    return values.shape == (size,) and bool(np.isfinite(values).all()) and _are_within(indices, size)


def _are_within(indices: Array, size: int) -> bool:
    return bool(((indices >= 0) & (indices < size)).all())
