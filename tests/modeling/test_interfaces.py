"""What Pyomo's manual lets an author write, and the ways that it calls a solver."""

import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pyros import BoxSet
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pytest import approx
from scipy.special import ndtr

import pyomo_probit as pp
from pyomo_probit.modeling.discrete import designs, lattice
from tests.cases import pair, quietly, revenue_model, solve, time_model, town, two_links
from tests.modeling.test_discrete import town_projects

Ending = pyo.TerminationCondition


def revenue(toll):
    return 100 * toll * ndtr((2 - toll) / 3)


@pytest.mark.parametrize("is_the_toll", [False, True])
@pytest.mark.parametrize(
    "members", [[0, 1, 5], (0, 10, 2), (0, 2.5, 0.5), (0.1, 7, 0.3), [0.25, 9.5], (0.5, 4.5, 1)]
)
def test_a_variable_stays_in_its_set(members, is_the_toll):
    m = revenue_model(pair())
    m.allowed = pyo.Set(initialize=members) if isinstance(members, list) else pyo.RangeSet(*members)
    if is_the_toll:
        m.sue.toll[1].domain = m.allowed
    else:
        m.level = pyo.Var(within=m.allowed)
        m.same = pyo.Constraint(expr=m.sue.toll[1] == m.level)
    with pytest.raises(pp.InputError, match="(level|toll.1.) is a discrete Var.*probit_minlp"):
        solve(m)
    assert solve(m, "probit_minlp").solver.termination_condition == Ending.optimal
    assert (m.sue.toll[1] if is_the_toll else m.level).value == max(m.allowed, key=revenue)


@pytest.mark.parametrize("nlp_solver", ["probit_ipopt", "probit_sqp"])
def test_the_default_piecewise(nlp_solver):
    m = revenue_model(pair(), most=6)
    m.cost = pyo.Var()
    m.curve = pyo.Piecewise(
        m.cost, m.sue.toll[1], pw_pts=[0, 1, 2, 6], f_rule=[0, 30, 35, 115], pw_constr_type="EQ"
    )
    m.revenue.set_value(m.sue.revenue - m.cost)
    with pytest.raises(pp.InputError, match="curve.* is a discrete SOSConstraint"):
        solve(m)
    assert pp.compare(m, [m.revenue]).revenue["revenue"] == approx(65.219, rel=1e-3)
    solve(m, "probit_minlp", options={"nlp_solver": nlp_solver})
    assert (m.sue.toll[1].value, m.revenue()) == approx((2.129, 65.219), rel=3e-3)


def test_one_of_several_unbounded_tolls():
    links = town(16).solve().links.marginal_delay.nlargest(4).index.tolist()
    alone = [time_model(town(16), [a], None) for a in links]
    for each in alone:
        solve(each, check_gain=False)
    m = time_model(town(16), links, None)
    m.one = pyo.SOSConstraint(var=m.sue.toll, sos=1)
    solve(m, "probit_minlp", check_gain=False)
    assert m.time() == approx(min(each.time() for each in alone), rel=1e-4)
    assert sum(toll.value > 0 for toll in m.sue.toll.values()) == 1


def disjunction(m):
    m.rule = Disjunction(expr=[[m.sue.toll[1] <= 1], [m.sue.toll[1] >= 5]])


def logical(m):
    m.low, m.high = pyo.BooleanVar(), pyo.BooleanVar()
    m.is_low, m.is_high = pyo.Var(within=pyo.Binary), pyo.Var(within=pyo.Binary)
    m.low.associate_binary_var(m.is_low)
    m.high.associate_binary_var(m.is_high)
    m.rule = pyo.LogicalConstraint(expr=pyo.lor(m.low, m.high))
    m.below = pyo.Constraint(expr=m.sue.toll[1] <= 10 - 9 * m.is_low)
    m.above = pyo.Constraint(expr=m.sue.toll[1] >= 5 * m.is_high)


def complementarity(m):
    m.rule = Complementarity(expr=complements(m.sue.toll[1] >= 1, m.sue.toll[1] <= 5))


@pytest.mark.parametrize("add", [disjunction, logical, complementarity])
def test_a_refusal_names_the_transformations_that_work(add):
    m = revenue_model(pair(), most=10)
    add(m)
    with pytest.raises(pp.InputError, match="rule") as refusal:
        solve(m, "probit_minlp")
    for name in str(refusal.value).split('TransformationFactory("')[1:]:
        pyo.TransformationFactory(name.partition('"')[0]).apply_to(m)
    solve(m, "probit_minlp")
    assert m.sue.toll[1].value == approx(5, abs=1e-5)


