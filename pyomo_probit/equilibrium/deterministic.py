"""Deterministic user equilibrium, by a path-based Newton method.

Each round adds every pair's shortest route, equalises costs with the link times linearised, and
searches along that change for the least of Beckmann's objective. Link and demand functions are only
evaluated between kernels, so any of them will do.
"""

from collections.abc import Callable, Iterator
from itertools import count, islice
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.equalise import Linearised, equalise
from pyomo_probit.equilibrium.readings import Readings, take_readings
from pyomo_probit.equilibrium.system import System
from pyomo_probit.errors import ConvergenceError
from pyomo_probit.loading.generation import sample_routes, without_errors
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.network.design import Design


class RouteFlows(NamedTuple):
    routes: RouteSet
    flow: Array


class Round(NamedTuple):
    readings: Readings
    used: RouteFlows
    excess: float  # what trips pay above their pair's least cost, in all
    gap: float  # the same over what they pay


def solve_deterministic(
    system: System, design: Design, given: RouteSet | None, tolerance: float, report: Callable[[str], None]
) -> Round:
    for found in islice(_rounds(system, design, given), tuning.MOST_DETERMINISTIC_ROUNDS):
        report(f"relative gap {found.gap:.1e}")
        if found.gap <= tolerance:
            return found
    raise ConvergenceError(
        f"The relative gap is still {found.gap:.1e} after {tuning.MOST_DETERMINISTIC_ROUNDS:,} rounds. "
        "Pass a larger tolerance to solve."
    )


def deterministic_start(
    system: System, design: Design, given: RouteSet | None, report: Callable[[str], None]
) -> Readings:
    """Flows at which the routes in use differ in cost by much less than their errors."""
    enough = tuning.START_EXCESS * system.setting.trip_deviation * design.demand.sum()
    for found in islice(_rounds(system, design, given), tuning.START_ROUNDS):
        report(f"relative gap {found.gap:.1e}")
        if found.excess <= enough:
            break
    return found.readings


def _rounds(system: System, design: Design, given: RouteSet | None) -> Iterator[Round]:
    routes = given or RouteSet.empty(len(system.pairs))
    flow, road_flow = np.zeros(routes.size), np.zeros(system.links)
    class_flow = np.zeros((len(system.pce), system.links))
    staying = _Staying(system, design)
    for number in count():
        time = system.finite_time(design, road_flow)
        costs = system.costs(design, time)
        if given is None:
            found = sample_routes(
                system.setting, routes, without_errors(system.setting, costs), np.uint64(0), 1
            )
            routes, source = routes.extended(found.pair, found.lengths, found.links)
            flow = np.r_[flow, np.zeros(len(found.pair))][source]
        pair = routes.pair
        cost = routes.sums(system.setting, costs[system.layout.mean])
        least = np.minimum.reduceat(cost, routes.pair_start[:-1])
        trips = np.add.reduceat(flow, routes.pair_start[:-1])
        least_of_all, wanted, mismatch = staying.compare(least, trips)
        if number == 0:
            flow[routes.cheapest(cost)] = wanted
        else:
            excess = flow @ (cost - least_of_all[pair]) + mismatch
            gap = float(excess / max(flow @ np.abs(cost), 1e-9 * system.trip_cost * system.base.demand.sum()))
            readings = take_readings(system, design, class_flow, time, trips, least_of_all)
            yield Round(readings, RouteFlows(routes, flow), float(excess), gap)
            slope = system.times.slopes(road_flow, system.capacity + design.added_capacity).flow
            model = Linearised(
                routes, cost - least[pair], np.zeros(len(flow)), slope, system.pce[system.pairs.user_class]
            )
            model, held, is_route = staying.added_to(model, flow, least, trips)
            gain = equalise(model, held, excess / 30, 40)
            road_gain = system.road_flow(routes.link_flows(system.setting, gain[is_route]))
            flow = np.maximum(
                flow + _step(system, design, model, gain, road_flow, road_gain) * gain[is_route], 0
            )
        class_flow = system.by_class(routes.link_flows(system.setting, flow))
        road_flow = system.pce @ class_flow
        keep = (flow > 0) | (cost == least[pair])
        if given is None and not keep.all():
            routes, flow = routes.kept(keep), flow[keep]


def _step(
    system: System, design: Design, model: Linearised, gain: Array, flow: Array, road_gain: Array
) -> float:
    """Where Beckmann's objective is least along the change, with the true link times."""
    weighted, time = model.pce[model.options.pair] * gain, system.time(design, flow)
    at_start, own = weighted @ model.cost, weighted @ (model.own_slope * gain)

    def slope(step: float) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            added = system.time(design, np.maximum(flow + step * road_gain, 0)) - time
            return float(np.nan_to_num(at_start + step * own + road_gain @ added, nan=1e300, posinf=1e300))

    return 1.0 if at_start >= 0 or slope(1) <= 0 else brentq(slope, 0, 1, rtol=1e-3, disp=False)


class _Staying:
    """Variable demand as one more option per pair: a route with no links and a linear cost."""

    def __init__(self, system: System, design: Design) -> None:
        self._system, self._design = system, design
        self._previous: tuple[Array, Array] | None = None

    def compare(self, least: Array, trips: Array) -> tuple[Array, Array, float]:
        """Each pair's least cost, the trips wanted at it, and the excess cost of not making just those."""
        system, demand = self._system, self._design.demand
        if system.layout.has_no_travel:
            stay = self._design.no_travel_cost
            best = np.minimum(least, stay)
            return best, demand * (least <= stay), float(np.maximum(demand - trips, 0) @ (stay - best))
        wanted = demand * system.share(least)
        return least, wanted, float(np.abs(wanted - trips) @ np.abs(least)) if system.has_function else 0.0

    def added_to(
        self, model: Linearised, flow: Array, least: Array, trips: Array
    ) -> tuple[Linearised, Array, Array]:
        """The model and its flows with that option, and which options are routes."""
        system, demand = self._system, self._design.demand
        if system.layout.has_no_travel:
            cost, slope = self._design.no_travel_cost - least, np.zeros(len(least))
            held = np.where(demand - trips > 1e-14 * demand, demand - trips, 0)
        elif system.has_function:
            wanted = demand * system.share(least)
            steepness = -demand * system.demand_function.slope(least, system.pairs.columns)
            if (
                self._previous is not None
            ):  # The chord stops an S-shaped function from cycling between its ends.
                moved = np.abs(least - self._previous[0])
                steepness = np.maximum(
                    steepness, np.abs(wanted - self._previous[1]) / (moved + 1e-6 * system.trip_cost)
                )
            self._previous = least, wanted
            slope = 1 / np.maximum(steepness, 1e-9 * (demand + 1e-100) / system.trip_cost)
            cost, held = (wanted - trips) * slope, np.maximum(wanted, trips)
        else:
            return model, flow, np.ones(len(flow), dtype=bool)
        pairs = np.arange(len(least))
        options, source = model.options.extended(pairs, np.zeros_like(pairs), model.options.links[:0])
        model = model._replace(
            options=options,
            cost=np.r_[model.cost, cost][source],
            own_slope=np.r_[model.own_slope, slope][source],
        )
        return model, np.r_[flow, held][source], source < len(flow)
