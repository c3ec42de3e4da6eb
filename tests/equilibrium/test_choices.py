"""Choices of destination, mode and frequency, against known answers and a separately written logit."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.stats import lognorm

import pyomo_probit as pp
from tests.cases import busiest, city, error, network, quietly, revenue_model, road_problem, solve

LOADINGS = {"listed": {}, "all": {"routes": "all"}}
TOLERANCE = {"listed": 1e-3, "all": 1e-2}
BUS = pd.DataFrame({"origin": "o", "destination": ["A", "B"], "mode": "bus", "demand": [40, 10]})
SHOPS = {
    "destination first": {
        "choices": {"destination": 0.1, "mode": 0.05, "frequency": 0.01},
        "flows": [22.972452, 73.985704, 61.772927],
        "slopes": [-6.774417, 6.027218, 0.437720],
        "bus and surplus": [50.621434, -64.748355],
        "revenue": [3.245073, 69.238241],
        "welfare": [1.574657, 14.020509],
        "neutral fare": [-1.282261, 53.280451, 2.974734],
    },
    "mode first": {
        "choices": {"destination": 0.05, "mode": 0.1},
        "flows": [23.048758, 74.392843, 60.859620],
        "slopes": [-6.773697, 6.143351, 0.209966],
        "bus and surplus": [51.698779, -63.872962],
        "revenue": [3.251698, 69.485525],
        "welfare": [1.611599, 14.619321],
        "neutral fare": [-1.198601, 56.382518, 3.160079],
    },
}


def shops(**options):
    links = network(
        from_node="o",
        to_node=["A", "A", "B"],
        free_flow_time=[10, 12, 15],
        delay=[0.05, 0, 0.02],
        power=1,
        variance=[4, 5, 3],
    )
    return pp.ProbitSUE(links, {("o", "A"): 100, ("o", "B"): 60}, **options)


def jobs(**options):
    ends = {"from_node": [1, 1, 2, 2], "to_node": [3, 4, 3, 4]}
    links = network(**ends, free_flow_time=[5, 9, 9, 5], delay=0.05, power=1)
    return pp.ProbitSUE(links, dict(zip(zip(*ends.values()), [70, 30, 20, 80])), **{"beta": 0.3, **options})


@pytest.mark.parametrize("loading", LOADINGS)
@pytest.mark.parametrize("case", SHOPS)
def test_shops(case, loading):
    known, rel = SHOPS[case], TOLERANCE[loading]
    today = shops(**LOADINGS[loading])
    sue = today.with_choices(other_modes=BUS, **known["choices"])
    base, found = sue.solve(), sue.solve(toll={1: 3})
    assert base.links.flow.tolist() == approx(today.solve().links.flow.tolist(), rel=1e-9)
    assert [base.consumer_surplus, base.revenue, base.modes.trips["bus"]] == approx([0, 0, 50], abs=1e-6)
    assert error(found.links.flow, known["flows"]) < rel
    assert error(found.sensitivity(toll=[1]).iloc[:, 0], known["slopes"]) < 2 * max(rel, 0.005)
    assert [found.modes.trips["bus"], found.consumer_surplus] == approx(known["bus and surplus"], rel=rel)
    assert found.od.consumer_surplus.isna().all()


@pytest.mark.parametrize("loading", LOADINGS)
@pytest.mark.parametrize("case", SHOPS)
def test_the_best_schemes_for_the_shops(case, loading, ours):
    known, rel = SHOPS[case], TOLERANCE[loading]
    sue = shops(**LOADINGS[loading]).with_choices(other_modes=BUS, **known["choices"])
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=[1], fare=["bus"])
    m.sue.fare.fix()
    m.best = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    for name in ("revenue", "welfare"):
        m.best.expr = m.sue.component(name)
        solve(m, ours)
        assert m.sue.toll[1].value == approx(known[name][0], rel=max(rel, 0.003))
        assert m.best() == approx(known[name][1], rel=rel)
    m.sue.toll[1].fix(3)
    m.sue.fare.unfix()
    m.neutral = pyo.Constraint(expr=m.sue.revenue == m.sue.today.revenue)
    quietly(solve, m, ours)
    fare, riders, surplus = known["neutral fare"]
    assert [m.sue.fare["bus"].value, m.sue.mode_trips["bus"].value] == approx([fare, riders], rel=rel)
    assert m.sue.consumer_surplus.value == approx(surplus, abs=65 * rel / 3)  # It is what is left of 65.


@pytest.mark.parametrize("options", [{}, {"routes": "all"}, {"beta": 0}], ids=str)
@pytest.mark.parametrize(
    ("is_fixed", "trips", "surplus"),
    [
        (False, [57.418191, 42.581809, 20, 80], -238.023922),
        (True, [64.385016, 35.614984, 25.614984, 74.385016], -244.031114),
    ],
)
def test_jobs(options, is_fixed, trips, surplus):
    sue = jobs(**options).with_choices(destination=0.2, fixed_arrivals=is_fixed)
    found = sue.solve(toll={1: 4})
    assert [*found.od.trips, found.consumer_surplus] == approx([*trips, surplus], rel=1e-5)
    arrivals = found.change_from(sue.solve()).destinations
    assert arrivals.after.tolist() == approx([trips[0] + trips[2], trips[1] + trips[3]], rel=1e-5)


@pytest.mark.parametrize("loading", LOADINGS)
def test_both_solvers_find_the_most_revenue_from_commuters(loading, ours):
    sue = jobs(**LOADINGS[loading]).with_choices(destination=0.2, fixed_arrivals=True)
    m = revenue_model(sue, most=60)
    solve(m, ours)
    best = m.sue.toll[1].value
    assert m.revenue() >= max(sue.solve(toll={1: best * factor}).revenue for factor in (0.97, 1.03))


def test_anaheim_within_its_stated_errors():
    sue = pp.ProbitSUE(*city("Anaheim"), beta=0.3).with_choices(destination=0.1)
    totals = sue.solve(toll=dict.fromkeys([307, 297, 223, 103, 187], 3)).change_from(sue.solve()).totals
    for name, known in {"total_time": -2250, "revenue": 51_220, "consumer_surplus": -58_680}.items():
        assert totals.change[name] == approx(known, abs=4 * np.hypot(totals.standard_error[name], 20))
        assert totals.standard_error[name] < 200


# Random towns

KINDS = {
    "generate": {"beta": 0.3, "routes": "generate", "draws": 256},
    "all": {"beta": 0.3, "routes": "all", "draws": 2048},
    "deterministic": {"beta": 0},
    "logit": {"scale": 0.3},
}
VALUES = {"car": 0.5, "van": 2.0}
NESTINGS = [  # destination, mode, frequency and fixed arrivals
    (0.2, 0.1, 0.03, False),
    (0.08, 0.25, 0.05, False),
    (0.2, 0, 0.05, False),
    (0, 0.2, 0, False),
    (0, 0, 0.1, False),
    (0.3, 0.1, 0, True),
    (0.1, 0.2, 0, True),
    (0.2, 0, 0, True),
]


def town(seed, kind, values=VALUES):
    """Two classes with different nestings, trips within zones, empty cells, and two other modes."""
    random = np.random.default_rng(seed)
    roads, trips = pp.datasets.town(9, 4, seed=seed)
    within = trips.drop_duplicates("origin").assign(destination=lambda table: table.origin)
    trips = pd.concat([trips, within])
    trips = pd.concat(trips.assign(user_class=name) for name in VALUES).reset_index(drop=True)
    trips["demand"] *= 0.5 * random.random(len(trips)) * (random.random(len(trips)) > 0.1)
    others = pd.concat(
        trips.sample(frac=0.6, random_state=seed + number).assign(mode=mode, margin=number / 2)
        for number, mode in enumerate(["bus", "rail"])
    )
    others["demand"] = 100 * random.random(len(others))
    nestings = dict(zip(VALUES, (NESTINGS[(seed + 3 * number) % len(NESTINGS)] for number in range(2))))
    choices = {
        name: {key: own[place] for key, own in nestings.items()}
        for place, name in enumerate(["destination", "mode", "frequency"])
    }
    classes = {"car": {"value_of_time": values["car"]}, "van": {"value_of_time": values["van"], "pce": 2}}
    problem = pp.LogitSUE if kind == "logit" else pp.ProbitSUE
    today = quietly(problem, roads, trips, classes=classes, **KINDS[kind])
    fixed = [name for name, own in nestings.items() if own[3]]
    sue = quietly(today.with_choices, **choices, other_modes=others, fixed_arrivals=fixed)
    tolled = quietly(sue.solve).links.flow.nlargest(2).index.tolist()
    return sue, pd.concat([trips.assign(mode="car"), others], ignore_index=True), nestings, tolled


def choose(table, levels):
    """The composite change of a table's rows, and each one's share. The first level is chosen first."""
    if not levels:
        return table.change.item(), pd.Series(1.0, table.index)
    (column, k), *lower = levels
    parts = [(own.demand.sum() / table.demand.sum(), *choose(own, lower)) for _, own in table.groupby(column)]
    composite = -np.log(sum(p * np.exp(-k * d) for p, d, _ in parts)) / k
    return composite, pd.concat(p * np.exp(-k * (d - composite)) * shares for p, d, shares in parts)


def nested_logit(table, destination, mode, frequency, is_fixed):
    """One class's trips and surplus in time, from today's `demand` and each row's `change` in cost."""
    sensitivities = {"destination": destination, "mode": mode}
    levels = sorted(((name, k) for name, k in sensitivities.items() if k), key=lambda level: level[1])
    apart = ["origin", *(name for name, k in sensitivities.items() if not k)]
    shadow, arrivals = 0 * table.demand, table.groupby("destination").demand.transform("sum")
    while True:
        trips, surplus = 0 * table.demand, 0
        for _, own in table.assign(change=table.change + shadow).groupby(apart):
            composite, shares = choose(own, levels)
            trips[shares.index] = own.demand.sum() * np.exp(-frequency * composite) * shares
            surplus += own.demand.sum() * (
                np.expm1(-frequency * composite) / frequency if frequency else -composite
            )
        excess = np.log(trips.groupby(table.destination).transform("sum") / arrivals)
        if not is_fixed or excess.abs().max() < 1e-8:
            return trips, surplus + shadow @ trips
        shadow += excess / destination


