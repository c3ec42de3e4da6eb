"""The grey box is one function of its inputs, whoever asks and in whatever order."""

import gc
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.algorithms.solvers.cyipopt_solver import CyIpoptSolver
from pyomo.contrib.pynumero.interfaces.cyipopt_interface import CyIpoptNLP
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.contrib.pynumero.interfaces.pyomo_grey_box_nlp import PyomoNLPWithGreyBoxBlocks
from pytest import approx
from scipy.sparse import coo_matrix, vstack

import pyomo_probit as pp
from pyomo_probit.equilibrium.model.outputs import TOTALS
from pyomo_probit.modeling import greybox, restraint
from tests.cases import busiest, error, pair, quietly, road_problem, solve, town
from tests.test_combinations import scheme

PROBLEMS = {
    "all routes": lambda: town(16, routes="all", draws=4096),
    "listed routes": lambda: town(16, routes="generate", draws=512),
    "choices": lambda: town(16, routes="all", draws=4096).with_choices(destination=0.1, frequency=0.02),
    "logit": lambda: pp.LogitSUE(*pp.datasets.town(16), scale=0.5),
}


def outputs_at(box, values):
    box.set_input_values(values)
    return dict(zip(box.output_names(), box.evaluate_outputs()))


def flows_of(outputs):
    return [value for name, value in outputs.items() if name.startswith("flow[")]


def bare(sue, links, total="revenue", kind=pp.ProbitGreyBox, most=None):
    m = pyo.ConcreteModel()
    m.box = ExternalGreyBoxBlock(external_model=kind(sue, toll=links))
    m.box.inputs.setub(most)
    sense = pyo.minimize if total == "total_time" else pyo.maximize
    m.goal = pyo.Objective(expr=m.box.outputs[total], sense=sense)
    return m


def tolls_of(m, links):
    return {link: max(variable.value, 0) for link, variable in zip(links, m.box.inputs.values())}


@pytest.mark.parametrize(("seed", "name"), list(enumerate(PROBLEMS)))
def test_far_apart_designs_in_random_order_are_those_of_fresh_solves(seed, name):
    random, sue = np.random.default_rng(seed), PROBLEMS[name]()
    links = random.choice(busiest(sue), 3, replace=False).tolist()
    box = pp.ProbitGreyBox(sue, toll=links[:2], added_capacity=links[2:])
    today = outputs_at(box, [0, 0, 0])
    designs = random.choice([0, 0.3, 3, 30], (4, 3)) * random.uniform(0.5, 1, (4, 3)) * [1, 1, 100]
    fresh = [sue.solve(toll=dict(zip(links, x[:2])), added_capacity={links[2]: x[2]}) for x in designs]
    errors = [each.accuracy(6) for each in fresh]
    for number in random.permutation(2 * len(designs)) % len(designs):
        found, expected, stated = outputs_at(box, designs[number]), fresh[number], errors[number]
        assert error(flows_of(found), expected.links.flow) < 3 * stated.flow_error < 0.03
        for total in TOTALS:  # Each side has an error, and a total has a little of the frozen loading's.
            allowed = 5 * getattr(stated, total) + 1e-3 * abs(getattr(expected, total)) + 1e-9
            assert found[total] == approx(getattr(expected, total), abs=allowed)
    assert outputs_at(box, [0, 0, 0]) == today


@pytest.mark.parametrize(("seed", "loading"), [(0, "all"), (1, "generate"), (2, "logit")])
def test_today_comes_back_on_a_problem_with_every_feature(seed, loading):
    box = pp.ProbitGreyBox(scheme(seed, loading), toll=["area"])
    start = box._tracker.values
    today = outputs_at(box, start)
    for step in (8, 2):
        assert outputs_at(box, start + step) != today
    assert outputs_at(box, start) == today


def test_slopes_at_a_distant_design_are_those_of_fresh_solves():
    sue = town(16, routes="all", draws=16_384)
    box, link = pp.ProbitGreyBox(sue, toll=[41]), 41
    for toll in (30, 0.1, 4):
        box.set_input_values([toll])
        slopes = box.evaluate_jacobian_outputs().toarray()[: len(sue.network.links), 0]
    above, below = (sue.solve(toll={link: toll}).links.flow for toll in (4.25, 3.75))
    assert error(slopes, (above - below) / 0.5) < 0.1


