"""`precision=`: draws are added until the optimum is known as well as was asked."""

import logging
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pytest import approx
from scipy.optimize import brentq
from scipy.stats import lognorm, norm

import pyomo_probit as pp
from pyomo_probit.cli import main
from pyomo_probit.equilibrium.allocation import Allocation
from pyomo_probit.modeling.greybox import tracker_of
from pyomo_probit.modeling.solvers import precision
from tests.cases import network, quietly, solve

DEVIATION = (0.3 * 25) ** 0.5  # between the two routes


def roads():
    """The tolled route takes 10 and its rival 15, in three links, so that a few draws are noisy."""
    return network(from_node=[1, 1, 3, 4], to_node=[2, 3, 4, 2], free_flow_time=[10, 5, 5, 5])


def problem(**options):
    return pp.ProbitSUE(roads(), {(1, 2): 100}, **{"beta": 0.3, "routes": "all", "draws": 64} | options)


def share(toll):
    return norm.cdf((5 - toll) / DEVIATION)


def limited(sue):
    """The most revenue that leaves the link 80% of today's flow."""
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=[1])
    m.kept = pyo.Constraint(expr=m.sue.flow[1] >= 0.8 * m.sue.today.flow[1])
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    return m


BEST_TOLL = brentq(lambda toll: share(toll) - 0.8 * share(0), 0, 10)
BEST = 100 * BEST_TOLL * share(BEST_TOLL)


def test_the_gain_is_as_near_the_closed_form_as_was_asked(ours):
    missed = []
    for seed in range(6):
        m = limited(problem(seed=seed))
        found = quietly(solve, m, ours, precision=0.015).solver
        assert found.optimum_error <= 0.015 * m.revenue()
        assert found.draws > 64
        assert m.sue.flow[1].value == approx(0.8 * m.sue.today.flow[1].value)
        missed.append(found.gain / BEST - 1)
    assert np.sqrt(np.mean(np.square(missed))) < 2 * 0.015


@pytest.mark.parametrize("load", [True, False])
def test_today_follows_the_draws(load):
    sue = problem()
    m = limited(sue)
    results = quietly(solve, m, "probit_sqp", precision=0.015, load_solutions=load)
    assert (m.sue.toll[1].value > 0) == load
    base = sue.replace(draws=results.solver.draws).solve()
    assert m.sue.today.flow[1].value == approx(base.links.flow[1], rel=1e-9)


def test_an_optimum_that_is_precise_already_takes_no_more_draws():
    first, second = limited(problem(draws=20_000)), limited(problem(draws=20_000))
    assert quietly(solve, first, "probit_sqp", precision=0.2).solver.draws == 20_000
    quietly(solve, second, "probit_sqp")
    assert first.revenue() == second.revenue()


def test_too_few_draws_leave_the_last_optimum_and_a_warning(caplog):
    m = limited(problem())
    with (
        caplog.at_level(logging.INFO, "pyomo_probit"),
        pytest.warns(pp.AccuracyWarning, match="precision=1e-05: 256 times the draws did not suffice"),
    ):
        found = solve(m, "probit_sqp", precision=1e-5).solver
    assert found.draws == 256 * 64
    assert m.revenue() == approx(BEST, abs=5 * found.optimum_error)
    assert "16 times the draws" in caplog.text
    assert "s left" in caplog.text


def test_a_time_limit_leaves_the_last_optimum_and_its_own_today(monkeypatch):
    plain, m = limited(problem()), limited(problem())
    quietly(solve, plain, "probit_sqp")
    add = precision._with_more_draws
    monkeypatch.setattr(precision, "_with_more_draws", lambda *given: (add(*given), time.sleep(2))[0])
    with pytest.warns(pp.AccuracyWarning, match="precision=0.001: the time limit was reached"):
        assert solve(m, "probit_sqp", precision=1e-3, time_limit=2).solver.draws == 64
    assert (m.revenue(), m.sue.today.flow[1].value) == (plain.revenue(), plain.sue.today.flow[1].value)


