"""Designs as users write them: keywords, keys and values, checked against the problem."""

import math
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.equilibrium.system import System
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import listing, refuse
from pyomo_probit.network.design import BY_PAIR, KEYWORDS, Design, Input, with_values


def find_inputs(system: System, keys: Mapping[str, Iterable[Hashable] | None]) -> list[Input]:
    """The inputs named by `toll=[16, 19]` and the like, in the order given."""
    inputs: list[Input] = []
    for keyword, listed in keys.items():
        if keyword not in KEYWORDS:
            raise InputError(f"{keyword} is not a design keyword. Use {listing(KEYWORDS)}.")
        if listed is None:
            continue
        if isinstance(listed, str) or not isinstance(listed, Iterable):
            raise InputError(f"{keyword} is {listed!r}; give a list, such as [{listed!r}].")
        found: dict[int, Input] = {}
        for key in listed:
            item = _find_input(system, keyword, key.item() if isinstance(key, np.generic) else key)
            if found.setdefault(item.position, item) is not item:
                raise InputError(f"{keyword} lists {key} twice.")
        inputs += found.values()
    return inputs


def _find_input(system: System, keyword: str, key: Hashable) -> Input:
    if keyword == "no_travel_cost" and not system.layout.has_no_travel:
        raise InputError("no_travel_cost can be designed only if the demand has a no_travel_cost column.")
    if keyword == "variance" and (system.is_deterministic or system.setting.logit_scale is not None):
        raise InputError("variance can be designed only in a probit problem with beta above 0.")
    if keyword not in BY_PAIR:
        position = system.network._find_link(key, keyword)
        return Input(keyword, system.network._link_ids.given[position], position)
    key = tuple(key) if isinstance(key, list) else key
    rows = system.pairs.find(key, keyword)
    if len(rows) > 1:
        raise InputError(f"{keyword}: several classes travel {key}. Write (origin, destination, class).")
    return Input(keyword, key, rows[0])


def read_values(system: System, values: Mapping[str, Any]) -> tuple[list[Input], list[float]]:
    """The inputs and values in `toll={16: 2.0}` and the like."""
    values = {keyword: given for keyword, given in values.items() if given is not None}
    for keyword, given in values.items():
        if keyword in KEYWORDS and not isinstance(given, Mapping | pd.Series):
            kind = "(origin, destination)" if keyword in BY_PAIR else "link id"
            raise InputError(f"{keyword} is {given!r}; give a dict from {kind} to value.")
    inputs = find_inputs(system, {k: v.index if isinstance(v, pd.Series) else v for k, v in values.items()})
    numbers = [number for given in values.values() for _, number in given.items()]
    for item, number in zip(inputs, numbers):
        if not isinstance(number, Real) or not math.isfinite(number):
            raise InputError(
                f"{_subject(system, item.keyword, item.position)} is {number}; it must be finite."
            )
    return inputs, numbers


def changed_design(system: System, design: Design, values: Mapping[str, Any], *, searched: bool) -> Design:
    inputs, numbers = read_values(system, values)
    if inputs:
        design = with_values(design, inputs, np.array(numbers, dtype=float))
    check_design(system, design, searched=searched)
    return design


def check_design(system: System, design: Design, *, searched: bool, slack: float = 0.0) -> None:
    """Refuse a design that means nothing. A solver may stray below a limit by `slack`, relatively.

    A negative toll is a subsidy. Where routes are `searched` for, it must leave the link's cost at 0 or more.
    """

    def need(keyword: str, holds: Any, demand: str) -> None:
        values = getattr(design, keyword)
        refuse(~holds, lambda i: f"{_subject(system, keyword, i)} is {values[i]:g}; it must {demand}.")

    for keyword, values in design._asdict().items():
        need(keyword, np.isfinite(values), "be finite")
    least_time = -slack * system.trip_cost
    need("free_flow_time", design.free_flow_time >= least_time, "not be negative")
    need("no_travel_cost", design.no_travel_cost >= least_time, "not be negative")
    need("demand", design.demand >= -slack * system.base.demand.max(), "not be negative")
    need("variance", design.variance >= 0, "not be negative")
    has_room = (system.capacity + design.added_capacity > 0) | ~system.times.congestible()
    need("added_capacity", has_room, "leave the link some capacity")
    if searched:
        cost = system.link_costs(design, design.free_flow_time).min(axis=0)
        need(
            "toll", cost >= least_time, "not make the link's cost negative, since routes are found by search"
        )


def _subject(system: System, keyword: str, position: int) -> str:
    if keyword in BY_PAIR:
        return f"{keyword} of the pair ({listing(system.pairs.index[position])})"
    return f"{keyword} of link {system.network._link_ids.given[position]}"
