"""The method of successive averages (MSA): the paper's solver, with fresh draws at every step."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.demand import Travel
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import Outputs, take_outputs
from pyomo_probit.equilibrium.solvers.accuracy_warnings import (
    warn_if_far_from_today,
    warn_of_missed_routes,
    warn_of_timeless_links,
)
from pyomo_probit.equilibrium.solvers.deterministic import Start
from pyomo_probit.equilibrium.solvers.solution import Provenance, Solution
from pyomo_probit.equilibrium.solvers.solve import solve_equilibrium
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.equilibrium.solvers.stochastic import anchored
from pyomo_probit.errors import InputError
from pyomo_probit.loading.all_routes.loading import NEGATIVE_CYCLES
from pyomo_probit.loading.choice_sets import ChoiceSets
from pyomo_probit.loading.draws import stream
from pyomo_probit.loading.sampled import SampledLinks, SampledRoutes
from pyomo_probit.runtime.progress import Report, progress, unreported

_MSA_STRIDES = 16
"""A stride covers at most one part in this many of the steps before it, and of those after it."""


@dataclass(frozen=True, eq=False)
class Averages(Solution):
    """A `Solution` that keeps no draws. Its derivatives are those of a frozen loading at its flows.

    Its residual is how far the flows moved, relatively, in the second half of the run.
    """

    model: Model
    design: Design
    outputs: Outputs
    residual: float
    method: Provenance
    iterations: int
    assigned: Array  # by segment, at the last costs
    censored: float  # the share of trips that met a negative cycle

    least_fraction = 1 / 4  # Shorter runs also show how far this one is from converging.

    def repeated(self, number: int, fraction: float) -> Outputs:
        """The outputs of a run with other draws, and this fraction of the steps."""
        model = self.model.with_other_values(number)
        return _average(model, self.design, math.ceil(fraction * self.iterations), unreported, number).outputs

    def recorded(self) -> dict[str, Any]:
        averages = [tuple(self.method), self.iterations, self.assigned, self.censored]
        return {"outputs": self.outputs.flat(), "averages": averages}

    @property
    def solver_keywords(self) -> dict[str, Any]:
        return {"method": "msa", "iterations": self.iterations}

    def differentiable(self) -> State:
        if self.model.is_deterministic:
            raise InputError("A deterministic equilibrium is not differentiable. Use a small beta.")
        return self._frozen

    @cached_property
    def _frozen(self) -> State:
        model, outputs = self.model, self.outputs
        return anchored(
            model, self.design, Start(model.classes.pce @ outputs.flow, outputs.time, self.assigned)
        )


def solve_msa(model: Model, design: Design, iterations: int) -> Averages:
    with progress("MSA") as report:
        found = _average(model.with_routes_for(design), design, iterations, report)
    warn_of_timeless_links(found)
    warn_of_missed_routes(found.censored, NEGATIVE_CYCLES)
    model.measures.warn_if_lopsided(found.outputs.flow, found.outputs.time)
    return found


def _fresh_draws(
    model: Model, design: Design, iterations: int, *replicate: int
) -> tuple[SampledLinks | SampledRoutes, str, str]:
    """The loading, its name and its errors. Logit has no search of its own, so it takes Newton's routes."""
    problem, routes = model.problem, model.routing.given and model.fixed_routes
    key = stream(problem.seed, "msa", *replicate)
    if routes is None and model.perception.has_link_errors:
        passes = len(list(_strides(iterations, SampledLinks.draws)))
        return SampledLinks(problem, key, passes), "all", problem.errors
    if routes is None:
        used = solve_equilibrium(model, design, tuning.ROUGH_RESIDUAL).route_flows()
        assert used is not None
        routes = used.routes
    choices = ChoiceSets(problem, routes, model.costs.at(design, design.free_flow_time))
    listed = model.perception.route_loading(choices, "given", "")
    return listed.fresh_draws(key), listed.traits.name, listed.traits.errors


