"""Passes that are shared out to other processes, or compiled for other processors, give the same result."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pytest
from distributed import Client, LocalCluster
from pytest import approx

import pyomo_probit as pp


def town(**options):
    return pp.ProbitSUE(*pp.datasets.town(100), beta=0.3, routes="all", draws=2048, **options)


def flows(sue, **design):
    return sue.solve(**design).links.flow.tolist()


class Watched(Executor):
    """Counts the jobs, and those that carry the network. `on_job` is told each job's number."""

    def __init__(self, executor, on_job=lambda number: None):
        self.executor, self.on_job = executor, on_job
        self._client = getattr(executor, "_client", None)
        self.jobs = self.deliveries = 0

    def submit(self, function, parcel, *others):
        self.jobs += 1
        self.deliveries += parcel.common is not None
        future = self.executor.submit(function, parcel, *others)
        self.on_job(self.jobs)
        return future


@pytest.mark.slow
def test_a_dask_cluster_gives_the_local_result_even_when_a_worker_dies():
    local = town()
    expected = flows(local)
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        executor = Watched(client.get_executor())
        sue = town(executor=executor)
        assert flows(sue) == expected
        assert sue.solve().skims().equals(local.solve().skims())
        assert executor.deliveries == 0 < executor.jobs  # Each worker was sent the network beforehand.

        victim, doomed = next(iter(client.run(os.getpid).values())), executor.jobs + 5
        executor.on_job = lambda number: number == doomed and os.kill(victim, 9)
        assert flows(sue, toll={5: 1}) == flows(local, toll={5: 1})
        assert executor.jobs > doomed
        assert flows(pickle.loads(pickle.dumps(sue))) == expected
    assert flows(sue, toll={5: 2}) == flows(local, toll={5: 2})


def test_a_broken_process_pool_leaves_the_work_to_this_process(caplog):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        # The worker dies between jobs. Python's pool waits for ever if it dies while sending a result.
        executor = Watched(pool, lambda number: number == 3 and pool.submit(os._exit, 1))
        assert flows(town(executor=executor)) == flows(town())
    assert "The executor failed" in caplog.text


def test_a_result_outlives_its_executor():
    with ThreadPoolExecutor(2) as pool:
        found = town(executor=pool).solve()
    assert found.od.equals(town().solve().od)


def test_an_executor_must_be_one():
    with pytest.raises(pp.InputError, match=r"client.get_executor\(\)"):
        town(executor=4)


@pytest.mark.slow
def test_a_processor_with_no_wide_vectors_gives_the_same_result(tmp_path):
    script = "import tests.conftest; from tests.loading.test_executor import *; print(*flows(town()))"
    plain = os.environ | {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    printed = subprocess.run(
        [sys.executable, "-c", script], env=plain, check=True, capture_output=True
    ).stdout
    assert [float(flow) for flow in printed.split()] == approx(flows(town()), abs=1)
