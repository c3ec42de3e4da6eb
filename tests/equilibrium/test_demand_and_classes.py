import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomo_probit as pp
from tests.cases import error, imbalance, pair, town

ROUTES = pytest.mark.parametrize("routes", ["auto", "all"])


def in_classes(demand, **shares):
    return pd.concat(
        [demand.assign(user_class=name, demand=share * demand.demand) for name, share in shares.items()]
    )


@ROUTES
def test_a_very_high_no_travel_cost_gives_fixed_demand(routes):
    links, demand = pp.datasets.town()
    found = pp.ProbitSUE(links, demand.assign(no_travel_cost=1e6), beta=0.3, routes=routes).solve()
    fixed = town(routes=routes).solve()
    stated = fixed.accuracy(12)
    assert error(found.links.flow, fixed.links.flow) < 2.5 * stated.flow_error
    assert found.trips == approx(demand.demand.sum())
    allowed = min(6 * stated.consumer_surplus, 5e-4 * abs(fixed.consumer_surplus))
    assert found.consumer_surplus == approx(fixed.consumer_surplus, abs=allowed)


@ROUTES
def test_calibration_gives_the_observed_trips_and_elasticity(routes):
    links, trips = pp.datasets.town()
    options = {"beta": 0.3, "routes": routes}
    demand = pp.calibrate_no_travel(links, trips, elasticity=-0.4, **options)
    found = pp.ProbitSUE(links, demand, **options).solve()
    assert error(found.od.trips, trips.demand) < 0.005
    assert imbalance(found) < 1e-9

    # Without congestion, a rise in the cost of travel is a fall in the cost of not travelling.
    cost = pp.ProbitSUE(links, trips, **options).solve().od.expected_cost.to_numpy()
    flat = pp.Network(
        links.links.assign(free_flow_time=found.links.time, b=0, variance=0.3 * links.links.free_flow_time)
    )
    today = pp.ProbitSUE(flat, demand, routes=routes).solve()
    dearer = today.resolve(
        no_travel_cost=pd.Series((demand.no_travel_cost - 0.02 * cost).to_numpy(), today.od.index)
    )
    assert np.log(dearer.trips / today.trips) / 0.02 == approx(-0.4, rel=0.05)


@pytest.mark.parametrize("options", [{}, {"routes": "all"}, {"beta": 0}])
def test_two_identical_classes_equal_one(options):
    links, demand = pp.datasets.town()
    two = pp.ProbitSUE(links, in_classes(demand, a=0.3, b=0.7), **{"beta": 0.3, **options}).solve()
    one = town(**options).solve()
    noise = 1e-6 if "beta" in options else np.hypot(two.accuracy(6).flow_error, one.accuracy(6).flow_error)
    assert error(two.links.flow, one.links.flow) < 2.5 * noise
    assert two.classes.trips.tolist() == approx([0.3 * one.trips, 0.7 * one.trips])


@ROUTES
def test_a_toll_moves_the_class_with_the_lower_value_of_time_more(routes):
    links, demand = pp.datasets.town()
    classes = {"low": pp.UserClass(value_of_time=0.5), "high": pp.UserClass(value_of_time=2)}
    sue = pp.ProbitSUE(
        links, in_classes(demand, low=0.5, high=0.5), beta=0.3, classes=classes, routes=routes, draws=256
    )
    busiest = sue.solve().links.flow.idxmax()
    fall = (sue.solve().links.loc[busiest] - sue.solve(toll={busiest: 2}).links.loc[busiest])[
        ["flow_low", "flow_high"]
    ]
    assert fall["flow_low"] > max(2 * fall["flow_high"], 0)


@ROUTES
def test_each_class_has_its_own_costs_errors_and_links(routes):
    links = pp.Network(pair().network.links.drop(columns="variance"))
    demand = in_classes(
        pd.DataFrame({"origin": [1], "destination": [2], "demand": [100]}), car=1, van=1, lorry=0.1
    )
    classes = {
        "car": {},
        "van": {"toll_factor": 3, "value_of_time": 2, "beta": 1 / 22},
        "lorry": {"pce": 3, "banned_links": [1]},
    }
    found = pp.ProbitSUE(links, demand, beta=4 / 22, classes=classes, routes=routes).solve(toll={1: 2})
    assert found.links.loc[1, ["flow_car", "flow_van", "flow_lorry"]].tolist() == approx(
        [50, 15.866, 0], abs=0.1
    )
    assert found.links.flow.sum() == approx(230)
    assert found.classes.revenue.tolist() == approx([100, 6 * 15.866, 0], abs=0.6)
    assert found.od.trips[1, 2, "lorry"] == approx(10)


