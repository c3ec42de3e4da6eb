"""The tables of what a scheme changes, with errors from replicates that both sides share."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array, starts
from pyomo_probit.equilibrium.comparison.comparison import Comparison
from pyomo_probit.equilibrium.comparison.matching import joined, matched_links
from pyomo_probit.equilibrium.model.alternatives import members
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import OF_SURPLUS, TOTALS, Outputs, over_day
from pyomo_probit.equilibrium.results.benefits import Zones
from pyomo_probit.equilibrium.results.tables import period_columns
from pyomo_probit.equilibrium.solvers.replicated import Replicated
from pyomo_probit.equilibrium.solvers.replicates import Replication, plan_for
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.errors import warn
from pyomo_probit.network.checks import listing
from pyomo_probit.network.ids import Labels, as_index

_OF_THE_CHANGE = ["change", "standard_error"]
_ZERO_IF_ABSENT = "links", "period_links", "destinations", "zones", "revenues"
_UNIT_RATIOS = {"length": (1000, 1609.344, 1.609344, 5280, 3.28084, 3280.84), "free-flow time": (60, 3600)}


class _Column(NamedTuple):
    """One side of one table. A row that only the other side has is given the value `absent`."""

    labels: pd.Index
    figures: Replicated
    absent: float = np.nan

    def at(self, rows: Array) -> Replicated:
        lacking = Replicated.certain(np.array([self.absent]), self.figures.replicates)
        return Replicated.stacked(self.figures, lacking)[rows]


def differences(before: Solution, after: Solution, *, by_pair: bool = True) -> dict[str, pd.DataFrame]:
    """The tables of what changes between two solutions, by name.

    Unless they are `by_pair`, which takes twice the time, the errors by pair and by zone are rough.
    """
    links = matched_links(before.model.roads, after.model.roads), after.model.roads.links.index
    plan = plan_for((before.least_fraction, after.least_fraction), effort=1)._replace(by_pair=by_pair)
    with np.errstate(invalid="ignore", over="ignore"):  # A pair that is cut off costs infinity.
        first, second = (
            _columns(side, own, plan, (before, after)) for side, own in zip((before, after), links)
        )
        return {name: _table(first[name], second[name]) for name in first}


def blank_what_is_unlike(tables: dict[str, pd.DataFrame], comparison: Comparison) -> None:
    """Put NaN for each change in surplus that has no meaning, and warn of the reason."""
    unlike, reason = comparison.unlike
    if not unlike:
        return
    tables["totals"].loc[list(OF_SURPLUS), _OF_THE_CHANGE] = np.nan
    tables["periods"].loc[tables["periods"].index.isin(OF_SURPLUS, "total"), _OF_THE_CHANGE] = np.nan
    names = Labels(unlike)
    is_unlike = [names.find(name) >= 0 for name in tables["classes"].index]
    tables["classes"].loc[is_unlike, _OF_THE_CHANGE] = np.nan
    if len(tables["modes"]) and not all(side.model.has_choices for side in comparison.sides):
        tables["destinations"].loc[:, _OF_THE_CHANGE] = np.nan
    whose = "" if all(is_unlike) else f"the class {listing(tables['classes'].index[is_unlike])}'s "
    warn(f"{reason} The changes in {whose}surplus and in welfare are NaN.")


def warn_of_other_units(comparison: Comparison) -> None:
    """Warn if nearly every link's length or time differs by the ratio of two units."""
    links = min(len(side.model.roads.links) for side in comparison.sides)
    for each in comparison.differences:
        if each.fact.what in _UNIT_RATIOS and each.values[0].dtype == each.values[1].dtype == float:
            with np.errstate(divide="ignore", invalid="ignore"):
                apart = np.abs(np.log(each.values[1] / each.values[0]))
            for ratio in _UNIT_RATIOS[each.fact.what]:
                if np.count_nonzero(np.abs(apart - np.log(ratio)) < 0.002) > links / 2:
                    warn(
                        f"The {each.fact.what} of most links differs by a factor of {ratio:,.5g} between "
                        "the two sides, so they seem to be in different units. The changes are then not real."
                    )


