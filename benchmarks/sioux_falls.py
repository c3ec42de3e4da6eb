"""Sioux Falls at beta 0.3: equilibrium, design, frontier, and Newton against MSA. Also the demo."""

import os
import subprocess
import sys
import tempfile

import numpy as np
import pyomo.environ as pyo
from common import city, flow_error, in_own_processes, least_time, peak_gigabytes, report, timed, warm_up

import pyomo_probit as pp

TEN = [16, 17, 19, 20, 25, 26, 29, 39, 48, 74]


def measure():
    warm_up()
    network, trips = city("SiouxFalls")

    def problem(seed=0):
        """Only MSA uses the errors, and these are the reference's."""
        return pp.ProbitSUE(network, trips, beta=0.3, seed=seed, errors="censored")

    newton, base = timed(lambda: problem().solve(), 9)
    report("equilibrium from cold", newton, "s", most=0.5)
    report("its flow error", 100 * flow_error(base, "SiouxFalls"), "%", most=0.05)
    seconds, _ = timed(lambda: base.resolve(toll={16: 2.0}).sensitivity(toll=TEN), 101)
    report("re-solve after a toll of 2, with its Jacobian in ten tolls", 1000 * seconds, "ms", most=10)
    for tolls, allowed in ((TEN, 1.5), (range(1, 77), 10)):
        seconds, (m, solver) = timed(lambda tolls=tolls: least_time(problem(), tolls, 30), 3)
        report(
            f"{len(tolls)} tolls from cold ({solver.iterations} iterations, to {m.time():,.0f})",
            seconds,
            "s",
            most=allowed,
        )
    report("peak memory", peak_gigabytes(), "GB", most=0.6)

    iterations = 2500
    while True:
        runs = [
            timed(lambda s=seed, n=iterations: problem(s).solve("msa", iterations=n)) for seed in range(5)
        ]
        if np.median([flow_error(found, "SiouxFalls") for _, found in runs]) <= 5e-4:
            break
        iterations = round(1.25 * iterations)
    msa = np.median([seconds for seconds, _ in runs])
    report(f"MSA to 0.05% error ({iterations:,} iterations, median of 5 seeds)", msa, "s")
    report("that, over Newton from cold", msa / newton, "x")

    def frontier():
        m = pyo.ConcreteModel()
        demand = pp.calibrate_no_travel(network, trips, elasticity=-0.3, beta=0.3)
        m.sue = pp.ProbitBlock(sue=pp.ProbitSUE(network, demand, beta=0.3), toll=TEN)
        m.sue.toll.setub(30)
        m.revenue, m.time = (
            pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize),
            pyo.Objective(expr=m.sue.total_time),
        )
        return pp.frontier(m, m.revenue, m.time)

    seconds, curve = timed(frontier)
    report(
        f"frontier with variable demand ({(curve['status'] == 'optimal').sum()} optimal points)",
        seconds,
        "s",
        most=15,
    )
    demo = [sys.executable, "-m", "pyomo_probit", "demo"]
    report(
        "the demo, as a whole process",
        timed(lambda: subprocess.run(demo, check=True, capture_output=True), 3)[0],
        "s",
        most=10,
    )

    def first_demo():
        with tempfile.TemporaryDirectory() as cache:
            subprocess.run(demo, check=True, capture_output=True, env=os.environ | {"NUMBA_CACHE_DIR": cache})

    report("the first demo, which compiles", timed(first_demo, 3)[0], "s", most=15)
    seconds, _ = timed(lambda: subprocess.run([*demo[:-1], "--help"], check=True, capture_output=True), 3)
    report("--help", seconds, "s", most=0.5)


if __name__ == "__main__":
    if sys.argv[1:]:
        measure()
    else:
        print("Sioux Falls", *in_own_processes(__file__, ["measure"]), sep="\n")