def test_the_refusal_of_a_complementarity_names_its_smooth_form():
    m = revenue_model(pair(), toll=4, most=10)
    complementarity(m)
    with pytest.raises(pp.InputError, match="mpec.simple_nonlinear"):
        solve(m)
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m)
    solve(m)
    assert m.sue.toll[1].value in (approx(1, abs=1e-5), approx(5, abs=1e-5))


def test_a_first_design_that_is_not_found_in_time(monkeypatch):
    monkeypatch.setattr(lattice, "_MILP_SECONDS", 0.05)
    m = revenue_model(pair())
    m.x = pyo.Var(range(50), within=pyo.Binary)
    weights = np.random.default_rng(0).integers(0, 100, (6, 50))  # a market split, which defeats any MILP
    m.split = pyo.Constraint(
        range(6),
        rule=lambda m, i: sum(int(w) * m.x[j] for j, w in enumerate(weights[i])) == weights[i].sum() // 2,
    )
    assert pyo.SolverFactory("probit_minlp").solve(m).solver.termination_condition == Ending.maxTimeLimit


def test_a_time_limit_keeps_what_the_workers_had_finished(monkeypatch):
    m = town_projects()
    m.budget.set_value(m.count >= 11)
    attempt, calls = designs.Subproblem.__call__, []

    def stalling(self, candidate):
        calls.append(candidate)
        time.sleep(4 * (len(calls) == 4))
        return attempt(self, candidate)

    quietly(solve, m.clone(), "probit_minlp")  # compiles
    monkeypatch.setattr(designs.Subproblem, "__call__", stalling)
    with ThreadPoolExecutor(1) as executor:
        results = pyo.SolverFactory("probit_minlp").solve(m, executor=executor, time_limit=3)
    assert (results.solver.termination_condition, len(results.designs)) == (Ending.maxTimeLimit, 3)
    assert results.problem.upper_bound == approx(results.designs.objective.min())


def test_a_linear_solver_that_ipopt_lacks():
    with pytest.raises(pp.InputError, match="(?i)ma57.*(hsl|librar|not available)"):
        solve(revenue_model(pair()), options={"linear_solver": "ma57", "hsllib": "no_such_library"})


def test_every_active_constraint_has_its_dual(ours):
    m = revenue_model(pair(), most=1)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m, ours)
    assert all(np.isfinite(m.dual[c]) for c in m.component_data_objects(pyo.Constraint, active=True))
    tie, before = m.sue.ties[1], m.revenue()
    expected = m.dual[tie]
    tie.set_value(tie.body == 1e-3)
    solve(m, ours)
    assert (m.revenue() - before) / 1e-3 == approx(expected, rel=0.01)


def test_options_as_text_and_stored_solutions(ours):
    m, solver = revenue_model(pair()), pyo.SolverFactory(ours)
    solver.set_options("max_iter=1 tol=1e-6")
    assert solver.solve(m).solver.termination_condition == Ending.maxIterations
    solver.set_options("max_iter=100")
    results = solver.solve(m)
    m.solutions.store_to(results)
    assert results.solution(0).variable["sue.toll[1]"]["Value"] == approx(2.962385, rel=3e-3)
    other = revenue_model(pair())
    other.solutions.load_from(results)
    assert other.revenue() == approx(110.847373, rel=1e-3)


@pytest.mark.parametrize("name", ["probit_ipopt", "probit_sqp", "probit_minlp"])
def test_pyomos_newer_interface(name, capfd):
    m, solver = revenue_model(pair()), SolverFactory(name)
    m.cap = pyo.Constraint(expr=m.sue.toll[1] <= 1)
    assert solver.available()
    results = solver.solve(m, load_solutions=False, solver_options={"max_iter": 50}, time_limit=60, tee=True)
    assert (results.solution_status, m.sue.toll[1].value) == (SolutionStatus.optimal, 0)
    assert "objective" in capfd.readouterr().out
    assert results.incumbent_objective == approx(63.055866, rel=1e-3)
    assert results.solution_loader.get_duals([m.cap])[m.cap] == approx(50.476425, rel=0.01)
    solver.solve(m)
    assert m.sue.equilibrium().revenue == approx(m.revenue()) == approx(63.055866, rel=1e-3)
    m.more = pyo.Constraint(expr=m.sue.revenue >= 70)
    with pytest.raises(NoOptimalSolutionError, match="No feasible point"):
        solver.solve(m)


