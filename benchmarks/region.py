"""Chicago Regional with a made-up full matrix: an equilibrium, and with `region.py tolls` ten tolls too."""

import sys
from itertools import pairwise

import numpy as np
import pandas as pd
from common import least_time, peak_gigabytes, report, timed, tntp, warm_up
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

import pyomo_probit as pp

ZONES = 1790


def chicago_regional():
    """1.36 million trips, in proportion to `exp(-0.12 * least free-flow time)`."""
    network = pp.read_network(tntp("ChicagoRegional", "net"))
    time = network.links.groupby(["from_node", "to_node"])["free_flow_time"].min()
    ends = tuple(time.index.get_level_values(level).to_numpy(np.int32) - 1 for level in (0, 1))
    least = dijkstra(csr_array((time.to_numpy(), ends)), indices=range(ZONES))[:, :ZONES]
    origin, destination = np.nonzero(~np.eye(ZONES, dtype=bool))
    trips = np.exp(-0.12 * least[origin, destination])
    return network, pd.DataFrame(
        {"origin": origin + 1, "destination": destination + 1, "demand": 1.36e6 * trips / trips.sum()}
    )


def short_links(pieces=3):
    """A made-up region of 2,500 junctions and 600 zones, whose every link is cut into pieces."""
    network, trips = pp.datasets.town(2500, 600)
    links = network.links[["from_node", "to_node", "free_flow_time", "capacity", "b", "power"]]
    inner = 10_000 + np.arange((pieces - 1) * len(links)).reshape(pieces - 1, -1)
    nodes = [links["from_node"].to_numpy(), *inner, links["to_node"].to_numpy()]
    cut = (
        links.assign(from_node=tail, to_node=head, free_flow_time=links["free_flow_time"] / pieces)
        for tail, head in pairwise(nodes)
    )
    return pp.Network(pd.concat(cut, ignore_index=True)), trips


REGIONS = {"ChicagoRegional": chicago_regional, "ShortLinks": short_links}

if __name__ == "__main__":
    warm_up()
    network, demand = chicago_regional()
    setting_up, sue = timed(lambda: pp.ProbitSUE(network, demand, beta=0.3))
    solving, base = timed(sue.solve)
    print("Chicago Regional")
    report(f"equilibrium from cold (total time {base.total_time:,.0f})", setting_up + solving, "s")
    report("peak memory", peak_gigabytes(), "GB", most=3)
    if sys.argv[1:] == ["tolls"]:
        seconds, (_, solver) = timed(lambda: least_time(sue, base.links["marginal_delay"].nlargest(10).index))
        report(f"ten tolls: gain {solver.gain:,.0f} +- {solver.gain_standard_error:,.0f}", seconds, "s")
        report("peak memory", peak_gigabytes(), "GB", most=4)
