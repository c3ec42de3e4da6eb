"""From nothing to an equilibrium on a loading that is right for the costs found there.

Deterministic flows give rough costs. A small sample sharpens them, and the full one follows.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.solvers.deterministic import Start, deterministic_start
from pyomo_probit.equilibrium.solvers.newton import TOLERANCE, Report, steadied
from pyomo_probit.equilibrium.solvers.resampling import settle
from pyomo_probit.equilibrium.solvers.state import Exact, State
from pyomo_probit.loading.choice_sets import ChoiceSets
from pyomo_probit.loading.choose import all_routes, measured_loading
from pyomo_probit.loading.interface import Loading
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.loading.routes import generated
from pyomo_probit.runtime.progress import progress


class _First(NamedTuple):
    """The loading that every design of a model starts from, and the base design's start if it was needed."""

    loading: Loading
    start: Start | None = None


_firsts: WeakKeyDictionary[Model, _First] = WeakKeyDictionary()


def solve_stochastic(
    model: Model, design: Design, tolerance: float = TOLERANCE, report: Report = lambda note: None
) -> State:
    model = model.suited_to(design)
    start = _first(model).start if design is model.base else None
    state = anchored(model, design, start or deterministic_start(model, design, report), is_small=True)
    return steadied(settle(state, tolerance, report), tolerance)


def anchored(model: Model, design: Design, at: Start, *, is_small: bool = False) -> State:
    """The state at these flows, on a loading that is made for them."""
    costs = model.costs.at(design, at.time)
    loading = _first(model).loading.refreshed(costs, at.assigned, is_small=is_small)
    return State(model, design, loading, at.flow, Exact(costs, at.flow))


def _first(model: Model) -> _First:
    if model not in _firsts:
        _firsts[model] = _choose(model)
    return _firsts[model]


def _choose(model: Model) -> _First:
    problem, listed = model.problem, model.perception.route_loading
    costs = model.costs.at(model.base, model.base.free_flow_time)
    if (routes := model.fixed_routes) is not None:
        choices = ChoiceSets(problem, routes, costs)
        if model.given_routes is not None:
            return _First(listed(choices, "given", "the routes were given"))
        return _First(listed(choices, "enumerated", f"all {routes.size:,} routes could be listed"))
    if model.routes == "all":
        return _First(all_routes(problem, costs, 'routes="all" was asked for'))
    with progress("Start") as report:
        start = deterministic_start(model, model.base, report)
    costs = model.costs.at(model.base, start.time)
    if model.routes == "auto":
        return _First(measured_loading(problem, costs), start)
    routes = generated(problem, RouteSet.empty(len(model.segments)), costs, 1 / 4, 0)
    return _First(
        listed(ChoiceSets(problem, routes, costs), "generated", 'routes="generate" was asked for'), start
    )
