"""Tolls on the links into the centre that raise the most revenue. Travellers may stay at home."""

import pyomo.environ as pyo

import pyomo_probit as pp


def build() -> pyo.ConcreteModel:
    network, trips = pp.datasets.town()
    demand = pp.calibrate_no_travel(network, trips, elasticity=-0.6, beta=0.3)

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(
        sue=pp.ProbitSUE(network, demand, beta=0.3), toll=network.links.query("cordon").index
    )
    m.sue.toll.setub(60)
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(model))
    print(model.sue.equilibrium().links.query("toll > 0")[["toll", "flow"]])
