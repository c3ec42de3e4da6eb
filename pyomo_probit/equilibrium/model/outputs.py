"""What can be read off an equilibrium. Every named output is a fixed linear combination of these."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array, starts
from pyomo_probit.equilibrium.model.alternatives import members
from pyomo_probit.equilibrium.model.design import Design, indexed_name
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.errors import InputError

TOTALS = ("total_time", "revenue", "trips", "consumer_surplus", "welfare")
OF_SURPLUS = TOTALS[-2:]


class Outputs(NamedTuple):
    """The outputs of an equilibrium, or changes in them, or weights on them.

    Changes and weights have one direction a column.
    """

    flow: Array  # vehicles, by class and element
    time: Array
    revenue: Array  # this and the next by class and period
    total_time: Array
    measures: Array  # by measure and period
    trips: Array  # this and the next by pair. From here on they are far the largest, so may be left empty.
    cost: Array
    other_trips: Array  # by row of those that load no road
    surplus: Array  # by pair, and then by those rows

    def flat(self) -> Array:
        return np.concatenate([self.flow.reshape(-1, *self.time.shape[1:]), *self[1:]])

    def totals(self) -> Array:
        """The five totals, in the order of `TOTALS`."""
        time, revenue, trips, surplus = (
            part.sum(axis=0) for part in (self.total_time, self.revenue, self.trips, self.surplus)
        )
        return np.array([time, revenue, trips, surplus, surplus + revenue])

    def period_totals(self, model: Model) -> Array:
        """The five totals and then the measures, for each period in turn."""
        periods = len(model.periods)
        time, revenue = (over_classes(model, part) for part in (self.total_time, self.revenue))
        trips = members(model.pairs.period, periods) @ self.trips
        surplus = members(model.alternatives.column("period"), periods) @ self.surplus
        totals = [time, revenue, trips, surplus, surplus + revenue, *_with_period_axis(model, self.measures)]
        return np.stack(totals, axis=1).reshape(-1, *self.time.shape[1:])

    def period_link_flow(self, model: Model) -> Array:
        """The flow by period and link, in passenger car equivalents."""
        return np.tensordot(model.classes.pce, self.flow, 1)[model.elements.are(model.elements.links)]

    def link_flow(self, model: Model) -> Array:
        """The day's flow on each link, in passenger car equivalents."""
        return model.periods.total(self.period_link_flow(model))

    @classmethod
    def from_flat(cls, model: Model, flat: Array) -> Outputs:
        flow, *rest = np.split(flat, _starts(model)[1:-1])
        return cls(flow.reshape(len(model.classes), -1, *flat.shape[1:]), *rest)


def _starts(model: Model) -> Array:
    classes, elements, pairs = len(model.classes), len(model.elements), len(model.pairs)
    others = len(model.alternatives.other.trips)
    by_row = pairs, pairs, others, pairs + others
    by_period = (len(model.periods) * count for count in (classes, classes, len(model.measures)))
    return starts([classes * elements, elements, *by_period, *by_row])


def size_without_pairs(model: Model) -> int:
    """The number of entries of the flat outputs that come before those by pair."""
    return int(_starts(model)[Outputs._fields.index("trips")])


def period_sums(model: Model, rate: Array, amount: Array) -> Array:
    """The sums of `rate * amount` over the elements of each period.

    The elements are the last axis of `rate`. In `amount` they are followed by one direction a column. Any
    axes before the elements broadcast, and the result has those, then the periods, and then the directions.
    """
    periods = model.periods
    rows = periods.apart(rate, rate.ndim - 1)[..., None, :]
    return (rows @ periods.apart(amount, amount.ndim - 2))[..., 0, :]


def flattened(sums: Array) -> Array:
    """`period_sums` by class or measure, as a part of `Outputs`."""
    return sums.reshape(-1, sums.shape[-1])


def on_each_element(model: Model, weights: Array) -> Array:
    """Weights by class or measure and element, from those by class or measure and period."""
    return _with_period_axis(model, weights).repeat(model.elements.size, axis=1)


def over_day(model: Model, values: Array) -> Array:
    """The sums over the periods of an array by class or measure and period."""
    return _with_period_axis(model, values).sum(axis=1)


def over_classes(model: Model, values: Array) -> Array:
    """The sums by period of an array by class and period."""
    return _with_period_axis(model, values).sum(axis=0)


