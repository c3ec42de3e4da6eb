"""Deterministic user equilibrium, by a path-based Newton method.

Each round adds every pair's shortest route, equalises costs with the link times linearised, and
searches along that change for the least of Beckmann's objective. Link and demand functions are only
evaluated between kernels, so any of them will do.

An overloaded link sheds only part of its excess in one such step, since its time flattens as it empties.
Finding routes costs far more than a step, so a round steps again until it has nearly met its goal.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count, islice
from typing import Any, NamedTuple, NoReturn

import numpy as np
from scipy.optimize import brentq
from scipy.sparse import csr_array

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.demand import Travel
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import Outputs, take_outputs
from pyomo_probit.equilibrium.model.pivot import Reference, Source
from pyomo_probit.equilibrium.solvers.equalise import Linearised, equalise
from pyomo_probit.equilibrium.solvers.solution import Provenance, Solution
from pyomo_probit.errors import ConvergenceError, InputError
from pyomo_probit.loading.chain_problem import joined, parted
from pyomo_probit.loading.generation import sample_routes, without_errors
from pyomo_probit.loading.route_set import RouteFlows, RouteSet
from pyomo_probit.runtime.progress import Report, unreported

_START_EXCESS = 0.1
"""Of a trip's deviation: the mean excess cost at which deterministic flows are as near as they will get."""

_FAR_EXCESS = 3
_FAR_SHARE = 1e-5
"""A route is far from the best if it costs `_FAR_EXCESS` deviations more. A start goes on until such routes
carry under `_FAR_SHARE` of the trips. At the start's times, a pass of the sampled loading would send no trip
that way. The sampling loop would then need several passes to find how far those times must fall."""

_ROUND_GOAL = 1 / 30  # of the excess cost that a round finds
_NEAR_GOAL = 2  # times the goal: an excess at which a round ends
_MOST_STEPS = 4  # in a round. With a power of 4, each leaves about a quarter of an overloaded link's excess.

_START_PAIRS_PER_LINK = 3
_LEAST_START_PAIRS = 20_000
"""A start keeps routes for a sample of about this many pairs in a period, whose noise is like that of a small
sample. A chain of links counts as one."""

_MOST_DETERMINISTIC_ROUNDS = 2000  # At `beta=0`. Only a tolerance below rounding uses them up.
_START_ROUNDS = 60  # It is only a start, so it never fails for want of rounds.


@dataclass(frozen=True, eq=False)
class Wardrop(Solution):
    """Route flows at which no trip has a cheaper route, to within a relative gap, which is its residual."""

    model: Model
    design: Design
    outputs: Outputs
    residual: float
    used: RouteFlows
    cost: Array  # each segment's least
    excess: float  # what trips pay above their pair's least cost, in all

    method = Provenance("deterministic", "routes", "there are no errors", "none")

    def recorded(self) -> dict[str, Any]:
        routes, flow = self.used
        return {"outputs": self.outputs.flat(), "wardrop": [tuple(routes), flow, self.cost, self.excess]}

    def differentiable(self) -> NoReturn:
        raise InputError("A deterministic equilibrium is not differentiable. Use a small beta.")

    @cached_property
    def least_fraction(self) -> float:  # type: ignore[override]
        return float(self.model.segments.groups.is_split)

    def repeated(self, number: int, fraction: float) -> Outputs:
        """The outputs with other points for each spread of values of time, its only source of error."""
        if (model := self.model.with_other_values(number)) is self.model:
            return self.outputs
        routes, flow = self.used
        own, other = (each.segments.groups.portion[each.segments.group] for each in (self.model, model))
        start = RouteFlows(routes, flow * (other / own)[routes.pair])
        gap = max(self.residual, tuning.ROUGH_GAP)
        return solve_deterministic(model, self.design, gap, start=start).outputs

    def route_flows(self) -> RouteFlows:
        return self.used

    def along_routes(self, values: Array) -> tuple[Array, Array]:
        model, segments = self.model, self.model.segments
        routes, flow = self.used
        incidence = routes.incidence(model.problem)
        cheapest = routes.cheapest(
            incidence @ model.costs.at(self.design, self.outputs.time)[model.layout.mean]
        )
        trips = np.add.reduceat(flow, routes.pair_start[:-1])
        share = flow.copy()
        share[cheapest[trips == 0]] = 1  # Where no one travels, take the route they would.
        by_segment = csr_array((share, np.arange(len(flow)), routes.pair_start))
        sums = incidence @ segments.groups.spread(values).reshape(-1, values.shape[-1])
        means = by_segment @ sums / by_segment.sum(axis=1)[:, None]
        return segments.mean_over(trips, means), model.costs.road_flow(incidence.T @ (flow[:, None] * sums))


class _Round(NamedTuple):
    """The state after a round. Its routes are lists of the model's chains, and not of elements."""

    outputs: Outputs
    gap: float
    used: RouteFlows
    cost: Array  # each segment's least
    dearer: Array  # what each route costs above that
    excess: float


