"""The straight line from one side's times and prices to the other's, and the surplus's slopes along it.

The line lies on the network of one side, the *host*. A link that the other side lacks keeps the host's cost.
A turn or a charge that it lacks is free there.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.comparison.matching import matched_elements, matched_links
from pyomo_probit.equilibrium.model.build import rebuilt
from pyomo_probit.equilibrium.model.costs import CostModel
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.elements import Elements
from pyomo_probit.equilibrium.model.inputs import as_keywords, read_values, with_values
from pyomo_probit.equilibrium.solvers.deterministic import solve_deterministic, surplus_at
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.equilibrium.solvers.solve import solve_equilibrium
from pyomo_probit.network.ids import as_index
from pyomo_probit.network.network import with_turns_listed

_GAP = 1e-7  # The relative gap of the equilibria on the line at `beta=0`, unless the host's own is wider.

Rates = Callable[[float], Array]
"""From a part of the way along the line to three columns, by row of trips.

They are the surplus's slopes in time and in prices, and the surplus itself from the same loading. The last
is NaN where it cannot check an integral of the slopes.
"""


def surplus_rates(host: Solution, other: Solution) -> Rates:
    """The slopes of the surplus along the line from the other side to the host."""
    line = _Line(host, other)
    return line.between_equilibria() if host.model.is_deterministic else line.on_the_loading()


def _with_prices_of(host: Solution, other: Solution) -> tuple[Solution, dict[Hashable, Hashable]]:
    """The host with the other side's turns and charges added as free, and the other's name for each charge.

    A turn that is free on the other side too is left out, since it costs nothing all along the line.
    Charges are the same if they are of one kind and on the same links, whatever their names.
    """
    model, roads = host.model, host.model.roads
    there = roads.link_ids.find_all(matched_links(other.model.roads, roads))
    placed, names, added = model.elements.placed_charges, {}, {}
    for name, its in other.model.elements.placed_charges.items():
        links = frozenset(there[list(its.links)].tolist()) - {-1}
        same = [
            key
            for key, own in placed.items()
            if key not in names and (own.links, own.given.settings) == (links, its.given.settings)
        ]
        if same:
            names[name if name in same else same[0]] = name
        elif links:
            names[key := f"{name}, on the other side"] = name
            added[key] = replace(its.given, links=roads.links.index[sorted(links)].tolist(), toll=0)
    listed = other.model.elements.listed_turns
    has_cost = (other.outputs.time != 0) | other.design.money.any(axis=0)
    is_paid = other.model.periods.total(has_cost & ~other.design.is_closed)[other.model.elements.turns] > 0
    ends = np.column_stack([there[listed.before], there[listed.after]])
    is_allowed = model.elements.listed_turns.u_turns | (roads.tail[ends[:, 0]] != roads.head[ends[:, 1]])
    keys = (
        tuple(roads.links.index[own].tolist()) for own in ends[is_paid & is_allowed & (ends >= 0).all(axis=1)]
    )
    turns, network = [key for key in keys if not model.elements.knows(key)], model.description.network
    if not (added or turns):
        return host, names
    network = with_turns_listed(network, turns) if turns else network
    wider = rebuilt(model, network=network, charges=model.description.charges | added)
    design = with_values(wider, wider.base, *read_values(wider, as_keywords(model, host.design)))
    return solve_equilibrium(wider, design, max(host.residual, _GAP)), names


class _Line:
    """The line's two ends: the designs `start` and `end`, and the times `time` and `time + added_time`."""

    def __init__(self, host: Solution, other: Solution) -> None:
        self.host, names = _with_prices_of(host, other)
        self.model, self.end = model, end = self.host.model, self.host.design
        at = matched_elements(model, other.model, names)
        theirs = partial(_theirs, model.elements, at)
        classes = other.model.classes.labels.find_all(as_index(model.classes.given))
        modes = other.model.alternatives.other.modes.find_all(as_index(model.alternatives.other.modes.given))
        periods = model.periods.matched(other.model.periods)[:, None]
        fares = np.pad(other.model.periods.apart(other.design.fare), (0, 1))[periods, modes].ravel()
        time = np.r_[host.outputs.time, 0][matched_elements(model, host.model)]
        self.time = theirs(time, other.outputs.time)
        self.added_time = time - self.time
        self.start = end.with_terms(money=theirs(end.money, other.design.money[classes]), fare=fares)
        self._other, self._at = other, at

    def _on_fares(self, trips: Array) -> Array:
        """The slope of the surplus in the fares, by row of the other trips, which are given."""
        return -trips * self.model.alternatives.fares(self.end.fare - self.start.fare)

    def on_the_loading(self) -> Rates:
        """The slopes from the host's loading, at the costs on the line."""
        model, state = self.model, self.host.differentiable()
        segments, alternatives, weights = model.segments, model.alternatives, state.loaded.weights
        in_time = segments.groups.in_time_units(self.end.money - self.start.money).ravel()
        values = np.column_stack([np.tile(self.added_time, model.layout.groups), in_time])
        moved = slice(1 + in_time.any())  # Each column takes time, and many schemes change no price.

        def rates(part: float) -> Array:
            design = self.start.towards(self.end, part)
            costs = model.costs.at(design, self.time + part * self.added_time)
            loading = state.loading.completed(costs, weights, is_change=True)
            slopes = np.zeros((len(segments), 2))
            cost, slopes[:, moved] = loading.costs_and_slopes(costs, weights, values[:, moved])
            travel = model.demand_model.at(design, cost, state.reference.by_segment)
            on_roads = -(segments.value_of_time * alternatives.on_roads(travel.trips))[:, None] * slopes
            on_fares = np.outer(self._on_fares(alternatives.off_roads(travel.trips)), [0, 1])
            surplus = alternatives.total_in_money(travel.surplus)
            return np.column_stack([np.vstack([segments.total(on_roads), on_fares]), surplus])

        return rates

    def between_equilibria(self) -> Rates:
        """The slopes at `beta=0`, where the loading is not unique if routes tie.

        So the prices are integrated through equilibria, and time is the rest of the change between the ends.
        The two then add up by construction, and the surplus says nothing of their error.
        """
        model, gap = self.model, max(self.host.residual, _GAP)
        paid = (self.end.money - self.start.money)[:, :, None]
        ends = (self.start, self.time), (self.end, self.time + self.added_time)
        first, last = (surplus_at(model, design, time, gap) for design, time in ends)
        is_priced = paid.any() or (self.end.fare != self.start.fare).any()
        known = {1.0: self.host.route_flows()}

        def rates(part: float) -> Array:
            if not is_priced:
                return np.outer(last - first, [1, 0, np.nan])
            start = known[min(known, key=lambda each: abs(each - part))]
            costs = _MixedTimes(**vars(model.costs), other=self._other, at_other=self._at, part=part)
            found = solve_deterministic(
                replace(model, costs=costs), self.start.towards(self.end, part), gap, start=start
            )
            known[part] = found.used
            on_roads = -found.outputs.trips * np.nan_to_num(found.along_routes(paid)[0][:, 0])
            prices = np.r_[on_roads, self._on_fares(found.outputs.other_trips)]
            return np.column_stack([last - first - prices, prices, np.nan * prices])

        return rates


@dataclass(frozen=True, eq=False)
class _MixedTimes(CostModel):
    """The host's costs, with times this `part` of the way from the other side's functions to its own.

    `at_other` is each element's position on the other side, or -1.
    """

    other: Solution
    at_other: Array
    part: float

    def time(self, design: Design, flow: Array) -> Array:
        return self._mixed(super().time(design, flow), self.other.model.costs.time(*self._there(flow)))

    def own_slopes(self, design: Design, flow: Array) -> Array:
        its = self.other.model.costs.own_slopes(*self._there(flow))
        return self._mixed(super().own_slopes(design, flow), its)

    def _there(self, flow: Array) -> tuple[Design, Array]:
        return self.other.design, np.bincount(self.at_other + 1, flow, len(self.other.model.elements) + 1)[1:]

    def _mixed(self, own: Array, its: Array) -> Array:
        return self.part * own + (1 - self.part) * _theirs(self.elements, self.at_other, own, its)


def _theirs(elements: Elements, at: Array, own: Array, its: Array) -> Array:
    """The other side's values on the host's elements. A link that it lacks has the host's, and all else 0."""
    return np.where(at >= 0, its[..., at], own * elements.are(elements.links))
