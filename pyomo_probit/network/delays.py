"""Link time functions: `time = free_flow_time + delay(flow, capacity)`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy.interpolate import PchipInterpolator
from scipy.special import expit

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import Columns, Where, check_separate, check_slope, refuse, setting

_STEP = 1e-3  # of the argument: five-point differences are then good to about ten digits


class CapacitySlopes(NamedTuple):
    """Derivatives of each link's time: in its capacity, then in that and its load, then twice in it."""

    first: Array
    mixed: Array
    second: Array


class LinkFunction:
    """A link's delay as a function of `ratio = flow / capacity`. Subclass it to add your own.

    Define `delay(ratio, links)`, and its derivatives `slope` and `curvature` with the same arguments.
    `links` maps the name of each column of the link table to an array, and its `capacity` includes what a
    design adds. The delay is in time units, is added to the free-flow time, and must not fall as the ratio
    rises. It may depend on the link's own ratio alone. That, and the derivatives, are checked when the
    network is built.
    """

    def delay(self, ratio: Array, links: Columns) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define delay(ratio, links).")

    def slope(self, ratio: Array, links: Columns) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define slope(ratio, links).")

    def curvature(self, ratio: Array, links: Columns) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define curvature(ratio, links).")

    def _check(self, links: Columns, where: Where) -> None:
        """Refuse arguments of its own that mean nothing."""


def delay_at_capacity(links: Columns) -> Array:
    """Each link's delay under BPR when its flow is its capacity."""
    return links["delay"] if "delay" in links else links["b"] * links["free_flow_time"]


@dataclass(frozen=True)
class BPR(LinkFunction):
    """`delay * ratio ** power`, from the links' own columns. This is the default."""

    def delay(self, ratio: Array, links: Columns) -> Array:
        return delay_at_capacity(links) * ratio ** links["power"]

    def slope(self, ratio: Array, links: Columns) -> Array:
        power = links["power"]
        return delay_at_capacity(links) * power * self._finite_power(ratio, power - 1)

    def curvature(self, ratio: Array, links: Columns) -> Array:
        power = links["power"]
        return delay_at_capacity(links) * power * (power - 1) * self._finite_power(ratio, power - 2)

    @staticmethod
    def _finite_power(ratio: Array, power: Array) -> Array:
        return np.where(power < 0, np.maximum(ratio, 1e-12), ratio) ** power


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
        k, root = self._parts(ratio, links)
        return self.period / 4 * np.where(ratio > 1, ratio - 1 + root, k * ratio / (root + np.abs(ratio - 1)))

    def slope(self, ratio: Array, links: Columns) -> Array:
        k, root = self._parts(ratio, links)
        return self.period / 4 * (1 + (ratio - 1 + k / 2) / root)

    def curvature(self, ratio: Array, links: Columns) -> Array:
        k, root = self._parts(ratio, links)
        return self.period / 4 * k * (1 - k / 4) / root**3

    def _parts(self, ratio: Array, links: Columns) -> tuple[Array, Array]:
        k = 8 * (links[self.j] if isinstance(self.j, str) else self.j) / (links["capacity"] * self.hours)
        return k, np.sqrt((ratio - 1) ** 2 + k * ratio)

    def _check(self, links: Columns, where: Where) -> None:
        links.need_above(0, "j", self.j, where)
        setting("period", self.period, positive=True)
        setting("hours", self.hours, positive=True)


@dataclass(frozen=True)
class GiveWay(LinkFunction):
    """The junction delay of TNTP's asymmetric networks: `scale * log(1 + exp(steepness * (ratio - 1)))`.

    Args:
        steepness: A positive number, or the name of its column.
        scale: In time units, likewise.
    """

    steepness: float | str = 0.8
    scale: float | str = 5

    def delay(self, ratio: Array, links: Columns) -> Array:
        return links.parameter(self.scale) * np.logaddexp(0, links.parameter(self.steepness) * (ratio - 1))

    def slope(self, ratio: Array, links: Columns) -> Array:
        steepness = links.parameter(self.steepness)
        return links.parameter(self.scale) * steepness * expit(steepness * (ratio - 1))

    def curvature(self, ratio: Array, links: Columns) -> Array:
        steepness = links.parameter(self.steepness)
        return self.slope(ratio, links) * steepness * expit(steepness * (1 - ratio))

    def _check(self, links: Columns, where: Where) -> None:
        links.need_above(0, "steepness", self.steepness, where)
        links.need_above(0, "scale", self.scale, where)


TABLE_RATIOS = np.r_[np.arange(96) / 32, np.geomspace(3, 1000, 48)]
"""The ratios of load to capacity at which a `Tabulated` function has its values."""


