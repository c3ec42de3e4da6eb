"""Convergence from cold, on awkward and on random networks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import pyomo_probit as pp
from pyomo_probit.equilibrium.solvers import resampling
from tests.cases import error, imbalance, network, rivals_without_errors


@pytest.mark.parametrize(("beta", "factor"), [(1e-5, 1), (1e-3, 3), (0.3, 10), (5, 2)])
def test_heavy_congestion_and_small_variance(beta, factor):
    links, demand = pp.datasets.town()
    demand = demand.assign(demand=factor * demand.demand)
    found = pp.ProbitSUE(links, demand, beta=beta, draws=128, routes="generate").solve()
    assert found.residual <= 1e-9
    assert imbalance(found) < 1e-8
    if beta < 1:
        assert error(found.links.time, pp.ProbitSUE(links, demand, beta=0).solve().links.time) < 2e-3


@pytest.mark.parametrize(("seed", "count", "steepness"), [(0, 4, 1), (1, 4, 1), (2, 4, 1), (3, 8, 100)])
def test_rivals_without_errors_share_their_trips_by_their_delays(seed, count, steepness):
    """The links take no time when empty, so their flows are in inverse proportion to their delays."""
    delay = steepness * np.random.default_rng(seed).uniform(0.005, 0.02, count)
    links = rivals_without_errors(delay)
    found = pp.ProbitSUE(links, {(1, 3): 300}, beta=0.3, routes="all", draws=4000).solve()
    assert found.links.flow[:count].tolist() == approx(300 / delay / (1 / delay).sum(), abs=0.1)


def test_passes_that_run_out_earn_a_warning(monkeypatch):
    monkeypatch.setattr(resampling, "_MOST_STEPS", 0)
    roads, trips = pp.datasets.town(16)
    with pytest.warns(pp.AccuracyWarning, match="sampled too far from these costs"):
        pp.ProbitSUE(roads, trips, beta=0.3, routes="all", draws=20_000).solve()


@pytest.mark.parametrize("routes", ["auto", "all"])
class TestAwkwardLinks:
    @pytest.mark.parametrize(("time", "delay"), [(5, 0.01), (0, 0.01), (0, 0.005), (0, 1e-4)])
    def test_identical_parallel_links_carry_a_third_each(self, routes, time, delay):
        links = network(
            from_node=[1, 1, 1, 2], to_node=[2, 2, 2, 3], free_flow_time=[time] * 3 + [5], delay=delay
        )
        found = pp.ProbitSUE(links, {(1, 3): 300}, beta=0.3, routes=routes).solve()
        assert found.links.flow.tolist() == approx([100, 100, 100, 300], abs=0.3)

    def test_tiny_times_give_no_nan(self, routes):
        braess, demand = pp.datasets.braess()
        links = pp.Network(braess.links.assign(free_flow_time=[1e-8, 50, 50, 1e-8, 10]))
        sue = pp.ProbitSUE(links, demand, beta=1e-3, routes=routes)
        assert sue.solve().links.flow.tolist() == approx([4, 2, 2, 4, 2], abs=0.05)

    def test_free_links_in_both_directions_make_no_loop(self, routes):
        links = network(from_node=[1, 2, 3, 2, 3], to_node=[2, 3, 2, 4, 4], free_flow_time=[1, 0, 0, 2, 2])
        found = pp.ProbitSUE(links, {(1, 4): 10}, beta=0.1, routes=routes).solve()
        assert found.links.flow.tolist() == approx([10, 5, 0, 5, 5], abs=0.03)

    def test_odd_powers_are_finite_at_zero_flow(self, routes):
        links = network(
            from_node=[1, 1, 1, 2, 2, 2], to_node=[2, 2, 2, 1, 1, 1], free_flow_time=[3, 2, 1] * 2,
            capacity=5, b=[0, 0.5, 0.5, 0, 0.5, 0.5], power=[0, 1.5, 16.8, 0, 0.5, 1.5],
        )  # fmt: skip
        box = pp.ProbitGreyBox(
            pp.ProbitSUE(links, {(1, 2): 20}, beta=0.3, routes=routes), added_capacity=range(1, 7)
        )
        box.set_output_constraint_multipliers(np.ones(box.n_outputs()))
        assert np.isfinite(box.evaluate_jacobian_outputs().data).all()
        assert np.isfinite(box.evaluate_hessian_outputs().data).all()
        assert box.evaluate_outputs()[3:6].tolist() == [0, 0, 0]

    @pytest.mark.parametrize(("closed", "flows"), [([1, 2], [0, 0, 7]), ([1], [7, 7, 0])])
    def test_closed_nodes_are_not_crossed(self, routes, closed, flows):
        links = pp.Network(
            network(from_node=[1, 2, 1], to_node=[2, 3, 3], free_flow_time=[1, 1, 50]).links,
            no_through=closed,
        )
        assert pp.ProbitSUE(
            links, {(1, 3): 7}, beta=0.1, routes=routes
        ).solve().links.flow.tolist() == approx(flows, abs=1e-6)


@given(
    st.integers(0, 10**6), st.sampled_from([0, 1e-3, 0.1, 1]), st.sampled_from(["auto", "all"]), st.booleans()
)
def test_random_networks_converge_and_conserve_flow(seed, beta, routes, elastic):
    random = np.random.default_rng(seed)
    nodes, extra = random.integers(3, 9), random.integers(1, 14)
    ring, size = np.arange(nodes), nodes + extra
    links = network(
        from_node=np.r_[ring, random.integers(nodes, size=extra)],
        to_node=np.r_[np.roll(ring, 1), random.integers(nodes, size=extra)],
        free_flow_time=random.uniform(0.5, 10, size) * (random.random(size) > 0.1),
        delay=random.uniform(0, 3, size) * (random.random(size) > 0.1),
        capacity=random.uniform(5, 30, size),
        power=random.choice([1, 1.5, 2, 4, 6], size),
    )
    demand = {(o, (o + random.integers(1, nodes)) % nodes): random.uniform(1, 30) for o in ring}
    function = pp.demand_functions.RandomUtility(25, 30) if elastic else None
    found = pp.ProbitSUE(links, demand, beta=beta, routes=routes, draws=512, demand_function=function).solve()
    assert found.residual <= 1e-9
    assert imbalance(found) < 1e-7


def test_a_time_that_overflows_names_the_link():
    links = network(from_node=[1], to_node=[2], free_flow_time=[1], capacity=1e-9, b=1, power=60)
    for beta in (0, 0.3):
        with pytest.raises(pp.ConvergenceError, match="link 1"):
            pp.ProbitSUE(links, {(1, 2): 1e9}, beta=beta).solve()


def test_refreshing_all_routes_settles_under_heavy_congestion():
    links, demand = pp.datasets.town(256)
    found = pp.ProbitSUE(links, demand.assign(demand=3 * demand.demand), beta=0.3, draws=96).solve()
    assert (found.loading, found.residual <= 1e-9) == ("all", True)
    assert found.accuracy(2).uncovered < 0.01
