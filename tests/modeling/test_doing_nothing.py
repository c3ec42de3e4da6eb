"""The base design gives today's outputs, and no result is worse than it where it is feasible."""

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_probit as pp
from tests.cases import pair, quietly, revenue_model, solve, town, values


def two_tolls(sue, start, **keys):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=[41, 7], **keys)
    m.sue.toll.set_values({41: start, 7: start})
    m.sue.toll.setub(10)
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    return m


def is_today(block):
    today = block.today.flow.extract_values() | {"time": block.today.total_time.value}
    return values(block.flow) | {"time": block.total_time.value} == approx(today, rel=1e-6)


@pytest.mark.parametrize(("routes", "start"), [("all", 1), ("generate", 8)])
def test_no_flow_may_grow(ours, routes, start):
    m = two_tolls(town(16, routes=routes, draws=1024), start)
    m.quiet = pyo.Constraint(list(m.sue.flow), rule=lambda m, a: m.sue.flow[a] <= m.sue.today.flow[a])
    quietly(solve, m, ours)
    assert values(m.sue.toll) == approx({41: 0, 7: 0}, abs=1e-4)
    assert is_today(m.sue)


def test_multistart_finds_no_gain_where_no_pair_may_lose():
    sue = town(16, routes="all", draws=1024)
    pairs = sue.solve().od.index.tolist()
    m = two_tolls(sue, 1, od_pairs=pairs)
    m.fair = pyo.Constraint(pairs, rule=lambda m, *od: m.sue.od_cost[od] <= m.sue.today.od_cost[od])
    table = pp.multistart(m, starts=3)
    assert (table.status.tolist(), table.starts.tolist()) == (["optimal"], [3])
    assert m.revenue() == approx(0, abs=0.05)


@pytest.mark.parametrize("how", ["objective", "constraint"])
def test_a_toll_that_is_driven_to_zero_gives_today(any_solver, how):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=town(36, beta=1, routes="all", draws=16), toll=[73])
    m.sue.toll[73].value = 2
    m.least = pyo.Objective(expr=m.sue.toll[73])
    if how == "constraint":
        m.none = pyo.Constraint(expr=m.sue.toll[73] == 0)
    quietly(solve, m, any_solver)
    assert is_today(m.sue)


def two_basins(with_helper):
    """The cost is 0 with no toll, and has a local least of about 1.9 near a toll of 3.9."""
    m = revenue_model(pair(), toll=5, most=8)
    m.revenue.deactivate()
    toll = m.sue.toll[1]
    cost = toll * (toll - 4) ** 2 + toll / 2 + 1e-6 * m.sue.revenue
    if with_helper:
        m.bound = pyo.Var(initialize=50)
        m.above = pyo.Constraint(expr=m.bound >= cost)
    m.cost = pyo.Objective(expr=m.bound if with_helper else cost)
    return m


@pytest.mark.parametrize("with_helper", [False, True])
def test_a_local_optimum_that_is_worse_than_doing_nothing_gives_way(ours, with_helper):
    m = two_basins(with_helper)
    quietly(solve, m, ours)
    assert (m.sue.toll[1].value, m.cost()) == approx((0, 0), abs=1e-4)


def test_the_search_goes_on_from_the_base_design_if_that_is_no_optimum(ours):
    m = two_basins(with_helper=False)
    m.sue.toll.setlb(-0.5)
    quietly(solve, m, ours)
    assert m.sue.toll[1].value == approx(-0.5)


def test_a_local_optimum_stands_where_doing_nothing_is_not_allowed(ours):
    m = two_basins(with_helper=False)
    m.some = pyo.Constraint(expr=m.sue.revenue >= 60)
    quietly(solve, m, ours)
    assert m.sue.toll[1].value == approx(3.94, abs=0.01)


def test_a_search_over_integers_is_held_to_it_too():
    m = two_basins(with_helper=False)
    m.site = pyo.Var(within=pyo.Binary, initialize=1)
    m.either = pyo.Constraint(expr=m.sue.toll[1] <= 7 + m.site)
    quietly(solve, m, "probit_minlp")
    assert m.sue.toll[1].value == approx(0, abs=1e-4)


def test_a_continuation_that_ends_at_the_blocks_own_variance_leaves_one_equilibrium():
    m = two_tolls(town(16, routes="all", draws=512), 0)
    pp.continuation(m, [4, 1])
    assert m.sue.equilibrium().links.flow.to_dict() == approx(values(m.sue.flow), rel=1e-9)
