"""The gradient of total time in 20 tolls: by the sensitivity formula, and by differencing MSA.

MSA is given its best chance, with the same draws on both sides of each difference. Errors are against
the formula's mean over 16 other seeds; the tests check the formula itself against differences.
"""

import numpy as np
from common import city, report, timed, warm_up

import pyomo_probit as pp

STEP = 0.1


def by_formula(sue, links):
    """One adjoint solve, as in a design run."""
    box = pp.ProbitGreyBox(sue, toll=links)
    return box._follower.warm_start.jacobian(
        box._tracker, np.array([box.output_names().index("total_time")]), 1e-2
    )[0]


def by_differences(sue, links, iterations, central):
    def total_time(toll):
        return sue.solve("msa", iterations=iterations, toll=toll).total_time

    behind = [total_time({link: -STEP}) for link in links] if central else total_time({})
    return (np.array([total_time({link: STEP}) for link in links]) - behind) / (STEP * (1 + central))


def measure():
    case = city("Anaheim")
    sue = pp.ProbitSUE(*case, beta=0.3)
    cold, base = timed(sue.solve)
    links = base.links["marginal_delay"].nlargest(20).index
    formula, ours = timed(lambda: by_formula(sue, links), 3)
    truth = np.mean([by_formula(pp.ProbitSUE(*case, beta=0.3, seed=seed), links) for seed in range(1, 17)], 0)

    def error(gradient):
        return 100 * np.linalg.norm(gradient - truth) / np.linalg.norm(truth)

    report("the formula, at an equilibrium", formula, "s")
    report("the formula, with the equilibrium from cold", cold + formula, "s")
    report("its error", error(ours), "%")
    for name, iterations in (("forward", 2000), ("central", 1000)):
        seconds, theirs = timed(lambda n=iterations, c=name == "central": by_differences(sue, links, n, c))
        report(f"{name} differences of MSA ({iterations:,} iterations)", seconds, "s")
        report("that, over the formula", seconds / formula, "x", least=30)
        report("that, over the formula from cold", seconds / (cold + formula), "x")
        report("their error", error(theirs), "%", least=round(error(ours), 1))


if __name__ == "__main__":
    warm_up()
    print("Gradient on Anaheim")
    measure()
