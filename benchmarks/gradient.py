"""The gradient of total time in 20 tolls: by the sensitivity formula, and by differencing MSA.

MSA is given its best chance: the same draws on both sides of each difference, and as many iterations
as bring it near our flow error. The truth is taken from central differences of cold solves with other
draws, four times as many, which involve no derivative code.
"""

import sys

import numpy as np
from common import city, report, timed, warm_up

import pyomo_probit as pp

NAME = sys.argv[1] if sys.argv[1:] else "Anaheim"
ITERATIONS, STEP = 1000, 0.1


def differences(total_time, links, central):
    behind = [total_time({link: -STEP}) for link in links] if central else total_time({})
    return (np.array([total_time({link: STEP}) for link in links]) - behind) / (STEP * (1 + central))


def by_formula(equilibrium, links):
    table = equilibrium.links
    return ((table["time"] + table["marginal_delay"]) @ equilibrium.sensitivity(toll=links)).to_numpy()


if __name__ == "__main__":
    warm_up()
    print(f"Gradient on {NAME}")
    network, trips = city(NAME)
    sue = pp.ProbitSUE(network, trips, beta=0.3)
    cold, base = timed(sue.solve)
    links = base.links["marginal_delay"].nlargest(20).index
    formula, ours = timed(lambda: by_formula(base, links))

    def msa_time(toll):
        return sue.solve("msa", iterations=ITERATIONS, toll=toll).total_time

    fine = pp.ProbitSUE(
        network, trips, beta=0.3, seed=1, draws=96_000 // trips["origin"].nunique(), memory_limit=2e10
    )
    truth = differences(lambda toll: fine.solve(toll=toll, tolerance=1e-7).total_time, links, central=True)

    def error(gradient):
        return 100 * np.linalg.norm(gradient - truth) / np.linalg.norm(truth)

    report("the formula, at an equilibrium", formula, "s")
    report("the formula, with the equilibrium from cold", cold + formula, "s")
    report("its error", error(ours), "%")
    for central in (False, True):
        seconds, theirs = timed(lambda central=central: differences(msa_time, links, central))
        report(
            f"{'central' if central else 'forward'} differences of MSA ({ITERATIONS:,} iterations)",
            seconds,
            "s",
        )
        report("that, over the formula", seconds / formula, "x", least=30)
        report("that, over the formula from cold", seconds / (cold + formula), "x")
        report("their error", error(theirs), "%", least=round(error(ours), 1))
