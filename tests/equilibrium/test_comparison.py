"""Whatever differs between two problems is named, and welfare is then right, or NaN with a reason."""

import dataclasses
import inspect
import json
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.stats import lognorm

import pyomo_probit as pp
from pyomo_probit.equilibrium.model.parameters import PARAMETERS
from pyomo_probit.equilibrium.results.change import comparison_of
from pyomo_probit.equilibrium.results.remarks import Remarks
from pyomo_probit.equilibrium.results.wording import alterations
from pyomo_probit.network.links import NUMERIC
from pyomo_probit.report.units import Units
from tests.cases import network, quietly
from tests.reports import Page

# Two roads from 1 to 2, two from 2 to 3, and a direct one.
LINKS = pd.DataFrame(
    {
        "from_node": [1, 1, 2, 2, 1],
        "to_node": [2, 2, 3, 3, 3],
        "free_flow_time": [5.0, 6, 5, 6, 13],
        "capacity": 100.0,
        "b": 0.15,
        "power": 4.0,
        "length": [4.0, 5, 4, 5, 12],
        "toll": 0.0,
        "name": "High Street",
    }
)
NODES = pd.DataFrame({"node_id": [1, 2, 3], "x": [0.0, 1, 2], "y": [0.0, 1, 0]})
TRIPS = pd.DataFrame(
    {"origin": 1, "destination": [3, 3, 2], "demand": [150.0, 50, 40], "user_class": ["car", "van", "car"]}
)
BUS = TRIPS.assign(mode="bus", demand=30.0)
ROUTES = {(1, 2): [[1], [2]], (1, 3): [[1, 3], [5]]}


class Steep(pp.link_functions.BPR):
    def delay(self, ratio, links):
        return 2 * super().delay(ratio, links)

    def slope(self, ratio, links):
        return 2 * super().slope(ratio, links)

    def curvature(self, ratio, links):
        return 2 * super().curvature(ratio, links)


def first(column, value):
    return {"links": LINKS.assign(**{column: [value, *LINKS[column][1:]]})}


# By the argument that changes: its new value, and the word that must name the change.
OF_NETWORK = {
    "links": ({"links": LINKS.iloc[:4]}, "open"),
    "nodes": ({"nodes": NODES.assign(y=[0.0, 2, 0])}, "y"),
    "no_through": ({"no_through": [2]}, "may be crossed"),
    "link_function": ({"link_function": Steep()}, "link_function"),
    "turns": ({"turns": pd.DataFrame({"from_link": [1], "to_link": [3], "banned": True})}, "open"),
    "u_turns": ({"u_turns": False}, "u_turns"),
    "interactions": ({"interactions": pd.DataFrame({"link": [1], "other": [2], "weight": 1.0})}, "weight"),
}
OF_COLUMNS = {
    "free_flow_time": (first("free_flow_time", 7), "free-flow time"),
    **{
        name: (first(name, value), name)
        for name, value in {
            "capacity": 50,
            "b": 1,
            "power": 1,
            "length": 9,
            "toll": 2,
            "name": "Mall",
        }.items()
    },
    "to_node": ({"links": LINKS.assign(link_id=range(1, 6), to_node=[2, 2, 3, 4, 3]), "nodes": None}, "open"),
    "delay": ({"links": LINKS.drop(columns="b").assign(delay=3.0)}, "delay"),
    "variance": ({"links": LINKS.assign(variance=9.0)}, "variance"),
}
OF_PROBLEM = {
    "demand": (TRIPS.assign(demand=[160.0, 50, 40]), "demand"),
    "beta": (1.0, "beta"),
    "routes": (ROUTES, "given routes"),
    "draws": (4096, "draws"),
    "seed": (1, "seed"),
    "value_of_time": (lognorm(0.5, scale=1), "value_of_time"),
    "distance_weight": (0.5, "distance_weight"),
    "demand_function": (pp.demand_functions.Exponential(0.01), "demand_function"),
    "classes": ({"car": {}, "van": {"pce": 3}}, "pce"),
    "memory_limit": (1e9, "memory_limit"),
    "errors": ("gamma", "errors"),
    "executor": (ThreadPoolExecutor(1), "executor"),
    "preload": ({1: 50}, "fixed flow"),
    "periods": ({"pm": 2}, "periods"),
    "charges": ({"centre": pp.Area([1, 3], 1)}, "links"),
    "measures": ({"noise": lambda time, links: time}, "measures"),
}
OF_CLASS = {
    "value_of_time": (2, "value_of_time"),
    "beta": (1.0, "beta"),
    "pce": (2, "pce"),
    "toll_factor": (0, "toll_factor"),
    "banned_links": ([1], "ban on van"),
    "tolls": ({1: 2}, "toll on top for van"),
    "distance_weight": (0.5, "distance_weight"),
}
OF_CHOICES = {
    "destination": (0.2, "destination"),
    "mode": (0.08, "mode"),
    "frequency": (0.02, "frequency"),
    "other_modes": (BUS.assign(demand=60.0), "demand"),
    "fixed_arrivals": (["car"], "fixed_arrivals"),
    "occupancy": (1.5, "occupancy"),
}
OF_DESIGN = {
    "toll": ({1: 2}, "toll"),
    "class_toll": ({("van", 1): 2}, "toll on top for van"),
    "added_capacity": ({1: 50}, "capacity"),
    "free_flow_time": ({1: 3}, "free-flow time"),
    "variance": ({1: 9}, "variance"),
    "built": ({1: 0}, "open"),
    "demand": ({(1, 2): 60}, "demand"),
    "no_travel_cost": ({(1, 2): 5}, "no_travel_cost"),
    "fare": ({"bus": -1}, "fare"),
}
PLAINLY = {"value_of_time": "value of time", "toll_factor": "share of tolls paid"}  # in a report
CHOICES = {"destination": 0.1, "mode": 0.05, "other_modes": BUS}


