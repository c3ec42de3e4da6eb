"""Which of eight streets to build for the least total time, when cost is in proportion to length."""

import pyomo.environ as pyo

import pyomo_probit as pp


def build() -> pyo.ConcreteModel:
    network, trips = pp.datasets.town()
    sue = pp.ProbitSUE(network, trips, beta=0)
    streets = sue.solve().links["flow"][network.links["kind"] == "street"]
    length = network.links["length"][streets.nlargest(24).index[::3]]

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, built=length.index)
    m.sue.built.set_values(dict.fromkeys(length.index, 0))
    m.sue.refresh()  # The start is now the town without them.
    m.budget = pyo.Constraint(expr=sum(km * m.sue.built[a] for a, km in length.items()) <= length.sum() / 3)
    m.time = pyo.Objective(expr=m.sue.total_time)
    return m


if __name__ == "__main__":
    model = build()
    results = pyo.SolverFactory("probit_minlp").solve(model)
    pyo.assert_optimal_termination(results)
    print(results.solver.message)
    print(model.sue.equilibrium().links.loc[list(model.sue.built), ["built", "flow"]])
