"""Who gains: the change in consumer surplus, split into time and prices.

Expected cost has the link flows as its gradient. So along a straight line from the costs before to the costs
after,

    change in surplus = -integral(flows @ (value_of_time * change in times + change in prices))

where `flows` are the loading at those costs, with demand's response. `cost_line.py` gives that integrand.
What has no such line, such as a new road, is left as `other`.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, vstack

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.alternatives import members
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.results.cost_line import Rates, surplus_rates
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.errors import AccuracyWarning, warn
from pyomo_probit.network.ids import Labels, as_index
from pyomo_probit.runtime.progress import progress

ROADS = "roads"  # as a mode

_MOST_PIECES = 128  # A toll of a billion times a trip's cost takes about forty.
_EXACT = 1e-5  # of the time and the prices: the remainder that will do where sampling has no error
_SETTLED = 2e-4  # The same for what halving the pieces changed, which far exceeds the error that it leaves.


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


class Benefits(NamedTuple):
    """The tables of benefits by class, by zone, by period and by mode."""

    classes: pd.DataFrame
    zones: pd.DataFrame
    periods: pd.DataFrame
    modes: pd.DataFrame


def split_benefits(before: Solution, after: Solution, changes: Mapping[str, pd.DataFrame]) -> Benefits:
    """The benefits, given the tables of the `differences` between the two sides."""
    of_classes, of_zones, of_periods = (changes[name] for name in ("classes", "zones", "periods"))
    sizes = [(len(side.model.roads.links), len(side.model.elements)) for side in (before, after)]
    is_reversed = sizes[0] > sizes[1]
    host, other = (before, after) if is_reversed else (after, before)
    model, zones = host.model, Zones.of(host.model)
    by_class = members(zones.user_class, len(model.classes))
    known = of_classes.iloc[Labels(of_classes.index).find_all(as_index(model.classes.given))]
    total, error = (known[name].to_numpy() for name in ("change", "standard_error"))
    sign = -1 if is_reversed else 1
    of_rows = vstack([members(zones.number, len(zones.labels)), _periods(model), _modes(model)], "csr")

    parts = np.full((of_rows.shape[0], 2), np.nan)
    if np.isfinite(total).any():
        rates = surplus_rates(host, other)
        rounding = 1e-10 * model.trip_cost * model.base.demand.sum() * model.classes.value_of_time
        judged = members(
            np.r_[zones.user_class, np.full(len(parts) - len(zones.labels), -1)], len(model.classes)
        )
        parts = _integral(lambda part: sign * (of_rows @ rates(part)), judged, np.fmax(error, rounding))
    parts, period_parts, mode_parts = np.split(
        parts, np.cumsum([len(zones.labels), len(model.periods.names)])
    )
    parts[np.isnan(total)[zones.user_class]] = np.nan

    own = of_zones.iloc[Labels(of_zones.index).find_all(zones.labels)]
    zone_total = own["change"].to_numpy()
    if model.choices is not None:  # Shadow costs leave a zone no surplus of its own but the integral.
        trips = zones.total(np.r_[model.base.demand, model.alternatives.other.trips])
        left = (total - by_class @ parts.sum(axis=1)) / np.maximum(by_class @ trips, 1e-300)
        is_fixed = model.choices.fixed_arrivals[zones.user_class]
        zone_total = np.where(is_fixed, parts.sum(axis=1) + left[zones.user_class] * trips, zone_total)
    zone_error = np.where(np.isnan(parts[:, 0]), np.nan, own["standard_error"])
    surplus = of_periods.reindex([(name, "consumer_surplus") for name in model.periods.names])
    period_total, period_error = (surplus[name].to_numpy(float) for name in ("change", "standard_error"))
    period_parts[:] += 0 * total.sum()  # They mean nothing unless every class's do.
    return Benefits(
        _table(by_class @ parts, total, error, known.index),
        _table(parts, zone_total + 0 * parts[:, 0], zone_error, zones.labels),
        _table(period_parts, period_total, period_error, model.periods.index),
        _by_mode(model, parts.sum(axis=0), mode_parts[:, 1], changes),
    )


def _by_mode(model: Model, parts: Array, fares: Array, changes: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The benefits by mode, from all travellers' time and prices, and the worth of each other mode's fare.

    Another mode's cost changes by its fare alone, so the roads have all the rest. A fare's worth is about its
    change times the mean of the riders before and after, which gives it an error.
    """
    modes, surplus = as_index(model.alternatives.other.modes.given), changes["totals"].loc["consumer_surplus"]
    riders, fares = changes["modes"].reindex(modes), fares + 0 * parts.sum()
    errors = (
        np.abs(fares) * riders["standard_error"] / (riders["before"] + riders["after"]).clip(lower=1e-300)
    )
    return _table(
        np.vstack([parts - [0, fares.sum()], np.outer(fares, [0, 1])]),
        np.r_[surplus["change"] - fares.sum(), fares],
        np.r_[surplus["standard_error"], errors],
        as_index([f"{ROADS} " if ROADS in modes else ROADS, *modes], "mode"),
    )


def _modes(model: Model) -> csr_array:
    """The matrix that adds up the rows of the alternatives by other mode."""
    other = model.alternatives.other
    return members(np.r_[np.full(len(model.pairs), -1), other.mode], len(other.modes))


def _periods(model: Model) -> csr_array:
    """The matrix that adds up the rows of the alternatives by named period."""
    return members(model.alternatives.column("period"), len(model.periods))[: len(model.periods.names)]


def _table(parts: Array, total: Array, error: Array, index: pd.Index) -> pd.DataFrame:
    time, prices = parts.T + 0.0
    columns = {"time": time, "prices": prices, "other": total - time - prices, "total": total}
    return pd.DataFrame(columns | {"standard_error": error}, index)


def _integral(rates: Rates, by_class: csr_array, error: Array) -> Array:
    """The integral of the slopes from 0 to 1, by Simpson's rule, halving whichever piece is the least sure.

    That rule reads both ends of a piece, so it sees a flow that stops anywhere within it. It ends when each
    class's parts add up to the change in its surplus between the line's ends, or have settled, to within its
    `error`. The ends come from the same loading as the slopes, so sampling error does not prolong it.
    """
    rate = cache(rates)
    total = by_class @ (rate(1.0) - rate(0.0))[:, 2]

    def simpson(low: float, high: float) -> Array:
        return (high - low) / 6 * (rate(low) + 4 * rate((low + high) / 2) + rate(high))[:, :2]

    pieces = {(0.0, 1.0): np.full(len(error), np.inf)}  # each with its error by class
    with progress("Benefits") as report:
        for _ in range(_MOST_PIECES):
            parts = np.sum([simpson(*ends) for ends in pieces], axis=0)
            found = by_class @ parts
            exact, allowed = (
                np.maximum(error, own * np.abs(found).sum(axis=1)) for own in (_EXACT, _SETTLED)
            )
            if ((np.abs(total - found.sum(axis=1)) <= exact) | ~(sum(pieces.values()) > allowed)).all():
                return parts
            low, high = worst = max(pieces, key=lambda ends: (pieces[ends] / allowed).max())
            halves = (low, (low + high) / 2), ((low + high) / 2, high)
            change = by_class @ (simpson(*halves[0]) + simpson(*halves[1]) - simpson(*worst))
            del pieces[worst]
            pieces |= dict.fromkeys(halves, np.abs(change).max(axis=1) / 2)
            report(f"{rate.cache_info().currsize} points")
    warn("The split of the benefits into time and prices has not settled, so it is rough.", AccuracyWarning)
    return parts