def arguments(of_network=None, **changes):
    roads = quietly(pp.Network, **{"links": LINKS, "nodes": NODES} | (of_network or {}))
    usual = {"demand": TRIPS, "beta": 0.3, "draws": 2048, "charges": {"centre": pp.Area([3], 1)}}
    return {"network": roads} | usual | changes


@cache
def plain():
    return pp.ProbitSUE(**arguments())


@cache
def choosing():
    return plain().with_choices(**CHOICES)


CHANGES = {
    **{f"network {name}": (arguments(own), word) for name, (own, word) in (OF_NETWORK | OF_COLUMNS).items()},
    **{name: (arguments(**{name: own}), word) for name, (own, word) in OF_PROBLEM.items()},
    **{
        f"class {name}": (arguments(classes={"car": {}, "van": {name: own}}), word)
        for name, (own, word) in OF_CLASS.items()
    },
}
OTHER_TRAVELLERS = {"demand", "value_of_time", "demand_function", "class value_of_time"}
SAME_PROBLEM = {"draws", "seed", "memory_limit", "executor", "measures"}
SAME_PROBLEM |= {f"network {name}" for name in ("nodes", "name", "length")}


def compared(before, after, word):
    """The change in welfare, after checking that the difference is named and that any NaN has a reason."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        change = after.change_from(before)
    comparison = comparison_of(change)
    assert any(word in each.fact.what for each in comparison.differences)
    rows = alterations(comparison, Remarks(), Units("", "", "", "", "vehicles", has_value_of_time=True))
    is_shown = any(PLAINLY.get(word, word) in row.what for row in rows)
    assert is_shown != (word in ("draws", "seed", "memory_limit", "executor"))
    welfare = change.totals.change["welfare"]
    assert np.isnan(welfare) == any("welfare are NaN" in str(each.message) for each in caught)
    return welfare


def surplus_of_fixed_trips(found, values_of_time):
    """Minus what the trips cost, by the flows and by no surplus of the package's own."""
    worth = found.od.index.get_level_values("user_class").map(values_of_time)
    return -(found.od.trips * found.od.expected_cost * worth).sum()


def test_every_argument_is_tried():
    def names(function):
        return inspect.signature(function).parameters.keys() - {"self"}

    assert names(pp.ProbitSUE) == {"network", *OF_PROBLEM}
    assert names(pp.Network) == OF_NETWORK.keys()
    assert names(pp.ProbitSUE.with_choices) == {
        *OF_CHOICES,
        "period",
    }  # That needs a day, as in test_retiming.py.
    assert {field.name for field in dataclasses.fields(pp.UserClass)} == OF_CLASS.keys()
    assert set(NUMERIC) <= OF_COLUMNS.keys() and PARAMETERS.keys() >= OF_DESIGN.keys()
    assert {
        name for name, own in PARAMETERS.items() if own.__module__.startswith("pyomo")
    } == OF_DESIGN.keys()


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_to_fixed_demand(name):
    given, word = CHANGES[name]
    before, after = plain().solve(), quietly(lambda: pp.ProbitSUE(**given).solve())
    welfare = compared(before, after, word)
    old, new = (surplus_of_fixed_trips(own, lambda _: 1) + own.revenue for own in (before, after))
    assert np.isnan(welfare) if name in OTHER_TRAVELLERS else welfare == approx(new - old, abs=1e-6)