def test_listed_routes_stop_at_the_memory_limit():
    m = limited(problem(routes="auto", memory_limit=20_000))
    with pytest.warns(pp.AccuracyWarning, match="more draws failed.*memory_limit"):
        solve(m, "probit_sqp", precision=1e-7)


def test_the_problems_executor_takes_the_added_draws():
    class Counting(ThreadPoolExecutor):
        most = 0

        def submit(self, function, parcel, *others):
            self.most = max(self.most, parcel.job.chunk.trips[0].batches.max())
            return super().submit(function, parcel, *others)

    with Counting(2) as executor:
        found = quietly(solve, limited(problem(executor=executor)), "probit_sqp", precision=0.015).solver
    assert 16 * executor.most == approx(found.draws, abs=16)


@pytest.mark.parametrize(
    "options",
    [
        {"routes": "auto", "draws": 8},
        {"routes": "generate", "draws": 8},
        {"value_of_time": lognorm(0.3)},
        {"demand_function": pp.demand_functions.Exponential(0.02)},
        {"charges": {"centre": pp.Area([3], toll=0.5)}},
    ],
)
def test_it_goes_with_the_other_features(options):
    m, long = limited(problem(**options)), limited(problem(**options | {"draws": 30_000, "seed": 1}))
    found, best = (quietly(solve, each, "probit_sqp", precision=0.015).solver for each in (m, long))
    assert found.optimum_error <= 0.015 * m.revenue()
    assert found.gain == approx(best.gain, rel=4 * 0.015)


def test_logit_has_no_error_to_cut():
    m = limited(pp.LogitSUE(roads(), {(1, 2): 100}, scale=2))
    assert solve(m, "probit_sqp", precision=1e-4).solver.optimum_error < 1e-4


@pytest.mark.parametrize(
    ("name", "keywords", "message"),
    [
        ("probit_minlp", {"precision": 0.01}, "probit_minlp takes no precision"),
        ("probit_sqp", {"precision": 0.01, "check_gain": False}, "check_gain=False"),
        ("probit_sqp", {"precision": 1}, "such as 0.01 for 1%"),
        ("probit_sqp", {"precision": 0}, "precision"),
        ("probit_sqp", {"precision": "fine"}, "precision"),
    ],
)
def test_refusals(name, keywords, message):
    with pytest.raises(pp.InputError, match=message):
        pyo.SolverFactory(name).solve(limited(problem()), **keywords)


def test_it_needs_an_objective():
    m = limited(problem())
    m.revenue.deactivate()
    with pytest.raises(pp.InputError, match="needs an active objective"):
        pyo.SolverFactory("probit_sqp").solve(m, precision=0.01)


def test_the_newer_interface_takes_it():
    found = quietly(SolverFactory("probit_sqp").solve, limited(problem()), precision=0.015).extra_info
    assert found.draws > 64


@pytest.mark.filterwarnings("ignore::pyomo_probit.AccuracyWarning")
class TestStudies:
    def model(self):
        m = limited(problem())
        m.time = pyo.Objective(expr=m.sue.total_time)
        m.time.deactivate()
        return m

    def test_the_rows_of_a_comparison_share_their_draws(self):
        m = self.model()
        table = pp.compare(m, [m.revenue], precision=0.015)
        (draws,) = set(table["draws"])
        assert table.loc["revenue", "revenue"] == approx(BEST, rel=4 * 0.015)
        assert draws > 64

    def test_a_frontier_has_the_draws_of_its_ends(self):
        m = self.model()
        table = pp.frontier(m, m.revenue, m.time, points=3, precision=0.015)
        assert (len(table), table["draws"].nunique()) == (3, 1)
        assert table["revenue"].iloc[0] == approx(BEST, rel=4 * 0.015)

    def test_multistart_loads_the_precise_optimum(self):
        m = self.model()
        table = pp.multistart(m, starts=2, precision=0.015)
        assert table["draws"].iloc[0] > 64
        assert m.revenue() == table["revenue"].iloc[0] == approx(BEST, rel=4 * 0.015)
        assert m.sue.flow[1].value == approx(0.8 * m.sue.today.flow[1].value)

    def test_continuation_keeps_its_scale_when_it_adds_draws(self):
        table = pp.continuation(self.model(), [4], precision=0.015)
        toll = brentq(lambda toll: share((toll + 5) / 2) - 0.8 * share(2.5), 0, 20)
        assert table["revenue"].item() == approx(100 * toll * share((toll + 5) / 2), rel=4 * 0.015)

    def test_a_shortfall_on_a_worker_is_told(self):
        m = self.model()
        with ThreadPoolExecutor(1) as executor, pytest.warns(pp.AccuracyWarning, match="did not suffice"):
            pp.compare(m, [m.revenue], precision=1e-5, executor=executor, solver="probit_sqp")


