"""Designs as users write them: keywords, keys and values, checked against the problem."""

import math
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.parameters import PARAMETERS
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import listing
from pyomo_probit.network.design import Design, Input


def find_inputs(model: Model, keys: Mapping[str, Iterable[Hashable] | None]) -> list[Input]:
    """The inputs named by `toll=[16, 19]` and the like, in the order given."""
    inputs: list[Input] = []
    for keyword, listed in keys.items():
        if keyword not in PARAMETERS:
            raise InputError(f"{keyword} is not a design keyword. Use {listing(PARAMETERS)}.")
        if listed is None:
            continue
        if isinstance(listed, str) or not isinstance(listed, Iterable):
            raise InputError(f"{keyword} is {listed!r}; give a list, such as [{listed!r}].")
        found: dict[int, Input] = {}
        for key in listed:
            item = _find_input(model, keyword, key.item() if isinstance(key, np.generic) else key)
            if found.setdefault(item.position, item) is not item:
                raise InputError(f"{keyword} lists {key} twice.")
        inputs += found.values()
    return inputs


def _find_input(model: Model, keyword: str, key: Hashable) -> Input:
    PARAMETERS[keyword].check_designable(model)
    if not PARAMETERS[keyword].by_pair:
        position = model.roads.find_link(key, keyword)
        return Input(keyword, model.roads.link_ids.given[position], position)
    key = tuple(key) if isinstance(key, list) else key
    rows = model.pairs.find(key, keyword)
    if len(rows) > 1:
        raise InputError(f"{keyword}: several classes travel {key}. Write (origin, destination, class).")
    return Input(keyword, key, rows[0])


def read_values(model: Model, values: Mapping[str, Any]) -> tuple[list[Input], list[float]]:
    """The inputs and values in `toll={16: 2.0}` and the like."""
    values = {keyword: given for keyword, given in values.items() if given is not None}
    for keyword, given in values.items():
        if keyword in PARAMETERS and not isinstance(given, Mapping | pd.Series):
            kind = "(origin, destination)" if PARAMETERS[keyword].by_pair else "link id"
            raise InputError(f"{keyword} is {given!r}; give a dict from {kind} to value.")
    inputs = find_inputs(model, {k: v.index if isinstance(v, pd.Series) else v for k, v in values.items()})
    numbers = [number for given in values.values() for _, number in given.items()]
    for item, number in zip(inputs, numbers):
        if not isinstance(number, Real | np.bool_) or not math.isfinite(number):
            raise InputError(
                f"{PARAMETERS[item.keyword].subject(model, item.position)} is {number}; it must be finite."
            )
    return inputs, numbers


def changed_design(model: Model, design: Design, values: Mapping[str, Any], *, searched: bool) -> Design:
    inputs, numbers = read_values(model, values)
    changed = design.with_values(inputs, np.array(numbers, dtype=float)) if inputs else design
    check_design(model, changed, design, searched=searched)
    return changed


def is_restructured(before: Design, after: Design) -> bool:
    """Whether a discrete parameter differs, which no frozen loading can follow."""
    discrete = (keyword for keyword, parameter in PARAMETERS.items() if parameter.is_discrete)
    return any(
        not np.array_equal(np.round(before[keyword]), np.round(after[keyword])) for keyword in discrete
    )


def check_design(model: Model, design: Design, before: Design, *, searched: bool, slack: float = 0.0) -> None:
    """Refuse a design that means nothing, given that `before` passed. See `Parameter.check`."""
    for keyword, parameter in PARAMETERS.items():
        parameter.need(model, design, np.isfinite(design[keyword]), "be finite")
    for parameter in reversed(PARAMETERS.values()):  # A toll's limit rests on the others.
        read = parameter.keyword, "demand"  # All that a discrete one's check reads, which takes a search.
        if not (parameter.is_discrete and all(np.array_equal(design[each], before[each]) for each in read)):
            parameter.check(model, design, searched=searched, slack=slack)
