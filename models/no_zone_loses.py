"""Tolls for the most welfare, with the revenue handed back so that no zone is worse off than today."""

import pyomo.environ as pyo
from scipy.stats import lognorm

import pyomo_probit as pp


def problem() -> pp.ProbitSUE:
    network, trips = pp.datasets.town(16)
    return pp.ProbitSUE(network, trips, beta=0.3, value_of_time=lognorm(0.5, scale=0.25))


def build() -> pyo.ConcreteModel:
    """Every trip gets the same refund, so a zone's share of the revenue is its share of the trips."""
    sue = problem()
    today = sue.solve()
    share = today.od["trips"].groupby("origin").sum() / today.trips
    zones = share.index.tolist()

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=today.links["marginal_delay"].nlargest(6).index, zones=zones)
    m.sue.toll.setub(3)
    m.change = pyo.Expression(
        zones,
        rule=lambda m, o: m.sue.zone_surplus[o] - m.sue.today.zone_surplus[o] + share[o] * m.sue.revenue,
    )
    m.no_loser = pyo.Constraint(zones, rule=lambda m, o: m.change[o] >= 0)
    m.welfare = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(model))
    model.change.display()
