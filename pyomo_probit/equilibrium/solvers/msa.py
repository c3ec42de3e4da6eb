"""The method of successive averages (MSA): the paper's solver, with fresh draws at every step."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import Outputs, take_outputs
from pyomo_probit.equilibrium.solvers.accuracy_warnings import warn_of_missed_routes, warn_of_timeless_links
from pyomo_probit.equilibrium.solvers.deterministic import Start
from pyomo_probit.equilibrium.solvers.solution import Provenance
from pyomo_probit.equilibrium.solvers.solve import solve_equilibrium
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.equilibrium.solvers.stochastic import anchored
from pyomo_probit.errors import InputError
from pyomo_probit.loading.all_routes.loading import NEGATIVE_CYCLES
from pyomo_probit.loading.choice_sets import ChoiceSets
from pyomo_probit.loading.draws import stream
from pyomo_probit.loading.sampled import SampledLinks, SampledRoutes
from pyomo_probit.runtime.immutable import Immutable
from pyomo_probit.runtime.progress import progress

_MSA_STRIDES = 16
"""A stride covers at most one part in this many of the steps before it, and of those after it."""


@dataclass(frozen=True, eq=False)
class Averages(Immutable):
    """A `Solution` that keeps no draws. Its derivatives are those of a frozen loading at its flows."""

    model: Model
    design: Design
    method: Provenance
    outputs: Outputs
    residual: float  # how far the flows moved, relatively, in the second half of the run
    iterations: int

    least_fraction = 1 / 4  # Shorter runs also show how far this one is from converging.

    def repeated(self, number: int, fraction: float) -> Outputs:
        """The outputs of a run with other draws, and this fraction of the steps."""
        model = self.model.with_other_values(number)
        loading = _fresh_draws(model, self.design, number)[0]
        return _average(
            model, self.design, loading, math.ceil(fraction * self.iterations), lambda note: None
        )[0]

    @property
    def by_pair(self) -> Outputs:
        return self.outputs

    def differentiable(self) -> State:
        if self.model.is_deterministic:
            raise InputError("A deterministic equilibrium is not differentiable. Use a small beta.")
        return self._frozen

    def route_flows(self) -> None:
        return None

    def along_routes(self, values: Array) -> tuple[Array, Array]:
        return self.differentiable().along_routes(values)

    @cached_property
    def _frozen(self) -> State:
        model, outputs = self.model, self.outputs
        assigned = model.demand_model.at(self.design, model.segments.spread(outputs.cost)).trips
        return anchored(model, self.design, Start(model.pce @ outputs.flow, outputs.time, assigned))


def solve_msa(model: Model, design: Design, iterations: int) -> Averages:
    model = model.suited_to(design)
    loading, name, errors = _fresh_draws(model, design)
    with progress("MSA") as report:
        outputs, moved, censored = _average(model, design, loading, iterations, report)
    method = Provenance(
        "msa", name, f"{iterations:,} fresh draws", "none" if model.is_deterministic else errors
    )
    found = Averages(model, design, method, outputs, moved, iterations)
    warn_of_timeless_links(found)
    warn_of_missed_routes(censored, NEGATIVE_CYCLES)
    return found


def _fresh_draws(
    model: Model, design: Design, *replicate: int
) -> tuple[SampledLinks | SampledRoutes, str, str]:
    """The loading, its name and its errors. Logit has no search of its own, so it takes Newton's routes."""
    problem, routes = model.problem, model.given_routes and model.fixed_routes
    key = stream(problem.seed, "msa", *replicate)
    if routes is None and model.perception.has_link_errors:
        return SampledLinks(problem, key), "all", problem.errors
    if routes is None:
        used = solve_equilibrium(model, design, tuning.ROUGH_RESIDUAL).route_flows()
        assert used is not None
        routes = used.routes
    choices = ChoiceSets(problem, routes, model.costs.at(design, design.free_flow_time))
    listed = model.perception.route_loading(choices, "given", "")
    return listed.fresh_draws(key), listed.traits.name, listed.traits.errors


def _average(
    model: Model,
    design: Design,
    loading: SampledLinks | SampledRoutes,
    iterations: int,
    report: Callable[[str], None],
) -> tuple[Outputs, float, float]:
    """The outputs, the residual, and the share of trips that met a negative cycle.

    Step n has weight `1 / n`. A loading that makes many draws at once may stand for several steps.
    """
    flow = np.zeros((model.layout.groups, model.layout.elements))
    road_flow = halfway = np.zeros(model.layout.elements)
    costs = model.costs.at(design, model.costs.time(design, road_flow))
    weights = demand = model.segments.demand(design)
    trips, censored = np.zeros((2, len(weights)))
    cost = loading.draw(costs, weights).cost
    with np.errstate(over="ignore", invalid="ignore"):
        for steps, n in _strides(iterations, loading.draws):
            weights = model.demand_model.at(design, cost).trips
            step = loading.draw(costs, weights)
            flow += (step.flow.reshape(flow.shape) - flow) * (steps / n)
            trips += (weights * step.travelling - trips) * (steps / n)
            censored += step.censored * (steps / iterations)
            # Early costs can be huge, and a plain mean would remember them for ever.
            cost += min(4 * steps / (n + 1), 1) * (step.cost - cost)
            road_flow = model.costs.road_flow(flow.ravel())
            time = model.costs.finite_time(design, road_flow)
            costs = model.costs.at(design, time)
            halfway = road_flow if n <= iterations // 2 else halfway
            report(f"{n:,} of {iterations:,} draws")
    return (
        take_outputs(model, design, flow, time, trips, cost, model.demand_model.at(design, cost).surplus),
        float(np.linalg.norm(road_flow - halfway) / (np.linalg.norm(road_flow) or 1.0)),
        float(censored @ demand / (demand.sum() or 1.0)),
    )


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
