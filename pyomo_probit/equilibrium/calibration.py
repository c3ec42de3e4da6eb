"""No-travel costs from what is observed: trips, and how they respond to cost."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr, ndtri

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.problem import ProbitSUE
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import setting
from pyomo_probit.network.demand import Demand
from pyomo_probit.network.network import Network


def calibrate_no_travel(
    network: Network, trips: Demand, *, elasticity: float, share: float = 0.8, **options: Any
) -> pd.DataFrame:
    """A demand table with a no-travel option, whose equilibrium makes the observed `trips`.

    Args:
        elasticity: Of each pair's trips in its expected cost, such as -0.3. The sign is ignored.
        share: The part of the potential demand that travels today. It is lowered for pairs whose
            route errors alone would make them less elastic than asked.
        options: As for `ProbitSUE`, such as `beta`.
    """
    wanted = setting(
        "abs(elasticity)", abs(elasticity) if np.isreal(elasticity) else elasticity, positive=True
    )
    if not 0 < setting("share", share) < 1:
        raise InputError(f"share is {share}; it must lie between 0 and 1.")
    solution = ProbitSUE(network, trips, **options).solve()._solution
    system, cost = solution.problem.system, solution.by_pair.cost
    if system.is_deterministic or system.has_function or system.layout.has_no_travel:
        raise InputError("Calibration starts from fixed demand, with beta above 0.")
    variance = (system.variance_ratio * solution.design.variance).reshape(-1, 1)
    # The least perceived route cost is close to normal, with the variance of the route it is taken on.
    of_route = solution.along_routes(variance)[0][:, 0]
    cost_scale = np.maximum(cost, 1e-3 * system.trip_cost)

    # With z = (no_travel_cost - cost) / spread, the elasticity is cost * hazard(z) / spread.
    z = np.full(len(cost), ndtri(share))
    least_spread = np.sqrt(2 * of_route)
    for _ in range(120):
        z -= 0.05 * ((cost_scale * _hazard(z) / wanted < least_spread) & (z > -2))
    spread = np.maximum(cost_scale * _hazard(z) / wanted, least_spread)
    table = system.pairs.table.assign(
        demand=system.base.demand / ndtr(z),
        no_travel_cost=np.maximum(cost + z * spread, 0),
        no_travel_variance=spread**2 - of_route,
    )
    return table.iloc[system.pairs.as_given].reset_index(drop=True)


def _hazard(z: Array) -> Array:
    return np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
