"""`replace`, against the same problem stated afresh."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.stats import lognorm

import pyomo_probit as pp
from tests.cases import busiest, network, quietly, solve, town

ROADS = network(
    from_node=1, to_node=2, free_flow_time=[10, 12], length=[3, 2], capacity=60, b=0.15, toll=[1, 0]
)
TRIPS = pd.DataFrame({"origin": 1, "destination": 2, "demand": [80, 20], "user_class": ["car", "van"]})
GIVEN = {"network": ROADS, "demand": TRIPS, "draws": 256, "classes": {"car": {}, "van": {"value_of_time": 3}}}
CHANGES = [
    {"network": pp.Network(ROADS.links.assign(capacity=30))},
    {"demand": {(1, 2): 50}, "classes": None},
    {"value_of_time": 0.5},
    {"distance_weight": 1},
    {"demand_function": pp.demand_functions.Exponential(0.05)},
    {"routes": {(1, 2): [[2]]}},
    {"preload": {1: 20}},
    {"charges": {"centre": pp.Area([1], 2)}},
]


def flows(sue):
    return quietly(sue.solve).links.flow.tolist()


@pytest.mark.parametrize(
    ("kind", "perception", "changes"),
    [
        *((pp.ProbitSUE, {"beta": 0.3}, each) for each in CHANGES),
        *((pp.ProbitSUE, {"beta": 0.3}, each) for each in ({"beta": 0}, {"seed": 1}, {"draws": 64})),
        (pp.ProbitSUE, {"beta": 0.3}, {"routes": "all", "errors": "gamma"}),
        *((pp.LogitSUE, {"scale": 2}, each) for each in (*CHANGES[:3], {"scale": 1})),
    ],
)
def test_it_is_the_problem_stated_afresh(kind, perception, changes):
    sue = kind(**GIVEN, **perception)
    before = flows(sue)
    other = sue.replace(**changes)
    assert type(other) is kind
    assert flows(other) == flows(kind(**GIVEN | perception | changes)) != before
    assert flows(sue) == flows(sue.replace()) == before


def test_later_edits_and_spent_generators_change_nothing():
    trips, preload, van = TRIPS.copy(), {1: 5}, {"banned_links": [2]}
    routes = {(1, 2): ([link] for link in (1, 2))}
    sue = pp.ProbitSUE(
        ROADS, trips, beta=0.3, preload=preload, routes=routes, classes={"car": {}, "van": van}
    )
    trips["demand"], preload[1] = 1, 50
    van["banned_links"].clear()
    assert flows(sue.replace()) == flows(sue)


@pytest.mark.parametrize(
    ("logit", "changes", "complaint"),
    [
        (False, {"toll": {1: 2}}, "no argument toll"),
        (False, {"scale": 1}, "no argument scale"),
        (False, {"draws": 0}, "draws is 0"),
        (True, {"beta": 1}, "neither beta"),
        (True, {"routes": "all"}, "neither beta"),
        (True, {"scale": None}, "scale is None"),
    ],
)
def test_bad_arguments_are_refused(logit, changes, complaint):
    sue = pp.LogitSUE(**GIVEN, scale=1) if logit else pp.ProbitSUE(**GIVEN, beta=0.3)
    with pytest.raises(pp.InputError, match=complaint):
        sue.replace(**changes)


def test_a_problem_with_lambdas_and_an_executor_pickles():
    charges = {"way": pp.Tollway([1], toll=lambda km: 0.5 * km)}
    with ThreadPoolExecutor(1) as executor:
        sue = pp.ProbitSUE(
            **GIVEN, beta=0.3, charges=charges, demand_function=lambda cost: 1 - cost / 50, executor=executor
        )
        assert flows(pickle.loads(pickle.dumps(sue)).replace()) == flows(sue)


def test_a_warning_points_at_the_users_line():
    with pytest.warns(pp.AccuracyWarning, match="miss the best route") as caught:
        pp.ProbitSUE(**GIVEN, beta=0.3).replace(routes={(1, 2): [[2]]}).solve()
    assert caught[0].filename == __file__


def test_draws_and_demand_can_be_replaced_after_precision():
    roads, trips = pp.datasets.town(9, 3)
    is_kept = trips.origin != trips.origin.iloc[0]
    plain = pp.ProbitSUE(roads, trips[is_kept], beta=0.3, routes="all", draws=64)
    links = busiest(plain, 1)

    def revenue_model(sue):
        m = pyo.ConcreteModel()
        m.sue = pp.ProbitBlock(sue=sue, toll=links)
        m.sue.toll.setub(20)
        m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
        return m

    m = revenue_model(plain)
    assert quietly(solve, m, precision=1e-5).solver.draws > 64
    sue = m.sue.equilibrium().sue
    few, fresh = sue.replace(draws=16), plain.replace(draws=16)
    assert few.solve().links.equals(fresh.solve().links)
    assert quietly(solve, revenue_model(sue.replace(demand=trips))).solver.draws > 64


def test_too_many_modes_are_refused_before_they_are_built():
    sue = town(16, value_of_time=lognorm(0.5), memory_limit=2e8)
    trips = pp.datasets.town(16)[1]
    with pytest.raises(pp.InputError, match="500 other modes, would need .* memory_limit"):
        sue.with_choices(mode=0.1, other_modes=pd.concat(trips.assign(mode=mode) for mode in range(500)))


def test_a_subclass_keeps_its_type_and_its_attributes():
    class Named(pp.ProbitSUE):
        pass

    sue = Named(*pp.datasets.two_links())
    sue.model = "mine"
    other = sue.replace(seed=1)
    assert (type(other), other.model) == (Named, "mine")
