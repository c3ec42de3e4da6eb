"""Reserve capacity: how far all demand could grow before a link is over capacity, with tolls to steer it."""

import pyomo.environ as pyo

import pyomo_probit as pp


def problem() -> pp.ProbitSUE:
    return pp.ProbitSUE(*pp.datasets.town(16, zones=5), beta=0.3).assuming(demand=0.5)


def build() -> pyo.ConcreteModel:
    """Each pair's demand is an input, and one constraint for each ties it to the common factor."""
    sue = problem()
    today = sue.solve()
    trips, capacity = today.od["demand"], today.links["capacity"]
    fullest = (today.links["flow"] / capacity).nlargest(4).index

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, demand=trips.index, toll=fullest)
    m.sue.toll.setub(2)
    m.factor = pyo.Var(bounds=(0.1, 10), initialize=1)
    m.growth = pyo.Constraint(
        trips.index.tolist(), rule=lambda m, o, d: m.sue.demand[o, d] == m.factor * trips[o, d]
    )
    m.room = pyo.Constraint(capacity.index.tolist(), rule=lambda m, a: m.sue.flow[a] <= capacity[a])
    m.reserve = pyo.Objective(expr=m.factor, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(model))
    print(f"Demand can grow by a factor of {model.factor.value:.3f}.")
