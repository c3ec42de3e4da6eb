"""The files that a change writes, and the words and figures of its report."""

import json
import re

import numpy as np
import pandas as pd
import pyogrio
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.stats import norm

import pyomo_probit as pp
from pyomo_probit.equilibrium.solvers import replicates, resampling
from tests.cases import city, pair, quietly, revenue_model, solve
from tests.equilibrium.test_choices import BUS, LOADINGS, shops
from tests.reports import HOSTILE, UNITS, Page, hostile_change, words_of, write_hostile
from tests.test_combinations import KINDS, scheme


@pytest.fixture(scope="module")
def change():
    return hostile_change()


@pytest.fixture(scope="module")
def shopping():
    """Shops, with a toll that pays for a cut in the fare."""
    sue = shops().with_choices(destination=0.1, mode=0.05, other_modes=BUS)
    return sue.solve(toll={1: 3}, fare={"bus": -1}).change_from(sue.solve())


def test_a_report_states_the_change_and_keeps_text_as_text(change, tmp_path):
    write_hostile(change, tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert not [tag for tag, attributes in page.tags if tag == "img" or "src" in attributes]
    assert [tag for tag, _ in page.tags].count("script") == 2
    assert all(f"{words} {HOSTILE}" in page.words for words in ("Trips by", "Charge", "Fares of"))
    words = words_of(change, tmp_path)
    stated = re.search(r"Time spent on the roads \([^|]*\|[^|]+\|[^|]+\|([^| ]+)", words)[1]
    stated = float(stated.replace(",", "").replace("\N{MINUS SIGN}", "-"))
    assert stated == approx(change.totals.change["total_time"], rel=0.01)


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_every_kind_of_problem_has_a_report(seed, kind, tmp_path):
    sue = scheme(seed, kind)
    design = {"toll": {"way": 1}, "built": {sue.network.turns.index[0]: 1}, "added_capacity": {1: 50}}
    before, after = (quietly(sue.solve, tolerance=1e-6, **own) for own in ({}, design))
    change = after.change_from(before)
    words = quietly(words_of, change, tmp_path)
    assert all(each in words for each in ("|the turn from link", "link 1|capacity|", "|toll|0.5|1|"))
    assert change.mode_benefits.total.sum() == approx(change.totals.change["consumer_surplus"])
    assert change.revenues.change.sum() == approx(change.totals.change["revenue"])


def test_a_report_of_no_change_or_of_other_travellers_says_so(tmp_path):
    words = words_of(pair().solve().change_from(pair().solve()), tmp_path)
    assert all(each in words for each in ("No price or road differs", "made up", "no better or worse off"))
    other = quietly(pair(value_of_time=2).solve().change_from, pair().solve())
    assert "cannot be compared" in words_of(other, tmp_path)


def shops_benefits(before, after, fare):
    """Minus the integral of each mode's trips over its cost, on the line between two sets of link costs."""

    def least_costs(cost):
        gap = (cost[1] - cost[0]) / 3
        return np.array([cost[1] - 3 * (gap * norm.cdf(gap) + norm.pdf(gap)), cost[2]])

    ends = np.linspace(0, 1, 401)
    rises = np.array([least_costs(before + part * (after - before)) - least_costs(before) for part in ends])
    weights = np.array([100, 60]) / 160 * np.exp(-0.1 * rises)
    car = 160 * weights.sum(axis=1) ** 0.5
    bus = 50 * np.exp(-0.05 * fare * ends)
    cars = (210 * car / (car + bus) / weights.sum(axis=1))[:, None] * weights
    riders = 210 - cars.sum(axis=1)
    by_road = -((cars[1:] + cars[:-1]) / 2 * np.diff(rises, axis=0)).sum()
    return [by_road, -fare * (riders[1:] + riders[:-1]).mean() / 2]


@pytest.mark.parametrize("loading", LOADINGS)
def test_benefits_by_mode_are_the_areas_under_their_demands(loading):
    sue = shops(**LOADINGS[loading]).with_choices(destination=0.1, mode=0.05, other_modes=BUS)
    before, after = sue.solve(), sue.solve(toll={1: 3}, fare={"bus": -1})
    change = after.change_from(before)
    costs = ((own.links.time + own.links.toll).to_numpy() for own in (before, after))
    assert change.mode_benefits.total.tolist() == approx(shops_benefits(*costs, -1), rel=0.01)
    assert change.mode_benefits.total.sum() == approx(after.consumer_surplus - before.consumer_surplus)
    paid = [3 * after.links.flow[1], -after.modes.trips["bus"]]
    assert change.revenues.change[["tolls", "bus"]].tolist() == approx(paid)


def test_a_toll_that_pays_for_a_fare_shows_both_sums_and_who_loses(shopping, tmp_path):
    words = words_of(shopping, tmp_path, units=UNITS, title="Shops", about="One.\n\nTwo.")
    assert all(
        each in words for each in ("|Shops|", "|One.|", "Tolls on roads", "Fares of bus", "All travellers")
    )
    assert re.search(r"Drivers pay \$6\d", words)
    assert "off by $" in words
    assert "$1.00 less than today" in words


@pytest.mark.parametrize("name", ["bus", "tolls"])
def test_a_new_charge_is_told_from_another_source_of_its_name(name, tmp_path):
    sue = shops().with_choices(mode=0.05, other_modes=BUS)
    after = sue.replace(charges={name: pp.Area([1], toll=2)}).solve(fare={"bus": 1})
    change = after.change_from(before := sue.solve(fare={"bus": 1}))
    fares = after.modes.revenue["bus"] - before.modes.revenue["bus"]
    paid = {"tolls": 0, f"{name} (charge)": after.charges.revenue[name], "bus": fares}
    assert change.revenues.change.to_dict() == approx(paid)
    words = words_of(change, tmp_path)
    assert "Drivers pay" in words and words.count("Fares of bus") == 1


def test_no_unit_is_invented(shopping, tmp_path):
    words = words_of(shopping, tmp_path)
    assert not re.search(r"\$|minute|mile|weekday|\bhs\b", words)
    assert "as when none is given" in words


def test_a_rate_by_length_on_a_named_road_is_one_row(tmp_path):
    roads, trips = pp.datasets.town(16)
    links = roads.links.assign(length=1 + roads.links.index / 50, name=None)
    links.loc[:10, "name"] = "Ring Road"
    classes = {"car": pp.UserClass(), "taxi": pp.UserClass(toll_factor=0)}
    trips = pd.concat(trips.assign(user_class=name, demand=trips.demand / 2) for name in classes)
    sue = pp.ProbitSUE(pp.Network(links, roads.nodes), trips, beta=0.3, classes=classes, value_of_time=0.25)
    change = sue.solve(toll=0.18 * links.length.loc[:10]).change_from(sue.solve())
    rows = words_of(change, tmp_path, units=UNITS).split("|The scheme|")[-1].split("|Results|")[0]
    assert rows.count("Ring Road") == 1
    assert all(each in rows for each in ("$0.18 per mile", "class taxi", "exempt"))


def test_the_two_directions_of_a_street_are_told_apart(tmp_path):
    links = {"from_node": [1, 1, 2, 2], "to_node": [2, 2, 1, 1], "free_flow_time": 10, "variance": 4}
    links = pd.DataFrame(links | {"name": ["High Street", "Low Road"] * 2})
    nodes = pd.DataFrame({"node_id": [1, 2], "x": [500, 0], "y": [0, 3000]})
    sue = pp.ProbitSUE(pp.Network(links, nodes), {(1, 2): 100, (2, 1): 100})
    words = words_of(sue.solve(toll={1: 2, 4: 2}).change_from(sue.solve()), tmp_path)
    assert "High Street (link 1), northbound" in words and "High Street (link 3), southbound" in words


def test_no_price_is_lost_or_denied_where_options_divide_roads_and_periods_differently(tmp_path):
    roads, trips = pp.datasets.town(9, 4)
    links = roads.links.assign(name="Main St")
    trips = pd.concat(trips.assign(period=period) for period in ("am", "pm"))
    sue = pp.ProbitSUE(pp.Network(links, roads.nodes), trips, beta=0, periods={"am": 1, "pm": 1})
    tolls = {"A": {1: 0.2, 2: 0.2, 3: 0.5, 4: 0.5}, "B": {("am", 1): 1, ("am", 2): 1, ("pm", 3): 2}}
    options = {name: sue.solve(toll=own).change_from(sue.solve()) for name, own in tolls.items()}
    pp.write_report(tmp_path / "all.html", options, units=UNITS)
    words = Page(tmp_path / "all.html").words
    assert "Main St (links 1, 2)|toll in am|none|$0.20|$1.00|" in words
    assert "Main St (links 1, 2)|toll in pm|none|$0.20|as before|" in words
    assert "Main St (links 3, 4)|toll in pm|none|$0.50|see its other rows|" in words
    with pytest.warns(pp.InputWarning, match="is of another change"):
        options["A"].to_html(tmp_path / "a.html", what_if=pp.what_if(options["B"], demand=(0.9, 1.1)))


def test_an_optimised_price_is_rounded_to_its_error(tmp_path):
    m = revenue_model(pair(routes="all"))
    solve(m)
    change = m.sue.equilibrium().change_from(pair(routes="all").solve())
    stated = re.search(r"link 1\|toll\|[^|]+\|([\d.]+)", words_of(change, tmp_path))[1]
    assert float(stated) == approx(m.sue.toll[1].value, rel=0.02)
    assert len(stated) <= 5


def test_a_warning_from_the_check_of_an_optimum_is_given_once_and_is_on_the_page(tmp_path, monkeypatch):
    m = revenue_model(pair(routes="all"))
    with monkeypatch.context() as patched, pytest.warns(pp.AccuracyWarning, match="did not settle") as said:
        for module in (replicates, resampling):
            patched.setattr(module, "is_adrift", lambda *_: True)
        solve(m)
    assert len(said) == 1
    change = m.sue.equilibrium().change_from(pair(routes="all").solve())
    assert "did not settle" in words_of(change, tmp_path)


def test_options_stand_side_by_side_with_their_doubts_and_values(shopping, tmp_path):
    sue = shops().with_choices(destination=0.1, mode=0.05, other_modes=BUS)
    options = {"Both": shopping, "Toll": sue.solve(toll={1: 2}).change_from(sue.solve())}
    doubt = pp.what_if(shopping, delay=(0.5, 1.5))
    value = pp.present_value({2030: shopping}, days=300, rate=0.04, years=30)
    pp.write_report(
        tmp_path / "all.html", options, units=UNITS, what_if={"Both": doubt}, value={"Both": value}
    )
    words = Page(tmp_path / "all.html").words
    assert "|Before|Both|Toll|" in words
    assert "|$3.00|$2.00|" in words
    assert all(
        each in words for each in ("What the answer depends on", "Net present value", "30 years from 2030")
    )


def test_a_solvers_warning_is_on_the_page_even_after_saving(tmp_path):
    sue = shops().with_choices(destination=0.1)
    with pytest.warns(pp.InputWarning, match="more than they cost today") as said:
        sue.solve(toll={3: 70}).save(tmp_path / "rough.sue")
    change = quietly(pp.load(tmp_path / "rough.sue").change_from, sue.solve())
    words = quietly(words_of, change, tmp_path)
    assert "The model warned" in words
    assert str(said[0].message)[:30] in words


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"units": {"cash": "$"}}, "cash"),
        ({"what_if": {"Other": None}}, "what_if names Other"),
        ({"value": {"A": 3}}, "present_value"),
        ({"what_if": {"A": 3}}, "what_if"),
        ({"options": {}}, "dict from each option"),
        ({"options": {"A": 3}}, "give a Change"),
    ],
)
def test_what_cannot_be_reported_is_refused(arguments, words, shopping, tmp_path):
    with pytest.raises(pp.InputError, match=words):
        pp.write_report(tmp_path / "report.html", **{"options": {"A": shopping}} | arguments)
    assert not list(tmp_path.iterdir())