@pytest.mark.parametrize("command", ["design", "compare"])
def test_the_command_line(command, tmp_path):
    roads().links.assign(capacity=1).to_csv(tmp_path / "links.csv")
    (tmp_path / "od.csv").write_text("origin,destination,demand\n1,2,100\n")
    files = [str(tmp_path / name) for name in ("links.csv", "od.csv")]
    flags = [
        "--beta=0.3",
        "--routes=all",
        "--draws=32",
        "--toll=1",
        "--precision=0.005",
        "--objective=revenue",
    ]
    assert main([command, *files, *flags, "--out", str(tmp_path / "out")]) == 0
    row = pd.read_csv(tmp_path / "out" / "links.csv").query("toll > 0").iloc[0]
    tolls = np.linspace(0, 10, 1001)
    best = approx(max(100 * tolls * share(tolls)), rel=4 * 0.005)
    assert 100 * row["toll"] * share(row["toll"]) == best
    if command == "design":  # A study starts again from its optimum, so only the design gets the precision.
        assert row["toll"] * row["flow"] == best


def two_towns(**options):
    """The toll is on the roads from node 1. Ten times as many trips from node 11 have other roads."""
    near = roads().links.reset_index(drop=True)
    far = near.assign(from_node=near["from_node"] + 10, to_node=near["to_node"] + 10)
    both = pp.Network(pd.concat([near, far], ignore_index=True))
    return pp.ProbitSUE(both, {(1, 2): 100, (11, 12): 1000}, beta=0.3, routes="all", draws=256, **options)


def test_added_draws_go_to_the_origins_that_the_scheme_concerns():
    m = limited(two_towns())
    found = quietly(solve, m, "probit_sqp", precision=0.01).solver
    assert found.gain == approx(BEST, rel=4 * 0.01)
    allocation = tracker_of(m.sue.grey_box.get_external_model()).allocation
    near, far = allocation.draws - 256
    assert near / far == approx((0.25 + 0.75 * 11) / 0.25)


def test_an_allocation_cuts_the_variance_as_it_was_asked_to():
    random = np.random.default_rng(0)
    for _ in range(20):
        trips, stakes = random.lognormal(size=(2, 8)) * (random.random((2, 8)) < [[1], [0.7]])
        first = Allocation(np.full(8, 1000.0), trips)
        cut = random.uniform(1.1, 30)
        grown = first.grown(stakes, cut, most=1e9)
        before, after = (stakes**2 @ (1 / (each.draws * trips)) for each in (first, grown))
        assert before / after == approx(cut, rel=0.01)
        assert grown.covers(first)
        assert grown.mean <= 4 * cut * first.mean


def test_a_change_puts_the_added_draws_on_both_sides():
    sue = two_towns()
    m = limited(sue)
    quietly(solve, m, "probit_sqp", precision=0.01)
    scheme = m.sue.equilibrium()
    forward, back = scheme.change_from(sue.solve()).links, sue.solve().change_from(scheme).links
    assert forward.loc[1, "before"] == back.loc[1, "after"] == approx(m.sue.today.flow[1].value)
    assert forward.loc[5, ["change", "standard_error"]].tolist() == approx([0, 0], abs=1e-6)
