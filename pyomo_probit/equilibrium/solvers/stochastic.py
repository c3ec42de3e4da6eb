"""From nothing to an equilibrium on a loading that is right for the costs found there.

Deterministic flows give rough costs. A small sample sharpens them, and the full one follows.
"""

from dataclasses import replace
from typing import NamedTuple, cast

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.build import rebuilt
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.pivot import Reference, ReferenceCosts
from pyomo_probit.equilibrium.solvers.deterministic import Start, deterministic_start
from pyomo_probit.equilibrium.solvers.newton import TOLERANCE, solve_newton, steadied
from pyomo_probit.equilibrium.solvers.resampling import settle
from pyomo_probit.equilibrium.solvers.state import Exact, State
from pyomo_probit.loading.choice_sets import ChoiceSets
from pyomo_probit.loading.choose import all_routes, measured_loading
from pyomo_probit.loading.interface import Loading, Replicate
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.loading.routes import generated
from pyomo_probit.runtime.immutable import Immutable
from pyomo_probit.runtime.progress import Report, progress, unreported


class _First(NamedTuple):
    """The loading that every design of a model starts from, and the base design's start if it was needed."""

    loading: Loading
    start: Start | None = None


class _SampledReference(Immutable):
    """The reference problem's equilibrium, on a loading that gives each pair its own slopes."""

    def __init__(self, state: State) -> None:
        self.state = replace(state, loading=state.loading.with_pair_slopes())
        self._replicates: dict[Replicate, Array] = {}

    def __call__(self, replicate: Replicate | None) -> Array:
        """The expected cost of each of the reference's segments.

        Under other draws it has other flows, which are found to first order.
        """
        state = self.state
        if replicate is None:
            return state.expected_cost
        if (replicate := replicate._replace(has_slopes=False)) not in self._replicates:
            other = state.redrawn(replicate)
            flow = state.linear.solver().flow_change(other.excess[:, None], tuning.ROUGH_STEP / 10)
            delay = state.model.costs.from_times(state.slopes.matrix @ flow)
            self._replicates[replicate] = other.expected_cost + state.loaded.slope(delay)[:, 0]
        return self._replicates[replicate]


def solve_stochastic(
    model: Model, design: Design, tolerance: float = TOLERANCE, report: Report = unreported
) -> State:
    model = model.with_routes_for(design)
    if model.is_own_reference and design is model.base:  # The reference's own sample reproduces it exactly.
        reference = reference_costs(model)
        state = cast(_SampledReference, reference.source).state
        return solve_newton(replace(state, model=model, design=design, reference=reference), tolerance)
    start = _first(model).start if design is model.base else None
    start = start or deterministic_start(model, design, report)
    # The first state has no name here, so that its loading is freed once the loop has left it.
    return steadied(settle(anchored(model, design, start, is_small=True), tolerance, report), tolerance)


def anchored(model: Model, design: Design, at: Start, *, is_small: bool = False) -> State:
    """The state at these flows, on a loading that is made for them."""
    costs = model.costs.at(design, at.time)
    loading = _first(model).loading.refreshed(costs, at.assigned, is_small=is_small)
    return State(model, design, loading, at.flow, Exact(costs, at.flow), reference_costs(model))


def reference_costs(model: Model) -> ReferenceCosts:
    """The costs that the model's demand pivots from, on its own kind of loading, since each has its bias."""
    is_listed = model.has_choices and _first(model).loading.lists_routes

    def solve(reference: Reference[Model]) -> _SampledReference:
        own, known = reference.model, reference.solution
        if _first(own).loading.lists_routes != is_listed:
            own, known = (
                rebuilt(own, routes="generate" if is_listed else "all", errors=own.problem.errors),
                None,
            )
        return _SampledReference(known.differentiable() if known else solve_stochastic(own, own.base))

    return model.demand_model.reference_costs(("sampled", is_listed), solve)


def _first(model: Model) -> _First:
    return model.kept("first loading", _choose)


def _choose(model: Model) -> _First:
    if model.is_own_reference and (pivot := model.demand_model.pivot):
        return _First(_first(pivot.reference.model).loading.with_pair_slopes())
    problem, listed = model.problem, model.perception.route_loading
    costs = model.costs.at(model.base, model.base.free_flow_time)
    if (routes := model.fixed_routes) is not None:
        choices = ChoiceSets(problem, routes, costs)
        if model.routing.given is not None:
            return _First(listed(choices, "given", "the routes were given"))
        return _First(listed(choices, "enumerated", f"all {routes.size:,} routes could be listed"))
    if model.routing.mode == "all":
        return _First(all_routes(problem, costs, 'routes="all" was asked for'))
    with progress("Start") as report:
        start = deterministic_start(model, model.base, report)
    costs = model.costs.at(model.base, start.time)
    if model.routing.mode == "auto":
        return _First(measured_loading(problem, costs), start)
    routes = generated(problem, RouteSet.empty(len(model.segments)), costs, 1 / 4, 0)
    return _First(
        listed(ChoiceSets(problem, routes, costs), "generated", 'routes="generate" was asked for'), start
    )
