"""The standard model of tolls, capacity and new links, which the command line solves."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo

from pyomo_probit.equilibrium.sue import ProbitSUE
from pyomo_probit.errors import InputError
from pyomo_probit.modeling.block import ProbitBlock
from pyomo_probit.modeling.greybox import tracker_of

OBJECTIVES = ("total_time", "revenue", "welfare")
CONTINUOUS = ("toll", "class_toll", "added_capacity", "fare")
Bounds = tuple[float | None, float | None]


def design_model(
    sue: ProbitSUE,
    toll: Iterable[Hashable] = (),
    added_capacity: Iterable[Hashable] = (),
    class_toll: Iterable[Hashable] = (),
    fare: Iterable[Hashable] = (),
    *,
    bounds: Mapping[str, Bounds],
    build_cost: Mapping[Hashable, float] | None = None,
    budget: float | None = None,
    toll_sites: int | None = None,
) -> Any:
    """A model with all of `OBJECTIVES`, none active. `bounds` are by keyword.

    The links in `build_cost` are candidates, and start unbuilt if that cuts no pair off. `budget` caps what
    they cost, or if there are none, the sum of the added capacity. At most `toll_sites` links are tolled.
    Both limits are mutable parameters of the model, `budget_limit` and `site_limit`.
    """
    m = pyo.ConcreteModel()
    build_cost = build_cost or {}
    block = ProbitBlock(
        sue=sue,
        toll=toll,
        class_toll=class_toll,
        added_capacity=added_capacity,
        fare=fare,
        built=list(build_cost),
    )
    block.construct()  # On joining a model, Pyomo would print any error that the command is about to state.
    m.sue = block
    for keyword, (lower, upper) in bounds.items():
        m.sue.component(keyword).setlb(lower)
        m.sue.component(keyword).setub(upper)
    if build_cost:
        _start_unbuilt(m.sue)
    costs = [cost * built for cost, built in zip(build_cost.values(), m.sue.built.values())]
    if budget is not None and (spent := costs or list(m.sue.added_capacity.values())):
        m.budget_limit = pyo.Param(initialize=budget, mutable=True)
        m.budget = pyo.Constraint(expr=pyo.quicksum(spent) <= m.budget_limit)
    if toll_sites is not None:
        lower, upper = bounds["toll"]
        _limit_sites(m, toll_sites, lower or 0, upper)
    for name in OBJECTIVES:
        sense = pyo.minimize if name == "total_time" else pyo.maximize
        m.add_component(name, pyo.Objective(expr=m.sue.component(name), sense=sense))
        m.component(name).deactivate()
    return m


def dispensable(candidates: list[Hashable], check: Callable[[list[Hashable]], Any]) -> list[Hashable]:
    """Candidates that can be left out together, taken greedily in their order.

    `check` raises `InputError` for a list that cannot.
    """
    with suppress(InputError):
        check(candidates)
        return candidates
    unbuilt: list[Hashable] = []
    for link in candidates:
        with suppress(InputError):
            check([*unbuilt, link])
            unbuilt.append(link)
    return unbuilt


def _start_unbuilt(block: Any) -> None:
    def start(unbuilt: list[Hashable]) -> None:
        block.built.set_values({link: int(link not in unbuilt) for link in block.built})
        block.refresh()

    start(dispensable(list(block.built), start))


def _limit_sites(m: Any, count: int, lower: float, upper: float | None) -> None:
    """A toll with no upper bound gets one that is high enough to empty its link."""
    tolls = m.sue.toll
    if upper is None:
        upper = float(tracker_of(m.sue.grey_box.get_external_model()).input_spans()[: len(tolls)].max())
    tolls.setlb(min(lower, 0))
    keys = tolls.index_set()  # Those of links, turns and tollways differ in length.
    m.site = pyo.Var(keys, within=pyo.Binary, initialize=0)
    m.highest_toll = pyo.Constraint(keys, rule=lambda m, *key: tolls[key] <= upper * m.site[key])
    if lower:
        m.lowest_toll = pyo.Constraint(keys, rule=lambda m, *key: tolls[key] >= lower * m.site[key])
    m.site_limit = pyo.Param(initialize=count, mutable=True)
    m.sites = pyo.Constraint(expr=pyo.quicksum(m.site.values()) <= m.site_limit)
