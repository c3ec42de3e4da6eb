import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomo_probit as pp
from pyomo_probit.demand_functions import Exponential, Power, RandomUtility
from tests.cases import (
    city,
    design_case,
    error,
    imbalance,
    network,
    tntp,
    town,
    two_links,
)


@pytest.mark.parametrize("name", ["SiouxFalls", "Anaheim", "Winnipeg", "ChicagoSketch"])
def test_best_known_solutions(name):
    weight = 0.04 * (name == "ChicagoSketch")
    found = pp.ProbitSUE(*city(name), beta=0, distance_weight=weight).solve()
    known, links = pd.read_csv(tntp(name, "flow"), sep=r"\s+"), found.network.links
    assert found.residual <= 1e-10
    assert error(found.links.time + weight * links.length, known.Cost) < 1e-6
    assert imbalance(found) < 1e-10
    if name != "Winnipeg":  # whose links of constant time leave the flows open
        assert error(found.links.flow, known.Volume) < 1e-4


def test_nine_nodes():
    links, demand = design_case("nine_node")
    assert pp.ProbitSUE(links, demand, beta=0).solve().total_time == approx(2455.87, abs=0.01)
    best = pp.ProbitSUE(pp.Network(links.links.assign(b=0.75)), demand, beta=0).solve()  # marginal costs
    tolled = pp.ProbitSUE(links, demand, beta=0).solve(toll=best.links.marginal_delay / 5)
    assert tolled.total_time == approx(2253.92, abs=0.01)
    assert tolled.revenue == approx(1493.5, abs=0.1)


def test_sioux_falls_design_variant():
    assert pp.ProbitSUE(*design_case("sioux_falls"), beta=0).solve().total_time == approx(101.0614, abs=1e-3)


def test_braess():
    sue = pp.ProbitSUE(*pp.datasets.braess(), beta=0)
    assert sue.solve().od.expected_cost.item() == approx(92)
    assert sue.solve().resolve(toll={5: 100}).od.expected_cost.item() == approx(83)


@pytest.mark.parametrize(("toll", "revenue"), [(39, 429), (65.444, 414.481)])
def test_the_papers_two_peaks(toll, revenue):
    at, before, after = (two_links(0).solve(toll={1: toll + step}).revenue for step in (0, -0.1, 0.1))
    assert at == approx(revenue, abs=1e-3)
    assert max(before, after) < at


def test_no_travel_caps_the_cost():
    found = two_links(0).solve(toll={1: 88})
    assert found.links.flow.tolist() == approx([2, 40**0.5])
    assert found.consumer_surplus == approx(-1100)


@pytest.mark.parametrize("function", [Exponential(0.05), Power(1.5, 10), RandomUtility(15, 2)])
def test_demand_functions_hold_at_the_least_cost(function):
    found = pp.ProbitSUE(*pp.datasets.town(), beta=0, demand_function=function).solve()
    od, used = found.od, found.routes.query("flow > 1e-3").set_index(["origin", "destination"])
    pairs = pp.network.checks.Columns(od, "demand")
    assert od.trips.tolist() == approx(
        od.demand * function.share(od.expected_cost.to_numpy(), pairs), abs=1e-3
    )
    assert used.cost.tolist() == approx(od.expected_cost[used.index].tolist(), rel=1e-5)
    assert imbalance(found) < 1e-10


def test_falling_beta_approaches_the_deterministic_times():
    limit = town(beta=0).solve().links.time
    errors = [error(town(beta=beta, draws=256).solve().links.time, limit) for beta in (0.3, 0.03, 3e-3, 1e-5)]
    assert (np.diff(errors) < 0).all()
    assert errors[-1] < 1e-3


def test_given_routes_bind():
    links = network(from_node=1, to_node=2, free_flow_time=[1, 2, 4], delay=1)
    assert pp.ProbitSUE(
        links, {(1, 2): 10}, beta=0, routes={(1, 2): [[2], [3]]}
    ).solve().links.flow.tolist() == approx([0, 6, 4])


def test_derivatives_are_refused():
    with pytest.raises(pp.InputError, match="not differentiable"):
        two_links(0).solve().sensitivity(toll=[1])
    with pytest.raises(pp.InputError, match="continuation"):
        pp.ProbitGreyBox(two_links(beta=0), toll=[1])
