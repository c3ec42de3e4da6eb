"""Sums along routes, which go down each tree, against the flows of the same draws, which come back up it."""

import numpy as np
import pytest
from pytest import approx

import pyomo_probit as pp
from tests.cases import network, quietly
from tests.loading.test_corridors import hard_town, sample_of


def assert_sums_match_flows(loading, costs, weights):
    """Values added up along each pair's routes, and over its trips, come to the flows times the values."""
    loaded = loading.refreshed(costs, weights).at(costs, weights)
    flow = loaded.gradient[loading.problem.layout.mean]
    values = np.random.default_rng(0).uniform(1, 2, (len(flow), 3))
    _, sums = loading.costs_and_slopes(costs, weights, values)
    assert weights @ sums == approx(flow @ values, rel=1e-7)


@pytest.mark.parametrize("kind", ["plain", "gridlocked", "subsidised", "uneven variances", "short links"])
@pytest.mark.parametrize("seed", range(2))
def test_sums_match_flows_on_hard_towns(kind, seed):
    assert_sums_match_flows(*sample_of(hard_town(kind, seed)))


def test_sums_match_flows_where_negative_cycles_censor_draws():
    sue = pp.ProbitSUE(*pp.datasets.town(100), beta=3, routes="all", errors="normal", draws=256)
    loading, costs, weights = sample_of(quietly(sue.solve))
    assert loading.uncovered(costs).min() > 0.1
    assert_sums_match_flows(loading, costs, weights)


def ring(trips):
    """A large subsidy leaves labels too coarse to see that a ring of free links costs anything.

    No cycle is negative, but a tie gives node 3 to the ring's last link. Trips to node 7 avoid the ring,
    and take a subsidised route of their own unless their draw is censored.
    """
    links = network(
        from_node=[1, 1, 2, 3, 4, 5, 5, 2, 1],
        to_node=[3, 2, 3, 4, 5, 3, 6, 7, 7],
        free_flow_time=[1, 5, 1, 0, 0, 0, 1, 1, 2],
        variance=[1e-4, 1e-4, 1e-4, 0, 0, 0, 1e-4, 1e-4, 1e-4],
    )
    demand = {(1, node): trips for node in range(2, 7)} | {(1, 7): 1}
    sue = pp.ProbitSUE(links, demand, routes="all", errors="normal", draws=64)
    loading, costs, weights = sample_of(quietly(sue.solve))
    subsidised = costs - np.bincount([2, 7], [1000, 5], len(costs))
    return loading.refreshed(subsidised, weights), subsidised, weights


@pytest.mark.parametrize(("trips", "censored"), [(1, 1), (0, 0)])
def test_sums_match_flows_where_rounding_makes_a_loop(trips, censored):
    loading, costs, weights = ring(trips)
    assert loading.uncovered(costs) == approx(censored)
    assert_sums_match_flows(loading, costs, weights)


def test_pairs_beyond_a_loop_that_no_trip_enters_take_their_best_routes():
    loading, costs, weights = ring(0)
    _, uses = loading.costs_and_slopes(costs, weights, np.eye(9))
    routes = [[1], [1, 2], [1, 2, 3], [1, 2, 3, 4], [1, 2, 3, 4, 6], [1, 7]]
    assert uses == approx(np.array([np.bincount(route, minlength=9) for route in routes]))
