"""Real schemes on cities, beside the same city without them. `schemes.py spread` runs one part."""

import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import DATA, city, least_time, peak_gigabytes, report, timed, warm_up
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
    """Chicago Sketch with 40 express links beside its busiest freeway links, and two classes."""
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


def beside(title, plain, scheme, most):
    """Times of two problems, each given its seed. The flow errors come from the two seeds."""
    runs = [[timed(lambda m=make, s=seed: m(s).solve()) for seed in range(2)] for make in (plain, scheme)]
    before, after = (sum(seconds for seconds, _ in own) for own in runs)
    first, second = (error(own[0][1], own[1][1]) / 2**0.5 for own in runs)
    report(f"{title} (flow errors {first:.2%}, {second:.2%})", after / before, "x", most=most)


def centre_and_freeway(network):
    """The links within 8 km of Chicago's busiest zone, and the 100 freeway links that are nearest to it."""
    nodes, links = network.nodes, network.links
    middle = nodes.loc[city("ChicagoSketch")[1].groupby("destination")["demand"].sum().idxmax()]
    feet = np.hypot(nodes["x"] - middle["x"], nodes["y"] - middle["y"])
    far = np.maximum(links["from_node"].map(feet), links["to_node"].map(feet))
    return links.index[far < 26_000], far[links["link_type"] == 2].nsmallest(100).index


def turns_and_charges():
    def problem(network, trips, **options):
        return lambda seed: pp.ProbitSUE(network, trips, beta=0.3, seed=seed, **options)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pp.InputWarning)
        folder = DATA / "gmns" / "Lima"
        lima = [pp.read_network(folder, length_unit="foot", turns=own) for own in (False, True)]
        trips = pp.read_demand(folder).query("origin != destination")
    beside("Lima with its movements", *(problem(each, trips) for each in lima), 3)
    network, trips = city("ChicagoSketch")
    links = network.links.reset_index()
    turns = links.merge(links, left_on="to_node", right_on="from_node")[["link_id_x", "link_id_y"]]
    turns = turns.set_axis(["from_link", "to_link"], axis=1).assign(free_flow_time=0.2)
    plain = problem(network, trips)
    beside("Chicago Sketch, every turn", plain, problem(pp.Network(network.links, turns=turns), trips), 3)
    centre, freeway = centre_and_freeway(network)
    beside("an area", plain, problem(network, trips, charges={"centre": pp.Area(centre, 5)}), 2.2)
    tollway = pp.Tollway(freeway, lambda miles: min(0.3 * miles, 3))
    beside("a tollway", plain, problem(network, trips, charges={"freeway": tollway}), 2)


def charge_designs():
    """The most welfare on Chicago Sketch with variable demand, and the best of a grid around it."""
    network, trips = city("ChicagoSketch")
    trips = pp.calibrate_no_travel(network, trips, elasticity=-0.3, beta=0.3)
    centre, freeway = centre_and_freeway(network)

    def design(charge, start, tariff):
        sue = pp.ProbitSUE(network, trips, beta=0.3, charges={"c": charge})
        table = sue.charges["c"].table.reindex(columns=["length"])
        m = pyo.ConcreteModel()
        m.sue = pp.ProbitBlock(sue=sue, toll=["c"])
        m.level = pyo.Var(range(len(start)), bounds=(0, 60), initialize=dict(enumerate(start)))
        m.tariff = pyo.ConstraintList()
        for key, miles in table["length"].items():
            m.tariff.add(m.sue.toll[key] == tariff(miles, *m.level.values()))
        m.welfare = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
        return m, table["length"], optimised(m)

    for title, *arguments in (
        ("An area's level", pp.Area(centre), [0], lambda _, level: level),
        (
            "A rate and a cap",
            pp.Tollway(freeway),
            [0.3, 3],
            lambda miles, r, c: (r * miles + c - abs(r * miles - c)) / 2,
        ),
    ):
        seconds, (m, miles, gain) = timed(lambda own=arguments: design(*own))
        best = np.array([each.value for each in m.level.values()])
        report(f"{title}, {best.round(2)}: {gain}", seconds, "s", most=45)
        found = m.sue.equilibrium()
        steps = (best * (1 + sign * step) for step in 0.25 * np.eye(len(best)) for sign in (-1, 1))
        others = [
            found.resolve(toll=miles.map(lambda x, at=at, f=arguments[2]: f(x, *at))).welfare for at in steps
        ]
        report("its welfare over the best that is a quarter away", found.welfare - max(others), least=0)


def junctions():
    """Terrassa with its published junctions."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pp.InputWarning)
        network, trips = city("Terrassa-Asym")
    links = network.links
    is_minor = links["link_type"] == 0
    links = links.assign(capacity=5 * links["capacity"].mask(is_minor, 4000))
    yields = pp.interactions.give_way(pp.Network(links), links.index[is_minor])
    links["link_function"] = is_minor
    functions = {True: pp.link_functions.GiveWay(), False: pp.link_functions.BPR()}

    def problem(interactions):
        roads = pp.Network(
            links, no_through=network.no_through, link_function=functions, interactions=interactions
        )
        return lambda seed: pp.ProbitSUE(roads, trips, beta=0.3, seed=seed)

    yielding = problem(yields)
    beside("Terrassa with its junctions", problem(None), yielding, 3)
    found = yielding(0).solve()
    report("total time, from 1,546.6 million", 100 * abs(found.total_time / 1546.6e6 - 1), "%", most=0.1)
    report("flows against MSA", 100 * error(found, yielding(9).solve("msa", iterations=6000)), "%", most=0.5)
    seconds, (_, solver) = timed(
        lambda: least_time(yielding(0), found.links["marginal_delay"].nlargest(20).index)
    )
    report(f"20 tolls: gain {solver.gain:,.0f} +- {solver.gain_standard_error:,.0f}", seconds, "s", most=60)


def opposing():
    network, trips = city("Anaheim")
    for weight, factor in product((0.3, 1), (1, 3)):
        roads = pp.Network(
            network.links,
            no_through=network.no_through,
            interactions=pp.interactions.opposing(network, weight),
        )
        seconds, found = timed(
            pp.ProbitSUE(roads, trips.assign(demand=factor * trips["demand"]), beta=0.3).solve
        )
        report(f"Anaheim, opposing {weight}, demand x {factor}: residual {found.residual:.0e}", seconds, "s")


PARTS = {
    part.__name__: part
    for part in (express_lanes, spread, turns_and_charges, charge_designs, junctions, opposing)
}

if __name__ == "__main__":
    warm_up()
    print("Schemes")
    for title in sys.argv[1:] or PARTS:
        PARTS[title]()
