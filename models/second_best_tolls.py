"""The least total time when only the ten most congested links can be tolled."""

import pyomo.environ as pyo

import pyomo_probit as pp


def build() -> pyo.ConcreteModel:
    sue = pp.ProbitSUE(*pp.datasets.town(), beta=0.3)

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=sue.solve().links["marginal_delay"].nlargest(10).index)
    m.sue.toll.setub(10)
    m.time = pyo.Objective(expr=m.sue.total_time)
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(model))
    print(model.sue.equilibrium().links.query("toll > 0")[["toll", "marginal_delay"]])
