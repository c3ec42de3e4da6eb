import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_probit as pp
from tests.cases import capacity_model, design_case, pair, revenue_model, solve, two_links


@pytest.mark.parametrize("most", [100, None])
def test_multistart_finds_both_revenue_optima(most):
    m = revenue_model(two_links(1), most=most)
    table = pp.multistart(m)
    assert table["sue.toll[1]"][:2].tolist() == approx([67.879, 36.900], rel=3e-3)
    assert table.revenue[:2].tolist() == approx([413.069, 392.450], rel=1e-3)
    assert table.starts.sum() == 20
    assert m.sue.revenue.value == approx(table.revenue[0]) == approx(m.sue.equilibrium().revenue)


def harker_friesz(beta):
    return capacity_model(
        pp.ProbitSUE(*design_case("harker_friesz"), beta=beta), lambda cost, added: cost * added, 10
    )


def test_multistart_finds_harker_frieszs_best_design():
    m = harker_friesz(1e-3)
    table = pp.multistart(m, starts=8)
    assert m.cost() == approx(table.cost[0]) == approx(199.625, rel=5e-3)
    assert set(table.status) == {"optimal"}


@pytest.mark.parametrize("seed", range(3))
def test_every_start_on_harker_friesz_reaches_a_known_optimum(ours, seed):
    m = harker_friesz(1e-3)
    m.sue.added_capacity.set_values(
        dict(zip(m.sue.added_capacity, np.random.default_rng(seed).uniform(0, 10, 16)))
    )
    solve(m, ours)
    assert m.cost() in (approx(199.625, rel=5e-3), approx(211.25, rel=5e-3))


def test_continuation_leads_to_the_lower_peak_as_the_paper_claims(ours):
    m = revenue_model(two_links(1), toll=30, most=100)
    table = pp.continuation(m, variance_scales=[50, 10, 1, 0.1, 1e-3], solver=ours)
    assert table["sue.toll[1]"].iloc[:3].tolist() == approx(
        [64.915, 71.086, 67.879], abs=0.4
    )  # The second errs by 0.1.
    assert (m.sue.toll[1].value, m.revenue()) == approx((65.444, 414.481), rel=3e-3)
    assert two_links(0).solve(toll={1: 39}).revenue > m.revenue()
    solve(m, ours)  # The block has its own variance back.
    assert m.sue.toll[1].value == approx(67.879, rel=3e-3)


def test_multistart_loads_the_duals_too():
    m = revenue_model(pair(), most=10)
    m.cap, m.dual = pyo.Constraint(expr=m.sue.toll[1] <= 1), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pp.multistart(m, starts=3)
    assert m.dual[m.cap] == approx(50.476425, rel=0.01)
