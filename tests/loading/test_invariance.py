"""Rewriting a random cyclic network, without changing the model, changes neither flows nor slopes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_probit as pp
from pyomo_probit.loading.all_routes import jobs
from tests.cases import cut, error, imbalance, rivals_without_errors

BETA = 0.3


def random_case(random):
    """A two-way ring with chords, with times from seconds to minutes: 110 to 160 links."""
    nodes, chords = 30, random.integers(50, 100)
    ring, start = np.arange(nodes), random.integers(nodes, size=chords)
    size = 2 * nodes + chords
    links = pd.DataFrame(
        {
            "from_node": np.r_[ring, np.roll(ring, 1), start],
            "to_node": np.r_[np.roll(ring, 1), ring, (start + random.integers(2, 9, chords)) % nodes],
            "free_flow_time": np.exp(random.uniform(np.log(0.1), np.log(6), size)),
            "capacity": random.uniform(200, 900, size),
            "b": 0.15,
            "power": 4,
        },
        index=pd.RangeIndex(1, size + 1, name="link_id"),
    )
    zones = random.choice(nodes, 6, replace=False).tolist()
    return links, {(o, d): random.uniform(20, 200) for o in zones for d in zones if o != d}


def added(links, **columns):
    more = pd.DataFrame({"capacity": 1.0, "b": 0, "power": 1, **columns})
    return pd.concat([links, more.set_axis(links.index.max() + 1 + more.index)]).rename_axis("link_id")


def cutting(links, demand, random):
    return cut(links, random.integers(1, 7, len(links))), demand, 1


def connecting(links, demand, random):
    zones = sorted({origin for origin, _ in demand})
    centroids = [zone + 1000 for zone in zones]
    links = added(links, from_node=zones + centroids, to_node=centroids + zones, free_flow_time=0.0)
    return links, {(o + 1000, d + 1000): trips for (o, d), trips in demand.items()}, 1


def retiming(links, demand, random):
    unit = random.choice([60, 1 / 60, 6e4])
    return links.assign(free_flow_time=unit * links.free_flow_time), demand, unit


def closing(links, demand, random):
    origin, destination = zip(*list(demand)[:3])
    return added(links, from_node=origin, to_node=destination, free_flow_time=1e9), demand, 1


@pytest.mark.slow
@pytest.mark.parametrize("rewrite", [cutting, connecting, retiming, closing])
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_flows_and_slopes_stay_within_their_errors(rewrite, seed):
    random = np.random.default_rng(seed)
    links, demand = random_case(random)
    other_links, other_demand, unit = rewrite(links, demand, random)
    first = pp.ProbitSUE(pp.Network(links), demand, beta=BETA, routes="all").solve()
    second = pp.ProbitSUE(
        pp.Network(other_links), other_demand, beta=BETA * unit, routes="all", seed=1
    ).solve()
    assert imbalance(second) < 1e-9

    stated = np.hypot(*(np.linalg.norm(each.accuracy(6).flow[links.index]) for each in (first, second)))
    assert np.linalg.norm(second.links.flow[links.index] - first.links.flow) < 2.5 * stated
    busiest = first.links.flow.nlargest(10).index
    slopes = unit * second.sensitivity(toll=busiest).loc[links.index]
    assert error(slopes, first.sensitivity(toll=busiest)) < 0.08


@pytest.mark.filterwarnings("ignore::pyomo_probit.AccuracyWarning")
@pytest.mark.parametrize("errors", ["gamma", "censored", "normal"])
@pytest.mark.parametrize("is_elastic", [False, True])
def test_the_size_of_a_bundle_changes_no_bit(monkeypatch, errors, is_elastic):
    """Equal times make routes tie exactly, and normal errors make negative cycles."""
    roads, trips = pp.datasets.town(36)
    links = pp.Network(roads.links.assign(free_flow_time=1.0))
    trips = trips.assign(no_travel_cost=9.0) if is_elastic else trips
    found = []
    for size in (1, 3, 4):
        monkeypatch.setattr(jobs, "BUNDLE", size)
        base = pp.ProbitSUE(links, trips, beta=0.5, routes="all", errors=errors, draws=112).solve()
        found.append(np.c_[base.links.flow, base.sensitivity(toll=[3], variance=[5])])
    assert np.array_equal(found[0], found[1])
    assert np.array_equal(found[0], found[2])


@pytest.mark.parametrize("seed", range(3))
def test_the_solver_judges_noise_in_car_equivalents(seed):
    """Fewer and larger vehicles load the roads alike, so the same passes give the same change."""
    roads, trips = pp.datasets.town(144, 8, seed=seed)

    def change(size):
        classes = {"car": pp.UserClass(pce=size), "lorry": pp.UserClass(pce=2.5 * size, beta=2 * BETA)}
        demand = pd.concat(trips.assign(user_class=name, demand=trips["demand"] / size) for name in classes)
        sue = pp.ProbitSUE(roads, demand, beta=BETA, classes=classes, routes="all", draws=256, seed=seed)
        before = sue.solve()
        after = sue.solve(toll=dict.fromkeys(before.links["flow"].nlargest(5).index, 1))
        return size * after.change_from(before).totals.loc["total_time"].to_numpy()

    usual = change(1)
    for size in (1 / 64, 64):
        assert change(size) == pytest.approx(usual, rel=1e-6)


def test_rivals_without_errors_settle_by_the_same_stages_whatever_a_vehicle_counts_as():
    links = rivals_without_errors(np.random.default_rng(3).uniform(0.5, 2, 8))

    def flows(size):
        trips = pd.DataFrame({"origin": [1], "destination": 3, "demand": 300 / size, "user_class": "car"})
        classes = {"car": pp.UserClass(pce=size)}
        sue = pp.ProbitSUE(links, trips, beta=BETA, classes=classes, routes="all", draws=4000)
        return sue.solve().links["flow"].to_numpy()

    assert flows(64) == pytest.approx(flows(1), rel=1e-12)
