"""Turns that cost nothing change nothing, and a loop is listed where it is of use."""

import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_probit as pp
from tests.cases import solve

PROBLEMS = {
    "probit": lambda *given: pp.ProbitSUE(*given, beta=1),
    "logit": lambda *given: pp.LogitSUE(*given, scale=3),
}


@pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
def test_free_turns_add_no_loop(problem):
    roads, trips = pp.datasets.town(4)
    links = roads.links.reset_index()
    turns = links.merge(links, left_on="to_node", right_on="from_node")[["link_id_x", "link_id_y"]]
    turns.columns = ["from_link", "to_link"]
    plain = problem(roads, trips).solve()
    for options in ({"turns": turns}, {"u_turns": False}, {"turns": turns.assign(free_flow_time=1e-6)}):
        found = problem(pp.Network(roads.links, **options), trips).solve()
        assert len(found.routes) == len(plain.routes)
        assert found.total_time == approx(plain.total_time, rel=2e-3)


def block(**turn):
    """From o to d by x, with a loop of 3 minutes at x, or by a road of 30."""
    links = pd.DataFrame(
        {"from_node": [*"oxxpqo"], "to_node": [*"xdpqxd"], "free_flow_time": [5, 5, 1, 1, 1, 30]}
    )
    turns = pd.DataFrame({"from_link": [1], "to_link": [2], **turn})
    return pp.ProbitSUE(pp.Network(links, turns=turns), {("o", "d"): 100}, beta=0.1)


@pytest.mark.parametrize(
    "design", [{"toll": {(1, 2): 9}}, {"built": {(1, 2): 0}}, {"free_flow_time": {(1, 2): 9}}]
)
def test_a_design_makes_a_loop_useful(design):
    sue = block()
    assert len(sue.solve().routes) == 2
    for found in (sue.solve(**design), sue.solve().resolve(**design), sue.solve(method="msa", **design)):
        assert found.links.flow[3] == approx(100, abs=0.1)
    assert block(free_flow_time=9).solve().links.flow[3] == approx(100, abs=0.1)


def test_an_optimiser_sees_the_loop_round_its_toll():
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=block(), toll=[(1, 2)])
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    solve(m)
    assert 1.5 < m.sue.toll[1, 2].value < 3


@pytest.mark.parametrize("options", [{"beta": 0}, {"beta": 0.01}, {"beta": 0.01, "routes": "all"}])
def test_a_link_that_is_not_built_leaves_a_dead_end(options):
    links = pd.DataFrame(
        {"from_node": [*"oxxppo"], "to_node": [*"xdpxqd"], "free_flow_time": [5, 5, 1, 1, 1, 30]}
    )
    turns = pd.DataFrame({"from_link": [1], "to_link": [2], "banned": True})
    sue = pp.ProbitSUE(pp.Network(links, turns=turns, u_turns=False), {("o", "d"): 100}, **options)
    closed = sue.solve(built={5: 0})
    assert (sue.solve().total_time, closed.total_time) == approx((3000, 1200))
    assert closed.resolve(built={5: 1}).total_time == approx(3000)
    assert sue.solve(built={5: 0, 6: 0}).total_time == approx(1200)
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, built=[5])
    m.time = pyo.Objective(expr=m.sue.total_time)
    solve(m, "probit_minlp")
    assert m.time() == approx(1200)
