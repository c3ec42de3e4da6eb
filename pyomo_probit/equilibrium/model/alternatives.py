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
from pyomo_probit.network.periods import Periods
from pyomo_probit.runtime.immutable import Immutable

ROAD = -1  # in place of the number of another mode


class OtherTrips(NamedTuple):
    """Today's trips that load no road: by other modes, within a zone, or where a scheme has left no route.

    Arrays are by row, sorted by class. `trips` and `margin` count the vehicles that these people would fill,
    so that all alternatives are in one unit. `occupancy` is the people for each of those.
    """

    modes: Labels
    user_class: Array
    period: Array
    origin: Array
    destination: Array
    mode: Array
    trips: Array
    margin: Array
    occupancy: Array

    @property
    def is_within_zone(self) -> Array:
        """Whether each row is of trips by road that stay within their zone."""
        return (self.mode == ROAD) & (self.origin == self.destination)

    @property
    def is_cut_off(self) -> Array:
        return (self.mode == ROAD) & (self.origin != self.destination)

    def as_counted(self, trips: Array) -> Array:
        """The trips by row as their user counts them: vehicles on the roads, and people by other modes."""
        return trips * np.where(self.mode == ROAD, 1, self.occupancy)


NO_OTHER_TRIPS = OtherTrips(Labels(()), *np.zeros((5, 0), np.int64), *np.zeros((3, 0)))


def mode_keys(other_modes: pd.DataFrame, classes: Labels, periods: Periods, nodes: Labels) -> list[Array]:
    """The numbers of the class, period, origin and destination in each row of a checked table of modes."""
    where = mode_locator(other_modes)
    periods.refuse_shared_names(other_modes["mode"].unique(), "mode")

    def zones(end: str) -> Array:
        found = nodes.find_all(other_modes[end])
        refuse(found < 0, lambda row: f"{where(row)}: the network has no zone {other_modes[end].iloc[row]}.")
        return found

    user_class = class_numbers(other_modes, classes, "other_modes", where)
    return [
        user_class,
        periods.of_rows(other_modes, "other_modes", where),
        zones("origin"),
        zones("destination"),
    ]


def other_trips(other_modes: pd.DataFrame, pairs: Pairs, nodes: Labels, occupancy: Array) -> OtherTrips:
    """The other modes' trips, and the road trips that are set aside. `occupancy` is by class."""
    modes = Labels(other_modes["mode"].unique().tolist())
    keys = mode_keys(other_modes, pairs.classes, pairs.periods, nodes)
    by_mode = (
        *keys,
        modes.find_all(other_modes["mode"]),
        other_modes["demand"].to_numpy(float) / occupancy[keys[0]],
        other_modes["margin"].to_numpy(float) * occupancy[keys[0]],
    )
    *keys, trips = pairs.set_aside
    by_road = *keys, np.full(len(trips), ROAD), trips, np.zeros(len(trips))
    columns = [np.concatenate(each) for each in zip(by_mode, by_road)]
    columns.append(occupancy[columns[0]])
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
        """The number of each row's `user_class`, `period`, `origin` or `destination`."""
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

    def total_in_money(self, in_time: Array) -> Array:
        """The sums by row of amounts of time by alternative, each at its own value of time."""
        return self.total(self.value_of_time * in_time)

    def padded(self, by_segment: Array) -> Array:
        """An array by alternative that has these values on the roads, and 0 elsewhere."""
        return self.joined(by_segment, np.zeros((len(self.others), *by_segment.shape[1:])))

    @cached_property
    def fare_costs(self) -> coo_array:
        """The matrix of alternatives by fares: the time that a unit of each fare is worth."""
        fare, worth = self.others.spread(self._fare), self.others.spread(self.other.occupancy)
        paying = np.flatnonzero(fare >= 0)
        entries = len(self.segments) + paying, fare[paying]
        return coo_array(
            ((worth / self.others.value_of_time)[paying], entries), (len(self), self._riders.shape[0])
        )

    def fares(self, by_fare: Array) -> Array:
        """What a vehicle's worth of people pays, by row of the other trips. Fares are by period and mode."""
        return self._riders.T @ by_fare

    def riders(self, other_trips: Array) -> Array:
        """The people who travel, by period and mode, from the other trips. It is the transpose of `fares`."""
        return self._riders @ other_trips

    def by_mode(self, by_other_row: Array) -> Array:
        """The sums by period and mode."""
        return members(self._fare, self._riders.shape[0]) @ by_other_row

    def by_class(self, by_other_row: Array) -> Array | float:
        """The sums by class and period."""
        return self._classes @ by_other_row if len(self.others) else 0.0

    @cached_property
    def class_and_period(self) -> Array:
        """The place of each row of the other trips in an array by class and period."""
        return self.segments.pairs.periods.layer(self.other.user_class, self.other.period)

    def per_rider(self, fare: Array) -> Array:
        """The revenue that one more trip brings, by row of the other trips."""
        return self.fares(fare) + self.other.margin if len(self.others) else self.other.margin

    def revenue(self, fare: Array, trips: Array) -> Array:
        """The change in revenue from today, by row of the other trips, at these fares and trips."""
        return self.per_rider(fare) * trips - self.other.margin * self.other.trips

    @cached_property
    def _fare(self) -> Array:
        """The number of the fare that each row of the other trips pays, or -1 on the roads."""
        other = self.other
        return np.where(other.mode == ROAD, -1, other.period * len(other.modes) + other.mode)

    @cached_property
    def _riders(self) -> csr_array:
        fares = len(self.segments.pairs.periods) * len(self.other.modes)
        matrix = members(self._fare, fares)
        matrix.data *= self.other.occupancy[matrix.indices]
        return matrix

    @cached_property
    def _classes(self) -> csr_array:
        pairs = self.segments.pairs
        return members(self.class_and_period, len(pairs.classes) * len(pairs.periods))


def members(owner: Array, owners: int) -> csr_array:
    """The matrix that adds up rows by their owner. A row whose owner is negative is left out."""
    rows = np.flatnonzero(owner >= 0)
    return csr_array((np.ones(len(rows)), (owner[rows], rows)), (owners, len(owner)))
