"""Design problems with known answers. Tolls are within 0.3% or their own error, and revenue within 0.1%."""

import re
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.stats import norm

import pyomo_probit as pp
from tests.cases import (
    TEN_TOLLS,
    busiest,
    capacity_model,
    city,
    design_case,
    error,
    network,
    pair,
    quietly,
    revenue_model,
    road_problem,
    series,
    sioux_falls,
    solve,
    solved_design,
    time_model,
    town,
    two_links,
    values,
)


@pytest.mark.parametrize("routes", ["auto", "all"])
def test_most_revenue_on_the_pair(any_solver, routes):
    m = revenue_model(pair(routes=routes))
    solve(m, any_solver)
    stated = solved_design(m.clone())[1].standard_error["sue.toll[1]"]
    assert stated < 0.02
    # The stock solver may end further from its sample than ours, where the slopes are less true.
    slack = 0.01 if (any_solver, routes) == ("cyipopt", "all") else 3e-3
    assert m.sue.toll[1].value == approx(2.962385, rel=slack, abs=4 * stated)
    assert m.sue.revenue.value == approx(110.847373, rel=1e-3)


@pytest.mark.parametrize(
    ("variance", "start", "toll", "revenue"),
    [(1, 30, 36.900, 392.450), (1, 60, 67.879, 413.069), (10, 60, 71.086, 411.343), (50, 0, 64.915, 399.722)],
)
def test_local_maxima_on_the_papers_two_links(any_solver, variance, start, toll, revenue):
    m = revenue_model(two_links(variance), start, 100)
    if variance == 1:
        m.sue.toll[1].bounds = (0, 38) if start < 40 else (45, 100)
    solve(m, any_solver)
    stated = solved_design(m.clone())[1].standard_error["sue.toll[1]"]
    assert m.sue.toll[1].value == approx(toll, rel=3e-3, abs=5 * stated)
    assert stated < 5e-3 * toll
    assert m.sue.revenue.value == approx(revenue, rel=1e-3)


def test_the_step_limit_grows_to_reach_a_distant_optimum(ours):
    m = revenue_model(two_links(50, routes="all"))
    assert solve(m, ours).solver.rounds > 2
    assert m.sue.revenue.value == approx(399.722, rel=1e-3)


def test_an_objective_that_is_a_variable_is_not_lost_on_the_plateau(ours):
    m = revenue_model(pair())
    m.floor = pyo.Var(initialize=5)
    m.below = pyo.Constraint(expr=m.floor <= m.sue.revenue)
    m.revenue.set_value(m.floor)
    assert "start did not meet the constraints" in solve(m, ours).solver.message
    assert m.floor.value == approx(110.847373, rel=1e-3)


def test_ten_tolls_on_sioux_falls(any_solver):
    m = time_model(sioux_falls(), TEN_TOLLS)
    start = m.sue.total_time.value
    solve(m, any_solver)
    assert start - m.sue.total_time.value == approx(14_500, rel=0.05)
    other = sioux_falls(seed=1)
    assert other.solve().total_time - other.solve(toll=values(m.sue.toll)).total_time == approx(
        14_500, rel=0.05
    )


def relief_model(most_toll):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sioux_falls(), toll=[16, 19], added_capacity=[17, 20])
    m.sue.toll.setub(most_toll)
    m.pays_for_itself = pyo.Constraint(expr=2 * pyo.quicksum(m.sue.added_capacity.values()) <= m.sue.revenue)
    m.relief = pyo.Constraint(expr=m.sue.flow[16] <= 11_000)
    m.least_time = pyo.Objective(expr=m.sue.total_time)
    return m


def test_tolls_of_ten_cannot_give_that_relief(ours):
    """Link 16 carries least with both tolls at their cap and no added capacity. MSA agrees."""
    ending = pyo.SolverFactory(ours).solve(relief_model(most_toll=10)).solver.termination_condition
    assert ending == pyo.TerminationCondition.infeasible
    assert sioux_falls().solve("msa", iterations=5000, toll={16: 10, 19: 10}).links.flow[16] > 11_050


