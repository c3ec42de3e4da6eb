"""Networks with known answers, and the public data."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_probit as pp

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
SIMULATED = ROOT / "tests" / "equilibrium" / "simulated"
FOLDERS = {
    "Terrassa-Asym": "Terrassa-Asymmetric",
    "Austin_sdb": "Austin",
    "ChicagoSketch": "Chicago-Sketch",
    "Braess": "Braess-Example",
    "munich": "Munich",
}
TEN_TOLLS = [16, 17, 19, 20, 25, 26, 29, 39, 48, 74]


def data(*parts):
    if not DATA.is_dir():
        pytest.skip("The public data is not in ../shared/data.")
    return DATA.joinpath(*parts)


def tntp(name, part):
    return data("tntp", FOLDERS.get(name, name), f"{name}_{part}.tntp")


@cache
def city(name):
    """A TNTP network and its trips between different zones."""
    demand = pp.read_demand(tntp(name, "trips")).query("origin != destination")
    return pp.read_network(tntp(name, "net")), demand


@cache
def sioux_falls(**options):
    return pp.ProbitSUE(*city("SiouxFalls"), **{"beta": 0.3, **options})


@cache
def town(nodes=36, **options):
    return pp.ProbitSUE(*pp.datasets.town(nodes), **{"beta": 0.3, **options})


def busiest(sue, count=10):
    return sue.solve().links.marginal_delay.nlargest(count).index.tolist()


def design_case(name):
    return pp.read_network(data("design", f"{name}_links.csv")), pp.read_demand(
        data("design", f"{name}_demand.csv")
    )


def reference(name, kind="probit"):
    """The errors of the "probit" flows are censored. Gamma flows from `simulate.py` go before public ones."""
    if kind == "gamma" and (simulated := SIMULATED / f"{name}.csv").exists():
        return pd.read_csv(simulated)["flow"].to_numpy()
    return pd.read_csv(data("reference", f"{name}_{kind}_flow.csv"))["flow"].to_numpy()


def road_problem(name, **options):
    """A problem that has gamma reference flows."""
    if name == "Fresno":
        demand = pp.read_demand(data("fresno", "demand.csv")).query("origin != destination")
        return pp.ProbitSUE(pp.read_network(data("fresno", "links.csv")), demand, beta=0.1, **options)
    links, demand = city(name.removesuffix("_x6"))
    factor = 6 if name.endswith("_x6") else 1
    return pp.ProbitSUE(links, demand.assign(demand=factor * demand.demand), beta=0.3, **options)


def cut(links, pieces):
    """Each link of a table as that many equal ones in a row. The first keeps its `link_id`."""
    pieces = np.broadcast_to(pieces, len(links))
    table = links.reset_index().iloc[np.repeat(np.arange(len(links)), pieces)].reset_index(drop=True)
    place, count = table.groupby("link_id").cumcount(), np.repeat(pieces, pieces)
    joint = max(links.from_node.max(), links.to_node.max()) + 1 + table.index
    return table.assign(
        link_id=np.where(place == 0, table.link_id, links.index.max() + 1 + table.index),
        from_node=np.where(place == 0, table.from_node, joint - 1),
        to_node=np.where(place == count - 1, table.to_node, joint),
        free_flow_time=table.free_flow_time / count,
    ).set_index("link_id")


def error(found, expected):
    return np.linalg.norm(np.asarray(found) - np.asarray(expected)) / np.linalg.norm(expected)


def network(**columns):
    return pp.Network(pd.DataFrame(columns))


def rivals_without_errors(delay):
    """Parallel links from node 1 to 2, with these delays and no time when empty, and then one to node 3."""
    count = len(delay)
    return network(
        from_node=[1] * count + [2],
        to_node=[2] * count + [3],
        free_flow_time=[0] * count + [5],
        delay=[*delay, 0.01],
    )


def pair(**options):
    links = network(from_node=1, to_node=2, free_flow_time=[10, 12], variance=[4, 5])
    return pp.ProbitSUE(links, {(1, 2): 100}, **options)


def series(**options):
    links = network(
        from_node=[1, 1, 2, 2],
        to_node=[2, 2, 3, 3],
        free_flow_time=[3, 4, 2, 5],
        delay=[0.5, 0.1, 0.02, 1],
        power=[1, 2, 3, 1],
        variance=[1, 2, 0.5, 1.5],
    )
    return pp.ProbitSUE(links, {(1, 3): 10}, **options)


def two_links(variance=10, **options):
    return pp.ProbitSUE(*pp.datasets.two_links(variance), **options)


def day(**options):
    """The case Day, and its trips by bus."""
    links = network(
        from_node="o",
        to_node=["A", "A", "B"],
        free_flow_time=[10, 12, 15],
        delay=[0.05, 0, 0.02],
        variance=[4, 5, 3],
    )
    rows = pd.DataFrame({"origin": "o", "destination": ["A", "B"] * 2, "period": ["peak"] * 2 + ["off"] * 2})
    sue = pp.ProbitSUE(links, rows.assign(demand=[100, 60, 80, 50]), periods={"peak": 1, "off": 2}, **options)
    return sue, rows.assign(mode="bus", demand=[40, 10, 20, 10])


HOURS = {"am": 1.5, "md": 4, "pm": 2}


def town_day(seed, nodes=9, zones=3, hours=HOURS):
    """A random town, and trips of two classes in each period. Each period lacks one pair."""
    roads, trips = pp.datasets.town(nodes, zones, seed=seed)
    random = np.random.default_rng(seed)
    parts = [
        trips.assign(
            user_class=name,
            period=period,
            demand=trips.demand * share * own * random.uniform(0.6, 1.1, len(trips)),
        ).drop(index=number)
        for number, (period, own) in enumerate(hours.items())
        for name, share in (("car", 0.8), ("van", 0.15))
    ]
    return roads, pd.concat(parts).sample(frac=1, random_state=seed).reset_index(drop=True)


def roanoke_day(**options):
    links, nodes, trips = (
        pd.read_csv(data("roanoke", f"{name}.csv")) for name in ("links", "nodes", "demand")
    )
    roads = quietly(pp.Network, links.set_index("link_id"), no_through=nodes.query("is_zone == 1").node_id)
    hours = {"am": 2.79, "md": 4.40, "pm": 3.18, "nt": 5.63}
    settings = {"beta": 0.1, "distance_weight": 0.25, "value_of_time": 0.25, "periods": hours}
    return quietly(pp.ProbitSUE, roads, trips, **settings | options)


def revenue_model(sue, toll=0, most=None):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=[1])
    m.sue.toll[1].value = toll
    m.sue.toll.setub(most)
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    return m


def time_model(sue, tolls, most=30, **keys):
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=tolls, **keys)
    m.sue.toll.setub(most)
    m.time = pyo.Objective(expr=m.sue.total_time)
    return m


def capacity_model(sue, cost, most):
    """Least total time plus `cost(build_cost, added)` over the links that have a build cost."""
    build_cost = sue.network.links["build_cost"].dropna()
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, added_capacity=build_cost.index)
    m.sue.added_capacity.setub(most)
    m.cost = pyo.Objective(
        expr=m.sue.total_time + sum(cost(c, m.sue.added_capacity[a]) for a, c in build_cost.items())
    )
    return m


def solve(model, solver="probit_ipopt", **keywords):
    results = pyo.SolverFactory(solver).solve(model, **keywords)
    pyo.assert_optimal_termination(results)
    return results


def solved_design(model, solver="probit_ipopt"):
    """The solver's findings and its table of the design, whether or not it warns of their errors."""
    results = quietly(solve, model, solver)
    return results.solver, results.design


