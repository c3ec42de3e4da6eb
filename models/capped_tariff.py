"""A rate per kilometre on the arterials, with a cap on each run: the most welfare that pays a bill."""

import pyomo.environ as pyo

import pyomo_probit as pp

BILL = 18_000


def build() -> pyo.ConcreteModel:
    network, trips = pp.datasets.town(25)
    arterials = pp.Tollway(network.links.query("kind == 'arterial'").index)
    falling = pp.demand_functions.Exponential(0.04, reference_cost=8)
    sue = pp.ProbitSUE(
        network, trips, beta=0.3, demand_function=falling, charges={"arterials": arterials}, draws=1024
    )
    km = sue.charges["arterials"].table["length"]

    def tariff(m: pyo.ConcreteModel, *key: object) -> object:
        """The lesser of two is their mean less half their distance."""
        by_length = m.rate * km[key]
        return m.sue.toll[key] == (by_length + m.cap - abs(by_length - m.cap)) / 2

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=["arterials"])
    m.rate = pyo.Var(bounds=(0, 2), initialize=1.2)
    m.cap = pyo.Var(bounds=(0, 10), initialize=3)
    m.tariff = pyo.Constraint(sue.charges["arterials"].keys, rule=tariff)
    m.bill = pyo.Constraint(expr=m.sue.revenue >= BILL)
    m.welfare = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(model))
    print(f"The rate is {model.rate.value:.2f} a kilometre, and the cap is {model.cap.value:.2f}.")
