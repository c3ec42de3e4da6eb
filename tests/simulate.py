"""Reference flows under the gamma errors of docs/method.md: `python -m tests.simulate NETWORK STEPS`.

It takes from the package only the quantiles that define each link's error. Every link draws among those with
NumPy's generator, and there is no batch, chain, corridor or local model.

Each step sends each origin's trips down a fresh shortest-path tree. The steps are averaged with weights that
grow, so that the first are forgotten. Two independent runs are averaged, and their difference gives the
noise. The flows go to `tests/equilibrium/simulated`.
"""

import heapq
import sys

import numba
import numpy as np
import pandas as pd

from pyomo_probit.loading.link_errors import QUANTILES, standard_errors
from tests.cases import SIMULATED, city, error

BETA = 0.3


def error_quantiles(time):
    """Links by equally likely errors. Each shape is rounded down to an eighth of a doubling."""
    bands = np.floor(8 * np.log2(time / BETA) + 1e-9).astype(int)
    return np.sqrt(BETA * time)[:, None] * np.array([standard_errors(band) for band in bands.tolist()])


@numba.njit
def load(tail, head, leaving, first, is_through, origins, trips, costs):
    """The flows when each origin's row of `trips` takes the shortest paths under its row of `costs`."""
    flow = np.zeros(len(tail))
    for origin, waiting, cost in zip(origins, trips.copy(), costs):
        least, via = np.full(len(waiting), np.inf), np.zeros(len(waiting), np.int64)
        least[origin], heap, settled = 0.0, [(0.0, origin)], []
        while heap:
            reached, node = heapq.heappop(heap)
            if reached > least[node]:
                continue
            settled.append(node)
            for link in leaving[first[node] : first[node + 1] * (is_through[node] or node == origin)]:
                if reached + cost[link] < least[head[link]]:
                    least[head[link]], via[head[link]] = reached + cost[link], link
                    heapq.heappush(heap, (reached + cost[link], head[link]))
        for node in settled[:0:-1]:
            flow[via[node]] += waiting[node]
            waiting[tail[via[node]]] += waiting[node]
    return flow


def simulate(name, steps, seed):
    network, demand = city(name)
    links, random = network.links, np.random.default_rng(seed)
    tail, head, time, capacity, b, power = (
        links[column].to_numpy()
        for column in ("from_node", "to_node", "free_flow_time", "capacity", "b", "power")
    )
    nodes = np.arange(max(tail.max(), head.max()) + 2)
    graph = (
        tail,
        head,
        np.argsort(tail),
        np.searchsorted(np.sort(tail), nodes),
        ~np.isin(nodes, list(network.no_through)),
    )
    trips = demand.pivot_table("demand", "origin", "destination").reindex(columns=nodes).fillna(0)
    origins, trips, flow = trips.index.to_numpy(), np.ascontiguousarray(trips), np.zeros(len(links))
    quantiles, every = error_quantiles(time), np.arange(len(time))
    for step in range(steps):
        errors = quantiles[every[:, None], random.integers(QUANTILES, size=(len(time), len(origins)))].T
        costs = time * (1 + b * (flow / capacity) ** power) + errors
        flow += (load(*graph, origins, trips, np.ascontiguousarray(costs)) - flow) * 2 / (step + 2)
    return flow


if __name__ == "__main__":
    name, steps = sys.argv[1:]
    one, other = (simulate(name, int(steps), seed) for seed in range(2))
    print(f"The reference's own noise is {error(one, other) / 2:.2%}.")
    SIMULATED.mkdir(exist_ok=True)
    pd.Series((one + other) / 2, name="flow").round(1).to_csv(SIMULATED / f"{name}.csv", index=False)
