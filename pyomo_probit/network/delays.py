"""Link time functions: `time = free_flow_time + delay(flow, capacity)`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.network.checks import Columns, Where, check_slope, refuse, setting


class Slopes(NamedTuple):
    """First and second derivatives of each link's time."""

    flow: Array
    capacity: Array
    flow_flow: Array
    flow_capacity: Array
    capacity_capacity: Array


class LinkFunction:
    """A link's delay as a function of `ratio = flow / capacity`. Subclass it to add your own.

    Define `delay(ratio, links)`, and its derivatives `slope` and `curvature` with the same arguments.
    `links` maps the name of each column of the link table to an array. The delay is in time units, is
    added to the free-flow time, and must not fall as the ratio rises. The derivatives are checked against
    differences when the network is built.
    """

    def delay(self, ratio: Array, links: Columns) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define delay(ratio, links).")

    def slope(self, ratio: Array, links: Columns) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define slope(ratio, links).")

    def curvature(self, ratio: Array, links: Columns) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define curvature(ratio, links).")

    def _value(self, flow: Array, capacity: Array, links: Columns) -> Array:
        return self.delay(flow / capacity, links)

    def _slopes(self, flow: Array, capacity: Array, links: Columns) -> Slopes:
        ratio = flow / capacity
        first = self.slope(ratio, links) / capacity
        second = self.curvature(ratio, links) / capacity**2
        mixed = -ratio * second - first / capacity
        return Slopes(first, -ratio * first, second, mixed, ratio * (first / capacity - mixed))

    def _check(self, links: Columns, where: Where) -> None:
        for point in (0.37, 0.93, 1.61):
            ratio = np.full(len(links["free_flow_time"]), point)
            delay, slope, curvature = (
                f(ratio, links) + 0 * ratio for f in (self.delay, self.slope, self.curvature)
            )
            refuse(
                ~((delay >= 0) & (slope >= 0)),
                lambda row: f"{where(row)}: the link function's delay is negative or falls with flow.",
            )
            check_slope(lambda r: self.delay(r, links), slope, ratio, "link function's slope", where)
            check_slope(lambda r: self.slope(r, links), curvature, ratio, "link function's curvature", where)


@dataclass(frozen=True)
class BPR(LinkFunction):
    """`delay * ratio ** power`, from the links' own columns. This is the default."""

    def delay(self, ratio: Array, links: Columns) -> Array:
        return self._scale(links) * ratio ** links["power"]

    def slope(self, ratio: Array, links: Columns) -> Array:
        power = links["power"]
        return self._scale(links) * power * self._finite_power(ratio, power - 1)

    def curvature(self, ratio: Array, links: Columns) -> Array:
        power = links["power"]
        return self._scale(links) * power * (power - 1) * self._finite_power(ratio, power - 2)

    @staticmethod
    def _scale(links: Columns) -> Array:
        return links["delay"] if "delay" in links else links["b"] * links["free_flow_time"]

    @staticmethod
    def _finite_power(ratio: Array, power: Array) -> Array:
        return np.where(power < 0, np.maximum(ratio, 1e-12), ratio) ** power

    def _check(self, links: Columns, where: Where) -> None:
        """The network has checked the columns, and nothing else can go wrong."""


@dataclass(frozen=True)
class Conical(LinkFunction):
    """Spiess's function, which doubles the time at capacity and then grows about linearly.

    `time = free_flow_time * (2 + sqrt(alpha**2 * (1 - ratio)**2 + b**2) - alpha * (1 - ratio) - b)`,
    with `b = (2 * alpha - 1) / (2 * alpha - 2)`.

    Args:
        alpha: The steepness, which exceeds 1, or the name of its column.
    """

    alpha: float | str = 4.0

    def delay(self, ratio: Array, links: Columns) -> Array:
        _, bend, spare, root = self._parts(ratio, links)
        return links["free_flow_time"] * np.maximum(1 + root - spare - bend, 0)

    def slope(self, ratio: Array, links: Columns) -> Array:
        alpha, _, spare, root = self._parts(ratio, links)
        return links["free_flow_time"] * alpha * (1 - spare / root)

    def curvature(self, ratio: Array, links: Columns) -> Array:
        alpha, bend, _, root = self._parts(ratio, links)
        return links["free_flow_time"] * (alpha * bend) ** 2 / root**3

    def _parts(self, ratio: Array, links: Columns) -> tuple[Array, Array, Array, Array]:
        alpha = links.parameter(self.alpha)
        bend, spare = (2 * alpha - 1) / (2 * alpha - 2), alpha * (1 - ratio)
        return alpha, bend, spare, np.hypot(spare, bend)

    def _check(self, links: Columns, where: Where) -> None:
        links.need_above(1, "alpha", self.alpha, where)


