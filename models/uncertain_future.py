"""One cordon charge for an uncertain future: the best for the mean revenue, and for the worst futures'.

The second is the conditional value at risk, in the linear form of Rockafellar and Uryasev (2000).
"""

import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_probit as pp

FUTURES = range(8)
WORST = 0.25  # the share of the futures that the cautious objective is the mean of


def build(is_cautious: bool = True) -> pyo.ConcreteModel:
    network, trips = pp.datasets.town(16)
    today = pp.ProbitSUE(network, trips, beta=0.3, value_of_time=0.25).with_choices(
        destination=0.1, frequency=0.02
    )
    random = np.random.default_rng(0)
    growth, wealth = random.lognormal(0, [0.1, 0.3], (len(FUTURES), 2)).T
    futures = {f: today.assuming(demand=growth[f], value_of_time=wealth[f]) for f in FUTURES}
    cordon = network.links.query("cordon").index.tolist()

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(FUTURES, sue=futures, toll=cordon)
    m.price = pyo.Var(bounds=(0, 10), initialize=0)
    m.one_price = pyo.Constraint(FUTURES, cordon, rule=lambda m, f, a: m.sue[f].toll[a] == m.price)
    if not is_cautious:
        m.mean = pyo.Objective(expr=sum(m.sue[f].revenue for f in FUTURES) / len(FUTURES), sense=pyo.maximize)
        return m
    m.level = pyo.Var(initialize=0)
    m.shortfall = pyo.Var(FUTURES, within=pyo.NonNegativeReals, initialize=0)
    m.below = pyo.Constraint(FUTURES, rule=lambda m, f: m.shortfall[f] >= m.level - m.sue[f].revenue)
    m.worst = pyo.Objective(
        expr=m.level - pyo.quicksum(m.shortfall.values()) / (WORST * len(FUTURES)), sense=pyo.maximize
    )
    return m


if __name__ == "__main__":
    rows = {}
    for name in ("mean", "worst quarter"):
        model = build(is_cautious=name != "mean")
        pyo.assert_optimal_termination(pyo.SolverFactory("probit_ipopt").solve(model))
        revenue = pd.Series([model.sue[f].revenue.value for f in FUTURES])
        rows[name] = model.price.value, revenue.mean(), revenue.nsmallest(round(WORST * len(FUTURES))).mean()
    print(pd.DataFrame(rows, ["price", "mean revenue", "revenue in the worst quarter"]).round(2))
