"""Discrete design from cold: Rey's projects on Sioux Falls, and ten toll sites."""

import pandas as pd
import pyomo.environ as pyo
from common import DATA, city, least_time, report, timed, warm_up

import pyomo_probit as pp
from pyomo_probit.cli.formulation import design_model


def solved(m):
    m.total_time.activate()
    results = pyo.SolverFactory("probit_minlp").solve(m)
    pyo.assert_optimal_termination(results)
    return m.total_time(), results.solver


def projects(instance, share, beta):
    links, trips = city("SiouxFalls")
    every = pd.read_csv(DATA / "design" / "rey_projects.csv", index_col="link_id")
    new = every[every["instance"] == instance].drop(columns="instance")
    network = pp.Network(pd.concat([links.links[new.columns.drop("build_cost")], new]))
    cost = new["build_cost"]
    sue = pp.ProbitSUE(network, trips, beta=beta)
    return solved(design_model(sue, bounds={}, build_cost=cost.to_dict(), budget=share * cost.sum()))


def sites(sue, candidates):
    return solved(design_model(sue, candidates, bounds={"toll": (0, 30)}, toll_sites=10))[1]


def measure_projects():
    published = pd.read_csv(DATA / "design" / "rey_published.csv")
    for count, allowed in ((10, 5), (20, 30)):
        cases = published[published["instance"].str.contains(f"_{count}_")]
        runs = [timed(lambda c=case: projects(c.instance, c.budget_share, 0)) for case in cases.itertuples()]
        seconds = pd.Series([seconds for seconds, _ in runs])
        excess = [total for _, (total, _) in runs] / cases["total_time"] - 1
        report(
            f"{count} candidates: the slowest of 15 (median {seconds.median():.1f} s)",
            seconds.max(),
            "s",
            most=allowed,
        )
        report("the most above the published total", 100 * excess.max(), "%", most=0.05)
    seconds, (_, solver) = timed(lambda: projects("SF_DNDP_20_3", 0.5, 0.3))
    report(f"20 candidates at beta 0.3 ({solver.designs_tried} designs)", seconds, "s", most=120)


def measure_sites():
    seconds, solver = timed(lambda: sites(pp.ProbitSUE(*city("SiouxFalls"), beta=0.3), range(1, 77)))
    report(f"Sioux Falls, ten of 76 tolls ({solver.designs_tried} designs)", seconds, "s", most=30)
    report("saving, checked", solver.gain, least=115_000)

    sue = pp.ProbitSUE(*city("ChicagoSketch"), beta=0.3)
    cold, base = timed(sue.solve)
    congested = base.links["marginal_delay"].nlargest(200).index
    seconds, solver = timed(lambda: sites(sue, congested))
    report(f"Chicago Sketch, ten of 200 ({solver.designs_tried} designs)", cold + seconds, "s", most=300)
    obvious = least_time(sue, congested[:10], 30)[1].gain
    report("saving, checked, against the ten most congested", solver.gain, least=obvious)


if __name__ == "__main__":
    warm_up()
    print("Discrete design")
    measure_projects()
    measure_sites()
