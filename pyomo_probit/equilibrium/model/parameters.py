"""The design parameters. Each adds linearly to one term of a `Design`, and the cost model does the rest."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.sparse import csc_array, eye_array

from pyomo_probit.arrays import Array, owners
from pyomo_probit.equilibrium.model.costs import TimeSlopes
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.stranded import cut_off, refuse_stranded
from pyomo_probit.errors import InputError, warn
from pyomo_probit.network.checks import listing, refuse

_COST_SCALE = 1 / 4  # Of a mean trip's cost: a change in a link's cost that moves flow without emptying it.

PARAMETERS: dict[str, Parameter] = {}
"""By keyword. Defining a subclass with a `keyword` adds it."""


class Situation(NamedTuple):
    """What the size of a step depends on, at one equilibrium."""

    model: Model
    design: Design
    reach: float  # the loading's
    costs: Array  # by pair, with 0 for one that is cut off
    slopes: TimeSlopes


class Parameter:
    """A design keyword, whose values add linearly to one term.

    They are by element unless a subclass says otherwise, and the defaults suit a cost in time units.
    """

    keyword: ClassVar[str]
    term: ClassVar[str]
    words: ClassVar[str] = ""  # what a report calls it, if not its keyword
    keyed_by: ClassVar[str] = "link id"
    is_discrete: ClassVar[bool] = False  # whether it is 0 or 1, with no derivative
    requirement: ClassVar[str] = "not be negative"  # what `least` stands for, in an error

    def __init_subclass__(cls) -> None:
        if "keyword" in vars(cls):
            PARAMETERS[cls.keyword] = cls()

    def base(self, model: Model) -> Array:
        """The parameter's values in the network as it is."""
        return np.zeros(len(model.elements))

    def values(self, model: Model, design: Design) -> Array:
        return design.values[self.keyword] if self.keyword in design.values else self.base(model)

    def stated(self, model: Model, design: Design) -> dict[str, Array]:
        """The parameter's values, under the words that a report uses. Two designs differ where these do."""
        return {self.words or self.keyword.replace("_", " "): self.values(model, design)}

    def effect(self, model: Model) -> csc_array | None:
        """The entries of its term by its values; None for the identity. Every class feels it alike."""
        term = model.base.terms[self.term]
        return None if term.ndim == 1 else _on_each_class(model, np.ones(len(term)))

    def find(self, model: Model, key: Hashable) -> list[tuple[Hashable, int]]:
        """The values that a user's key stands for: each one's own key and position.

        Values that have the same key, as those of a link do in each period, are set together.
        """
        return model.elements.named(key, self.keyword, has_time=self.term != "money")

    def key(self, model: Model, position: int) -> Hashable:
        """The user's key for the value at this position alone."""
        return model.elements.key(position)

    def subject(self, model: Model, position: int) -> str:
        return f"{self.keyword} of {model.elements.name(position)}"

    def least(self, model: Model, design: Design, *, searched: bool) -> Array | float:
        """The lowest values that have an equilibrium. `searched` says whether routes are found by search."""
        return 0.0

    def check(self, model: Model, design: Design, *, searched: bool, slack: float) -> None:
        """Refuse values that mean nothing. A solver may stray below `least` by `slack` times the scale."""
        least = self.least(model, design, searched=searched) - slack * self.scale(model)
        self.need(model, design, self.values(model, design) >= least, self.requirement)

    def need(self, model: Model, design: Design, holds: Array, requirement: str) -> None:
        values = self.values(model, design)

        def message(at: int) -> str:
            value = f"{values[at]:g}{self.beside(model, design, at)}"
            return f"{self.subject(model, at)} is {value}; it must {requirement}."

        refuse(~holds, message)

    def beside(self, model: Model, design: Design, position: int) -> str:
        """The words that an error adds about any other value that shares the blame."""
        return ""

    def lower_bound(self, model: Model) -> Array | float:
        """The lower bound that the parameter's Pyomo variables start with."""
        return np.minimum(self.base(model), 0)

    def scale(self, model: Model) -> Array | float:
        """A change in the parameter that matters without being drastic."""
        return _COST_SCALE * model.trip_cost

    def span(self, at: Situation) -> Array | float:
        """How far above its lower bound the parameter can matter."""
        return self.values(at.model, at.design) + 4 * self.scale(at.model)

    def step_limit(self, at: Situation) -> Array | float:
        """How far it may move in the first round of a design.

        A loading that never goes stale still limits a cost to a mean trip's, lest one step land on the
        plateau where a link is so dear that no one uses it and nothing has a slope.
        """
        return at.reach


