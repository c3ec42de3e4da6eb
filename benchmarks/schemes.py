"""Real schemes on cities, beside the same city without them. `schemes.py spread` runs one part."""

import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import city, least_time, peak_gigabytes, report, timed, warm_up
from scipy.stats import lognorm

import pyomo_probit as pp


def error(found, expected):
    return np.linalg.norm(found.links["flow"] - expected.links["flow"]) / np.linalg.norm(
        expected.links["flow"]
    )


def optimised(m):
    results = pyo.SolverFactory("probit_ipopt").solve(m)
    pyo.assert_optimal_termination(results)
    return f"gain {results.solver.gain:,.0f} +- {results.solver.gain_standard_error:,.0f}"


def spread():
    """Anaheim with a log-normal value of time, and tolls on its 20 most congested links."""
    network, trips = city("Anaheim")
    value = lognorm(0.6)
    delay = pp.ProbitSUE(network, trips, beta=0.3).solve().links["marginal_delay"].nlargest(20)
    tolls = (delay / 2).to_dict()
    times = np.zeros((2, 2))
    for seed in range(3):
        for row, own in enumerate((1, value)):
            options = {"beta": 0.3, "value_of_time": own, "seed": seed}
            seconds, found = timed(lambda o=options: pp.ProbitSUE(network, trips, **o).solve(toll=tolls))
            times[row] += (
                seconds,
                timed(lambda o=options: least_time(pp.ProbitSUE(network, trips, **o), tolls))[0],
            )
    values = value.ppf((np.arange(41) + 0.5) / 41)
    demand = pd.concat(trips.assign(user_class=k, demand=trips["demand"] / 41) for k in range(41))
    classes = {k: pp.UserClass(value_of_time=each) for k, each in enumerate(values)}
    long = pp.ProbitSUE(network, demand, beta=0.3, classes=classes, draws=640, seed=100).solve(toll=tolls)
    report("Anaheim, log-normal: flows against 41 classes", 100 * error(found, long), "%", most=0.4)
    report(
        "the stated error over that",
        found.accuracy().flow_error / error(found, long),
        most=1.5,
        least=1 / 1.5,
    )
    for name, ratio in zip(("the equilibrium", "20 tolls"), times[1] / times[0]):
        report(f"{name}, over the time with one value", ratio, "x", most=2)


def express_lanes():
    """Chicago Sketch with 40 express links beside its busiest freeway links, and a price for each class."""
    network, trips = city("ChicagoSketch")
    flow = pp.ProbitSUE(network, trips, beta=0).solve(tolerance=1e-3).links["flow"]
    links = network.links
    express = links.loc[flow[links["link_type"] == 2].nlargest(40).index].assign(capacity=1800)
    express.index = express.index + 10_000
    network = pp.Network(pd.concat([links, express]))
    shares = {"work": 0.4, "other": 0.6}
    demand = pd.concat(
        trips.assign(user_class=k, demand=share * trips["demand"]) for k, share in shares.items()
    )
    classes = {
        "work": {"value_of_time": lognorm(0.6, scale=0.4)},
        "other": {"value_of_time": lognorm(0.8, scale=0.2)},
    }

    def design(name, sense):
        m = pyo.ConcreteModel()
        m.sue = pp.ProbitBlock(
            sue=pp.ProbitSUE(network, demand, beta=0.3, classes=classes), toll=express.index
        )
        m.limit = pyo.Constraint(express.index.tolist(), rule=lambda m, a: m.sue.flow[a] <= 1600)
        m.objective = pyo.Objective(expr=m.sue.component(name), sense=sense)
        return optimised(m)

    for name, sense in (("revenue", pyo.maximize), ("total_time", pyo.minimize)):
        seconds, gain = timed(lambda name=name, sense=sense: design(name, sense))
        report(f"Express lanes, {name}: {gain}", seconds, "s", most=60)
    report("the peak memory", peak_gigabytes(), "GB", most=1.5)


PARTS = {part.__name__: part for part in (express_lanes, spread)}

if __name__ == "__main__":
    warm_up()
    print("Schemes")
    for title in sys.argv[1:] or PARTS:
        PARTS[title]()
