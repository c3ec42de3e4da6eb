"""Ordinary ways of writing a Pyomo model, none of which may change the answer or the status."""

import gc

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.errors import PyomoException
from pytest import approx

import pyomo_probit as pp
from tests.cases import (
    busiest,
    network,
    pair,
    revenue_model,
    series,
    solve,
    time_model,
    town,
    values,
)

BEST_TOLL = approx(2.962385, rel=3e-3)
Ending = pyo.TerminationCondition


def test_the_same_toll_both_ways_stated_for_every_link(ours):
    links = town().network.links
    link_of = {ends: a for a, ends in zip(links.index, zip(links.from_node, links.to_node))}
    back = {a: link_of[links.to_node[a], links.from_node[a]] for a in links.index}
    tolled = sorted({link for a in busiest(town(), 5) for link in (a, back[a])})
    m, once = time_model(town(), tolled), time_model(town(), tolled)
    m.same = pyo.Constraint(tolled, rule=lambda m, a: m.sue.toll[a] == m.sue.toll[back[a]])
    once.same = pyo.Constraint(
        [a for a in tolled if a < back[a]], rule=lambda m, a: m.sue.toll[a] == m.sue.toll[back[a]]
    )
    start = m.time()
    assert solve(m, ours).solver.optimality < 1e-3
    solve(once, ours)
    assert start - m.time() == approx(start - once.time(), rel=0.01)
    assert start - m.time() > 100
    assert values(m.sue.toll) == approx({a: m.sue.toll[back[a]].value for a in tolled}, abs=1e-6)


@pytest.mark.parametrize("routes", ["auto", "all"])
def test_a_constraint_that_the_equilibrium_implies(ours, routes):
    m = revenue_model(pair(routes=routes))
    m.all_travel = pyo.Constraint(expr=m.sue.flow[1] + m.sue.flow[2] == 100)
    m.no_more = pyo.Constraint(expr=m.sue.flow[1] + m.sue.flow[2] <= 100)
    solve(m, ours)
    assert m.revenue() == approx(110.847, rel=1e-3)


def test_no_objective_and_both_flows_fixed(ours):
    m = revenue_model(pair())
    m.revenue.deactivate()
    m.sue.flow.fix(50)
    solve(m, ours)
    assert m.sue.toll[1].value == approx(2, rel=3e-3)


@pytest.mark.parametrize("penalty", [1e6, 1e8, 1e12])
@pytest.mark.parametrize("start", [None, 5])
def test_a_slack_that_is_never_needed(ours, penalty, start):
    m = revenue_model(pair())
    m.slack = pyo.Var(within=pyo.NonNegativeReals, initialize=start)
    m.limit = pyo.Constraint(expr=m.sue.flow[2] <= 99 + m.slack)
    m.revenue.set_value(m.sue.revenue - penalty * m.slack)
    solve(m, ours)
    assert (m.sue.toll[1].value, m.revenue()) == (BEST_TOLL, approx(110.847, rel=1e-3))


def test_a_slack_that_is_needed(ours):
    m = revenue_model(pair())
    m.slack = pyo.Var(within=pyo.NonNegativeReals)
    m.limit = pyo.Constraint(expr=m.sue.flow[1] >= 80 - m.slack)
    m.revenue.set_value(m.sue.revenue - 1e7 * m.slack)
    solve(m, ours)
    assert (m.sue.toll[1].value, m.slack.value) == approx((0, 80 - 74.750746), abs=1e-3)


def test_a_stiff_penalty_does_not_hide_the_objective(ours):
    m = pyo.ConcreteModel()
    m.am, m.pm = (pp.ProbitBlock(sue=pair(), toll=[1]) for _ in range(2))
    m.pm.toll[1].value = 1
    m.most = pyo.Objective(expr=1e6 * (m.am.toll[1] - m.pm.toll[1]) ** 2 - m.am.revenue - m.pm.revenue)
    solve(m, ours)
    assert m.am.toll[1].value == BEST_TOLL


