"""The cost and the accuracy of `what_if`: `what_if.py [region] [town]`, or else both."""

import sys
import warnings

import numpy as np
import pandas as pd
from common import least_time, report, timed, warm_up
from day import problem, rates_by_the_mile
from scipy.special import ndtri
from scipy.stats import qmc

import pyomo_probit as pp

RANGES = {
    "demand": (0.9, 1.1),
    "value_of_time": (0.7, 1.3),
    "beta": (0.5, 2),
    "delay": (0.5, 1.5),
    "sensitivity": (0.5, 2),
}
FULL_SOLVES = 512


def region():
    """One period of Roanoke. Two of the ten designs from cold are timed, and stand for the rest."""
    one = problem("pm")

    def choosing(**factors):
        return one().with_choices(destination=0.065).assuming(**factors)

    m = rates_by_the_mile(choosing(), [None])[0]
    cases = {"demand": 1.1}, {"value_of_time": 0.7}
    cold = np.mean([timed(lambda: rates_by_the_mile(choosing(**own), [None]))[0] for own in cases])  # noqa: B023
    equilibrium, _ = timed(lambda: choosing().solve(toll=m.sue.toll.extract_values()))
    seconds, found = timed(lambda: pp.what_if(m, **RANGES))
    print(found)
    report(
        f"ten cases, over ten designs: {seconds:.0f} s over {10 * cold:.0f}",
        seconds / cold / 10,
        "x",
        most=0.4,
    )
    seconds, together = timed(lambda: found.together)
    print(together.round().to_string())
    report(f"together, in equilibria: {seconds:.0f} s over {equilibrium:.1f}", seconds / equilibrium, most=15)


def town():
    sue = pp.ProbitSUE(*pp.datasets.town(16), beta=0.3, value_of_time=0.25).with_choices(
        destination=0.065, frequency=0.01
    )
    m, _ = least_time(sue, sue.solve().links["marginal_delay"].nlargest(4).index.tolist(), 1)
    found, tolls = pp.what_if(m, **RANGES).together.drop(columns="gain"), m.sue.toll.extract_values()
    score = ndtri(qmc.Sobol(len(RANGES), seed=1).random(FULL_SOLVES)) / ndtri(0.9)
    low, high = np.array(list(RANGES.values())).T
    rows = []
    for factors in np.where(score < 0, low**-score, high**score):
        other = sue.assuming(**dict(zip(RANGES, factors)))
        before, after = other.solve(), other.solve(toll=tolls)
        rows.append({name: getattr(after, name) - getattr(before, name) for name in found})
    truth = pd.DataFrame(rows).quantile([0.1, 0.5, 0.9]).set_axis(found.index)
    for name, miss in ((found - truth).abs().max() / (truth.loc[90] - truth.loc[10])).items():
        report(f"the worst percentile of {name}, over its range", 100 * miss, "%", most=5)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.InputWarning)
    warm_up()
    for part in sys.argv[1:] or ["region", "town"]:
        globals()[part]()
