"""Short links, connectors, closed links, subsidies and long steps, against closed forms."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.stats import norm

import pyomo_probit as pp
from tests.cases import cut, error, imbalance, network, revenue_model, solve, two_links

ROUTES = pytest.mark.parametrize("routes", ["auto", "all"])


def parallel(*times, **columns):
    return network(from_node=1, to_node=2, free_flow_time=list(times), **columns)


@pytest.mark.parametrize("errors", ["auto", "gamma"])
def test_a_route_cut_into_a_hundred_links_keeps_its_half(errors):
    links = pp.Network(cut(parallel(10, 10).links, [100, 1]))
    found = pp.ProbitSUE(links, {(1, 2): 100}, beta=0.3, routes="all", errors=errors).solve()
    assert found.errors == errors.replace("auto", "normal")
    assert found.links.flow[1] == approx(50, abs=0.3)
    assert found.sensitivity(toll=[1]).iloc[0, 0] == approx(-100 * norm.pdf(0) / 6**0.5, rel=0.04)


@pytest.mark.parametrize("routes", ["auto", "generate"])
def test_a_route_of_four_hundred_links_is_found(routes):
    node = np.repeat(np.arange(1, 8), 2)
    ladder = network(from_node=node, to_node=node + 1, free_flow_time=[20, 20] + [2, 20] * 6)
    links = pp.Network(cut(ladder.links, [400] + [1] * 13))
    assert pp.ProbitSUE(links, {(1, 8): 100}, beta=0.3, routes=routes).solve().links.flow[1] == approx(
        50, abs=0.3
    )


def twins(time, b=0.15, **options):
    """Two very short links side by side, between long ones. The links back make the errors gamma."""
    links = network(
        from_node=[1, 1, 0, 2, 2, 3],
        to_node=[2, 2, 1, 1, 3, 2],
        free_flow_time=[time, time, 10, time, 10, 10],
        capacity=100,
        b=b,
        power=4,
    )
    return pp.ProbitSUE(links, {(0, 3): 100}, beta=0.3, routes="all", **{"draws": 40_000} | options)


@pytest.mark.parametrize("b", [0, 0.15])
@pytest.mark.parametrize("time", [1e-7, 3e-5, 3e-4, 1e-3, 1e-2, 0.02, 0.04, 0.1])
def test_very_short_twins_share_their_trips(time, b):
    assert twins(time, b, draws=200_000).solve().links.flow[:2].tolist() == approx(
        [50, 50], abs=1
    )  # 4 errors


@pytest.mark.parametrize(("time", "least"), [(1e-3, 35), (1e-2, 35), (0.03, 25)])
def test_a_hair_of_cost_does_not_move_most_of_the_flow(time, least):
    sue = twins(time)
    flows = [sue.solve(toll={1: share * time}).links.flow[1] for share in (0, 0.01, 0.1)]
    assert least < flows[2] < flows[1] < flows[0]


def test_censored_twins_earn_a_warning():
    with pytest.warns(pp.AccuracyWarning, match="flows jump"):
        twins(1e-3, errors="censored").solve()


def connectors(two_way=False, **columns):
    """Two routes that meet only at the zone, each through a connector that takes no time."""
    table = pd.DataFrame(
        {
            "from_node": [1, 1, 2, 3, 4, 4],
            "to_node": [2, 3, 4, 4, 2, 3],
            "free_flow_time": [10, 11, 0, 0, 0, 0],
        }
    )
    links = pp.Network(table.assign(**columns).head(6 if two_way else 4))
    return pp.ProbitSUE(
        links, {(1, 4): 100}, beta=0.3, routes="all", errors="censored" if two_way else "auto"
    )


@pytest.mark.parametrize("two_way", [False, True])
def test_a_choice_made_at_a_connector_has_its_slope(two_way):
    assert connectors(two_way).solve().sensitivity(toll=[1]).iloc[0, 0] == approx(-14.68, rel=0.01)


def test_most_revenue_with_connectors(ours):
    m = revenue_model(connectors(capacity=80, b=0.15, power=4).replace(draws=2**25))
    solve(m, ours)
    assert m.sue.toll[1].value == approx(3.783, rel=3e-3)
    assert m.sue.revenue.value == approx(98.96, rel=1e-3)


@pytest.mark.parametrize("layout", range(3))
def test_the_loading_depends_on_neither_seed_nor_design(layout):
    table = pp.datasets.town(25)[0].links
    links = pp.Network(
        table.assign(free_flow_time=np.random.default_rng(layout).uniform(3, 15, len(table)) / 60)
    )
    demand = pd.DataFrame({"origin": [1, 5], "destination": [25, 21], "demand": 500.0, "no_travel_cost": 0.6})
    found = [
        pp.ProbitSUE(links, demand, beta=0.12, seed=seed).solve(toll=toll)
        for seed, toll in ((0, {}), (1, {}), (2, {1: 5.0}))
    ]
    assert len({each.loading_reason for each in found}) == 1
    assert error(found[0].links.flow, found[1].links.flow) < 0.02


def test_resolve_follows_a_toll_that_empties_a_link():
    sue = pp.ProbitSUE(*pp.datasets.town(64, zones=20), beta=0.3, routes="all")
    base = sue.solve()
    by_msa = sue.solve("msa", iterations=20_000, toll={66: 3}).links.flow[66]
    assert base.resolve(toll={66: 3}).links.flow[66] == approx(by_msa, rel=0.03)
    assert by_msa == approx(114, rel=0.07)  # which is the flow under normal errors
    assert base.resolve(toll={66: 10}).links.flow[66] == approx(0, abs=0.5)
    with pytest.warns(pp.AccuracyWarning, match="gives link 66 a flow of -"):
        base.linear_approximation(toll={66: 10})


def test_a_block_that_is_moved_far_has_the_equilibrium_there():
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(
        sue=pp.ProbitSUE(*pp.datasets.town(64, zones=20), beta=0.3, routes="all"), toll=[66]
    )
    m.sue.toll[66].value = 10
    found = m.sue.equilibrium()
    assert imbalance(found) < 1e-9
    assert found.links.flow[66] == approx(0, abs=0.5)
    assert m.sue.refresh()
    assert m.sue.flow[66].value == approx(0, abs=0.5)
    assert not m.sue.refresh()


def test_the_stock_solver_reaches_a_distant_optimum(stock):
    m = revenue_model(two_links(50, routes="all"), most=100)
    solve(m, stock)
    assert m.sue.revenue.value == approx(399.722, rel=1e-3)


def test_the_grey_box_repeats_its_values_after_a_long_way_round():
    box = pp.ProbitGreyBox(pp.ProbitSUE(*pp.datasets.town(16), beta=0.3, routes="all"), toll=[5])
    flows = []
    for toll in (0.2, 200, 0.2):
        box.set_input_values([toll])
        flows.append(box.evaluate_outputs()[4])
    assert flows == approx([flows[0], 0, flows[0]], rel=1e-10)


@ROUTES
def test_resolve_follows_much_smaller_variances(routes):
    base = pp.ProbitSUE(parallel(10, 10.2), {(1, 2): 100}, beta=0.3, routes=routes).solve()
    assert base.resolve(variance={1: 0.003, 2: 0.003}).links.flow[1] == approx(99.51, abs=0.1)


@ROUTES
@pytest.mark.parametrize("closed", [[1e9], [1e9] * 3, [1e4, 1e6], [1e15]])
def test_closed_links_change_nothing(routes, closed):
    found = pp.ProbitSUE(parallel(10, 13, *closed), {(1, 2): 100}, beta=0.3, routes=routes).solve()
    assert found.links.flow.tolist() == approx([87.33, 12.67] + [0] * len(closed), abs=0.1)


@ROUTES
def test_a_subsidy_may_make_a_perceived_cost_negative(routes):
    links = network(from_node=[1, 2, 1], to_node=[2, 3, 3], free_flow_time=10)
    found = pp.ProbitSUE(links, {(1, 3): 100}, beta=0.3, routes=routes).solve(toll={1: -9})
    assert found.links.flow[1] == approx(36.94, abs=0.1)
    assert found.sensitivity(toll=[1]).iloc[0, 0] == approx(-100 * norm.pdf(1 / 3) / 3, rel=0.01)


@pytest.mark.parametrize("method", ["newton", "msa"])
def test_negative_cycles_earn_a_warning(method):
    sue = pp.ProbitSUE(*pp.datasets.town(16), beta=3, routes="all", errors="normal", draws=256)
    with pytest.warns(pp.AccuracyWarning, match="cycle of links seemed to cost less than nothing"):
        assert imbalance(sue.solve(method)) < 1e-9


def test_a_link_with_a_variance_but_no_time_is_censored():
    links = parallel(0, 1, variance=[4, 0])
    with pytest.warns(pp.InputWarning, match="censored at zero on these links.*: 1"):
        found = pp.ProbitSUE(links, {(1, 2): 100}, routes="all", errors="gamma").solve()
    assert found.links.flow[1] == approx(100 * norm.cdf(1 / 2), abs=0.1)


@pytest.mark.parametrize("errors", ["gamma", "censored"])
def test_slopes_in_the_shape_of_an_error_agree_with_fresh_solves(errors):
    sue = pp.ProbitSUE(parallel(1, 1.5, variance=[1, 0.5]), {(1, 2): 100}, routes="all", errors=errors)
    slopes = sue.solve().sensitivity(free_flow_time=[1], variance=[1]).loc[1].droplevel("key")
    for keyword, slope in slopes.items():
        ahead, behind = (sue.solve(**{keyword: {1: value}}).links.flow[1] for value in (2**0.25, 2**-0.25))
        assert slope == approx((ahead - behind) / (2**0.25 - 2**-0.25), rel=0.05, abs=0.3)


@pytest.mark.slow
def test_a_node_with_hundreds_of_incoming_links():
    found = pp.ProbitSUE(parallel(*[10] * 300), {(1, 2): 300}, beta=0.3, routes="all").solve()
    assert found.links.flow.mean() == approx(1)
    assert found.links.flow[:150].sum() == approx(150, rel=0.15)


def test_errors_must_be_a_known_kind():
    with pytest.raises(pp.InputError, match="errors is 'lognormal'"):
        pp.ProbitSUE(parallel(1, 2), {(1, 2): 1}, beta=1, errors="lognormal")