@pytest.mark.parametrize("seed", range(len(NESTINGS)))
def test_trips_are_a_fixed_point_of_the_logit(seed):
    sue, table, nestings, tolled = town(seed, list(KINDS)[seed % len(KINDS)])
    fares = {"bus": -0.7, "rail": 1.2}
    before, after = quietly(sue.solve), quietly(sue.solve, toll=dict.fromkeys(tolled, 1.5), fare=fares)
    keys = ["origin", "destination", "user_class"]
    table = table[table.demand > 0].join(
        (after.od.expected_cost - before.od.expected_cost).rename("roads"), on=keys
    )
    by_fare = table["mode"].map(fares) / table.user_class.map(VALUES)
    table["change"] = by_fare.fillna(table.roads).fillna(0)
    for name, own in table.groupby("user_class"):
        table.loc[own.index, "trips"], surplus = nested_logit(own, *nestings[name])
        assert after.classes.consumer_surplus[name] == approx(VALUES[name] * surplus, rel=1e-5)
    cars = table.query("mode == 'car' and origin != destination").set_index(keys).trips
    assert after.od.trips.tolist() == approx(cars.reindex(after.od.index, fill_value=0).tolist(), rel=1e-5)
    assert before.od.trips.tolist() == approx(before.od.demand.tolist(), rel=1e-6)
    riders = table.query("mode != 'car'")
    assert after.modes.trips.to_dict() == approx(riders.groupby("mode").trips.sum().to_dict(), rel=1e-5)
    paid = riders["mode"].map(fares) @ riders.trips + riders.margin @ (riders.trips - riders.demand)
    vehicles = after.links.loc[tolled, ["flow_car", "flow_van"]].to_numpy().sum()
    assert after.revenue == approx(1.5 * vehicles + paid, rel=1e-5)
    arrivals = quietly(after.change_from, before).destinations
    assert arrivals.after.to_dict() == approx(table.groupby("destination").trips.sum().to_dict(), rel=1e-5)


