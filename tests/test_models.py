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
    "fit_parameters": 2681,
    "no_zone_loses": 1008,
    "reserve_capacity": 0.348,
    "most_revenue": 30_067,
    "projects_budget": 457_886,
    "projects_from_tolls": 159_424,
    "second_best_tolls": 1670,
    "self_financing": 4734,
    "signal_timing": 1709,
    "time_of_day": 4791,
    "toll_sites": 635,
    "turn_bans": 1210,
    "two_peaks": 7130,
    "uncertain_future": 4942,
    "welfare": 2231,
}


def finds_the_truth(m, script):
    truth = script["TRUTH"]
    assert [m.beta.value, m.value_of_time.value] == pytest.approx(
        [truth["beta"], truth["value_of_time"]], rel=0.03
    )
    assert m.b.extract_values() == pytest.approx(truth["b"], rel=0.03)


def leaves_no_zone_behind(m, script):
    """By the benefits of two fresh solves, which do not use `zone_surplus`."""
    sue = script["problem"]().replace(seed=7)
    before, after = sue.solve(), sue.solve(toll=m.sue.toll.extract_values())
    zones, trips = after.change_from(before).zones, before.od.trips.groupby("origin").sum()
    net = zones.total + after.revenue * trips / trips.sum()
    slack = 4 * zones.standard_error + 0.01 * net.sum()
    assert (net > -slack).all() and (net < slack).any() and slack.max() < 0.1 * net.sum()


def fills_a_link(m, script):
    """By a plain solve of the grown demand."""
    links = script["problem"]().assuming(demand=m.factor.value).solve(toll=m.sue.toll.extract_values()).links
    assert (links.flow / links.capacity).max() == pytest.approx(1, abs=0.01)


CHECKS = {
    "fit_parameters": finds_the_truth,
    "no_zone_loses": leaves_no_zone_behind,
    "reserve_capacity": fills_a_link,
}


@pytest.mark.parametrize("path", MODELS, ids=lambda path: path.stem)
def test_model(path, monkeypatch):
    """A seed also moves the problem itself a little, where that is calibrated or picks the busiest links."""
    found, plain = {}, DesignSolver.solve
    monkeypatch.setattr(
        DesignSolver, "solve", lambda self, m, **given: found.setdefault(m, plain(self, m, **given))
    )
    script = runpy.run_path(str(path), run_name="__main__")
    solved = script["model"]
    stated = found[solved].solver
    assert path.name in (ROOT / "models" / "README.md").read_text()
    known = GAINS[path.stem]
    assert stated.optimum_error < 0.05 * abs(known)
    assert stated.gain == pytest.approx(known, abs=4 * stated.optimum_error + 0.02 * abs(known))
    for constraint in solved.component_data_objects(pyo.Constraint):
        assert min(constraint.lslack(), constraint.uslack()) >= -1e-6 * max(abs(constraint()), 1e3)
    if path.stem in CHECKS:
        CHECKS[path.stem](solved, script)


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