def test_terms_of_very_different_weight_are_each_optimised(ours):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(["am", "pm"], sue=pair(), toll=[1])
    m.x = pyo.Var(initialize=0)
    m.most = pyo.Objective(expr=(m.x - 7) ** 2 / 100 - 1e6 * m.sue["am"].revenue - m.sue["pm"].revenue)
    solve(m, ours)
    assert [m.sue["am"].toll[1].value, m.sue["pm"].toll[1].value] == [BEST_TOLL, BEST_TOLL]
    assert m.x.value == approx(7, abs=0.02)


def test_a_sum_of_squares_that_reaches_zero(ours):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=pair(), toll=[1, 2])
    m.fit = pyo.Objective(expr=(m.sue.flow[1] - 50) ** 2)
    solve(m, ours, check_gain=False)
    assert m.sue.toll[1].value - m.sue.toll[2].value == approx(2, rel=3e-3)


@pytest.mark.parametrize("with_hessian", [True, False])
def test_an_external_function(ours, with_hessian):
    m = revenue_model(pair())
    hessian = (lambda args, fixed: [20.0]) if with_hessian else None
    m.cost = pyo.ExternalFunction(lambda t: 10 * t**2, lambda args, fixed: [20 * args[0]], hessian)
    m.revenue.set_value(m.sue.revenue - m.cost(m.sue.toll[1]))
    solve(m, ours)
    assert (m.sue.toll[1].value, m.revenue()) == approx((1.6468, 62.94), rel=1e-3)


def test_an_external_function_with_no_gradient_is_refused():
    m = revenue_model(pair())
    m.cost = pyo.ExternalFunction(lambda t: 10 * t**2)
    m.revenue.set_value(m.sue.revenue - m.cost(m.sue.toll[1]))
    with pytest.raises(pp.InputError, match="cost has no gradient"):
        solve(m)


@pytest.mark.parametrize("rename", [True, False])
def test_a_scaled_model(any_solver, rename):
    m = revenue_model(pair())
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.sue.toll[1], 0.5), (m.sue.revenue, 0.01), (m.revenue, 3)])
    scaling = pyo.TransformationFactory("core.scale_model")
    scaled = scaling.create_using(m, rename=rename)
    solve(scaled, any_solver)
    assert next(scaled.component_data_objects(pyo.Block)).equilibrium().links.toll[1] == BEST_TOLL
    scaling.propagate_solution(scaled, m)
    assert (m.sue.toll[1].value, m.sue.revenue.value) == (BEST_TOLL, approx(110.847, rel=1e-3))


@pytest.mark.parametrize(
    "name",
    [
        "contrib.aggregate_vars",
        "contrib.constraints_to_var_bounds",
        "contrib.propagate_fixed_vars",
        "contrib.propagate_eq_var_bounds",
        "contrib.remove_zero_terms",
        "contrib.deactivate_trivial_constraints",
        "contrib.init_vars_zero",
        "core.relax_integer_vars",
    ],
)
def test_a_presolved_model(ours, name):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=pair(), toll=[1, 2])
    m.sue.toll[2].fix(0)
    m.price = pyo.Var(bounds=(0, 20))
    m.same = pyo.Constraint(expr=m.price == m.sue.toll[1])
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    transformation = pyo.TransformationFactory(name)
    transformation.apply_to(m)
    solve(m, ours)
    assert m.sue.equilibrium().links.toll[1] == BEST_TOLL
    if name == "contrib.aggregate_vars":
        transformation.update_variables(m)
    assert m.sue.toll[1].value == BEST_TOLL


def test_a_tie_that_is_deactivated_is_refused():
    m = revenue_model(pair())
    m.sue.ties.deactivate()
    with pytest.raises(pp.InputError, match=r"sue.ties\[1\] is deactivated.*sue.toll\[1\]"):
        solve(m)


@pytest.mark.parametrize("routes", ["auto", "all"])
@pytest.mark.parametrize(("start", "least_flow"), [(25, None), (50, None), (40, 10)])
def test_a_start_where_the_link_is_empty(ours, routes, start, least_flow):
    m = revenue_model(pair(routes=routes), toll=start, most=50)
    m.sue.flow[1].setlb(least_flow)
    solve(m, ours)
    assert m.sue.toll[1].value == BEST_TOLL


