"""Closed forms and quadrature. Flows are within 0.1% of demand and derivatives within 1%."""

import numpy as np
import pytest
from pytest import approx
from scipy.special import softmax

import pyomo_probit as pp
from pyomo_probit.demand_functions import Exponential
from tests.cases import network, pair, series, two_links

ROUTES = pytest.mark.parametrize("routes", ["auto", "all"])


@ROUTES
@pytest.mark.parametrize(("toll", "flow", "slope"), [(0, 74.750746, -10.648267), (2, 50, -13.298076)])
def test_pair(routes, toll, flow, slope):
    found = pair(routes=routes).solve(toll={1: toll})
    assert found.links.flow[1] == approx(flow, abs=0.1)
    assert found.sensitivity(toll=[1])["toll", 1].tolist() == approx([slope, -slope], rel=0.01)


@pytest.mark.parametrize("routes", ["auto", "all", {(1, 3): [[1, 3], [1, 4], [2, 3], [2, 4]]}])
def test_series(routes):
    sue = series(routes=routes)
    assert sue.solve().links.flow[[1, 3]].tolist() == approx([5.531258, 6.616665], abs=0.01)
    tolled = sue.solve(toll={1: 2})
    assert tolled.links.flow[[1, 3]].tolist() == approx([4.496394, 6.616665], abs=0.01)
    assert tolled.sensitivity(toll=[1])["toll", 1][[1, 3]].tolist() == approx([-0.490587, 0], abs=0.0049)


@ROUTES
@pytest.mark.parametrize(
    ("toll", "flows", "slope", "cost"),
    [
        (30, [10.788403, 0.211597, 0], -0.098987, 50.756970),
        (60, [6.751980, 4.248020, 0], -0.094709, 75.540571),
        (90, [1.593256, 6.187069, 3.219674], -0.328397, 96.923825),
    ],
)
def test_the_papers_two_links(routes, toll, flows, slope, cost):
    found = two_links(routes=routes).solve(toll={1: toll})
    assert [*found.links.flow, 11 - found.trips] == approx(flows, abs=0.011)
    assert found.sensitivity(toll=[1]).iloc[0, 0] == approx(slope, rel=0.01)
    assert found.od.expected_cost[1, 2] == approx(cost, rel=1e-3)
    assert found.consumer_surplus == approx(-11 * cost, rel=1e-3)
    assert found.welfare == approx(-11 * cost + toll * flows[0], rel=2e-3)


@ROUTES
@pytest.mark.parametrize("function", [Exponential(0.01), lambda cost: np.exp(-0.01 * cost)])
def test_two_links_with_a_demand_function(routes, function):
    sue = pp.ProbitSUE(*pp.datasets.two_links(10, None), routes=routes, demand_function=function)
    found = sue.solve(toll={1: 50})
    assert found.links.flow.tolist() == approx([3.650578, 2.239296], abs=0.011)
    assert found.consumer_surplus == approx(found.trips / 0.01)


@pytest.mark.parametrize("routes", ["auto", "all"])
def test_overlapping_routes_are_correlated(routes):
    """Two of three equally long routes share 80% of their length. Logit gives each a third."""
    links = network(from_node=[1, 1, 2, 2], to_node=[3, 2, 3, 3], free_flow_time=[10, 8, 2, 2])
    alone = 1 / 4 + np.arcsin(0.9) / (2 * np.pi)
    assert pp.ProbitSUE(links, {(1, 3): 1}, beta=0.1, routes=routes).solve().links.flow[1] == approx(
        alone, abs=2e-3
    )
    assert pp.LogitSUE(links, {(1, 3): 1}, scale=1).solve().links.flow[1] == approx(1 / 3)


def test_logit_satisfies_its_fixed_point():
    sue = pp.LogitSUE(*pp.datasets.five_links(), scale=2)
    found = sue.solve(toll={3: 1})
    shares = softmax(-np.r_[found.routes.cost, 16] / 2)
    assert found.routes.flow.tolist() == approx(5 * shares[:-1])
    assert sue.solve("msa", iterations=20_000, toll={3: 1}).links.flow.tolist() == approx(
        found.links.flow, abs=0.04
    )


def test_tolls_and_distance_are_converted_to_time():
    links = network(
        from_node=1, to_node=2, free_flow_time=[10, 12], variance=[4, 5], length=[3, 1], toll=[9, 0]
    )
    found = pp.ProbitSUE(links, {(1, 2): 100}, value_of_time=4, distance_weight=0.5).solve(toll={1: 4})
    assert found.links.flow[1] == approx(50, abs=0.1)
    assert found.revenue == approx(200, rel=2e-3)
    assert found.consumer_surplus == approx(-400 * (12.5 - 3 / np.sqrt(2 * np.pi)), rel=1e-3)


@ROUTES
def test_a_designed_variance_is_the_same_as_a_given_one(routes):
    """With variances 11 and 5, the difference of 2 is half a deviation."""
    assert pair(routes=routes).solve(variance={1: 11}).links.flow[1] == approx(69.146, abs=0.1)
    runs = [pair(routes=routes, seed=seed).solve() for seed in range(16)]
    slopes = np.array([run.sensitivity(variance=[1]).iloc[0, 0] for run in runs]) / (-10.648267 / 9)
    assert slopes.mean() == approx(1, abs=0.01) and slopes.std() < 0.012  # So the mean's error is under 0.3%.
    assert runs[0].resolve(variance={1: 6}).links.flow[1] == approx(72.675, abs=0.1)
