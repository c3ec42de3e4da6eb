"""`assuming`, the surplus of a zone, and the warning of a design that goes far beyond today's costs."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.stats import lognorm

import pyomo_probit as pp
from tests.cases import HOURS, error, pair, quietly, solve, town_day, values
from tests.equilibrium.test_benefits import busy_pair
from tests.equilibrium.test_choices import BUS, LOADINGS, jobs, shops

KINDS = "generate", "all", "deterministic", "logit", "variances"


def by_hand(seed, kind, demand=1, value_of_time=1, beta=1, delay=1, sensitivity=1):
    """A day with every feature, from inputs that are scaled here. Odd seeds have choices, and a new road."""
    roads, trips = town_day(seed)
    links = roads.links.assign(b=roads.links.b * delay, toll=0.3)
    meeting = links.reset_index().merge(links.reset_index(), left_on="to_node", right_on="from_node")
    turns = meeting[["link_id_x", "link_id_y"]].set_axis(["from_link", "to_link"], axis=1).head(3)
    turns = turns.assign(free_flow_time=0.5, capacity=500, b=0.5 * delay, variance=0.2 * beta)
    errors = {"deterministic": {"beta": 0}, "logit": {"scale": 0.4 * beta**0.5}, "variances": {}}
    options = errors.get(kind, {"beta": 0.3 * beta, "routes": kind, "draws": 256})
    if kind == "variances":
        links = links.assign(variance=0.2 * beta * links.length, variance_pm=0.4 * beta * links.length)
    classes = {
        "car": {"value_of_time": lognorm(0.3, scale=0.5 * value_of_time)} if seed % 3 else {},
        "van": {"value_of_time": 2 * value_of_time, "beta": 0.1 * beta if kind in KINDS[:2] else None},
    }
    trips = trips.assign(demand=demand * trips.demand)
    if not seed % 2:
        trips = trips.assign(no_travel_cost=25.0, no_travel_variance=30.0 * beta)
    problem = pp.LogitSUE if kind == "logit" else pp.ProbitSUE
    sue = problem(
        pp.Network(links, turns=turns),
        trips,
        classes=classes,
        value_of_time=value_of_time,
        periods=HOURS,
        **options,
    )
    if not seed % 2:
        return sue
    choices = {
        "destination": {"car": 0.1 * sensitivity},
        "mode": 0.05 * sensitivity,
        "period": 0.07 * sensitivity,
    }
    sue = sue.with_choices(other_modes=trips.assign(mode="bus"), frequency=0.01 * sensitivity, **choices)
    return sue.replace(network=pp.Network(links.assign(capacity=1.3 * links.capacity), turns=turns))


@pytest.mark.parametrize("seed", range(10))
def test_it_is_the_problem_built_from_scaled_inputs(seed, tmp_path):
    kind, random = KINDS[seed % 5], np.random.default_rng(seed)
    names = [
        "demand",
        "value_of_time",
        "delay",
        *["beta"] * (kind != "deterministic"),
        *["sensitivity"] * (seed % 2),
    ]
    factors = dict(zip(names, random.uniform(0.7, 1.3, 5)))
    assumed, built = quietly(
        lambda: (by_hand(seed, kind).assuming(**factors), by_hand(seed, kind, **factors))
    )
    found, same = (quietly(sue.solve, toll={3: 1}, tolerance=1e-9) for sue in (assumed, built))
    assert error(found.period_links.flow, same.period_links.flow) < 1e-3
    assert [found.total_time, found.revenue, found.welfare] == approx(
        [same.total_time, same.revenue, same.welfare], rel=1e-3
    )
    found.save(tmp_path / "found.sue")
    assert quietly(pp.load(tmp_path / "found.sue").sue.solve, toll={3: 1}).total_time == approx(
        found.total_time, rel=1e-4
    )


def test_it_is_another_today_and_not_a_forecast():
    sue = shops().with_choices(destination=0.1, mode=0.05, other_modes=BUS)
    found = sue.assuming(demand=2, delay=1.5).assuming(delay=2).solve()
    assert found.od.trips.tolist() == approx([200, 120]) and found.modes.trips["bus"] == approx(100)
    assert found.links.time[3] == approx(15 + 3 * 0.02 * 120)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: pair().assuming(demand=0), "factor on demand is 0"),
        (lambda: pair().assuming(capacity=2), "capacity is not an assumption"),
        (lambda: pair().assuming(delay=2), "no link's time depends on its flow"),
        (lambda: pair().assuming(sensitivity=2), "nothing but their route"),
        (lambda: pair(beta=0).assuming(beta=2), "deterministic"),
        (lambda: pp.ProbitGreyBox(pair(), toll=[1], zones=[2]), "zones names 2, but no trips"),
        (lambda: pp.ProbitGreyBox(pair(), toll=[1], zones=1), "give a list"),
        (
            lambda: pp.ProbitGreyBox(
                jobs().with_choices(destination=0.2, fixed_arrivals=True), toll=[1], zones=[1]
            ),
            "fixed_arrivals",
        ),
    ],
)
def test_what_means_nothing_is_refused(make, words):
    with pytest.raises(pp.InputError, match=words):
        make()


@pytest.mark.parametrize("loading", LOADINGS)
def test_the_surplus_of_the_commuters_first_origin(loading):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(
        sue=jobs(**LOADINGS[loading]).with_choices(destination=0.2), toll=[1], zones=[1, 2]
    )
    m.sue.toll[1].value = 4
    m.sue.refresh()
    assert values(m.sue.zone_surplus) == approx({1: -238.023922, 2: 0}, abs=0.3)
    assert values(m.sue.today.zone_surplus) == approx({1: 0, 2: 0}, abs=1e-6)


@pytest.mark.parametrize("loading", LOADINGS)
def test_the_demand_at_which_a_link_carries_80(loading, ours):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=busy_pair(**LOADINGS[loading]), demand=[(1, 2)])
    m.room = pyo.Constraint(expr=m.sue.flow[1] <= 80)
    m.most = pyo.Objective(expr=m.sue.demand[1, 2], sense=pyo.maximize)
    solve(m, ours)
    assert m.most() == approx(153.4809, rel=0.003)


@pytest.mark.parametrize("seed", range(6))
def test_zones_add_up_and_their_derivatives_agree_with_differences(seed):
    roads, trips = town_day(seed)
    options = {"beta": 0.3, "routes": ["all", "generate"][seed % 2], "draws": 1024, "periods": HOURS}
    sue = pp.ProbitSUE(roads, trips, value_of_time=lognorm(0.4, scale=0.5) if seed % 3 else 1, **options)
    sue = sue.with_choices(destination=0.1, period=0.05) if seed > 3 else sue
    origins, before = trips.origin.unique().tolist(), sue.solve()
    link = before.links.flow.idxmax()
    box = pp.ProbitGreyBox(sue, toll=[link], zones=[*origins, *((o, "van") for o in origins)])

    def evaluated(toll):
        box.set_input_values([toll])
        return pd.DataFrame(
            {"value": box.evaluate_outputs(), "slope": box.evaluate_jacobian_outputs().toarray()[:, 0]},
            box.output_names(),
        )

    here, up, down = map(evaluated, [0.02, 0.02 + 1e-4, 0.02 - 1e-4])
    every, vans = ([f"zone_surplus[{o}{whose}]" for o in origins] for whose in ("", ",van"))
    assert here.loc[every].sum().tolist() == approx(here.loc["consumer_surplus"].tolist())
    assert here.loc[vans].sum().tolist() == approx(here.loc["class_surplus[van]"].tolist())
    assert error(here.slope[every + vans], (up - down).value[every + vans] / 2e-4) < 1e-4
    zones = before.resolve(toll={link: 0.1}).change_from(before).zones.total.groupby("origin").sum()
    assert error((evaluated(0.1) - evaluated(0)).value[every], zones[origins]) < 0.1


@pytest.mark.parametrize(("options", "method"), [({}, "newton"), ({"beta": 0}, "newton"), ({}, "msa")])
def test_a_price_far_beyond_todays_costs_earns_a_warning(options, method, recwarn):
    sue = shops(**options).with_choices(destination=0.1, mode=0.05, other_modes=BUS)
    sue.solve(method, toll={1: 70, 3: 10}, fare={"bus": -5})  # Drivers avoid the first, on link 2.
    assert not recwarn
    for design in ({"toll": {3: 70}}, {"fare": {"bus": 70}}):
        with pytest.warns(pp.InputWarning, match="more than they cost today: by (70|6[89].\\d) units"):
            sue.solve(method, **design)
