"""What can be read off an equilibrium. Every output is a fixed linear combination of these."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array, starts
from pyomo_probit.equilibrium.system import System
from pyomo_probit.network.design import Design, indexed_name

TOTALS = ("total_time", "revenue", "trips", "consumer_surplus", "welfare")


class Readings(NamedTuple):
    """Values, or changes in them, or weights on them. The last two have one direction a column."""

    flow: Array  # vehicles, by class and link
    time: Array
    trips: Array  # this and the next two by pair
    cost: Array
    surplus: Array
    revenue: Array  # by class
    total_time: Array  # by class

    def flat(self) -> Array:
        return np.concatenate([self.flow.reshape(-1, *self.time.shape[1:]), *self[1:]])

    @classmethod
    def from_flat(cls, system: System, flat: Array) -> Readings:
        flow, *rest = np.split(flat, _starts(system)[1:-1])
        return cls(system.by_class(flow), *rest)


def _starts(system: System) -> Array:
    classes, pairs = len(system.pce), len(system.pairs)
    return starts([classes * system.links, system.links, pairs, pairs, pairs, classes, classes])


def take_readings(
    system: System, design: Design, flow: Array, time: Array, trips: Array, cost: Array
) -> Readings:
    per_trip = system.demand_function.surplus(cost, system.pairs.columns)
    surplus = system.value_of_time[system.pairs.user_class] * design.demand * per_trip
    return Readings(flow, time, trips, cost, surplus, system.toll_factor * (flow @ design.toll), flow @ time)


class Output(NamedTuple):
    """`sum(weights * readings.flat()[entries])`. A scalar has the key None."""

    variable: str
    key: Hashable
    entries: Array
    weights: Array | float = 1.0

    @property
    def name(self) -> str:
        return self.variable if self.key is None else indexed_name(self.variable, self.key)


def list_outputs(system: System, od_pairs: Iterable[Hashable] = (), *, by_link: bool = True) -> list[Output]:
    at = Readings.from_flat(system, np.arange(_starts(system)[-1]))
    links = list(enumerate(system.network._link_ids.given)) if by_link else []
    outputs = [Output("flow", link, at.flow[:, a], system.pce) for a, link in links]
    outputs += [Output("time", link, at.time[a : a + 1]) for a, link in links]
    totals = at.total_time, at.revenue, at.trips, at.surplus, np.r_[at.surplus, at.revenue]
    outputs += [Output(name, None, entries) for name, entries in zip(TOTALS, totals)]
    pairs = {key: system.pairs.find(key, "od_pairs") for key in od_pairs}
    outputs += [Output("od_trips", key, at.trips[rows]) for key, rows in pairs.items()]
    for key, rows in pairs.items():
        demand = system.base.demand[rows] + 1e-300
        outputs.append(Output("od_cost", key, at.cost[rows], demand / demand.sum()))
    for k, name in enumerate(system.pairs.classes.given if system.has_classes else ()):
        own = system.pairs.user_class == k
        outputs += [Output("class_flow", (name, link), at.flow[k, a : a + 1]) for a, link in links]
        outputs += [
            Output("class_trips", name, at.trips[own]),
            Output("class_surplus", name, at.surplus[own]),
        ]
        outputs.append(Output("class_revenue", name, at.revenue[k : k + 1]))
    return outputs


def output_matrix(system: System, outputs: list[Output]) -> csr_array:
    """Outputs by readings."""
    weights = np.concatenate([output.weights * np.ones(len(output.entries)) for output in outputs])
    entries = np.concatenate([output.entries for output in outputs])
    rows = starts([len(output.entries) for output in outputs])
    return csr_array((weights, entries, rows), shape=(len(outputs), _starts(system)[-1]))
