"""Trips that a scheme leaves with no way to travel."""

from __future__ import annotations

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.network.checks import refuse


def cut_off(model: Model, design: Design) -> Array:
    """A mask of the segments that cannot stay home, and whose every route needs a closed element."""
    must_travel = np.ones(len(model.segments), bool)
    if model.layout.has_no_travel:
        must_travel = model.segments.spread(model.costs.is_cut_off(design.no_travel_cost))
    if not must_travel.any():
        return must_travel
    cost = np.where(np.tile(design.is_closed, model.layout.groups), np.inf, 1.0)
    return must_travel & np.isinf(model.least_costs(cost))


def refuse_stranded(model: Model, design: Design, is_cut_off: Array, cause: str) -> None:
    """Raise an `InputError` if some trips are left with no way to travel. `is_cut_off` is by segment."""
    pairs, other = model.pairs, model.alternatives.other
    if not (is_cut_off.any() or other.is_cut_off.any()):
        return

    def message(row: int) -> str:
        if row < len(pairs):
            where, trips = pairs.where(row), design.demand[row]
        else:
            row -= len(pairs)
            origin, destination = (
                model.roads.node_ids.given[end[row]] for end in (other.origin, other.destination)
            )
            of_class = f" in class {pairs.classes.given[other.user_class[row]]}" * bool(model.classes.names)
            during = model.periods.during(other.period[row])
            where, trips = f"Demand from {origin} to {destination}{of_class}{during}", other.trips[row]
        return f"{where}: {trips:g} trips have no route, since {cause}. {model.demand_model.if_stranded}"

    refuse(model.alternatives.total(model.demand_model.stranded(design, is_cut_off)) > 0, message)
