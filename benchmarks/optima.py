"""Whether the errors of optima are the true ones, over many seeds: `optima.py [SEEDS [DESIGN ...]]`.

The truth is a run with other draws, and many times as many. It gives the best design and its gain, and the
true gain of each design that a seed found.
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import DATA, city, report, warm_up

import pyomo_probit as pp


class Case(NamedTuple):
    problem: Callable  # of no argument
    model: Callable  # of a problem, and of the long run's base equilibrium, which picks the links
    total: str  # the objective
    long: dict  # what the long run replaces


def road(name, **options):
    return lambda: pp.ProbitSUE(*city(name), beta=0.3, **options)


def tolled(sue, links, total):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=links)
    sense = pyo.minimize if total == "total_time" else pyo.maximize
    m.goal = pyo.Objective(expr=m.sue.component(total), sense=sense)
    return m


def street_limits(sue, base):
    links = sue.network.links
    reference = pd.read_csv(DATA / "reference" / "Winnipeg_gamma_flow.csv")["flow"].to_numpy()
    streets = links.index[(links["free_flow_time"] >= 0.05) & (reference >= 100)]
    m = tolled(sue, [1183, 284, 392], "revenue")
    m.price = pyo.Var(bounds=(0, None), initialize=0)
    m.one_price = pyo.Constraint(list(m.sue.toll), rule=lambda m, a: m.sue.toll[a] == m.price)
    m.quiet = pyo.Constraint(streets, rule=lambda m, a: m.sue.flow[a] <= 1.1 * m.sue.today.flow[a])
    return m


def twenty_tolls(sue, base):
    return tolled(sue, base.links["marginal_delay"].nlargest(20).index, "total_time")


def twenty_tolls_with_limits(sue, base):
    m = twenty_tolls(sue, base)
    busy = base.links["flow"].nlargest(30).index
    m.quiet = pyo.Constraint(busy, rule=lambda m, a: m.sue.flow[a] <= 1.03 * m.sue.today.flow[a])
    return m


def town_with_an_area():
    network, trips = pp.datasets.town(64)
    classes = {"low": pp.UserClass(value_of_time=0.1), "high": pp.UserClass(value_of_time=0.4)}
    trips = pd.concat(trips.assign(user_class=name, demand=trips["demand"] / 2) for name in classes)
    options = {"beta": 0.3, "classes": classes, "routes": "all", "draws": 2048}
    demand = pp.calibrate_no_travel(network, trips, elasticity=-0.5, **options)
    return pp.ProbitSUE(
        network, demand, charges={"centre": pp.Area(network.links.query("cordon").index)}, **options
    )


CASES = {
    "street-limits": Case(road("Winnipeg"), street_limits, "revenue", {"draws": 8000}),
    "one-toll": Case(
        road("Anaheim"), lambda sue, _: tolled(sue, [307], "total_time"), "total_time", {"draws": 50_000}
    ),
    "area": Case(
        town_with_an_area, lambda sue, _: tolled(sue, ["centre"], "welfare"), "welfare", {"draws": 65_536}
    ),
    "listed-routes": Case(
        road("SiouxFalls"),
        twenty_tolls_with_limits,
        "total_time",
        {"draws": 200_000, "routes": "all", "errors": "normal"},
    ),
    "Barcelona": Case(road("Barcelona"), twenty_tolls, "total_time", {"draws": 10_000}),
}


def optimised(m):
    solver = pyo.SolverFactory("probit_ipopt")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pp.AccuracyWarning)
        results = solver.solve(m)
    pyo.assert_optimal_termination(results)
    return results.solver, solver.design, bool(caught)


def judge(what, missed, stated):
    """A figure that is exactly right, as one on a bound is, counts as covered but has no ratio."""
    missed, stated = np.ravel(missed), np.ravel(stated)
    missed, stated = missed[np.isfinite(stated)], stated[np.isfinite(stated)]
    report(
        f"{what}: covered, of {len(missed)}", 100 * np.mean(np.abs(missed) <= 1.96 * stated), "%", least=85
    )
    each = np.sqrt(np.mean((missed[stated > 0] / stated[stated > 0]) ** 2))
    report("  root mean square of true over stated error", each, least=0.6, most=1.4)
    report("  the same of their own root mean squares", np.linalg.norm(missed) / np.linalg.norm(stated))


def measure(name, seeds):
    case = CASES[name]
    sue = case.problem()
    long = sue.replace(seed=100, **case.long)
    base = long.solve()
    best = case.model(long, base)
    truth, best_design, _ = optimised(best)
    at_best = best.sue.equilibrium()
    print(f"{name}: the long run gains {truth.gain:,.6g}, with an optimum_error of {truth.optimum_error:.2g}")
    runs, designs = [], []
    for seed in range(seeds):
        m = case.model(sue.replace(seed=seed), base)
        found, design, has_warned = optimised(m)
        there = at_best.resolve(toll=m.sue.toll.extract_values())
        loss = int(m.goal.sense) * (getattr(there, case.total) - getattr(at_best, case.total))
        runs.append(
            (found.gain, found.gain_standard_error, truth.gain - loss, found.optimum_error, has_warned)
        )
        designs.append(design)
    runs = pd.DataFrame(runs, columns=["gain", "error", "true", "optimum_error", "has_warned"])
    print(runs.round(1).head(4).to_string(), f"{runs['has_warned'].sum()} of {len(runs)} warned", sep="\n")
    judge("gain", runs["gain"] - runs["true"], runs["error"])
    judge("optimum_error", runs["gain"] - truth.gain, runs["optimum_error"])
    is_determined = np.isfinite(best_design["standard_error"])
    missed = [(each["value"] - best_design["value"])[is_determined] for each in designs]
    judge("variables", missed, [each["standard_error"][is_determined] for each in designs])


def austin(seeds):
    """A long run's own design would take too long here, so only the gain is judged."""
    sue = road("Austin_sdb", memory_limit=16e9)()
    base = sue.replace(seed=100, draws=300).solve()
    for seed in range(seeds):
        m = twenty_tolls(sue.replace(seed=seed), base)
        found, design, _ = optimised(m)
        true = base.total_time - base.resolve(toll=m.sue.toll.extract_values()).total_time
        left = design.index[np.isinf(design["standard_error"]) & (design["value"] == 0)]
        print(f"Austin: {found.message} The long run gains {true:,.0f}. Left at the start: {left.tolist()}")
        report(
            "the gain's true over its stated error",
            abs(found.gain - true) / found.gain_standard_error,
            most=2,
        )


if __name__ == "__main__":
    warm_up()
    count = int(sys.argv[1]) if sys.argv[1:] else 20
    for name in sys.argv[2:] or [*CASES, "Austin"]:
        austin(min(count, 3)) if name == "Austin" else measure(name, count)
