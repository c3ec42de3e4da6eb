"""Class tolls, preloads and spreads of values of time, against quadrature and equivalent models."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import stats
from scipy.integrate import quad

import pyomo_probit as pp
from pyomo_probit.demand_functions import Exponential
from tests.cases import error, network, pair, revenue_model, series, solve, town

SPREAD = stats.lognorm(0.6)
TWO_CLASSES = pd.DataFrame({"origin": 1, "destination": 2, "demand": 50, "user_class": ["low", "high"]})


@pytest.fixture(params=["auto", "all"])
def routes(request):
    return request.param


def within(routes, listed):
    return 0.01 if routes == "all" else listed


def sharp_pair(**options):
    links = network(from_node=1, to_node=2, free_flow_time=[10, 12], variance=[0.04, 0.05])
    return pp.ProbitSUE(links, {(1, 2): 100}, **options)


def test_each_class_gets_its_own_best_toll(routes, ours):
    classes = {"low": pp.UserClass(), "high": pp.UserClass(value_of_time=3)}
    m = pyo.ConcreteModel()
    sue = pp.ProbitSUE(pair().network, TWO_CLASSES, classes=classes, routes=routes)
    m.sue = pp.ProbitBlock(sue=sue, class_toll=[("low", 1), ("high", 1)])
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    solve(m, ours, check_gain=False)
    tolls = [m.sue.class_toll[name, 1].value for name in classes]
    assert tolls == approx([2.962385, 8.887155], rel=within(routes, 3e-3))
    assert m.revenue() == approx(221.694746, rel=within(routes, 1e-3))
    assert m.sue.class_revenue["high"].value == approx(0.75 * m.revenue(), rel=0.01)


@pytest.mark.parametrize(
    ("problem", "flow", "slope", "surplus", "toll", "revenue"),
    [
        (pair, 34.781651, -10.049809, -161.253, 3.460154, 105.358105),
        (sharp_pair, 25.057888, -17.147823, -200.057883, 1.647568, 101.506885),
    ],
)
def test_a_spread_of_values_on_the_pair(routes, ours, problem, flow, slope, surplus, toll, revenue):
    sue = problem(value_of_time=SPREAD, routes=routes)
    found = sue.solve(toll={1: 3})
    assert found.links.flow[1] == approx(flow, abs=0.1)
    assert found.sensitivity(toll=[1]).iloc[0, 0] == approx(slope, rel=0.01)
    assert found.consumer_surplus - sue.solve().consumer_surplus == approx(surplus, rel=within(routes, 1e-3))
    m = revenue_model(sue)
    solve(m, ours, check_gain=False)
    assert m.sue.toll[1].value == approx(toll, rel=within(routes, 3e-3))
    assert m.revenue() == approx(revenue, rel=within(routes, 1e-3))


def test_an_express_lane(routes, ours):
    links = network(from_node=1, to_node=2, free_flow_time=10, capacity=[1600, 4000], b=0.15, power=4)
    value = stats.lognorm(0.8, scale=0.25)
    sue = pp.ProbitSUE(links, {(1, 2): 7500}, beta=0.3, value_of_time=value, routes=routes)
    assert sue.solve().links.flow[1] == approx(2241.150, abs=7.5)
    assert sue.solve(toll={1: 2.691160}).links.flow[1] == approx(1600, abs=7.5)
    m = revenue_model(sue)
    stated = solve(m, ours).design.standard_error["sue.toll[1]"]
    assert m.sue.toll[1].value == approx(7.829374, rel=within(routes, 3e-3), abs=4 * stated)
    assert stated < 0.2
    assert m.revenue() == approx(6424.272, rel=within(routes, 1e-3))


@pytest.mark.parametrize("value", [stats.gamma(2), stats.uniform(0.5, 2), stats.pareto(1.5)])
@pytest.mark.parametrize("kind", ["function", "no travel"])
def test_one_road_with_variable_demand_against_quadrature(kind, value):
    def per_traveller(v):
        cost = 10 + 3 / v
        if kind == "function":
            return np.exp(-0.05 * cost), v * np.exp(-0.05 * cost) / 0.05
        z = (14 - cost) / 3
        return stats.norm.cdf(z), v * (3 * (z * stats.norm.cdf(z) + stats.norm.pdf(z)) - 14)

    demand = pd.DataFrame({"origin": [1], "destination": 2, "demand": 100})
    options = {"demand_function": Exponential(0.05)} if kind == "function" else {}
    demand = demand if options else demand.assign(no_travel_cost=14, no_travel_variance=5)
    links = network(from_node=[1], to_node=2, free_flow_time=10, variance=4, toll=3)
    found = pp.ProbitSUE(links, demand, value_of_time=value, **options).solve()
    trips, surplus = (
        100 * quad(lambda v, part=part: per_traveller(v)[part] * value.pdf(v), *value.support())[0]
        for part in (0, 1)
    )
    assert (found.trips, found.revenue, found.welfare) == approx(
        (trips, 3 * trips, surplus + 3 * trips), rel=1e-3
    )
    assert found.skims().toll.tolist() == approx([3])


@pytest.mark.parametrize("kind", ["deterministic", "logit", "msa"])
def test_a_spread_under_other_solvers(kind):
    share = {
        "deterministic": lambda v: 3 / v < 2,
        "logit": lambda v: stats.logistic.cdf(2 - 3 / v),
        "msa": lambda v: stats.norm.cdf((2 - 3 / v) / 3),
    }[kind]
    problem = pp.LogitSUE if kind == "logit" else pp.ProbitSUE
    options = {"deterministic": {"beta": 0}, "logit": {"scale": 1}, "msa": {}}[kind]
    sue = problem(pair().network, {(1, 2): 100}, value_of_time=SPREAD, **options)
    found = sue.solve("msa" if kind == "msa" else "newton", toll={1: 3})
    expected = 100 * share(SPREAD.ppf((np.arange(10_000) + 0.5) / 10_000)).mean()
    assert found.links.flow[1] == approx(expected, abs=2 if kind == "deterministic" else 0.2)
    assert len(found.od) == 1
    if kind != "msa":
        assert found.routes.flow.tolist() == approx(sorted(found.links.flow, reverse=True))


def test_too_few_points_earn_a_warning_and_show_in_the_error():
    links = network(from_node=1, to_node=2, free_flow_time=[10, 12], variance=1e-6)
    with pytest.warns(pp.AccuracyWarning, match="values of time"):
        found = pp.ProbitSUE(links, {(1, 2): 100}, value_of_time=SPREAD).solve(toll={1: 3})
    assert abs(found.links.flow[1] - 100 * SPREAD.sf(1.5)) < 2 * found.accuracy().flow[1] < 4


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (stats.norm(1, 0.1), "can be negative"),
        (stats.pareto(0.9), "no finite mean"),
        (stats.poisson(3), "discrete"),
        (stats.lognorm(-1), "valid arguments"),
        (stats.lognorm, "frozen distribution"),
    ],
)
def test_distributions_that_are_refused(value, reason):
    with pytest.raises(pp.InputError, match=reason):
        pair(value_of_time=value)


def test_calibration_scales_a_distribution():
    links = series().network.links.assign(toll=[2, 0, 0, 1])
    counts = pp.ProbitSUE(
        pp.Network(links), {(1, 3): 10}, value_of_time=stats.gamma(3, 0, 0.5), draws=4096
    ).solve()
    start = pp.ProbitSUE(pp.Network(links), {(1, 3): 10}, value_of_time=stats.gamma(3), draws=4096)
    fit = pp.calibrate(start, counts.links.flow, ["value_of_time"])
    assert fit.estimates.value["value_of_time"] == approx(stats.gamma(3, 0, 0.5).median(), rel=0.02)


@pytest.mark.parametrize("given", [{1: 2}, pd.Series({1: 2.0}), "extra"])
def test_class_tolls_and_running_costs(given):
    links = pp.Network(pair().network.links.assign(extra=[2, np.nan], length=[1, 0], toll=[1, 0]))
    classes = {
        "low": pp.UserClass(distance_weight=1),
        "high": pp.UserClass(tolls=given, toll_factor=2, value_of_time=2),
    }
    found = pp.ProbitSUE(links, TWO_CLASSES, classes=classes).solve()
    assert found.classes.revenue.tolist() == approx([25, 100], rel=1e-3)
    assert found.skims().toll.tolist() == approx([0.5, 2], rel=1e-3)
    assert found.links.class_toll_high.tolist() == [2, 0]
    slope = found.sensitivity(class_toll=[("high", 1)]).iloc[0, 0]
    assert slope == approx(-13.298076 / 4, rel=0.01)
    assert found.resolve(class_toll={("high", 1): 0}).classes.revenue["high"] == approx(63.055866, rel=1e-3)


def test_a_discount_may_not_make_a_searched_link_pay():
    sue = pp.ProbitSUE(pair().network, TWO_CLASSES, routes="all", draws=64)
    assert sue.solve(toll={1: 15}, class_toll={("low", 1): -15}).classes.revenue["low"] == 0
    with pytest.raises(pp.InputError, match="class_toll of link 1 for class low is -15"):
        sue.solve(class_toll={("low", 1): -15})
    with pytest.raises(pp.InputError, match="names class bus"):
        sue.solve(class_toll={("bus", 1): 1})


@pytest.mark.parametrize("options", [{}, {"beta": 0}, {"routes": "all"}])
def test_a_preload_is_a_class_with_one_route_that_is_not_counted(options):
    found = series(preload={1: 2}, **options).solve(toll={1: 1})
    slower = series().network.links.assign(free_flow_time=[4, 4, 2, 5])
    expected = pp.ProbitSUE(pp.Network(slower), {(1, 3): 10}, **options).solve(toll={1: 1})
    assert error(found.links.flow, expected.links.flow) < 1e-3
    assert (found.total_time, found.revenue) == approx((expected.total_time, expected.revenue), rel=1e-3)


@pytest.mark.parametrize(
    ("given", "message"), [({1: -1}, "link 1 is -1"), ({9: 1}, "link 9"), ("bus", "have only")]
)
def test_bad_preloads(given, message):
    with pytest.raises(pp.InputError, match=f"preload.*{message}"):
        series(preload=given)


def test_a_class_beta_beside_a_variance_column_is_refused():
    with pytest.raises(pp.InputError, match="Class high has its own beta"):
        pp.ProbitSUE(pair().network, TWO_CLASSES, classes={"low": {}, "high": {"beta": 2}})


def test_a_link_id_that_is_a_tuple_is_one_link():
    links = town(9).network.links
    links.index = pd.Index([("a", n) for n in links.index], name="link_id", tupleize_cols=False)
    found = pp.ProbitSUE(pp.Network(links), pp.datasets.town(9)[1], beta=0).solve()
    assert found.select_link(("a", 3)).sum().tolist() == approx([found.links.flow.iloc[2]])
