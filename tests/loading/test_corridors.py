"""Each origin's corridor, against searches of the whole graph, and replicates that share their rankings."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm

import pyomo_probit as pp
from pyomo_probit.equilibrium.results.equilibrium import solution_of
from pyomo_probit.loading.all_routes import budget
from pyomo_probit.loading.interface import Replicate
from tests.cases import error, network, quietly


def hard_town(kind, seed):
    roads, trips = pp.datasets.town(144, 8, seed=seed)
    links, random = roads.links, np.random.default_rng(seed)
    time, size = links["free_flow_time"], len(links)
    columns = {
        "plain": {},
        "gridlocked": {"capacity": links["capacity"] / 6},
        "subsidised": {},
        "uneven variances": {"variance": 0.1 * time * np.exp(random.normal(0, 2, size))},
        "short links": {"free_flow_time": time / 30, "toll": random.uniform(0, 1, size)},
    }[kind]
    tolls = (-0.9 * time).sample(frac=0.3, random_state=seed).to_dict() if kind == "subsidised" else {}
    roads = pp.Network(links.assign(**columns))
    return quietly(
        pp.ProbitSUE(roads, trips, beta=0.1, routes="all", draws=1024, seed=seed).solve, toll=tolls
    )


def sample_of(equilibrium):
    state = solution_of(equilibrium).differentiable()
    return state.loading, state.costs, state.loaded.weights


@pytest.mark.parametrize("kind", ["plain", "gridlocked", "subsidised", "uneven variances", "short links"])
@pytest.mark.parametrize("seed", range(2))
def test_corridors_leave_out_far_less_than_the_sampling_error(monkeypatch, kind, seed):
    loading, costs, weights = sample_of(hard_town(kind, seed))

    def flows(number):
        return loading.redrawn(costs, weights, Replicate(number)).at(costs, weights).gradient

    within, noise = flows(1), error(flows(1), flows(2)) / np.sqrt(2)
    monkeypatch.setattr(budget, "corridor_deviations", lambda draws: 100.0)
    assert error(within, flows(1)) <= noise / 10


def test_a_dear_route_with_a_wide_error_is_in_the_corridor():
    """Its error is on its first link, and the rest of it is far dearer than the best route's own error."""
    links = network(
        from_node=[1, 1, 1, 2, 2],
        to_node=[3, 2, 2, 3, 4],
        free_flow_time=[10, 5, 6, 15, 1],
        variance=[0.01, 0.01, 100, 0, 0],
    )
    sue = pp.ProbitSUE(links, {(1, 3): 1}, routes="all", errors="normal", draws=100_000)
    assert sue.solve().links.flow[3] == approx(norm.cdf(-11 / np.sqrt(100.01)), abs=0.004)


def test_a_long_route_whose_subsidy_makes_it_cheap_is_in_the_corridor():
    """A solver's trial point may make a cost negative. A search on mean costs counts that one as nothing."""
    links = network(from_node=[1, 1, 2, 2], to_node=[3, 2, 3, 3], free_flow_time=[10, 60, 1, 99], variance=1)
    sue = pp.ProbitSUE(links, {(1, 3): 1}, routes="all", errors="normal", draws=100_000)
    loading, costs, weights = sample_of(sue.solve())
    subsidised = costs - 50 * (np.arange(len(costs)) == 2)
    flow = loading.refreshed(subsidised, weights).at(subsidised, weights).gradient
    assert flow[2] == approx(norm.cdf(-1 / np.sqrt(3)), abs=0.006)


def test_msa_keeps_a_rare_route_that_its_draws_can_find():
    """The route lies three deviations away, and each iteration of so short a run has a pass of 64 draws."""
    links = network(from_node=1, to_node=2, free_flow_time=[10, 19])
    sues = (pp.ProbitSUE(links, {(1, 2): 1}, beta=0.3, errors="normal", seed=seed) for seed in range(30))
    shares = [quietly(sue.solve, method="msa", iterations=72).links.flow[2] for sue in sues]
    expected = norm.cdf(-9 / np.sqrt(0.3 * 29))
    assert np.mean(shares) == approx(expected, abs=4 * np.sqrt(expected / (30 * 72 * 64)))


def test_accuracy_counts_the_trips_that_a_narrow_corridor_misleads(monkeypatch):
    links = network(from_node=1, to_node=2, free_flow_time=[10, 14])
    sue = pp.ProbitSUE(links, {(1, 2): 1}, beta=0.3, routes="all", errors="normal", draws=40_000)
    assert sue.solve().accuracy(3).uncovered == 0
    monkeypatch.setattr(budget, "corridor_deviations", lambda draws: 1.0)
    narrow = sue.replace().solve()
    assert narrow.links.flow[2] == 0
    assert narrow.accuracy(3).uncovered == approx(norm.cdf(-4 / np.sqrt(7.2)), abs=0.016)  # four errors


def test_common_draws_cancel_between_designs_whose_corridors_differ():
    """A toll on the first leg brings its other road into the corridor, and leaves the second leg alone."""
    links = network(from_node=[1, 1, 2, 2], to_node=[2, 2, 3, 3], free_flow_time=[10, 40, 10, 11])
    base = pp.ProbitSUE(links, {(1, 3): 1}, beta=0.3, routes="all", draws=256).solve()
    tolled = base.resolve(toll={1: 30})
    assert base.links.flow[2] == 0 < tolled.links.flow[2]
    assert tolled.links.flow[3] == approx(base.links.flow[3], abs=1e-7)


@pytest.mark.parametrize("has_slopes", [False, True])
def test_replicates_that_share_their_rankings_are_those_taken_alone(has_slopes):
    roads, trips = pp.datasets.town(64)
    sue = pp.ProbitSUE(roads, trips.assign(no_travel_cost=9.0), beta=0.3, routes="all", draws=512)
    loading, costs, weights = sample_of(sue.solve())
    replicates = [Replicate(number, 1 / 4, has_slopes=has_slopes) for number in range(1, 5)]
    for together, replicate in zip(loading.replicates(costs, weights, replicates), replicates, strict=True):
        alone = loading.redrawn(costs, weights, replicate)
        for own in (together, replace(together)):
            found, expected = (each.at(1.01 * costs, weights) for each in (own, alone))
            assert found.gradient == approx(expected.gradient, rel=1e-9, abs=1e-9)
            assert found.expected_cost == approx(expected.expected_cost, rel=1e-9)
