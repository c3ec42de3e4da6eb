"""The choice of period, and cars that carry several people, against known answers and another logit."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.stats import lognorm

import pyomo_probit as pp
from tests.cases import HOURS, day, error, network, quietly, solve, town_day
from tests.equilibrium.test_choices import choose
from tests.equilibrium.test_periods import KINDS, problem

DAYS = {
    "destination last": {
        "choices": {"destination": 0.1, "period": 0.07, "mode": 0.05, "frequency": 0.01},
        "flows": [22.834322, 73.252396, 61.269369, 48.750390, 32.132573, 50.556031],
        "totals": [80.560110, -64.480840, 3843.970912],
        "by period": ([1.584520, 0.922488], 18.862363),
        "all day": ([1.255851], 17.645616),
    },
    "period last": {
        "choices": {"period": 0.2, "destination": 0.1, "mode": 0.05},
        "flows": [22.371399, 70.829174, 61.050076, 50.256059, 33.800897, 50.988318],
        "totals": [80.704077, -64.842192, 3851.117427],
        "by period": ([1.585347, 0.909304], 18.625161),
        "all day": ([1.243574], 17.196122),
    },
}
LOADINGS = {"auto": {}, "all": {"routes": "all", "draws": 2**18}}


def choosing(case, routes):
    sue, bus = day(**LOADINGS[routes])
    return sue.with_choices(other_modes=bus, **DAYS[case]["choices"])


@pytest.mark.parametrize("routes", LOADINGS)
@pytest.mark.parametrize("case", DAYS)
def test_the_day_at_a_peak_toll(case, routes):
    sue, slack = choosing(case, routes), 0.01 if routes == "all" else 0.001
    today, found = sue.solve(), sue.solve(toll={("peak", 1): 3})
    assert today.period_links.flow.xs(1, level="link_id").tolist() == approx(
        [46.010361, 48.327004], abs=100 * slack
    )
    assert (today.total_time, today.consumer_surplus) == approx((3882.560420, 0), rel=slack, abs=1e-6)
    assert found.period_links.flow.tolist() == approx(DAYS[case]["flows"], abs=100 * slack)
    totals = [found.modes.trips["bus"], found.consumer_surplus, found.total_time]
    assert totals == approx(DAYS[case]["totals"], rel=max(slack, 0.003))
    assert found.periods.welfare.isna().all() and found.periods.trips.sum() == approx(found.trips)


@pytest.mark.parametrize("routes", LOADINGS)
@pytest.mark.parametrize("design", ["by period", "all day"])
@pytest.mark.parametrize("case", DAYS)
def test_the_days_best_tolls(case, design, routes, ours):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(
        sue=choosing(case, routes), toll=[1] if design == "all day" else [("peak", 1), ("off", 1)]
    )
    m.welfare = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    solve(m, ours)
    tolls, gain = DAYS[case][design]
    assert [each.value for each in m.sue.toll.values()] == approx(
        tolls, rel=0.01 if routes == "all" else 0.003
    )
    assert m.welfare() == approx(gain, rel=0.01 if routes == "all" else 0.002)


def car_shares(**options):
    road = network(from_node=[1], to_node=2, free_flow_time=10)
    bus = pd.DataFrame({"origin": [1], "destination": 2, "mode": "bus", "demand": 500})
    sue = pp.ProbitSUE(road, {(1, 2): 1000}, value_of_time=0.3, **{"beta": 0.3} | options)
    return sue.with_choices(mode=0.05, other_modes=bus, occupancy=1.5)


@pytest.mark.parametrize("options", [{}, {"routes": "all"}, {"beta": 0}])
def test_car_shares(options):
    sue = car_shares(**options)
    tolled, cheaper = sue.solve(toll={1: 3}), sue.solve(fare={"bus": -1})
    assert (tolled.trips, tolled.modes.trips["bus"]) == approx((860.5, 709.3), abs=0.1)
    assert (cheaper.modes.trips["bus"], cheaper.revenue) == approx((599.4, -599.4), abs=0.1)
    change = cheaper.change_from(sue.solve())
    worth = 2000 * 0.2 / 0.05 * np.log(0.75 + 0.25 * np.exp(0.25))  # Each person's time is worth 0.2.
    assert change.benefits[["prices", "total"]].iloc[0].tolist() == approx([worth, worth], rel=1e-3)
    assert (change.modes.after["bus"], change.destinations.after[2]) == approx((599.4, 2000), abs=0.1)


@pytest.mark.parametrize("routes", ["auto", "all"])
def test_the_fare_that_brings_in_the_riders_who_are_wanted(routes, ours):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=car_shares(routes=routes), fare=["bus"])
    m.riders = pyo.Constraint(expr=m.sue.mode_trips["bus"] >= 599.4)
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    solve(m, ours)
    assert (m.sue.fare["bus"].value, m.revenue()) == approx((-1, -599.4), rel=2e-3)


NESTINGS = [  # for each class: destination, mode, period, frequency, and whether arrivals are fixed
    [(0.2, 0.1, 0.05, 0.02, False), (0.05, 0.1, 0.2, 0, False)],
    [(0.1, 0.2, 0.05, 0, True), (0.2, 0.05, 0.1, 0, True)],
    [(0.1, 0, 0.2, 0, True), (0.1, 0.1, 0, 0, True)],
    [(0, 0, 0.1, 0.05, False), (0.1, 0.2, 0, 0.02, False)],
    [(0.1, 0.1, 0.1, 0.1, False), (0.2, 0.1, 0.05, 0, True)],
    [(0.05, 0.2, 0.1, 0, True), (0.1, 0.05, 0.2, 0.01, False)],
]
VALUES, PEOPLE = {"car": 0.5, "van": 2.0}, {"car": 1.4, "van": 1.0}


def town(seed, kind, values=VALUES, constant=False):
    roads, trips = town_day(seed)
    roads = pp.Network(roads.links.assign(b=0.0)) if constant else roads
    random = np.random.default_rng(seed)
    trips = pd.concat([trips, trips.head(1).assign(destination=trips.origin[0])], ignore_index=True)
    riders = pd.concat(
        [
            trips.assign(mode=mode, demand=300 * random.random(len(trips)), margin=0.3)
            for mode in ("bus", "rail")
        ]
    ).sample(frac=0.8, random_state=seed)
    nestings = dict(zip(VALUES, NESTINGS[seed]))
    names = "destination", "mode", "period", "frequency"
    choices = {name: {k: own[n] for k, own in nestings.items()} for n, name in enumerate(names)}
    classes = {"car": {"value_of_time": values["car"]}, "van": {"value_of_time": values["van"], "pce": 2}}
    draws = {"draws": 512} if kind in ("all", "generate") else {}
    sue = problem(
        kind, roads, trips, classes=classes, periods=HOURS, measures={"idle": lambda t, _: t**2}, **draws
    )
    fixed = [name for name, own in nestings.items() if own[-1]]
    sue = quietly(
        sue.with_choices, other_modes=riders, fixed_arrivals=fixed, occupancy={"car": 1.4}, **choices
    )
    drivers = trips.assign(mode="road", demand=trips.demand * trips.user_class.map(PEOPLE))
    busy = quietly(sue.solve).links.flow.nlargest(2).index.tolist()
    return sue, pd.concat([drivers, riders], ignore_index=True), nestings, busy


def people_and_surplus(table, destination, mode, period, frequency, is_fixed):
    """One class's trips and surplus in time, from the people of today's `demand` and each row's `change`."""
    sensitivities = {"destination": destination, "mode": mode, "period": period}
    levels = sorted(((name, k) for name, k in sensitivities.items() if k), key=lambda level: level[1])
    apart = ["origin", *(name for name, k in sensitivities.items() if not k)]
    places = [table.destination, *[table.period] * (not period)]
    shadow, arrivals = 0 * table.demand, table.demand.groupby(places).transform("sum")
    while True:
        trips, surplus = 0 * table.demand, 0
        for _, own in table.assign(change=table.change + shadow).groupby(apart):
            composite, shares = choose(own, levels)
            trips[shares.index] = own.demand.sum() * np.exp(-frequency * composite) * shares
            surplus += own.demand.sum() * (
                np.expm1(-frequency * composite) / frequency if frequency else -composite
            )
        excess = np.log(trips.groupby(places).transform("sum") / arrivals)
        if not is_fixed or excess.abs().max() < 1e-6:
            return trips, surplus + shadow @ trips
        shadow += excess / destination