def _columns(
    solution: Solution, links: pd.Index, plan: Replication, sides: Sequence[Solution]
) -> dict[str, _Column]:
    """One side's figures. If both `sides` have one period, it goes by its name after the scheme."""
    model, pairs, alternatives = solution.model, solution.model.pairs, solution.model.alternatives
    zones = Zones.of(model)
    of_zones = members(zones.number, len(zones.labels))
    of_classes = members(zones.user_class, len(pairs.classes))
    destinations, arriving, unmoved = _arrivals(model)
    periods, day, sources = model.periods, sides[-1].model.periods, RevenueSources(solution, sides)
    named, od = periods, pairs.index[pairs.as_given]
    if len(periods) == len(day) == 1 and periods.names != day.names:
        named, levels = day, [od.get_level_values(name) for name in od.names if name != "period"]
        od = pd.MultiIndex.from_arrays(levels + [day.index.repeat(len(od))] * len(day.names))
    by_period, period_links = named.before(period_columns(model)), named.before(links)
    within = members(np.where(alternatives.other.is_within_zone, 0, -1), int(model.has_choices))
    tables: dict[str, tuple[pd.Index, Callable[[Outputs], Array]]] = {
        "totals": (pd.Index(TOTALS, name="total"), Outputs.totals),
        "links": (links, lambda found: found.link_flow(model)),
        "od": (od, lambda found: found.cost[pairs.as_given]),
        "classes": (
            as_index(pairs.classes.given, "user_class"),
            lambda found: of_classes @ (of_zones @ found.surplus),
        ),
        "modes": (
            as_index(alternatives.other.modes.given, "mode"),
            lambda found: periods.total(alternatives.riders(found.other_trips)),
        ),
        "within_zones": (
            pd.Index(["trips"] * model.has_choices, object),
            lambda found: within @ found.other_trips,
        ),
        "destinations": (
            destinations,
            lambda found: arriving @ alternatives.joined(found.trips, found.other_trips),
        ),
        "measures": (
            as_index(model.measures.names, "measure"),
            lambda found: over_day(model, found.measures),
        ),
        "revenues": (sources.labels, sources.of),
        "periods": (by_period, lambda found: found.period_totals(model)[: len(by_period)]),
        "period_links": (period_links, lambda found: found.period_link_flow(model)[: len(period_links)]),
        "zones": (zones.labels, lambda found: of_zones @ found.surplus),
    }
    every = solution.replicated(
        lambda found: np.concatenate([own(found) for _, own in tables.values()]), plan
    )
    ends = pairwise(starts([len(labels) for labels, _ in tables.values()]))
    columns = {
        name: _Column(labels, every[first:last], 0.0 if name in _ZERO_IF_ABSENT else np.nan)
        for (name, (labels, _)), (first, last) in zip(tables.items(), ends)
    }
    cost = columns["od"].figures.value
    cost[model.costs.is_cut_off(cost) & solution.design.is_closed.any()] = np.inf
    if model.has_retiming:  # Only the day has a surplus.
        columns["periods"].figures.value[by_period.isin(OF_SURPLUS, "total")] = np.nan
    arrived = columns["destinations"].figures + Replicated.certain(unmoved, plan.replicates)
    earned = columns["revenues"].figures + Replicated.certain(sources.constant, plan.replicates)
    return columns | {
        name: columns[name]._replace(figures=own)
        for name, own in (("destinations", arrived), ("revenues", earned))
    }


class RevenueSources:
    """The sources of revenue: the tolls on links and turns, each charge, and each other mode's fare.

    Each one's revenue is `of(outputs) + constant`, where the constant takes off today's riders' margins.
    A source whose name another has, on any of the `sides`, is labelled with its kind too. `fares` are the
    labels of the other modes.
    """

    def __init__(self, solution: Solution, sides: Sequence[Solution]) -> None:
        self._model, self._design = model, _ = solution.model, solution.design
        elements, other = model.elements, model.alternatives.other
        taken = Labels(
            ["tolls", *(mode for side in sides for mode in side.model.alternatives.other.modes.given)]
        )
        charges = [name if taken.find(name) < 0 else f"{name} (charge)" for name in elements.placed_charges]
        self.fares = [f"{mode} (fare)" if taken.find(mode) == 0 else mode for mode in other.modes.given]
        self.labels = as_index(["tolls", *charges, *self.fares], "source")
        source = np.searchsorted(elements.charge_start, np.arange(elements.size), "right")
        self._of_elements = members(elements.all_day(source), 1 + len(elements.placed_charges))
        self.constant = np.r_[
            np.zeros(self._of_elements.shape[0]), -self._of_modes(other.margin * other.trips)
        ]

    def of(self, outputs: Outputs) -> Array:
        paid = np.einsum("ke,ke...->e...", self._design.money, outputs.flow)
        fares = (self._model.alternatives.per_rider(self._design.fare) * outputs.other_trips.T).T
        return np.concatenate([self._of_elements @ paid, self._of_modes(fares)])

    def _of_modes(self, by_other_row: Array) -> Array:
        return self._model.periods.total(self._model.alternatives.by_mode(by_other_row))


def _arrivals(model: Model) -> tuple[pd.Index, csr_array, Array]:
    """The destinations, the matrix that adds up rows' people by those, and the trips that are in no row."""
    within, trips = model.pairs.set_aside.destination, model.pairs.set_aside.trips
    ends = model.alternatives.column("destination")
    nodes = np.union1d(np.flatnonzero(np.bincount(ends)), within)
    unmoved = np.bincount(np.searchsorted(nodes, within), trips * (not model.has_choices), len(nodes))
    zones = as_index((model.roads.node_ids.given[node] for node in nodes), "destination")
    arriving = members(np.searchsorted(nodes, ends), len(nodes))
    if model.choices is not None:
        arriving.data *= model.choices.occupancy[model.alternatives.column("user_class")[arriving.indices]]
    return zones, arriving, unmoved


def _table(first: _Column, second: _Column) -> pd.DataFrame:
    index, rows = joined(first.labels, second.labels)
    before, after = first.at(rows[0]), second.at(rows[1])
    change = after - before
    columns = {"before": before.value, "after": after.value, "change": change.value}
    return pd.DataFrame(columns | {"standard_error": change.standard_error}, index)
