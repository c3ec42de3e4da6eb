"""Stated errors, surpluses and calibrated demand, against values that are found in other ways."""

from functools import cache

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.integrate import quad

import pyomo_probit as pp
from pyomo_probit.equilibrium.model.outputs import TOTALS
from tests.cases import error, network, quietly, two_links


@cache
def grid(side, both_ways):
    """Links of 1 to 2 minutes, and every route from corner to corner as a row of zeros and ones."""
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side))
    ends = [*graph.edges, *((v, u) for u, v in graph.edges if both_ways)]
    time = np.random.default_rng(side).uniform(1, 2, len(ends))
    links = pd.DataFrame(ends, columns=["from_node", "to_node"]).assign(free_flow_time=time)
    paths = nx.all_simple_edge_paths(nx.DiGraph(ends), 0, side**2 - 1)
    return links, np.array([[end in path for end in ends] for path in map(set, paths)], float)


@cache
def sampled_grid(both_ways):
    """Four million plain draws over all routes, with a toll on every link and the option to stay home."""
    links, routes = grid(4, both_ways)
    time, toll = links.free_flow_time.to_numpy(), np.linspace(0, 0.3, len(links))
    random, share, cost = np.random.default_rng(0), 0, 0
    for _ in range(40):
        perceived = routes @ (
            (time + toll)[:, None] + (0.1 * time[:, None]) ** 0.5 * random.normal(size=(len(time), 10**5))
        )
        options = np.vstack([perceived, 10 + random.normal(size=10**5)])
        share += np.bincount(options.argmin(axis=0), minlength=len(options))[:-1] / 4e6
        cost += options.min(axis=0).sum() / 4e6
    flow = 100 * share @ routes
    totals = [flow @ time, flow @ toll, 100 * share.sum(), -100 * cost, flow @ toll - 100 * cost]
    demand = pd.DataFrame(
        {"origin": [0], "destination": 15, "demand": 100, "no_travel_cost": 10, "no_travel_variance": 1}
    )
    return pp.Network(links.assign(toll=toll)), demand, flow, totals


def coverage(problems, flow, totals, **design):
    """The share of seeds whose 95% interval holds the truth: over the links in use, and for each total."""
    hits = []
    for sue in problems:
        found = sue.solve(**design)
        stated = found.accuracy()
        on_links = np.abs(found.links.flow - flow) <= 1.96 * stated.flow
        on_totals = [
            abs(getattr(found, n) - true) <= 1.96 * getattr(stated, n) for n, true in zip(TOTALS, totals)
        ]
        hits.append([on_links[flow > 1e-3 * flow.max()].mean(), *on_totals])
    return np.mean(hits, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("routes", "both_ways"),
    [("auto", False), ("all", False), pytest.param("generate", True, marks=pytest.mark.slow)],
)
def test_intervals_cover_the_truth_on_a_grid(routes, both_ways):
    links, demand, flow, totals = sampled_grid(both_ways)
    problems = (
        pp.ProbitSUE(links, demand, beta=0.1, routes=routes, draws=256, seed=seed) for seed in range(40)
    )
    covered = coverage(problems, flow, totals)
    print(f"{routes}: {covered}")
    assert covered.min() >= 0.9


@pytest.mark.parametrize("routes", ["auto", "all"])
def test_intervals_cover_the_quadrature_of_the_papers_two_links(routes):
    flow = np.array([1.593256, 6.187069])
    time, revenue, surplus = flow @ [10 + flow[0], 60 + flow[1] ** 2], 90 * flow[0], -11 * 96.923825
    problems = (two_links(routes=routes, draws=512, seed=seed) for seed in range(40))
    covered = coverage(problems, flow, [time, revenue, flow.sum(), surplus, surplus + revenue], toll={1: 90})
    print(f"{routes}: {covered}")
    assert covered.min() >= 0.9


def test_logit_states_what_its_routes_leave_out():
    links, routes = grid(5, True)
    weight = np.exp(-routes @ links.free_flow_time / 2)
    with pytest.warns(pp.AccuracyWarning, match="miss the best route") as caught:
        found = pp.LogitSUE(pp.Network(links), {(0, 24): 100}, scale=2).solve()
    stated = found.accuracy()
    assert stated.flow_error == approx(error(found.links.flow, 100 * weight @ routes / weight.sum()), rel=0.2)
    listed = np.exp(-found.routes.cost / 2).sum() / weight.sum()
    assert stated.uncovered == approx(1 - listed, abs=0.03)
    assert stated.consumer_surplus == approx(-200 * np.log(listed), rel=0.15)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "share",
    [
        lambda c: 1 - c / 30,
        lambda c: max(1 - c / 30, 0),
        lambda c: 1 - (c / 25) ** 2,
        lambda c: (5 / c) ** 1.8,
    ],
)
def test_surplus_changes_by_the_area_under_the_demand_curve(share):
    links = network(from_node=1, to_node=2, free_flow_time=[10, 12], capacity=60, b=0.15, power=4)
    sue = pp.ProbitSUE(links, {(1, 2): 100}, beta=0.3, demand_function=share, value_of_time=0.3)
    before = sue.solve()
    for toll in (1, 12):  # The second is more than anyone will pay on a straight curve.
        after = sue.solve(toll={1: toll, 2: toll})
        costs = before.od.expected_cost.iloc[0], after.od.expected_cost.iloc[0]
        area = quad(lambda c: max(share(c), 0), *costs, points=[25, 30])[0]
        assert after.consumer_surplus - before.consumer_surplus == approx(-30 * area, rel=1e-6)
        assert after.trips == approx(100 * max(share(costs[1]), 0), abs=1e-6)


@pytest.mark.parametrize("routes", ["auto", "all"])
@pytest.mark.parametrize(("elasticity", "beta"), [(-0.3, 0.3), (-2, 0.01), (-2, 0.3)])
def test_calibrated_demand_makes_the_observed_trips(routes, elasticity, beta):
    links = network(from_node=1, to_node=2, free_flow_time=[1, 1.1, 1.2])
    options = {"beta": beta, "routes": routes}
    if (elasticity, beta) == (-2, 0.3):
        with pytest.warns(pp.AccuracyWarning, match="elasticity reached") as caught:
            table = pp.calibrate_no_travel(links, {(1, 2): 100}, elasticity=elasticity, **options)
        elasticity = float(str(caught[0].message).split()[4].rstrip(","))
    else:
        table = pp.calibrate_no_travel(links, {(1, 2): 100}, elasticity=elasticity, **options)
    sue = pp.ProbitSUE(links, table, beta=beta)
    cost = pp.ProbitSUE(links, {(1, 2): 100}, beta=beta).solve().od.expected_cost.iloc[0]
    dearer = quietly(sue.solve, toll=dict.fromkeys([1, 2, 3], cost / 1000))
    assert sue.solve().trips == approx(100, rel=0.01)
    assert 1000 * (dearer.trips / sue.solve().trips - 1) == approx(elasticity, rel=0.07)
