"""Choosing between the two loadings, by a measurement that depends on neither the seed nor the design."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from pyomo_probit.arrays import Array
from pyomo_probit.loading.all_routes.loading import AllRoutesLoading
from pyomo_probit.loading.choice_sets import ChoiceSets
from pyomo_probit.loading.interface import Loading
from pyomo_probit.loading.paths import least_costs
from pyomo_probit.loading.problem import LoadingProblem
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.loading.routes import RouteLoading, generated

_MOST_ROUTES = 20_000  # in a period
_WELL_COVERED = 1e-3
_ROUTE_TRIALS = (1 / 16, 0.15), (1, 0.01), (4, 0.0)
"""`routes="auto"` lists routes if this many leave out at most this share of trips; past that, the
all-routes loading is quicker or less biased. Each trial is an effort, as a multiple of the usual searches,
and the share missed beyond which a greater effort is hopeless."""

_NEGATIVE_LINKS = 0.25
"""Nor does it sample routes if normal errors make this many links of a trip negative. Travellers would then
favour winding routes, which no search for shortest paths can find."""


def measured_loading(problem: LoadingProblem, costs: Array) -> Loading:
    """The loading that suits a network with too many routes to list them all, by a trial of sampled routes.

    `costs` are near those of the equilibrium without any design.
    """
    pairs, most = len(problem.demand), _MOST_ROUTES * problem.layout.periods
    if pairs > most:
        return all_routes(problem, costs, f"{pairs:,} pairs need over {most:,} routes")
    if (negative := _negative_links(problem, costs)) > _NEGATIVE_LINKS:
        reason = (
            f"normal errors would make {negative:.2g} links of a mean trip seem to take less than no time"
        )
        return all_routes(problem, costs, reason)
    unseeded = replace(problem, seed=0)
    found = RouteSet.empty(pairs)
    for effort, hopeless in _ROUTE_TRIALS:
        found = generated(unseeded, found, costs, effort, 0)
        if found.size > most:
            return all_routes(problem, costs, f"sampling found over {most:,} routes")
        trial = RouteLoading(ChoiceSets(unseeded, found, costs), "generated", "")
        missed = np.average(trial.uncovered(costs, effort / 2), weights=problem.demand)
        reason = f"{found.size:,} sampled routes missed the best route of {missed:.2%} of trips"
        if effort >= 1 and missed <= _WELL_COVERED:
            return RouteLoading(ChoiceSets(problem, found, costs), "generated", reason, effort)
        if missed > hopeless:
            break
    return all_routes(problem, costs, reason)


def _negative_links(problem: LoadingProblem, costs: Array) -> float:
    """The expected number on each pair's cheapest route, averaged over trips."""
    layout = problem.layout
    time, deviation = costs[layout.floor], costs[layout.deviation]
    chance = np.where(deviation > 0, ndtr(-time / (deviation + 1e-100)), 0)
    mean = np.where(problem.banned, np.inf, costs[layout.mean])
    return float(
        np.average(least_costs(problem.graph, problem.origins, mean, chance), weights=problem.demand)
    )


def all_routes(problem: LoadingProblem, costs: Array, reason: str) -> AllRoutesLoading:
    loading = AllRoutesLoading(problem, costs, problem.demand, reason)
    loading.check_memory()
    return loading
