"""Against long MSA runs over all routes, at default settings."""

import numba
import numpy as np
import pytest
from pytest import approx

import pyomo_probit as pp
from pyomo_probit.equilibrium.model.outputs import Outputs
from pyomo_probit.equilibrium.results.equilibrium import solution_of
from pyomo_probit.equilibrium.solvers.replicates import plan_for
from tests.cases import (
    busiest,
    city,
    cut,
    error,
    imbalance,
    quietly,
    reference,
    road_problem,
    sioux_falls,
    town,
)


def test_sioux_falls():
    found = sioux_falls().solve()
    assert error(found.links.flow, reference("SiouxFalls")) <= 5e-4
    assert found.total_time == approx(7_445_400, rel=2e-4)
    assert found.residual <= 1e-9
    assert imbalance(found) < 1e-10
    assert found.loading == "routes"
    assert "missed" in found.loading_reason


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "allowed"),
    [
        ("Anaheim", 0.0035),
        ("Winnipeg", 0.007),
        ("ChicagoSketch", 0.005),
        ("Fresno", 0.005),
        slow("Terrassa-Asym", 0.003),
        ("Anaheim_x6", 0.003),
    ],
)
def test_city(name, allowed):
    found = road_problem(name).solve()
    assert (found.loading, found.errors) == ("all", "gamma")
    assert error(found.links.flow, reference(name, "gamma")) <= allowed
    assert found.residual <= 1e-9
    assert imbalance(found) < 1e-9


@pytest.mark.slow
def test_austin():
    """About one solve in ten ends with a steep road far from its sample, and then errs by over 0.7%."""
    runs = [road_problem("Austin_sdb", seed=seed).solve() for seed in range(3)]
    errors = [error(found.links.flow, reference("Austin_sdb", "gamma")) for found in runs]
    assert np.mean(errors) <= 0.007 and max(errors) <= 0.01
    assert all(found.residual <= 1e-9 and imbalance(found) < 1e-9 for found in runs)


@pytest.mark.parametrize(
    ("name", "allowed"), [("Anaheim", 0.0059), slow("Winnipeg", 0.011), slow("ChicagoSketch", 0.0073)]
)
def test_city_with_censored_errors(name, allowed):
    assert error(road_problem(name, errors="censored").solve().links.flow, reference(name)) <= allowed


def test_sioux_falls_with_each_link_cut_in_twenty():
    links, demand = city("SiouxFalls")
    found = pp.ProbitSUE(pp.Network(cut(links.links, 20)), demand, beta=0.3, routes="all").solve()
    assert error(found.links.flow[links.links.index], reference("SiouxFalls")) <= 0.003
    assert found.total_time == approx(7_445_400, rel=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Anaheim", "Fresno"])
def test_the_stated_flow_error_is_the_true_one(name):
    found = road_problem(name).solve()
    ratio = found.accuracy().flow_error / error(found.links.flow, reference(name, "gamma"))
    assert 1 / 1.5 < ratio < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Anaheim", "Fresno"])
def test_the_gradient_of_total_time_is_the_true_one(name):
    """The truth differences equilibria with other draws, ten times as many, and uses no near tie."""
    base = road_problem(name).solve()
    links = base.links.marginal_delay.nlargest(20).index
    marginal_cost = base.links.time + base.links.marginal_delay
    gradient = marginal_cost @ base.sensitivity(toll=links)
    long = road_problem(name, seed=1, draws=2_000_000 // base.od.index.get_level_values(0).nunique())
    step = base.total_time / base.trips / 100
    truth = [
        (long.solve(toll={a: step}).total_time - long.solve(toll={a: -step}).total_time) / (2 * step)
        if abs(slope) > 1e-6
        else 0
        for a, slope in zip(links, gradient)
    ]
    print(f"{name}: the gradient is off by {error(gradient, truth):.1%}")
    assert error(gradient, truth) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["no travel", "function"])
def test_variable_demand_on_chicago_sketch_agrees_with_msa(kind):
    links, trips = city("ChicagoSketch")
    if kind == "no travel":
        sue = pp.ProbitSUE(links, pp.calibrate_no_travel(links, trips, elasticity=-0.3, beta=0.3), beta=0.3)
    else:
        today = trips.assign(today=road_problem("ChicagoSketch").solve().od.expected_cost.to_numpy())
        sue = pp.ProbitSUE(links, today, beta=0.3, demand_function=pp.demand_functions.Power(0.3, "today"))
    toll = dict.fromkeys(sue.solve().links.marginal_delay.nlargest(20).index, 3.0)
    newton, msa = sue.solve(toll=toll), sue.solve("msa", iterations=4000, toll=toll)
    print(f"{kind}: flows differ by {error(newton.links.flow, msa.links.flow):.2%}")
    assert error(newton.links.flow, msa.links.flow) < 0.005
    assert newton.trips == approx(msa.trips, rel=5e-4)
    assert imbalance(newton) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"routes": "all", "draws": 500}])
