"""Memory, threads and executors: what a large or an oddly run problem may take."""

import os
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomo_probit as pp
from pyomo_probit.loading.all_routes import budget, passes, sweep
from pyomo_probit.runtime.sharing import Shared
from tests.cases import network, pair, revenue_model
from tests.conftest import SEED_SHIFT

PROBLEM = f"pp.ProbitSUE(*pp.datasets.town(100), beta=0.3, routes='all', draws=2048, seed={SEED_SHIFT})"
SOLVE = f"print({PROBLEM}.solve().total_time)"  # for another process, whose seeds are not shifted for it


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("function", [None, pp.demand_functions.Exponential(0.02)])
def test_memory_does_not_grow_with_the_draws(monkeypatch, function):
    monkeypatch.setattr(budget, "_DRAWS_ON_A_THOUSAND_LINKS", 2000)
    monkeypatch.setattr(budget, "_MOST_TIES", 10_000)
    sue = pp.ProbitSUE(*pp.datasets.town(36), beta=0.3, routes="all", demand_function=function)
    sue.solve()  # compiles
    few, many = (peak_bytes(sue.replace(draws=draws).solve) for draws in (2_000, 32_000))
    assert many < 1.5 * few


def test_jobs_that_are_gathered_in_turns_give_the_same_pass(monkeypatch):
    sue = pp.ProbitSUE(*pp.datasets.town(100), beta=0.3, routes="all", draws=2048)
    whole = sue.solve().total_time
    monkeypatch.setattr(passes, "_JOBS_AT_ONCE", 3)
    assert sue.replace().solve().total_time == whole


def hub(arms, **options):
    ends, centre = np.arange(1, arms + 1), np.zeros(arms, int)
    links = pd.DataFrame(
        {"from_node": np.r_[ends, centre], "to_node": np.r_[centre, ends], "free_flow_time": 1.0}
    )
    trips = pd.DataFrame({"origin": ends, "destination": np.roll(ends, 1), "demand": 1.0})
    return pp.Network(links, **options), trips


def test_too_many_turns_are_refused_within_the_memory_limit():
    roads, trips = hub(400, u_turns=False)

    def refused():
        with pytest.raises(pp.InputError, match="ways to go on from a node.*memory_limit of 0.01 GB"):
            pp.ProbitSUE(roads, trips, beta=0.3, memory_limit=1e7)

    assert peak_bytes(refused) < 1e7


def test_a_node_with_many_links_needs_no_other_kernel():
    for count in (2, 200):
        links = network(from_node=1, to_node=2, free_flow_time=[10] * count)
        pp.ProbitSUE(links, {(1, 2): 1}, beta=0.3, routes="all", draws=64).solve("msa", iterations=1)
    assert len({each[3][1] for each in sweep.sweep.signatures}) == 1


def test_a_study_outlives_its_executor():
    with ThreadPoolExecutor(1) as executor:
        m = revenue_model(pair(), most=10)
    pd.testing.assert_frame_equal(pp.compare(m, [m.revenue], executor=executor), pp.compare(m, [m.revenue]))


def test_long_jobs_do_not_wait_for_each_other():
    both = threading.Barrier(2, timeout=60)
    with ThreadPoolExecutor(2) as executor:
        arrivals = Shared(0, executor, is_reused=False).map(lambda common, job: both.wait() + 1, [0, 1])
    assert sorted(arrivals) == [1, 2]


def test_a_job_that_a_worker_fails_is_done_here(caplog):
    failures = [MemoryError()]

    def task(common, job):
        if job == 1 and failures:
            raise failures.pop()
        return common * job

    with ThreadPoolExecutor(1) as executor:
        assert Shared(2, executor).map(task, [0, 1, 2]) == [0, 2, 4]
        assert "A worker failed" in caplog.text
        with pytest.raises(ZeroDivisionError):
            Shared(2, executor).map(lambda common, job: common / job, [1, 0])


def total_time_from(script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", f"import pyomo_probit as pp\n{script}"],
        env=os.environ | environment,
        check=True,
        capture_output=True,
    )
    assert b"Error" not in done.stderr
    return float(done.stdout)


def expected_total_time():
    return pp.ProbitSUE(*pp.datasets.town(100), beta=0.3, routes="all", draws=2048).solve().total_time


def test_a_solve_may_outlive_the_main_thread():
    expected = expected_total_time()
    script = f"import threading as t\nt.Thread(target=lambda: (t.main_thread().join(), {SOLVE})).start()"
    assert total_time_from(script) == expected


@pytest.mark.slow
def test_kernels_are_compiled_even_where_the_users_are_not(tmp_path):
    found = total_time_from(SOLVE, NUMBA_DISABLE_JIT="1", NUMBA_CACHE_DIR=str(tmp_path))
    assert found == approx(expected_total_time())