class Price(Parameter):
    """A parameter in money, which is a subsidy if it is negative.

    By default each class pays `toll_factor` times it.
    """

    term = "money"
    requirement = "not make its cost negative, since routes are found by search and a cycle could pay"

    def effect(self, model: Model) -> csc_array:
        return _on_each_class(model, model.classes.toll_factor)

    def unit(self, model: Model) -> Array | float:
        """The price that costs its most sensitive typical payer one unit of time."""
        return model.classes.toll_per_time

    def least(self, model: Model, design: Design, *, searched: bool) -> Array | float:
        if not searched:
            return -math.inf
        groups = model.segments.groups
        lowest = np.searchsorted(groups.user_class, range(len(model.classes)))  # each class's first group
        free_flow = model.layout.table(model.costs.if_open(design, design.free_flow_time))
        room = np.where(model.classes.banned, np.inf, (groups.value_of_time[:, None] * free_flow)[lowest])
        effect = csc_array(self.effect(model))
        is_paid = effect.data > 0
        spare = np.full(effect.shape[1], np.inf)
        by_entry = room.ravel()[effect.indices[is_paid]] / effect.data[is_paid]
        np.minimum.at(spare, owners(effect.indptr)[is_paid], by_entry)
        return self.values(model, design) - spare - 1e-12 * self.scale(model)

    def scale(self, model: Model) -> Array | float:
        return super().scale(model) * self.unit(model)

    def span(self, at: Situation) -> Array | float:
        staying = at.design.no_travel_cost
        dearest = staying[~at.model.costs.is_cut_off(staying)].max(initial=0)
        return max(4 * at.costs.max(), dearest) * self.unit(at.model)

    def step_limit(self, at: Situation) -> Array | float:
        return super().step_limit(at) * self.unit(at.model)


class Toll(Price):
    keyword = "toll"

    def base(self, model: Model) -> Array:
        return model.elements.column("toll")

    def beside(self, model: Model, design: Design, position: int) -> str:
        by_class = (
            PARAMETERS["class_toll"].values(model, design).reshape(model.classes.toll.shape)[:, position]
        )
        names = model.pairs.classes.given
        return "".join(
            f", with a class_toll of {own:g} for class {name}"
            for name, own in zip(names, by_class)
            if own < 0
        )


class ClassToll(Price):
    """A toll by class and element, which that class alone pays, in full."""

    keyword = "class_toll"
    keyed_by = "(class, link id)"

    def base(self, model: Model) -> Array:
        return model.classes.toll.ravel()

    def effect(self, model: Model) -> csc_array:
        return eye_array(model.classes.toll.size, format="csc")

    def stated(self, model: Model, design: Design) -> dict[str, Array]:
        by_class = self.values(model, design).reshape(model.classes.toll.shape)
        return {
            f"toll on top for {'all' if name is None else name}": own
            for name, own in zip(model.classes.given, by_class)
        }

    def unit(self, model: Model) -> Array:
        return np.repeat(model.classes.value_of_time, len(model.elements))

    def find(self, model: Model, key: Hashable) -> list[tuple[Hashable, int]]:
        classes = model.pairs.classes
        if not model.classes.names:
            raise InputError("class_toll needs user classes. Without any, use toll.")
        scope = model.periods.scope(key)
        if not isinstance(own := scope.key, tuple) or len(own) < 2:
            raise InputError(f"class_toll has the key {key!r}, which is not a pair (class, link id).")
        if (number := classes.find(own[0])) < 0:
            raise InputError(f"class_toll names class {own[0]}, but there are only {listing(classes.given)}.")
        size, found = (
            model.elements.size,
            super().find(model, scope.named(own[1] if len(own) == 2 else own[1:])),
        )
        return [
            (scope.named(self._all_day_key(model, number, at % size)), number * len(model.elements) + at)
            for _, at in found
        ]

    def key(self, model: Model, position: int) -> Hashable:
        number, period, at = np.unravel_index(
            position, (len(model.classes), len(model.periods), model.elements.size)
        )
        return model.periods.keyed(int(period), self._all_day_key(model, int(number), int(at)))

    def _all_day_key(self, model: Model, user_class: int, element: int) -> Hashable:
        own = model.elements.keys.given[element]
        return model.pairs.classes.given[user_class], *(own if isinstance(own, tuple) else [own])

    def subject(self, model: Model, position: int) -> str:
        number, at = divmod(position, len(model.elements))
        return f"{super().subject(model, at)} for class {model.pairs.classes.given[number]}"

    def beside(self, model: Model, design: Design, position: int) -> str:
        toll = PARAMETERS["toll"].values(model, design)[position % len(model.elements)]
        return f", with a toll of {toll:g}" if toll else ""


