"""Equilibria and designs against an earlier commit, in one run: `side_by_side.py [COMMIT [CASE ...]]`.

The two versions take turns, each in a process of its own, over several seeds. One long run judges the tolls
of both, so that neither is valued on the draws that it was tuned to.
"""

import json
import os
import subprocess
import sys
import warnings
from contextlib import ExitStack

import numpy as np
from common import least_time, release, report, road_case, timed, warm_up

import pyomo_probit as pp

LAST_RELEASE = "f656806"
CASES = (
    "Anaheim",
    "Winnipeg",
    "ChicagoSketch",
    "ChicagoSketch+elastic",
    "Fresno",
    "Terrassa-Asym",
    "Anaheim_x6",
)
SEEDS = range(3)
LONG_DRAWS = 2_000_000  # over all origins


def case(title):
    network, trips, beta = road_case(title.removesuffix("+elastic"))
    if title.endswith("+elastic"):
        trips = pp.calibrate_no_travel(network, trips, elasticity=-0.3, beta=beta)
    return network, trips, beta


def solved(network, trips, beta, seed, links):
    solving, sue = timed(lambda: pp.ProbitSUE(network, trips, beta=beta, seed=seed))
    solving += timed(sue.solve)[0]
    designing, (m, _) = timed(lambda: least_time(sue, links))
    return solving, solving + designing, [m.sue.toll[a].value for a in links]


def serve():
    """Solve each case that is asked for on standard input."""
    warnings.simplefilter("ignore", pp.AccuracyWarning)
    warm_up()
    cases = {}
    print("null", flush=True)
    for title, seed, links in map(json.loads, sys.stdin):
        cases[title] = cases.get(title) or case(title)
        print(json.dumps(solved(*cases[title], seed, links)), flush=True)


def compare(title, versions):
    network, trips, beta = case(title)
    draws = LONG_DRAWS // trips["origin"].nunique()
    base = pp.ProbitSUE(network, trips, beta=beta, seed=100, draws=draws).solve()
    links = base.links["marginal_delay"].nlargest(20).index.tolist()
    runs = []
    for seed in SEEDS:
        for version in versions:
            print(json.dumps([title, seed, links]), file=version.stdin, flush=True)
            runs.append(json.loads(version.stdout.readline()))
    figures = [
        (solving, designing, base.total_time - base.resolve(toll=dict(zip(links, tolls))).total_time)
        for solving, designing, tolls in runs
    ]
    before, now = np.reshape(figures, (len(SEEDS), 2, 3)).mean(axis=0)
    print(title)
    report(f"equilibrium: {now[0]:.2f} s over {before[0]:.2f}", now[0] / before[0], "x", most=1.1)
    report(f"20 tolls: {now[1]:.2f} s over {before[1]:.2f}", now[1] / before[1], "x", most=1.3)
    report(f"true saving: {now[2]:,.0f} over {before[2]:,.0f}", now[2] / before[2], "x", least=1)


def main(commit=LAST_RELEASE, *titles):
    print(f"Side by side with {commit}")
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        versions = [
            stack.enter_context(
                subprocess.Popen([sys.executable, __file__, "--serve"], env=environment, **pipes)
            )
            for environment in (stack.enter_context(release(commit)), os.environ)
        ]
        for version in versions:
            version.stdout.readline()
        for title in titles or CASES:
            compare(title, versions)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main(*sys.argv[1:])
