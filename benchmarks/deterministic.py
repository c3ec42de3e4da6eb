"""Deterministic equilibrium against AequilibraE's bi-conjugate Frank-Wolfe (BFW), both on all cores."""

import os

import numpy as np
import pandas as pd
from common import city, report, timed, warm_up

import pyomo_probit as pp

os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"


def bfw(network, trips, distance_weight):
    """An assignment that is ready to run, so that AequilibraE's set-up is not timed."""
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    links = network.links.reset_index()
    zones = np.arange(1, max(trips["origin"].max(), trips["destination"].max(), *network.no_through) + 1)
    graph = Graph()
    graph.network = pd.DataFrame(
        {
            "link_id": links["link_id"],
            "a_node": links["from_node"],
            "b_node": links["to_node"],
            "direction": 1,
            "time": links["free_flow_time"].clip(lower=1e-9),  # It refuses times of 0 and powers below 1.
            "power": links["power"].clip(lower=1),
            "b": links["b"],
            "capacity": links["capacity"],
            "distance_cost": distance_weight * links["length"],
        }
    )
    graph.prepare_graph(zones)
    graph.set_graph("time")
    graph.set_blocked_centroid_flows(bool(network.no_through))
    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
    matrix.index[:], matrix.matrices[:] = zones, 0
    matrix.matrices[trips["origin"] - 1, trips["destination"] - 1, 0] = trips["demand"]
    matrix.computational_view(["trips"])
    cars, assignment = TrafficClass("cars", graph, matrix), TrafficAssignment()
    if distance_weight:
        cars.set_fixed_cost("distance_cost")
    assignment.set_classes([cars])
    assignment.set_vdf("BPR")
    assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("time")
    assignment.set_algorithm("bfw")
    assignment.max_iter, assignment.rgap_target = 5000, 1e-6
    return assignment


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

    seconds, found = ours(1e-6)
    report("ours, to a relative gap of 1e-6", seconds, "s")
    report("ours, to 1e-10", ours(1e-10)[0], "s")
    assignment = bfw(network, trips, distance_weight)
    theirs, _ = timed(assignment.execute)
    report(
        f"BFW, to {assignment.assignment.rgap:.1e} in {assignment.assignment.iter} iterations", theirs, "s"
    )
    report("that, over ours to 1e-6", theirs / seconds, "x", least=3)
    flows = assignment.results()["PCE_tot"].reindex(found.links.index, fill_value=0)
    report("difference in total time", 100 * abs(flows @ found.links["time"] / found.total_time - 1), "%")


if __name__ == "__main__":
    warm_up()
    for case in (("SiouxFalls", 0), ("Winnipeg", 0), ("ChicagoSketch", 0.04)):
        measure(*case)
