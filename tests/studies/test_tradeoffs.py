import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_probit as pp
from tests.cases import busiest, pair, revenue_model, town


def two_objectives(sue, tolls, most):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=tolls)
    m.sue.toll.setub(most)
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    m.welfare = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    return m


def small():
    return two_objectives(pp.ProbitSUE(*pp.datasets.five_links(), beta=0.3, draws=4096), [3, 5], 12)


def test_compare_and_frontier():
    links, trips = pp.datasets.town()
    demand = pp.calibrate_no_travel(links, trips, elasticity=-0.3, beta=0.3)
    m = two_objectives(pp.ProbitSUE(links, demand, beta=0.3, draws=256), busiest(town()), 30)
    m.time = pyo.Objective(expr=m.sue.total_time)
    before = [v.value for v in m.component_data_objects(pyo.Var)]
    table = pp.compare(m, [m.revenue, m.time, m.welfare])
    assert table.columns.tolist() == [
        "revenue",
        "time",
        "welfare",
        "status",
        *(f"sue.toll[{a}]" for a in busiest(town())),
    ]
    assert table.status.to_dict() == {
        "start": "start",
        "revenue": "optimal",
        "time": "optimal",
        "welfare": "optimal",
    }
    assert (table.revenue.idxmax(), table.time.idxmin(), table.welfare.idxmax()) == (
        "revenue",
        "time",
        "welfare",
    )

    curve = pp.frontier(m, m.revenue, m.time, points=5)
    assert curve.status.tolist() == ["optimal"] * 5
    assert curve.iloc[[0, -1], :2].to_numpy() == approx(
        table.loc[["revenue", "time"], ["revenue", "time"]].to_numpy(), rel=1e-4
    )
    assert curve.revenue.is_monotonic_decreasing and curve.time.is_monotonic_decreasing
    assert [v.value for v in m.component_data_objects(pyo.Var)] == before
    assert m.revenue.active and m.time.active


def test_objectives_that_agree_leave_one_point():
    m = small()
    m.twice = pyo.Objective(expr=2 * m.sue.revenue, sense=pyo.maximize)
    assert len(pp.frontier(m, m.revenue, m.twice, points=4)) == 1


def test_a_failed_run_is_a_row_with_its_reason():
    m = small()
    m.x = pyo.Var(initialize=-1)
    m.broken = pyo.Objective(expr=pyo.log(m.x))
    table = pp.compare(m, [m.broken, m.revenue], solver="probit_sqp")
    assert "starting point" in table.status["broken"]
    assert table.status["revenue"] == "optimal"


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_executors_give_the_serial_results(kind):
    m = small()
    with kind(2) as executor:
        found = pp.frontier(m, m.revenue, m.welfare, points=5, executor=executor)
    pd.testing.assert_frame_equal(found, pp.frontier(m, m.revenue, m.welfare, points=5), check_exact=True)


class KillsOneWorker:
    """Ends the first process, other than its maker, that unpickles it."""

    def __init__(self, marker):
        self.marker, self.maker = marker, os.getpid()

    def __setstate__(self, state):
        vars(self).update(state)
        if os.getpid() != self.maker:
            try:
                Path(self.marker).touch(exist_ok=False)
            except FileExistsError:
                Path(f"{self.marker}.{numba.get_num_threads()}").touch()
                return
            os._exit(1)


def with_a_dying_worker(executor, folder):
    m = small()
    m.saboteur = KillsOneWorker(folder / "died")
    found = pp.frontier(m, m.revenue, m.welfare, points=5, executor=executor)
    assert (folder / "died").exists()
    pd.testing.assert_frame_equal(found, pp.frontier(m, m.revenue, m.welfare, points=5), check_exact=True)


def test_a_broken_process_pool_loses_no_row(tmp_path):
    with ProcessPoolExecutor(2) as executor:
        with_a_dying_worker(executor, tmp_path)


@pytest.mark.slow
def test_a_dask_cluster_survives_a_dying_worker(tmp_path):
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        with_a_dying_worker(client.get_executor(), tmp_path)
    assert [path.name for path in tmp_path.glob("died.*")] == ["died.1"]  # Workers kept to one thread.


def test_an_objective_is_valued_with_its_helpers_optimised(ours):
    m = revenue_model(pair(), most=10)
    m.highest = pyo.Var()
    m.above = pyo.Constraint([1, 2], rule=lambda m, a: m.highest >= m.sue.flow[a])
    m.peak = pyo.Objective(expr=m.highest)
    table = pp.compare(m, [m.revenue, m.peak], solver=ours)
    assert table.peak.tolist() == approx([74.7507, 62.58, 50], rel=1e-3)
    curve = pp.frontier(m, m.revenue, m.peak, solver=ours)
    assert curve.peak.tolist() == approx(np.linspace(62.58, 50, 11), rel=1e-3)