@pytest.mark.parametrize("seed", range(len(NESTINGS)))
def test_derivatives_agree_with_differences(seed):
    values = VALUES | {"car": lognorm(0.4, scale=0.5)} if seed % 2 else VALUES
    sue, _, _, tolled = town(seed, ["all", "generate", "logit"][seed % 3], values)
    box = pp.ProbitGreyBox(sue, toll=tolled, fare=["bus", "rail"], added_capacity=tolled[:1])
    at, steps = np.array([0.05, 0.1, -0.3, 0.2, 10]), 1e-4 * np.array([1, 1, 1, 1, 100])
    weights = (
        np.random.default_rng(seed).normal(size=box.n_outputs()) * box.get_output_constraint_scaling_factors()
    )
    box.set_output_constraint_multipliers(weights)

    def differences(function):
        def value(inputs):
            box.set_input_values(inputs)
            return function()

        return np.column_stack(
            [(value(at + step) - value(at - step)) / 2 / step.sum() for step in np.diag(steps)]
        )

    slopes = differences(box.evaluate_outputs)
    bends = differences(lambda: weights @ box.evaluate_jacobian_outputs().toarray())
    box.set_input_values(at)
    assert error(box.evaluate_jacobian_outputs().toarray(), slopes) < 1e-5
    assert error(box.evaluate_hessian_outputs().toarray(), np.tril(bends)) < 1e-4
    tracker = box._tracker  # Our own solvers go by the adjoint.
    assert error(tracker.gradient(weights, 1e-11), weights @ slopes) < 1e-5
    revenue = np.array(box.output_names()) == "revenue"
    assert error(tracker.gradient(1.0 * revenue, 1e-11), revenue @ slopes) < 1e-5


