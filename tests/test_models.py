"""Each model in models/ solves, gains what it is known to, and keeps its constraints."""

import runpy

import pyomo.environ as pyo
import pytest

from pyomo_probit.modeling.solvers.solver import DesignSolver
from tests.cases import ROOT, solve

pytestmark = pytest.mark.example

MODELS = sorted((ROOT / "models").glob("*.py"))
GAINS = {  # over the start, as a guard against change; other tests compare such gains with MSA's
    "area_charge": 5176,
    "capacity_budget": 8429,
    "capped_tariff": -545,
    "charge_and_fares": 546,
    "cordon_emissions": 2233,
    "equity_floor": 1011,
    "express_lanes": 3226,
    "fit_demand": 3325,
    "most_revenue": 30_067,
    "projects_budget": 457_886,
    "projects_from_tolls": 159_424,
    "second_best_tolls": 1670,
    "self_financing": 4734,
    "signal_timing": 1709,
    "time_of_day": 1000,
    "toll_sites": 635,
    "turn_bans": 1210,
    "two_peaks": 7130,
    "uncertain_future": 5074,
    "welfare": 2231,
}


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_model(path, monkeypatch):
    """A seed also moves the problem itself a little, where that is calibrated or picks the busiest links."""
    found, plain = {}, DesignSolver.solve
    monkeypatch.setattr(
        DesignSolver, "solve", lambda self, m, **given: found.setdefault(m, plain(self, m, **given))
    )
    solved = runpy.run_path(str(path), run_name="__main__")["model"]
    stated = found[solved].solver
    assert path.name in (ROOT / "models" / "README.md").read_text()
    known = GAINS[path.stem]
    assert stated.optimum_error < 0.05 * abs(known)
    assert stated.gain == pytest.approx(known, abs=4 * stated.optimum_error + 0.02 * abs(known))
    for constraint in solved.component_data_objects(pyo.Constraint):
        assert min(constraint.lslack(), constraint.uslack()) >= -1e-6 * max(abs(constraint()), 1e3)


def test_the_other_solver_takes_the_same_model():
    build = runpy.run_path(str(ROOT / "models" / "cordon_emissions.py"))["build"]
    first, second = build(), build()
    solve(first)
    solve(second, "probit_sqp")
    assert first.price.value == pytest.approx(second.price.value, rel=0.01)


def test_emissions_count_vehicles():
    model = runpy.run_path(str(ROOT / "models" / "cordon_emissions.py"))
    m = model["build"]()
    found = m.sue.equilibrium()
    links, length = found.links, found.network.links.length
    by_car = model["of_a_car"](links.time, {"length": length})
    assert m.sue.measure["co2"].value == pytest.approx(
        (links.flow_car + model["LORRY"] * links.flow_lorry) @ by_car
    )
    at_35_mph = model["of_a_car"](60, {"length": 35 * 1.609344}) / 35
    assert 0.3 < at_35_mph < 0.36  # kilograms a mile
