"""The grey box and the block, against the ways that Pyomo's interface can go wrong."""

import copy
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from pytest import approx

import pyomo_probit as pp
from tests.cases import busiest, network, pair, revenue_model, series, solve, town, values

BEST_TOLL = approx(2.962385, rel=3e-3)


def test_sparsity_is_the_same_at_every_point():
    box = pp.ProbitGreyBox(pair(), toll=[1, 2])
    assert isinstance(box, ExternalGreyBoxModel)
    patterns = []
    for tolls, weight in (([500, 0], 0), ([2, 0], 1)):
        box.set_input_values(tolls)
        box.set_output_constraint_multipliers(np.full(box.n_outputs(), weight))
        jacobian, hessian = box.evaluate_jacobian_outputs(), box.evaluate_hessian_outputs()
        assert np.isfinite(np.r_[jacobian.data, hessian.data]).all()
        patterns.append([axis.tolist() for axis in (jacobian.row, jacobian.col, hessian.row, hessian.col)])
    assert patterns[0] == patterns[1]
    assert len(patterns[0][0]) == 2 * box.n_outputs()
    assert patterns[0][2:] == [[0, 1, 1], [0, 0, 1]]


def test_a_reused_buffer_is_copied():
    box, buffer = pp.ProbitGreyBox(pair(), toll=[1]), np.array([2.0])
    box.set_input_values(buffer)
    buffer[0] = 0
    assert box.evaluate_outputs()[0] == approx(50, abs=0.1)
    solved = box._tracker.state
    box.set_input_values([2.0])
    box.evaluate_jacobian_outputs()
    assert box._tracker.state is solved


def test_a_failed_point_raises_the_evaluation_error_and_the_box_recovers():
    box = pp.ProbitGreyBox(series(), added_capacity=[1])
    expected = box.evaluate_outputs()
    for bad in (-2, np.nan):
        box.set_input_values([bad])
        with pytest.raises(PyNumeroEvaluationError, match="added_capacity of link 1"):
            box.evaluate_outputs()
    box.set_input_values([-1e-8])
    assert box.evaluate_outputs() == approx(expected)


def test_solvers_step_back_from_a_failed_point(any_solver):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(
        sue=pp.ProbitSUE(network(from_node=[1], to_node=2, free_flow_time=1, delay=1), {(1, 2): 1}, beta=1),
        added_capacity=[1],
    )
    m.sue.added_capacity.setlb(None)
    m.cost = pyo.Objective(expr=m.sue.total_time + 100 * m.sue.added_capacity[1])
    solve(m, any_solver)
    assert m.sue.added_capacity[1].value == approx(-0.9, rel=1e-3)


def test_a_start_that_fails_is_a_clear_error(ours):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=series(), added_capacity=[1])
    m.sue.added_capacity.setlb(None)
    m.sue.added_capacity[1].value = -5
    m.time = pyo.Objective(expr=m.sue.total_time)
    with pytest.raises(pp.InputError, match="starting point.*added_capacity of link 1"):
        solve(m, ours)


def test_variables_start_at_a_solved_equilibrium_on_an_ordinary_block():
    m = revenue_model(series())
    assert values(m.sue.flow) == approx(series().solve().links.flow.to_dict())
    assert m.sue.toll[1].bounds == (0, None)
    assert {"sue.toll[1]", "sue.flow[4]", "sue.welfare"} <= {
        v.name for v in m.component_data_objects(pyo.Var)
    }


def test_an_input_without_a_value_starts_where_the_box_is(ours):
    m = revenue_model(pair(), toll=None, most=1)
    solve(m, ours)
    assert 1 - 1e-6 <= m.sue.toll[1].value <= 1


def test_inputs_and_outputs_can_be_fixed(any_solver):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=pair(), toll=[1, 2])
    m.sue.toll[2].fix(2)
    m.sue.flow[1].fix(50)
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    solve(m, any_solver)
    assert values(m.sue.toll) == approx({1: 4, 2: 2}, rel=3e-3)
    assert m.sue.flow[1].fixed and m.sue.flow[1].value == 50


def test_blocks_that_share_a_problem_are_independent(any_solver):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(["am", "pm"], sue=pair(), toll=[1])
    m.sue["pm"].toll.setub(1)
    m.revenue = pyo.Objective(expr=sum(block.revenue for block in m.sue.values()), sense=pyo.maximize)
    solve(m, any_solver)
    assert m.sue["am"].toll[1].value == BEST_TOLL
    assert m.sue["pm"].revenue.value == approx(63.055866, rel=1e-3)


def test_an_indexed_block_takes_a_problem_for_each_index():
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock([1, 2], sue={1: pair(), 2: series()}, toll=[1])
    assert [len(block.flow) for block in m.sue.values()] == [2, 4]


def test_the_box_works_alone_and_refuses_a_second_block(any_solver):
    box, m = pp.ProbitGreyBox(pair(), toll=[1]), pyo.ConcreteModel()
    m.box = ExternalGreyBoxBlock(external_model=box)
    m.revenue = pyo.Objective(expr=m.box.outputs["revenue"], sense=pyo.maximize)
    solve(m, any_solver)
    assert m.box.inputs["toll[1]"].value == BEST_TOLL
    with pytest.raises(pp.InputError, match="one box for each block"):
        m.again = ExternalGreyBoxBlock(external_model=box)
    pyo.ConcreteModel().box = ExternalGreyBoxBlock(external_model=box)
    assert repr(box) == "ProbitGreyBox: 9 outputs of toll[1]"


@pytest.mark.parametrize(
    "duplicate", [pyo.ConcreteModel.clone, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_copies_are_independent_and_work(any_solver, duplicate):
    m = revenue_model(pair())
    twin = duplicate(m)
    solve(twin, any_solver)
    assert twin.sue.equilibrium().links.toll[1] == BEST_TOLL
    assert m.sue.equilibrium().revenue == m.sue.toll[1].value == 0


def test_a_block_on_listed_routes_finds_the_routes_of_a_distant_design():
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=town(beta=0.01), toll=[1, *busiest(town())])
    m.sue.toll.set_values(dict.fromkeys(m.sue.toll, 100))
    assert m.sue.equilibrium().links.flow[1] == approx(0, abs=1)
    assert m.sue.refresh()
    assert m.sue.equilibrium().links.flow[1] == approx(m.sue.flow[1].value) == approx(0, abs=1)
    assert not m.sue.refresh()


def test_pair_and_class_outputs():
    links, demand = pp.datasets.two_links()
    m = pyo.ConcreteModel()
    sue = pp.ProbitSUE(links, demand.assign(user_class="car"))
    m.sue = pp.ProbitBlock(sue=sue, toll=[1], demand=[(1, 2)], no_travel_cost=[(1, 2)], od_pairs=[(1, 2)])
    m.sue.toll[1].value = 90
    solve(m)
    assert (m.sue.demand[1, 2].value, m.sue.no_travel_cost[1, 2].value) == (11, 100)
    assert m.sue.od_trips[1, 2].value == approx(m.sue.class_trips["car"].value) == approx(7.780326, abs=0.011)
    assert (
        m.sue.od_cost[1, 2].value
        == approx(-m.sue.class_surplus["car"].value / 11)
        == approx(96.923825, rel=1e-3)
    )
    assert m.sue.class_flow["car", 1].value == approx(1.593256, abs=0.011)
