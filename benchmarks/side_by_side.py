"""Equilibria and designs against an earlier commit, in one run: `side_by_side.py [COMMIT [CASE ...]]`.

The two versions take turns, each in a process of its own, over several seeds. One long run judges the tolls
of both, so that neither is valued on the draws that it was tuned to. With `--no-designs`, only equilibria are
compared. For AVX2 alone, set `NUMBA_CPU_NAME=haswell` and `NUMBA_CPU_FEATURES=""`.
"""

import json
import os
import subprocess
import sys
import warnings
from contextlib import ExitStack
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import (
    LAST_RELEASE,
    least_time,
    peak_gigabytes,
    reference_file,
    release,
    report,
    road_case,
    roanoke,
    timed,
    warm_up,
)
from region import REGIONS

import pyomo_probit as pp

LONG_DRAWS = 2_000_000  # over all origins, on up to 3,000 links


class Case(NamedTuple):
    """The most time allowed, as a share of the last release's, and on how many seeds to try each."""

    equilibrium: float = 1
    design: float = 1
    seeds: int = 3
    designs: int = 0


CASES = {
    "Anaheim": Case(designs=3),
    "Winnipeg": Case(),
    "ChicagoSketch": Case(designs=3),
    "ChicagoSketch+elastic": Case(),
    "Fresno": Case(),
    "Terrassa-Asym": Case(),
    "Anaheim_x6": Case(),
    "ChicagoSketch_x3": Case(),
    "Roanoke": Case(equilibrium=0.5, design=0.5, designs=3),
    "berlin-center": Case(equilibrium=0.33),
    "Austin_sdb": Case(equilibrium=0.55, design=0.5, designs=3),
    "ShortLinks": Case(),
    "ChicagoRegional": Case(),
}


def case(title):
    """The network, the trips, and the other arguments of `ProbitSUE`."""
    if title == "Roanoke":
        return roanoke()
    if title in REGIONS:
        return *REGIONS[title](), {"beta": 0.3}
    network, trips, beta = road_case(title.removesuffix("+elastic"))
    if title.endswith("+elastic"):
        trips = pp.calibrate_no_travel(network, trips, elasticity=-0.3, beta=beta)
    return network, trips, {"beta": beta}


def solved(network, trips, options, seed, links):
    setting_up, sue = timed(lambda: pp.ProbitSUE(network, trips, seed=seed, **options))
    solving, base = timed(sue.solve)
    run = {"equilibrium": setting_up + solving, "flow": base.links["flow"].tolist(), "total": base.total_time}
    if links:
        designing, (m, found) = timed(lambda: least_time(sue, links))
        run |= {"design": run["equilibrium"] + designing, "tolls": [m.sue.toll[a].value for a in links]}
        run["stated"] = f"{found.gain:,.0f} +- {found.gain_standard_error:,.0f}"
    return run | {"memory": peak_gigabytes()}


def serve():
    """Solve each case that is asked for on standard input."""
    warnings.simplefilter("ignore", UserWarning)
    warm_up()
    cases = {}
    print("null", flush=True)
    for title, seed, links in map(json.loads, sys.stdin):
        cases[title] = cases.get(title) or case(title)
        print(json.dumps(solved(*cases[title], seed, links)), flush=True)


def flow_error(title, runs):
    """Against the reference flows; or where there are none, from the spread of the seeds."""
    flows = np.array([run["flow"] for run in runs])
    if (file := reference_file(title, "gamma")).exists():
        errors = np.linalg.norm(flows - pd.read_csv(file)["flow"].to_numpy(), axis=1).mean()
    else:
        errors = np.linalg.norm(flows.std(axis=0, ddof=1)) if len(runs) > 1 else np.nan
    return errors / np.linalg.norm(flows[0])


def long_run(title):
    network, trips, options = case(title)
    draws = LONG_DRAWS * min(1, 3000 / len(network.links)) / trips["origin"].nunique()
    return pp.ProbitSUE(network, trips, seed=100, draws=int(draws), **options).solve()


def compare(title, wanted, versions):
    base = long_run(title) if wanted.designs else None
    links = base.links["marginal_delay"].nlargest(20).index.tolist() if wanted.designs else []
    runs = [], []
    for seed in range(wanted.seeds):
        for version, own in zip(versions, runs):
            print(json.dumps([title, seed, links * (seed < wanted.designs)]), file=version.stdin, flush=True)
            own.append(json.loads(version.stdout.readline()))

    def show(what, figure, count, form, **target):
        before, now = (np.mean([figure(run) for run in own[:count]]) for own in runs)
        report(f"{what}: {now:{form}} over {before:{form}}", now / before, "x", **target)

    def saving(run):
        return base.total_time - base.resolve(toll=dict(zip(links, run["tolls"]))).total_time

    print(title, "(flow errors {1:.3%} over {0:.3%})".format(*(flow_error(title, own) for own in runs)))
    for name, own in zip(("before", "now"), runs):
        print(f"  total times {name}:", *(f"{run['total']:,.0f}" for run in own))
    show("equilibrium, in seconds", itemgetter("equilibrium"), wanted.seeds, ".2f", most=wanted.equilibrium)
    show("peak memory so far, in GB", itemgetter("memory"), wanted.seeds, ".2f", most=1.1)
    if wanted.designs:
        show("20 tolls, in seconds", itemgetter("design"), wanted.designs, ".2f", most=wanted.design)
        print("  stated savings now:", *(run["stated"] for run in runs[1][: wanted.designs]), sep="  ")
        show("true saving", saving, wanted.designs, ",.0f", least=1)


def main(commit=LAST_RELEASE, *titles, has_designs):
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
            compare(title, CASES[title] if has_designs else CASES[title]._replace(designs=0), versions)


if __name__ == "__main__":
    words = [word for word in sys.argv[1:] if word != "--no-designs"]
    serve() if words == ["--serve"] else main(*words, has_designs="--no-designs" not in sys.argv)
