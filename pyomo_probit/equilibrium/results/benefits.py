"""Who gains: the change in consumer surplus, split into time and prices.

Expected cost has the link flows as its gradient. So along a straight line from the costs before to the costs
after,

    change in surplus = -integral(flows @ (value_of_time * change in times + change in prices))

where `flows` are the loading at those costs, with demand's response. The integral is Gauss and Legendre's,
with as many points as the error calls for. What has no such line, such as a new road, is left as `other`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.comparison.matching import matched_elements
from pyomo_probit.equilibrium.model.alternatives import members
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.solvers.deterministic import solve_deterministic
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.loading.interface import Replicate
from pyomo_probit.network.ids import Labels, as_index
from pyomo_probit.runtime.progress import progress

_POINTS = 2, 4, 8, 16, 32
_EXACT = 1e-5  # of the time and the prices: the remainder that will do where sampling has no error

Rates = Callable[[float], Array]
"""At a part of the way along the line: by row, the slopes of the surplus in time and in prices."""


class Zones(NamedTuple):
    """The origins of each class. `number` is by row of the alternatives."""

    labels: pd.Index
    user_class: Array
    number: Array

    @classmethod
    def of(cls, model: Model) -> "Zones":
        nodes, classes = model.roads.node_ids.given, model.pairs.classes.given
        column = model.alternatives.column
        codes = column("origin").astype(np.int64) * len(classes) + column("user_class")
        is_used = np.bincount(codes) > 0
        origin, user_class = np.divmod(np.flatnonzero(is_used), len(classes))
        labels = as_index((nodes[each] for each in origin), "origin")
        if model.classes.names:
            labels = pd.MultiIndex.from_arrays(
                [labels, as_index((classes[k] for k in user_class), "user_class")]
            )
        return cls(labels, user_class, np.cumsum(is_used)[codes] - 1)

    def total(self, by_row: Array) -> Array:
        return members(self.number, len(self.labels)) @ by_row


def split_benefits(
    before: Solution, after: Solution, of_classes: pd.DataFrame, of_zones: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By class and by zone, from the tables of the change in their surplus."""
    is_reversed = len(before.model.elements) > len(after.model.elements)
    host, other = (before, after) if is_reversed else (after, before)
    model, zones = host.model, Zones.of(host.model)
    by_class = members(zones.user_class, len(model.classes))
    known = of_classes.iloc[Labels(of_classes.index).find_all(as_index(model.classes.given))]
    total, error = (known[name].to_numpy() for name in ("change", "standard_error"))
    sign = -1 if is_reversed else 1

    parts = np.full((len(zones.labels), 2), np.nan)
    if np.isfinite(total).any():
        line = _Line(host, other)
        rates = _between_equilibria(line) if model.is_deterministic else _on_the_loading(line)
        parts = _integral(lambda part: sign * zones.total(rates(part)), by_class, total, error)
    parts[np.isnan(total)[zones.user_class]] = np.nan

    own = of_zones.iloc[Labels(of_zones.index).find_all(zones.labels)]
    zone_total = own["change"].to_numpy()
    if (
        choices := model.description.choices
    ) is not None:  # Shadow costs leave a zone no surplus of its own but the integral.
        trips = zones.total(np.r_[model.base.demand, model.alternatives.other.trips])
        left = (total - by_class @ parts.sum(axis=1)) / np.maximum(by_class @ trips, 1e-300)
        is_fixed = choices.by_class(model.classes.labels).fixed_arrivals[zones.user_class]
        zone_total = np.where(is_fixed, parts.sum(axis=1) + left[zones.user_class] * trips, zone_total)
    zone_error = np.where(np.isnan(parts[:, 0]), np.nan, own["standard_error"])
    return (
        _table(by_class @ parts, total, error, known.index),
        _table(parts, zone_total + 0 * parts[:, 0], zone_error, zones.labels),
    )


def _table(parts: Array, total: Array, error: Array, index: pd.Index) -> pd.DataFrame:
    time, prices = parts.T + 0.0
    columns = {"time": time, "prices": prices, "other": total - time - prices, "total": total}
    return pd.DataFrame(columns | {"standard_error": error}, index)


