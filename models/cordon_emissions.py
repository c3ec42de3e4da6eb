"""One price for entering the centre: the most welfare with emissions at least 8% below today's."""

import pandas as pd
import pyomo.environ as pyo

import pyomo_probit as pp

RATES = {"car": (0.12, 0.02), "lorry": (0.6, 0.07)}
"""Illustrative: the kilograms that one vehicle emits in a kilometre, and in a minute that its engine runs."""


def build() -> pyo.ConcreteModel:
    network, trips = pp.datasets.town()
    shares = {"car": 0.9, "lorry": 0.04}
    trips = pd.concat(trips.assign(user_class=k, demand=own * trips["demand"]) for k, own in shares.items())
    options = {"beta": 0.3, "classes": {"car": pp.UserClass(), "lorry": pp.UserClass(pce=2.5)}}
    demand = pp.calibrate_no_travel(network, trips, elasticity={"car": -0.5, "lorry": 0}, **options)
    sue = pp.ProbitSUE(network, demand, **options)
    links = network.links
    cordon = links.query("cordon").index.tolist()

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=cordon)
    m.price = pyo.Var(bounds=(0, 30), initialize=0)
    m.one_price = pyo.Constraint(cordon, rule=lambda m, a: m.sue.toll[a] == m.price)

    def emissions(roads: pyo.Block) -> object:
        """`class_flow` counts vehicles, where `flow` counts car equivalents."""
        return sum(
            roads.class_flow[k, a] * (by_distance * km + by_time * roads.time[a])
            for k, (by_distance, by_time) in RATES.items()
            for a, km in links["length"].items()
        )

    m.emissions = pyo.Expression(expr=emissions(m.sue))
    m.cap = pyo.Constraint(expr=m.emissions <= 0.92 * emissions(m.sue.today))
    m.welfare = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(model))
    print(f"The price is {model.price.value:.2f}, and emissions are {model.emissions():,.0f} kg.")