@dataclass(frozen=True)
class Akcelik(LinkFunction):
    """Akcelik's queueing delay over a period of steady demand.

    `delay = period / 4 * (ratio - 1 + sqrt((ratio - 1)**2 + 8 * j * ratio / (capacity * hours)))`.

    Args:
        j: The delay parameter, which is positive, or the name of its column.
        period: The period's length in the network's time unit.
        hours: The same length in the unit that capacity is per.
    """

    j: float | str = 0.1
    period: float = 60.0
    hours: float = 1.0

    def delay(self, ratio: Array, links: Columns) -> Array:
        return self._value(ratio * links["capacity"], links["capacity"], links)

    def slope(self, ratio: Array, links: Columns) -> Array:
        return links["capacity"] * self._slopes(ratio * links["capacity"], links["capacity"], links).flow

    def curvature(self, ratio: Array, links: Columns) -> Array:
        return (
            links["capacity"] ** 2
            * self._slopes(ratio * links["capacity"], links["capacity"], links).flow_flow
        )

    # Capacity enters apart from the ratio, so the solvers work in flow and capacity directly.
    def _value(self, flow: Array, capacity: Array, links: Columns) -> Array:
        k, root = self._parts(flow, capacity, links)
        over = flow - capacity
        return self.period / 4 / capacity * np.where(over > 0, over + root, k * flow / (root + np.abs(over)))

    def _slopes(self, flow: Array, capacity: Array, links: Columns) -> Slopes:
        k, root = self._parts(flow, capacity, links)
        root_by_flow, root_by_capacity = (flow - capacity + k / 2) / root, (capacity - flow) / root
        scale = self.period / 4 / capacity
        by_flow = scale * (1 + root_by_flow)
        by_capacity = scale * (root_by_capacity - 1) - self._value(flow, capacity, links) / capacity
        return Slopes(
            by_flow,
            by_capacity,
            scale * k * (capacity - k / 4) / root**3,
            -scale * (1 + root_by_flow * root_by_capacity) / root - by_flow / capacity,
            scale * k * flow / root**3 - 2 * by_capacity / capacity,
        )

    def _parts(self, flow: Array, capacity: Array, links: Columns) -> tuple[Array | float, Array]:
        k = 8 * (links[self.j] if isinstance(self.j, str) else self.j) / self.hours
        return k, np.sqrt((flow - capacity) ** 2 + k * flow)

    def _check(self, links: Columns, where: Where) -> None:
        links.need_above(0, "j", self.j, where)
        setting("period", self.period, positive=True)
        setting("hours", self.hours, positive=True)


class LinkTimes:
    """The delay of every link, each by its own function."""

    def __init__(self, size: int, groups: list[tuple[Array, LinkFunction, Columns]]) -> None:
        self._size, self._groups = size, groups

    def delay(self, flow: Array, capacity: Array) -> Array:
        delay = np.zeros(self._size)
        for rows, function, links in self._groups:
            delay[rows] = function._value(flow[rows], capacity[rows], links)
        return delay

    def slopes(self, flow: Array, capacity: Array) -> Slopes:
        slopes = np.zeros((len(Slopes._fields), self._size))
        for rows, function, links in self._groups:
            slopes[:, rows] = function._slopes(flow[rows], capacity[rows], links)
        return Slopes(*slopes)

    def congestible(self) -> Array:
        """Which links have a time that depends on their capacity."""
        mask = np.zeros(self._size, dtype=bool)
        for rows, _, _ in self._groups:
            mask[rows] = True
        return mask
