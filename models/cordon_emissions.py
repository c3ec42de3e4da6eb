"""One price for entering the centre: the most welfare with CO2 at least 8% below today's.

A car's CO2 is the real-world curve of M. Barth and K. Boriboonsomsin, "Real-world carbon dioxide impacts of
traffic congestion", Transportation Research Record, 2008. It is for Southern California's fleet of that time.
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_probit as pp

CURVE = 7.61353499496556, -0.138565467462594, 0.003915102063854, -0.000049451361017, 0.000000238630156
"""The logarithm of the grams a mile, as a polynomial in the mean speed in miles an hour."""

FASTEST = 80  # miles an hour. Beyond real speeds, as on a zone's connector, the polynomial explodes.

LORRY = 3  # Made up: the cars that one lorry emits as much as.


def of_a_car(minutes, links):
    """Kilograms on each link."""
    miles = links["length"] / 1.609344
    speed = np.minimum(60 * miles / np.maximum(minutes, 1e-9), FASTEST)
    return miles * np.exp(np.polynomial.polynomial.polyval(speed, CURVE)) / 1000


def build() -> pyo.ConcreteModel:
    network, trips = pp.datasets.town()
    shares = {"car": 0.9, "lorry": 0.04}
    trips = pd.concat(trips.assign(user_class=k, demand=own * trips["demand"]) for k, own in shares.items())
    options = {"beta": 0.3, "classes": {"car": pp.UserClass(), "lorry": pp.UserClass(pce=2.5)}}
    demand = pp.calibrate_no_travel(network, trips, elasticity={"car": -0.5, "lorry": 0}, **options)
    co2 = {"car": of_a_car, "lorry": lambda minutes, links: LORRY * of_a_car(minutes, links)}
    sue = pp.ProbitSUE(network, demand, measures={"co2": co2}, **options)
    cordon = network.links.query("cordon").index.tolist()

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=cordon)
    m.price = pyo.Var(bounds=(0, 30), initialize=0)
    m.one_price = pyo.Constraint(cordon, rule=lambda m, a: m.sue.toll[a] == m.price)
    m.cap = pyo.Constraint(expr=m.sue.measure["co2"] <= 0.92 * m.sue.today.measure["co2"])
    m.welfare = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(model))
    print(f"The price is {model.price.value:.2f}, and CO2 is {model.sue.measure['co2'].value:,.0f} kg.")
