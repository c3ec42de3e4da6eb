"""Choosing between the two loadings, by a measurement that depends on neither the seed nor the design."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.loading.all_routes.loading import AllRoutesLoading
from pyomo_probit.loading.paths import least_costs
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.loading.routes import RouteLoading, generated
from pyomo_probit.loading.seam import Loading, Setting


def measured_loading(setting: Setting, wanted: str, costs: Array) -> tuple[Loading, str]:
    """The loading and the reason for it, where routes are too many to list.

    `costs` are near those of the equilibrium without any design.
    """
    pairs = len(setting.demand)
    found = RouteSet.empty(pairs)
    if wanted == "generate":
        found = generated(setting, found, costs, 1 / 4, 0)
        return RouteLoading(setting, found, "generated", costs), 'routes="generate" was asked for'
    if pairs > tuning.MOST_ROUTES:
        return all_routes(setting, costs), f"{pairs:,} pairs need over {tuning.MOST_ROUTES:,} routes"
    if (negative := _negative_links(setting, costs)) > tuning.NEGATIVE_LINKS:
        reason = (
            f"normal errors would make {negative:.2g} links of a mean trip seem to take less than no time"
        )
        return all_routes(setting, costs), reason
    unseeded = replace(setting, seed=0)
    for effort, hopeless in tuning.ROUTE_TRIALS:
        found = generated(unseeded, found, costs, effort, 0)
        if found.size > tuning.MOST_ROUTES:
            return all_routes(setting, costs), f"sampling found over {tuning.MOST_ROUTES:,} routes"
        loading = RouteLoading(unseeded, found, "generated", costs)
        missed = np.average(loading.uncovered(costs, effort / 2), weights=setting.demand)
        measured = f"{found.size:,} sampled routes missed the best route of {missed:.2%} of trips"
        if effort >= 1 and missed <= tuning.WELL_COVERED:
            return replace(loading, setting=setting, effort=effort), measured
        if missed > hopeless:
            break
    return all_routes(setting, costs), measured


def _negative_links(setting: Setting, costs: Array) -> float:
    """The expected number on each pair's cheapest route, averaged over trips."""
    layout = setting.layout
    time, deviation = costs[layout.floor], costs[layout.deviation]
    chance = np.where(deviation > 0, ndtr(-time / (deviation + 1e-100)), 0)
    mean = np.where(setting.banned, np.inf, costs[layout.mean])
    return float(
        np.average(least_costs(setting.graph, setting.origins, mean, chance), weights=setting.demand)
    )


def all_routes(setting: Setting, costs: Array) -> AllRoutesLoading:
    loading = AllRoutesLoading(setting, costs, setting.demand)
    loading.check_memory()
    return loading
