"""Express lanes beside a freeway: car-pools go free, lorries are banned, and each segment has its price."""

import pandas as pd
import pyomo.environ as pyo
from scipy.stats import lognorm

import pyomo_probit as pp

SEGMENT_KM = {"express 1": 6, "express 2": 4, "express 3": 8}
FREE_SPEED, LEAST_SPEED = 110, 90  # km/h


def problem() -> pp.ProbitSUE:
    """Times are in minutes, and values of time in dollars a minute."""
    rows = [
        (f"{kind} {number}", number, number + 1, 60 * km / FREE_SPEED, capacity)
        for number, km in enumerate(SEGMENT_KM.values(), 1)
        for kind, capacity in (("express", 1700), ("general", 4000))
    ]
    links = pd.DataFrame(rows, columns=["link_id", "from_node", "to_node", "free_flow_time", "capacity"])
    trips = pd.DataFrame({"origin": [1, 1, 2], "destination": [4, 3, 4], "demand": [5000, 1500, 1200]})
    shares = {"solo": 0.85, "car-pool": 0.09, "lorry": 0.06}
    demand = pd.concat(
        trips.assign(demand=share * trips["demand"], user_class=name) for name, share in shares.items()
    )
    classes = {
        "solo": pp.UserClass(value_of_time=lognorm(0.8, scale=0.25)),
        "car-pool": pp.UserClass(toll_factor=0),
        "lorry": pp.UserClass(pce=2, banned_links=list(SEGMENT_KM)),
    }
    return pp.ProbitSUE(pp.Network(links.assign(b=0.15)), demand, beta=0.3, classes=classes, draws=8192)


def build() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=problem(), toll=list(SEGMENT_KM))
    m.speed_floor = pyo.Constraint(
        list(SEGMENT_KM), rule=lambda m, a: m.sue.time[a] <= 60 * SEGMENT_KM[a] / LEAST_SPEED
    )
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    return m


if __name__ == "__main__":
    model = build()
    print(pyo.SolverFactory("probit_ipopt").solve(model).solver.message)
    both = model.clone()
    both.total_time = pyo.Objective(expr=both.sue.total_time)
    both.total_time.deactivate()
    print(pp.frontier(both, both.revenue, both.total_time, points=4).round(2).to_string())
