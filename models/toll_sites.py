"""Where three toll gantries should go among twelve congested links, and what each should charge."""

import pyomo.environ as pyo

import pyomo_probit as pp

HIGHEST_TOLL = 10


def build() -> pyo.ConcreteModel:
    sue = pp.ProbitSUE(*pp.datasets.town(), beta=0.3)
    congested = sue.solve().links["marginal_delay"].nlargest(12).index.tolist()

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=congested)
    m.site = pyo.Var(congested, within=pyo.Binary, initialize=0)
    m.only_at_sites = pyo.Constraint(congested, rule=lambda m, a: m.sue.toll[a] <= HIGHEST_TOLL * m.site[a])
    m.gantries = pyo.Constraint(expr=sum(m.site.values()) <= 3)
    m.time = pyo.Objective(expr=m.sue.total_time)
    return m


if __name__ == "__main__":
    model = build()
    results = pyo.SolverFactory("probit_minlp").solve(model, options={"patience": 16})
    pyo.assert_optimal_termination(results)
    print(results.solver.message)
    print(model.sue.equilibrium().links.query("toll > 0")[["toll", "flow"]])
