"""Sums along routes, which go down each tree, against the flows of the same draws, which come back up it."""

import numpy as np
import pytest
from pytest import approx

import pyomo_probit as pp
from tests.cases import network, quietly
from tests.loading.test_corridors import hard_town, sample_of


def assert_sums_match_flows(loading, costs, weights):
    """Any values, added up along each pair's routes and over its trips, come to the flows times the values."""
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


def test_sums_match_flows_where_rounding_makes_a_loop():
    """A large subsidy leaves labels too coarse to see that a ring of free links costs anything.

    No cycle is negative, but a tie gives the ring's first node to the ring's last link.
    """
    links = network(
        from_node=[1, 1, 2, 3, 4, 5, 5],
        to_node=[3, 2, 3, 4, 5, 3, 6],
        free_flow_time=[1, 5, 1, 0, 0, 0, 1],
        variance=[1e-4, 1e-4, 1e-4, 0, 0, 0, 1e-4],
    )
    trips = {(1, node): 1 for node in range(2, 7)}
    sue = pp.ProbitSUE(links, trips, routes="all", errors="normal", draws=64)
    loading, costs, weights = sample_of(quietly(sue.solve))
    subsidised = costs - 1000 * (np.arange(len(costs)) == 2)
    assert loading.refreshed(subsidised, weights).uncovered(subsidised).min() == 1
    assert_sums_match_flows(loading, subsidised, weights)
