"""How near `precision=0.01` comes to the best gain, and at what cost: `precision.py [SEEDS [CASE ...]]`.

The best gain is a known one, or that of a run with other draws and a hundred times as many. The time is set
against the fixed number of draws that states the same error, by the law of the square root.
"""

import sys
import warnings

import numpy as np
import pyomo.environ as pyo
from common import peak_gigabytes, report, timed, warm_up
from optima import road, street_limits, tolled

import pyomo_probit as pp

STREET_LIMITS_REVENUE = 3120
SKETCH_LINKS = 434, 1215  # two whose tolls save much time


def solved(model, **keywords):
    results = pyo.SolverFactory("probit_ipopt").solve(model(), **keywords)
    pyo.assert_optimal_termination(results)
    return results.solver


def measure(title, sue, model, seeds, best=None):
    if best is None:
        long = model(sue.replace(seed=100, draws=27_000))
        solved(lambda: long, check_gain=False)
        best = long.sue.today.total_time.value - long.sue.total_time.value
    print(f"{title}: the best gain is {best:,.0f}")
    runs = []
    for seed in range(seeds):
        seconds, found = timed(
            lambda seed=seed: solved(lambda: model(sue.replace(seed=seed)), precision=0.01)
        )
        print(
            f"  {found.gain:,.0f} +- {found.optimum_error:.0f}, {found.draws:,} draws, {seconds:.0f} s",
            flush=True,
        )
        runs.append((seconds, found.gain / best - 1, found.optimum_error))
    seconds, missed, errors = np.transpose(runs)
    report("root mean square distance from the best gain", 100 * np.sqrt(np.mean(missed**2)), "%", most=1.5)
    plain = [solved(lambda seed=seed: model(sue.replace(seed=seed))) for seed in range(seeds)]
    draws = plain[0].draws * np.mean([each.optimum_error**2 for each in plain]) / np.mean(errors**2)
    fixed, found = timed(lambda: solved(lambda: model(sue.replace(draws=int(draws)))))
    print(f"  {int(draws):,} fixed draws: {found.gain:,.0f} +- {found.optimum_error:.0f}, {fixed:.0f} s")
    report("time, over that of a fixed number of draws", seconds.mean() / fixed, "x", most=0.5)


def streets(seeds):
    sue = road("Winnipeg")()
    measure("Street limits", sue, lambda own: street_limits(own, None), seeds, STREET_LIMITS_REVENUE)


def single_toll(link):
    return lambda seeds: measure(
        f"A toll on link {link} of Chicago Sketch",
        road("ChicagoSketch")(),
        lambda own: tolled(own, [link], "total_time"),
        seeds,
    )


def memory(_):
    road("Austin_sdb", draws=720)().solve()
    report("Austin with ten times its default draws: peak memory", peak_gigabytes(), "GB", most=4)


CASES = {"memory": memory, "street-limits": streets} | {
    f"toll-{link}": single_toll(link) for link in SKETCH_LINKS
}

if __name__ == "__main__":
    warm_up()
    warnings.simplefilter("ignore", pp.AccuracyWarning)
    for name in sys.argv[2:] or CASES:
        CASES[name](int(sys.argv[1]) if sys.argv[1:] else 10)
