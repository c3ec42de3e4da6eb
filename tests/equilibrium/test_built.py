"""A link that is not built, against the same network without it."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomo_probit as pp
from tests.cases import error, imbalance, network, pair

KINDS = [{"beta": 0}, {"beta": 0.3, "routes": "generate"}, {"beta": 0.3, "routes": "all"}]


@pytest.mark.parametrize("options", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_it_is_as_if_the_link_were_not_there(options, seed):
    links, trips = pp.datasets.town(25, seed=seed)
    sue = pp.ProbitSUE(links, trips, **options)
    closed = sue.solve().links.flow.nlargest(6).index[::2]
    design = {"built": dict.fromkeys(closed, 0)}
    without = pp.ProbitSUE(pp.Network(links.links.drop(closed)), trips, **options).solve()
    for found in (sue.solve(**design), sue.solve().resolve(**design), sue.solve("msa", **design)):
        assert found.links.flow[closed].tolist() == [0, 0, 0]
        assert found.links.index[found.links.built == 0].tolist() == sorted(closed)
        assert error(found.links.flow.drop(closed), without.links.flow) < (
            0.02 if found.method == "msa" else 0.005
        )
        assert imbalance(found) < 1e-9
    found = sue.solve(**design)
    assert error(found.skims().time, without.skims().time) < 0.01
    assert found.resolve(built=dict.fromkeys(closed, 1)).total_time == approx(sue.solve().total_time)


def test_listed_routes_over_a_closed_link_are_left_out():
    found = pair().solve(built={1: False})
    assert found.links.flow.tolist() == [0, approx(100)]
    assert found.routes.links.tolist() == [(2,)]
    assert found.od.expected_cost.iloc[0] == approx(12, abs=1e-3)


@pytest.mark.parametrize("options", [*KINDS, {"beta": 0.3, "routes": {(1, 2): [[1]], (1, 3): [[1, 2]]}}])
def test_a_pair_that_is_cut_off_is_refused_unless_it_may_stay_at_home(options):
    links = network(from_node=[1, 2], to_node=[2, 3], free_flow_time=5, delay=0.01)
    demand = pd.DataFrame({"origin": 1, "destination": [2, 3], "demand": [10, 20]})
    with pytest.raises(pp.InputError, match="from 1 to 3.*20 trips have no route.*not built: 2"):
        pp.ProbitSUE(links, demand, **options).solve(built={2: 0})
    staying = pp.ProbitSUE(links, demand.assign(no_travel_cost=40.0), **options).solve(built={2: 0})
    assert staying.od.trips.tolist() == approx([10, 0], abs=1e-6)
    assert staying.od.expected_cost.iloc[1] == approx(40, abs=0.05)
    falling = pp.demand_functions.Exponential(0.01)
    elastic = pp.ProbitSUE(links, demand, demand_function=falling, **options).solve(built={2: 0})
    assert elastic.od.expected_cost.iloc[1] == np.inf
    assert staying.links.flow[2] == elastic.links.flow[2] == 0


def test_gridlock_sends_no_one_down_a_closed_link():
    links = network(from_node=1, to_node=2, free_flow_time=[1, 1], delay=1, power=12)
    for options in KINDS:
        flow = pp.ProbitSUE(links, {(1, 2): 10}, **options).solve(built={1: 0}).links.flow
        assert flow.tolist() == [0, approx(10)]


def test_built_is_zero_or_one():
    with pytest.raises(pp.InputError, match="built of link 1 is 0.5; it must be 0 or 1"):
        pair().solve(built={1: 0.5})
    with pytest.raises(pp.InputError, match="no derivative"):
        pair().solve().sensitivity(built=[1])
