"""Pyomo's solver interface: results, duals, options, failures and interruptions."""

import logging
import signal
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from pytest import approx
from scipy.sparse import coo_matrix

import pyomo_probit as pp
from pyomo_probit.equilibrium.derivatives.sensitivity import Sensitivity
from pyomo_probit.equilibrium.tracker import Tracker
from tests.cases import busiest, network, pair, revenue_model, solve, time_model, town

Ending = pyo.TerminationCondition


def snapshot(m):
    return {v.name: v.value for v in m.component_data_objects(pyo.Var)}, [
        c.name for c in m.component_objects()
    ]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("as_bound", [False, True])
def test_duals_are_the_objectives_slope_in_the_limit(ours, sign, as_bound):
    m = revenue_model(pair(), most=1 if as_bound else None)
    m.revenue.set_value(sign * m.sue.revenue)
    m.revenue.sense = pyo.maximize if sign > 0 else pyo.minimize
    m.cap = pyo.Constraint(expr=m.sue.toll[1] <= (2 if as_bound else 1))
    m.dual, m.ipopt_zU_out = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    problem = solve(m, ours).problem
    assert (problem.lower_bound if sign > 0 else problem.upper_bound) == approx(sign * 63.055866, rel=1e-3)
    found = [m.dual[m.cap], m.ipopt_zU_out[m.sue.toll[1]]]
    assert found[:: -1 if as_bound else 1] == approx([sign * 50.476425, 0], abs=0.5)


def test_no_objective_solves_the_equilibrium_and_leaves_the_model_clean(ours):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=pair(), toll=[1])
    m.sue.toll[1].value = 2
    components = snapshot(m)[1]
    solve(m, ours)
    assert (m.sue.toll[1].value, m.sue.flow[1].value) == (2, approx(50, abs=0.1))
    assert snapshot(m)[1] == components
    m.target = pyo.Constraint(expr=m.sue.flow[1] == 25.249254)
    solve(m, ours)
    assert m.sue.toll[1].value == approx(4, rel=3e-3)


def test_a_failed_solve_is_not_loaded(ours):
    m = revenue_model(pair(), toll=1, most=5)
    m.impossible = pyo.Constraint(expr=m.sue.flow[1] >= 90)
    before = snapshot(m)
    assert pyo.SolverFactory(ours).solve(m).solver.termination_condition == Ending.infeasible
    assert snapshot(m) == before


def test_an_unbounded_design_is_not_called_optimal(ours):
    m = revenue_model(pp.ProbitSUE(network(from_node=[1], to_node=2, free_flow_time=1), {(1, 2): 5}, beta=1))
    assert not pyo.check_optimal_termination(pyo.SolverFactory(ours).solve(m))


def test_a_solution_can_be_loaded_later(ours):
    m = revenue_model(pair())
    m.cap, m.dual = pyo.Constraint(expr=m.sue.toll[1] <= 1), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    before = snapshot(m)
    results = solve(m, ours, load_solutions=False)
    assert snapshot(m) == before
    m.solutions.load_from(results)
    assert (m.sue.revenue.value, m.dual[m.cap]) == (approx(63.055866, rel=1e-3), approx(50.476425, rel=0.01))


def test_options_work_and_do_not_leak(ours, capfd):
    solver = pyo.SolverFactory(ours)
    assert (
        solver.solve(revenue_model(pair()), options={"max_iter": 1}).solver.termination_condition
        == Ending.maxIterations
    )
    assert pyo.check_optimal_termination(solver.solve(revenue_model(pair()), options={"max_wall_time": 600}))
    solver.options["max_iter"] = 1.0
    assert solver.solve(revenue_model(pair())).solver.termination_condition == Ending.maxIterations
    assert pyo.check_optimal_termination(
        solver.solve(revenue_model(pair()), options={"max_iter": 99, "tol": 1})
    )
    assert capfd.readouterr().out == ""
    with pytest.raises(pp.InputError, match="no option nonsense"):
        solver.solve(revenue_model(pair()), options={"nonsense": 1})


def test_tee_prints_the_log_and_iterates_are_kept(ours, capfd):
    solver, m = pyo.SolverFactory(ours), revenue_model(pair())
    results = solver.solve(m, tee=True)
    assert "objective" in capfd.readouterr().out
    assert len(solver.iterates) == results.solver.iterations + 1 > 2
    assert solver.iterates.iloc[-1][["objective", "sue.toll[1]"]].tolist() == approx(
        [m.revenue(), m.sue.toll[1].value]
    )
    assert "optimal" in str(results)


def test_a_time_limit_leaves_the_model_usable(ours):
    m = time_model(town(), busiest(town()))
    before = snapshot(m)
    results = pyo.SolverFactory(ours).solve(m, options={"max_wall_time": 1e-3})
    assert results.solver.termination_condition == Ending.maxTimeLimit
    assert snapshot(m) == before
    solve(m, ours, check_gain=False)
    with pytest.raises(TimeoutError):
        town().solve(toll={1: 1}, time_limit=1e-6)


def test_ctrl_c_stops_at_once_and_leaves_the_model_usable(ours, monkeypatch, request):
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs ignore the signal.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    m, calls, move = revenue_model(pair()), [], Tracker.moved

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 5:
            signal.raise_signal(signal.SIGINT)
        return move(*arguments)

    monkeypatch.setattr(Tracker, "moved", interrupted)
    before = snapshot(m)
    with pytest.raises(KeyboardInterrupt):
        pyo.SolverFactory(ours).solve(m)
    assert (len(calls), snapshot(m)) == (5, before)
    solve(m, ours)
    assert m.sue.toll[1].value == approx(2.962385, rel=3e-3)