@pytest.mark.slow
@pytest.mark.parametrize("function", [None, pp.demand_functions.Exponential(0.01)])
def test_derivatives_keep_within_the_memory_limit(function):
    roads, trips = pp.datasets.town(144, 144)

    def derivatives(limit):
        sue = pp.ProbitSUE(
            roads, trips, beta=0.3, routes="all", draws=64, memory_limit=limit, demand_function=function
        )
        box = pp.ProbitGreyBox(sue, toll=range(1, 181), added_capacity=range(1, 21))
        box.set_output_constraint_multipliers(box.get_output_constraint_scaling_factors())
        tracemalloc.start()
        found = box.evaluate_hessian_outputs().toarray(), box.evaluate_jacobian_outputs().toarray()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found, peak

    (whole, most), (in_parts, least) = derivatives(np.inf), derivatives(1e8)
    assert least < 1e8 / 2 < most / 2
    for found, expected in zip(in_parts, whole):
        assert found == approx(expected, abs=1e-6 * np.abs(expected).max())


def test_a_set_that_suffixes_declare_is_refused():
    m = time_model(pair(), [1, 2])
    m.sosno, m.ref = (pyo.Suffix(direction=pyo.Suffix.EXPORT) for _ in range(2))
    for place, toll in enumerate(m.sue.toll.values()):
        m.sosno[toll], m.ref[toll] = 1, place
    with pytest.raises(pp.InputError, match="sosno and ref.*SOSConstraint"):
        solve(m, "probit_minlp")


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
def test_the_suffixes_of_bounds_are_renewed(factory):
    m = revenue_model(pair(), most=1)
    m.rc, m.ipopt_zU_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    m.rc[m.sue.toll[1]] = 7
    factory("probit_ipopt").solve(m)
    assert [m.rc[m.sue.toll[1]], m.ipopt_zU_out[m.sue.toll[1]]] == approx([50.476425] * 2, rel=0.01)


def test_a_fixed_input_can_be_loaded():
    m = time_model(pair(), [1, 2], most=1)
    m.sue.toll[1].fix(0.5)
    SolverFactory("probit_sqp").solve(m, load_solutions=False).solution_loader.load_vars(
        [*m.sue.toll.values()]
    )
    assert [m.sue.toll[1].value, m.sue.toll[2].value] == approx([0.5, 1])


def test_multiple_big_m_takes_our_solver():
    m = revenue_model(pair(), most=10)
    m.either = Disjunction(expr=[[m.sue.toll[1] <= 1], [m.sue.toll[1] >= 4]])
    solver = pyo.SolverFactory("probit_ipopt", solver_io=None)
    pyo.TransformationFactory("gdp.mbigm").apply_to(
        m, solver=solver, use_primal_bound=True, reduce_bound_constraints=False, threads=1
    )
    solve(m, "probit_minlp")
    assert m.sue.toll[1].value == approx(4)


def test_ipopts_limit_and_log_cover_every_round(tmp_path):
    sue, log = two_links(50, routes="all"), tmp_path / "ipopt.log"
    log.write_text("An earlier solve")
    options = f'mu_strategy="adaptive" output_file="{log}"'
    whole = solve(revenue_model(sue), options_string=options, options={"file_print_level": 5}).solver
    assert log.read_text().count("Number of Iterations") == whole.rounds > 2
    assert "earlier" not in log.read_text()
    most = whole.iterations - 2
    options = f'mu_strategy="adaptive" max_iter={most}'
    cut = pyo.SolverFactory("probit_ipopt").solve(revenue_model(sue), options_string=options).solver
    assert (cut.termination_condition, cut.iterations) == (Ending.maxIterations, most)


def test_pyros_is_refused_by_name():
    m = revenue_model(pair(), most=10)
    m.growth = pyo.Param(initialize=1, mutable=True)
    m.limit = pyo.Constraint(expr=m.growth * m.sue.flow[2] <= 40)
    solver = pyo.SolverFactory("probit_ipopt")
    with pytest.raises(pp.InputError, match="PyROS cannot solve"):
        pyo.SolverFactory("pyros").solve(
            m, [m.sue.toll[1]], [], [m.growth], BoxSet([(0.9, 1.1)]), solver, solver
        )
