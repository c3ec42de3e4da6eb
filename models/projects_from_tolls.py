"""Which of four streets to build for the least total time, when tolls on them must pay for the building."""

import pyomo.environ as pyo

import pyomo_probit as pp

HIGHEST_TOLL = 10
COST_PER_KM = 250


def build() -> pyo.ConcreteModel:
    network, trips = pp.datasets.town(16)
    sue = pp.ProbitSUE(network, trips, beta=0.3)
    streets = sue.solve().links["flow"][network.links["kind"] == "street"]
    candidates = streets.nlargest(8).index[::2].tolist()
    cost = COST_PER_KM * network.links["length"]

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, built=candidates, toll=candidates)
    m.sue.built.set_values(dict.fromkeys(candidates, 0))
    m.sue.refresh()  # The start is now the town without them.
    m.only_if_built = pyo.Constraint(
        candidates, rule=lambda m, a: m.sue.toll[a] <= HIGHEST_TOLL * m.sue.built[a]
    )
    m.pays_for_itself = pyo.Constraint(
        expr=sum(cost[a] * m.sue.built[a] for a in candidates) <= m.sue.revenue
    )
    m.time = pyo.Objective(expr=m.sue.total_time)
    return m


if __name__ == "__main__":
    model = build()
    results = pyo.SolverFactory("probit_minlp").solve(model)
    pyo.assert_optimal_termination(results)
    print(results.solver.message)
    print(model.sue.equilibrium().links.loc[list(model.sue.built)].filter(["built", "toll", "flow"]))