@pytest.mark.parametrize("seed", range(0, len(NESTINGS), 2))
def test_at_constant_times_the_surplus_falls_by_the_payers(seed):
    sue, _, _, tolled = town(seed, "generate", VALUES | {"car": lognorm(0.4, scale=0.5)})
    free = pp.Network(sue.network.links.assign(b=0))
    sue = quietly(sue.replace, network=free)
    box = pp.ProbitGreyBox(sue, toll=tolled[:1], fare=["bus"])

    def outputs(*inputs):
        box.set_input_values(inputs)
        return pd.Series(box.evaluate_outputs(), box.output_names())

    here = outputs(0.5, 1)
    payers = sum(here[f"class_flow[{name},{tolled[0]}]"] for name in VALUES)
    assert (outputs(0.501, 1) - outputs(0.499, 1)).consumer_surplus / 0.002 == approx(-payers, rel=1e-4)
    assert (outputs(0.5, 1.001) - outputs(0.5, 0.999)).consumer_surplus / 0.002 == approx(
        -here["mode_trips[bus]"], rel=1e-4
    )


@pytest.mark.parametrize(("seed", "kind"), [(0, "all"), (5, "all"), (1, "logit")])
def test_msa_reproduces_today_and_agrees_with_newton(seed, kind):
    sue, _, _, tolled = town(seed, kind)
    base = quietly(sue.solve, "msa", iterations=40)
    assert base.od.trips.tolist() == approx(base.od.demand.tolist(), rel=1e-9)
    design = {"toll": dict.fromkeys(tolled, 1.5), "fare": {"bus": -1}}
    averaged, exact = quietly(sue.solve, "msa", iterations=600, **design), quietly(sue.solve, **design)
    stated = quietly(averaged.accuracy, 6)
    assert error(averaged.links.flow, exact.links.flow) < 4 * stated.flow_error + 0.003
    assert averaged.consumer_surplus == approx(
        exact.consumer_surplus, abs=5 * stated.consumer_surplus, rel=0.01
    )
    assert averaged.modes.trips.tolist() == approx(exact.modes.trips.tolist(), rel=0.01)


# Errors


def test_stated_errors_match_the_spread_over_seeds():
    """Today's costs are sampled again in each replicate, or their noise would not cancel."""
    sue = shops(routes="all", draws=256).with_choices(
        destination=0.3, mode=0.1, frequency=0.05, other_modes=BUS
    )
    found, stated = [], []
    for seed in range(24):
        own = sue.replace(seed=seed)
        change = own.solve(toll={1: 1}).change_from(own.solve())
        rows = pd.concat(
            [change.totals.loc[["consumer_surplus", "trips"]], change.modes, change.destinations]
        )
        found.append(rows.change)
        stated.append(rows.standard_error)
    ratio = np.std(found, axis=0, ddof=1) / np.sqrt(np.mean(np.square(stated), axis=0))
    assert ((ratio > 0.35) & (ratio < 1.6)).all()


def test_today_has_no_error_in_its_trips():
    sue = town(0, "all")[0]
    stated, scheme = quietly(sue.solve).accuracy(4), quietly(sue.solve, toll={1: 3}).accuracy(4)
    assert stated.trips < 0.05 * scheme.trips + 1e-5 * sue.solve().trips
    assert stated.flow_error > 0


