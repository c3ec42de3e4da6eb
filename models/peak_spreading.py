"""A cordon price for the peak and one for the shoulder, where travellers choose their period.

Each period is a copy of the network. A trip starts on a link into one of the copies, whose time is the
inconvenience of that period and whose variance is how much travellers differ about it. That error
may be negative, so the routes are listed. The all-routes loading would need extra time on those links to
leave room for it, and that time would count as a cost in any elasticity.
"""

import pandas as pd
import pyomo.environ as pyo

import pyomo_probit as pp

INCONVENIENCE = {"peak": 0, "shoulder": 6}  # minutes
PERIOD_VARIANCE = 8


def copy_of(links: pd.DataFrame, trips: pd.DataFrame, period: str) -> pd.DataFrame:
    """The roads of one period, with a link from each origin and a link to each destination."""
    roads = links.assign(variance=0.3 * links["free_flow_time"], period=period)
    roads[["from_node", "to_node"]] = f"{period} " + roads[["from_node", "to_node"]].astype(str)
    starts = [
        (f"from {zone}", f"{period} {zone}", INCONVENIENCE[period], PERIOD_VARIANCE)
        for zone in trips["origin"].unique()
    ]
    ends = [(f"{period} {zone}", f"to {zone}", 0, 0) for zone in trips["destination"].unique()]
    joins = pd.DataFrame(starts + ends, columns=["from_node", "to_node", "free_flow_time", "variance"])
    return pd.concat([roads, joins.assign(capacity=1, b=0, power=1, length=0, cordon=False)])


def build() -> pyo.ConcreteModel:
    network, trips = pp.datasets.town(25)
    links = pd.concat([copy_of(network.links, trips, period) for period in INCONVENIENCE], ignore_index=True)
    demand = {(f"from {o}", f"to {d}"): 1.6 * count for o, d, count in trips.itertuples(index=False)}
    sue = pp.ProbitSUE(pp.Network(links), demand, routes="generate")
    period = sue.network.links.query("cordon")["period"]

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=period.index)
    m.price = pyo.Var(list(INCONVENIENCE), bounds=(0, 15), initialize=0)
    m.one_price = pyo.Constraint(period.index.tolist(), rule=lambda m, a: m.sue.toll[a] == m.price[period[a]])
    m.welfare = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(model))
    model.price.pprint()