@pytest.mark.parametrize("name", [name for name in CHANGES if name != "demand_function"])
def test_a_change_before_with_choices_is_another_zero_and_one_after_it_is_a_scheme(name):
    given, word = CHANGES[name]
    before = choosing().solve()
    apart = quietly(lambda: pp.ProbitSUE(**given).with_choices(**CHOICES).solve())
    welfare = compared(before, apart, word)
    assert welfare == approx(0, abs=0.1) if name in SAME_PROBLEM else np.isnan(welfare)

    changed = {
        key: own
        for key, own in given.items()
        if key in (name, "classes" if "class " in name else name.split()[0])
    }
    scheme = quietly(lambda: choosing().replace(**changed).solve())
    welfare = compared(before, scheme, word)
    is_unlike = name in {*OTHER_TRAVELLERS, "beta", "errors", "routes"}  # The last three change today too.
    assert np.isnan(welfare) if is_unlike else welfare == approx(scheme.welfare - before.welfare)


@pytest.mark.parametrize("name", OF_CHOICES)
def test_other_choices_are_other_travellers(name):
    value, word = OF_CHOICES[name]
    assert np.isnan(compared(choosing().solve(), choosing().replace(**{name: value}).solve(), word))


@pytest.mark.parametrize("keyword", OF_DESIGN)
def test_a_change_of_design(keyword):
    value, word = OF_DESIGN[keyword]
    sue = choosing() if keyword == "fare" else plain()
    sue = sue.replace(demand=TRIPS.assign(no_travel_cost=20.0)) if keyword == "no_travel_cost" else sue
    before, after = sue.solve(), quietly(sue.solve, **{keyword: value})
    welfare = compared(before, after, word)
    assert np.isnan(welfare) if keyword == "demand" else welfare == approx(after.welfare - before.welfare)


def test_a_change_pickles():
    change = choosing().solve(toll={1: 1}).change_from(choosing().solve())
    assert pickle.loads(pickle.dumps(change)).benefits.equals(change.benefits)


def test_the_same_problem_twice_has_no_difference():
    def solved():
        given = arguments(
            {"link_function": Steep()}, value_of_time=lognorm(0.5), measures={"a": lambda t, _: t}
        )
        return pp.ProbitSUE(**given).with_choices(**CHOICES).solve()

    assert comparison_of(solved().change_from(solved())).differences == []


def test_functions_of_the_users_own_are_told_apart_by_what_they_give():
    class Steeper(Steep):
        def delay(self, ratio, links):
            return super().delay(ratio, links) + 1

    old, new = (pp.ProbitSUE(**arguments({"link_function": own})).solve() for own in (Steep(), Steeper()))
    assert compared(old, new.resolve(toll=dict.fromkeys(range(1, 6), 0.1)), "delay at capacity") < 0
    old, new = (
        plain().replace(demand_function=lambda cost, k=k: np.exp(-cost / k)).solve() for k in (50, 40)
    )
    assert np.isnan(compared(old, new, "demand_function"))


def test_only_the_class_that_differs_loses_its_surplus():
    vans = plain().replace(classes={"car": {}, "van": {"value_of_time": 2}})
    change = quietly(vans.solve().change_from, plain().solve())
    assert change.classes.change.isna().to_dict() == {"car": False, "van": True}


def test_a_report_names_a_widening_beside_a_vast_link_and_a_larger_area(tmp_path):
    given = arguments({"links": LINKS.assign(capacity=[100, 100, 100, 100, 1e9])})
    before = pp.ProbitSUE(**given).solve()
    after = before.sue.replace(charges={"centre": pp.Area([3, 4], 1)}).solve(added_capacity={1: 20})
    after.change_from(before).to_html(tmp_path / "report.html")
    words = Page(tmp_path / "report.html").words
    assert "(link 1)|capacity|100|120|" in words and "charge centre|links|[3]|[3, 4]|" in words


