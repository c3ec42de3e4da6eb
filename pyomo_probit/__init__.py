"""Probit stochastic user equilibrium as one line of a Pyomo model."""

from pyomo_probit import datasets, demand_functions, link_functions
from pyomo_probit.equilibrium.calibration import calibrate_no_travel
from pyomo_probit.equilibrium.problem import LogitSUE, ProbitSUE
from pyomo_probit.equilibrium.result import Equilibrium
from pyomo_probit.errors import AccuracyWarning, ConvergenceError, InputError, InputWarning
from pyomo_probit.modeling import ipopt as _ipopt  # noqa: F401  (Importing registers the solver.)
from pyomo_probit.modeling import sqp as _sqp  # noqa: F401
from pyomo_probit.modeling.block import ProbitBlock
from pyomo_probit.modeling.greybox import ProbitGreyBox
from pyomo_probit.network.classes import UserClass
from pyomo_probit.network.network import Network