def test_msa_agrees_with_newton_under_classes_and_a_demand_function():
    links, demand = pp.datasets.town(16)
    sue = pp.ProbitSUE(
        links,
        in_classes(demand, car=1, lorry=0.2),
        beta=0.3,
        classes={"car": {}, "lorry": {"pce": 2, "value_of_time": 3, "banned_links": [1]}},
        demand_function=pp.demand_functions.Exponential(0.05, 8),
    )
    newton, msa = sue.solve(toll={5: 3}), sue.solve("msa", iterations=5000, toll={5: 3})
    assert error(msa.links.flow, newton.links.flow) < 0.01
    assert msa.welfare == approx(newton.welfare, rel=0.005)


def cars_and_lorries():
    roads, trips = pp.datasets.town(16, 5)
    return roads, pd.concat(
        trips.assign(user_class=name, demand=trips.demand / 3) for name in ("car", "van", "lorry")
    )


def test_each_class_gets_its_own_elasticity():
    roads, trips = cars_and_lorries()
    wanted = {"car": -0.5, "van": -0.2, "lorry": 0}
    demand = pp.calibrate_no_travel(roads, trips, elasticity=wanted, beta=0.3)
    assert demand.no_travel_cost.isna().tolist() == (demand.user_class == "lorry").tolist()
    found = pp.ProbitSUE(roads, demand, beta=0.3).solve().od
    assert found.trips.tolist() == approx(trips.demand.tolist(), rel=0.02)
    # With times held, a cheaper option not to travel is a dearer trip.
    times = pp.ProbitSUE(roads, trips, beta=0.3).solve()
    held = pp.Network(
        roads.links.assign(free_flow_time=times.links.time, b=0, variance=0.3 * roads.links.free_flow_time)
    )
    dearer = demand.assign(no_travel_cost=demand.no_travel_cost - 0.01 * times.od.expected_cost.to_numpy())
    before, after = (pp.ProbitSUE(held, each).solve().classes.trips for each in (demand, dearer))
    assert (100 * (after / before - 1)).to_dict() == approx(wanted, rel=0.08, abs=1e-6)
    with pytest.raises(pp.InputError, match="elasticity names class bus"):
        pp.calibrate_no_travel(roads, trips, elasticity={"bus": -0.3}, beta=0.3)


@pytest.mark.parametrize(
    "options", [{"beta": 0.3}, {"beta": 0.3, "routes": "all"}, {"beta": 0}, {"scale": 1}], ids=str
)
def test_a_blank_cost_of_not_travelling_always_travels(options, tmp_path):
    roads = pp.Network(pd.DataFrame({"from_node": 1, "to_node": [2, 2, 3], "free_flow_time": [10, 12, 5]}))
    (tmp_path / "od.csv").write_text("origin,destination,demand,no_travel_cost\n1,2,100,\n1,3,50,8\n")
    with pytest.warns(pp.InputWarning, match="everyone travels"):
        demand = pp.read_demand(tmp_path / "od.csv")
    problem = pp.LogitSUE if "scale" in options else pp.ProbitSUE
    sue, tolls = problem(roads, demand, **options), {1: 500, 2: 499, 3: 500}
    found, fixed = sue.solve(toll=tolls), problem(roads, {(1, 2): 100}, **options).solve(toll=tolls)
    assert found.od.trips.tolist() == approx([100, 0], abs=1e-6)
    assert found.links.flow.tolist() == approx(fixed.links.flow.tolist(), abs=0.3)
    assert sue.solve("msa", iterations=20, toll=tolls).trips == approx(100)
    assert sue.solve(built={3: 0}).trips == approx(100)
    with pytest.raises(pp.InputError, match="from 1 to 2.*no route"):
        sue.solve(built={1: 0, 2: 0})
    with pytest.raises(pp.InputError, match="is blank"):
        sue.solve(no_travel_cost={(1, 2): 9})


def test_a_discount_beyond_the_toll_is_blamed_on_its_class():
    roads, trips = cars_and_lorries()
    sue = pp.ProbitSUE(roads, trips, beta=0.3, charges={"centre": pp.Area([1, 2])}, routes="all")
    design = {"toll": {"centre": 0.4}, "class_toll": {("van", "centre"): -0.5}}
    for given in (design, dict(reversed(design.items()))):
        with pytest.raises(pp.InputError, match=r"(?=.*class_toll)(?=.*class van)(?=.*0\.4)(?=.*-0\.5)"):
            sue.solve(**given)