@pytest.mark.parametrize("seed", range(len(NESTINGS)))
def test_trips_are_a_fixed_point_of_the_logit(seed):
    sue, table, nestings, busy = town(seed, list(KINDS)[seed % len(KINDS)])
    before = quietly(sue.solve)
    after = quietly(
        sue.solve, toll={("pm", busy[0]): 2, busy[1]: 0.5}, fare={("am", "bus"): -0.7, "rail": 0.4}
    )
    assert before.od.trips.tolist() == approx(before.od.demand.tolist(), rel=1e-6)
    keys = ["origin", "destination", "user_class", "period"]
    table = table.join((after.od.expected_cost - before.od.expected_cost).rename("roads"), on=keys)
    people = table.user_class.map(PEOPLE)
    fare = table["mode"].map({"bus": -0.7, "rail": 0.4}) * ((table["mode"] != "bus") | (table.period == "am"))
    table["change"] = (fare * people / table.user_class.map(VALUES)).fillna(table.roads).fillna(0)
    for name, own in table.groupby("user_class"):
        table.loc[own.index, "trips"], surplus = people_and_surplus(own, *nestings[name])
        assert after.classes.consumer_surplus[name] == approx(VALUES[name] / PEOPLE[name] * surplus, rel=1e-3)
    cars = table.assign(trips=table.trips / people).query("mode == 'road'").set_index(keys).trips
    assert after.od.trips.tolist() == approx(cars[after.od.index].tolist(), rel=1e-4)
    riders = table.query("mode != 'road'")
    in_am = riders.query("period == 'am'").groupby("mode").trips.sum()
    assert after.modes.trips_am.to_dict() == approx(in_am.to_dict(), rel=1e-4)
    paid = fare[riders.index] @ riders.trips + riders.margin @ (riders.trips - riders.demand)
    assert after.modes.revenue.sum() == approx(paid, rel=1e-3)


