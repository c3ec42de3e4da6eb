"""Who gains, in time and in prices."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.integrate import trapezoid
from scipy.stats import lognorm

import pyomo_probit as pp
from pyomo_probit.equilibrium.results import benefits, cost_line
from pyomo_probit.equilibrium.results.equilibrium import solution_of
from tests.cases import city, network, quietly, town
from tests.equilibrium.test_choices import BUS, jobs, shops
from tests.test_combinations import KINDS, scheme

PARTS = ["time", "prices", "other", "total"]


def busy_pair(**options):
    links = network(
        from_node=1, to_node=2, free_flow_time=[10, 12], delay=[0.05, 0.0004], power=[1, 2], variance=[4, 5]
    )
    return pp.ProbitSUE(links, {(1, 2): 100}, **options)


@pytest.mark.parametrize(("routes", "rel"), [("auto", 1e-3), ("all", 1e-2)])
def test_the_busy_pair(routes, rel):
    sue = busy_pair(routes=routes)
    change = sue.solve(toll={1: 2}).change_from(sue.solve())
    time, prices, other, _, error = change.benefits.iloc[0]
    assert [prices, change.totals.change["revenue"]] == approx([-94.147666, 82.287293], rel=rel)
    assert error < rel and time == approx(1.353205, abs=max(6 * error, 1.4e-3))
    assert other == approx(0, abs=rel * 10)


def test_a_toll_that_empties_its_link_needs_more_than_the_rule_of_a_half():
    sue = busy_pair()
    before = sue.solve()
    time, prices, other, *_ = sue.solve(toll={1: 60}).change_from(before).benefits.iloc[0]
    assert abs(other) < 1e-3 * (abs(time) + abs(prices))
    assert -prices < 60 * before.links.flow[1] / 2 / 3


@pytest.mark.parametrize("routes", ["auto", "all"])
def test_a_toll_costs_no_more_than_it_takes_to_stay_home(routes):
    """Three points would give 500, which is also what it would cost to take the other road."""
    links = network(from_node=1, to_node=2, free_flow_time=[10, 15], delay=0)
    trips = pd.DataFrame({"origin": [1], "destination": [2], "demand": [100], "no_travel_cost": [12]})
    sue = pp.ProbitSUE(links, trips, beta=0.001, routes=routes)
    split = sue.solve(toll={1: 30}).change_from(sue.solve()).benefits.iloc[0]
    assert split[PARTS].tolist() == approx([0, -200, 0, -200], abs=2)


def test_the_surplus_on_the_line_is_the_integral_of_its_slopes_where_some_stay_home():
    links = network(from_node=1, to_node=2, free_flow_time=[10, 12], delay=0.02)
    trips = pd.DataFrame({"origin": [1], "destination": [2], "demand": [100], "no_travel_cost": [12]})
    sue = pp.ProbitSUE(links, trips, beta=0.3, routes="all")
    rates = cost_line.surplus_rates(solution_of(sue.solve(toll={1: 4})), solution_of(sue.solve()))
    parts = np.linspace(0, 1, 41)
    *slopes, surplus = np.array([rates(part)[0] for part in parts]).T
    assert trapezoid(sum(slopes), parts) == approx(surplus[-1] - surplus[0], rel=2e-3)


def test_a_remainder_that_is_not_on_the_line_costs_no_further_loadings(monkeypatch):
    """The sides differ in their errors too, so `other` is large however finely the line is cut."""
    points = []

    def counted(*sides):
        rates = cost_line.surplus_rates(*sides)
        return lambda part: points.append(part) or rates(part)

    monkeypatch.setattr(benefits, "surplus_rates", counted)
    sue = busy_pair()
    split = sue.solve(toll={1: 0.2}, variance={1: 9}).change_from(sue.solve()).benefits.iloc[0]
    assert split["other"] > 10 + 100 * split["standard_error"]
    assert sorted(points) == [0, 0.5, 1]


@pytest.mark.parametrize("options", [{}, {"routes": "all"}], ids=str)
def test_commuters_origins_share_the_loss_by_their_own_trips(options):
    sue = jobs(**options).with_choices(destination=0.2, fixed_arrivals=True)
    zones = sue.solve(toll={1: 4}).change_from(sue.solve()).zones
    assert zones.total.to_dict() == approx({1: -259.335415, 2: 15.304304}, rel=1e-3)


def test_a_fare_is_a_price():
    sue = shops().with_choices(mode=0.1, other_modes=BUS)
    before, after = sue.solve(), sue.solve(fare={"bus": -1})
    time, prices, other, *_ = after.change_from(before).benefits.iloc[0]
    assert prices == approx((50 + after.modes.trips["bus"]) / 2, rel=1e-3)
    assert (time > 0, other) == (True, approx(0, abs=1e-3))


@pytest.mark.parametrize("chooses", [False, True])
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_zones_add_up_to_classes_and_those_to_the_surplus(seed, kind, chooses):
    sue = scheme(seed, kind, chooses)
    design = {"toll": {"area": 3, "way": 0}, "added_capacity": {1: 500}, "class_toll": {("van", 2): 1}}
    before, after = (quietly(sue.solve, tolerance=1e-8, **own) for own in ({}, design))
    change = quietly(after.change_from, before)
    benefits = change.benefits
    by_class = change.zones.groupby("user_class")[PARTS].sum()
    assert by_class.loc[benefits.index].to_numpy() == approx(benefits[PARTS].to_numpy(), abs=1e-6)
    assert benefits.total.sum() == approx(change.totals.change["consumer_surplus"])
    size = benefits.time.abs() + benefits.prices.abs()
    assert (benefits.other.abs() < 0.01 * size + 4 * benefits.standard_error).all()


@pytest.mark.parametrize("options", [{}, {"routes": "all"}, {"beta": 0}], ids=str)
def test_a_new_road_is_other_and_a_new_charge_is_a_price(options):
    sue = shops(**options)
    links = sue.network.links
    wider = sue.replace(
        network=pp.Network(pd.concat([links, links.loc[[3]].set_axis([4])]).assign(delay=0.0))
    )
    free = sue.replace(network=pp.Network(links.assign(delay=0.0)))
    time, prices, other, total, _ = wider.solve().change_from(free.solve()).benefits.iloc[0]
    assert (time, prices, other) == approx((0, 0, total))
    charged = sue.replace(charges={"B": pp.Area([3], 2)}).solve()
    for first, second, sign in ((sue.solve(), charged, -1), (charged, sue.solve(), 1)):
        change = quietly(second.change_from, first)
        assert change.benefits[PARTS].iloc[0].tolist() == approx([0, sign * 120, 0, sign * 120], abs=0.3)


def test_other_travellers_have_no_benefit():
    with pytest.warns(UserWarning, match="not of the same travellers"):
        change = shops(value_of_time=2).solve().change_from(shops().solve())
    assert change.benefits.isna().all(axis=None) and change.zones.isna().all(axis=None)


@pytest.mark.slow
def test_anaheim_leaves_little_over_and_its_zones_errors_hold():
    roads, trips = city("Anaheim")
    values = {"work": lognorm(0.6, scale=0.4), "other": lognorm(0.6, scale=0.2)}
    demand = pd.concat(trips.assign(user_class=name, demand=trips.demand / 2) for name in values)
    links = roads.links
    inside = links.loc[[307, 297, 223], "to_node"]
    area = pp.Area(links.index[links.from_node.isin(inside) | links.to_node.isin(inside)])
    classes = {name: pp.UserClass(value_of_time=own) for name, own in values.items()}
    sue = pp.ProbitSUE(roads, demand, beta=0.3, classes=classes, charges={"area": area})

    def surpluses(seed):
        long = sue.replace(seed=seed, draws=20_000)
        before, after = (long.solve(**own).od.consumer_surplus for own in ({}, {"toll": {"area": 1}}))
        return (after - before).groupby(["origin", "user_class"]).sum()

    true, covered = (surpluses(100) + surpluses(101)) / 2, []
    for seed in range(5):
        own = sue.replace(seed=seed)
        change = own.solve(toll={"area": 1}).change_from(own.solve())
        time, prices, other = (change.benefits[name].abs() for name in PARTS[:3])
        print(f"Anaheim: other is {(other / (time + prices)).max():.3%} of time and prices")
        assert (other < 0.01 * (time + prices)).all()
        covered += ((change.zones.total - true).abs() / change.zones.standard_error <= 1.96).tolist()
    print(f"Its zones' intervals cover {np.mean(covered):.1%} of {len(covered)}")
    assert np.mean(covered) >= 0.9


def parts(after, before):
    return after.change_from(before).benefits[PARTS[:3]].iloc[0].tolist()


def constant(times, **options):
    return pp.ProbitSUE(
        network(from_node=1, to_node=2, free_flow_time=times, delay=0.0), {(1, 2): 100}, **options
    )


@pytest.mark.parametrize("toll", [1.3, 5, 10, 1e6])
def test_at_beta_0_a_toll_costs_what_it_takes_to_divert(toll):
    sue = constant([10, 15], beta=0, value_of_time=0.25)
    assert parts(sue.solve(toll={1: toll}), sue.solve()) == approx([0, -125, 0], abs=0.05)
    assert parts(sue.solve(), sue.solve(toll={1: toll})) == approx([0, 125, 0], abs=0.05)


@pytest.mark.parametrize("routes", ["auto", "all"])
@pytest.mark.parametrize("toll", [100, 1e4])
def test_a_prohibitive_toll_is_all_prices(toll, routes):
    sue = constant([10, 15], beta=0.3, value_of_time=0.25, routes=routes, draws=4096)
    assert parts(sue.solve(toll={1: toll}), sue.solve()) == approx([0, -125.9, 0], abs=1)


def test_at_beta_0_prices_are_the_area_under_the_tolled_flow():
    sue = town(25, beta=0, value_of_time=0.25)
    tolls = np.r_[np.linspace(0, 1, 61), 10]
    flows = [sue.solve(toll={10: toll}, tolerance=1e-7).links.flow[10] for toll in tolls]
    time, prices, other = parts(sue.solve(toll={10: 10}), sue.solve())
    assert prices == approx(-trapezoid(flows, tolls), rel=0.01)
    assert [time, prices, other] == approx([99, -188, 0], abs=1)


@pytest.mark.parametrize("beta", [0, 0.3])
def test_another_delay_or_preload_is_time(beta):
    sue = town(9, beta=beta)
    steeper = pp.Network(sue.network.links.assign(b=0.6))
    for other in (sue.replace(network=steeper), sue.replace(preload={3: 500})):
        time, prices, other = parts(other.solve(), sue.solve())
        assert (time < -10, prices, other) == (True, 0, approx(0, abs=0.01 * abs(time)))


@pytest.mark.parametrize("options", [{"beta": 0}, {"beta": 0.3}, {"beta": 0.3, "routes": "all"}], ids=str)
@pytest.mark.parametrize("kind", [pp.Area, pp.Tollway])
def test_a_charge_that_grows_is_a_price_and_one_that_is_renamed_is_nothing(kind, options):
    sue = constant([10, 30, 30], charges={"a": kind([2], 2)}, draws=256, **options)
    larger, renamed = (
        sue.replace(charges=own).solve() for own in ({"a": kind([1, 2], 2)}, {"b": kind([1, 2], 2)})
    )
    assert parts(larger, sue.solve()) == approx([0, -200, 0], abs=0.1)
    assert parts(sue.solve(), larger) == approx([0, 200, 0], abs=0.1)
    assert parts(renamed, larger) == approx([0, 0, 0], abs=0.1)


def test_at_beta_0_a_toll_and_another_delay_split_alike_both_ways():
    def solved(beta, b, toll):
        links = network(
            from_node=1, to_node=2, free_flow_time=[10, 12], capacity=100, b=[b, 0.15], toll=[toll, 0]
        )
        return pp.ProbitSUE(links, {(1, 2): 100}, beta=beta).solve()

    before, after = solved(0, 0.15, 0), solved(0, 5, 1)
    forth, back = parts(after, before), parts(before, after)
    assert forth == approx(-np.array(back), abs=0.1)
    assert -100 < forth[1] < -after.links.flow[1]


@pytest.mark.parametrize("beta", [0, 0.3])
def test_a_toll_on_a_turn_that_only_one_side_lists_is_a_price(beta):
    links = network(from_node=[1, 2, 2], to_node=[2, 3, 3], free_flow_time=[5, 5, 30], delay=0.0).links

    def solved(to_link):
        turns = pd.DataFrame({"from_link": [1], "to_link": to_link, "toll": 2.0})
        return pp.ProbitSUE(pp.Network(links, turns=turns), {(1, 3): 100}, beta=beta).solve()

    assert parts(solved(3), solved(2)) == approx([0, 200, 0], abs=0.1)
