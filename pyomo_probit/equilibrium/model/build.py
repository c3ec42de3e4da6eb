"""From a `Description` to its `Model`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.alternatives import Alternatives, other_trips
from pyomo_probit.equilibrium.model.choice_demand import ChoiceDemand
from pyomo_probit.equilibrium.model.classes import Classes
from pyomo_probit.equilibrium.model.costs import CostModel
from pyomo_probit.equilibrium.model.demand import DemandModel, OwnCostDemand
from pyomo_probit.equilibrium.model.description import Description
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.draws import mean_and_emphasis
from pyomo_probit.equilibrium.model.elements import Elements
from pyomo_probit.equilibrium.model.given_routes import read_routes
from pyomo_probit.equilibrium.model.measures import Measures
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.pairs import Pairs, site_of
from pyomo_probit.equilibrium.model.pivot import (
    Pivot,
    Reference,
    matched_classes,
    matched_pairs,
    matched_periods,
    matched_segments,
)
from pyomo_probit.equilibrium.model.routing import Routing
from pyomo_probit.equilibrium.model.search_graph import search_graph
from pyomo_probit.equilibrium.model.segments import Groups, Segments
from pyomo_probit.equilibrium.model.stranded import refuse_stranded
from pyomo_probit.equilibrium.model.terms import TERMS
from pyomo_probit.loading.all_routes.budget import draws_in_all
from pyomo_probit.loading.chains import find_chains
from pyomo_probit.loading.layout import CostLayout
from pyomo_probit.loading.paths import has_cycle
from pyomo_probit.loading.problem import LoadingProblem
from pyomo_probit.network.checks import refuse
from pyomo_probit.network.elastic import check_demand_function
from pyomo_probit.network.ids import as_index
from pyomo_probit.network.periods import Periods
from pyomo_probit.runtime.sharing import Shared

_UNBUILT = 1e6
"""Times a mean trip's cost: what a link costs if it is not built, and staying home if that is no option. It
is far beyond any error, and still leaves ten digits for the costs of the links behind it."""

_ALTERNATIVE_BYTES = 300  # An equilibrium holds about 250 for each alternative, at the peak of a Newton step.

_POINTS = 128
_FEWEST_POINTS = 5
"""The points that stand for a spread of values of time: this many over the fourth root of origins times
links. A small network has few choices, each sharp in the value. A city's many choices smooth each other."""


def build_model(description: Description, reference: Reference[Model] | None = None) -> Model:
    """The model of a `checked` description. `reference` is that of its choices, if it is at hand."""
    if description.choices is None:
        return _without_choices(description)
    reference = reference or Reference(_without_choices(description.reference()))
    if description.pivot is None:
        return _with_choices(reference.model, description, Pivot(reference, reference.model.segments, None))
    # Both need the same values of time and the same kind of errors, or the reference costs would be biased.
    scheme = _without_choices(description, reference.model.points)
    wider = _demand_with(reference.model, scheme.pairs)
    if wider is not reference.model.description or scheme.problem.errors != reference.model.problem.errors:
        reference = Reference(_without_choices(wider, scheme.points, scheme.problem.errors))
    refuse(
        _is_new(reference.model.pairs, scheme.pairs),
        lambda row: (
            f"{scheme.pairs.where(row)}: the problem that the choices pivot from has no route for these "
            "trips, so they have no cost today. Call with_choices on a network that has one."
        ),
    )
    known = reference.model.segments
    return _with_choices(
        scheme, description, Pivot(reference, known, matched_segments(known, scheme.segments))
    )


def rebuilt(model: Model, **changes: Any) -> Model:
    """The model with these fields of its description changed, and its designed elements and scale kept."""
    other = build_model(replace(model.description, **changes)).with_designed(model.routing.designed)
    return other if model.variance_scale == 1 else other.with_variance_scale(model.variance_scale)


