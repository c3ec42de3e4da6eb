"""An area charge with a discount for residents, against a cordon on the same boundary."""

import pandas as pd
import pyomo.environ as pyo
from matplotlib.path import Path

import pyomo_probit as pp

BOUNDARY = [(2.2, 2.2), (5.3, 2.2), (5.3, 5.3), (2.2, 5.3)]  # in the nodes' coordinates
DISCOUNT = 0.9


def build(kind: str = "area") -> pyo.ConcreteModel:
    network, trips = pp.datasets.town()
    nodes, links = network.nodes, network.links
    inside = nodes.index[Path(BOUNDARY).contains_points(nodes[["x", "y"]])]
    starts_inside, ends_inside = links["from_node"].isin(inside), links["to_node"].isin(inside)
    trips["user_class"] = trips["origin"].isin(inside).map({True: "resident", False: "visitor"})
    charges = {"centre": pp.Area(links.index[starts_inside | ends_inside])}
    demand = pp.calibrate_no_travel(network, trips, elasticity=-0.5, beta=0.3)
    sue = pp.ProbitSUE(network, demand, beta=0.3, charges=charges)
    priced = ["centre"] if kind == "area" else links.index[ends_inside & ~starts_inside].tolist()

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=priced, class_toll=[("resident", key) for key in priced])
    m.sue.class_toll.setlb(None)
    m.price = pyo.Var(bounds=(0, 30), initialize=0)
    m.one_price = pyo.Constraint(priced, rule=lambda m, key: m.sue.toll[key] == m.price)
    m.discount = pyo.Constraint(
        priced, rule=lambda m, key: m.sue.class_toll["resident", key] == -DISCOUNT * m.price
    )
    m.welfare = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    rows = {}
    for kind in ("cordon", "area"):
        model = build(kind)
        results = pyo.SolverFactory("probit_ipopt").solve(model)
        pyo.assert_optimal_termination(results)
        rows[kind] = (
            model.price.value,
            model.sue.revenue.value,
            results.solver.gain,
            results.solver.gain_standard_error,
        )
    print(pd.DataFrame(rows, ["price", "revenue", "gain in welfare", "standard error"]).round(2))