def test_standard_errors_match_the_spread_over_seeds(options):
    runs = [pp.ProbitSUE(*pp.datasets.town(), beta=0.3, seed=seed, **options).solve() for seed in range(16)]
    accuracy = runs[0].accuracy(replicates=32)
    spread = np.std([run.links.flow for run in runs], axis=0, ddof=1)
    assert 0.75 < np.linalg.norm(accuracy.flow) / np.linalg.norm(spread) < 1.5  # It includes bias too.
    assert accuracy.total_time == approx(np.std([run.total_time for run in runs], ddof=1), rel=0.5)
    assert accuracy.uncovered < 1e-3


def test_both_loadings_agree_within_their_stated_errors():
    listed, unlisted = town().solve(), town(routes="all", errors="normal").solve()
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

    used = pp.ProbitSUE(*pp.datasets.town(), beta=0.3, **options)
    used.solve(toll={1: 20}).accuracy(2)
    expected, threads = flows(used), numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        assert flows(pp.ProbitSUE(*pp.datasets.town(), beta=0.3, **options)) == expected
    finally:
        numba.set_num_threads(threads)


def test_rounding_does_not_change_the_draws():
    """Processors differ in the last bit, and one seed should still give one result."""
    first, second = (pp.ProbitSUE(*pp.datasets.town(25), beta=beta).solve() for beta in (0.4, 0.4 + 1e-15))
    assert error(first.links.flow, second.links.flow) < 1e-8


def test_too_few_routes_earn_a_warning():
    with pytest.warns(pp.AccuracyWarning, match="miss the best route"):
        pp.ProbitSUE(*pp.datasets.town(400, 6), beta=1, routes="generate", draws=16).solve()


def test_resolve_finds_the_routes_that_a_large_change_needs():
    toll = dict.fromkeys(busiest(town()), 100)
    quick, cold = town(beta=0.01).solve().resolve(toll=toll), town(beta=0.01).solve(toll=toll)
    assert error(quick.links.flow, cold.links.flow) < 2e-3


def test_a_link_that_was_sampled_while_jammed_is_not_left_empty():
    """The start overloads link 434 at this toll, so its sample has no flow and few near ties to bring any."""
    sue = road_problem("ChicagoSketch")
    flows = sue.solve(toll={1215: 3.5}).links.flow, sue.solve().resolve(toll={1215: 3.5}).links.flow
    assert flows[0][434] == approx(flows[1][434], rel=0.1)


@pytest.mark.slow
def test_austins_replicates_agree_with_an_equilibrium_whose_last_step_may_meet_an_unseen_tie():
    """Under some seeds, a pair of steep links ends at a tie that the last pass did not sample."""
    found = solution_of(quietly(pp.ProbitSUE, *city("Austin_sdb"), beta=0.3, seed=2).solve())
    totals = found.replicated(Outputs.totals, plan_for([found.least_fraction], 1.5))
    error = totals.independent().standard_error[0]
    assert totals.unbiased[0] == approx(totals.value[0], abs=3 * error) and error < 1e-4 * totals.value[0]
