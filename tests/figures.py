"""Prints the figures in docs/validation.md. Run `python -m tests.figures`; the tests hold the limits."""

import numpy as np
import pandas as pd

import pyomo_probit as pp
from tests import cases
from tests.cases import (
    capacity_model,
    city,
    design_case,
    error,
    pair,
    revenue_model,
    road_problem,
    series,
    sioux_falls,
    solve,
    two_links,
)
from tests.equilibrium.test_derivatives import VARIANTS, derivative_errors
from tests.modeling.test_design import welfare_against_marginal_costs


def show(name, *numbers):
    print(f"{name:<44}", ", ".join(f"{number:.8g}" for number in numbers))


def closed_forms():
    for name, sue, tolls in (
        ("pair", pair(), (0, 2)),
        ("series", series(), (0, 2)),
        ("two links", two_links(), (30, 60, 90)),
    ):
        for toll in tolls:
            found = sue.solve(toll={1: toll})
            slope = found.sensitivity(toll=[1])
            show(
                f"{name}, toll {toll}: flows, slope, cost",
                *found.links.flow,
                slope.iloc[0, 0],
                *found.od.expected_cost,
            )
            show("  Daganzo's against it", error(found.sensitivity(method="daganzo", toll=[1]), slope))
    elastic = pp.ProbitSUE(
        *pp.datasets.two_links(10, None), demand_function=pp.demand_functions.Exponential(0.01)
    )
    show("demand function", *elastic.solve(toll={1: 50}).links.flow)
    for name, m in (("pair", revenue_model(pair())), ("pair, capped", revenue_model(pair(), most=1))):
        solve(m)
        show(f"{name}: toll, revenue", m.sue.toll[1].value, m.revenue())
    print(pp.multistart(revenue_model(two_links(1), most=100)))
    print(pp.continuation(revenue_model(two_links(1), 30, 100), [50, 10, 1, 0.1, 1e-3]))


def derivatives():
    show(
        "worst Jacobian and Hessian errors",
        *np.max([derivative_errors(r, v) for r in ("generate", "all") for v in VARIANTS], axis=0),
    )
    show("welfare against marginal costs", *map(welfare_against_marginal_costs, ("auto", "all")))


def deterministic():
    for name in ("SiouxFalls", "Anaheim", "Winnipeg", "ChicagoSketch"):
        weight = 0.04 * (name == "ChicagoSketch")
        found = pp.ProbitSUE(*city(name), beta=0, distance_weight=weight).solve()
        known = pd.read_csv(cases.tntp(name, "flow"), sep=r"\s+").Cost
        show(f"{name}: link costs", error(found.links.time + weight * found.network.links.length, known))
    links, demand = design_case("nine_node")
    best = pp.ProbitSUE(pp.Network(links.links.assign(b=0.75)), demand, beta=0).solve()
    free, tolled = (
        pp.ProbitSUE(links, demand, beta=0).solve(toll=toll) for toll in ({}, best.links.marginal_delay / 5)
    )
    show("nine nodes", free.total_time, tolled.total_time, tolled.revenue)
    m = capacity_model(
        pp.ProbitSUE(*design_case("sioux_falls"), beta=1e-5), lambda c, y: 0.001 * c * y**2, 25
    )
    solve(m)
    show(
        "Sioux Falls capacity", pp.ProbitSUE(*design_case("sioux_falls"), beta=0).solve().total_time, m.cost()
    )
    m = capacity_model(pp.ProbitSUE(*design_case("harker_friesz"), beta=1e-3), lambda c, y: c * y, 10)
    print(pp.multistart(m, starts=8).iloc[:, :3])
    limit = sioux_falls(beta=0).solve().links.flow
    show(
        "beta 0.3, 0.03, 0.003, 1e-5",
        *(error(sioux_falls(beta=b).solve().links.flow, limit) for b in (0.3, 0.03, 3e-3, 1e-5)),
    )


def sampled():
    runs = [sioux_falls(seed=seed).solve() for seed in range(16)]
    errors = [error(run.links.flow, cases.reference("SiouxFalls")) for run in runs]
    show("Sioux Falls: seed 0, worst of 16, residual", errors[0], max(errors), runs[0].residual)
    spread = np.linalg.norm(np.std([run.links.flow for run in runs], axis=0, ddof=1)) / np.linalg.norm(
        runs[0].links.flow
    )
    unlisted = sioux_falls(routes="all", errors="normal").solve()
    show(
        "spread; stated errors of both loadings",
        spread,
        runs[0].accuracy().flow_error,
        unlisted.accuracy().flow_error,
    )
    show("between the loadings", error(unlisted.links.flow, runs[0].links.flow))
    links, demand = city("SiouxFalls")
    show(
        "no-travel cost 1e6",
        error(
            pp.ProbitSUE(links, demand.assign(no_travel_cost=1e6), beta=0.3).solve().links.flow,
            runs[0].links.flow,
        ),
    )
    for tolls in (cases.TEN_TOLLS, range(1, 77)):
        m = cases.time_model(sioux_falls(), tolls)
        solve(m)
        again = sioux_falls(seed=1).solve(toll=cases.values(m.sue.toll)).total_time
        show(
            f"{len(tolls)} tolls: time, saving; with seed 1",
            m.time(),
            runs[0].total_time - m.time(),
            again,
            runs[1].total_time - again,
        )


def cities():
    for name in ("Anaheim", "Winnipeg", "ChicagoSketch"):
        flow = road_problem(name, errors="censored").solve().links.flow
        show(f"{name}, censored", error(flow, cases.reference(name)))
    for name in ("Anaheim", "Fresno"):
        found = road_problem(name).solve()
        true = error(found.links.flow, cases.reference(name, "gamma"))
        show(f"{name}: stated error, true error", found.accuracy().flow_error, true)
    links, demand = city("SiouxFalls")
    pieces = pp.Network(cases.cut(links.links, 20))
    flow = pp.ProbitSUE(pieces, demand, beta=0.3, routes="all").solve().links.flow
    show("Sioux Falls cut in 20", error(flow[links.links.index], cases.reference("SiouxFalls")))


def toll_sites():
    for count in (1, 3, 5):
        m = cases.sites_model(pp.ProbitSUE(*design_case("nine_node"), beta=0.003), range(1, 19), count)
        solve(m, "probit_minlp")
        show(f"nine nodes, {count} sites", m.time())


if __name__ == "__main__":
    for part in (closed_forms, derivatives, deterministic, sampled, cities, toll_sites):
        part()
