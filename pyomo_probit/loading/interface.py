"""The loading: the one interface between route-choice statistics and everything above them.

A loading is a smooth, concave function from a vector of *costs* to each pair's expected minimum
perceived cost `S`. Link flows are the gradient of `sum(trips * S)`, so the equilibrium, its
sensitivities and its Hessians need nothing but derivatives of `S`, up to the third.

A loading is frozen: it is built for some costs, its *anchor*, and evaluating never changes it. Far from
the anchor it stops standing for the true probit, which `staleness` and `uncovered` measure, and `refreshed`
returns a new one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from pyomo_probit.arrays import Array
from pyomo_probit.loading.problem import LoadingProblem
from pyomo_probit.loading.route_set import RouteFlows

Same = TypeVar("Same")


class Flows(Protocol):
    """The values of a loading at given costs."""

    @property
    def expected_cost(self) -> Array: ...

    @property
    def weights(self) -> Array:
        """The trips assigned to each pair."""

    @property
    def gradient(self) -> Array:
        """The gradient of `sum(weights * S)` in the costs. Its `mean` part is the link flows."""

    def carrying(self: Same, weights: Array) -> Same:
        """The values with these trips making the same choices.

        Demand needs `expected_cost` before it can give the trips.
        """


class Loaded(Flows, Protocol):
    """The values with their derivatives. `changes` and `weights_change` hold one direction a column."""

    def slope(self, changes: Array) -> Array:
        """The change in `S`."""

    def tangent(self, weights: Array, changes: Array, weights_change: Array | None = None) -> Array:
        """The change in the gradient of `sum(weights * S)`."""

    def second_slope(self, along: Array, changes: Array) -> Array:
        """The mixed second derivative of `S`, in `along` and each of `changes`."""

    def third(self, along: Array, changes: Array) -> Array:
        """The mixed second derivative of `gradient`, in `along` and each of `changes`."""

    def time_hessian(self, weights: Array) -> Array:
        """The Hessian of `sum(weights * S)` in the link times, which all classes share."""

    def time_diagonal(self, weights: Array) -> Array:
        """The diagonal of `time_hessian`, at least roughly."""

    def pair_costs(self) -> Array:
        """`S`, with more care for each single pair than derivatives could afford."""

    def route_flows(self) -> RouteFlows | None:
        """None if it lists no routes."""

    def along_routes(self, values: Array) -> tuple[Array, Array]:
        """Sums along the routes, of columns of values by group and element."""

    def spread_along_routes(self, values: Array) -> Array:
        """The deviation between each pair's draws in the sums of `along_routes`.

        It is 1 everywhere if the loading takes no notice of `emphasis`.
        """


class Traits(NamedTuple):
    """What solvers need to know of a loading."""

    name: str  # "routes" or "all"; this and the next three are only for reports
    reason: str  # why it was chosen
    errors: str
    remedy: str  # what a user can do if it leaves trips uncovered
    reach: float  # how far a link's cost should move between refreshes
    design_tolerance: float  # the relative gradient that a design is worth optimising to
    matrix_cost: float  # forming and factoring `H` takes as long as this many products with it
    slope_error: float = 0.01  # the relative change in a design's gradient when it is sampled again
    noise: Array | float = 0.0  # by element, in car equivalents: the flow's sampling error, if measured
    least_fraction: float = 1.0  # of its draws: a replicate cannot have fewer
    is_smoothed: bool = False  # whether its replicates share a bias that an exact replicate lacks
    pools_pairs: bool = False  # whether the slopes of pairs' costs are right only in their sum


class Footprint(NamedTuple):
    """Estimates of the memory that a loading takes, in bytes."""

    sample: float  # for each sample that is kept
    working: float  # for taking a new sample, with the three that any design run holds


class Replicate(NamedTuple):
    """Another set of draws. Number 0 is the loading's own, and the others are independent of it."""

    number: int
    fraction: float = 1.0  # of the draws
    is_exact: bool = False  # whether to trade noise for as little bias as can be had
    has_slopes: bool = False  # whether it has derivatives too, which are then as noisy as its draws are few