def test_it_is_smooth_where_it_has_just_been_sampled():
    box = pp.ProbitGreyBox(town(16, routes="all", draws=512), toll=[41, 7])
    centre, step = np.array([5.0, 3.0]), np.array([1e-3, -1e-3])
    for far in (centre, centre + 2, centre):
        box.set_input_values(far)
        slopes = box.evaluate_jacobian_outputs() @ step
    above, below = (np.array([*outputs_at(box, centre + sign * step).values()]) for sign in (1, -1))
    assert error((above - below) / 2, slopes) < 1e-4


@pytest.mark.parametrize(("routes", "draws", "limit"), [("all", 4096, 6e6), ("generate", 256, 5e6)])
def test_the_samples_stay_within_the_memory_limit(routes, draws, limit):
    keyword = "toll" if routes == "all" else "variance"  # No toll makes listed routes stale.

    def memory_kept(memory_limit):
        sue = pp.ProbitSUE(
            *pp.datasets.town(16), beta=0.3, routes=routes, draws=draws, memory_limit=memory_limit
        )
        box = pp.ProbitGreyBox(sue, **{keyword: [41]})
        today = outputs_at(box, start := box._tracker.values)
        tracemalloc.start()
        try:
            for factor in np.geomspace(1.5, 30, 14):
                outputs_at(box, start + factor / 2)
            gc.collect()
            kept = tracemalloc.get_traced_memory()[0]
        finally:
            tracemalloc.stop()
        assert outputs_at(box, start) == today
        return kept

    unlimited = memory_kept(4e9)  # It comes first, and so also fills the caches that all problems share.
    assert memory_kept(limit) < min(0.75 * limit, unlimited / 2)


