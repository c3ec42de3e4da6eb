"""`what_if` and `present_value`, against known answers and solves from cold."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_probit as pp
from pyomo_probit.cli import main
from tests.cases import HOURS, network, pair, quietly, revenue_model, sites_model, solve, town_day, values
from tests.equilibrium.test_benefits import busy_pair
from tests.equilibrium.test_choices import BUS, LOADINGS, TOLERANCE, shops

RANGES = {"demand": (0.8, 1.2), "value_of_time": (0.7, 1.3), "beta": (0.5, 2), "delay": (0.5, 1.5)}
KNOWN = {
    "gain": [125.597811, 87.5107, 169.9883, 76.0992, 155.6847, 108.8076, 143.6588, 108.7065, 135.7469],
    "sue.toll[1]": [5.075792, 4.3759, 5.9170, 3.5531, 6.5985, 4.4237, 6.0007, 4.0338, 6.0925],
    "best_gain": [125.597811, 89.2985, 173.0020, 87.9185, 163.2772, 110.7705, 146.6048, 114.4042, 139.1317],
}


def solved(sue, **keywords):
    solve(m := revenue_model(sue, **keywords))
    return m


@pytest.mark.parametrize("loading", LOADINGS)
def test_the_busy_pair(loading):
    m = solved(busy_pair(**LOADINGS[loading]))
    before = {variable.name: variable.value for variable in m.component_data_objects(pyo.Var)}
    found = pp.what_if(m, **RANGES)
    assert found.cases.index.tolist() == [("base", 1), *((name, f) for name in RANGES for f in RANGES[name])]
    for name, known in KNOWN.items():
        assert found.cases[name].tolist() == approx(known, rel=max(TOLERANCE[loading], 0.003))
    assert found.cases.revenue.tolist() == approx(found.cases.gain.tolist())
    assert set(found.cases.status) == {"optimal"} and not any(found.cases.broken)
    assert found.together.gain.tolist() == approx([58.2, 120.5, 180.8], rel=0.06)
    assert found.switching.isna().all() and found.switching.index.tolist() == list(RANGES)
    assert before == {variable.name: variable.value for variable in m.component_data_objects(pyo.Var)}
    assert "value_of_time x 0.7" in repr(found) and len(repr(found).splitlines()) == 11
    labels = [label.get_text() for label in pp.plot.what_if(found).get_yticklabels()]
    assert labels == ["delay", "beta", "value_of_time", "demand"]


@pytest.mark.parametrize("loading", LOADINGS)
def test_a_change_in_the_shops_switches_with_the_delay(loading):
    options = LOADINGS[loading] | ({"draws": 2**20} if loading == "all" else {})
    sue = shops(**options).with_choices(destination=0.1, mode=0.05, frequency=0.01, other_modes=BUS)
    change = sue.solve(toll={1: 2.5}).change_from(sue.solve())
    found = pickle.loads(pickle.dumps(pp.what_if(change, delay=(0.5, 1.5), sensitivity=(0.5, 2))))
    assert found.cases.gain.tolist()[:3] == approx(
        [9.719301, -4.156450, 14.907841], abs=10 * TOLERANCE[loading] + 0.02
    )
    assert found.switching["delay"] == approx(0.604267, rel=0.01) and np.isnan(found.switching["sensitivity"])
    assert "best_gain" not in found.cases and (found.cases.standard_error < 0.1).all()


def town_model(seed):
    """One rate on some links in one period, under a limit on a flow, with a helper that follows."""
    roads, trips = town_day(seed)
    sue = pp.ProbitSUE(
        roads, trips, beta=0.3, periods=HOURS, routes=["all", "generate"][seed % 2], draws=1024
    )
    sue = sue.with_choices(destination=0.1, period=0.05)
    tolled = sue.solve().links.flow.nlargest(2).index.tolist()
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=[("pm", a) for a in tolled])
    m.rate = pyo.Var(bounds=(0, 20), initialize=0)
    m.same = pyo.Constraint(tolled, rule=lambda m, a: m.sue.toll["pm", a] == m.rate)
    m.taken = pyo.Var(initialize=0)
    m.at_most = pyo.Constraint(expr=m.taken <= m.sue.revenue)
    m.busy = pyo.Constraint(
        expr=m.sue.period_flow["pm", tolled[0]] >= 0.9 * m.sue.today.period_flow["pm", tolled[0]]
    )
    m.most = pyo.Objective(expr=m.taken, sense=pyo.maximize)
    quietly(solve, m)
    return m, sue, tolled


@pytest.mark.parametrize("seed", range(2))
def test_each_case_is_a_solve_from_cold(seed):
    m, sue, tolled = town_model(seed)
    found = pp.what_if(m, value_of_time=(0.7, 1.3), sensitivity=(0.5, 2)).cases
    for (name, factor), row in found.iloc[1:].iterrows():
        cold = sue.replace(seed=9).assuming(**{name: factor})
        change = cold.solve(toll=values(m.sue.toll)).change_from(cold.solve()).totals
        doubt = np.hypot(row.standard_error, change.standard_error["revenue"])
        assert row.gain == approx(change.change["revenue"], abs=4 * doubt) and doubt < 0.03 * row.gain
        best = cold.solve(toll={("pm", a): row["rate"] for a in tolled})
        assert best.revenue == approx(row.best_gain, abs=6 * doubt)
    assert found.broken["value_of_time"].tolist() == ["busy", ""] and found.broken["base", 1] == ""
    assert found.rate["value_of_time"].tolist() == approx([0.7 * m.rate.value, 1.3 * m.rate.value], rel=0.02)


def test_named_cases_a_failure_and_an_executor():
    m = solved(busy_pair())
    links = busy_pair().network.links
    cases = {
        "bypass": lambda sue: sue.replace(
            network=pp.Network(pd.concat([links, links.loc[[2]].rename({2: 3})]))
        ),
        "closed": lambda sue: sue.replace(network=pp.Network(links.loc[[1]])),
        "nonsense": lambda sue: None,
    }
    found = pp.what_if(m, cases=cases, demand=(0.8, 1.2))
    rows = found.cases.droplevel("factor")
    assert rows.gain["bypass"] < rows.best_gain["bypass"] < rows.gain["base"]
    assert "which the other problem lacks" in rows.status["closed"] and np.isnan(rows.gain["closed"])
    assert "returned a NoneType" in rows.status["nonsense"] and "error: InputError" in repr(found)
    with ThreadPoolExecutor(2) as executor:
        pd.testing.assert_frame_equal(
            pp.what_if(m, cases=cases, demand=(0.8, 1.2), executor=executor).cases, found.cases
        )
    m.sue.toll[1].value = 1  # What is found on first use is of the design as it was.
    assert found.together.gain[50] == approx(rows.gain["base"], rel=0.01)


def test_several_blocks_a_fixed_input_and_a_case_with_no_feasible_design():
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(["a", "b"], sue={"a": busy_pair(), "b": pair()}, toll=[1])
    m.sue["b"].toll[1].fix(2)
    m.sue["a"].flow[2].setub(80)
    m.floor = pyo.Constraint(expr=m.sue["a"].revenue >= 100)
    m.revenue = pyo.Objective(expr=m.sue["a"].revenue + m.sue["b"].revenue, sense=pyo.maximize)
    solve(m)
    found = pp.what_if(m, delay=(0.5, 1.5), demand=(0.8, 1.2)).cases
    assert found.gain["delay"].tolist() == approx([100 + 108.7065, 100 + 135.7469], rel=0.003)
    assert found.broken["demand"].tolist() == ["floor", "sue[a].flow[2]"]
    assert found.status["demand", 0.8].startswith("infeasible") and np.isnan(found.best_gain["demand", 0.8])
    assert m.sue["b"].toll[1].fixed and set(found["sue[b].toll[1]"].dropna()) == {2}


def test_toll_sites_are_chosen_again():
    sue = pp.ProbitSUE(*pp.datasets.town(9, 3), beta=0.3)
    m = sites_model(sue, sue.solve().links.marginal_delay.nlargest(3).index.tolist(), 1, most=5)
    gain = quietly(solve, m, "probit_minlp").solver.gain
    found = quietly(pp.what_if, m, demand=(0.9, 1.2)).cases
    assert found.gain["base", 1] == approx(gain, rel=0.1) and found.gain.tolist() == approx(
        (-found.total_time).tolist()
    )
    assert (found.best_gain >= found.gain - 1e-3 * gain).all() and set(
        found.filter(like="site[").sum(axis=1)
    ) == {1}


def test_a_road_is_built_only_if_there_is_enough_traffic():
    links = network(from_node=1, to_node=2, free_flow_time=[10, 11], capacity=100, b=1, power=1)
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=pp.ProbitSUE(links, {(1, 2): 20}, beta=0), built=[2])
    m.cost = pyo.Objective(expr=m.sue.total_time + 20 * m.sue.built[2])
    solve(m, "probit_minlp")
    found = pp.what_if(m, demand=(0.5, 3))
    assert found.cases["sue.built[2]"].tolist() == [0, 0, 1]
    assert found.cases.gain["base", 1] == approx(20 - 20 * (12 - (10 + 3.2 / 2.1)), rel=1e-6)
    assert 1 < found.switching["demand"] < 3


@pytest.mark.parametrize(
    ("ranges", "words"),
    [
        ({"demand": (0, 1.2)}, "factor on demand is 0"),
        ({"demand": (1.2, 0.8)}, "low factor must come first"),
        ({"demand": 1.2}, "give a low and a high factor"),
        ({"sensitivity": (0.5, 2)}, "nothing to multiply"),
        ({"growth": (0.5, 2)}, "growth is not an assumption"),
        ({"cases": {"wider": 2}}, "function that takes a problem"),
        ({"cases": {"base": lambda sue: sue}}, "may not be named base"),
        ({}, "at least one range"),
    ],
)
def test_a_fault_is_named(ranges, words):
    with pytest.raises(pp.InputError, match=words):
        pp.what_if(solved(pair()), **ranges)


def test_the_subject_must_have_an_answer_to_doubt():
    with pytest.raises(pp.InputError, match="has not been solved"):
        pp.what_if(revenue_model(pair(), toll=2), demand=(0.9, 1.1))
    with pytest.raises(pp.InputError, match="solved model or a Change"):
        pp.what_if(pair(), demand=(0.9, 1.1))
    with pytest.raises(pp.InputError, match="no welfare"):
        pp.what_if(quietly(pair().assuming(demand=2).solve().change_from, pair().solve()), demand=(0.9, 1.1))
    with pytest.raises(pp.InputError, match="hold the factor 1"):
        pp.what_if(solved(pair()), demand=(1.1, 1.3)).together  # noqa: B018
    assert pp.what_if(solved(pair(), most=0), demand=(0.9, 1.1)).cases.gain.tolist() == approx(
        [0, 0, 0], abs=1e-6
    )


def worth(welfare):
    """A change in which 100 trips save that much in all, and pay 30."""
    sue = pp.ProbitSUE(network(from_node=[1], to_node=2, free_flow_time=10), {(1, 2): 100}, beta=0)
    return sue.solve(free_flow_time={1: 10 - welfare / 100}, toll={1: 0.3}).change_from(sue.solve())


def test_the_present_value_of_a_growing_benefit():
    changes, terms = {2040: worth(200), 2030: worth(100)}, {"days": 300, "rate": 0.04, "years": 20}
    table = pp.present_value(changes, capital_cost=200_000, yearly_cost=5000, **terms)
    annuity = (1 - 1.04**-20) / (1 - 1 / 1.04)
    assert table.value.tolist()[1:] == approx([9000 * annuity, -200_000, -5000 * annuity, 430_016.54])
    assert table.value.iloc[:-1].sum() == approx(table.value["net"]) and not table.standard_error.any()
    change = busy_pair(routes="all").solve(toll={1: 2}).change_from(busy_pair(routes="all").solve())
    errors = pp.present_value({2030: change}, **terms).standard_error
    assert (
        errors["net"] == approx(300 * annuity * change.totals.standard_error["welfare"]) and errors["net"] > 0
    )


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"rate": 4}, "write 4% as 0.04"),
        ({"rate": -0.1}, "rate is -0.1"),
        ({"years": 0}, "years is 0"),
        ({"years": 2060}, "not the last year"),
        ({"days": 400}, "days is 400"),
        ({"capital_cost": np.nan}, "capital_cost is nan"),
        ({"changes": {}}, "dict from each year"),
        ({"changes": {2030: 5.0}}, "give a Change"),
        ({"changes": {"next": None}}, "next"),
    ],
)
def test_terms_that_make_no_sense(terms, words):
    with pytest.raises(pp.InputError, match=words):
        pp.present_value(**{"changes": {2030: worth(100)}, "days": 300, "rate": 0.04, "years": 20} | terms)


@pytest.mark.parametrize(
    ("words", "file", "gains"),
    [
        (["assign", "--toll", "1=2"], "what_if.csv", None),
        (["design", "--toll", "1", "--objective", "revenue"], "what_if.csv", [125.5978, 76.0992, 155.6847]),
        (["compare", "--toll", "1"], "what_if_revenue.csv", [125.5978, 76.0992, 155.6847]),
    ],
)
def test_on_the_command_line(words, file, gains, tmp_path, capsys):
    busy_pair().network.links.to_csv(tmp_path / "net.csv")
    busy_pair().solve().od.demand.to_csv(tmp_path / "trips.csv")
    command = [words[0], str(tmp_path / "net.csv"), str(tmp_path / "trips.csv"), *words[1:]]
    assert main([*command, "--what-if", "value_of_time=0.7:1.3", "--out", str(tmp_path / "out")]) == 0
    said, table = capsys.readouterr().out, pd.read_csv(tmp_path / "out" / file)
    assert "value_of_time x 1.3" in said and said.count("sampling alone") == 1
    assert table.gain.tolist() == approx(gains or table.welfare.tolist(), rel=0.003)
    for written, fault in (("demand=1.1", "a low and a high"), ("sensitivity=0.5:2", "nothing to multiply")):
        assert main([*command, "--what-if", written]) != 0 and fault in capsys.readouterr().err


def test_doing_nothing_pays_for_no_site_and_a_variable_hides_no_column():
    m = revenue_model(pair())
    m.site, m.gain = pyo.Var(within=pyo.Binary, initialize=0), pyo.Var(initialize=0)
    m.at_a_site = pyo.Constraint(expr=m.sue.toll[1] <= 5 * m.site)
    m.net = pyo.Constraint(expr=m.gain <= m.sue.revenue - 30 * m.site)
    m.revenue.expr = m.gain
    solve(m, "probit_minlp")
    found = pp.what_if(m, demand=(0.1, 2)).cases
    assert found.gain.tolist() == approx((110.8474 * np.array([1, 0.1, 2]) - 30).tolist(), abs=0.3)
    assert found.best_gain.tolist() == approx(found["variable gain"].tolist(), abs=1e-3)
    assert found.best_gain["demand", 0.1] == approx(0, abs=1e-3)


def test_doing_nothing_may_be_stated():
    m = revenue_model(pair())
    solve(m)
    found = pp.what_if(m, demand=(0.5, 2), nothing={"sue.toll[1]": 2}).cases
    assert found.gain["base", 1] == approx(110.8474 - 100, abs=0.2)
    with pytest.raises(pp.InputError, match=r"nothing names 'toll'"):
        pp.what_if(m, demand=(0.5, 2), nothing={"toll": 2})