def test_one_of_several_tolls_starts_on_its_plateau(ours):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(["am", "pm"], sue=pair(), toll=[1])
    m.sue["pm"].toll[1].value = 30
    m.revenue = pyo.Objective(expr=sum(block.revenue for block in m.sue.values()), sense=pyo.maximize)
    solve(m, ours)
    assert m.sue["pm"].toll[1].value == BEST_TOLL


@pytest.mark.parametrize("is_collected", [False, True])
def test_a_constraint_on_a_block_that_was_replaced_is_refused(is_collected):
    m = revenue_model(pair())
    m.floor = pyo.Constraint(expr=m.sue.flow[1] >= 60)
    old = [m.sue]
    m.del_component(m.sue)
    m.sue = pp.ProbitBlock(sue=pair(), toll=[1])
    m.revenue.set_value(m.sue.revenue)
    if is_collected:
        old.clear()
        gc.collect()
    with pytest.raises(pp.InputError, match="floor uses .* replaced"):
        solve(m)


@pytest.mark.parametrize("name", ["highs", "appsi_highs"])
def test_a_solver_that_cannot_see_the_grey_box_fails(name):
    m = revenue_model(pair())
    m.sue.revenue.setub(1000)
    with pytest.raises((PyomoException, ValueError), match="degree"):
        pyo.SolverFactory(name).solve(m)


def test_an_indexed_block_given_generators():
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(["am", "pm"], sue=pair(), toll=(a for a in [1, 2]), od_pairs=iter([(1, 2)]))
    assert [(len(block.toll), len(block.od_trips)) for block in m.clone().sue.values()] == [(2, 1), (2, 1)]


def test_a_budget_on_variables_that_are_then_fixed(ours):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=pair(), toll=[1], added_capacity=[1, 2])
    m.budget = pyo.Constraint(expr=pyo.quicksum(m.sue.added_capacity.values()) <= 10)
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    m.sue.added_capacity.fix(0)
    solve(m, ours)
    assert m.sue.toll[1].value == BEST_TOLL


@pytest.mark.parametrize("start", [None, 0])
def test_an_objective_passed_through_a_variable(ours, start):
    m = time_model(town(), busiest(town()))
    m.yearly = pyo.Var(initialize=start)
    m.meaning = pyo.Constraint(expr=m.yearly == 300 * m.sue.total_time)
    m.time.set_value(m.yearly)
    solve(m, ours)
    solve(plain := time_model(town(), busiest(town())), ours)
    assert m.sue.total_time.value == approx(plain.time(), abs=5)


def test_a_ratio_of_long_sums(ours):
    m = time_model(town(), busiest(town()))
    length = town().network.links.length
    distance = sum(length[a] * m.sue.flow[a] for a in length.index)
    m.time.set_value(-distance / sum(m.sue.time[a] * m.sue.flow[a] for a in length.index))
    speed = -m.time()
    solve(m, ours, check_gain=False)
    found = town().solve(toll=values(m.sue.toll))
    assert -m.time() == approx(length @ found.links.flow / found.total_time, rel=3e-4)
    assert -m.time() > 1.001 * speed


@pytest.mark.parametrize("power", [0.5, 0.8])
@pytest.mark.parametrize("as_budget", [False, True])
def test_building_costs_with_economies_of_scale(ours, power, as_budget):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=series(), added_capacity=[3, 4])
    added = m.sue.added_capacity
    added.set_values({3: 0.5, 4: 0.5})
    added.setub(5)
    cost = 3 * added[3] ** power + 60 * added[4] ** power
    m.least = pyo.Objective(expr=m.sue.total_time + (0 if as_budget else cost))
    m.budget = pyo.Constraint(expr=cost <= (3 if as_budget else 1000))
    solve(m, ours)
    base = series().solve()
    grid = np.linspace(0, 1 if as_budget else 5, 101)
    best = min(base.resolve(added_capacity={3: y}).total_time + (not as_budget) * 3 * y**power for y in grid)
    assert (added[4].value, m.least()) == (0, approx(best, rel=1e-4))