class Step(NamedTuple):
    """A move from the costs at which a loading is taken as exact to those at which it is used."""

    now: Array  # the costs there, and the trips assigned
    weights: Array
    costs: Array  # the step in the costs, and the part of it that a design made
    by_design: Array
    flow: Array  # by element, from here on: the step in the flow
    total_time: Array  # that in the time, times the greater flow: a link that has emptied may fill again
    slope: Array  # of the time in the flow
    marginal_delay: Array
    change: Array | None  # in the costs since the baseline, if what is wanted is a change from that


class Sampler(Protocol):
    def at(self, costs: Array, weights: Array) -> Flows: ...


class Loading(Protocol):
    """A frozen sample of route choice, which gives flows and their derivatives at any costs.

    `weights` are the trips assigned to each pair at the given costs, as nearly as they are known.
    """

    @property
    def lists_routes(self) -> bool:
        """Whether it chooses among listed routes, and does not search the network in each draw."""

    @property
    def problem(self) -> LoadingProblem: ...

    @property
    def anchor(self) -> Array: ...

    @property
    def traits(self) -> Traits: ...

    @property
    def footprint(self) -> Footprint: ...

    @property
    def draws(self) -> float:
        """The mean number for each origin or pair of each group, in the full sample."""

    @property
    def is_small(self) -> bool:
        """Whether it has only a few of the draws, for finding the right costs cheaply."""

    def at(self, costs: Array, weights: Array) -> Loaded: ...

    def varying(self, entries: Array, pairs: Array, *, daganzo: bool = False) -> Loading:
        """A loading that is also differentiable in these deviations and floors, and in these pairs' demand.

        With `daganzo`, the Jacobian of the shares comes from Daganzo's formula.
        """

    def with_pair_slopes(self) -> Loading:
        """A loading with the same values that gives each pair its own slopes, as variable demand needs."""

    def with_trace(self, trace: float) -> Loading:
        """The loading in which no link's error is less than this share of a trip's.

        It is the same loading if its values do not jump between links that have no error.
        """

    def staleness(self, step: Step) -> float:
        """The loading's error after this step, in units of what the sampling error hides."""

    def offset(self, costs: Array) -> Array:
        """How far from these costs the draws chose the routes that its values there come from."""

    def completed(self, costs: Array, weights: Array, *, is_change: bool) -> Loading:
        """A loading with any routes that this one lacks at these costs; this one itself if it lacks none."""

    def extends(self, earlier: Loading) -> bool:
        """Whether it only adds routes to that one, and so serves wherever that did."""

    def uncovered(self, costs: Array, effort: float = 1.0) -> Array:
        """The share of each pair's draws whose best perceived route the loading does not hold."""

    def refreshed(self: Same, costs: Array, weights: Array, *, is_small: bool = False) -> Same:
        """The loading anchored at these costs. If a small one would save little, it has all the draws."""

    def costs_and_slopes(self, costs: Array, weights: Array, values: Array) -> tuple[Array, Array]:
        """Each pair's `S` however far from the anchor, and its change for columns of changes in the means."""

    def mismatch(self, demand: Array) -> float:
        """The sampling error with this demand, over that of draws which were shared out for it."""

    def variance_ratio(self, fraction: float) -> float:
        """The sample's variance, over that of a replicate with this fraction of its draws."""

    def for_checking(self, costs: Sequence[Array]) -> Loading:
        """A loading whose replicates have next to no bias at any of these costs, or else this one itself.

        Equilibria that are replicated on it share their draws, whichever routes their own samples list.
        """

    def redrawn(self, costs: Array, weights: Array, replicate: Replicate) -> Sampler:
        """A sampler under the replicate's other draws, which is good only at these costs."""

    def replicates(self, costs: Array, weights: Array, replicates: Sequence[Replicate]) -> Iterator[Sampler]:
        """`redrawn` for replicates that differ only in their numbers, and so can share some work."""

    def recorded(self) -> dict[str, Any]:
        """The plain data from which `stored.restored_loading` makes the same loading again."""
