"""Where to widen roads for the least total time, when cost is length times added capacity."""

import pyomo.environ as pyo

import pyomo_probit as pp


def build() -> pyo.ConcreteModel:
    network, trips = pp.datasets.town()
    sue = pp.ProbitSUE(network, trips, beta=0.3)
    length = network.links["length"][sue.solve().links["marginal_delay"].nlargest(12).index]

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, added_capacity=length.index)
    m.budget = pyo.Constraint(expr=sum(km * m.sue.added_capacity[a] for a, km in length.items()) <= 3000)
    m.time = pyo.Objective(expr=m.sue.total_time)
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(model))
    print(model.sue.equilibrium().links.query("added_capacity > 1")[["added_capacity", "flow"]])
