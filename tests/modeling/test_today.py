"""`m.sue.today`: the outputs at the base design, as parameters."""

import pickle

import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.special import ndtr, ndtri

import pyomo_probit as pp
from pyomo_probit.modeling.program.contents import read_contents
from pyomo_probit.modeling.program.program import Program
from tests.cases import pair, revenue_model, solve
from tests.test_combinations import scheme

TODAY = 100 * ndtr(-2 / 3)  # on the pair's second link
TOLL = 2 + 3 * ndtri(1.5 * TODAY / 100)  # which adds half to that


def test_it_has_every_output_of_the_base_design():
    sue = scheme(1, "logit")
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(["am"], sue=sue, toll=["area"], od_pairs=sue.solve().od.index[:1])
    block = m.sue["am"]
    outputs = [
        each for each in block.component_objects(pyo.Var, descend_into=False) if each is not block.toll
    ]
    before = {each.local_name: each.extract_values() for each in outputs}
    block.toll["area"].value = 3
    block.refresh()
    assert not list(m.component_objects(pyo.Param))
    for name, values in before.items():
        assert block.today.component(name).extract_values() == approx(values, rel=1e-12)
    assert block.today.revenue.value == approx(sue.solve().revenue) != block.revenue.value


def as_a_limit(m):
    m.limit = pyo.Constraint(expr=m.sue.flow[2] <= 1.5 * m.sue.today.flow[2])


def as_a_ratio(m):
    m.limit = pyo.Constraint(expr=m.sue.flow[2] / m.sue.today.flow[2] <= 1.5)


def as_a_range(m):
    m.limit = pyo.Constraint(expr=(m.sue.today.flow[2] / 2, m.sue.flow[2], 1.5 * m.sue.today.flow[2]))


def as_an_equality(m):
    m.limit = pyo.Constraint(expr=m.sue.flow[2] == 1.5 * m.sue.today.flow[2])


def as_a_bound(m):
    m.sue.flow[2].setub(1.5 * m.sue.today.flow[2])


FORMS = as_a_limit, as_a_ratio, as_a_range, as_an_equality, as_a_bound


@pytest.mark.parametrize("form", FORMS)
def test_every_solver_takes_it_as_a_constant(form, any_solver):
    m = revenue_model(pair(), most=10)
    form(m)
    m = pickle.loads(pickle.dumps(m.clone()))
    solve(m, any_solver)
    assert (m.sue.toll[1].value, m.sue.today.flow[2].value) == approx((TOLL, TODAY), rel=1e-3)


@pytest.mark.parametrize("form", [as_a_limit, as_a_range])
def test_a_dual_is_that_of_a_plain_number(form):
    m, plain = revenue_model(pair()), revenue_model(pair())
    form(m)
    plain.limit = pyo.Constraint(expr=plain.sue.flow[2] <= 1.5 * plain.sue.flow[2].value)
    for each in (m, plain):
        each.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        solve(each)
    assert m.dual[m.limit] == approx(plain.dual[plain.limit], rel=1e-5)


def test_it_leaves_a_linear_constraint_linear():
    m = revenue_model(pair())
    today = m.sue.today
    m.limit = pyo.Constraint(expr=today.flow[1] * m.sue.toll[1] <= pyo.floor(today.total_time) / today.trips)
    assert Program(read_contents(m)).is_linear.tolist() == [False, True]
    solve(m)
    assert m.sue.toll[1].value == approx(10.5 / (100 - TODAY), rel=1e-3)


def test_studies_keep_their_columns_and_scale_its_variance():
    m = revenue_model(pair(), most=10)
    columns = pp.compare(m, [m.revenue]).columns.tolist()
    as_a_limit(m)
    assert pp.compare(m, [m.revenue]).columns.tolist() == columns
    wide = 2 + 6 * ndtri(1.2 * ndtr(-2 / 6))
    m.limit.set_value(m.sue.flow[2] <= 1.2 * m.sue.today.flow[2])
    assert pp.continuation(m, variance_scales=[4])["sue.toll[1]"].tolist() == approx([wide], rel=1e-3)
    assert m.sue.today.flow[2].value == approx(TODAY, rel=1e-3)