def test_progress_is_logged_off_a_terminal(caplog):
    with caplog.at_level(logging.INFO, "pyomo_probit"):
        solve(revenue_model(pair()))
    assert "Design, step 1" in caplog.text


def test_unused_outputs_are_never_differentiated(monkeypatch):
    asked, jacobian = set(), Sensitivity.jacobian
    monkeypatch.setattr(
        Sensitivity, "jacobian", lambda self, rows: asked.add(rows.shape[0]) or jacobian(self, rows)
    )
    solve(revenue_model(pair()))
    assert asked == {1}


def test_what_cannot_be_solved_is_refused_by_name(ours):
    def refused(change, message):
        m = revenue_model(pair())
        change(m)
        with pytest.raises(pp.InputError, match=message):
            solve(m, ours)

    refused(lambda m: setattr(m.sue.toll[1], "domain", pyo.Integers), r"sue.toll\[1\] is an integer")
    refused(lambda m: m.sue.grey_box.deactivate(), "sue.grey_box is deactivated")
    refused(lambda m: m.sue.deactivate(), "sue is deactivated.*sue.revenue")
    refused(lambda m: m.add_component("time", pyo.Objective(expr=m.sue.total_time)), "2 active objectives")
    refused(
        lambda m: m.add_component("step", pyo.Constraint(expr=pyo.floor(m.sue.toll[1]) <= 1)),
        "step is not smooth",
    )


def test_a_block_under_a_deactivated_parent_is_skipped(ours):
    m = revenue_model(pair())
    m.off = pyo.Block()
    m.off.sue = pp.ProbitBlock(sue=pair(), toll=[1])
    m.off.sue.flow[1].setlb(1000)
    m.off.deactivate()
    solve(m, ours)
    assert (m.sue.toll[1].value, m.off.sue.toll[1].value) == (approx(2.962385, rel=3e-3), 0)


def test_any_smooth_algebra(any_solver):
    m = revenue_model(pair(), toll=1)
    m.weight, m.x, m.y = (
        pyo.Param(initialize=2, mutable=True),
        pyo.Var(bounds=(0.1, 9), initialize=1),
        pyo.Var(initialize=0),
    )
    m.root = pyo.Expression(expr=pyo.sqrt(1 + m.sue.revenue))
    m.tie = pyo.Constraint(expr=pyo.tanh(m.y) + m.x**m.weight * m.y == pyo.sinh(1) / 2)
    m.revenue.set_value(pyo.log(m.root) + m.weight * (pyo.log(m.x) - m.x / 3))
    solve(m, any_solver)
    assert (m.sue.toll[1].value, m.x.value) == approx((2.962385, 3), rel=3e-3)
    assert np.tanh(m.y.value) + m.x.value**2 * m.y.value == approx(np.sinh(1) / 2, abs=1e-5)


class Square(ExternalGreyBoxModel):
    """`y = u**2` and `u + v = 5`, with no Hessian, and a Jacobian whose pattern changes."""

    def input_names(self):
        return ["u", "v"]

    def output_names(self):
        return ["y"]

    def equality_constraint_names(self):
        return ["sum"]

    def set_input_values(self, given):
        self.u, self.v = given

    def evaluate_outputs(self):
        return np.array([self.u**2])

    def evaluate_equality_constraints(self):
        return np.array([self.u + self.v - 5])

    def evaluate_jacobian_outputs(self):
        return coo_matrix([[2 * self.u, 0]])

    def evaluate_jacobian_equality_constraints(self):
        return coo_matrix([[1.0, 1.0]])


class SquareWithHessian(Square):
    def set_output_constraint_multipliers(self, given):
        self.multiplier = given[0]

    def set_equality_constraint_multipliers(self, given):
        pass

    def evaluate_hessian_outputs(self):
        return coo_matrix([[2 * self.multiplier, 0], [0, 0]])

    def evaluate_hessian_equality_constraints(self):
        return coo_matrix((2, 2))


@pytest.mark.parametrize("box", [Square, SquareWithHessian])
def test_other_grey_boxes_are_read_too(ours, box):
    m = revenue_model(pair())
    m.other = ExternalGreyBoxBlock(external_model=box())
    m.tie = pyo.Constraint(expr=m.other.inputs["u"] == m.sue.toll[1])
    m.other.outputs["y"].setub(4)
    solve(m, ours)
    assert (m.sue.toll[1].value, m.other.inputs["v"].value) == approx((2, 3), rel=1e-5)


WITHOUT_CYIPOPT = """
import sys
sys.modules["cyipopt"] = None
import pyomo.environ as pyo
from tests.cases import pair, revenue_model, solve
solve(revenue_model(pair()), "probit_sqp")
assert not pyo.SolverFactory("probit_ipopt").available()
solve(revenue_model(pair()))
"""


def test_without_cyipopt_only_its_solver_is_missing(request):
    run = subprocess.run(
        [sys.executable, "-c", WITHOUT_CYIPOPT], capture_output=True, text=True, cwd=request.config.rootpath
    )
    assert 'pip install ".[ipopt]"' in run.stderr.splitlines()[-1]