def test_a_steep_tanh(ours):
    m = revenue_model(pair())
    m.revenue.set_value(m.sue.revenue - 50 * pyo.tanh((m.sue.flow[2] - 70) / 0.1))
    solve(m, ours)
    assert m.sue.toll[1].value == BEST_TOLL


def test_constraints_on_a_town_with_all_routes(ours):
    sue = pp.ProbitSUE(*pp.datasets.town(64, zones=20), beta=0.3, routes="all")
    base = sue.solve().links
    busy = base.flow.nlargest(4).index
    m = time_model(sue, busy, most=10)
    m.relief = pyo.Constraint(expr=m.sue.flow[busy[0]] <= 0.8 * base.flow[busy[0]])
    m.income = pyo.Constraint(expr=m.sue.revenue >= base.flow[busy].sum() / 4)
    solve(m, ours, check_gain=False)
    assert m.sue.flow[busy[0]].value <= 0.8 * base.flow[busy[0]] * (1 + 1e-6)


@pytest.mark.parametrize(("weight", "precision"), [(100, 1e-3), (5, 0.01)])
def test_abs_at_and_off_its_kink(ours, weight, precision):
    m = revenue_model(pair())
    m.revenue.set_value(m.sue.revenue - weight * abs(m.sue.toll[1] - 1))
    solve(m, ours)
    base, grid = pair().solve(), np.linspace(0.9, 3, 211)
    best = max(grid, key=lambda t: base.resolve(toll={1: t}).revenue - weight * abs(t - 1))
    assert m.sue.toll[1].value == approx(best, abs=precision)


def test_a_limit_on_a_sum_of_abs_equals_its_linear_form(ours):
    kinked, linear = time_model(town(), busiest(town())), time_model(town(), busiest(town()))
    kinked.near = pyo.Constraint(expr=sum(abs(toll - 1) for toll in kinked.sue.toll.values()) <= 2)
    linear.gap = pyo.Var(busiest(town()))
    linear.sides = pyo.Constraint(
        busiest(town()), [1, -1], rule=lambda m, a, s: s * (m.sue.toll[a] - 1) <= m.gap[a]
    )
    linear.near = pyo.Constraint(expr=pyo.quicksum(linear.gap.values()) <= 2)
    for m in (kinked, linear):
        solve(m, ours, check_gain=False)
    assert kinked.time() == approx(linear.time(), abs=1)
    assert kinked.near() <= 2


def test_a_subsidy_that_would_make_a_cycle_pay(ours):
    links = network(from_node=[1, 2, 2, 1], to_node=[2, 1, 3, 3], free_flow_time=[2, 2, 9, 5])
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=pp.ProbitSUE(links, {(1, 3): 100}, beta=1, routes="all"), toll=[1])
    m.sue.toll.setlb(-20)
    m.most = pyo.Objective(expr=m.sue.flow[1], sense=pyo.maximize)
    solver = pyo.SolverFactory(ours).solve(m, time_limit=60).solver
    assert solver.termination_condition == Ending.error
    assert "sue.toll[1] below -2" in solver.message
    assert solver.iterations < 100


def test_an_infeasible_model_names_its_conflict(ours):
    m = revenue_model(pair(), toll=1)
    m.floor = pyo.Constraint(expr=m.sue.flow[1] >= 101)
    m.harmless = pyo.Constraint(expr=m.sue.revenue <= 500)
    solver = pyo.SolverFactory(ours)
    results = solver.solve(m)
    assert results.solver.termination_condition == Ending.infeasible
    assert "floor must be at least 101, and misses that by 26.249" in results.solver.message
    assert "sue.toll[1] >= 0" in results.solver.message
    assert solver.conflicts.index.tolist() == ["floor", "sue.toll[1]"]
    assert solver.conflicts.best["floor"] == approx(74.7507, abs=1e-2)
    assert solver.nearest["sue.flow[1]"] == approx(74.7507, abs=1e-2)
    assert m.sue.toll[1].value == 1
    m.solutions.load_from(results)
    assert m.sue.toll[1].value == approx(0, abs=1e-6)