@pytest.mark.parametrize("has_ids", [True, False])
def test_a_link_that_is_added_and_one_that_is_removed_are_both_drawn(has_ids, tmp_path):
    links = LINKS.assign(link_id=range(1, 6)) if has_ids else LINKS
    nodes = pd.concat([NODES, pd.DataFrame({"node_id": [4], "x": 3.0, "y": 3.0})])
    new = links.iloc[[4]].assign(from_node=3, to_node=4, **({"link_id": 9} if has_ids else {}))
    before = pp.ProbitSUE(pp.Network(links, NODES), TRIPS, beta=0.3).solve()
    after = before.sue.replace(network=pp.Network(pd.concat([links.iloc[:4], new]), nodes)).solve()
    change = after.change_from(before)
    change.to_geojson(tmp_path / "change.geojson")
    change.to_gpkg(tmp_path / "change.gpkg")
    change.to_html(tmp_path / "report.html")
    features = json.loads((tmp_path / "change.geojson").read_text())["features"]
    drawn = {(own["properties"]["from_node"], own["properties"]["to_node"]): own for own in features}
    assert len(features) == 6 and drawn[3, 4]["geometry"]["coordinates"] == [[2, 0], [3, 3]]
    assert drawn[1, 3]["properties"]["change"] == approx(-before.links.flow[5])
    assert all(row in Page(tmp_path / "report.html").words for row in ("|open|yes|no|", "|open|no|yes|"))
    [scheme] = [own for own in pp.plot.change(change).collections if own.get_label() == "the scheme"]
    assert len(scheme.get_segments()) == 2


def test_lengths_in_other_units_earn_a_warning():
    metres = plain().replace(
        network=arguments({"links": LINKS.assign(length=1000 * LINKS.length)})["network"]
    )
    with pytest.warns(pp.InputWarning, match="length of most links differs by a factor of 1,000"):
        change = metres.solve().change_from(plain().solve())
    assert change.totals.change["welfare"] == 0


def test_a_tuple_names_a_class(tmp_path):
    names = [("car", "work"), ("van", "work"), ("car", "work")]
    sue = pp.ProbitSUE(**arguments(demand=TRIPS.assign(user_class=names)))
    found, expected = sue.solve(class_toll={(names[1], 1): 2}), plain().solve(class_toll={("van", 1): 2})
    assert found.classes.index.tolist() == names[:2]
    found.save(tmp_path / "result.sue")
    change = pp.load(tmp_path / "result.sue").change_from(sue.solve())
    change.to_html(tmp_path / "report.html")
    change.to_csv(tmp_path)
    found.to_csv(tmp_path)
    benefits = expected.change_from(plain().solve()).benefits
    assert change.benefits.total.tolist() == approx(benefits.total.tolist(), abs=1.0)
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, class_toll=[(names[1], 1)])
    assert m.sue.class_trips[names[1]].value == approx(50)


def test_a_new_road_has_given_routes_under_choices():
    old, new = (network(from_node=1, to_node=2, free_flow_time=own, delay=0.0) for own in ([20], [20, 10]))
    for routes in ("auto", {(1, 2): [[1]]}):
        today = pp.ProbitSUE(old, {(1, 2): 1000}, beta=0, routes=routes).with_choices(frequency=0.03)
        scheme = today.replace(network=new, routes={(1, 2): [[1], [2]]}).solve()
        assert scheme.trips == approx(1000 * np.exp(0.3))
        benefit = scheme.change_from(today.solve()).benefits.total.iloc[0]
        assert benefit == approx(1000 * np.expm1(0.3) / 0.03)


def test_a_schemes_given_routes_leave_today_its_own_links():
    old, new = (network(from_node=1, to_node=2, free_flow_time=own, delay=0.0) for own in ([20, 10], [20]))
    today = pp.ProbitSUE(old, {(1, 2): 1000}, beta=0).with_choices(frequency=0.03)
    assert today.replace(network=new, routes={(1, 2): [[1]]}).solve().trips == approx(1000 * np.exp(-0.3))


def test_an_empty_class_and_errors_that_auto_would_choose_change_nothing():
    empty = plain().replace(classes={"car": {}, "van": {}, "bus": {"value_of_time": 3}})
    assert empty.solve().change_from(plain().solve()).totals.change["welfare"] == approx(0, abs=1)
    normal = choosing().replace(errors="normal").solve()
    assert normal.change_from(choosing().solve()).totals.change["welfare"] == approx(0, abs=1e-6)


@pytest.mark.parametrize(("column", "cells"), [("open", list("abcde")), ("counts", list(np.eye(5)))])
def test_any_column_is_named_in_a_report(column, cells, tmp_path):
    other = plain().replace(network=arguments({"links": LINKS.assign(**{column: cells})})["network"])
    other.solve().change_from(plain().solve()).to_html(tmp_path / "report.html")
    assert f"every link|{column}|none|" in Page(tmp_path / "report.html").words