def _with_period_axis(model: Model, values: Array) -> Array:
    """An array whose first axis is by class or measure and period, with those as two axes."""
    periods = len(model.periods)
    return values.reshape(len(values) // periods, periods, *values.shape[1:])


def take_outputs(
    model: Model, design: Design, flow: Array, time: Array, trips: Array, cost: Array, surplus: Array
) -> Outputs:
    """The outputs of these flows, times and demand.

    `flow` is by group and element, `cost` is by segment, and `trips` and `surplus` (in time units) are by
    alternative.
    """
    segments, alternatives = model.segments, model.alternatives
    flow = segments.groups.total(flow)
    other_trips = alternatives.off_roads(trips)
    fares = alternatives.by_class(alternatives.revenue(design.fare, other_trips))
    return Outputs(
        flow=flow,
        time=time,
        revenue=period_sums(model, design.money, flow[:, :, None]).ravel() + fares,
        total_time=period_sums(model, time, flow[:, :, None]).ravel(),
        measures=period_sums(model, model.measures.at(time), flow[:, :, None]).sum(axis=1).ravel(),
        trips=segments.total(alternatives.on_roads(trips)),
        cost=segments.mean(cost),
        other_trips=other_trips,
        surplus=alternatives.total_in_money(surplus),
    )


def typical_sizes(model: Model, outputs: Outputs) -> Outputs:
    """Each output's size, kept above zero where it happens to vanish."""
    trips = model.base.demand.mean()
    time = trips * model.trip_cost
    money = time * model.classes.toll_per_time
    measure = trips * np.abs(model.measures.at(outputs.time)).max(axis=(1, 2), initial=1e-100).repeat(
        len(model.periods)
    )
    least = trips, model.trip_cost / 100, money, time, measure, trips, model.trip_cost, trips, money
    return Outputs(*(np.abs(part) + floor / 4 for part, floor in zip(outputs, least)))


class NamedOutput(NamedTuple):
    """One output of a block, whose value is `sum(weights * outputs.flat()[entries])`.

    A scalar has the key None.
    """

    variable: str
    key: Hashable
    entries: Array
    weights: Array | float = 1.0

    @property
    def name(self) -> str:
        return self.variable if self.key is None else indexed_name(self.variable, self.key)


class Extras(NamedTuple):
    """The outputs that a block has only on request. The last is the measure `distance`."""

    od_pairs: tuple[Hashable, ...]
    zones: tuple[Hashable, ...]
    has_distance: bool


def zone_rows(model: Model, key: Hashable) -> Array:
    """The rows of the alternatives that leave an origin, or `(origin, class)`."""
    nodes, classes, column = model.roads.node_ids, model.classes.labels, model.alternatives.column
    is_by_class = isinstance(key, tuple) and len(key) == 2 and nodes.find(key) < 0
    origin, *name = key if isinstance(key, tuple) and is_by_class else [key]
    is_own = column("origin") == nodes.find(origin)
    rows = np.flatnonzero(is_own & (column("user_class") == classes.find(*name)) if name else is_own)
    if not len(rows):
        raise InputError(f"zones names {key}, but no trips that are loaded start there.")
    if model.choices is not None and model.choices.fixed_arrivals[column("user_class")[rows]].any():
        raise InputError(
            "zone_surplus cannot be had with fixed_arrivals, where origins compete for the same places and "
            "none has a surplus of its own. Change.zones shares it out afterwards."
        )
    return rows


def list_outputs(model: Model, extras: Extras) -> list[NamedOutput]:
    """The outputs of a block."""
    at = Outputs.from_flat(model, np.arange(_starts(model)[-1]))
    periods, elements, pce = model.periods, model.elements, model.classes.pce
    flow, time = periods.apart(at.flow, 1), periods.apart(at.time)  # [class,] period, element
    revenue, total_time, measures = (
        _with_period_axis(model, own) for own in (at.revenue, at.total_time, at.measures)
    )
    all_day, hours = pce.repeat(len(periods)), periods.hours / periods.hours.sum()
    keys = list(enumerate(elements.keys.given))
    links = keys[elements.links]
    outputs = [NamedOutput("flow", link, flow[:, :, a].ravel(), all_day) for a, link in links]
    outputs += [NamedOutput("time", link, time[:, a], hours) for a, link in links]
    totals = at.total_time, at.revenue, at.trips, at.surplus, np.r_[at.surplus, at.revenue]
    outputs += [NamedOutput(name, None, entries) for name, entries in zip(TOTALS, totals)]
    outputs += [
        NamedOutput("turn_flow", key, flow[:, :, a].ravel(), all_day) for a, key in keys[elements.turns]
    ]
    outputs += [NamedOutput("payers", key, flow[:, :, a].ravel()) for a, key in keys[elements.charges]]
    other = model.alternatives.other
    for number, mode in enumerate(other.modes.given):
        own = other.mode == number
        outputs.append(NamedOutput("mode_trips", mode, at.other_trips[own], other.occupancy[own]))
    pairs = {key: model.pairs.find(key, "od_pairs") for key in extras.od_pairs}
    outputs += [NamedOutput("od_trips", key, at.trips[rows]) for key, rows in pairs.items()]
    for key, rows in pairs.items():
        demand = model.base.demand[rows] + 1e-300
        outputs.append(NamedOutput("od_cost", key, at.cost[rows], demand / demand.sum()))
    outputs += [NamedOutput("zone_surplus", key, at.surplus[zone_rows(model, key)]) for key in extras.zones]
    for k, name in enumerate(model.classes.names):
        own = model.pairs.user_class == k
        outputs += [NamedOutput("class_flow", (name, link), flow[k, :, a]) for a, link in links]
        outputs += [
            NamedOutput("class_trips", name, at.trips[own]),
            NamedOutput("class_surplus", name, at.surplus[model.alternatives.column("user_class") == k]),
        ]
        outputs.append(NamedOutput("class_revenue", name, revenue[k]))
    for p, name in enumerate(periods.names):
        outputs += [NamedOutput("period_flow", (name, link), flow[:, p, a], pce) for a, link in links]
        outputs += [NamedOutput("period_time", (name, link), time[p, a : a + 1]) for a, link in links]
        outputs += [
            NamedOutput("period_trips", name, at.trips[model.pairs.period == p]),
            NamedOutput("period_total_time", name, total_time[:, p]),
            NamedOutput("period_revenue", name, revenue[:, p]),
        ]
    return outputs + [
        NamedOutput("measure", name, measures[number])
        for number, name in enumerate(model.measures.names)
        if extras.has_distance or model.measures.is_given(name)
    ]


def output_matrix(model: Model, outputs: list[NamedOutput]) -> csr_array:
    """The matrix that gives these named outputs from `Outputs.flat()`."""
    weights = np.concatenate([output.weights * np.ones(len(output.entries)) for output in outputs])
    entries = np.concatenate([output.entries for output in outputs])
    rows = starts([len(output.entries) for output in outputs])
    return csr_array((weights, entries, rows), shape=(len(outputs), _starts(model)[-1]))
