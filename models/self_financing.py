"""Tolls and added capacity for the most welfare, where the tolls must pay for the building."""

import pyomo.environ as pyo

import pyomo_probit as pp


def build() -> pyo.ConcreteModel:
    network, trips = pp.datasets.town()
    sue = pp.ProbitSUE(network, pp.calibrate_no_travel(network, trips, elasticity=-0.3, beta=0.3), beta=0.3)
    length = network.links["length"][sue.solve().links["marginal_delay"].nlargest(6).index]

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=length.index, added_capacity=length.index)
    m.building = pyo.Expression(expr=sum(1.5 * km * m.sue.added_capacity[a] for a, km in length.items()))
    m.pays_for_itself = pyo.Constraint(expr=m.building <= m.sue.revenue)
    m.net_welfare = pyo.Objective(expr=m.sue.welfare - m.building, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(model))
    print(model.sue.equilibrium().links.query("toll > 0")[["toll", "added_capacity"]])
    print(f"Building costs {model.building():,.0f}, and tolls raise {model.sue.revenue.value:,.0f}.")
