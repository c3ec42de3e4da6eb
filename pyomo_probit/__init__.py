"""Probit stochastic user equilibrium as one line of a Pyomo model.

Importing the package registers "probit_ipopt", "probit_sqp" and "probit_minlp" with Pyomo's factories.
Only the names in `__all__` are public. Each is imported when it is first used, which keeps `--help` quick.
"""

# Python refuses to import these once the main thread has ended, and a solve may outlive it.
import concurrent.futures.process
import concurrent.futures.thread  # noqa: F401
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_probit.errors import AccuracyWarning, ConvergenceError, InputError, InputWarning
from pyomo_probit.version import __version__ as __version__

if TYPE_CHECKING:
    from pyomo_probit import datasets, demand_functions, interactions, link_functions, plot
    from pyomo_probit.appraisal.options import write_report
    from pyomo_probit.appraisal.present_value import present_value
    from pyomo_probit.appraisal.what_if import WhatIf
    from pyomo_probit.calibration.fit import Calibration, calibrate
    from pyomo_probit.calibration.no_travel import calibrate_no_travel
    from pyomo_probit.equilibrium.results.accuracy import Accuracy
    from pyomo_probit.equilibrium.results.change import Change
    from pyomo_probit.equilibrium.results.equilibrium import Equilibrium
    from pyomo_probit.equilibrium.saved import load
    from pyomo_probit.equilibrium.sue import LogitSUE, ProbitSUE
    from pyomo_probit.io.demand import read_demand
    from pyomo_probit.io.networks import read_network
    from pyomo_probit.modeling.block import ProbitBlock
    from pyomo_probit.modeling.greybox import ProbitGreyBox
    from pyomo_probit.network.charges import Area, Tollway
    from pyomo_probit.network.classes import UserClass
    from pyomo_probit.network.network import Network
    from pyomo_probit.studies.optima import continuation, multistart
    from pyomo_probit.studies.tradeoffs import compare, frontier
    from pyomo_probit.studies.what_if import what_if

__all__ = [
    "Accuracy",
    "AccuracyWarning",
    "Area",
    "Calibration",
    "Change",
    "ConvergenceError",
    "Equilibrium",
    "InputError",
    "InputWarning",
    "LogitSUE",
    "Network",
    "ProbitBlock",
    "ProbitGreyBox",
    "ProbitSUE",
    "Tollway",
    "UserClass",
    "WhatIf",
    "calibrate",
    "calibrate_no_travel",
    "compare",
    "continuation",
    "datasets",
    "demand_functions",
    "frontier",
    "interactions",
    "link_functions",
    "load",
    "multistart",
    "plot",
    "present_value",
    "read_demand",
    "read_network",
    "what_if",
    "write_report",
]

_HOMES = {
    "appraisal.options": ("write_report",),
    "appraisal.present_value": ("present_value",),
    "appraisal.what_if": ("WhatIf",),
    "calibration.fit": ("Calibration", "calibrate"),
    "calibration.no_travel": ("calibrate_no_travel",),
    "equilibrium.results.accuracy": ("Accuracy",),
    "equilibrium.results.change": ("Change",),
    "equilibrium.saved": ("load",),
    "equilibrium.results.equilibrium": ("Equilibrium",),
    "equilibrium.sue": ("LogitSUE", "ProbitSUE"),
    "io.demand": ("read_demand",),
    "io.networks": ("read_network",),
    "modeling.block": ("ProbitBlock",),
    "modeling.greybox": ("ProbitGreyBox",),
    "network.charges": ("Area", "Tollway"),
    "network.classes": ("UserClass",),
    "network.network": ("Network",),
    "studies.optima": ("continuation", "multistart"),
    "studies.tradeoffs": ("compare", "frontier"),
    "studies.what_if": ("what_if",),
}
_SOLVERS = {
    "ipopt": "IPOPT for models with a ProbitBlock or any other grey box",
    "sqp": "SciPy's SLSQP for models with a ProbitBlock or any other grey box",
    "minlp": "A search over the integer variables of a model with a ProbitBlock",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), None)
    found = (
        getattr(import_module(f"{__name__}.{home}"), name) if home else import_module(f"{__name__}.{name}")
    )
    globals()[name] = found
    return found


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _new_solver(kind: str, **keywords: Any) -> Any:
    return getattr(import_module(f"{__name__}.modeling.solvers.{kind}"), f"{kind.title()}Solver")(**keywords)


for _kind, _summary in _SOLVERS.items():
    _name = f"probit_{_kind}"  # This registers it with Pyomo's older factory too.
    SolverFactory.register(_name, doc=_summary)(
        partial(_new_solver, "contrib", name=_name), partial(_new_solver, _kind)
    )