class TestPyomosOwnSolver:
    @pytest.mark.parametrize("routes", ["all", "generate"])
    @pytest.mark.parametrize(("count", "total"), [(1, "revenue"), (2, "total_time")])
    def test_unbounded_tolls_do_not_leap_to_where_their_links_are_empty(self, stock, routes, count, total):
        sue = town(25, routes=routes, draws=2048 if routes == "all" else 256)
        links = busiest(town(25, routes="generate", draws=256), count)
        theirs, ours = bare(sue, links, total), bare(sue, links, total)
        today = ours.goal()
        solve(theirs, stock)
        found = quietly(solve, ours).solver
        true = sue.solve(toll=tolls_of(theirs, links)).change_from(sue.solve()).totals.loc[total]
        stated = np.hypot(found.optimum_error, true["standard_error"])
        assert stated < 0.15 * found.gain
        gains = abs(theirs.goal() - today), found.gain
        assert gains == approx((abs(true["change"]),) * 2, abs=0.02 * found.gain + 3 * stated)

    def test_it_settles_where_every_sample_promises_a_gain_elsewhere(self, stock):
        sue = town(16, routes="all", draws=512)
        links = busiest(sue, 12)
        m = bare(sue, links, "total_time")
        before = m.goal()
        solve(m, stock, options={"max_iter": 200})
        change = sue.solve(toll=tolls_of(m, links)).change_from(sue.solve()).totals.loc["total_time"]
        assert change["standard_error"] < 200
        assert (m.goal() - before, -2800) == approx(
            (change["change"],) * 2, abs=100 + 4 * change["standard_error"]
        )

    @pytest.mark.parametrize("is_poor", [False, True], ids=["new samples", "bends"])
    def test_a_rejected_trial_leaves_the_outputs_at_the_iterate_alone(self, monkeypatch, is_poor):
        """The calls are those of a line search: values at each trial, and slopes where it accepts one."""
        monkeypatch.setattr(restraint, "Trial", lambda *_: SimpleNamespace(is_poor=is_poor))
        sue = town(16, routes="all", draws=512)
        box, random = pp.ProbitGreyBox(sue, toll=busiest(sue, 6)), np.random.default_rng(0)
        box.set_output_constraint_multipliers([name == "total_time" for name in box.output_names()])

        def ask(tolls, is_accepted=False):
            call = restraint.Call(self, b"", tolls.tobytes(), is_for_values=not is_accepted)
            monkeypatch.setattr(greybox, "call_from_cyipopt", lambda: call)
            box.set_input_values(tolls)
            return box.evaluate_jacobian_outputs() if is_accepted else box.evaluate_outputs()

        iterate = np.zeros(6)
        for _ in range(12):
            before = ask(iterate)
            ask(iterate, is_accepted=True)
            step = (0.05 + iterate / 2) * random.uniform(size=6)
            ask(iterate + step)
            assert ask(iterate + 1e-9 * step) == approx(before, rel=1e-6, abs=1e-4)
            iterate = iterate + step
        assert len(greybox.tracker_of(box).samples.kept) > 2

    def test_a_callback_may_ask_the_box(self, stock):
        m, revenues = bare(town(16, routes="all", draws=512), [41], most=8), []
        box = m.box.get_external_model()

        def record(*_):
            revenues.append(box.evaluate_outputs()[box.output_names().index("revenue")])
            return True

        solve(m, stock, intermediate_callback=record)
        assert revenues[0] < revenues[-1] == approx(m.goal(), rel=0.02)

    def test_no_step_is_declined_if_the_solver_would_halt(self, stock):
        m = bare(town(16, routes="all", draws=512), [41], most=8)
        solve(m, stock, halt_on_evaluation_error=True)
        assert m.goal() > 0

    def test_a_start_is_never_declined(self, stock):
        class AsksForOutputs(pp.ProbitGreyBox):
            def evaluate_jacobian_outputs(self):
                self.evaluate_outputs()
                return super().evaluate_jacobian_outputs()

        m = bare(town(9), [2], kind=AsksForOutputs, most=20)
        m.box.inputs.setlb(8)
        solve(m, stock)
        assert m.box.inputs["toll[2]"].value > 8 - 1e-6

        nlp = PyomoNLPWithGreyBoxBlocks(m := bare(town(9), [2], most=20))
        solver, toll = CyIpoptSolver(CyIpoptNLP(nlp)), nlp.primals_names().index(m.box.inputs["toll[2]"].name)
        for start in (0.1, 19):
            x = nlp.init_primals()
            x[toll] = start
            assert solver.solve(x)[1]["status"] == 0

    def test_the_box_answers_any_caller_afterwards(self, stock):
        m = bare(town(16, routes="all", draws=512), [41])
        solve(m, stock)
        for box in (m.box.get_external_model(), m.clone().box.get_external_model()):
            assert outputs_at(box, [1000])["flow[41]"] == approx(0, abs=1e-6)

    @pytest.mark.slow
    def test_the_bare_box_on_anaheim_ends_where_our_solver_does(self, stock):
        sue = road_problem("Anaheim")
        theirs, ours = (bare(sue, [307], most=10) for _ in range(2))
        solve(theirs, stock)
        solve(ours)
        assert tolls_of(theirs, [307]) == approx(tolls_of(ours, [307]), rel=0.04)
        assert (tolls_of(theirs, [307])[307], theirs.goal()) == (
            approx(1.96, abs=0.1),
            approx(7060, rel=0.02),
        )


class Passing(pp.ProbitGreyBox):
    def set_input_values(self, input_values):
        super().set_input_values(input_values)


class InCents(pp.ProbitGreyBox):
    def set_input_values(self, input_values):
        super().set_input_values(np.asarray(input_values) / 100)

    def evaluate_jacobian_outputs(self):
        return coo_matrix(super().evaluate_jacobian_outputs() / 100)

    def evaluate_hessian_outputs(self):
        return coo_matrix(super().evaluate_hessian_outputs() / 100**2)


class OverToday(pp.ProbitGreyBox):
    """Each evaluation asks for two designs."""

    def set_input_values(self, input_values):
        self.asked = np.array(input_values)
        super().set_input_values(self.asked)

    def evaluate_outputs(self):
        super().set_input_values(0 * self.asked)
        today = super().evaluate_outputs()
        super().set_input_values(self.asked)
        return super().evaluate_outputs() - today