def solve_deterministic(
    model: Model,
    design: Design,
    tolerance: float,
    report: Report = unreported,
    start: RouteFlows | None = None,
    first_time: Array | None = None,
) -> Wardrop:
    """The user equilibrium, to this relative gap.

    `start` is the solution at another design with the same demand, and `first_time` are the times at which
    the first routes are found.
    """
    if (routed := model.with_routes_for(design)) is not model:
        model, start = routed, None  # Its routes may make a turn that is now banned.
    rounds = _rounds(model, design, start, first_time, reference_costs(model, tolerance))
    for found in islice(rounds, _MOST_DETERMINISTIC_ROUNDS):
        report(f"relative gap {found.gap:.1e}")
        if found.gap <= tolerance:
            used = RouteFlows(parted(found.used.routes, model.on_chains.chains), found.used.flow)
            return Wardrop(model, design, found.outputs, found.gap, used, found.cost, found.excess)
    raise ConvergenceError(
        f"The relative gap is still {found.gap:.1e} after {_MOST_DETERMINISTIC_ROUNDS:,} rounds. "
        + "Links that delay each other can keep it from falling. " * model.has_interactions
        + "Pass a larger tolerance to solve."
    )


def reference_costs(model: Model, tolerance: float) -> Array | float:
    """The costs by segment that the model's demand pivots from, solved to this relative gap."""

    def solve(reference: Reference[Model]) -> Source:
        own = reference.model
        found = reference.solution or solve_deterministic(own, own.base, tolerance)
        return lambda replicate: found.cost

    return model.demand_model.reference_costs(tolerance, solve).by_segment


def surplus_at(model: Model, design: Design, time: Array, tolerance: float) -> Array:
    """The surplus in money by row of the alternatives, if all take their cheapest option at these times."""
    least = model.least_costs(model.costs.at(design, time)[model.layout.mean])
    travel = _Staying(model, design, reference_costs(model, tolerance)).compare(least, 0 * least)[1]
    return model.alternatives.total_in_money(travel.surplus)


class Start(NamedTuple):
    flow: Array  # this and the next by element
    time: Array
    assigned: Array  # by segment


def deterministic_start(
    model: Model, design: Design, report: Report = unreported, first_time: Array | None = None
) -> Start:
    """Flows at which the routes in use differ in cost by much less than their errors."""
    model = model.without_choices()
    enough = _START_EXCESS * model.problem.trip_deviation * design.demand.sum()
    links = min(model.problem.links, model.on_chains.layout.period_elements)
    pairs = max(_START_PAIRS_PER_LINK * links, _LEAST_START_PAIRS) * len(model.periods)
    sampled = model.with_fewer_segments(design, pairs)
    for found in islice(_rounds(sampled, design, None, first_time), _START_ROUNDS):
        report(f"relative gap {found.gap:.1e}")
        flow, is_far = found.used.flow, found.dearer > _FAR_EXCESS * model.problem.trip_deviation
        if found.excess <= enough and flow[is_far].sum() <= _FAR_SHARE * flow.sum():
            break
    time, assigned = found.outputs.time, model.segments.demand(design)
    if model.demand_model.is_elastic:
        least = model.least_costs(model.costs.at(design, time)[model.layout.mean])
        assigned = model.demand_model.at(design, least).trips
    return Start(model.classes.pce @ found.outputs.flow, time, assigned)


def _rounds(
    model: Model,
    design: Design,
    start: RouteFlows | None,
    first_time: Array | None,
    reference: Array | float = 0.0,
) -> Iterator[_Round]:
    given, problem = model.fixed_routes, model.on_chains
    chains, first_link = problem.chains, problem.pair_offset % problem.layout.elements
    routes = given or RouteSet.empty(len(model.segments))
    flow, road_flow = np.zeros(routes.size), np.zeros(model.layout.elements)
    group_flow = np.zeros(model.layout.mean.stop)
    if start is not None:
        link_costs = model.costs.at(design, design.free_flow_time)
        flow = start.flow * ~model.costs.is_cut_off(start.routes.sums(model.problem, link_costs))
        road_flow = model.costs.road_flow(start.routes.link_flows(model.problem, flow))
        routes = joined(start.routes, chains)
    staying = _Staying(model, design, reference)
    steps = 0  # so far in this round
    for number in count():
        time = model.costs.finite_time(design, road_flow) if number or first_time is None else first_time
        costs = chains.sums(model.costs.at(design, time)[model.layout.mean])
        if given is None and not steps:
            found = sample_routes(problem, routes, without_errors(problem, costs), np.uint64(0), 1)
            routes, source = routes.extended(found.pair, found.lengths, found.links)
            flow = np.r_[flow, np.zeros(len(found.pair))][source]
        pair = routes.pair
        cost = routes.sums(problem, costs)
        least = np.minimum.reduceat(cost, routes.pair_start[:-1])
        trips = np.add.reduceat(flow, routes.pair_start[:-1])
        least_of_all, travel, wanted, mismatch = staying.compare(least, trips)
        if number == 0:
            flow[routes.cheapest(cost)] += np.maximum(wanted - trips, 0)
        else:
            dearer = cost - least_of_all[pair]
            excess = flow @ dearer + mismatch
            if not steps:
                goal = _ROUND_GOAL * excess
                gap = float(
                    excess / max(flow @ np.abs(cost), 1e-9 * model.trip_cost * model.base.demand.sum())
                )
                by_group = model.layout.table(group_flow)
                made = model.alternatives.joined(trips, travel.trips[len(trips) :])
                outputs = take_outputs(model, design, by_group, time, made, least_of_all, travel.surplus)
                yield _Round(outputs, gap, RouteFlows(routes, flow), least_of_all, dearer, float(excess))
            slope = chains.by_period @ model.costs.own_slopes(design, road_flow)
            linear = Linearised(
                routes, cost - least[pair], np.zeros(len(flow)), slope, model.segments.pce, first_link
            )
            linear, held, is_route = staying.added_to(linear, flow, least, trips, travel)
            gain = equalise(linear, held, goal, 40)
            road_gain = model.costs.road_flow(chains.spread(routes.link_flows(problem, gain[is_route])))
            step, left = _step(model, design, linear, gain, road_flow, road_gain)
            flow = np.maximum(flow + step * gain[is_route], 0)
            remaining = left * excess  # about, since the objective falls at a rate in proportion to it
            steps = (steps + 1) % _MOST_STEPS if remaining > _NEAR_GOAL * goal else 0
        group_flow = chains.spread(routes.link_flows(problem, flow))
        road_flow = model.costs.road_flow(group_flow)
        keep = (flow > 0) | (cost == least[pair])
        if given is None and not steps and not keep.all():
            routes = routes.kept(keep)
            flow = flow[keep]


