"""What can be read off an equilibrium. Every named output is a fixed linear combination of these."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array, starts
from pyomo_probit.equilibrium.model.design import Design, indexed_name
from pyomo_probit.equilibrium.model.model import Model

TOTALS = ("total_time", "revenue", "trips", "consumer_surplus", "welfare")


class Outputs(NamedTuple):
    """The outputs of an equilibrium, or changes in them, or weights on them.

    Changes and weights have one direction a column.
    """

    flow: Array  # vehicles, by class and element
    time: Array
    revenue: Array  # this and the next by class
    total_time: Array
    measures: Array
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

    def link_flow(self, model: Model) -> Array:
        """The total flow on each link, in passenger car equivalents."""
        return np.tensordot(model.classes.pce, self.flow, 1)[model.elements.links]

    @classmethod
    def from_flat(cls, model: Model, flat: Array) -> Outputs:
        flow, *rest = np.split(flat, _starts(model)[1:-1])
        return cls(flow.reshape(len(model.classes), -1, *flat.shape[1:]), *rest)


def _starts(model: Model) -> Array:
    classes, elements, pairs = len(model.classes), len(model.elements), len(model.pairs)
    others = len(model.alternatives.other.trips)
    by_row = pairs, pairs, others, pairs + others
    return starts([classes * elements, elements, classes, classes, len(model.measures), *by_row])


def size_without_pairs(model: Model) -> int:
    """The number of entries of the flat outputs that come before those by pair."""
    return int(_starts(model)[Outputs._fields.index("trips")])


def revenue(money: Array, vehicles: Array) -> Array:
    """The tolls that each class pays, from arrays by class and element. `vehicles` may have columns too."""
    return np.einsum("ke,ke...->k...", money, vehicles)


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
        revenue=revenue(design.money, flow) + fares,
        total_time=flow @ time,
        measures=np.tensordot(model.measures.at(time), flow),
        trips=segments.total(alternatives.on_roads(trips)),
        cost=segments.mean(cost),
        other_trips=other_trips,
        surplus=alternatives.total(alternatives.value_of_time * surplus),
    )


def typical_sizes(model: Model, outputs: Outputs) -> Outputs:
    """Each output's size, kept above zero where it happens to vanish."""
    trips = model.base.demand.mean()
    time = trips * model.trip_cost
    money = time * model.classes.toll_per_time
    measure = trips * np.abs(model.measures.at(outputs.time)).max(axis=(1, 2), initial=1e-100)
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


def list_outputs(model: Model, od_pairs: Iterable[Hashable], *, has_distance: bool) -> list[NamedOutput]:
    """The outputs of a block.

    `has_distance` says whether the distance is among them when the user has not asked for it.
    """
    at = Outputs.from_flat(model, np.arange(_starts(model)[-1]))
    links = list(enumerate(model.roads.link_ids.given))
    outputs = [NamedOutput("flow", link, at.flow[:, a], model.classes.pce) for a, link in links]
    outputs += [NamedOutput("time", link, at.time[a : a + 1]) for a, link in links]
    totals = at.total_time, at.revenue, at.trips, at.surplus, np.r_[at.surplus, at.revenue]
    outputs += [NamedOutput(name, None, entries) for name, entries in zip(TOTALS, totals)]
    keys = list(enumerate(model.elements.keys.given))
    outputs += [
        NamedOutput("turn_flow", key, at.flow[:, a], model.classes.pce)
        for a, key in keys[model.elements.turns]
    ]
    outputs += [NamedOutput("payers", key, at.flow[:, a]) for a, key in keys[model.elements.charges]]
    other = model.alternatives.other
    outputs += [
        NamedOutput("mode_trips", mode, at.other_trips[other.mode == number])
        for number, mode in enumerate(other.modes.given)
    ]
    pairs = {key: model.pairs.find(key, "od_pairs") for key in od_pairs}
    outputs += [NamedOutput("od_trips", key, at.trips[rows]) for key, rows in pairs.items()]
    for key, rows in pairs.items():
        demand = model.base.demand[rows] + 1e-300
        outputs.append(NamedOutput("od_cost", key, at.cost[rows], demand / demand.sum()))
    for k, name in enumerate(model.classes.names):
        own = model.pairs.user_class == k
        outputs += [NamedOutput("class_flow", (name, link), at.flow[k, a : a + 1]) for a, link in links]
        outputs += [
            NamedOutput("class_trips", name, at.trips[own]),
            NamedOutput("class_surplus", name, at.surplus[model.alternatives.column("user_class") == k]),
        ]
        outputs.append(NamedOutput("class_revenue", name, at.revenue[k : k + 1]))
    return outputs + [
        NamedOutput("measure", name, at.measures[number : number + 1])
        for number, name in enumerate(model.measures.names)
        if has_distance or model.measures.is_given(name)
    ]


def output_matrix(model: Model, outputs: list[NamedOutput]) -> csr_array:
    """The matrix that gives these named outputs from `Outputs.flat()`."""
    weights = np.concatenate([output.weights * np.ones(len(output.entries)) for output in outputs])
    entries = np.concatenate([output.entries for output in outputs])
    rows = starts([len(output.entries) for output in outputs])
    return csr_array((weights, entries, rows), shape=(len(outputs), _starts(model)[-1]))
