"""No-travel costs from what is observed: trips, and how they respond to cost."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr, ndtri

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.results.equilibrium import solution_of
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.equilibrium.sue import ProbitSUE
from pyomo_probit.errors import AccuracyWarning, InputError, warn
from pyomo_probit.network.checks import setting
from pyomo_probit.network.demand import Demand
from pyomo_probit.network.network import Network

_CALIBRATION_STEPS = 12
_ELASTICITY_STEPS = 3
_TRIPS_ERROR = 2e-3
_ELASTICITY_ERROR = 0.025
"""Equilibria that correct the normal approximation, in all and for the elasticity, until these relative
errors are left. Where trips are long beside their errors, the first does."""

_PAIR_NOISE = 10  # A single pair's trips are about this many times as rough as a design on the same loading.


def calibrate_no_travel(
    network: Network, trips: Demand, *, elasticity: float, share: float = 0.8, **options: Any
) -> pd.DataFrame:
    """A demand table with a no-travel option, whose equilibrium makes the observed `trips`.

    Args:
        network: The links.
        trips: The demand that is observed today, as for `ProbitSUE`.
        elasticity: Of each pair's trips in its expected cost, such as -0.3. The sign is ignored.
            If route errors alone make demand less elastic than this, a warning gives the one reached.
        share: The part of the potential demand that travels today. It is lowered for pairs whose
            route errors alone would make them less elastic than asked.
        options: As for `ProbitSUE`, such as `beta`.
    """
    wanted = setting(
        "abs(elasticity)", abs(elasticity) if np.isreal(elasticity) else elasticity, positive=True
    )
    if not 0 < setting("share", share) < 1:
        raise InputError(f"share is {share}; it must lie between 0 and 1.")
    sue = ProbitSUE(network, trips, **options)
    solution = solution_of(sue.solve())
    model, cost = solution.model, solution.by_pair.cost
    if model.is_deterministic or model.demand_model.is_elastic or model.layout.has_no_travel:
        raise InputError("Calibration starts from fixed demand, with beta above 0.")
    variance = (model.costs.variance_ratio * solution.design.variance)[:, :, None]
    # The least perceived route cost is close to normal, with the variance of the route it is taken on.
    of_route = solution.along_routes(variance)[0][:, 0]
    cost_scale = np.maximum(cost, 1e-3 * model.trip_cost)

    observed = model.base.demand
    aim = wanted
    correction = np.ones(len(cost))
    for step in range(_CALIBRATION_STEPS):
        if step <= _ELASTICITY_STEPS:
            travelling, no_travel_cost, spread = _normal_fit(cost, cost_scale, of_route, aim, share)
        table = model.pairs.table.assign(
            demand=observed / travelling * correction,
            no_travel_cost=no_travel_cost,
            no_travel_variance=spread**2 - of_route,
        )
        table = table.iloc[model.pairs.as_given].reset_index(drop=True)
        found = solution_of(sue.replace(demand=table).solve()).differentiable()
        made = found.outputs.trips
        reached = _elasticity(found, cost_scale)
        missed = np.abs(made - observed).sum() / observed.sum()
        is_aimed = step >= _ELASTICITY_STEPS or abs(reached / wanted - 1) < _ELASTICITY_ERROR
        if is_aimed and missed < max(_TRIPS_ERROR, _PAIR_NOISE * found.loading.traits.design_tolerance):
            break
        correction *= np.divide(observed, made, out=np.ones_like(made), where=made > 0)
        aim *= 1 if is_aimed else wanted / reached
    else:
        warn(
            f"The calibrated demand misses {missed:.1%} of the observed trips. Raise draws.", AccuracyWarning
        )
    if abs(reached / wanted - 1) > 2 * _ELASTICITY_ERROR:
        warn(
            f"The elasticity reached is {-reached:.3g}, not {-wanted:g}: trips are short beside the errors "
            "in their costs. Lower beta, or use a demand_function.",
            AccuracyWarning,
        )
    return table


def _normal_fit(
    cost: Array, cost_scale: Array, route_variance: Array, elasticity: float, share: float
) -> tuple[Array, Array, Array]:
    """By pair: the share that travels, the no-travel cost, and the deviation of its difference from a trip's.

    With `z = (no_travel_cost - cost) / spread`, the share is `Phi(z)` and the elasticity is
    `cost * hazard(z) / spread`. Not travelling has at least a route's variance, and no negative cost.
    """
    least_spread = np.sqrt(2 * route_variance)
    least_z = -np.minimum(np.maximum(cost, 0) / (least_spread + 1e-300), 2)
    z = np.full(len(cost), ndtri(share))
    for _ in range(120):
        z -= 0.05 * ((cost_scale * _hazard(z) / elasticity < least_spread) & (z > least_z))
    spread = np.maximum(cost_scale * _hazard(z) / elasticity, least_spread)
    no_travel_cost = np.maximum(cost + z * spread, 0)
    return ndtr((no_travel_cost - cost) / spread), no_travel_cost, spread


def _elasticity(state: State, cost: Array) -> float:
    """Its size, as a mean over trips. Dearer trips have the effect of a cheaper option not to travel."""
    staying = state.model.layout.no_travel
    cheaper = np.zeros((len(state.costs), 1))
    cheaper[staying] = -1
    return float(
        state.respond(cheaper).gradient[staying, 0]
        @ state.model.segments.spread(cost)
        / state.outputs.trips.sum()
    )


def _hazard(z: Array) -> Array:
    return np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
