"""One toll for several futures."""

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_probit as pp
from tests.cases import pair, solve

FUTURES = {"busy": (11, 120), "usual": (12, 100), "quiet": (15, 60)}


def future(name, **options):
    time, demand = FUTURES[name]
    sue = pair(**options)
    return sue.replace(
        network=pp.Network(sue.network.links.assign(free_flow_time=[10, time])), demand={(1, 2): demand}
    )


@pytest.mark.parametrize(("routes", "of_tolls", "of_revenue"), [("auto", 3e-3, 1e-3), ("all", 1e-2, 1e-2)])
def test_three_futures(routes, of_tolls, of_revenue, ours):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(
        list(FUTURES), sue={name: future(name, routes=routes) for name in FUTURES}, toll=[1]
    )
    m.price = pyo.Var(bounds=(0, 20), initialize=0)
    m.one_price = pyo.Constraint(list(FUTURES), rule=lambda m, name: m.sue[name].toll[1] == m.price)
    m.best = pyo.Objective(expr=sum(m.sue[name].revenue for name in FUTURES) / 3, sense=pyo.maximize)
    solve(m, ours)
    assert (m.price.value, m.best()) == (approx(3.321685, rel=of_tolls), approx(112.981815, rel=of_revenue))
    m.worst = pyo.Var(initialize=0)
    m.at_least = pyo.Constraint(list(FUTURES), rule=lambda m, name: m.worst <= m.sue[name].revenue)
    m.best.expr = m.worst
    solve(m, ours)
    assert (m.price.value, m.best()) == (approx(2.583089, rel=of_tolls), approx(92.636306, rel=of_revenue))


@pytest.mark.slow
def test_the_extensive_form_of_mpi_sppy():
    from mpisppy.utils import sputils

    def scenario(name):
        m = pyo.ConcreteModel()
        m.sue = pp.ProbitBlock(sue=future(name), toll=[1])
        m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
        sputils.attach_root_node(m, 0, [m.sue.toll[1]])
        m._mpisppy_probability = 1 / 3
        return m

    extensive = sputils.create_EF(list(FUTURES), scenario)
    solve(extensive)
    assert [extensive.component(name).sue.toll[1].value for name in FUTURES] == approx(
        [3.321685] * 3, rel=3e-3
    )
    assert extensive.EF_Obj() == approx(112.981815, rel=1e-3)
