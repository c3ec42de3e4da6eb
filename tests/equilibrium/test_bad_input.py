import numpy as np
import pandas as pd
import pytest

import pyomo_probit as pp
from tests.cases import network, pair, series

LINE = {"from_node": [1, 2], "to_node": [2, 3], "free_flow_time": [1, 2]}
ONE = pd.DataFrame({"origin": [1], "destination": [3], "demand": [5.0]})


@pytest.mark.parametrize(
    ("demand", "options", "message"),
    [
        ({(3, 1): 250}, {}, "250 trips from 3 to 1, but no route joins them. Node 3 has no outgoing link"),
        ({(1, 9): 4}, {}, "4 trips from 1 to 9, but the network has no node 9"),
        ({(1, 3): -1}, {}, "from 1 to 3: demand is -1"),
        ({(1, 3): np.nan}, {}, "from 1 to 3: demand is nan"),
        ({(1, 3): 0}, {}, "no trips"),
        ({1: 3}, {}, "not a pair"),
        ("trips.csv", {}, "read_demand"),
        (pd.concat([ONE, ONE]), {}, "listed twice"),
        (ONE, {"beta": None}, "Give beta"),
        (ONE, {"beta": -1}, "beta is -1"),
        (ONE, {"draws": 0.5}, "draws is 0.5"),
        (ONE, {"value_of_time": 0}, "value_of_time is 0"),
        (ONE, {"distance_weight": 1}, "no length column"),
        (ONE, {"routes": "some"}, "routes is 'some'"),
        (ONE, {"routes": {(1, 3): [[2]]}}, "link 2 does not leave node 1"),
        (ONE, {"routes": {(1, 3): [[1]]}}, "ends at node 2"),
        (ONE, {"routes": {(1, 3): [[1, 2], [1, 2]]}}, "route twice"),
        (ONE, {"routes": {(1, 3): []}}, "from 1 to 3: 5 trips, but routes gives them no route"),
        (ONE, {"demand_function": lambda cost: cost}, "not rise with cost"),
        (ONE.assign(no_travel_cost=9), {"demand_function": np.reciprocal}, "not both"),
        (ONE.assign(user_class="bus"), {"classes": {"car": {}}}, "in class bus: classes has only car"),
        (ONE.assign(user_class="bus"), {"classes": {"bus": {"pce": 0}}}, "Class bus: pce is 0"),
        (ONE.assign(user_class="bus"), {"classes": {"bus": {"banned_links": [2]}}}, "banned links"),
    ],
)
def test_a_bad_problem(demand, options, message):
    with pytest.raises(pp.InputError, match=message):
        pp.ProbitSUE(network(**LINE), demand, **{"beta": 0.3, **options})


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"tolls": {1: 1}}, "tolls is not a design keyword"),
        ({"toll": {9: 1}}, "link 9, which is not in the network"),
        ({"toll": [1]}, "give a dict"),
        ({"toll": {1: np.inf}}, "toll of link 1 is inf"),
        ({"added_capacity": {2: -1}}, "added_capacity of link 2 is -1"),
        ({"variance": {1: -1}}, "variance of link 1"),
        ({"demand": {(1, 3): -2}}, r"demand of the pair \(1, 3\)"),
        ({"demand": {(3, 1): 2}}, "not among the loaded pairs"),
        ({"no_travel_cost": {(1, 3): 2}}, "no_travel_cost column"),
        ({"method": "fw"}, "method is 'fw'"),
        ({"iterations": 5}, "iterations goes with"),
    ],
)
def test_a_bad_design(design, message):
    with pytest.raises(pp.InputError, match=message):
        series().solve(**design)


def test_a_subsidy_may_make_a_cost_negative_only_on_listed_routes():
    assert pair().solve(toll={1: -20}).revenue == pytest.approx(-2000)
    with pytest.raises(pp.InputError, match="cost negative"):
        pair(routes="all").solve(toll={1: -20})


@pytest.mark.parametrize("routes", ["all", "generate"])
def test_memory_is_estimated_before_it_is_taken(routes):
    with pytest.raises(pp.InputError, match="Lower draws.*memory_limit"):
        pp.ProbitSUE(*pp.datasets.town(), beta=0.3, routes=routes, draws=10**9).solve()
    with pytest.raises(pp.InputError, match="over the memory_limit of 0.001 GB"):
        pp.ProbitSUE(*pp.datasets.town(), beta=0.3, routes=routes, memory_limit=1e6).solve()
