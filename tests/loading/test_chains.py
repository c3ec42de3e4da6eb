"""Chains of links as single arcs of the search: no user may be able to tell."""

from itertools import product

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.stats import norm

import pyomo_probit as pp
from pyomo_probit.equilibrium.sue import model_of
from tests.cases import cut, error, imbalance, network, quietly


def chains_of(sue):
    """Each chain of a problem, as a list of its elements' keys."""
    model = model_of(sue)
    members, keys = model.problem.chains.members, model.elements.keys.given
    return [[keys[each] for each in row] for row in np.split(members.indices, members.indptr[1:-1])]


def two_way(*roads, **columns):
    tail, head = np.array(roads).T
    return network(from_node=np.r_[tail, head], to_node=np.r_[head, tail], **columns)


def road_and_bypass(**columns):
    """Links 1 to 3 in series, and link 4 beside them."""
    return network(
        from_node=[1, 2, 3, 1], to_node=[2, 3, 4, 4], **({"free_flow_time": [2, 3, 5, 11]} | columns)
    )


def test_a_two_way_road_is_a_chain_each_way_and_a_dead_end_is_in_none():
    links = two_way((1, 2), (2, 3), (3, 4), (2, 5), (5, 6), free_flow_time=1)
    assert chains_of(pp.ProbitSUE(links, {(1, 4): 1, (4, 1): 1}, beta=0.3)) == [[1, 2, 3], [8, 7, 6]]
    assert chains_of(pp.ProbitSUE(links, {(1, 4): 1, (1, 3): 1}, beta=0.3)) == [[1, 2], [3]]


def test_a_ring_that_no_trip_can_enter_is_in_no_chain():
    links = network(from_node=[1, 3, 4, 5], to_node=[2, 4, 5, 3], free_flow_time=1)
    assert chains_of(pp.ProbitSUE(links, {(1, 2): 1}, beta=0.3)) == [[1]]


@pytest.mark.parametrize("errors", ["normal", "gamma", "censored"])
@pytest.mark.parametrize("variance", [[0.6, 0.9, 1.5, 3], [0.6, 0, 1.5, 3], [6, 0.1, 0.1, 3]])
def test_a_chains_error_is_the_sum_of_its_links(errors, variance):
    links = road_and_bypass(variance=variance)
    sue = pp.ProbitSUE(links, {(1, 4): 1}, routes="all", errors=errors, draws=200_000)
    assert chains_of(sue) == [[1, 2, 3], [4]]
    assert sue.solve().links.flow[1] == approx(brute_force_share(errors, variance), abs=0.005)


def brute_force_share(errors, variance):
    """Of the road in `road_and_bypass`. Its standard error is under 0.0008."""
    time, variance, random = np.array([2, 3, 5, 11]), np.maximum(variance, 1e-12), np.random.default_rng(0)
    normal = random.normal(time, np.sqrt(variance), (400_000, 4))
    gamma = random.gamma(time**2 / variance, variance / time, (400_000, 4))
    cost = {"normal": normal, "censored": normal.clip(0), "gamma": gamma}[errors]
    return np.mean(cost[:, :3].sum(axis=1) < cost[:, 3])


@pytest.mark.parametrize(
    ("errors", "time"),
    [
        *product(["normal", "gamma", "censored"], [[2, 3, 5, 11], [0, 0, 10, 11]]),
        ("gamma", [0.006, 0.009, 0.015, 0.033]),
    ],
)
def test_a_scheme_that_only_splits_a_chain_changes_no_draw(errors, time):
    links = road_and_bypass(free_flow_time=time, variance=0.3 * np.maximum(time, 0.005)).links
    unused = links.loc[[4]].set_axis([5]).assign(from_node=2, free_flow_time=1000.0)
    joined, split = (
        pp.ProbitSUE(pp.Network(own), {(1, 4): 1}, routes="all", errors=errors, draws=256)
        for own in (links, pd.concat([links, unused]).rename_axis("link_id"))
    )
    assert len(chains_of(joined)) == 2 < 3 < len(chains_of(split))
    before, after = (quietly(own.solve).links.flow[1] for own in (joined, split))
    assert 0.1 < before == approx(after, abs=1e-6)


def test_splitting_a_chain_leaves_the_draws_of_staying_home():
    links = road_and_bypass().links
    unused = links.loc[[4]].set_axis([5]).assign(from_node=2, free_flow_time=1000.0)
    trips = pd.DataFrame({"origin": [1], "destination": 4, "demand": 1.0, "no_travel_cost": 10.0})
    joined, split = (
        pp.ProbitSUE(pp.Network(own), trips, beta=0.3, routes="all", draws=256).solve().skims()["time"]
        for own in (links, pd.concat([links, unused]).rename_axis("link_id"))
    )
    assert joined.to_numpy() == approx(split.to_numpy(), rel=1e-6)


def test_a_ban_on_a_link_without_an_error_closes_its_chain():
    classes = {None: pp.UserClass(banned_links=[2])}
    links = road_and_bypass(variance=[1, 0, 1, 1])
    found = pp.ProbitSUE(links, {(1, 4): 1}, classes=classes, routes="all", errors="normal", draws=64).solve()
    assert found.links.flow.tolist() == approx([0, 0, 0, 1])


