"""Deterministic equilibrium against pytraf's gradient projection and AequilibraE's bi-conjugate Frank-Wolfe.

All run on every core, to a relative gap of 1e-6. Our time includes building the problem, and theirs do not.
"""

import os

import numpy as np
from common import city, report, timed, warm_up

import pyomo_probit as pp

os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"

GAP = 1e-6


def pytraf_run(network, trips, distance_weight):
    """A function that solves the problem, and returns the flows and the relative gap.

    Both rivals refuse a power below 1, which only links with no delay have here.
    """
    import pytraf

    links = network.links[["from_node", "to_node", "free_flow_time", "capacity", "b", "power"]]
    links = links.assign(power=links["power"].clip(lower=1))
    nodes = np.arange(links[["from_node", "to_node"]].max(axis=None) + 1)
    roads = pytraf.Network.from_tables(links, is_centroid=np.isin(nodes, list(network.no_through)))
    demand = pytraf.Demand.from_table(roads, trips.rename(columns={"demand": "flow"}))
    cars = pytraf.TrafficClass(
        demand, extra_link_cost=distance_weight * network.links["length"].to_numpy(float)
    )

    def run():
        found = roads.assign(cars, gap=GAP, max_iter=5000)
        return found.links.flow, found.relative_gap

    return run


def aequilibrae_run(network, trips, distance_weight):
    """The same for AequilibraE, which also refuses times of 0."""
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.routing import Network
    from aequilibrae.traffic import TrafficAssignment, TrafficClass
    from aequilibrae.traffic.vdf import bpr

    links = network.links.reset_index()
    zones = np.arange(1, max(trips["origin"].max(), trips["destination"].max(), *network.no_through) + 1)
    table = links[["link_id", "b", "capacity"]].assign(
        a_node=links["from_node"],
        b_node=links["to_node"],
        direction=1,
        modes="c",
        time=links["free_flow_time"].clip(lower=1e-9),
        power=links["power"].clip(lower=1),
        distance_cost=distance_weight * links["length"],
    )
    demand = AequilibraeMatrix(zones)
    demand["trips"] = (
        trips.pivot_table("demand", "origin", "destination").reindex(zones, columns=zones).fillna(0)
    )
    options = {"block_centroid_flows": bool(network.no_through)}
    cars = TrafficClass(
        mode="c", cost="time", demand=demand, fixed_cost_field="distance_cost", graph_options=options
    )
    assignment = TrafficAssignment(
        network=Network(table, centroids=zones),
        classes=[cars],
        time_field="time",
        capacity_field="capacity",
        vdf=bpr,
        name_mapping={"alpha": "b", "beta": "power"},
        algorithm="bfw",
    )

    def run():
        found = assignment.execute(max_iterations=5000, rgap=GAP)
        return found["PCE_tot"].reindex(network.links.index, fill_value=0), assignment.assignment.rgap

    return run


def measure(name, distance_weight):
    print(f"Deterministic equilibrium on {name}")
    network, trips = city(name)

    def ours(gap):
        return timed(
            lambda: pp.ProbitSUE(network, trips, beta=0, distance_weight=distance_weight).solve(
                tolerance=gap
            ),
            3,
        )

    seconds, found = ours(GAP)
    report("ours, to a relative gap of 1e-6", seconds, "s")
    report("ours, to 1e-10", ours(1e-10)[0], "s")
    for rival, prepare, least in (("pytraf", pytraf_run, None), ("AequilibraE", aequilibrae_run, 3)):
        theirs, (flows, gap) = timed(prepare(network, trips, distance_weight))
        report(
            f"{rival}, to {gap:.1e} in {theirs:.2f} s, over ours to 1e-6", theirs / seconds, "x", least=least
        )
        report(
            "  difference in total time", 100 * abs(flows @ found.links["time"] / found.total_time - 1), "%"
        )


if __name__ == "__main__":
    warm_up()
    for case in (("SiouxFalls", 0), ("Winnipeg", 0), ("ChicagoSketch", 0.04)):
        measure(*case)
