"""Large design problems on Anaheim, from cold: many variables, and many constraints."""

import pyomo.environ as pyo
from common import city, report, timed, warm_up

import pyomo_probit as pp


def every_link_tolled(sue):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=sue.network.links.index)
    m.welfare = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    return m


def limited_flows(sue):
    """None of the 200 busiest links may gain more than 2%."""
    base = sue.solve().links
    limit = 1.02 * base["flow"].nlargest(200)
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=base["marginal_delay"].nlargest(20).index)
    m.limit = pyo.Constraint(limit.index.tolist(), rule=lambda m, a: m.sue.flow[a] <= limit[a])
    m.time = pyo.Objective(expr=m.sue.total_time)
    return m


def solved(build, case):
    m = build(pp.ProbitSUE(*case, beta=0.3))
    pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(m))


if __name__ == "__main__":
    warm_up()
    anaheim = city("Anaheim")
    print("Designs on Anaheim")
    report(
        "most welfare with all 914 links tolled",
        timed(lambda: solved(every_link_tolled, anaheim))[0],
        "s",
        most=90,
    )
    report("20 tolls under 200 flow limits", timed(lambda: solved(limited_flows, anaheim))[0], "s", most=90)