def _without_choices(description: Description, points: int | None = None, errors: str | None = None) -> Model:
    """The model of a description, leaving its choices aside. `points` and `errors` overrule its own."""
    perception, demand = description.perception(), description.demand
    site = site_of(description.network, demand, description.memory_limit)
    charges = {name: own.placed(name, site) for name, own in description.charges.items()}
    roads, elements = (
        site.roads,
        Elements(description.network, charges, Periods(description.periods), description.delay_factor),
    )
    classes = Classes.of(description.user_classes(), elements)
    measures = Measures(description.measures, elements, classes.labels)
    graph = search_graph(elements, site)
    pairs = Pairs(demand, elements, graph, classes, needs_routes=description.pivot is None)
    draws, emphasis = mean_and_emphasis(description.draws, pairs)
    periods = len(elements.periods)
    points = points or _count_points(len(pairs.origins.node) / periods, len(roads.links), draws)
    groups = Groups(list(classes.given.values()), points)
    segments = Segments.of(pairs.user_class, groups, pairs, elements.size)

    # Costs at free flow give the scale of a trip, on which the errors and the cost of a closure rest.
    base = Design({name: term.base(elements, classes, pairs) for name, term in TERMS.items()})
    layout = CostLayout(len(groups), periods, elements.size, len(segments) * ("no_travel_cost" in demand))
    preload = elements.amounts(description.preload, "preload", is_flow=True)
    unscaled = np.ones((len(classes), 1)), math.inf
    costs = CostModel(dict(TERMS), elements, segments, layout, preload, elements.interactions(), *unscaled)
    banned, potential = groups.spread(classes.banned), segments.demand(base)
    free_flow = layout.table(costs.if_open(base, base.free_flow_time)).clip(0)
    free_flow = np.where(banned | base.is_closed, np.inf, free_flow).ravel()
    shared = Shared(graph, description.executor)
    chains = find_chains(shared, segments.origins, layout)
    least = chains.least_costs(free_flow)
    trip_cost = float(np.average(least, weights=potential)) or 1.0
    closed_cost = _UNBUILT * trip_cost

    demand_model: DemandModel[Model] = DemandModel(Alternatives(segments), closed_cost)
    if (function := description.demand_function) is not None:
        usual = np.maximum(segments.mean(least), trip_cost / 10)
        check_demand_function(function, usual, pairs.columns, pairs.where)
        demand_model = OwnCostDemand(Alternatives(segments), closed_cost, function, trip_cost)

    variance, no_travel_variance = perception.variances(elements, pairs, trip_cost)
    always_travels = np.isnan(base.no_travel_cost)
    no_travel_variance = np.where(always_travels, 0, no_travel_variance)
    staying = np.where(always_travels, closed_cost, base.no_travel_cost)
    base = base.with_terms(variance=variance[0], no_travel_cost=staying)
    ratio = np.divide(variance, variance[0], out=np.ones_like(variance), where=variance > 0)
    is_deterministic = perception.has_link_errors and not (variance.any() or no_travel_variance.any())
    of_routes = chains.least_costs(free_flow, groups.spread(variance).ravel())
    if (errors := errors or description.errors) == "auto":
        errors = "gamma" if has_cycle(roads.tail, roads.head, roads.through) else "normal"
    problem = LoadingProblem(
        shared=shared,
        origins=segments.origins,
        layout=layout,
        chains=chains,
        links=len(roads.links),
        classes=len(classes),
        group_weight=groups.weight(),
        pce=groups.pce,
        element_numbers=elements.draw_numbers(),
        origin_numbers=segments.origin_numbers(),
        banned=banned.ravel(),
        no_travel_deviation=segments.spread(np.sqrt(no_travel_variance)),
        demand=potential,
        emphasis=segments.spread(emphasis),
        is_elastic=demand_model.is_elastic,
        trip_deviation=_trip_deviation(of_routes, potential, variance, no_travel_variance),
        errors=errors,
        draws=draws and math.ceil(draws * len(pairs) / len(segments)),
        seed=description.checked_seed(),
        memory_limit=site.memory_limit,
    )

    mode, given = "given", None
    if isinstance(routes := description.routes, str):
        mode = "generate" if routes == "auto" and not perception.has_link_errors else routes
    else:
        given = read_routes(elements, graph, pairs, classes.banned, routes)
    most = groups.in_time_units(base.money).max(axis=0), None if is_deterministic else variance.max(axis=0)
    routing = Routing(mode, given, graph, site, elements, pairs, classes.banned, base, *most)
    costs = replace(costs, variance_ratio=ratio, closed_cost=closed_cost)
    sampling = perception, routing, problem, is_deterministic, points
    return Model(description, costs, measures, base, trip_cost, classes, pairs, demand_model, *sampling)