def test_our_solver_and_the_stock_one_agree(stock):
    found = []
    for solver in ("probit_ipopt", stock):
        m = relief_model(most_toll=15)
        solve(m, solver)
        links = m.sue.equilibrium().links
        assert links.flow[16] <= 11_000.01
        assert links.flow.to_dict() == approx(values(m.sue.flow), rel=1e-6)
        found.append(links.flow)
    assert error(*found) < 1e-3


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 6])
def test_all_76_tolls_on_sioux_falls(seed):
    """Under most of these seeds, the tolls drift to where a route that is not listed would be taken."""
    m = time_model(sioux_falls(seed=seed), range(1, 77))
    solve(m)
    assert 7_194_256 <= m.sue.total_time.value <= 7_196_000
    assert sioux_falls(seed=7).solve(toll=values(m.sue.toll)).total_time <= 7_196_000


def test_sioux_falls_capacity():
    case = design_case("sioux_falls")
    m = capacity_model(pp.ProbitSUE(*case, beta=1e-5), lambda cost, added: 0.001 * cost * added**2, 25)
    solve(m)
    assert 80.7 <= m.cost() <= 80.95
    exact = pp.ProbitSUE(*case, beta=0).solve(added_capacity=values(m.sue.added_capacity))
    assert exact.total_time == approx(m.sue.total_time.value, rel=3e-3)


def welfare_against_marginal_costs(routes):
    links, demand = pp.datasets.town(9, 5)
    demand = demand.assign(no_travel_cost=15.0, no_travel_variance=25.0)
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(
        sue=pp.ProbitSUE(links, demand, beta=0.3, routes=routes, draws=2048), toll=links.links.index
    )
    m.welfare = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    solve(m)
    marginal = pp.Network(links.links.assign(b=0.15 * 5))  # the time plus the delay caused to others
    expected = pp.ProbitSUE(marginal, demand, beta=0.3, routes=routes, draws=2048).solve().links.flow
    return error(list(values(m.sue.flow).values()), expected)


@pytest.mark.parametrize("routes", ["auto", "all"])
def test_most_welfare_gives_the_flows_of_marginal_cost_tolls(routes):
    assert welfare_against_marginal_costs(routes) < 2e-3


@pytest.mark.parametrize("most", [None, 8])
def test_one_variable_prices_a_cordon(ours, most):
    links, trips = pp.datasets.town(16)
    sue = pp.ProbitSUE(links, trips.assign(no_travel_cost=15.0, no_travel_variance=25.0), beta=0.3)
    cordon = links.links.query("cordon").index
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=cordon)
    m.price = pyo.Var(bounds=(0, most))
    m.same = pyo.Constraint(cordon.tolist(), rule=lambda m, a: m.sue.toll[a] == m.price)
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    solve(m, ours)
    prices = np.linspace(0.5, most or 12, 16)
    assert m.revenue() >= 0.995 * max(
        sue.solve(toll=dict.fromkeys(cordon, price)).revenue for price in prices
    )


def test_routes_are_extended_until_they_cover_the_optimum():
    sue = town(beta=0.003)  # So little variance leaves few routes in reserve.
    m = time_model(sue, busiest(town(), 3))
    m.time.set_value(-m.sue.revenue)
    assert solve(m).solver.rounds > 1
    assert m.sue.revenue.value == approx(sue.solve(toll=values(m.sue.toll)).revenue, rel=5e-3)
    assert not m.sue.refresh()


