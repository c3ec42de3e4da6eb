"""OD demand that reproduces link counts while staying near a prior estimate."""

import pyomo.environ as pyo

import pyomo_probit as pp


def build() -> pyo.ConcreteModel:
    network, true_trips = pp.datasets.town(16, zones=5)
    counts = pp.ProbitSUE(network, true_trips, beta=0.3, seed=1).solve().links["flow"].nlargest(30)
    guess = true_trips.assign(demand=true_trips["demand"].mean())
    prior = guess.set_index(["origin", "destination"])["demand"]

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=pp.ProbitSUE(network, guess, beta=0.3), demand=prior.index)
    m.misfit = pyo.Expression(expr=sum((m.sue.flow[a] - count) ** 2 / count for a, count in counts.items()))
    m.drift = pyo.Expression(
        expr=sum((m.sue.demand[pair] - trips) ** 2 / trips for pair, trips in prior.items())
    )
    m.fit = pyo.Objective(expr=m.misfit + 0.01 * m.drift)
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(model))
    print(model.sue.equilibrium().od["demand"].unstack().round())
