"""Choices of destination and mode, beside fixed demand and a feedback loop.

`choices.py` runs Chicago Sketch, and `choices.py region` runs Chicago Regional.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import city, least_time, peak_gigabytes, report, timed, warm_up
from region import chicago_regional
from schemes import centre_and_freeway

import pyomo_probit as pp

DESTINATION, MODE, VALUE_OF_TIME = 0.065, 0.044, 0.25
CHARGE = {"centre": 3.0}
SEEDS = range(3)
WEIGHTS, MOST_ROUNDS = (0.5, 0.75, 1), 10  # of the feedback loop, which is given the best


def chicago_sketch(seed):
    """Today with an area that is not yet priced, and made-up transit: most of it into that area."""
    network, trips = city("ChicagoSketch")
    centre, _ = centre_and_freeway(network)
    inside = network.links.loc[centre, ["from_node", "to_node"]].to_numpy().ravel()
    share = np.where(trips["destination"].isin(inside), 0.5, 0.05)
    transit = trips.assign(mode="transit", demand=share * trips["demand"])
    options = {"beta": 0.3, "value_of_time": VALUE_OF_TIME, "seed": seed}
    return pp.ProbitSUE(network, trips, **options), transit, {"centre": pp.Area(centre)}


def chosen(today, transit, change):
    """The road trips after these changes in cost, by a logit that shares no code with the library's."""
    weight = today["demand"] * np.exp(-DESTINATION * change)
    by_origin = weight.groupby("origin").sum()
    cars, riders = today["demand"].groupby("origin").sum(), transit.groupby("origin")["demand"].sum()
    by_car = cars * (by_origin / cars) ** (MODE / DESTINATION)
    return weight.mul((cars + riders) * by_car / (by_car + riders) / by_origin, level="origin")


def feedback_loop(fixed, transit, weight, is_close):
    """Assign, choose, and move this part of the way, until the flows are close. Say if they got so."""
    today = fixed.solve().od
    trips = today["demand"]
    for _ in range(MOST_ROUNDS):
        found = fixed.replace(demand=trips.rename("demand").reset_index()).solve(toll=CHARGE)
        if is_close(found):
            return True
        change = found.od["expected_cost"] - today["expected_cost"]
        trips = trips + weight * (chosen(today, transit, change) - trips)
    return False


def equilibria():
    """The loop is done when its flows are as near to those of a long run as ours are, and a tenth more."""
    today, transit, charges = chicago_sketch(100)
    choices = {"destination": DESTINATION, "mode": MODE, "other_modes": transit}
    long = today.replace(charges=charges, draws=2700).with_choices(**choices).solve(toll=CHARGE).links["flow"]

    def error(found):
        return np.linalg.norm(found.links["flow"] - long) / np.linalg.norm(long)

    times, errors = np.zeros(3), []
    for seed in SEEDS:
        fixed = today.replace(charges=charges, seed=seed)
        fixed.solve()
        sue = fixed.with_choices(**choices)
        sue.solve()
        ours, found = timed(lambda own=sue: own.solve(toll=CHARGE))
        errors.append(error(found))
        loops = [
            timed(
                partial(feedback_loop, fixed, transit, weight, lambda each: error(each) <= 1.1 * errors[-1])
            )
            for weight in WEIGHTS
        ]
        looping = min((seconds for seconds, is_close in loops if is_close), default=np.inf)
        times += ours, timed(lambda own=fixed: own.solve(toll=CHARGE))[0], looping
    ours, fixed, looping = times / len(SEEDS)
    report("the error in the flows at a charge", 100 * np.mean(errors), "%")
    report(
        f"that equilibrium, in seconds: {ours:.2f} over {fixed:.2f} with fixed demand",
        ours / fixed,
        "x",
        most=2,
    )
    report(f"over {looping:.1f} for a feedback loop", ours / looping, "x", most=1 / 3)


def charge_and_fare(seed):
    today, transit, charges = chicago_sketch(seed)
    sue = today.with_choices(destination=DESTINATION, mode=MODE, other_modes=transit).replace(charges=charges)
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=["centre"], fare=["transit"])
    m.pays_for_itself = pyo.Constraint(expr=m.sue.revenue == m.sue.today.revenue)
    m.welfare = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    solver = pyo.SolverFactory("probit_ipopt")
    results = solver.solve(m)
    pyo.assert_optimal_termination(results)
    gain = results.solver.gain, results.solver.optimum_error
    return pd.concat([solver.design, pd.DataFrame([gain], ["gain"], solver.design.columns)])


def designs():
    """Both are from cold, and include their errors."""

    def twenty_tolls(seed):
        sue = pp.ProbitSUE(*city("ChicagoSketch"), beta=0.3, seed=seed)
        return least_time(sue, sue.solve().links["marginal_delay"].nlargest(20).index)

    times = np.zeros(2)
    for seed in SEEDS:
        seconds, design = timed(lambda own=seed: charge_and_fare(own))
        times += seconds, timed(lambda own=seed: twenty_tolls(own))[0]
        print(
            "  "
            + ", ".join(f"{name} {value:,.5g} +- {error:.2g}" for name, value, error in design.itertuples())
        )
    ours, tolls = times / len(SEEDS)
    report(
        f"a charge and a fare, in seconds: {ours:.1f} over {tolls:.1f} for 20 tolls",
        ours / tolls,
        "x",
        most=4,
    )
    report("peak memory", peak_gigabytes(), "GB", most=2)


def region():
    fixed = pp.ProbitSUE(*chicago_regional(), beta=0.3)
    tolls = fixed.solve().links["marginal_delay"].nlargest(10).to_dict()
    plain = timed(lambda: fixed.solve(toll=tolls))[0]
    sue = fixed.with_choices(destination=DESTINATION)
    sue.solve()
    ours = timed(lambda: sue.solve(toll=tolls))[0]
    report(
        f"ten tolls, in seconds: {ours:.0f} over {plain:.0f} with fixed demand", ours / plain, "x", most=2.5
    )
    report("peak memory, with both problems", peak_gigabytes(), "GB", most=4)


if __name__ == "__main__":
    warm_up()
    pp.ProbitSUE(*pp.datasets.town(400), beta=0.3, draws=64).with_choices(
        destination=0.1
    ).solve().sensitivity(toll=[1, 2])
    if sys.argv[1:] == ["region"]:
        print("Chicago Regional, with destination choice")
        region()
    else:
        print("Chicago Sketch, with destination and mode choice")
        designs()
        equilibria()