def test_a_gain_within_the_noise_is_called_so():
    """Two identical links need no toll, so whatever a toll gains on a few draws is not real."""
    links = network(from_node=1, to_node=2, free_flow_time=[10, 10], delay=0.01)

    def is_called_so(seed):
        m = time_model(
            pp.ProbitSUE(links, {(1, 2): 100}, beta=1, routes="all", draws=64, seed=seed), [1, 2], 1
        )
        m.sue.toll[2].fix(0.5)
        m.sue.toll[1].value = 0.5
        found = solved_design(m)[0]
        assert found.gain_within_noise == ("which is within the noise" in found.message)
        return found.gain_within_noise

    # Under some seeds the design does not move, or no draw sees a difference.
    assert sum(map(is_called_so, range(12))) >= 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "iterations"),
    [
        ("town", 2000),
        pytest.param("Anaheim", 1000, marks=pytest.mark.slow),
        pytest.param("Winnipeg", 2000, marks=pytest.mark.slow),
        pytest.param("ChicagoSketch", 1000, marks=pytest.mark.slow),
    ],
)
def test_msa_confirms_the_saving_from_twenty_tolls(name, iterations):
    case = pp.datasets.town(144) if name == "town" else city(name)
    sue = pp.ProbitSUE(*case, beta=0.3)
    m = time_model(sue, busiest(sue, 20), most=None)
    reported = solve(m).solver
    assert not reported.gain_within_noise
    assert m.sue.equilibrium().residual <= 1e-9
    savings = []
    for seed in range(1, 5):
        other = quietly(pp.ProbitSUE, *case, beta=0.3, seed=seed)
        before, after = (
            other.solve("msa", iterations=iterations, toll=toll) for toll in ({}, values(m.sue.toll))
        )
        savings.append(before.total_time - after.total_time)
    found, noise = np.mean(savings), np.std(savings, ddof=1) / 2
    print(
        f"{name}: reported {reported.gain:.0f} +- {reported.gain_standard_error:.0f}, "
        f"MSA {found:.0f} +- {noise:.0f}"
    )
    assert abs(found - reported.gain) < 3 * np.hypot(noise, reported.gain_standard_error)


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("Anaheim", 1500),
        *(
            pytest.param(name, least, marks=pytest.mark.slow)
            for name, least in (
                ("Winnipeg", 6300),
                ("ChicagoSketch", 17_500),
                ("Fresno", 0),
                ("Austin_sdb", 3300),
            )
        ),
    ],
)
def test_the_saving_from_twenty_tolls(name, least):
    sue = road_problem(name)
    reported, _ = solved_design(time_model(sue, busiest(sue, 20), most=None))
    assert reported.gain >= least
    assert reported.optimum_error < 0.25 * reported.gain
    assert not reported.gain_within_noise


@pytest.mark.slow
def test_most_welfare_with_every_link_of_anaheim_tolled():
    links, demand = city("Anaheim")
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=road_problem("Anaheim"), toll=links.links.index)
    m.welfare = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    solve(m)
    table = links.links
    marginal = pp.Network(table.assign(b=table.b * (1 + table.power)), no_through=links.no_through)
    expected = pp.ProbitSUE(marginal, demand, beta=0.3, seed=1).solve().links.flow
    print(f"Flows are {error(list(values(m.sue.flow).values()), expected):.2%} from marginal-cost flows")
    assert error(list(values(m.sue.flow).values()), expected) < 0.01


@pytest.mark.slow
def test_twenty_tolls_under_two_hundred_flow_limits():
    sue = road_problem("Anaheim")
    base = sue.solve().links
    limit = 1.02 * base.flow.nlargest(200)
    m = time_model(sue, base.marginal_delay.nlargest(20).index, most=None)
    m.limit = pyo.Constraint(limit.index.tolist(), rule=lambda m, a: m.sue.flow[a] <= limit[a])
    assert solve(m).solver.gain > 0
    used = (m.sue.equilibrium().links.flow / limit).max()
    assert used == approx(1, abs=1e-3)
    assert used <= 1 + 1e-6
    assert (road_problem("Anaheim", seed=1).solve(toll=values(m.sue.toll)).links.flow / limit).max() < 1.01


