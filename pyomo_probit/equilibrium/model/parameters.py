"""The design parameters. Each class holds all that the solvers know of one of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.loading.paths import least_costs
from pyomo_probit.network.checks import listing, refuse
from pyomo_probit.network.design import Design, Input

if TYPE_CHECKING:
    from pyomo_probit.equilibrium.derivatives.sensitivity import Adjoint, Tangent
    from pyomo_probit.equilibrium.model.model import Model
    from pyomo_probit.equilibrium.solvers.state import State

_COST_SCALE = 1 / 4  # Of a mean trip's cost: a change in a link's cost that moves flow without emptying it.


class Parameter:
    """Arrays are by link, or by pair if `by_pair`. The defaults suit a cost in time units."""

    keyword: ClassVar[str]
    by_pair: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False  # whether it is 0 or 1, with no derivative
    requirement: ClassVar[str] = "not be negative"  # what `least` stands for, in an error

    def base(self, model: Model) -> Array:
        """Its values in the network as it is."""
        return np.zeros(model.links)

    def check_designable(self, model: Model) -> None:
        """Refuse a model in which it means nothing."""

    def least(self, model: Model, design: Design, *, searched: bool) -> Array | float:
        """The lowest values that have an equilibrium. `searched` says whether routes are found by search."""
        return 0.0

    def check(self, model: Model, design: Design, *, searched: bool, slack: float) -> None:
        """Refuse values that mean nothing. A solver may stray below `least` by `slack` times the scale."""
        least = self.least(model, design, searched=searched) - slack * self.scale(model)
        self.need(model, design, design[self.keyword] >= least, self.requirement)

    def lower_bound(self, model: Model) -> Array | float:
        """The bound that its Pyomo variables start with."""
        return 0.0

    def scale(self, model: Model) -> Array | float:
        """A change that matters without being drastic."""
        return _COST_SCALE * model.trip_cost

    def span(self, state: State) -> Array | float:
        """How far above its lower bound it can matter."""
        return state.design[self.keyword] + 4 * self.scale(state.model)

    def step_limit(self, state: State) -> Array | float:
        """How far it may move in the first round of a design.

        A loading that never goes stale still limits a cost to a mean trip's, lest one step land on the
        plateau where a link is so dear that no one uses it and nothing has a slope.
        """
        reach = state.loading.traits.reach
        if math.isinf(reach):
            return max(float(_finite_costs(state).mean()), state.model.trip_cost)
        return reach

    def add_costs(self, model: Model, values: Array, costs: Array) -> None:
        """Add its part of a loading's costs, apart from the link times."""

    def add_cost_changes(self, model: Model, design: Design, change: Array, changes: Array) -> None:
        """The derivative of `add_costs`, one direction a column. As it stands, it is for a linear one."""
        self.add_costs(model, change, changes)

    def time_change(self, state: State, change: Array) -> Array | float:
        """How the link times move at fixed flows, one direction a column."""
        return 0.0

    def curvature(self, state: State, change: Array, tangent: Tangent, adjoint: Adjoint) -> Array | None:
        """What its own second derivatives add to a Hessian: `change.T` times this, plus its transpose."""
        return None

    def error_entries(self, state: State, item: Input) -> Array:
        """The entries of the costs through which this input shapes the errors."""
        return np.zeros(0, np.int64)

    def subject(self, model: Model, position: int) -> str:
        if self.by_pair:
            return f"{self.keyword} of the pair ({listing(model.pairs.index[position])})"
        return f"{self.keyword} of link {model.roads.link_ids.given[position]}"

    def need(self, model: Model, design: Design, holds: Array, requirement: str) -> None:
        values = design[self.keyword]
        refuse(~holds, lambda i: f"{self.subject(model, i)} is {values[i]:g}; it must {requirement}.")


class Toll(Parameter):
    """In money. A negative one is a subsidy."""

    keyword = "toll"
    requirement = "not make the link's cost negative, since routes are found by search"

    def base(self, model: Model) -> Array:
        return model.roads.column("toll")

    def least(self, model: Model, design: Design, *, searched: bool) -> Array | float:
        if not searched or not model.toll_weight.any():
            return -math.inf
        return -(design.free_flow_time + model.distance_cost) * model.money

    def scale(self, model: Model) -> Array | float:
        return super().scale(model) * model.money

    def span(self, state: State) -> float:
        dearest = max(4 * _finite_costs(state).max(), state.design.no_travel_cost.max(initial=0))
        return dearest * state.model.money

    def step_limit(self, state: State) -> Array | float:
        return super().step_limit(state) * state.model.money

    def add_costs(self, model: Model, values: Array, costs: Array) -> None:
        model.by_class(costs[model.layout.mean])[:] += np.multiply.outer(model.toll_weight, values)