def _step(
    model: Model, design: Design, linear: Linearised, gain: Array, flow: Array, road_gain: Array
) -> tuple[float, float]:
    """Where Beckmann's objective is least along the change, with the true link times, up to all of it.

    The second figure is the rate at which the objective still falls there, as a share of its first rate.
    """
    weighted = linear.pce[linear.options.pair] * gain
    time = model.costs.time(design, flow)
    at_start, own = weighted @ linear.cost, weighted @ (linear.own_slope * gain)

    def slope(step: float) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            added = model.costs.time(design, np.maximum(flow + step * road_gain, 0)) - time
            return float(np.nan_to_num(at_start + step * own + road_gain @ added, nan=1e300, posinf=1e300))

    if at_start >= 0:
        return 1.0, 0.0
    if (at_end := slope(1)) <= 0:
        return 1.0, at_end / at_start
    return brentq(slope, 0, 1, rtol=1e-3, disp=False), 0.0


class _Staying:
    """Variable demand as one more option per pair: a route with no links and a linear cost."""

    def __init__(self, model: Model, design: Design, reference: Array | float) -> None:
        self._model, self._design, self._reference = model, design, reference
        self._demand = model.segments.demand(design)
        self._no_travel_cost = model.segments.spread(design.no_travel_cost)
        self._previous: Travel | None = None

    def compare(self, least: Array, trips: Array) -> tuple[Array, Travel, Array, float]:
        """Each pair's least cost, the demand and the trips wanted at it, and the excess cost of others."""
        model, demand = self._model, self._demand
        if model.layout.has_no_travel:
            stay = self._no_travel_cost
            best = np.minimum(least, stay)
            excess = float(self._at_home(trips) @ (stay - best))
            return best, model.demand_model.at(self._design, best), demand * (least <= stay), excess
        travel = model.demand_model.at(self._design, least, self._reference)
        wanted = model.alternatives.on_roads(travel.trips)
        excess = float(np.abs(wanted - trips) @ np.abs(least)) if model.demand_model.is_elastic else 0.0
        return least, travel, wanted, excess

    def _at_home(self, trips: Array) -> Array:
        """The trips that stay home, without what is only rounding."""
        left = self._demand - trips
        return np.where(left > 1e-14 * self._demand, left, 0)

    def added_to(
        self, linear: Linearised, flow: Array, least: Array, trips: Array, travel: Travel
    ) -> tuple[Linearised, Array, Array]:
        """The linear model and its flows with that option, and which options are routes."""
        model, demand = self._model, self._demand
        if model.layout.has_no_travel:
            cost = self._no_travel_cost - least
            slope = np.zeros(len(least))
            held = self._at_home(trips)
        elif model.demand_model.is_elastic:
            wanted = model.alternatives.on_roads(travel.trips)
            steepness = model.alternatives.on_roads(travel.steepness(self._previous or travel))
            self._previous = travel
            slope = 1 / np.maximum(steepness, 1e-9 * (demand + 1e-100) / model.trip_cost)
            cost = (wanted - trips) * slope
            held = np.maximum(wanted, trips)
        else:
            return linear, flow, np.ones(len(flow), dtype=bool)
        pairs = np.arange(len(least))
        options, source = linear.options.extended(pairs, np.zeros_like(pairs), linear.options.links[:0])
        linear = linear._replace(
            options=options,
            cost=np.r_[linear.cost, cost][source],
            own_slope=np.r_[linear.own_slope, slope][source],
        )
        return linear, np.r_[flow, held][source], source < len(flow)