class AddedCapacity(Parameter):
    keyword = "added_capacity"
    term = "capacity"

    def stated(self, model: Model, design: Design) -> dict[str, Array]:
        capacity, elements = design.capacity.copy(), model.elements
        capacity[elements.are(elements.turns)] *= elements.all_day(elements.listed_turns.has_delay)
        return {"capacity": capacity}

    def least(self, model: Model, design: Design, *, searched: bool) -> Array:
        least = np.full(len(model.elements), -math.inf)
        congestible = model.elements.times.congestible()
        least[congestible] = -model.base.capacity[congestible]
        return least

    def check(self, model: Model, design: Design, *, searched: bool, slack: float) -> None:
        has_room = self.values(model, design) > self.least(model, design, searched=searched)
        self.need(model, design, has_room, "leave the link some capacity")

    def scale(self, model: Model) -> Array:
        return np.where(model.base.capacity > 0, model.base.capacity, 1.0) / 4

    def step_limit(self, at: Situation) -> Array | float:
        """What moves the link's time by the loading's reach, between a quarter and four times capacity."""
        capacity = at.design.capacity
        return np.clip(at.reach / (np.abs(at.slopes.capacity.first) + 1e-300), capacity / 4, 4 * capacity + 1)


class WholeTerm(Parameter):
    """A parameter whose values are the whole of its term, and not something added to it."""

    def base(self, model: Model) -> Array:
        return model.base.terms[self.term]


class FreeFlowTime(WholeTerm):
    """A link's free-flow time.

    Designing it leaves the link's delay and variance as they were, and moves the floor of its errors.
    """

    keyword = term = "free_flow_time"
    words = "free-flow time"


class Variance(WholeTerm):
    """The variance of the first class's error on a link. The others keep their ratio to it."""

    keyword = term = "variance"

    def stated(self, model: Model, design: Design) -> dict[str, Array]:
        return {"added variance": design.variance - model.base.variance}

    def find(self, model: Model, key: Hashable) -> list[tuple[Hashable, int]]:
        if model.is_deterministic or not model.perception.has_link_errors:
            raise InputError("variance can be designed only in a probit problem with beta above 0.")
        return super().find(model, key)

    def check(self, model: Model, design: Design, *, searched: bool, slack: float) -> None:
        super().check(model, design, searched=searched, slack=0.0)

    def lower_bound(self, model: Model) -> Array:
        """A bound just clear of zero, where the deviation has no derivative."""
        return model.base.variance / 1000

    def scale(self, model: Model) -> Array:
        return model.base.variance / 2

    def step_limit(self, at: Situation) -> Array | float:
        return _share_of_itself(at, at.design.variance / 2)


class OfPair(WholeTerm):
    keyed_by = "(origin, destination)"

    def find(self, model: Model, key: Hashable) -> list[tuple[Hashable, int]]:
        rows = model.pairs.find(key, self.keyword)
        if len(set(model.pairs.user_class[rows])) > 1:
            raise InputError(
                f"{self.keyword}: several classes travel {key}. Write (origin, destination, class)."
            )
        return [(key, row) for row in rows]

    def key(self, model: Model, position: int) -> Hashable:
        return model.pairs.key(position)

    def subject(self, model: Model, position: int) -> str:
        return f"{self.keyword} of the pair ({listing(model.pairs.index[position])})"


class Demand(OfPair):
    """A pair's demand, which weights the loading and changes no cost."""

    keyword = term = "demand"

    def stated(self, model: Model, design: Design) -> dict[str, Array]:
        """Nothing, since a comparison states these trips together with those that load no road."""
        return {}

    def find(self, model: Model, key: Hashable) -> list[tuple[Hashable, int]]:
        if model.has_choices:
            raise InputError(
                "demand is not a design keyword in a problem with_choices, whose travellers choose their own "
                "pairs. State other trips with replace(demand=...)."
            )
        return super().find(model, key)

    def scale(self, model: Model) -> Array:
        return np.maximum(model.base.demand, model.base.demand.mean() / 10) / 4

    def step_limit(self, at: Situation) -> Array | float:
        demand = at.design.demand
        return _share_of_itself(at, np.maximum(demand, demand.mean()) / 4)


