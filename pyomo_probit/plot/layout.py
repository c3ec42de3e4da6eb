"""Where to draw the nodes."""

import networkx as nx
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from pyomo_probit.arrays import Array
from pyomo_probit.network.network import Network, roads_of

_FEW_NODES = 500
_PIVOTS = 60


def has_coordinates(network: Network) -> bool:
    roads = roads_of(network)
    return bool(np.isfinite(roads.coordinates()[np.union1d(roads.tail, roads.head)]).all())


def positions(network: Network) -> Array:
    """The nodes' `x` and `y` if every linked node has them, and otherwise a layout that is made up."""
    roads = roads_of(network)
    if has_coordinates(network):
        return roads.coordinates()
    graph = nx.Graph(zip(roads.tail.tolist(), roads.head.tolist()))
    if len(graph) > _FEW_NODES or not nx.is_connected(graph):
        return _pivot_scaling(network)
    layout = nx.kamada_kawai_layout(graph)
    return np.array([layout.get(node, (np.nan, np.nan)) for node in range(len(roads.nodes))])


def _pivot_scaling(network: Network) -> Array:
    """Brandes and Pich's pivot MDS: the plane that best keeps the distances to a few far-flung nodes.

    A link counts as the root of its length, which opens up a dense centre.
    """
    roads = roads_of(network)
    size = len(roads.nodes)
    length = roads.column("length" if "length" in roads.links else "free_flow_time")
    weight = np.sqrt(length) + (np.sqrt(length).mean() or 1) / 10
    graph = csr_array((weight, (roads.tail.astype(np.int32), roads.head.astype(np.int32))), (size, size))
    is_linked = np.isin(np.arange(size), np.union1d(roads.tail, roads.head))
    pivot = roads.tail[0]
    rows = []
    for _ in range(min(_PIVOTS, size)):
        rows.append(dijkstra(graph, directed=False, indices=pivot))
        pivot = np.argmax(np.where(is_linked, np.min(rows, axis=0), -1))
    distance = np.array(rows).T
    squared = np.minimum(distance, 1.2 * distance[np.isfinite(distance)].max()) ** 2
    squared -= squared[is_linked].mean(axis=0)
    squared -= squared.mean(axis=1, keepdims=True)
    axes = np.linalg.svd(squared[is_linked], full_matrices=False)
    return squared @ axes.Vh[:2].T / np.sqrt(axes.S[:2] + 1e-300)