def _average(model: Model, design: Design, iterations: int, report: Report, *replicate: int) -> Averages:
    """The averages of one run. Choices pivot from a run of the reference, in step and with the same draws."""
    run = _Run(model, design, iterations, *replicate)
    pivot = model.demand_model.pivot
    reference = (
        _Run(pivot.reference.model, pivot.reference.model.base, iterations, *replicate) if pivot else None
    )
    halfway = run.road_flow

    def demand(lowest: float = -math.inf) -> Travel:
        if pivot is None or reference is None:
            return model.demand_model.at(design, run.cost)
        return model.demand_model.at(
            design, run.cost, np.minimum(pivot.costs(reference.cost), run.cost - lowest)
        )

    with np.errstate(over="ignore", invalid="ignore"):
        for steps, n in _strides(iterations, run.loading.draws):
            # Early steps can gridlock the reference's run alone, and trips would then grow without bound.
            run.advance(steps, n, demand(lowest=-n * model.trip_cost).trips)
            if reference is not None:
                reference.advance(steps, n, reference.demand)
            halfway = run.road_flow if n <= iterations // 2 else halfway
            report(f"{n:,} of {iterations:,} draws")
    travel = demand()
    if pivot and reference and not replicate:
        warn_if_far_from_today(model, design, run.cost, pivot.costs(reference.cost))
    errors = "none" if model.is_deterministic else run.errors
    return Averages(
        model=model,
        design=design,
        method=Provenance("msa", run.name, f"{iterations:,} fresh draws", errors),
        outputs=take_outputs(model, design, run.flow, run.time, run.trips, run.cost, travel.surplus),
        residual=float(np.linalg.norm(run.road_flow - halfway) / (np.linalg.norm(run.road_flow) or 1.0)),
        iterations=iterations,
        assigned=model.alternatives.on_roads(travel.trips),
        censored=float(run.censored @ run.demand / (run.demand.sum() or 1.0)),
    )


class _Run:
    """The averages so far. Step n has weight `1 / n`, and a loading of many draws may stand for several."""

    def __init__(self, model: Model, design: Design, iterations: int, *replicate: int) -> None:
        self._model, self._design = model, design
        self.loading, self.name, self.errors = _fresh_draws(model, design, iterations, *replicate)
        self.demand = model.segments.demand(design)
        self.flow = np.zeros((model.layout.groups, model.layout.elements))
        self.road_flow = np.zeros(model.layout.elements)
        self.time = model.costs.time(design, self.road_flow)
        self.trips = np.zeros(len(model.alternatives))
        self.censored = np.zeros(len(self.demand))
        self.cost = self.loading.draw(model.costs.at(design, self.time), self.demand).cost

    def advance(self, steps: int, n: int, trips: Array) -> None:
        """Take this many steps, of which the last is number `n`, with these trips by alternative."""
        model, weight = self._model, steps / n
        assigned = model.alternatives.on_roads(trips)
        step = self.loading.draw(model.costs.at(self._design, self.time), assigned)
        made = model.alternatives.joined(assigned * step.travelling, trips[len(assigned) :])
        self.flow += (step.flow.reshape(self.flow.shape) - self.flow) * weight
        self.trips += (made - self.trips) * weight
        self.censored += (step.censored - self.censored) * weight
        # Early costs can be huge, and a plain mean would remember them for ever.
        self.cost += min(4 * steps / (n + 1), 1) * (step.cost - self.cost)
        self.road_flow = model.costs.road_flow(self.flow.ravel())
        self.time = model.costs.finite_time(self._design, self.road_flow)


def _strides(iterations: int, most: int) -> Iterator[tuple[int, int]]:
    """How many steps to take at the same costs, and the number of the last of them.

    Strides are short at the start, where costs move quickly, and at the end, where a long one would leave
    its overshoot in the result.
    """
    done = 0
    while done < iterations:
        steps = int(np.clip(min(done, iterations - done) // _MSA_STRIDES, 1, most))
        done += steps
        yield steps, done
