"""Figures. Each function draws on the Matplotlib axes `ax`, or on new ones, and returns them."""

from pyomo_probit.plot.curves import benefit, counts, frontier, objective
from pyomo_probit.plot.maps import built, change, flows, tolls
from pyomo_probit.plot.tornado import what_if

__all__ = ["benefit", "built", "change", "counts", "flows", "frontier", "objective", "tolls", "what_if"]