# Schemes and forecasts


@pytest.mark.parametrize("options", [{}, {"routes": "all"}, {"beta": 0}], ids=str)
def test_another_network_pivots_from_today(options):
    sue = jobs(**options).with_choices(destination=0.2)
    slower = pp.Network(sue.network.links.assign(free_flow_time=[9, 9, 9, 5]))
    found = sue.replace(network=slower).replace(seed=3).solve()
    assert found.od.trips.tolist() == approx([57.418191, 42.581809, 20, 80], rel=1e-3)
    assert found.change_from(sue.solve()).totals.change["consumer_surplus"] == approx(-238.02, rel=1e-3)


def test_a_forecast_keeps_todays_costs_even_for_a_pair_that_was_empty():
    today = jobs().replace(demand={(1, 3): 70, (2, 3): 20, (2, 4): 80})
    found = today.with_choices(destination=0.2).replace(demand={(1, 3): 70, (1, 4): 30, (2, 4): 80}).solve()
    first, second, third = found.od.trips
    assert first / second == approx(70 / 30 * np.exp(-0.2 * 0.05 * (first - 70 - second)))
    assert (first + second, third) == approx((100, 80))


def test_perception_applies_to_today_as_well():
    today = pp.ProbitSUE(*pp.datasets.town(9, 4), beta=0.3)
    for changed in ({"beta": 1}, {"beta": 0}, {"routes": "all", "draws": 64, "errors": "censored"}):
        found = quietly(today.with_choices(destination=0.2).replace(**changed).solve)
        assert error(found.links.flow, quietly(today.replace(**changed).solve).links.flow) < 1e-6


def test_a_spread_of_values_may_replace_one_value():
    sue = shops().with_choices(destination=0.1).replace(value_of_time=lognorm(0.3))
    assert sue.solve().od.trips.tolist() == approx([100, 60], rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"routes": "all"}, {"beta": 0}], ids=str)
def test_a_pair_that_is_cut_off_loses_its_trips_to_the_others(options):
    sue = jobs(**options).with_choices(destination=0.2)
    removed = sue.replace(network=pp.Network(sue.network.links.drop(2))).solve()
    surplus = 100 / 0.2 * np.log(0.7 * np.exp(-0.2 * 0.05 * 30))
    for found in (sue.solve(built={2: 0}), removed):
        assert (found.od.trips[1, 3], found.trips, found.consumer_surplus) == approx(
            (100, 200, surplus), rel=1e-4
        )


def test_a_link_is_chosen_for_its_welfare():
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=jobs().with_choices(destination=0.2), built=[1, 2], toll=[4])
    m.one = pyo.Constraint(expr=m.sue.built[1] + m.sue.built[2] <= 1)
    m.welfare = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    quietly(solve, m, "probit_minlp")
    assert m.sue.built.extract_values() == {1: 1, 2: 0}


def test_it_survives_a_pickle():
    found = shops(routes="all").with_choices(mode=0.1, other_modes=BUS).solve(toll={1: 2})
    again = pickle.loads(pickle.dumps(found))
    assert again.resolve(fare={"bus": -1}).modes.equals(found.resolve(fare={"bus": -1}).modes)