def test_two_constraints_in_conflict(ours):
    m = revenue_model(pair())
    m.floor = pyo.Constraint(expr=m.sue.flow[1] >= 50)
    m.income = pyo.Constraint(expr=m.sue.revenue >= 105)
    conflicts = pyo.SolverFactory(ours).solve(m).conflicts
    assert sorted(conflicts.index) == ["floor", "income"]
    assert conflicts.best["income"] == approx(100, rel=1e-3)
    assert 45 < conflicts.best["floor"] < 50


def test_crossed_bounds_on_an_output(ours):
    m = revenue_model(pair())
    m.sue.flow[1].bounds = 60, 40
    solver = pyo.SolverFactory(ours).solve(m).solver
    assert solver.termination_condition == Ending.infeasible
    assert "sue.flow[1] must be" in solver.message
    assert "other limit forbids, and misses that by 10" in solver.message


def test_the_dual_of_a_bound_on_an_output(ours):
    m = revenue_model(pair())
    m.sue.flow[1].setlb(60)
    m.ipopt_zL_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m, ours)
    assert m.ipopt_zL_out[m.sue.flow[1]] == approx(-3.419, rel=0.01)


def test_the_keywords_of_other_pyomo_solvers(ours, tmp_path, capfd):
    m = revenue_model(pair())
    options = {"tol": "1e-6", "max_iter": "50"}
    solve(m, ours, options=options, logfile=tmp_path / "log", warmstart=True, keepfiles=True)
    assert m.sue.toll[1].value == BEST_TOLL
    assert "objective" in (tmp_path / "log").read_text()
    assert capfd.readouterr().out == ""


def test_a_loose_tolerance_gives_no_wrong_optimum(ours):
    m = revenue_model(pair())
    solve(m, ours, options={"tol": 1000})
    assert m.sue.toll[1].value == BEST_TOLL


def test_a_callback_sees_each_iterate_and_can_stop(ours):
    m, seen = revenue_model(pair()), []
    results = solve(m, ours, callback=seen.append, load_solutions=False)
    assert [each["sue.toll[1]"] for each in seen] == results.iterates["sue.toll[1]"].tolist()
    results = pyo.SolverFactory(ours).solve(m, callback=lambda iterate: iterate.objective > 50)
    assert results.solver.termination_condition == Ending.userInterrupt
    assert (results.iterates.objective > 50).tolist().count(True) == 1
    assert m.sue.toll[1].value == 0


def test_a_time_limit_holds_while_the_model_is_read(ours):
    m = revenue_model(pair())
    m.step = pyo.Constraint(expr=pyo.floor(m.sue.toll[1]) <= 1)  # Reading this far would raise.
    assert (
        pyo.SolverFactory(ours).solve(m, time_limit=1e-9).solver.termination_condition == Ending.maxTimeLimit
    )


def test_ties_to_one_price_do_not_hide_the_real_conflict(ours):
    links = network(from_node=1, to_node=2, free_flow_time=[10, 10, 12, 12], variance=4)
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=pp.ProbitSUE(links, {(1, 2): 100}), toll=[1, 2])
    m.price = pyo.Var(bounds=(0, 10), initialize=0)
    m.one_price = pyo.Constraint([1, 2], rule=lambda m, a: m.sue.toll[a] == m.price)
    m.quiet = pyo.Constraint([3, 4], rule=lambda m, a: m.sue.flow[a] <= 1.1 * m.sue.today.flow[a])
    m.skew = pyo.Constraint(expr=m.sue.toll[1] * m.sue.flow[1] >= 40)
    conflicts = pyo.SolverFactory(ours).solve(m).conflicts
    assert conflicts.index[0] == "skew"
    assert sorted(conflicts.index) == ["quiet[3]", "quiet[4]", "skew"]
    assert 0 < conflicts.best["skew"] < 10
    assert conflicts.best[1:].isna().all()
