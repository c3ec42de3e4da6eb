"""Morning and evening peaks, each with its own tolls, that share one decision on capacity."""

import pyomo.environ as pyo

import pyomo_probit as pp


def build() -> pyo.ConcreteModel:
    network, morning = pp.datasets.town()
    evening = morning.assign(origin=morning["destination"], destination=morning["origin"])
    peaks = {"am": pp.ProbitSUE(network, morning, beta=0.3), "pm": pp.ProbitSUE(network, evening, beta=0.3)}
    links = sum(sue.solve().links["marginal_delay"] for sue in peaks.values()).nlargest(8).index.tolist()

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(list(peaks), sue=peaks, toll=links, added_capacity=links)
    m.added = pyo.Var(links, bounds=(0, 1000), initialize=0)
    m.one_road = pyo.Constraint(
        list(peaks), links, rule=lambda m, p, a: m.sue[p].added_capacity[a] == m.added[a]
    )
    m.cost = pyo.Objective(expr=sum(m.sue[p].total_time for p in peaks) + 3 * pyo.quicksum(m.added.values()))
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(model))
    model.added.pprint()
