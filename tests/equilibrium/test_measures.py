"""Totals of the user's own."""

import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.stats import lognorm

import pyomo_probit as pp
from tests.cases import error, network, pair, quietly, solve

FUEL = {"car": lambda time, links: np.sqrt(time * links["length"]) + time**2 / 9, "van": "length"}


def town(**options):
    roads, trips = pp.datasets.town(9, 4)
    trips = pd.concat(trips.assign(user_class=name, demand=trips.demand / 4) for name in FUEL)
    classes = {"car": {"value_of_time": lognorm(0.3)}, "van": {"pce": 3}}
    measures = {"fuel": FUEL, "time": lambda time, links: time}
    problem = pp.LogitSUE if "scale" in options else pp.ProbitSUE
    return problem(roads, trips, classes=classes, measures=measures, **options)


KINDS = [{"beta": 0.3}, {"beta": 0.3, "routes": "all", "draws": 2048}, {"scale": 0.3}]


@pytest.mark.parametrize("method", ["newton", "msa"])
@pytest.mark.parametrize("options", [*KINDS, {"beta": 0}], ids=str)
def test_they_count_vehicles(options, method):
    sue = town(**options)
    found = quietly(sue.solve, method, iterations=20 if method == "msa" else None)
    links, length = found.links, sue.network.links.length
    fuel = links.flow_car @ FUEL["car"](links.time, {"length": length}) + links.flow_van @ length
    expected = {
        "fuel": fuel,
        "time": found.total_time,
        "distance": (links.flow_car + links.flow_van) @ length,
    }
    assert found.measures.to_dict() == approx(expected)


@pytest.mark.parametrize("options", KINDS, ids=str)
def test_derivatives_agree_with_differences(options):
    sue = town(**options).with_choices(destination=0.1)
    busy = quietly(sue.solve).links.flow.nlargest(2).index.tolist()
    box = pp.ProbitGreyBox(sue, toll=busy, added_capacity=busy[:1])
    weights = 1.0 * (np.array(box.output_names()) == "measure[fuel]")
    box.set_output_constraint_multipliers(weights)
    at, steps = np.array([0.05, 0.1, 10]), np.array([1e-4, 1e-4, 1e-2])

    def figures(inputs):
        box.set_input_values(inputs)
        return np.r_[weights @ box.evaluate_outputs(), weights @ box.evaluate_jacobian_outputs().toarray()]

    differences = np.array(
        [(figures(at + step) - figures(at - step)) / 2 / step.sum() for step in np.diag(steps)]
    )
    assert error(figures(at)[1:], differences[:, 0]) < 1e-5
    assert error(box.evaluate_hessian_outputs().toarray(), np.tril(differences[:, 1:])) < 1e-4
    assert error(box._tracker.gradient(weights, 1e-11), differences[:, 0]) < 1e-5


def test_they_have_errors_as_the_totals_do():
    sue = town(beta=0.3, routes="all", draws=256)
    before, after = sue.solve(), sue.solve(toll={1: 0.5})
    stated, change = after.accuracy(4), after.change_from(before)
    assert stated.measures["time"] == approx(stated.total_time)
    assert change.measures.loc["time"].tolist() == approx(change.totals.loc["total_time"].tolist())
    assert (len(change.totals), change.measures.index.tolist()) == (5, ["fuel", "time", "distance"])
    assert "fuel" in stated._repr_html_()


def test_a_cap_against_today_binds(ours):
    sue = town(beta=0.3).with_choices(destination=0.2, frequency=0.05)
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=sue.network.links.index)
    m.cap = pyo.Constraint(expr=m.sue.measure["distance"] <= 0.9 * m.sue.today.measure["distance"])
    m.welfare = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    quietly(solve, m, ours)
    assert m.sue.equilibrium().measures["distance"] == approx(
        0.9 * sue.solve().measures["distance"], rel=1e-4
    )


def test_distance_changes_no_bare_box_and_no_study():
    sue = pp.ProbitSUE(*pp.datasets.town(9, 4), beta=0.3)
    assert not [name for name in pp.ProbitGreyBox(sue, toll=[1]).output_names() if "measure" in name]
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=[1])
    m.time = pyo.Objective(expr=m.sue.total_time)
    assert not [name for name in quietly(pp.compare, m, [m.time]) if "measure" in name]
    assert pair().solve().measures.empty


def test_a_lambda_survives_a_pickle():
    assert pickle.loads(pickle.dumps(town(beta=0))).solve().measures.equals(town(beta=0).solve().measures)


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        (lambda time, links: links["length"] / time, "Link 2.*is inf.*no speed"),
        (lambda time, links: 1.0, r"shape \(\).*2 links"),
        (lambda time, links: time[:1], r"shape \(1,\)"),
        (lambda time, links: time + time.max(), "depends on other rows"),
        ("noise", "Link 1.*is nan.*column noise"),
        ("weight", "no column weight"),
        ({"van": "length"}, "names class van"),
        (3, "give a link column's name"),
    ],
)
def test_a_rate_that_means_nothing_is_refused(rate, words):
    links = network(from_node=[1, 2], to_node=[2, 3], free_flow_time=[5, 0], length=1, noise=[np.nan, 1])
    with pytest.raises(pp.InputError, match=words):
        pp.ProbitSUE(links, {(1, 3): 1}, beta=0.3, measures={"own": rate})
