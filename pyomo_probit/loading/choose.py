"""Choosing between the two loadings."""

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.loading import all_routes, routes
from pyomo_probit.loading.all_routes import AllRoutesLoading
from pyomo_probit.loading.generation import enumerate_routes
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.loading.routes import SEARCHES, RouteLoading, generated
from pyomo_probit.loading.seam import Loading, Setting

_MOST_ROUTES = 20_000
# A quick trial and then a full one: the searches from each origin, and the share of trips they may miss.
_TRIALS = ((SEARCHES // 16, 0.15), (SEARCHES, 1e-3))


def settled_loading(setting: Setting, wanted: str | RouteSet, costs: Array) -> tuple[Loading, str] | None:
    """The loading and the reason for it, if choosing needs no estimate of the equilibrium's costs."""
    if isinstance(wanted, RouteSet):
        return _route_loading(setting, wanted, "given", costs), "the routes were given"
    if wanted == "all":
        _all_routes(setting, costs)  # Refuses at once if it would not fit in memory.
    elif (every := enumerate_routes(setting)) is not None:
        return _route_loading(
            setting, every, "enumerated", costs
        ), f"all {every.size:,} routes could be listed"
    return None


def measured_loading(setting: Setting, wanted: str, costs: Array, demand: Array) -> tuple[Loading, str]:
    """The loading for costs near the equilibrium's, and the reason for it."""
    if wanted == "all":
        return _all_routes(setting, costs), 'routes="all" was asked for'
    found = RouteSet.empty(len(demand))
    if wanted == "generate":
        found = generated(setting, found, costs, SEARCHES // 4, 0)
        return _route_loading(setting, found, "generated", costs), 'routes="generate" was asked for'
    if len(demand) > _MOST_ROUTES:
        return _all_routes(setting, costs), f"{len(demand):,} pairs need over {_MOST_ROUTES:,} routes"
    for searches, allowed in _TRIALS:
        found = generated(setting, found, costs, searches, 0)
        loading = _route_loading(setting, found, "generated", costs)
        missed = loading.uncovered(costs, demand, effort=searches / SEARCHES / 2)
        measured = f"{found.size:,} sampled routes missed the best route of {missed:.2%} of trips"
        if missed > allowed:
            return _all_routes(setting, costs), measured
        if found.size > _MOST_ROUTES:
            return _all_routes(setting, costs), f"{found.size:,} sampled routes are over {_MOST_ROUTES:,}"
    return loading, measured


def _route_loading(setting: Setting, found: RouteSet, source: str, costs: Array) -> RouteLoading:
    options = found.size + np.size(setting.no_travel_deviation)
    return RouteLoading(setting, found, source, costs, setting.draws or routes.default_draws(options))


def _all_routes(setting: Setting, costs: Array) -> AllRoutesLoading:
    return AllRoutesLoading(setting, costs, setting.draws or all_routes.default_draws(setting))
