"""Figures. Each function draws on the Matplotlib axes `ax`, or on new ones, and returns them."""

from pyomo_probit.plot.curves import frontier, objective
from pyomo_probit.plot.maps import change, flows, tolls

__all__ = ["change", "flows", "frontier", "objective", "tolls"]