def test_tables_and_layers_hold_the_change_and_its_error(change, tmp_path):
    change.to_csv(tmp_path)
    change.to_geojson(tmp_path / "change.geojson")
    change.to_gpkg(tmp_path / "change.gpkg")
    features = json.loads((tmp_path / "change.geojson").read_text())["features"]
    for table in (
        pd.read_csv(tmp_path / "change_links.csv"),
        pd.DataFrame(each["properties"] for each in features),
        pyogrio.read_dataframe(tmp_path / "change.gpkg"),
    ):
        assert table[change.links.columns].to_numpy() == approx(change.links.to_numpy())
    assert pd.read_csv(tmp_path / "change_zones.csv").total.sum() == approx(change.benefits.total.sum())
    assert pd.read_csv(tmp_path / "change_measures.csv").measure[0] == f"'={HOSTILE}"


def test_a_road_that_is_removed_is_still_drawn(tmp_path):
    roads, trips = pp.datasets.town(9, 4)
    before, after = (
        pp.ProbitSUE(pp.Network(links, roads.nodes), trips, beta=0.3).solve()
        for links in (roads.links, roads.links.drop(3))
    )
    change = after.change_from(before)
    change.to_geojson(tmp_path / "change.geojson")
    change.to_html(tmp_path / "report.html")
    removed = json.loads((tmp_path / "change.geojson").read_text())["features"][2]["properties"]
    assert (removed["link_id"], removed["change"]) == (3, approx(-before.links.flow[3]))
    assert "link 3, from node 4 to node 5|open|yes|no|" in Page(tmp_path / "report.html").words