def _integral(rates: Rates, by_class: Array, total: Array, error: Array) -> Array:
    """Points are added until the remainder is within the error, or they no longer change it."""
    earlier = np.full((len(total), 2), np.inf)
    with progress("Benefits") as report:
        for count in _POINTS:
            nodes, weights = np.polynomial.legendre.leggauss(count)
            parts = np.tensordot(weights / 2, [rates((1 + node) / 2) for node in nodes], 1)
            report(f"{count} points")
            found = by_class @ parts
            allowed = np.maximum(error, _EXACT * np.abs(found).sum(axis=1))
            left = np.minimum(np.abs(total - found.sum(axis=1)), np.abs(found - earlier).max(axis=1))
            if not (left > allowed).any():
                break
            earlier = found
    return parts


class _Line:
    """From the other side's times and prices to the host's, on the host's elements.

    A link that the other side lacks keeps the host's cost. A turn or a charge that it lacks is free there.
    """

    def __init__(self, host: Solution, other: Solution) -> None:
        self.host = host
        model, design = host.model, host.design
        at = matched_elements(model, other.model)
        is_link = np.arange(len(at)) < model.elements.links.stop

        def theirs(own: Array, its: Array) -> Array:
            return np.where(at >= 0, its[..., at], own * is_link)

        classes = other.model.pairs.classes.find_all(as_index(model.classes.given))
        modes = other.model.alternatives.other.modes.find_all(as_index(model.alternatives.other.modes.given))
        self.time = theirs(host.outputs.time, other.outputs.time)
        self.start: Design = design.with_terms(
            money=theirs(design.money, other.design.money[classes]),
            fare=np.r_[other.design.fare, 0][modes],
            free_flow_time=theirs(design.free_flow_time, other.design.free_flow_time),
            capacity=np.where(at >= 0, other.design.capacity[at], design.capacity),
        )

    def on_fares(self, trips: Array) -> Array:
        """By row of the other trips, which are given."""
        return -trips * self.host.model.alternatives.fares(self.host.design.fare - self.start.fare)


def _on_the_loading(line: _Line) -> Rates:
    state, end = line.host.differentiable(), line.host.design
    model, alternatives = state.model, state.model.alternatives
    segments, time = model.segments, line.host.outputs.time - line.time
    in_time = segments.groups.in_time_units(end.money - line.start.money).ravel()
    values = np.column_stack([np.tile(time, model.layout.groups), in_time])
    is_moved = values.any(axis=0)
    start = end.with_terms(money=line.start.money, fare=line.start.fare)

    def rates(part: float) -> Array:
        design, weights = start.towards(end, part), state.loaded.weights
        costs = model.costs.at(design, line.time + part * time)
        loading = state.loading.completed(costs, weights, is_change=True)
        trips = state.travel.trips
        if model.demand_model.is_elastic:
            cost = loading.redrawn(costs, weights, Replicate(0)).at(costs, weights).expected_cost
            trips = model.demand_model.at(design, cost, state.reference.by_segment).trips
        slopes = np.zeros((len(segments), 2))
        if is_moved.any():
            slopes[:, is_moved] = loading.pair_slopes(costs, weights, values[:, is_moved])
        on_roads = -(segments.value_of_time * alternatives.on_roads(trips))[:, None] * slopes
        return np.vstack(
            [segments.total(on_roads), np.outer(line.on_fares(alternatives.off_roads(trips)), [0, 1])]
        )

    return rates


def _between_equilibria(line: _Line) -> Rates:
    """At `beta=0` the loading is not unique where routes tie, so the line runs through equilibria instead.

    Prices are integrated along it, and time is the rest of the change between its ends.
    """
    model, end = line.host.model, line.host.design
    gap = max(line.host.residual, tuning.ROUGH_GAP / 100)
    paid = (end.money - line.start.money)[:, :, None]

    def solved(part: float) -> Solution:
        return solve_deterministic(model, line.start.towards(end, part), gap, lambda note: None)

    whole = line.host.outputs.surplus - solved(0).outputs.surplus

    def rates(part: float) -> Array:
        found = solved(part)
        on_roads = -found.outputs.trips * np.nan_to_num(found.along_routes(paid)[0][:, 0])
        prices = np.r_[on_roads, line.on_fares(found.outputs.other_trips)]
        return np.column_stack([whole - prices, prices])

    return rates
