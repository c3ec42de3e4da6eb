"""The errors of optima, against closed forms and the spread over seeds."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pytest import approx
from scipy.optimize import minimize
from scipy.special import ndtr

import pyomo_probit as pp
from pyomo_probit.equilibrium.solvers.replicated import Replicated
from pyomo_probit.modeling.noise.step import QuadraticProgram
from tests.cases import busiest, network, pair, quietly, revenue_model, solve, time_model, town
from tests.modeling.test_today import FORMS, TOLL, as_a_limit

BEST_TOLL, BEST_REVENUE = 2.962385, 110.847373


def revenue_at(toll):
    return 100 * toll * ndtr((2 - toll) / 3)


def rough_pair(seed=0, routes="all"):
    return pair(routes=routes, draws=2048 if routes == "all" else 64, seed=seed)


def errors(m, name="probit_sqp", **keywords):
    solver = pyo.SolverFactory(name)
    results = quietly(solver.solve, m, **keywords)
    pyo.assert_optimal_termination(results)
    return results.solver, solver.design


def assert_honest(missed, stated):
    """Of 30 or more figures. A right error fails each of these less than once in a thousand."""
    ratios = np.abs(missed) / stated
    assert np.mean(ratios <= 1.96) >= 0.75
    assert 0.45 < np.sqrt(np.mean(np.minimum(ratios, 4) ** 2)) < 1.7


@pytest.mark.parametrize("replicates", [4, 16])
def test_intervals_of_normal_samples_cover_the_mean_with_or_without_bias(replicates):
    random = np.random.default_rng(0)
    for bias, most in ((0, 0.995), (10, 1)):
        value, others = bias + random.normal(size=20_000), 2 * random.normal(size=(20_000, replicates))
        found = Replicated.of(value, others, others, 1 / 4)
        assert 0.94 < np.mean(np.abs(value) <= 1.96 * found.standard_error) <= most
        assert np.mean(np.abs(found.unbiased) <= 1.96 * found.independent().standard_error) == approx(
            0.95, abs=0.01
        )


@pytest.mark.parametrize("seed", range(20))
def test_the_step_is_the_optimum_of_its_quadratic_program(seed):
    random = np.random.default_rng(seed)
    root, limits, slope = random.normal(size=(6, 4)), random.normal(size=(9, 4)), 3 * random.normal(size=4)
    hessian, least, is_equality = root.T @ root, -random.random(9), np.arange(9) < seed % 2
    least[is_equality] = 0
    sides = np.vstack([limits, -limits[is_equality]])
    program = QuadraticProgram(hessian, sides, np.r_[is_equality, is_equality[is_equality]])
    step, curved = program.solve(slope, np.r_[least, least[is_equality]])
    constraints = [
        {"type": "eq" if equal else "ineq", "fun": lambda x, row=row: limits[row] @ x - least[row]}
        for row, equal in enumerate(is_equality)
    ]
    best = minimize(
        lambda x: slope @ x + x @ hessian @ x / 2, np.zeros(4), constraints=constraints, tol=1e-12
    )
    assert (*step, slope @ step + curved) == approx((*best.x, best.fun), abs=1e-4)


def test_limits_that_conflict_meet_half_way():
    program = QuadraticProgram(np.eye(1), np.array([[1.0], [-1.0]]), np.zeros(2, bool))
    assert program.solve(np.zeros(1), np.array([3.0, -1.0]))[0] == approx([2], rel=1e-3)


def test_a_soft_limit_on_every_link():
    sue = town(36, routes="all", draws=1024)
    m = time_model(sue, busiest(sue, 5))
    m.over = pyo.Var(list(m.sue.flow), bounds=(0, None), initialize=0)
    m.quiet = pyo.Constraint(
        list(m.over), rule=lambda m, a: m.sue.flow[a] <= 1.02 * m.sue.today.flow[a] + m.over[a]
    )
    m.time.set_value(m.sue.total_time + sum(m.over.values()))
    found, _ = errors(m, "probit_ipopt")
    assert found.gain_standard_error <= found.optimum_error < 0.3 * found.gain


@pytest.mark.parametrize(("routes", "is_limited"), [("all", False), ("all", True), ("auto", True)])
def test_the_errors_are_those_of_the_closed_form(routes, is_limited):
    best, rows = TOLL if is_limited else BEST_TOLL, []
    for seed in range(30):
        m = revenue_model(rough_pair(seed, routes))
        if is_limited:
            as_a_limit(m)
        found, design = errors(m)
        toll, error = design.loc["sue.toll[1]"]
        missed = toll - best, found.gain - revenue_at(toll), found.gain - revenue_at(best)
        rows.append([missed, (error, found.gain_standard_error, found.optimum_error)])
    for missed, stated in np.transpose(rows):
        assert_honest(missed, stated)


def as_a_product(m):
    m.price = pyo.Var(initialize=0)
    m.tie = pyo.Constraint(expr=m.sue.toll[1] == m.price)
    m.revenue.set_value(m.price * m.sue.flow[1])


def as_a_helper(m):
    m.yearly = pyo.Var()
    m.define = pyo.Constraint(expr=m.yearly == 300 * m.sue.revenue)
    m.revenue.set_value(m.yearly / 300)


def as_a_floor(m):
    m.floor = pyo.Var(initialize=0)
    m.below = pyo.Constraint(expr=m.floor <= m.sue.revenue)
    m.revenue.set_value(m.floor)


def beside_a_steep_penalty(m):
    m.other = pyo.Var(initialize=0)
    m.revenue.set_value(m.sue.revenue - 1e8 * (m.other - 1) ** 2)


def figures(m, name="probit_sqp"):
    found, design = errors(m, name)
    return design.standard_error["sue.toll[1]"], found.gain_standard_error, found.optimum_error


@pytest.mark.parametrize("form", [as_a_product, as_a_helper, as_a_floor, beside_a_steep_penalty])
def test_the_form_of_the_objective_changes_no_error(form, ours):
    plain, m = (revenue_model(rough_pair(routes="auto"), most=10) for _ in range(2))
    form(m)
    assert figures(m, ours) == approx(figures(plain), rel=0.02)


@pytest.mark.parametrize("form", FORMS[1:])
def test_nor_does_the_form_of_a_limit(form, ours):
    plain, m = (revenue_model(rough_pair(routes="auto"), most=10) for _ in range(2))
    as_a_limit(plain)
    form(m)
    assert figures(m, ours) == approx(figures(plain), rel=0.02)


def test_a_kink_holds_a_design_as_an_equality_does():
    plain, m = (revenue_model(rough_pair(routes="auto"), most=10) for _ in range(2))
    plain.target = pyo.Constraint(expr=plain.sue.flow[1] == 60)
    m.revenue.set_value(-abs(m.sue.flow[1] - 60))
    assert figures(m)[0] == approx(figures(plain)[0], rel=0.02)


def test_the_noise_of_today_cancels():
    def error(frozen):
        m = revenue_model(rough_pair(routes="auto"))
        m.limit = pyo.Constraint(
            expr=m.sue.flow[2] <= 1.001 * (m.sue.flow[2].value if frozen else m.sue.today.flow[2])
        )
        return figures(m)[0]

    assert 0 < error(frozen=False) < error(frozen=True) / 10


@pytest.mark.parametrize("routes", ["auto", "all"])
def test_the_table_has_every_kind_of_variable(routes, ours):
    """Links 1 and 2 are in series, and rival 3. Everyone takes links 4 and 5."""
    ends = {"from_node": [1, 2, 1, 3, 4], "to_node": [2, 3, 3, 4, 5]}
    links = network(**ends, free_flow_time=[4, 4, 10, 1, 1], capacity=[40, 40, 200, 100, 100], b=0.5)
    sue = pp.ProbitSUE(links, {(1, 5): 100}, beta=0.3, routes=routes)
    m = time_model(sue, [1, 2, 3, 4, 5], most=None, added_capacity=[3])
    m.sue.toll[3].fix(0)
    m.sue.toll[5].value = 2
    m.sue.added_capacity.setub(10)
    m.unused = pyo.Var(initialize=7)
    found, design = errors(m, ours)
    assert design.standard_error.to_dict() == {
        **dict.fromkeys(["unused", "sue.toll[1]", "sue.toll[2]", "sue.toll[4]", "sue.toll[5]"], np.inf),
        **dict.fromkeys(["sue.toll[3]", "sue.added_capacity[3]"], 0),
    }
    assert design.value[["sue.toll[4]", "sue.toll[5]", "unused"]].tolist() == [0, 2, 7]
    assert "does not determine sue.toll[1], sue.toll[2]" in found.message
    assert found.optimum_error < 0.05 * found.gain


def test_the_warning_is_of_the_gain_over_the_base_design():
    m = revenue_model(pair(routes="all"), toll=2.9)
    found = solve(m).solver
    assert found.gain < 0.1
    assert "% of the gain over the base design" in found.message
    links = network(from_node=1, to_node=2, free_flow_time=[10, 10.1], delay=0.01)
    vague = time_model(pp.ProbitSUE(links, {(1, 2): 100}, beta=1, routes="all", draws=256), [1], most=1)
    vague.sue.toll[1].value = 1
    with pytest.warns(pp.AccuracyWarning, match="optimum is known to within"):
        solve(vague)


def test_without_the_check_no_error_is_stated():
    found, design = errors(revenue_model(pair()), check_gain=False)
    assert np.isnan([found.optimum_error, *design.standard_error]).all()
    assert design.value.tolist() == approx([BEST_TOLL], rel=3e-3)


def one_site(other_time, seed):
    links = network(from_node=1, to_node=2, free_flow_time=[10, other_time, 12], variance=4)
    sue = pp.ProbitSUE(links, {(1, 2): 100}, routes="all", draws=4096, seed=seed)
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=[1, 2])
    m.first = pyo.Var(within=pyo.Binary, initialize=0)
    m.one = pyo.Constraint(expr=m.sue.toll[1] <= 10 * m.first)
    m.other = pyo.Constraint(expr=m.sue.toll[2] <= 10 * (1 - m.first))
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    return errors(m, "probit_minlp")


def test_a_search_states_its_errors_and_names_a_close_rival():
    found, design = one_site(13, 0)
    assert 0 < design.standard_error["sue.toll[1]"] < 0.3
    assert design.standard_error[["first", "sue.toll[2]"]].tolist() == [0, 0]
    assert "rival" not in found.message
    # Of two equal choices, the winner's lead seems real one time in forty.
    assert any(
        "A rival choice, which differs in first," in one_site(10, seed)[0].message for seed in range(3)
    )


def boxed(kind):
    sue = town(25, routes="all", draws=512)
    link = sue.solve().links.flow.idxmax()
    m = pyo.ConcreteModel()
    m.box = ExternalGreyBoxBlock(external_model=kind(sue, toll=[link]))
    m.box.inputs[f"toll[{link}]"].setub(30)
    m.revenue = pyo.Objective(expr=m.box.outputs["revenue"], sense=pyo.maximize)
    return m


def test_a_subclass_of_the_grey_box_is_solved_as_its_base_is():
    class Mine(pp.ProbitGreyBox):
        pass

    (found, design), (expected, its_design) = (errors(boxed(kind)) for kind in (Mine, pp.ProbitGreyBox))
    assert (found.gain, found.optimum_error) == (expected.gain, expected.optimum_error)
    assert design.equals(its_design)


def test_a_subclass_with_outputs_of_its_own_gets_no_error():
    class Changed(pp.ProbitGreyBox):
        def evaluate_outputs(self):
            return super().evaluate_outputs()

    found = solve(boxed(Changed)).solver
    assert "no stated error, since box is a subclass" in found.message
    assert np.isnan([found.gain, found.optimum_error]).all()


@pytest.mark.parametrize("start", [0, 1e6])
@pytest.mark.parametrize("total", ["total_time", "consumer_surplus"])
def test_an_objective_through_a_helper_has_the_gain_and_errors_of_the_total_itself(total, start):
    found = []
    for has_helper in (False, True):
        m = pyo.ConcreteModel()
        m.sue = pp.ProbitBlock(sue=town(16, routes="all", draws=2048), toll=[41, 7])
        cost = m.sue.total_time if total == "total_time" else -m.sue.consumer_surplus
        if total == "consumer_surplus":
            m.bill = pyo.Constraint(expr=m.sue.revenue >= 4000)
        if has_helper:
            m.t = pyo.Var(initialize=start)
            m.above = pyo.Constraint(expr=m.t >= cost)
        m.cost = pyo.Objective(expr=m.t if has_helper else cost)
        found.append(errors(m, "probit_ipopt")[0])
    plain, helped = found
    assert 0 < plain.optimum_error < 0.1 * abs(plain.gain)
    assert helped.gain == approx(plain.gain, abs=plain.optimum_error)
    assert helped.optimum_error == approx(plain.optimum_error, rel=0.5)
    assert "% of the gain over the base design" in helped.message


@pytest.mark.parametrize("function", [pyo.log, pyo.sqrt])
def test_a_helper_that_must_start_at_zero_gives_a_gain_only_if_the_objective_has_a_value_there(function):
    m = revenue_model(pair(), most=10)
    m.t = pyo.Var(bounds=(0, None))
    m.below = pyo.Constraint(expr=m.t <= m.sue.revenue)
    m.revenue.set_value(function(m.t))
    expected = np.nan if function is pyo.log else BEST_REVENUE**0.5
    assert errors(m, "probit_ipopt")[0].gain == approx(expected, rel=2e-3, nan_ok=True)


def test_the_gain_on_listed_routes_is_that_of_all_routes():
    """A design profits from the routes that a list lacks, which here would add about 30 to its gain."""
    sue = town(36)
    m = time_model(sue, [73, 112], 10, added_capacity=[18, 105])
    m.pays = pyo.Constraint(expr=2 * pyo.quicksum(m.sue.added_capacity.values()) <= m.sue.revenue)
    found = errors(m, "probit_ipopt")[0]
    assert found.optimum_error < 35
    assert found.gain == approx(4705, abs=4 * np.hypot(6, found.optimum_error))  # from long runs


def test_a_variable_among_many_kinks_has_no_stated_error():
    sue = town(16, routes="all", draws=512)
    m = time_model(sue, links := busiest(sue, 6), None)
    m.cap = pyo.Var(bounds=(0, 10), initialize=1)
    rates = dict(zip(links, np.geomspace(0.8, 4, len(links))))
    m.tariff = pyo.Constraint(
        links, rule=lambda m, a: m.sue.toll[a] == (rates[a] + m.cap - abs(rates[a] - m.cap)) / 2
    )
    m.time.set_value(m.sue.total_time + 1e4 * (m.cap - 1.8) ** 2)
    found, design = errors(m, "probit_ipopt")
    assert np.isnan(design.standard_error["cap"])
    assert "No error is stated for cap: several kinks" in found.message