@pytest.mark.parametrize("seed", range(len(NESTINGS)))
def test_derivatives_agree_with_differences(seed):
    values = VALUES | {"car": lognorm(0.4, scale=0.5)} if seed % 2 else VALUES
    sue, _, _, (first, second) = town(seed, ["all", "generate", "logit"][seed % 3], values)
    box = pp.ProbitGreyBox(
        sue,
        toll=[("pm", first), second],
        class_toll=[("am", "van", first)],
        fare=[("md", "bus"), "rail"],
        added_capacity=[first, ("am", second)],
    )
    at, steps = np.array([0.02, 0.01, 0.02, -0.05, 0.02, 4, 3]), 1e-4 * np.array([1, 1, 1, 1, 1, 100, 100])
    weights = (
        np.random.default_rng(seed).normal(size=box.n_outputs()) * box.get_output_constraint_scaling_factors()
    )
    box.set_output_constraint_multipliers(weights)

    def evaluated(inputs):
        box.set_input_values(inputs)
        return np.r_[box.evaluate_outputs(), weights @ box.evaluate_jacobian_outputs().toarray()]

    evaluated(at)
    moves = np.column_stack(
        [(evaluated(at + step) - evaluated(at - step)) / 2 / step.sum() for step in np.diag(steps)]
    )
    slopes, bends = np.split(moves, [box.n_outputs()])
    box.set_input_values(at)
    scaled = steps / steps.min()
    assert error(box.evaluate_jacobian_outputs().toarray() * scaled, slopes * scaled) < 1e-5
    scaled = np.outer(scaled, scaled)
    assert error(box.evaluate_hessian_outputs().toarray() * scaled, np.tril(bends) * scaled) < 1e-4
    assert error(box._tracker.gradient(weights, 1e-11) * steps, weights @ slopes * steps) < 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_the_surplus_falls_by_the_payers_at_constant_times(seed):
    sue, _, _, (link, _) = town(seed, ["all", "generate"][seed % 2], constant=True)
    box = pp.ProbitGreyBox(sue, toll=[("pm", link)], fare=["bus"])
    box.set_input_values([0.7, -0.2])
    slopes = box.evaluate_jacobian_outputs().toarray()[box.output_names().index("consumer_surplus")]
    found = box._tracker.solution.outputs
    payers = found.flow[:, box._tracker.inputs[0].positions].sum()
    riders = box.evaluate_outputs()[box.output_names().index("mode_trips[bus]")]
    assert slopes.tolist() == approx([-payers, -riders], rel=1e-6)


@pytest.mark.parametrize("kind", ["all", "deterministic"])
def test_benefits_add_up_and_a_scheme_pivots_from_today(kind, tmp_path):
    sue, _, _, busy = town(0, kind)
    before = quietly(sue.solve)
    links = sue.network.links
    scheme = quietly(
        sue.replace, network=quietly(pp.Network, links.assign(toll_pm=1.5 * links.index.isin(busy)))
    )
    after = quietly(scheme.solve, fare={("pm", "bus"): -0.3})
    same = quietly(sue.solve, toll={("pm", link): 1.5 for link in busy}, fare={("pm", "bus"): -0.3})
    assert error(after.periods.trips - before.periods.trips, same.periods.trips - before.periods.trips) < 0.05
    after.save(tmp_path / "after.sue")
    change = quietly(
        pp.load(tmp_path / "after.sue", measures=sue._model.description.measures.given).change_from, before
    )
    assert change.periods.change["am", "trips"] > 0 > change.periods.change["pm", "trips"]
    parts = change.period_benefits[["time", "prices"]]
    assert parts.sum().tolist() == approx(change.benefits[["time", "prices"]].sum().tolist())
    _, _, surplus, doubt = change.totals.loc["consumer_surplus"]
    assert (
        parts.to_numpy().sum() == approx(surplus, abs=4 * doubt + 0.005 * abs(surplus))
        and doubt < 0.02 * after.revenue
    )
    assert change.period_benefits.total.isna().all() and np.isnan(change.periods.change["pm", "welfare"])
