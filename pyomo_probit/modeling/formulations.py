"""The standard toll and capacity model, which the command line solves."""

from collections.abc import Hashable, Iterable
from typing import Any

import pyomo.environ as pyo

from pyomo_probit.equilibrium.sue import ProbitSUE
from pyomo_probit.modeling.block import ProbitBlock

OBJECTIVES = ("total_time", "revenue", "welfare")
Bounds = tuple[float, float | None]


def design_model(
    sue: ProbitSUE,
    toll: Iterable[Hashable] = (),
    added_capacity: Iterable[Hashable] = (),
    *,
    toll_bounds: Bounds = (0, None),
    added_capacity_bounds: Bounds = (0, None),
    budget: float | None = None,
) -> Any:
    """A model with all of `OBJECTIVES`, none active. `budget` caps the sum of the added capacity."""
    m = pyo.ConcreteModel()
    m.sue = ProbitBlock(sue=sue, toll=toll, added_capacity=added_capacity)
    for variables, (lower, upper) in (
        (m.sue.toll, toll_bounds),
        (m.sue.added_capacity, added_capacity_bounds),
    ):
        variables.setlb(lower)
        variables.setub(upper)
    if budget is not None and len(m.sue.added_capacity):
        m.budget = pyo.Constraint(expr=pyo.quicksum(m.sue.added_capacity.values()) <= budget)
    for name in OBJECTIVES:
        sense = pyo.minimize if name == "total_time" else pyo.maximize
        m.add_component(name, pyo.Objective(expr=m.sue.component(name), sense=sense))
        m.component(name).deactivate()
    return m