def test_surpluses_of_different_zeros_are_not_compared():
    today = shops()
    sue = today.with_choices(destination=0.1)
    moved = today.replace(network=pp.Network(today.network.links.assign(toll=1))).with_choices(
        destination=0.1
    )
    for other, words in (
        (today, "Only one side"),
        (sue.replace(destination=0.2), "choices"),
        (moved, "choices"),
    ):
        with pytest.warns(UserWarning, match=words):
            totals = sue.solve(toll={1: 1}).change_from(other.solve()).totals
        assert totals.change.isna().tolist() == [False, False, False, True, True]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: shops().with_choices(destination=-0.1), "destination is -0.1"),
        (
            lambda: shops().with_choices(destination=0.1, frequency=0.2),
            "frequency is 0.2, which is above dest",
        ),
        (lambda: shops().with_choices(mode=0.1), "no other mode"),
        (lambda: shops().with_choices(destination={"van": 0.1}), "names class van"),
        (lambda: shops().with_choices(destination=0.1, fixed_arrivals=["van"]), "names class van"),
        (lambda: shops().with_choices(destination=0.1, fixed_arrivals="van"), "list of classes"),
        (lambda: shops().with_choices(frequency=0.1, fixed_arrivals=True), "needs frequency=0"),
        (lambda: shops().with_choices(other_modes=BUS.assign(origin="p")), "bus from p to A.*no zone p"),
        (lambda: shops().with_choices(other_modes=BUS.assign(user_class="van")), "class van.*no classes"),
        (lambda: shops().with_choices(other_modes=BUS.assign(destination="A")), "listed twice"),
        (lambda: shops().with_choices(other_modes=BUS.assign(demand=-1)), "demand is -1"),
        (lambda: shops().with_choices(other_modes=BUS.drop(columns="mode")), "no column mode"),
        (
            lambda: shops(demand_function=lambda cost: 1 / cost).with_choices(),
            "combined with demand_function",
        ),
        (lambda: pp.ProbitSUE(*pp.datasets.two_links()).with_choices(), "combined with no_travel_cost"),
        (lambda: shops().solve(fare={"bus": 1}), "fare needs other modes"),
        (lambda: shops().with_choices(other_modes=BUS).solve(fare={"tram": 1}), "mode tram"),
        (lambda: shops().with_choices().solve(demand={("o", "A"): 1}), r"replace\(demand"),
        (lambda: jobs().with_choices(destination=0.1).solve(built={1: 0, 2: 0}), "from 1 to 3.*no other way"),
        (lambda: jobs().with_choices(frequency=0.1).solve(built={1: 0, 2: 0}), "from 1 to 3.*no other way"),
        (lambda: jobs().with_choices().solve(built={1: 0}), "from 1 to 3.*no other way"),
        (
            lambda: jobs().with_choices(destination=0.1, fixed_arrivals=True).solve(built={1: 0, 3: 0}),
            "to 3.*fixed_arrivals needs them",
        ),
        (
            lambda: jobs().with_choices().replace(network=pp.Network(jobs().network.links.drop(2))),
            "from 1 to 4.*cut them off",
        ),
    ],
)
def test_what_means_nothing_is_refused(make, words):
    with pytest.raises(pp.InputError, match=words):
        make()


def test_a_column_of_other_modes_that_is_not_used_is_named():
    with pytest.warns(pp.InputWarning, match="fare"):
        shops().with_choices(other_modes=BUS.assign(fare=2))


def test_calibration_fits_today_and_keeps_the_choices():
    truth = pp.ProbitSUE(*pp.datasets.town(9, 4), beta=0.5)
    sue, counts = truth.replace(beta=0.2).with_choices(destination=0.1), truth.solve().links.flow
    fit = pp.calibrate(sue, counts)
    assert fit.estimates.value["beta"] == approx(0.5, rel=0.02)
    assert fit.sue.solve().consumer_surplus == approx(0, abs=1e-3)
    with pytest.raises(pp.InputError, match="pivots from"):
        pp.calibrate(sue.replace(value_of_time=2), counts)


def test_precision_and_continuation_apply_to_today_as_well():
    sue = shops(routes="all", draws=64).with_choices(other_modes=BUS, **SHOPS["mode first"]["choices"])
    m = revenue_model(sue)
    stated = solve(m, precision=0.02).solver.optimum_error
    assert m.revenue() == approx(SHOPS["mode first"]["revenue"][1], abs=4 * stated)
    assert m.sue.today.mode_trips["bus"].value == approx(50)
    m.sue.toll.setub(1e-6)
    m.sue.toll[1].value = 0
    m.revenue.expr = m.sue.trips
    assert quietly(pp.continuation, m, [9]).revenue.tolist() == approx([160])


@pytest.mark.slow
@pytest.mark.parametrize("choices", [{}, {"frequency": 0.02}, {"fixed_arrivals": True}], ids=str)
@pytest.mark.parametrize("name", ["Anaheim_x6", "Terrassa-Asym"])
def test_gridlock_settles(name, choices):
    """A link that no route avoids is stiff through demand alone, which the linear solver must know."""
    today = quietly(road_problem, name)
    found = today.with_choices(destination=0.1, **choices).solve(toll=dict.fromkeys(busiest(today, 5), 30))
    assert found.residual < 1e-10
    assert found.consumer_surplus < 0 < found.revenue
