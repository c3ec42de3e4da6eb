"""Data, clocks and reporting for the benchmarks. Each figure is printed beside its target."""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_probit as pp

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def tntp(name, part):
    if not DATA.is_dir():
        sys.exit("The public data is not in ../shared/data.")
    return next(DATA.glob(f"tntp/*/{name}_{part}.tntp"))


def city(name):
    return pp.read_network(tntp(name, "net")), pp.read_demand(tntp(name, "trips")).query(
        "origin != destination"
    )


def road_case(name):
    """The network, trips and beta of a case that has gamma reference flows."""
    if name == "Fresno":
        trips = pp.read_demand(DATA / "fresno" / "demand.csv").query("origin != destination")
        return pp.read_network(DATA / "fresno" / "links.csv"), trips, 0.1
    name, _, factor = name.partition("_x")
    network, trips = city(name)
    return network, trips.assign(demand=trips["demand"] * int(factor or 1)), 0.3


LAST_RELEASE = "674fb7c"
ROANOKE_HOURS = {"am": 2.79, "md": 4.40, "pm": 3.18, "nt": 5.63}  # of capacity


def roanoke(period="pm"):
    """The network, trips and settings of one of Roanoke's periods alone; or with None, of its whole day."""
    links, nodes, trips = (
        pd.read_csv(DATA / "roanoke" / f"{name}.csv") for name in ("links", "nodes", "demand")
    )
    links = links.set_index("link_id").assign(
        capacity=lambda table: ROANOKE_HOURS.get(period, 1) * table["capacity"]
    )
    network = pp.Network(links, nodes.set_index("node_id"), no_through=nodes.query("is_zone == 1")["node_id"])
    trips, settings = (
        trips.query("origin != destination"),
        {"beta": 0.1, "distance_weight": 0.25, "value_of_time": 0.25},
    )
    if period is None:
        return network, trips, settings | {"periods": ROANOKE_HOURS}
    return network, trips[trips["period"] == period].drop(columns="period"), settings


def reference_file(name, kind):
    """A network's reference flows. Gamma flows that the tests simulated go before public ones."""
    simulated = Path(__file__).parents[1] / "tests" / "equilibrium" / "simulated" / f"{name}.csv"
    return (
        simulated
        if kind == "gamma" and simulated.exists()
        else DATA / "reference" / f"{name}_{kind}_flow.csv"
    )


def flow_error(equilibrium, name, kind="probit"):
    reference = pd.read_csv(reference_file(name, kind))["flow"].to_numpy()
    return np.linalg.norm(equilibrium.links["flow"] - reference) / np.linalg.norm(reference)


def timed(work, repeats=1):
    """The median time, and the last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), result


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 2**-10 * 1e9
    )


def report(what, figure, unit="", *, most=None, least=None):
    line = f"  {what:<58}{figure:>10.4g} {unit:<3}"
    if most is not None:
        line += f" {figure / most:5.2f} of the most allowed, {most:g}" + "  MISSED" * bool(figure > most)
    if least is not None:
        line += f" at least {least:g} wanted" + "  MISSED" * bool(figure < least)
    print(line, flush=True)


def least_time(sue, tolls, most=None):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=tolls)
    m.sue.toll.setub(most)
    m.time = pyo.Objective(expr=m.sue.total_time)
    results = pyo.SolverFactory("probit_ipopt").solve(m)
    pyo.assert_optimal_termination(results)
    return m, results.solver


def warm_up():
    """Compile or load every kernel, so that no timing includes that."""
    network, demand = pp.datasets.town(100)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pp.AccuracyWarning)
        for routes in ("generate", "all"):
            least_time(
                pp.ProbitSUE(network, demand.head(12), beta=0.3, routes=routes, draws=16), [1, 2], 0.01
            )
        found = pp.ProbitSUE(*pp.datasets.town(400), beta=0.3, draws=64).solve()
        found.sensitivity(toll=[1, 2])
    pp.ProbitSUE(network, demand, beta=0).solve()


@contextmanager
def release(commit):
    """The environment for a process that imports the package as it was at this commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=Path(__file__).parents[1])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield os.environ | {"PYTHONPATH": folder}


def in_own_processes(script, arguments):
    """One after another, so that each has its own peak memory. The first only compiles."""
    subprocess.run(
        [sys.executable, "-c", "import common; common.warm_up()"], cwd=Path(script).parent, check=True
    )
    return [
        subprocess.run(
            [sys.executable, script, str(each)], check=True, stdout=subprocess.PIPE, text=True
        ).stdout
        for each in arguments
    ]