@pytest.mark.slow
def test_a_whole_study_on_a_city(tmp_path):
    """From a city to a report: an area charge and a fare, under limits on streets and on CO2."""
    roads, trips = city("Anaheim")
    classes = {"work": pp.UserClass(value_of_time=0.4), "other": pp.UserClass(value_of_time=0.2)}
    trips = pd.concat(trips.assign(user_class=name, demand=trips.demand / 2) for name in classes)
    transit = trips.assign(mode="transit", demand=trips.demand / 10)

    def co2(time, links):
        return 4e-5 * links["length"] + 0.02 * time

    today = pp.ProbitSUE(roads, trips, beta=0.3, classes=classes, measures={"co2": co2})
    links = today.solve().links
    centre = pp.Area(links.marginal_delay.nlargest(12).index)
    streets = links.query("flow > 1000").index[::10].tolist()
    sue = today.with_choices(destination=0.065, mode=0.044, other_modes=transit).replace(
        charges={"centre": centre}
    )

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=["centre"], fare=["transit"])
    m.pays_for_itself = pyo.Constraint(expr=m.sue.revenue >= m.sue.today.revenue)
    m.quiet = pyo.Constraint(streets, rule=lambda m, a: m.sue.flow[a] <= 1.1 * m.sue.today.flow[a])
    m.clean = pyo.Constraint(expr=m.sue.measure["co2"] <= m.sue.today.measure["co2"])
    m.best = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    stated = solve(m, precision=0.01).solver
    assert stated.optimum_error <= 0.01 * stated.gain

    m.sue.equilibrium().save(tmp_path / "scheme.sue")
    change = pp.load(tmp_path / "scheme.sue", measures={"co2": co2}).change_from(sue.solve())
    assert change.totals.change["welfare"] == approx(
        stated.gain, abs=4 * change.totals.standard_error["welfare"]
    )
    assert "Trips by transit" in words_of(change, tmp_path)
