"""A cordon price for each period of the day, where travellers choose when to go as well as where."""

import pandas as pd
import pyomo.environ as pyo

import pyomo_probit as pp

HOURS = {"peak": 2, "shoulder": 3, "rest": 9}
BUSYNESS = {"peak": 1.3, "shoulder": 0.9, "rest": 0.5}  # of an hour, beside the town's own matrix


def build() -> pyo.ConcreteModel:
    network, hourly = pp.datasets.town(25)
    trips = pd.concat(
        hourly.assign(period=period, demand=hourly["demand"] * BUSYNESS[period] * hours)
        for period, hours in HOURS.items()
    )
    today = pp.ProbitSUE(network, trips, beta=0.1, value_of_time=0.25, periods=HOURS)
    sue = today.with_choices(destination=0.065, period=0.04, frequency=0.01)
    cordon = network.links.query("cordon").index.tolist()

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=[(period, a) for period in HOURS for a in cordon])
    m.price = pyo.Var(list(HOURS), bounds=(0, 5), initialize=0)
    m.one_price = pyo.Constraint(list(HOURS), cordon, rule=lambda m, p, a: m.sue.toll[p, a] == m.price[p])
    m.welfare = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(model))
    model.price.pprint()
    print(model.sue.equilibrium().periods)
