"""Demand as a function of expected cost, for `ProbitSUE(..., demand_function=...)`."""

from pyomo_probit.network.elastic import DemandFunction, Exponential, Power, RandomUtility

__all__ = ["DemandFunction", "Exponential", "Power", "RandomUtility"]
