"""The loading: the one interface between route-choice statistics and everything above them.

A loading is a smooth, concave function from a vector of *costs* to each pair's expected minimum
perceived cost `S`. Link flows are the gradient of `sum(trips * S)`, so the equilibrium, its
sensitivities and its Hessians need nothing but derivatives of `S`, up to the third.

Its draws and its support (routes, or the links open to each draw) are frozen: evaluating never
changes a loading, and `refreshed` returns a new one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pyomo_probit.arrays import Array, owners
from pyomo_probit.errors import InputError
from pyomo_probit.loading.paths import Graph, Origins

DENSE_LINKS = 400  # the most for which `H` is ever formed in full

Share = Callable[[Array], Array]
"""From each pair's expected cost to the share of its demand that is assigned."""


class Layout:
    """The parts of a cost vector. The first three have an entry per class and link, class by class."""

    def __init__(self, classes: int, links: int, no_travel_pairs: int) -> None:
        self.classes, self.links = classes, links
        size = classes * links
        self.mean = slice(0, size)
        self.deviation = slice(size, 2 * size)  # of the link's perception error
        self.floor = slice(2 * size, 3 * size)  # where errors are censored, they stop at minus this
        self.no_travel = slice(3 * size, 3 * size + no_travel_pairs)
        self.size = self.no_travel.stop
        self.has_no_travel = no_travel_pairs > 0

    def shapes_errors(self) -> Array:
        """A mask of the entries that shape the errors rather than shift a mean."""
        mask = np.zeros(self.size, dtype=bool)
        mask[self.deviation] = mask[self.floor] = True
        return mask


@dataclass(frozen=True)
class Setting:
    """What every loading of one problem shares. Pairs are sorted by class, then by origin."""

    graph: Graph
    origins: Origins
    layout: Layout
    banned: Array  # by class and link
    no_travel_deviation: Array
    demand: Array  # Draws are shared out by this, so that a design cannot move them.
    seed: int
    draws: int | None
    memory_limit: float
    logit_scale: float | None = None

    @property
    def pair_offset(self) -> Array:
        """Where each pair's class begins among the link costs."""
        return self.origins.offset[owners(self.origins.pair_start)]

    def afford(self, size: float, what: str, remedy: str) -> None:
        if size > self.memory_limit:
            raise InputError(
                f"{what} would need about {size / 1e9:.3g} GB, over the memory_limit of "
                f"{self.memory_limit / 1e9:.3g} GB. {remedy}, or raise memory_limit."
            )


class Loaded(Protocol):
    """A loading at given costs. `changes` and `weights_change` hold one direction a column."""

    expected_cost: Array
    weights: Array  # demand * share(expected_cost)
    gradient: Array  # of sum(weights * S); its `mean` part is the link flows

    def slope(self, changes: Array) -> Array:
        """The change in `S`."""

    def tangent(self, weights: Array, changes: Array, weights_change: Array | None = None) -> Array:
        """The change in the gradient of `sum(weights * S)`."""

    def time_hessian(self, weights: Array, layout: Layout) -> Array:
        """The Hessian of `sum(weights * S)` in the link times, which all classes share."""

    def third(self, along: Array, changes: Array) -> tuple[Array, Array]:
        """Mixed second derivatives, in `along` and each of `changes`, of `S` and of `gradient`."""

    def flows_through(self, selected: Array) -> Array:
        """Link flows of the trips that use a link, for each column of indicators."""


class Loading(Protocol):
    @property
    def name(self) -> str:
        """Either "routes" or "all"."""

    @property
    def anchor(self) -> Array:
        """The costs that it was built for."""

    @property
    def reach(self) -> float:
        """How far a link's cost should move before a refresh; infinite if the support cannot grow."""

    @property
    def forgets(self) -> bool:
        """Whether a refresh replaces the support, rather than adding to it."""

    @property
    def tolerated(self) -> float:
        """The uncovered share of trips that calls for no refresh."""

    @property
    def design_tolerance(self) -> float:
        """The relative gradient that a design is worth optimising to."""

    @property
    def is_cheap(self) -> bool:
        """Whether `H` is worth forming in full."""

    def at(self, costs: Array, demand: Array, share: Share | None = None) -> Loaded: ...

    def varying(self, mask: Array) -> Loading:
        """The same function, also differentiable in these deviations and floors."""

    def uncovered(self, costs: Array, demand: Array, effort: float = 1.0) -> float:
        """The share of trips whose best perceived route is outside the support."""

    def outgrown(self, costs: Array) -> bool:
        """Whether the support may be wrong for some link or pair, however few trips that concerns."""

    def refreshed(self, costs: Array) -> Loading:
        """The loading renewed for these costs."""

    def widened(self) -> Loading:
        """The same, keeping more unlikely routes, for when costs swing past its margin."""

    def pilot(self) -> Loading:
        """A cheap, noisy version, for finding costs worth building on."""

    def completed(self, loaded: Loaded, costs: Array, full: Loading) -> Loading:
        """The `full` loading, rebuilt with what this pilot of it found at these costs."""

    def redrawn(self, costs: Array, replicate: int, fraction: float = 1.0) -> Loading:
        """The same, for use at these costs, with independent draws and this fraction of their number."""