def test_each_link_of_a_chain_has_its_own_derivatives():
    sue = pp.ProbitSUE(road_and_bypass(), {(1, 4): 1}, beta=0.3, routes="all", errors="normal", draws=400_000)
    slopes = sue.solve().sensitivity(toll=[2], variance=[1, 3]).to_numpy()
    deviation = np.sqrt(0.3 * 21)
    density = norm.pdf(1 / deviation) / deviation
    expected = np.array([-density, -density / deviation**2 / 2, -density / deviation**2 / 2])
    assert slopes == approx(np.outer([1, 1, 1, -1], expected), abs=0.03 * density)


def test_a_subsidy_within_a_two_way_chain_makes_no_negative_cycle():
    links = two_way((1, 2), (2, 3), (3, 4), (1, 4), free_flow_time=[5, 1, 5, 10] * 2)
    sue = pp.ProbitSUE(links, {(1, 4): 1}, beta=0.1, routes="all", errors="normal", draws=200_000)
    found = sue.solve(toll={2: -0.9})
    assert found.links.flow[2] == approx(norm.cdf(-0.1 / np.sqrt(2.1)), abs=0.004)
    assert found.accuracy(3).uncovered == 0


@given(st.integers(0, 10**6))
def test_every_route_of_a_sparse_network_is_a_list_of_whole_chains(seed):
    random = np.random.default_rng(seed)
    ends = [(node, random.integers(max(node - 3, 0), node)) for node in range(1, 14)]
    ends += [(head, tail) for tail, head in ends] + random.integers(14, size=(4, 2)).tolist()
    tail, head = np.array([each for each in ends if each[0] != each[1]]).T
    links = network(from_node=tail, to_node=head, free_flow_time=1)
    zones = random.choice(14, 3, replace=False).tolist()
    trips = {(zones[0], zones[1]): 1, (zones[1], zones[2]): 1}
    chains = {each[0]: each for each in chains_of(pp.ProbitSUE(links, trips, beta=0.3))}
    for pair in trips:
        for path in nx.all_simple_edge_paths(links.to_networkx(), *pair):
            route = [key for *_, key in path]
            assert [link for first in route for link in chains.get(first, [])] == route


def scheme_on_pieces(kind, links):
    """Arguments of `Network`, `ProbitSUE` and `solve` that act in the middle of some cut links.

    The fourth item holds the columns by which such a scheme splits the trips, and their values.
    """
    middle = links.index[links["from_node"].gt(1000) & links["to_node"].gt(1000)][::5].tolist()
    after = links.reset_index().set_index("from_node").loc[links.loc[middle, "to_node"]].iloc[:, 0].tolist()
    turns = pd.DataFrame({"from_link": middle, "to_link": after, "penalty (min)": 1.0})
    classes = {"car": pp.UserClass(), "van": pp.UserClass(value_of_time=2)}
    van_tolls, evening_tolls = ({(part, link): 1.0 for link in middle} for part in ("van", "pm"))
    return {
        "toll": ({}, {}, {"toll": dict.fromkeys(middle, 1.0)}, {}),
        "capacity": ({}, {}, {"added_capacity": dict.fromkeys(middle, 150.0)}, {}),
        "ban": ({}, {"classes": {None: pp.UserClass(banned_links=middle[:1])}}, {}, {}),
        "area": ({}, {"charges": {"centre": pp.Area(middle, toll=1.0)}}, {}, {}),
        "turn": ({"turns": turns}, {}, {}, {}),
        "class": ({}, {"classes": classes}, {"class_toll": van_tolls}, {"user_class": ["car", "van"]}),
        "period": ({}, {"periods": {"am": 1, "pm": 2}}, {"toll": evening_tolls}, {"period": ["am", "pm"]}),
    }[kind]


@pytest.mark.filterwarnings("ignore:The turn table leaves")
@pytest.mark.parametrize("kind", ["toll", "capacity", "ban", "area", "turn", "class", "period"])
@pytest.mark.parametrize("method", ["newton", "msa", "deterministic"])
def test_a_scheme_within_chains_acts_as_it_does_on_single_links(kind, method):
    """A trace of trips to each inner node keeps every link out of the chains."""
    town, trips = pp.datasets.town(9)
    links = cut(town.links, 3)
    inner = {node: 1001 + number for number, node in enumerate(set(links["to_node"]) - set(range(1, 10)))}
    links = links.replace({"from_node": inner, "to_node": inner})
    of_network, of_problem, design, parts = scheme_on_pieces(kind, links)
    roads = pp.Network(links, **of_network)
    closed = links.loc[list(of_problem["classes"][None].banned_links), "to_node"] if kind == "ban" else []
    stops = pd.DataFrame(
        {"origin": 1, "destination": list(set(inner.values()) - set(closed)), "demand": 1e-9}
    )
    options = (
        {"beta": 0, "routes": "all"}
        if method == "deterministic"
        else {"beta": 0.3, "routes": "all", "draws": 16_384}
    )
    demands = [trips, pd.concat([trips, stops])]
    if parts:
        demands = [
            own.assign(demand=own["demand"] / 2).merge(pd.DataFrame(parts), "cross") for own in demands
        ]
    joined, apart = (pp.ProbitSUE(roads, own, **options, **of_problem) for own in demands)
    assert len(chains_of(joined)) < 0.9 * len(chains_of(apart))
    how = {"method": "msa", "iterations": 8000} if method == "msa" else {}
    found, expected = joined.solve(**how, **design), apart.solve(**design)
    assert imbalance(found) < 1e-8
    assert error(found.links.flow, expected.links.flow) < (1e-4 if method == "deterministic" else 0.015)
    assert found.revenue == approx(expected.revenue, rel=1e-3 if method == "deterministic" else 0.02)