class NoTravelCost(OfPair):
    """A pair's cost of staying home. Designing it leaves the variance of that option as it was."""

    keyword = term = "no_travel_cost"

    def stated(self, model: Model, design: Design) -> dict[str, Array]:
        cost = design.no_travel_cost
        return {"no_travel_cost": np.where(model.costs.is_cut_off(cost), np.nan, cost)}

    def find(self, model: Model, key: Hashable) -> list[tuple[Hashable, int]]:
        if not model.layout.has_no_travel:
            raise InputError("no_travel_cost can be designed only if the demand has a no_travel_cost column.")
        found = super().find(model, key)
        for _, row in found:
            if model.costs.is_cut_off(model.base.no_travel_cost[row]):
                raise InputError(
                    f"{self.subject(model, row)} is blank, so it cannot be designed. Give it a value."
                )
        return found

    def step_limit(self, at: Situation) -> Array | float:
        return _without_rerouting(at)


class Fare(WholeTerm):
    """The change in what one person's trip by another mode pays, by period and mode. Every class pays it."""

    keyword = term = "fare"
    keyed_by = "mode"
    words = "change in fare"

    def find(self, model: Model, key: Hashable) -> list[tuple[Hashable, int]]:
        modes = model.alternatives.other.modes
        if not modes:
            raise InputError("fare needs other modes. Give them with with_choices(other_modes=...).")
        scope = model.periods.scope(key)
        if (number := modes.find(scope.key)) < 0:
            raise InputError(f"fare names the mode {key}, but other_modes has only {listing(modes.given)}.")
        positions = [period * len(modes) + number for period in scope.numbers]
        if not model.alternatives.riders(model.alternatives.other.trips)[positions].any():
            warn(f"The mode {key} has no trips today, so no one can choose it, and its fare changes nothing.")
        return [(scope.named(modes.given[number]), position) for position in positions]

    def key(self, model: Model, position: int) -> Hashable:
        modes = model.alternatives.other.modes
        return model.periods.keyed(position // len(modes), modes.given[position % len(modes)])

    def subject(self, model: Model, position: int) -> str:
        modes = model.alternatives.other.modes
        return f"fare of {modes.given[position % len(modes)]}{model.periods.during(position // len(modes))}"

    def least(self, model: Model, design: Design, *, searched: bool) -> float:
        return -math.inf

    def lower_bound(self, model: Model) -> float:
        return -math.inf

    def scale(self, model: Model) -> Array | float:
        return super().scale(model) * model.classes.value_of_time.min()

    def step_limit(self, at: Situation) -> Array | float:
        return _without_rerouting(at) * at.model.classes.value_of_time.min()


class Built(WholeTerm):
    """Whether a link or turn is open.

    One that is not costs so much more than any route that no draw ever takes it.
    """

    keyword = term = "built"
    is_discrete = True

    def stated(self, model: Model, design: Design) -> dict[str, Array]:
        return {"open": ~design.is_closed}

    def check(self, model: Model, design: Design, *, searched: bool, slack: float) -> None:
        is_closed = design.is_closed
        self.need(model, design, np.abs(design.built - ~is_closed) <= slack, "be 0 or 1")
        if is_closed.any():
            closed = map(model.elements.key, np.flatnonzero(is_closed & ~model.base.is_closed).tolist())
            refuse_stranded(model, design, cut_off(model, design), f"these are not built: {listing(closed)}")

    def scale(self, model: Model) -> float:
        return 1.0

    def step_limit(self, at: Situation) -> float:
        return 1.0


def _on_each_class(model: Model, factors: Array) -> csc_array:
    """The effect of a value by element on a term by class and element."""
    size, classes = len(model.elements), len(factors)
    entries = np.add.outer(np.arange(size), size * np.arange(classes)).ravel()
    return csc_array((np.tile(factors, size), entries, classes * np.arange(size + 1)))


def _without_rerouting(at: Situation) -> float:
    """A step limit for a cost that changes no route's standing, which a frozen loading follows further."""
    return at.reach + at.model.trip_cost / 2


def _share_of_itself(at: Situation, share: Array) -> Array | float:
    """A step limit for what is not a cost: this share, and more where the loading has a long reach."""
    return share * (1 + 10 * at.reach / at.model.trip_cost)
