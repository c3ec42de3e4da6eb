"""Every way to travel: the pairs on the roads, and then any others that travellers may choose.

An *alternative* is one group's part of one such row, so the first alternatives are the segments.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.pairs import Pairs, class_numbers
from pyomo_probit.equilibrium.model.segments import Segments, Split
from pyomo_probit.network.checks import refuse
from pyomo_probit.network.choices import mode_locator
from pyomo_probit.network.ids import Labels
from pyomo_probit.runtime.immutable import Immutable

ROAD = -1  # in place of the number of another mode


class OtherTrips(NamedTuple):
    """Today's trips that load no road: by other modes, within a zone, or where a scheme has left no route.

    Arrays are by row, sorted by class.
    """

    modes: Labels
    user_class: Array
    origin: Array
    destination: Array
    mode: Array
    trips: Array
    margin: Array

    @property
    def is_cut_off(self) -> Array:
        return (self.mode == ROAD) & (self.origin != self.destination)


NO_OTHER_TRIPS = OtherTrips(Labels(()), *np.zeros((4, 0), np.int64), *np.zeros((2, 0)))


def mode_keys(other_modes: pd.DataFrame, classes: Labels, nodes: Labels) -> tuple[Array, Array, Array]:
    """For each row of that checked table: the numbers of its class, origin and destination."""
    where = mode_locator(other_modes)

    def zones(end: str) -> Array:
        found = nodes.find_all(other_modes[end])
        refuse(found < 0, lambda row: f"{where(row)}: the network has no zone {other_modes[end].iloc[row]}.")
        return found

    return class_numbers(other_modes, classes, "other_modes", where), zones("origin"), zones("destination")


def other_trips(other_modes: pd.DataFrame, pairs: Pairs, nodes: Labels) -> OtherTrips:
    modes = Labels(other_modes["mode"].unique().tolist())
    by_mode = (
        *mode_keys(other_modes, pairs.classes, nodes),
        modes.find_all(other_modes["mode"]),
        other_modes["demand"].to_numpy(float),
        other_modes["margin"].to_numpy(float),
    )
    *keys, trips = pairs.set_aside
    by_road = *keys, np.full(len(trips), ROAD), trips, np.zeros(len(trips))
    columns = [np.concatenate(each) for each in zip(by_mode, by_road)]
    order = np.argsort(columns[0], kind="stable")
    return OtherTrips(modes, *(column[order] for column in columns))


class Alternatives(Immutable):
    """Arrays may have further axes after the first. *Rows* are the pairs, and then the other trips."""

    def __init__(self, pairs: Pairs, segments: Segments, other: OtherTrips) -> None:
        self._pairs, self._segments = pairs, segments
        self.other = other
        self.others = Split(other.user_class, segments.groups)

    def __len__(self) -> int:
        return len(self._segments) + len(self.others)

    def joined(self, of_roads: Array, of_others: Array) -> Array:
        return np.concatenate([of_roads, of_others]) if len(self.others) else of_roads

    def on_roads(self, by_alternative: Array) -> Array:
        """By segment."""
        return by_alternative[: len(self._segments)]

    def off_roads(self, by_alternative: Array) -> Array:
        """By row of the other trips: the total over its groups."""
        own = by_alternative[len(self._segments) :]
        return self.others.total(own) if len(own) else own

    def column(self, name: str) -> Array:
        """By row: its `user_class`, `origin` or `destination`."""
        return self.joined(getattr(self._pairs, name), getattr(self.other, name))

    @property
    def group(self) -> Array:
        return self.joined(self._segments.group, self.others.group)

    @property
    def pce(self) -> Array:
        return self._segments.groups.pce[self.group]

    @property
    def value_of_time(self) -> Array:
        return self._segments.groups.value_of_time[self.group]

    def spread(self, by_row: Array) -> Array:
        pairs = len(self._pairs)
        return self.joined(self._segments.spread(by_row[:pairs]), self.others.spread(by_row[pairs:]))

    def total(self, by_alternative: Array) -> Array:
        """By row. It is the transpose of `spread`."""
        return self.joined(
            self._segments.total(self.on_roads(by_alternative)), self.off_roads(by_alternative)
        )

    def costs(self, of_roads: Array, fare: Array | None) -> Array:
        """In time units, from the segments' own and any fares by mode. It is linear in both."""
        if not len(self.others):
            return of_roads
        if fare is None:
            return self.joined(of_roads, np.zeros((len(self.others), *of_roads.shape[1:])))
        return self.joined(of_roads, (self.others.spread(self.fares(fare)).T / self.others.value_of_time).T)

    def on_fares(self, on_costs: Array) -> Array:
        """The transpose of `costs`, for the fares."""
        return self.by_mode(self.off_roads((on_costs.T / self.value_of_time).T))

    def fares(self, by_mode: Array) -> Array:
        """By row of the other trips: its mode's value."""
        return self._modes.T @ by_mode

    def by_mode(self, by_other_row: Array) -> Array:
        return self._modes @ by_other_row

    def by_class(self, by_other_row: Array) -> Array | float:
        return self._classes @ by_other_row if len(self.others) else 0.0

    def per_rider(self, fare: Array) -> Array:
        """By row of the other trips: the revenue from one more."""
        return self.fares(fare) + self.other.margin if len(self.others) else self.other.margin

    def revenue(self, fare: Array, trips: Array) -> Array:
        """By row of the other trips. It is 0 today."""
        return self.per_rider(fare) * trips - self.other.margin * self.other.trips

    @cached_property
    def _modes(self) -> csr_array:
        return members(self.other.mode, len(self.other.modes))

    @cached_property
    def _classes(self) -> csr_array:
        return members(self.other.user_class, len(self._pairs.classes))


def members(owner: Array, owners: int) -> csr_array:
    """The matrix that adds up rows by their owner. A row whose owner is negative is left out."""
    rows = np.flatnonzero(owner >= 0)
    return csr_array((np.ones(len(rows)), (owner[rows], rows)), (owners, len(owner)))