class AddedCapacity(Parameter):
    keyword = "added_capacity"

    def least(self, model: Model, design: Design, *, searched: bool) -> Array:
        return np.where(model.times.congestible(), -model.capacity, -math.inf)

    def check(self, model: Model, design: Design, *, searched: bool, slack: float) -> None:
        has_room = design.added_capacity > self.least(model, design, searched=searched)
        self.need(model, design, has_room, "leave the link some capacity")

    def scale(self, model: Model) -> Array:
        return np.where(model.capacity > 0, model.capacity, 1.0) / 4

    def step_limit(self, state: State) -> Array | float:
        """What moves the link's time by the loading's reach, between a quarter and four times capacity."""
        reach = state.loading.traits.reach
        if math.isinf(reach):
            return math.inf
        capacity = state.model.capacity + state.design.added_capacity
        return np.clip(reach / (np.abs(state.slopes.capacity) + 1e-300), capacity / 4, 4 * capacity + 1)

    def time_change(self, state: State, change: Array) -> Array:
        return state.slopes.capacity[:, None] * change

    def curvature(self, state: State, change: Array, tangent: Tangent, adjoint: Adjoint) -> Array | None:
        mixed, own = state.slopes.flow_capacity[:, None], state.slopes.capacity_capacity[:, None]
        return adjoint.time[:, None] * (mixed * tangent.flow + own * change / 2)


class FreeFlowTime(Parameter):
    """It leaves the link's delay and variance as they were, and moves the floor of its errors."""

    keyword = "free_flow_time"

    def base(self, model: Model) -> Array:
        return model.roads.column("free_flow_time")

    def add_costs(self, model: Model, values: Array, costs: Array) -> None:
        model.by_class(costs[model.layout.floor])[:] += values

    def time_change(self, state: State, change: Array) -> Array:
        return change

    def error_entries(self, state: State, item: Input) -> Array:
        return state.model.layout.of_link(state.model.layout.floor, item.position)


class Variance(Parameter):
    """That of the first class. The others keep their ratio to it."""

    keyword = "variance"

    def base(self, model: Model) -> Array:
        return model.variance

    def check_designable(self, model: Model) -> None:
        if model.is_deterministic or not model.perception.has_link_errors:
            raise InputError("variance can be designed only in a probit problem with beta above 0.")

    def check(self, model: Model, design: Design, *, searched: bool, slack: float) -> None:
        super().check(model, design, searched=searched, slack=0.0)

    def lower_bound(self, model: Model) -> Array:
        """Clear of zero, where the deviation has no derivative."""
        return model.variance / 1000

    def scale(self, model: Model) -> Array:
        return model.variance / 2

    def step_limit(self, state: State) -> Array | float:
        return _share_of_itself(state, state.design.variance / 2)

    def add_costs(self, model: Model, values: Array, costs: Array) -> None:
        model.by_class(costs[model.layout.deviation])[:] += np.sqrt(model.variance_ratio * values)

    def add_cost_changes(self, model: Model, design: Design, change: Array, changes: Array) -> None:
        model.by_class(changes[model.layout.deviation])[:] += self._slope(model, design)[:, :, None] * change

    def curvature(self, state: State, change: Array, tangent: Tangent, adjoint: Adjoint) -> Array | None:
        model = state.model
        on_variance = model.by_class(adjoint.costs[model.layout.deviation]) * self._slope(model, state.design)
        second = -on_variance.sum(axis=0) / (2 * np.maximum(state.design.variance, 1e-300))
        return second[:, None] * change / 2

    def error_entries(self, state: State, item: Input) -> Array:
        if state.design.variance[item.position] <= 0:
            raise InputError(f"variance of link {item.key} is 0, where it has no derivative. Start above 0.")
        return state.model.layout.of_link(state.model.layout.deviation, item.position)

    @staticmethod
    def _slope(model: Model, design: Design) -> Array:
        """d deviation / d variance, by class and link."""
        return np.sqrt(model.variance_ratio / np.where(design.variance > 0, design.variance, np.inf)) / 2