def _with_choices(model: Model, description: Description, pivot: Pivot[Model]) -> Model:
    assert description.choices is not None
    sensitivities = description.choices.by_class(model.classes.labels, len(model.periods))
    other = other_trips(
        description.choices.other_modes, model.pairs, model.roads.node_ids, sensitivities.occupancy
    )
    rows = np.bincount(np.r_[model.pairs.user_class, other.user_class], minlength=len(model.classes))
    count = int(model.segments.groups.spread(rows).sum())
    what = f"Choices among {count:,} alternatives, with {len(other.modes):,} other modes,"
    model.problem.afford(_ALTERNATIVE_BYTES * count, what, "Join some modes")
    choosing = replace(
        model,
        description=description,
        base=model.base.with_terms(fare=np.zeros(len(model.periods) * len(other.modes))),
        demand_model=ChoiceDemand(
            Alternatives(model.segments, other), model.costs.closed_cost, sensitivities, pivot
        ),
        problem=replace(model.problem, is_elastic=True),
    )
    refuse_stranded(
        choosing, choosing.base, np.zeros(len(model.segments), bool), "the scheme has cut them off"
    )
    return choosing


def _demand_with(reference: Model, pairs: Pairs) -> Description:
    """The reference's description, with a row of no trips for each of these pairs that needs a cost there."""
    own = reference.description
    if not (is_new := _is_new(reference.pairs, pairs)).any():
        return own
    added = pairs.table.loc[is_new, ["origin", "destination"]].assign(demand=0.0)
    if "user_class" in own.demand:
        added["user_class"] = as_index(reference.classes.given)[
            matched_classes(reference.pairs, pairs)[is_new]
        ]
    if own.periods and "period" in own.demand:
        added["period"] = reference.periods.index[matched_periods(reference.pairs, pairs)[is_new]]
    listed = pd.MultiIndex.from_frame(own.demand[added.columns.drop("demand")])
    added = added[~pd.MultiIndex.from_frame(added.drop(columns="demand")).isin(listed)]
    return replace(own, demand=pd.concat([own.demand, added], ignore_index=True))


def _is_new(reference: Pairs, pairs: Pairs) -> Array:
    """Which of these pairs have trips, and no row among the reference's."""
    return (matched_pairs(reference, pairs) < 0) & (pairs.columns["demand"] > 0)


def _count_points(origins: float, links: int, draws: int | None) -> int:
    """How many points stand for a spread of values of time. More draws than the default bring more."""
    richness = max((draws or 0) * origins / draws_in_all(links), 1)
    return round(max(_POINTS / (origins * links) ** 0.25, _FEWEST_POINTS) * richness**0.25)


def _trip_deviation(of_routes: Array, trips: Array, *variances: Array) -> float:
    """The deviation of a mean trip's error at free flow; or if that is 0, the least that any option has."""
    mean_variance, every = np.average(of_routes, weights=trips), np.concatenate(variances, axis=None)
    return float(np.sqrt(mean_variance or (every[every > 0].min() if every.any() else 0.0)))
