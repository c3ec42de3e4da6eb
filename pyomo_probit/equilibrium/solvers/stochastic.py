"""From nothing to an equilibrium on a loading that is right for the costs found there.

Deterministic flows give rough costs. A small sample sharpens them, and the full one follows.
"""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.solvers.deterministic import Start, deterministic_start
from pyomo_probit.equilibrium.solvers.newton import TOLERANCE, Report, solve_newton, steadied
from pyomo_probit.equilibrium.solvers.resampling import settle
from pyomo_probit.equilibrium.solvers.state import Exact, State
from pyomo_probit.equilibrium.solvers.today import SampledToday, Today
from pyomo_probit.loading.all_routes.loading import AllRoutesLoading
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
    if model.is_today and design is model.base:  # Its own sample reproduces today exactly.
        today = today_of(model)
        assert today.sampled is not None
        return solve_newton(replace(today.sampled.state, model=model, design=design, today=today), tolerance)
    start = _first(model).start if design is model.base else None
    start = start or deterministic_start(model, design, report)
    # The first state has no name here, so that its loading is freed once the loop has left it.
    return steadied(settle(anchored(model, design, start, is_small=True), tolerance, report), tolerance)


def anchored(model: Model, design: Design, at: Start, *, is_small: bool = False) -> State:
    """The state at these flows, on a loading that is made for them."""
    costs = model.costs.at(design, at.time)
    loading = _first(model).loading.refreshed(costs, at.assigned, is_small=is_small)
    return State(model, design, loading, at.flow, Exact(costs, at.flow), today_of(model))


def today_of(model: Model) -> Today:
    """On the model's own kind of loading, since each kind has its own bias."""
    if (pivot := model.pivot) is None:
        return Today()
    uses_all = _uses_all_routes(model)

    def sample() -> SampledToday:
        own, known = pivot.model, pivot.equilibrium
        if _uses_all_routes(own) != uses_all:
            own, known = own.described(routes="all" if uses_all else "generate"), None
        return SampledToday(known or solve_stochastic(own, own.base))

    return Today(pivot.kept(("sampled", uses_all), sample), model.matching)


def _uses_all_routes(model: Model) -> bool:
    return isinstance(_first(model).loading, AllRoutesLoading)


def _first(model: Model) -> _First:
    if model not in _firsts:
        _firsts[model] = _choose(model)
    return _firsts[model]


def _choose(model: Model) -> _First:
    if model.pivot is not None and model.is_today:
        return _First(_first(model.pivot.model).loading.with_pair_slopes())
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
