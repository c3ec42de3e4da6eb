"""Every way to travel: the pairs on the roads, and then any others that travellers may choose.

An *alternative* is one group's part of one such row, so the first alternatives are the segments.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csr_array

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
    def is_within_zone(self) -> Array:
        """By road."""
        return (self.mode == ROAD) & (self.origin == self.destination)

    @property
    def is_cut_off(self) -> Array:
        return (self.mode == ROAD) & (self.origin != self.destination)


NO_OTHER_TRIPS = OtherTrips(Labels(()), *np.zeros((4, 0), np.int64), *np.zeros((2, 0)))


def mode_keys(other_modes: pd.DataFrame, classes: Labels, nodes: Labels) -> tuple[Array, Array, Array]:
    """The numbers of the class, origin and destination in each row of a checked table of other modes."""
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


@dataclass(frozen=True, eq=False)
class Alternatives(Immutable):
    """The segments on the roads, followed by each group's part of the `other` trips.

    The *rows* are the pairs, and then the rows of the other trips. Arrays may have axes after the first.
    """

    segments: Segments
    other: OtherTrips = NO_OTHER_TRIPS

    @cached_property
    def others(self) -> Split:
        """The other trips, split among the groups."""
        return Split.of(self.other.user_class, self.segments.groups)

    def __len__(self) -> int:
        return len(self.segments) + len(self.others)

    def joined(self, of_roads: Array, of_others: Array) -> Array:
        return np.concatenate([of_roads, of_others]) if len(self.others) else of_roads

    def on_roads(self, by_alternative: Array) -> Array:
        """The part of an array by alternative that belongs to the segments."""
        return by_alternative[: len(self.segments)]

    def off_roads(self, by_alternative: Array) -> Array:
        """The sums by row of the other trips, of an array by alternative."""
        own = by_alternative[len(self.segments) :]
        return self.others.total(own) if len(own) else own

    def column(self, name: str) -> Array:
        """The number of each row's `user_class`, `origin` or `destination`."""
        return self.joined(getattr(self.segments.pairs, name), getattr(self.other, name))

    @property
    def group(self) -> Array:
        return self.joined(self.segments.group, self.others.group)

    @property
    def pce(self) -> Array:
        return self.segments.groups.pce[self.group]

    @property
    def value_of_time(self) -> Array:
        return self.segments.groups.value_of_time[self.group]

    def spread(self, by_row: Array) -> Array:
        pairs = len(self.segments.pairs)
        return self.joined(self.segments.spread(by_row[:pairs]), self.others.spread(by_row[pairs:]))

    def total(self, by_alternative: Array) -> Array:
        """The sums by row of an array by alternative. This is the transpose of `spread`."""
        return self.joined(self.segments.total(self.on_roads(by_alternative)), self.off_roads(by_alternative))

    def padded(self, by_segment: Array) -> Array:
        """An array by alternative that has these values on the roads, and 0 elsewhere."""
        return self.joined(by_segment, np.zeros((len(self.others), *by_segment.shape[1:])))

    @cached_property
    def fare_costs(self) -> coo_array:
        """The matrix of alternatives by other modes: the time that a unit of each fare is worth."""
        mode = self.others.spread(self.other.mode)
        paying = np.flatnonzero(mode != ROAD)
        entries = len(self.segments) + paying, mode[paying]
        return coo_array((1 / self.others.value_of_time[paying], entries), (len(self), len(self.other.modes)))

    def fares(self, by_mode: Array) -> Array:
        """The value of each row of the other trips, from values by mode."""
        return self._modes.T @ by_mode

    def by_mode(self, by_other_row: Array) -> Array:
        return self._modes @ by_other_row

    def by_class(self, by_other_row: Array) -> Array | float:
        return self._classes @ by_other_row if len(self.others) else 0.0

    def per_rider(self, fare: Array) -> Array:
        """The revenue that one more trip brings, by row of the other trips."""
        return self.fares(fare) + self.other.margin if len(self.others) else self.other.margin

    def revenue(self, fare: Array, trips: Array) -> Array:
        """The change in revenue from today, by row of the other trips, at these fares and trips."""
        return self.per_rider(fare) * trips - self.other.margin * self.other.trips

    @cached_property
    def _modes(self) -> csr_array:
        return members(self.other.mode, len(self.other.modes))

    @cached_property
    def _classes(self) -> csr_array:
        return members(self.other.user_class, len(self.segments.pairs.classes))


def members(owner: Array, owners: int) -> csr_array:
    """The matrix that adds up rows by their owner. A row whose owner is negative is left out."""
    rows = np.flatnonzero(owner >= 0)
    return csr_array((np.ones(len(rows)), (owner[rows], rows)), (owners, len(owner)))
