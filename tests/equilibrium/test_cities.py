"""Against long MSA runs over all routes, at beta 0.3 and default settings."""

import numba
import numpy as np
import pytest
from pytest import approx

import pyomo_probit as pp
from tests.cases import city, error, imbalance, reference, sioux_falls


def test_sioux_falls():
    found = sioux_falls().solve()
    assert error(found.links.flow, reference("SiouxFalls")) <= 5e-4
    assert found.total_time == approx(7_445_400, rel=2e-4)
    assert found.residual <= 1e-9
    assert imbalance(found) < 1e-10
    assert found.loading == "routes"
    assert "missed" in found.loading_reason


@pytest.mark.parametrize(
    ("name", "allowed"),
    [
        ("Anaheim", 0.007),
        pytest.param("Winnipeg", 0.02, marks=pytest.mark.slow),
        pytest.param("ChicagoSketch", 0.01, marks=pytest.mark.slow),
    ],
)
def test_city(name, allowed):
    found = pp.ProbitSUE(*city(name), beta=0.3).solve()
    assert found.loading == "all"
    assert error(found.links.flow, reference(name)) <= allowed
    assert found.residual <= 1e-9
    assert imbalance(found) < 1e-9


@pytest.mark.parametrize("options", [{}, {"routes": "all", "draws": 500}])
def test_standard_errors_match_the_spread_over_seeds(options):
    runs = [pp.ProbitSUE(*city("SiouxFalls"), beta=0.3, seed=seed, **options).solve() for seed in range(16)]
    accuracy = runs[0].accuracy(replicates=32)
    spread = np.std([run.links.flow for run in runs], axis=0, ddof=1)
    assert np.linalg.norm(accuracy.flow) == approx(np.linalg.norm(spread), rel=0.25)
    assert accuracy.total_time == approx(np.std([run.total_time for run in runs], ddof=1), rel=0.5)
    assert accuracy.uncovered < 1e-3


def test_both_loadings_agree_within_their_stated_errors():
    listed, unlisted = sioux_falls().solve(), sioux_falls(routes="all").solve()
    first, second = listed.accuracy(), unlisted.accuracy()
    assert error(listed.links.flow, unlisted.links.flow) < 2 * np.hypot(first.flow_error, second.flow_error)
    assert abs(listed.total_time - unlisted.total_time) < 3 * np.hypot(first.total_time, second.total_time)


def test_msa_approaches_the_reference():
    found = sioux_falls().solve("msa", iterations=10_000)
    assert error(found.links.flow, reference("SiouxFalls")) < 2e-3
    assert found.od.expected_cost.tolist() == approx(sioux_falls().solve().od.expected_cost, rel=0.02)
    assert imbalance(found) < 1e-10


@pytest.mark.parametrize("options", [{}, {"routes": "all", "draws": 100}])
def test_results_depend_on_neither_threads_nor_earlier_solves(options):
    def flows(sue):
        found = sue.solve(toll={16: 2})
        return found.links.flow.tolist(), found.sensitivity(toll=[16]).to_numpy().tolist()

    used = pp.ProbitSUE(*city("SiouxFalls"), beta=0.3, **options)
    used.solve(toll={1: 20}).accuracy(2)
    expected, threads = flows(used), numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        assert flows(pp.ProbitSUE(*city("SiouxFalls"), beta=0.3, **options)) == expected
    finally:
        numba.set_num_threads(threads)


def test_too_few_routes_earn_a_warning():
    with pytest.warns(pp.AccuracyWarning, match="miss the best route"):
        pp.ProbitSUE(*pp.datasets.town(400, 6), beta=1, routes="generate", draws=16).solve()
    with pytest.warns(pp.AccuracyWarning, match="found for another design"):
        sioux_falls().solve().resolve(toll={16: 100, 19: 100, 1: 100})