@pytest.mark.parametrize(
    "seed", [2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 1, 3, 4, 5))]
)
def test_one_toll_on_anaheim(seed):
    """Long runs put the best toll at 0.37, where it saves 285."""
    m = time_model(road_problem("Anaheim", seed=seed), [307], None)
    before = m.time()
    found, design = solved_design(m)
    toll, stated = design.loc["sue.toll[307]"]
    assert toll == approx(0.37, abs=0.03 + 3 * stated)
    assert found.gain == approx(285, abs=10 + 4 * found.optimum_error)
    assert before - m.time() == approx(285, abs=75)  # four times its spread over seeds
    assert max(stated / 0.15, found.optimum_error / 45) < 1
    assert not m.sue.refresh()


@pytest.mark.slow
def test_a_design_that_noise_has_led_astray_warns():
    """Long runs save 780 with both tolls. These draws see no gain in the first."""
    m = time_model(road_problem("ChicagoSketch", seed=4), [595, 2928], None)
    with pytest.warns(pp.AccuracyWarning, match="noise"):
        solve(m)


@pytest.mark.slow
def test_one_toll_on_anaheim_under_the_stock_solver(stock):
    m = time_model(road_problem("Anaheim", seed=2), [307], 2)
    solve(m, stock)
    assert m.sue.toll[307].value == approx(0.37, abs=0.05)
    assert not m.sue.refresh()


def test_a_constraint_that_other_draws_miss_is_named():
    """With 64 draws a flow is uncertain, so a limit on it holds by chance alone."""
    exact = series().solve()
    named = {}
    for seed in range(40):
        m = revenue_model(series(routes="all", draws=64, seed=seed), most=50)
        m.floor = pyo.Constraint(expr=m.sue.flow[1] >= 5)
        results = quietly(solve, m, "probit_ipopt")
        assert quietly(m.sue.equilibrium).links.flow[1] >= 5 - 1e-5
        true = exact.resolve(toll={1: m.sue.toll[1].value}).links.flow[1]
        named[true] = "misses floor by" in results.solver.message
    by_true_flow = [named[flow] for flow in sorted(named)]
    assert not any(by_true_flow[-8:])
    assert sum(by_true_flow[:8]) >= 2  # These overstate the flow by over its error.


@pytest.mark.slow
def test_a_limit_against_a_number_bears_the_bias_that_one_against_today_is_free_of():
    """Few draws on listed routes overstate the surplus, by about three of its errors."""

    def warns(seed, is_number):
        m = pyo.ConcreteModel()
        m.sue = pp.ProbitBlock(sue=town(draws=256, seed=seed), toll=[12])
        today = m.sue.today.consumer_surplus
        m.floor = pyo.Constraint(expr=m.sue.consumer_surplus >= (today.value if is_number else today) - 300)
        m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", pp.AccuracyWarning)
            solve(m)
        return any(re.search("misses floor by .* the block's `today`", str(each.message)) for each in caught)

    assert any(warns(seed, is_number=True) for seed in range(20))
    assert sum(warns(seed, is_number=False) for seed in range(8)) <= 1


def test_the_toll_of_a_very_short_link_stays_on_its_rate(ours):
    """Twelve links in series share one rate by length. One of them is a billionth as long as the others."""
    lengths = np.r_[np.ones(11), 1e-9]
    links = network(
        from_node=[*range(12), 0],
        to_node=[*range(1, 13), 12],
        free_flow_time=[*lengths, 14],
        variance=[*lengths / 2, 4],
    )
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=pp.ProbitSUE(links, {(0, 12): 100}), toll=range(1, 13))
    m.rate = pyo.Var(bounds=(0, 1), initialize=0)
    m.by_length = pyo.Constraint(range(12), rule=lambda m, at: m.sue.toll[at + 1] == m.rate * lengths[at])
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    solve(m, ours)
    prices = np.linspace(0, 11, 10_001)
    best = prices[np.argmax(prices * norm.cdf((3 - prices) / np.sqrt(9.5)))]
    assert 11 * m.rate.value == approx(best, rel=0.01)
    assert m.sue.toll[12].value == approx(1e-9 * m.rate.value, rel=1e-6, abs=0)
