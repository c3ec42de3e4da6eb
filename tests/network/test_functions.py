"""Link and demand functions, against their published formulas and quadrature."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.integrate import quad

import pyomo_probit as pp
from pyomo_probit.demand_functions import DemandFunction, Exponential, Power, RandomUtility
from pyomo_probit.link_functions import BPR, Akcelik, Conical, LinkFunction
from pyomo_probit.network.checks import Columns

LINK = pd.DataFrame(
    {"from_node": [1], "to_node": 2, "free_flow_time": 2, "capacity": 1000, "b": 0.15, "steep": 4}
)
NO_COLUMNS = Columns(pd.DataFrame(), "demand")


class Growing(LinkFunction):
    def delay(self, ratio, links):
        return links["free_flow_time"] * np.expm1(ratio)

    def slope(self, ratio, links):
        return links["free_flow_time"] * np.exp(ratio)

    curvature = slope


def time(function, flow, beta=0.1, links=LINK):
    return (
        pp.ProbitSUE(pp.Network(links, link_function=function), {(1, 2): flow}, beta=beta).solve().total_time
        / flow
    )


@pytest.mark.parametrize("beta", [0, 0.1])
@pytest.mark.parametrize(
    ("function", "flow", "expected"),
    [
        (BPR(), 2000, 2 * (1 + 0.15 * 16)),
        (Conical(4), 1000, 4),
        (Conical("steep"), 500, 2 * (2 + np.sqrt(4 + (7 / 6) ** 2) - 2 - 7 / 6)),
        (Akcelik(0.4), 900, 2 + 15 * (-0.1 + np.sqrt(0.01 + 3.2 * 0.9 / 1000))),
        (Akcelik(0.4, period=30, hours=0.5), 1200, 2 + 7.5 * (0.2 + np.sqrt(0.04 + 3.2 * 1.2 / 500))),
        (Growing(), 1000, 2 * np.e),
    ],
)
def test_link_times(function, flow, expected, beta):
    assert time(function, flow, beta) == approx(expected)


def test_each_link_may_have_its_own_function():
    links = pd.concat(
        [LINK.assign(to_node=3, link_function="road"), LINK.assign(from_node=3, link_function="ramp")]
    )
    assert time({"road": BPR(), "ramp": Conical()}, 1000, links=links) == approx(2.3 + 4)
    with pytest.raises(pp.InputError, match="Link 2: link_function is ramp"):
        time({"road": BPR()}, 1, links=links)


def test_wrong_link_functions_are_refused():
    class Wrong(Growing):
        def curvature(self, ratio, links):
            return 0 * ratio

    with pytest.raises(pp.InputError, match="Link 1: the link function's curvature"):
        time(Wrong(), 1)
    with pytest.raises(pp.InputError, match="alpha is 1"):
        time(Conical(1), 1)


@pytest.mark.parametrize(
    "function",
    [
        Exponential(0.1, 3),
        Power(-1.6, 5),
        Power(1, 5),
        Power(0.4, 5),
        RandomUtility(9, 4),
        RandomUtility(9, 4, "logistic"),
    ],
)
def test_demand_functions_agree_with_differences_and_quadrature(function):
    class OnlyShare(DemandFunction):
        share = staticmethod(function.share)

    cost = np.array([2.0, 8.0, 12.0])
    between = quad(lambda c: function.share(np.array([c]), NO_COLUMNS)[0], 2, 12)[0]
    for each in (function, OnlyShare()):
        surplus = each.surplus(cost, NO_COLUMNS)
        assert surplus[0] - surplus[2] == approx(between)
    for name in ("slope", "curvature"):
        assert getattr(function, name)(cost, NO_COLUMNS) == approx(
            getattr(OnlyShare(), name)(cost, NO_COLUMNS), rel=1e-6
        )


def test_the_random_utility_form_is_a_normal_tail():
    assert RandomUtility(9, 4).share(np.array([9.0, 11.0]), NO_COLUMNS) == approx([0.5, 0.158655], abs=1e-6)


def test_akceliks_public_methods_follow_its_formula():
    function, links, ratio = Akcelik(j=0.5), {"capacity": np.array([1000.0])}, np.array([0.8])
    assert function.delay(ratio, links) == approx(15 * (-0.2 + np.sqrt(0.04 + 8 * 0.5 * 0.8 / 1000)))
    for derivative, of in ((function.slope, function.delay), (function.curvature, function.slope)):
        assert derivative(ratio, links) == approx((of(ratio + 1e-6, links) - of(ratio - 1e-6, links)) / 2e-6)


def test_a_function_that_reads_the_capacity_sees_what_is_added():
    class Queue(Growing):
        def delay(self, ratio, links):
            return ratio**2 * 3000 / links["capacity"]

        def slope(self, ratio, links):
            return ratio * 6000 / links["capacity"]

        def curvature(self, ratio, links):
            return 6000 / links["capacity"]

    sue = pp.ProbitSUE(pp.Network(LINK, link_function=Queue()), {(1, 2): 1000}, beta=0.1)
    box = pp.ProbitGreyBox(sue, added_capacity=[1])
    row = box.output_names().index("time[1]")
    box.set_input_values([1000])
    box.set_output_constraint_multipliers(np.eye(box.n_outputs())[row])
    assert box.evaluate_outputs()[row] == approx(2 + 3e9 / 2000**3)
    assert box.evaluate_jacobian_outputs().toarray()[row, 0] == approx(-9e9 / 2000**4)
    assert box.evaluate_hessian_outputs().toarray()[0, 0] == approx(36e9 / 2000**5)


@pytest.mark.parametrize("mixed", [np.mean, np.max, np.flip, np.cumsum])
def test_functions_that_mix_their_rows_are_refused(mixed):
    class Mixing(Growing):
        def delay(self, ratio, links):
            return super().delay(ratio / 2 + mixed(ratio) / 2, links)

    def mixing(cost):
        return np.exp(-(cost + mixed(cost)) / 100)

    links, demand = pp.datasets.town(9)
    with pytest.raises(pp.InputError, match="link function Mixing .* depends on other rows"):
        pp.Network(links.links, link_function=Mixing())
    with pytest.raises(pp.InputError, match="demand function mixing .* depends on other rows"):
        pp.ProbitSUE(links, demand, beta=0.3, demand_function=mixing)
