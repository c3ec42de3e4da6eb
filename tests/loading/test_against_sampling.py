"""The loadings and their parts, against brute force and other libraries."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.stats import multivariate_normal

import pyomo_probit as pp
from pyomo_probit.loading.all_routes.strata import QUANTILE_AT, position
from pyomo_probit.loading.daganzo import probit_jacobian
from pyomo_probit.loading.draws import QUANTILES, lattice, quantile
from pyomo_probit.loading.link_errors import standard_errors
from pyomo_probit.loading.paths import least_costs, make_graph, make_origins


@given(st.integers(0, 10**6))
def test_shortest_paths_agree_with_networkx(seed):
    random = np.random.default_rng(seed)
    tail, head = random.integers(12, size=(2, 40))
    cost, through = random.integers(0, 4, 40).astype(float), random.random(12) > 0.2
    graph = nx.MultiDiGraph()
    graph.add_node(0)
    graph.add_weighted_edges_from(link for link in zip(tail, head, cost) if through[link[0]] or link[0] == 0)
    expected = nx.single_source_dijkstra_path_length(graph, 0)
    origins = make_origins(np.zeros(11), np.zeros(11), np.arange(1, 12), 40)
    found = least_costs(make_graph(tail, head, through), origins, cost)
    assert found.tolist() == [expected.get(node, np.inf) for node in range(1, 12)]


def test_each_link_visits_every_stratum_once():
    for step, shift in zip(*lattice(np.uint64(5), 31, 50)):
        z = [quantile(QUANTILES, step, shift, draw) for draw in range(31)]
        assert np.diff(np.sort(np.searchsorted(QUANTILES, z))) == approx(2**16 / 31, abs=1.5)


@pytest.mark.parametrize(("routes", "errors"), [("auto", "normal"), ("all", "gamma"), ("all", "censored")])
@pytest.mark.parametrize("seed", range(3))
def test_flows_and_costs_agree_with_brute_force(routes, errors, seed):
    """At this beta the three kinds of error give different flows."""
    town, _ = pp.datasets.town(9, seed=seed)
    links = pp.Network(town.links.assign(b=0))
    found = pp.ProbitSUE(links, {(1, 9): 1}, beta=1.5, routes=routes, errors=errors).solve()
    assert found.errors == errors
    paths = nx.all_simple_edge_paths(links.to_networkx(), 1, 9)
    incidence = np.array([links.links.index.isin([key for *_, key in path]) for path in paths], dtype=float)
    time, random = links.links.free_flow_time.to_numpy(), np.random.default_rng(seed)
    size = 400_000, len(time)
    normal = random.normal(time, np.sqrt(1.5 * time), size)
    perceived = {"normal": normal, "censored": normal.clip(0), "gamma": random.gamma(time / 1.5, 1.5, size)}
    cost = perceived[errors] @ incidence.T
    assert found.links.flow.tolist() == approx(incidence[cost.argmin(axis=1)].mean(axis=0), abs=0.005)
    assert found.od.expected_cost.item() == approx(cost.min(axis=1).mean(), rel=0.004)


@pytest.mark.parametrize("band", [-56, -40, -8, 0, 25, 111])
def test_a_gamma_table_has_its_moments_and_no_negative_time(band):
    z, shape = standard_errors(band), 2 ** (band / 8)
    assert (z.mean(), z.var()) == approx((0, 1), abs=1e-9)
    assert z.min() >= -np.sqrt(shape)
    if band >= -8:
        assert np.mean(z**3) == approx(2 / np.sqrt(shape), rel=0.05)


def test_the_lanes_of_a_link_visit_every_stratum_once():
    for link in range(200):
        start = position(np.uint64(7), link)
        assert sorted(QUANTILE_AT[start : start + 16] // 64) == list(range(16))


def test_daganzos_jacobian_is_the_slope_of_the_normal_integral():
    cost, covariance = np.array([1.0, 1.4, 0.7]), np.array([[2, 0.5, 0], [0.5, 1, 0.3], [0, 0.3, 1.5]])
    gaps = np.array([[1, -1, 0], [1, 0, -1]])

    def first_wins(cost):
        return multivariate_normal(cov=gaps @ covariance @ gaps.T).cdf(-gaps @ cost)

    slopes = [(first_wins(cost + step) - first_wins(cost - step)) / 0.1 for step in 0.05 * np.eye(3)]
    assert probit_jacobian(cost, covariance)[0] == approx(slopes, rel=5e-3)
