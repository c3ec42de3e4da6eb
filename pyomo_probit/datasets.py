"""Small built-in networks. Each function returns `(network, demand)`."""

import math

import numpy as np
import pandas as pd

from pyomo_probit.network.checks import whole_number
from pyomo_probit.network.network import Network

__all__ = ["braess", "five_links", "town", "two_links"]


def two_links(variance: float = 10, no_travel_cost: float | None = 100) -> tuple[Network, pd.DataFrame]:
    """The paper's section 5.2: 11 travellers choose `10 + x`, `60 + x**2`, or not to travel.

    Args:
        variance: That of each of the three options. 0 makes the problem deterministic.
        no_travel_cost: The cost of not travelling, or None if everyone travels.
    """
    links = pd.DataFrame(
        {
            "from_node": 1,
            "to_node": 2,
            "free_flow_time": [10, 60],
            "delay": 1,
            "power": [1, 2],
            "variance": variance,
        }
    )
    demand = _one_pair(1, 2, 11)
    if no_travel_cost is not None:
        demand = demand.assign(no_travel_cost=float(no_travel_cost), no_travel_variance=float(variance))
    return Network(links, _nodes([0, 1], [0, 0])), demand


def braess() -> tuple[Network, pd.DataFrame]:
    """Braess's paradox: with link 5, the shortcut, each of 6 travellers takes 92 instead of 83."""
    links = pd.DataFrame(
        {
            "from_node": [1, 1, 2, 3, 2],
            "to_node": [2, 3, 4, 4, 3],
            "free_flow_time": [0, 50, 50, 0, 10],
            "delay": [10, 1, 1, 10, 1],
        }
    )
    return Network(links, _nodes([0, 1, 1, 2], [0, 1, -1, 0])), _one_pair(1, 4, 6)


def five_links(no_travel_cost: float | None = 16) -> tuple[Network, pd.DataFrame]:
    """A stand-in for the paper's five-link network, whose data is not available.

    As in the paper, 5 travellers can be tolled on links 3 and 5. Its results are not the paper's.

    Args:
        no_travel_cost: The cost of not travelling, or None if everyone travels.
    """
    links = pd.DataFrame(
        {
            "from_node": [1, 1, 3, 3, 4],
            "to_node": [3, 4, 2, 4, 2],
            "free_flow_time": [2, 4, 4, 1, 3],
            "delay": [0.5, 0.5, 1, 1, 1],
            "power": [2, 2, 1, 1, 1],
        }
    )
    demand = _one_pair(1, 2, 5)
    if no_travel_cost is not None:
        demand["no_travel_cost"] = float(no_travel_cost)
    return Network(links, _nodes([0, 2, 1, 1], [0, 0, 1, -1])), demand


def town(nodes: int = 36, zones: int | None = None, seed: int = 0) -> tuple[Network, pd.DataFrame]:
    """A synthetic town: an irregular grid of streets and arterials, with jobs towards the centre.

    Times are in minutes and lengths in kilometres. The links' `kind` is "street" or "arterial", and
    `cordon` marks those that enter the centre. Demand is scaled so that the town is congested.

    Args:
        nodes: The number of junctions, at least 4.
        zones: How many of them trips start and end at. The default is twice the square root of `nodes`.
        seed: For the layout and the demand.
    """
    nodes = whole_number("nodes", nodes, 4)
    zones = min(whole_number("zones", round(2 * math.sqrt(nodes)) if zones is None else zones, 2), nodes)
    random = np.random.default_rng(whole_number("seed", seed, 0))
    side = math.ceil(math.sqrt(nodes))
    row, column = np.divmod(np.arange(nodes), side)
    x, y = (1.5 * (place + random.uniform(-0.25, 0.25, nodes)) for place in (column, row))
    radius = np.hypot(x - x.mean(), y - y.mean())
    central = radius <= np.sort(radius)[nodes // 9]

    east = np.flatnonzero(column[:-1] < side - 1)
    north = np.arange(nodes - side)
    first, second = np.r_[east, north], np.r_[east + 1, north + side]
    arterial = np.tile(np.r_[row[east], column[north]] % 3 == 1, 2)
    tail, head = np.r_[first, second], np.r_[second, first]
    length = np.hypot(x[tail] - x[head], y[tail] - y[head])
    links = pd.DataFrame(
        {
            "from_node": tail + 1,
            "to_node": head + 1,
            "free_flow_time": 60 * length / np.where(arterial, 50, 30),
            "capacity": np.where(arterial, 1800, 800),
            "b": 0.15,
            "power": 4,
            "length": length,
            "kind": np.where(arterial, "arterial", "street"),
            "cordon": central[head] & ~central[tail],
        }
    )

    zone = np.sort(random.choice(nodes, zones, replace=False))
    homes = random.uniform(0.5, 1.5, zones)
    jobs = random.uniform(0.5, 1.5, zones) * np.exp(-2 * radius[zone] / radius.max())
    origin, destination = np.nonzero(~np.eye(zones, dtype=bool))
    apart = np.abs(x[zone][origin] - x[zone][destination]) + np.abs(y[zone][origin] - y[zone][destination])
    trips = homes[origin] * jobs[destination] * np.exp(-apart / (2 * radius.max()))
    trips *= 0.5 * math.sqrt(zones / nodes * 3) * (links["capacity"] @ length) / (trips @ apart)
    demand = pd.DataFrame(
        {"origin": zone[origin] + 1, "destination": zone[destination] + 1, "demand": trips.round(1)}
    )
    return Network(links, _nodes(x.tolist(), y.tolist())), demand


def _nodes(x: list[float], y: list[float]) -> pd.DataFrame:
    return pd.DataFrame({"node_id": range(1, len(x) + 1), "x": x, "y": y})


def _one_pair(origin: int, destination: int, demand: float) -> pd.DataFrame:
    return pd.DataFrame({"origin": [origin], "destination": [destination], "demand": [float(demand)]})