@pytest.mark.parametrize(("kind", "unit"), [(Passing, 1), (InCents, 100), (OverToday, 1)])
def test_a_subclass_is_solved_rightly(any_solver, kind, unit):
    sue = town(16, routes="all", draws=4096)
    m = bare(sue, [41], kind=kind, most=8 * unit)
    solve(m, any_solver)
    there = sue.solve(toll={41: m.box.inputs["toll[41]"].value / unit})
    assert m.goal() == approx(there.revenue, rel=0.02)
    assert there.revenue > 0.98 * max(sue.solve(toll={41: toll}).revenue for toll in (4, 5, 6, 7))
    today = sue.solve().links.flow[7] * (kind is OverToday)
    assert m.box.outputs["flow[7]"].value + today == approx(there.links.flow[7], rel=0.03)


class OnePrice(pp.ProbitGreyBox):
    def input_names(self):
        return ["price"]

    def finalize_block_construction(self, block):
        pass

    def set_input_values(self, input_values):
        super().set_input_values(np.repeat(input_values, 2))

    def evaluate_jacobian_outputs(self):
        return coo_matrix(super().evaluate_jacobian_outputs().toarray().sum(axis=1, keepdims=True))

    def evaluate_hessian_outputs(self):
        lower = super().evaluate_hessian_outputs().toarray()
        return coo_matrix([[lower.sum() + lower[1, 0]]])


def test_a_subclass_may_have_other_inputs_and_take_the_users_own_variable():
    sue = town(16, routes="all", draws=2048)
    m = pyo.ConcreteModel()
    m.price = pyo.Var(bounds=(0, None), initialize=0)
    m.box = ExternalGreyBoxBlock()
    m.box.set_external_model(OnePrice(sue, toll=[41, 7]), inputs=[m.price])
    m.revenue = pyo.Objective(expr=m.box.outputs["revenue"], sense=pyo.maximize)
    solve(m)
    revenue = [sue.solve(toll=dict.fromkeys([41, 7], f * m.price.value)).revenue for f in (0.7, 1, 1.4)]
    assert m.revenue() == approx(revenue[1], rel=0.03)
    assert revenue[1] == max(revenue)


def test_a_subclass_may_add_an_output(any_solver):
    class WithHalf(pp.ProbitGreyBox):
        row = pp.ProbitGreyBox(pair(), toll=[1]).output_names().index("revenue")

        def output_names(self):
            return [*super().output_names(), "half"]

        def evaluate_outputs(self):
            return np.append(outputs := super().evaluate_outputs(), outputs[self.row] / 2)

        def evaluate_jacobian_outputs(self):
            jacobian = super().evaluate_jacobian_outputs()
            return coo_matrix(vstack([jacobian, jacobian.tocsr()[self.row] / 2]))

        def set_output_constraint_multipliers(self, weights):
            on_half = weights[-1] / 2 * (np.arange(len(weights) - 1) == self.row)
            super().set_output_constraint_multipliers(weights[:-1] + on_half)

    solve(m := bare(pair(), [1], "half", WithHalf), any_solver)
    assert m.goal() == approx(110.847373 / 2, rel=1e-3)


def test_one_box_may_feed_another():
    """The first town's revenue buys capacity in the second."""
    m = bare(town(9), [2], most=3)
    m.second = ExternalGreyBoxBlock()
    fed = {"added_capacity[5]": m.box.outputs["revenue"]}
    m.second.set_external_model(pp.ProbitGreyBox(town(9), added_capacity=[5]), inputs=fed)
    m.goal.set_value(-m.second.outputs["total_time"] - m.box.inputs["toll[2]"])
    solve(m)
    expected = town(9).solve(added_capacity={5: m.box.outputs["revenue"].value}).total_time
    assert m.second.outputs["total_time"].value == approx(expected, rel=1e-4)
    assert expected < town(9).solve().total_time


def test_a_subclass_leaves_a_start_at_which_its_link_is_empty(ours):
    m = bare(town(16, routes="all", draws=512), [41], kind=Passing)
    m.box.inputs["toll[41]"].value = 200
    solve(m, ours)
    assert m.goal() > 1000


def test_a_subclass_goes_through_the_stages_of_a_continuation():
    tables = [
        pp.continuation(bare(town(9), [2], kind=kind, most=20), [20, 1])
        for kind in (pp.ProbitGreyBox, Passing)
    ]
    assert tables[1]["goal"].tolist() == approx(tables[0]["goal"].tolist(), rel=1e-3)
    assert tables[0]["goal"].iloc[0] != approx(tables[0]["goal"].iloc[1], rel=0.02)
