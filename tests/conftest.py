import os
from pathlib import Path

import numba
import pytest
from hypothesis import HealthCheck, settings
from pyomo.contrib.pynumero.asl import AmplInterface

from pyomo_probit.calibration import fit
from pyomo_probit.equilibrium.model import description
from pyomo_probit.modeling.solvers import minlp
from pyomo_probit.network.checks import whole_number
from pyomo_probit.studies import optima

SEED_SHIFT = int(os.environ.get("SEED_SHIFT", "0"))
"""It is added to every seed that picks draws, starts or held-out counts. See `make test-seeds`."""


def shifted_if_a_seed(name, value, least):
    return whole_number(name, value, least) + SEED_SHIFT * (name == "seed")


for module in (description, fit, minlp, optima):
    module.whole_number = shifted_if_a_seed

if "PYTEST_XDIST_WORKER" in os.environ:  # The workers fill the cores already, and results do not change.
    numba.set_num_threads(1)

os.environ["MPLBACKEND"] = "agg"
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark as slow what slow.txt lists. Most of its lines are single cases, which a decorator cannot pick."""
    listed = set(Path(__file__).with_name("slow.txt").read_text(encoding="utf-8").splitlines())
    for item in items:
        if {item.nodeid, item.nodeid.partition("[")[0]} & listed:
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def stock():
    """The name of Pyomo's own solver. CI builds the library that it needs, so there it may not be skipped."""
    if not AmplInterface.available() and not os.environ.get("PYOMO_PROBIT_NEEDS_ASL"):
        pytest.skip("Pyomo's own cyipopt lacks its library. `pyomo-probit build-asl` builds it.")
    return "cyipopt"


@pytest.fixture(params=["probit_ipopt", "probit_sqp"])
def ours(request):
    return request.param


@pytest.fixture(params=["probit_ipopt", "probit_sqp", "cyipopt"])
def any_solver(request):
    return request.getfixturevalue("stock") if request.param == "cyipopt" else request.param