def values(variable):
    return {key: data.value for key, data in variable.items()}


def imbalance(equilibrium):
    """The most that any node fails to conserve flow by, over the trips made."""
    links, od = equilibrium.links, equilibrium.od.reset_index()
    parts = [links.groupby("from_node").flow.sum(), -links.groupby("to_node").flow.sum()]
    parts += [-od.groupby("origin").trips.sum(), od.groupby("destination").trips.sum()]
    return pd.concat(parts).groupby(level=0).sum().abs().max() / max(equilibrium.trips, 1e-9)


def quietly(function, *arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return function(*arguments, **keywords)


def rey_model(instance, share, beta=0, **options):
    """Sioux Falls with Rey's candidate links: the least total time within a share of their cost."""
    projects = (
        pd.read_csv(data("design", "rey_projects.csv")).query("instance == @instance").set_index("link_id")
    )
    links, demand = city("SiouxFalls")
    columns = ["from_node", "to_node", "free_flow_time", "capacity", "b", "power"]
    sue = pp.ProbitSUE(
        pp.Network(pd.concat([links.links[columns], projects[columns]])), demand, beta=beta, **options
    )
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, built=projects.index)
    spent = sum(cost * m.sue.built[a] for a, cost in projects.build_cost.items())
    m.budget = pyo.Constraint(expr=spent <= share * projects.build_cost.sum())
    m.time = pyo.Objective(expr=m.sue.total_time)
    return m


def sites_model(sue, candidates, count, most=30, **keys):
    m = time_model(sue, candidates, most, **keys)
    m.site = pyo.Var(list(m.sue.toll), within=pyo.Binary)
    m.only_at_sites = pyo.Constraint(list(m.site), rule=lambda m, a: m.sue.toll[a] <= most * m.site[a])
    m.count = pyo.Constraint(expr=pyo.quicksum(m.site.values()) <= count)
    return m
