"""Where to draw the nodes and the links."""

import networkx as nx
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import ConvexHull

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.network.network import Network, roads_of
from pyomo_probit.network.roads import Roads
from pyomo_probit.network.shapes import Lines, system_of

_FEW_NODES = 500
_PIVOTS = 60


def link_shapes(network: Network, needed_by: str = "") -> list[Array | None]:
    """Each link's points, in its direction: its `geometry`, or else the line between its nodes."""
    roads = roads_of(network)
    places = roads.coordinates()
    lines = Lines.of(roads.links.get("geometry", [None] * len(roads.tail)))
    shapes: list[Array | None] = []
    for points, tail, head in zip(lines.each(), roads.tail, roads.head):
        if len(points) < 2:
            points = places[[tail, head]]
        elif np.linalg.norm(points[-1] - places[tail]) < np.linalg.norm(points[0] - places[tail]):
            points = points[::-1]
        shapes.append(points if np.isfinite(points).all() else None)
    if needed_by and all(shape is None for shape in shapes):
        raise InputError(f"{needed_by} needs a geometry column on the links, or x and y on the nodes.")
    return shapes


class MapLayout:
    """A network in a plane whose two axes have the same scale.

    Attributes:
        nodes: Their `x` and `y`. One without lies among its neighbours, and counts in `guessed_nodes`.
        is_made_up: Whether most have none, so that every node's place is made up.
        scale: What each axis has been multiplied by, since a degree of longitude is the shorter.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._roads = roads = roads_of(network)
        places, linked = roads.coordinates(), np.union1d(roads.tail, roads.head)
        is_known = np.isfinite(places[linked]).all(axis=1)
        self.is_made_up = is_known.mean() <= 1 / 2
        self.guessed_nodes = 0 if self.is_made_up else int((~is_known).sum())
        self.scale = np.ones(2)
        if not self.is_made_up and _is_in_degrees(known := places[linked[is_known]], roads.crs):
            self.scale[0] = np.cos(np.radians(known[:, 1].mean()))
        self.nodes = _made_up(network) if self.is_made_up else _completed(places, roads) * self.scale

    @property
    def ends(self) -> Array:
        """The coordinates of the links' ends, by link, tail or head, and axis."""
        return self.nodes[np.column_stack([self._roads.tail, self._roads.head])]

    @property
    def extent(self) -> float:
        return float(np.ptp(self.ends.reshape(-1, 2), axis=0).max()) or 1.0

    @property
    def link_size(self) -> float:
        return float(np.median(np.linalg.norm(np.diff(self.ends, axis=1), axis=2))) or self.extent / 100

    def lines(self) -> list[Array]:
        """Each link's points: those of its shape if it has one, or else its two ends."""
        if self.is_made_up or "geometry" not in self._roads.links:
            return list(self.ends)
        return [
            ends if own is None else own * self.scale
            for own, ends in zip(link_shapes(self._network), self.ends)
        ]

    def outline(self, links: Array) -> Array:
        """A closed convex line a little way round these links."""
        turn = np.linspace(0, 2 * np.pi, 16, endpoint=False)
        margin = max(self.link_size / 5, self.extent / 200) * np.column_stack([np.cos(turn), np.sin(turn)])
        points = (np.unique(self.ends[links].reshape(-1, 2), axis=0)[:, None] + margin).reshape(-1, 2)
        corners = ConvexHull(points).vertices
        return points[np.r_[corners, corners[0]]]


def _completed(places: Array, roads: Roads) -> Array:
    """The places, with each missing one at the mean of its neighbours', working outwards from those known."""
    ends = np.r_[roads.tail, roads.head], np.r_[roads.head, roads.tail]
    neighbours, places = csr_array((np.ones(len(ends[0])), ends), (len(places),) * 2), places.copy()
    while True:
        is_known = np.isfinite(places[:, 0] + places[:, 1])
        count = neighbours @ is_known
        if not (is_next := (count > 0) & ~is_known).any():
            break
        sums = neighbours @ np.where(is_known[:, None], places, 0)
        places[is_next] = sums[is_next] / count[is_next, None]
    places[~is_known] = places[is_known].mean(axis=0)
    return places


def rightwards(ends: Array) -> Array:
    """The unit vector to the right of each link."""
    along = ends[:, 1] - ends[:, 0]
    length = np.linalg.norm(along, axis=1, keepdims=True)
    return along[:, ::-1] * [1, -1] / np.where(length > 0, length, 1)


def _is_in_degrees(points: Array, crs: str) -> bool:
    """Whether points are in degrees.

    With no system to say, they must lie far from the equator for their spread.
    """
    could_be = bool((np.abs(points) <= [360, 90]).all())
    if (system := system_of(crs)) is not None:
        return could_be and system.is_geographic
    return could_be and abs(points[:, 1].mean()) > 5 * np.ptp(points, axis=0).max()


def _made_up(network: Network) -> Array:
    roads = roads_of(network)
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