class Demand(Parameter):
    """It weights the loading and changes no cost."""

    keyword = "demand"
    by_pair = True

    def base(self, model: Model) -> Array:
        return model.pairs.columns["demand"]

    def scale(self, model: Model) -> Array:
        return np.maximum(model.base.demand, model.base.demand.mean() / 10) / 4

    def step_limit(self, state: State) -> Array | float:
        demand = state.design.demand
        return _share_of_itself(state, np.maximum(demand, demand.mean()) / 4)


class NoTravelCost(Parameter):
    """It leaves the variance of not travelling as it was."""

    keyword = "no_travel_cost"
    by_pair = True

    def base(self, model: Model) -> Array:
        return model.pairs.columns.get("no_travel_cost", np.zeros(0))

    def check_designable(self, model: Model) -> None:
        if not model.layout.has_no_travel:
            raise InputError("no_travel_cost can be designed only if the demand has a no_travel_cost column.")

    def step_limit(self, state: State) -> Array | float:
        """It changes no route's standing against another, so a frozen loading follows it further."""
        return (
            super().step_limit(state) + math.isfinite(state.loading.traits.reach) * state.model.trip_cost / 2
        )

    def add_costs(self, model: Model, values: Array, costs: Array) -> None:
        costs[model.layout.no_travel] += values


class Built(Parameter):
    """A link that is not built costs so much more than any route that no draw ever takes it."""

    keyword = "built"
    is_discrete = True

    def base(self, model: Model) -> Array:
        return np.ones(model.links)

    def check(self, model: Model, design: Design, *, searched: bool, slack: float) -> None:
        is_open = design.built > 1 / 2
        self.need(model, design, np.abs(design.built - is_open) <= slack, "be 0 or 1")
        if is_open.all() or model.layout.has_no_travel:
            return
        stranded = design.demand * model.share(np.full(len(model.pairs), model.closed_cost))
        if not stranded.any():
            return
        cost = np.where(model.setting.banned | ~np.tile(is_open, len(model.pce)), np.inf, 1.0)
        if (routes := model.given_routes) is None:
            least = least_costs(model.setting.graph, model.setting.origins, cost)
        else:
            least = np.minimum.reduceat(routes.sums(model.setting, cost), routes.pair_start[:-1])
        refuse(
            np.isinf(least) & (stranded > 0),
            lambda row: (
                f"{model.pairs.where(row)}: {design.demand[row]:g} trips have no route, since these links "
                f"are not built: {listing(model.roads.links.index[~is_open])}. "
                "Build one, or give the demand a no_travel_cost."
            ),
        )

    def scale(self, model: Model) -> float:
        return 1.0

    def step_limit(self, state: State) -> float:
        return 1.0

    def add_costs(self, model: Model, values: Array, costs: Array) -> None:
        """The cost grows in large steps if gridlock ever brings the other links near it."""
        if (is_closed := values < 1 / 2).any():
            means = model.by_class(costs[model.layout.mean])
            rival = max(10 * np.abs(means).sum() / model.closed_cost, 1.0)
            means[:, is_closed] += model.closed_cost * 1000 ** np.ceil(np.log10(rival) / 3)

    def add_cost_changes(self, model: Model, design: Design, change: Array, changes: Array) -> None:
        pass


def _finite_costs(state: State) -> Array:
    """By pair, with 0 for one that is cut off."""
    return np.where(state.model.is_cut_off(state.expected_cost), 0, np.abs(state.expected_cost))


def _share_of_itself(state: State, share: Array) -> Array | float:
    """A step limit for what is not a cost: this share, and more where the loading has a long reach."""
    reach = state.loading.traits.reach
    return math.inf if math.isinf(reach) else share * (1 + 10 * reach / state.model.trip_cost)


PARAMETERS: dict[str, Parameter] = {
    each.keyword: each()
    for each in (Toll, AddedCapacity, FreeFlowTime, Variance, Demand, NoTravelCost, Built)
}


def by_input(inputs: Sequence[Input], measure: Callable[[Parameter], Array | float]) -> Array:
    """Each input's entry in what `measure` says of its parameter."""
    measured = {keyword: measure(PARAMETERS[keyword]) for keyword in {item.keyword for item in inputs}}
    entries = ((np.asarray(measured[item.keyword]), item.position) for item in inputs)
    return np.array([values[position] if values.ndim else values for values, position in entries], float)
