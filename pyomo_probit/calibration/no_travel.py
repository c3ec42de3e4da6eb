"""No-travel costs from what is observed: trips, and how they respond to cost."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr, ndtri

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.results.equilibrium import solution_of
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.equilibrium.sue import ProbitSUE, model_of
from pyomo_probit.errors import AccuracyWarning, InputError, warn
from pyomo_probit.network.checks import setting
from pyomo_probit.network.choices import ByClass, for_each_class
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
    network: Network, trips: Demand, *, elasticity: ByClass, share: float = 0.8, **options: Any
) -> pd.DataFrame:
    """A demand table with a no-travel option, whose equilibrium makes the observed `trips`.

    Args:
        network: The links.
        trips: The demand that is observed today, as for `ProbitSUE`.
        elasticity: Of each pair's trips in its expected cost, such as -0.3. The sign is ignored. In a dict
            by class, one that has 0 or is left out always travels, and gets a blank `no_travel_cost`.
            If route errors alone make demand less elastic than this, a warning gives the one reached.
        share: The part of the potential demand that travels today. It is lowered for pairs whose
            route errors alone would make them less elastic than asked.
        options: As for `ProbitSUE`, such as `beta`.
    """
    sizes: ByClass
    if is_by_class := isinstance(elasticity, Mapping | pd.Series):
        sizes = {name: _size(f"elasticity of class {name}", own) for name, own in dict(elasticity).items()}
    else:
        sizes = _size("elasticity", elasticity, positive=True)
    if not 0 < setting("share", share) < 1:
        raise InputError(f"share is {share}; it must lie between 0 and 1.")
    sue = ProbitSUE(network, trips, **options)
    pairs = model_of(sue).pairs
    wanted = for_each_class("elasticity", sizes, pairs.classes)
    solution = solution_of(sue.solve())
    model, cost = solution.model, solution.by_pair.cost
    if model.is_deterministic or model.demand_model.is_elastic or model.layout.has_no_travel:
        raise InputError("Calibration starts from fixed demand, with beta above 0.")
    variance = (model.costs.variance_ratio * solution.design.variance)[:, :, None]
    # The least perceived route cost is close to normal, with the variance of the route it is taken on.
    of_route = solution.along_routes(variance)[0][:, 0]
    cost_scale = np.maximum(cost, 1e-3 * model.trip_cost)

    observed = model.base.demand
    may_stay = wanted[pairs.user_class] > 0
    judged_with = np.arange(len(wanted)) * is_by_class  # One elasticity is judged over all the classes.
    aim = np.where(wanted > 0, wanted, 1)
    correction = np.ones(len(cost))
    for step in range(_CALIBRATION_STEPS):
        if step <= _ELASTICITY_STEPS:
            fit = _normal_fit(cost, cost_scale, of_route, aim[pairs.user_class], share)
            travelling, no_travel_cost, spread = fit
        table = model.pairs.table.assign(
            demand=np.where(may_stay, observed / travelling * correction, observed),
            no_travel_cost=np.where(may_stay, no_travel_cost, np.nan),
            no_travel_variance=np.where(may_stay, spread**2 - of_route, np.nan),
        )
        table = table.iloc[model.pairs.as_given].reset_index(drop=True)
        found = solution_of(sue.replace(demand=table).solve()).differentiable()
        made = found.outputs.trips
        reached = _elasticities(found, cost_scale, judged_with)
        ratio = np.divide(reached, wanted, out=np.ones(len(wanted)), where=(wanted > 0) & (reached > 0))
        missed = np.abs(made - observed).sum() / observed.sum()
        is_aimed = step >= _ELASTICITY_STEPS or np.abs(ratio - 1).max() < _ELASTICITY_ERROR
        if is_aimed and missed < max(_TRIPS_ERROR, _PAIR_NOISE * found.loading.traits.design_tolerance):
            break
        correction *= np.divide(observed, made, out=np.ones_like(made), where=made > 0)
        aim /= 1 if is_aimed else ratio
    else:
        warn(
            f"The calibrated demand misses {missed:.1%} of the observed trips. Raise draws.", AccuracyWarning
        )
    worst = int(np.argmax(np.abs(ratio - 1)))
    if abs(ratio[worst] - 1) > 2 * _ELASTICITY_ERROR:
        whose = f" by class {pairs.classes.given[worst]}" * is_by_class
        warn(
            f"The elasticity reached{whose} is {-reached[worst]:.3g}, not {-wanted[worst]:g}: trips are "
            "short beside the errors in their costs. Lower beta, or use a demand_function.",
            AccuracyWarning,
        )
    return table


def _size(name: str, elasticity: Any, *, positive: bool = False) -> float:
    return setting(
        f"abs({name})", abs(elasticity) if isinstance(elasticity, Real) else elasticity, positive=positive
    )


def _normal_fit(
    cost: Array, cost_scale: Array, route_variance: Array, elasticity: Array, share: float
) -> tuple[Array, Array, Array]:
    """Each pair's share that travels, its no-travel cost, and the deviation of that less a trip's cost.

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


def _elasticities(state: State, cost: Array, judged_with: Array) -> Array:
    """The size of each class's elasticity: a mean over the classes that have its number in `judged_with`.

    Dearer trips have the effect of a cheaper option not to travel.
    """
    model = state.model
    cheaper = np.zeros((len(state.costs), 1))
    cheaper[model.layout.no_travel] = -1
    lost = model.segments.total(state.linear.respond(cheaper).gradient[model.layout.no_travel, 0]) * cost
    lost, made = (
        np.bincount(judged_with[model.pairs.user_class], each, len(judged_with))
        for each in (lost, state.outputs.trips)
    )
    return (lost / np.where(made > 0, made, 1))[judged_with]


def _hazard(z: Array) -> Array:
    return np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
