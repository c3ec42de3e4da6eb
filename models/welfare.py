"""Tolls on the arterials for the most welfare, with demand that falls as its cost rises."""

import pyomo.environ as pyo

import pyomo_probit as pp


def build() -> pyo.ConcreteModel:
    network, trips = pp.datasets.town()
    fixed = pp.ProbitSUE(network, trips, beta=0.3)
    demand = trips.join(fixed.solve().od["expected_cost"].rename("cost_today"), on=["origin", "destination"])
    function = pp.demand_functions.Power(elasticity=0.5, reference_cost="cost_today")
    sue = fixed.replace(demand=demand, demand_function=function)

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=network.links.query("kind == 'arterial'").index)
    m.welfare = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(model))
    print(model.sue.equilibrium())
