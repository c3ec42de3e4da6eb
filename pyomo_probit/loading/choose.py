"""Choosing between the two loadings."""

from dataclasses import replace

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.loading import all_routes, routes
from pyomo_probit.loading.all_routes import AllRoutesLoading
from pyomo_probit.loading.generation import enumerate_routes
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.loading.routes import RouteLoading, generated
from pyomo_probit.loading.seam import Loading, Setting

_MOST_ROUTES = 20_000
# Ever larger searches for routes: the effort, and the share of trips missed past which no more is tried.
_TRIALS = ((1 / 16, 0.15), (1, 0.01), (4, 0.0))
_WELL_COVERED = 1e-3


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
        found = generated(setting, found, costs, 1 / 4, 0)
        return _route_loading(setting, found, "generated", costs), 'routes="generate" was asked for'
    if len(demand) > _MOST_ROUTES:
        return _all_routes(setting, costs), f"{len(demand):,} pairs need over {_MOST_ROUTES:,} routes"
    for effort, hopeless in _TRIALS:
        found = generated(setting, found, costs, effort, 0)
        if found.size > _MOST_ROUTES:
            return _all_routes(setting, costs), f"sampling found over {_MOST_ROUTES:,} routes"
        loading = _route_loading(setting, found, "generated", costs)
        missed = loading.uncovered(costs, demand, effort / 2)
        measured = f"{found.size:,} sampled routes missed the best route of {missed:.2%} of trips"
        if effort >= 1 and missed <= _WELL_COVERED:
            return replace(loading, effort=effort), measured
        if missed > hopeless:
            break
    return _all_routes(setting, costs), measured


def _route_loading(setting: Setting, found: RouteSet, source: str, costs: Array) -> RouteLoading:
    options = found.size + np.size(setting.no_travel_deviation)
    return RouteLoading(setting, found, source, costs, setting.draws or routes.default_draws(options))


def _all_routes(setting: Setting, costs: Array) -> AllRoutesLoading:
    loading = AllRoutesLoading(setting, costs, setting.draws or all_routes.default_draws(setting))
    loading.check_memory()
    return loading
