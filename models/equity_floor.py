"""The most revenue, while no class loses more than the worth of half a minute per trip."""

import pandas as pd
import pyomo.environ as pyo

import pyomo_probit as pp


def build() -> pyo.ConcreteModel:
    network, trips = pp.datasets.town()
    classes = {"low_income": pp.UserClass(value_of_time=0.1), "high_income": pp.UserClass(value_of_time=0.4)}
    demand = pd.concat(trips.assign(user_class=name, demand=trips["demand"] / 2) for name in classes)
    sue = pp.ProbitSUE(network, demand, beta=0.3, classes=classes)

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=sue.solve().links["marginal_delay"].nlargest(6).index)
    m.sue.toll.setub(2)

    def equity(m: pyo.ConcreteModel, k: str) -> object:
        allowed_loss = 0.5 * classes[k].value_of_time * m.sue.today.class_trips[k]
        return m.sue.class_surplus[k] >= m.sue.today.class_surplus[k] - allowed_loss

    m.equity = pyo.Constraint(list(classes), rule=equity)
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(model))
    print(model.sue.equilibrium().classes)
