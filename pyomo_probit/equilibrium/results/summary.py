"""A change as the plain data that a report shows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.comparison.comparison import Comparison
from pyomo_probit.equilibrium.comparison.matching import matched_links
from pyomo_probit.equilibrium.model.parameters import PARAMETERS
from pyomo_probit.equilibrium.results.benefits import Zones
from pyomo_probit.equilibrium.results.differences import RevenueSources
from pyomo_probit.equilibrium.results.remarks import Remarks
from pyomo_probit.equilibrium.results.scheme import Scheme, charges_of, scheme_of
from pyomo_probit.equilibrium.results.settings import settings_of
from pyomo_probit.equilibrium.results.wording import alterations
from pyomo_probit.equilibrium.solvers.replicated import is_noise
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.network.ids import Labels, as_index
from pyomo_probit.network.values_of_time import is_spread
from pyomo_probit.report.content import Summary, View, names_in
from pyomo_probit.report.doubt import Doubt
from pyomo_probit.report.units import Units


def units_of(comparisons: Sequence[Comparison], given: Mapping[str, str]) -> Units:
    """The units that the user gave, or else those that the networks' files agree on."""
    models = [side.model for own in comparisons for side in own.sides]

    def stated(column: str) -> str:
        found = {
            (model.roads.reading.units if model.roads.reading else {}).get(column, "") for model in models
        }
        found |= {model.roads.time_unit for model in models if column == "free_flow_time"}
        return min(found - {""}) if len(found - {""}) == 1 else ""

    values = [own.value_of_time for model in models for own in model.classes.given.values()]
    return Units.of(
        {"time": stated("free_flow_time"), "length": stated("length"), "money": stated("toll")},
        given,
        flow=flow_unit(comparisons[0].sides[1]),
        has_value_of_time=any(is_spread(value) or value != 1 for value in values),
    )


def flow_unit(solution: Solution) -> str:
    return "vehicles" if (solution.model.classes.pce == 1).all() else "car equivalents"


def summary_of(
    name: str,
    tables: Mapping[str, pd.DataFrame],
    comparison: Comparison,
    remarks: Sequence[Remarks],
    units: Units,
    doubt: Doubt | None,
    value: pd.DataFrame | None,
) -> Summary:
    """What a report shows of one option, from the tables of its `Change` by name, and each side's remarks."""
    scheme, (before, after) = scheme_of(comparison), comparison.sides
    zones, trips = Zones.of(before.model), _trips(before)
    by_zone = np.r_[zones.total(trips), 0][Labels(zones.labels).find_all(tables["zones"].index)]
    classes = tables["benefits"].index
    by_class = np.r_[np.bincount(zones.user_class, zones.total(trips), len(before.model.classes)), 0]
    riders = tables["modes"]["before"].reindex(tables["mode_benefits"].index[1:])
    by_mode = np.r_[trips.sum() - riders.sum(), riders]
    fares = [label for side in comparison.sides for label in RevenueSources(side, comparison.sides).fares]
    return Summary(
        name=name,
        network=scheme.network,
        alterations=alterations(comparison, remarks[1], units),
        marks=scheme.marks,
        names=_link_names(scheme, comparison),
        views=_views(tables, scheme, comparison),
        **{own: _judged(tables[own]) for own in ("totals", "measures", "periods", "modes", "within_zones")},
        revenues=_judged(tables["revenues"]).assign(is_fare=tables["revenues"].index.isin(fares)),
        benefits=_judged(tables["benefits"], "total").assign(
            trips=by_class[before.model.classes.labels.find_all(classes)]
        ),
        mode_benefits=_judged(tables["mode_benefits"], "total").assign(trips=by_mode),
        zones=_judged(_by_origin(tables["zones"].assign(trips=by_zone)), "total"),
        settings=pd.concat({"After": settings_of(after), "Before": settings_of(before)}, axis=1).fillna(""),
        files=[own.file for own in remarks],
        warnings=list(dict.fromkeys(message for own in remarks for message in own.warnings)),
        doubt=doubt,
        value=value,
    )


def _judged(table: pd.DataFrame, figure: str = "change") -> pd.DataFrame:
    return table.assign(is_noise=is_noise(table[figure], table["standard_error"]))


def _trips(solution: Solution) -> Array:
    """The trips in each row of the alternatives: of vehicles on the roads, and of people by other modes."""
    other, outputs = solution.model.alternatives.other, solution.outputs
    return np.r_[outputs.trips, other.as_counted(outputs.other_trips)]


def _by_origin(zones: pd.DataFrame) -> pd.DataFrame:
    """The `total` over the classes, its error, and the `trips`. The classes' draws are independent."""
    origins = Labels(zones.index.get_level_values("origin"))
    number = origins.find_all(zones.index.get_level_values("origin"))
    columns = {
        "total": np.bincount(number, zones["total"]),
        "standard_error": np.sqrt(np.bincount(number, zones["standard_error"] ** 2)),
        "trips": np.bincount(number, zones["trips"]),
    }
    return pd.DataFrame(columns, as_index(origins.given, "origin"))


def _places(scheme: Scheme, comparison: Comparison) -> list[Array]:
    """The positions of each side's links in the scheme's network."""
    before, after = (side.model.roads for side in comparison.sides)
    drawn = Labels(scheme.network.links.index)
    return [drawn.find_all(own) for own in (matched_links(before, after), after.links.index)]


def _link_names(scheme: Scheme, comparison: Comparison) -> list[str]:
    names = np.full(len(scheme.network.links), "", object)
    for side, place in zip(comparison.sides, _places(scheme, comparison)):
        names[place] = names_in(side.model.roads.links)
    return names.tolist()


def _views(tables: Mapping[str, pd.DataFrame], scheme: Scheme, comparison: Comparison) -> list[View]:
    """The links' flows and prices for the day, and then for each period that both sides have."""
    after, place = comparison.sides[1], _places(scheme, comparison)[1]
    model = after.model
    tolls = np.zeros((len(model.periods), len(scheme.network.links)))
    tolls[:, place] = model.periods.apart(PARAMETERS["toll"].values(model, after.design))[
        :, model.elements.links
    ]

    def view(period: int | None) -> View:
        name = None if period is None else model.periods.names[period]
        links = tables["links"] if period is None else tables["period_links"].xs(name, level="period")
        charges = {str(key): (place[own], prices) for key, (own, prices) in charges_of(after, name).items()}
        return View(
            name, _judged(scheme.on_links(links)), tolls if period is None else tolls[[period]], charges
        )

    shared = np.flatnonzero(model.periods.matched(comparison.sides[0].model.periods) >= 0).tolist()
    return [view(None), *map(view, shared if len(model.periods) > 1 else [])]
