"""Roanoke's day beside its periods alone: `day.py [equilibria] [design] [counts]`, or else all three."""

import sys
import warnings

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import DATA, ROANOKE_HOURS, peak_gigabytes, report, roanoke, timed, warm_up

import pyomo_probit as pp

FOLDS = 5


def problem(period):
    network, trips, settings = roanoke(period)
    return lambda **others: pp.ProbitSUE(network, trips, **settings | others)


def miles_of_freeway():
    return pd.read_csv(DATA / "roanoke" / "links.csv", index_col="link_id").query("freeway == 1")["length"]


def equilibria():
    day, alone = problem(None), [problem(period) for period in ROANOKE_HOURS]
    toll = {("pm", a): 0.15 * miles for a, miles in miles_of_freeway().items()}
    seconds = np.zeros(3)
    for seed in range(3):
        seconds[0] += sum(timed(lambda: each(seed=seed).solve())[0] for each in alone)  # noqa: B023
        seconds[1] += timed(lambda: day(seed=seed).solve())[0]  # noqa: B023
        sue = day(seed=seed).with_choices(destination=0.065, period=0.04)
        sue.solve()
        seconds[2] += timed(lambda: sue.solve(toll=toll))[0]  # noqa: B023
    apart, whole, choosing = seconds / 3
    report(f"the day, over its periods apart: {whole:.1f} s over {apart:.1f}", whole / apart, "x", most=1.2)
    report(f"the same with choices, at a toll: {choosing:.1f} s", choosing / apart, "x", most=2)


def rates_by_the_mile(sue, periods, objective="revenue"):
    """The solved model, its solver and the results. A period of None is the only one."""
    miles = miles_of_freeway()
    keys = {(p, a): a if p is None else (p, a) for p in periods for a in miles.index}
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=list(keys.values()))
    m.rate = pyo.Var(list(map(str, periods)), bounds=(0, 1), initialize=0)
    m.by_mile = pyo.ConstraintList()
    for (p, a), key in keys.items():
        m.by_mile.add(m.sue.toll[key] == m.rate[str(p)] * miles[a])
    sense = pyo.minimize if objective == "total_time" else pyo.maximize
    m.best = pyo.Objective(expr=m.sue.component(objective), sense=sense)
    solver = pyo.SolverFactory("probit_ipopt")
    pyo.assert_optimal_termination(results := solver.solve(m))
    return m, solver, results.solver


def design():
    one, day = problem("pm"), problem(None)
    alone, _ = timed(lambda: rates_by_the_mile(one().with_choices(destination=0.065), [None]))
    seconds, (_, solver, found) = timed(
        lambda: rates_by_the_mile(day().with_choices(destination=0.065, period=0.04), list(ROANOKE_HOURS))
    )
    print(solver.design.filter(like="rate", axis=0).round(4).to_string())
    print(f"  Revenue {found.gain:,.0f} +- {found.gain_standard_error:,.0f}")
    report(
        f"a rate for each period, over one: {seconds:.0f} s over {alone:.0f}", seconds / alone, "x", most=6
    )
    report("peak memory", peak_gigabytes(), "GB", most=3)


def counts():
    table, day = pd.read_csv(DATA / "roanoke" / "counts.csv"), problem(None)
    flows = pd.read_csv(DATA / "roanoke" / "agency_flows.csv", index_col="link_id")["day"]
    agency = np.sqrt(np.mean((table["link_id"].map(flows) - table["count"]) ** 2)) / table["count"].mean()
    report("RMSE of the agency's own flows", 100 * agency, "%")
    observed = table[["link_id", "count"]]
    for beta in (0, 0.1, 0.3):
        found = pp.calibrate(day(beta=beta), observed, [])
        report(f"RMSE at beta={beta} (GEH under 5 on {found.geh_share:.0%})", 100 * found.rmse, "%")
    for beta, names in ((0, ["demand_scale"]), (0.1, ["beta"])):
        seconds, found = timed(lambda: pp.calibrate(day(beta=beta), observed, names, folds=FOLDS))  # noqa: B023
        print(f"From beta={beta}, in {seconds:.0f} s:", found)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pp.InputWarning)
    warm_up()
    for part in sys.argv[1:] or ["equilibria", "design", "counts"]:
        globals()[part]()
