"""Probit stochastic user equilibrium as one line of a Pyomo model.

Importing the package registers "probit_ipopt", "probit_sqp" and "probit_minlp" with `SolverFactory`.
Only the names listed here are public.
"""

from pyomo_probit import datasets, demand_functions, link_functions, plot
from pyomo_probit.equilibrium.calibration import calibrate_no_travel
from pyomo_probit.equilibrium.results.equilibrium import Equilibrium
from pyomo_probit.equilibrium.sue import LogitSUE, ProbitSUE
from pyomo_probit.errors import AccuracyWarning, ConvergenceError, InputError, InputWarning
from pyomo_probit.io.read import read_demand, read_network
from pyomo_probit.modeling.block import ProbitBlock
from pyomo_probit.modeling.greybox import ProbitGreyBox
from pyomo_probit.network.classes import UserClass
from pyomo_probit.network.network import Network
from pyomo_probit.studies.optima import continuation, multistart
from pyomo_probit.studies.tradeoffs import compare, frontier

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "Equilibrium",
    "InputError",
    "InputWarning",
    "LogitSUE",
    "Network",
    "ProbitBlock",
    "ProbitGreyBox",
    "ProbitSUE",
    "UserClass",
    "calibrate_no_travel",
    "compare",
    "continuation",
    "datasets",
    "demand_functions",
    "frontier",
    "link_functions",
    "multistart",
    "plot",
    "read_demand",
    "read_network",
]
