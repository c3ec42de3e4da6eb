"""The most revenue, while no class loses more than the worth of half a minute per trip."""

import pandas as pd
import pyomo.environ as pyo

import pyomo_probit as pp


def build() -> pyo.ConcreteModel:
    network, trips = pp.datasets.town()
    classes = {"low_income": pp.UserClass(value_of_time=0.1), "high_income": pp.UserClass(value_of_time=0.4)}
    demand = pd.concat(trips.assign(user_class=name, demand=trips["demand"] / 2) for name in classes)
    sue = pp.ProbitSUE(network, demand, beta=0.3, classes=classes)
    today = sue.solve()
    allowed_loss = 0.5 * today.classes["trips"] * [each.value_of_time for each in classes.values()]
    floor = today.classes["consumer_surplus"] - allowed_loss

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=today.links["marginal_delay"].nlargest(6).index)
    m.sue.toll.setub(2)
    m.equity = pyo.Constraint(list(classes), rule=lambda m, k: m.sue.class_surplus[k] >= floor[k])
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(model))
    print(model.sue.equilibrium().classes)
