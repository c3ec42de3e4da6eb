"""Every feature at once, on seeded random towns, under each loading, solver, study and fit."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.stats import gamma

import pyomo_probit as pp
from tests.cases import error, quietly, solve

KINDS = {
    "generate": {"beta": 0.3, "routes": "generate", "draws": 2048},
    "all": {"beta": 0.3, "routes": "all", "draws": 4096},
    "deterministic": {"beta": 0},
    "logit": {"scale": 0.4},
}


def scheme(seed, kind, /, chooses=False, **options):
    roads, trips = pp.datasets.town(9, 3, seed=seed)
    random, links = np.random.default_rng(seed), roads.links
    meeting = links.reset_index().merge(links.reset_index(), left_on="to_node", right_on="from_node")
    turns = (
        meeting[["link_id_x", "link_id_y"]]
        .set_axis(["from_link", "to_link"], axis=1)
        .sample(8, random_state=seed)
    )
    turns = turns.assign(banned=np.arange(8) < 1, free_flow_time=random.random(8), capacity=900, b=0.5)
    roads = pp.Network(links, turns=turns, u_turns=False, interactions=pp.interactions.opposing(roads, 0.2))
    trips = pd.concat(
        [trips.assign(user_class="car"), trips.assign(user_class="van", demand=trips.demand / 5)]
    )
    if seed % 2 and not chooses:
        trips = trips.assign(no_travel_cost=25.0, no_travel_variance=30.0)
    elif not chooses:
        options["demand_function"] = pp.demand_functions.Exponential(0.03)
    classes = {"car": {"value_of_time": gamma(6, scale=0.2)}, "van": {"pce": 2, "tolls": {"area": 0.5}}}
    charges = {"area": pp.Area(random.choice(links.index, 8), 1), "way": pp.Tollway(links.index[:6], 0.5)}
    problem = pp.LogitSUE if kind == "logit" else pp.ProbitSUE
    sue = problem(roads, trips, classes=classes, charges=charges, preload={3: 200}, **KINDS[kind] | options)
    if not chooses:
        return sue
    bus = trips.assign(mode="bus", demand=100 * random.random(len(trips)))
    choices = {"fixed_arrivals": ["car"]} if seed % 2 else {"frequency": 0.02}
    return sue.with_choices(destination={"car": 0.2, "van": 0.05}, mode=0.1, other_modes=bus, **choices)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_the_books_balance(kind, seed):
    found = quietly(scheme(seed, kind).solve, tolerance=1e-7)
    skims, trips = found.skims().fillna(0), found.od.trips
    assert [skims.time @ trips, skims.toll @ trips] == approx([found.total_time, found.revenue], rel=0.01)
    assert found.charges.revenue.sum() == approx(found.revenue)
    assert found.select_link("area").sum().iloc[0] == approx(found.charges.payers["area"], rel=0.01)


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_choices_reproduce_today_and_balance_the_books(seed, kind):
    sue = scheme(seed, kind, chooses=True)
    base = quietly(sue.solve, tolerance=1e-8)
    assert base.od.trips.tolist() == approx(base.od.demand.tolist(), rel=1e-3)
    found = quietly(sue.solve, tolerance=1e-8, toll={"area": 4}, fare={"bus": -1})
    assert found.charges.revenue.sum() + found.modes.revenue.sum() == approx(found.revenue)
    assert found.modes.trips["bus"] > base.modes.trips["bus"]


def test_the_loadings_and_msa_agree_on_what_choices_change():
    design = {"toll": {"area": 4}, "fare": {"bus": -1}}
    listed, every = (scheme(3, kind, chooses=True) for kind in ("generate", "all"))
    first, *others = (
        found.od.trips - found.od.demand
        for found in (
            listed.solve(**design),
            every.solve(**design),
            every.solve("msa", iterations=500, **design),
        )
    )
    assert max(error(other, first) for other in others) < 0.1


@pytest.mark.parametrize("seed", range(2))
def test_the_loadings_and_msa_agree(seed):
    listed, every = (scheme(seed, kind).solve() for kind in ("generate", "all"))
    assert error(listed.links.flow, every.links.flow) < 0.02
    assert error(scheme(seed, "all").solve("msa", iterations=500).links.flow, every.links.flow) < 0.02


@pytest.mark.parametrize(
    ("seed", "kind", "solver", "chooses"),
    [
        (0, "all", "probit_ipopt", False),
        (1, "logit", "probit_sqp", False),
        (2, "generate", "probit_minlp", False),
        (1, "all", "probit_sqp", True),
        pytest.param(2, "logit", "probit_ipopt", True, marks=pytest.mark.slow),
        pytest.param(3, "generate", "probit_minlp", True, marks=pytest.mark.slow),
    ],
)
def test_a_design_gains_what_a_fresh_solve_finds(seed, kind, solver, chooses):
    sue = scheme(seed, kind, chooses)
    turn = sue.network.turns.index[0]
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(
        sue=sue, toll=["area"], class_toll=[("van", "area")], built=[turn] * (solver == "probit_minlp")
    )
    m.sue.toll.setub(3)
    m.sue.class_toll.setub(1)
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    gain = quietly(solve, m, solver).solver.gain
    design = {name: m.sue.component(name).extract_values() for name in ("toll", "class_toll", "built")}
    change = quietly(lambda: sue.solve(**design).change_from(sue.solve())).totals.loc["revenue"]
    assert gain == approx(change.change, abs=4 * change.standard_error + 0.02 * abs(gain))
    assert gain > 0


@pytest.mark.slow
@pytest.mark.parametrize("chooses", [False, True])
def test_studies_and_fits(chooses):
    sue = scheme(0, "all", chooses)
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=["area", "way"])
    m.sue.toll.setub(2)
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    before, optima = m.revenue(), pp.multistart(m, starts=2)
    assert (set(optima.status), optima.starts.sum()) == ({"optimal"}, 2)
    assert m.revenue() == approx(optima.revenue.max()) and m.revenue() > before
    assert set(pp.continuation(m, variance_scales=[2, 1]).status) == {"optimal"}
    m.welfare = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    assert pp.compare(m, [m.revenue, m.welfare]).status.tolist() == ["start", "optimal", "optimal"]
    fit = pp.calibrate(sue, scheme(0, "all", chooses, seed=1).solve().links.flow, ["demand_scale", "demand"])
    assert (fit.estimates.value["demand_scale"], fit.rmse) == approx((1, 0), abs=0.03)