@dataclass(frozen=True, eq=False, repr=False)
class Tabulated(LinkFunction):
    """A monotone cubic through each link's delays, which stands for a function that a file cannot hold.

    `delays` are by `TABLE_RATIOS` and row, and the column `delay_row` gives each link its row.
    """

    delays: Array

    def delay(self, ratio: Array, links: Columns) -> Array:
        return self._derivative(0, ratio, links)

    def slope(self, ratio: Array, links: Columns) -> Array:
        return np.maximum(self._derivative(1, ratio, links), 0)

    def curvature(self, ratio: Array, links: Columns) -> Array:
        return self._derivative(2, ratio, links)

    def _derivative(self, order: int, ratio: Array, links: Columns) -> Array:
        ratio = np.minimum(ratio, TABLE_RATIOS[-1])
        piece = np.searchsorted(TABLE_RATIOS[1:-1], ratio, "right")
        cubic = polynomial.polyder(self._cubics[::-1, piece, links["delay_row"].astype(int)], order)
        return polynomial.polyval(ratio - TABLE_RATIOS[piece], cubic, tensor=False)

    @cached_property
    def _cubics(self) -> Array:
        return PchipInterpolator(TABLE_RATIOS, self.delays).c

    def __repr__(self) -> str:
        return "a table of your own function's delays"


class MissingFunction(LinkFunction):
    """A stand-in for the user's own link function, in a network that was loaded without that."""

    def delay(self, ratio: Array, links: Columns) -> Array:
        raise InputError("This network was saved with a link_function of your own. Pass it to load again.")

    slope = curvature = delay


def check_link_function(function: LinkFunction, links: Columns, where: Where) -> None:
    function._check(links, where)
    if type(function).__module__ == __name__:
        return
    name = f"link function {type(function).__name__}"
    ones = np.ones(len(links["capacity"]))

    def every_part(by: Array) -> Array:
        own = links.with_capacity(by * links["capacity"])
        return function.delay(by, own) + function.slope(by, own) + function.curvature(by, own)

    check_separate(every_part, 0.93 * ones, name, where)
    for point in (0.37, 0.93, 1.61):
        ratio = point * ones
        delay, slope, curvature = (
            part(ratio, links) * ones for part in (function.delay, function.slope, function.curvature)
        )
        refuse(
            ~((delay >= 0) & (slope >= 0)),
            lambda row: f"{where(row)}: the link function's delay is negative or falls with flow.",
        )
        check_slope(lambda r: function.delay(r, links), slope, ratio, "link function's slope", where)
        check_slope(lambda r: function.slope(r, links), curvature, ratio, "link function's curvature", where)


class LinkTimes(NamedTuple):
    """The delay of every link by its own function, given the *load* that the function sees."""

    groups: list[tuple[Array, LinkFunction, Columns]]
    factor: float = 1.0  # on every delay

    def delay(self, load: Array, capacity: Array) -> Array:
        return self._each("delay", 0, load, capacity)

    def slope(self, load: Array, capacity: Array) -> Array:
        return self._each("slope", 1, load, capacity)

    def curvature(self, load: Array, capacity: Array) -> Array:
        return self._each("curvature", 2, load, capacity)

    def by_capacity(self, load: Array, capacity: Array) -> CapacitySlopes:
        """Capacity acts through the ratio, and directly if a function reads it. That part is differenced."""
        size = np.where(capacity > 0, capacity, 1.0)
        ratio = load / size
        slope, curvature = self.slope(load, capacity), self.curvature(load, capacity)
        direct, twice = differences(lambda by: self.delay(by * load, by * capacity))
        on_slope = differences(lambda by: by * self.slope(by * load, by * capacity))[0] / size
        mixed = on_slope - ratio * curvature - slope / size
        second = twice / size**2 + ratio * (slope / size - on_slope - mixed)
        return CapacitySlopes(direct / size - ratio * slope, mixed, second)

    def congestible(self) -> Array:
        """The positions of the links whose time depends on their capacity."""
        return np.concatenate([np.zeros(0, int), *(rows for rows, _, _ in self.groups)])

    def moved(self, positions: Array) -> "LinkTimes":
        """A copy whose links are at these positions."""
        return LinkTimes([(positions[rows], *rest) for rows, *rest in self.groups])  # type: ignore[misc]

    def _each(self, part: str, order: int, load: Array, capacity: Array) -> Array:
        """The derivative of this order in the load."""
        found = np.zeros(len(load))
        for rows, function, links in self.groups:
            own = capacity[rows]
            found[rows] = getattr(function, part)(load[rows] / own, links.with_capacity(own)) / own**order
        return self.factor * found


def differences(function: Callable[[float], Array]) -> tuple[Array, Array]:
    """A function's first two derivatives at 1, by finite differences."""
    middle = function(1.0)
    far_below, below, above, far_above = (function(1 + n * _STEP) - middle for n in (-2, -1, 1, 2))
    first = (8 * (above - below) - (far_above - far_below)) / (12 * _STEP)
    return first, (16 * (above + below) - (far_above + far_below)) / (12 * _STEP**2)
