"""Design parameters: what a planner may change (the paper's section 5.3)."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_probit.arrays import Array


class Design(NamedTuple):
    """The value of every design parameter on every link or pair, or changes in them, one a column."""

    toll: Array
    added_capacity: Array
    free_flow_time: Array
    variance: Array
    demand: Array
    no_travel_cost: Array


KEYWORDS = Design._fields
BY_PAIR = ("demand", "no_travel_cost")


class Input(NamedTuple):
    """One number in a design."""

    keyword: str
    key: Hashable
    position: int

    @property
    def name(self) -> str:
        return indexed_name(self.keyword, self.key)


def indexed_name(name: str, key: Any) -> str:
    return f"{name}[{','.join(map(str, key)) if isinstance(key, tuple) else key}]"


def values_of(design: Design, inputs: Sequence[Input]) -> Array:
    return np.array([getattr(design, item.keyword)[item.position] for item in inputs])


def with_values(design: Design, inputs: Sequence[Input], values: Array) -> Design:
    changed = {keyword: getattr(design, keyword).copy() for keyword in {item.keyword for item in inputs}}
    for item, value in zip(inputs, values):
        changed[item.keyword][item.position] = value
    return design._replace(**changed)


def unit_changes(design: Design, inputs: Sequence[Input]) -> Design:
    """One column per input, which is 1 at that input and 0 elsewhere."""
    changes = Design(*(np.zeros((len(values), len(inputs))) for values in design))
    for column, item in enumerate(inputs):
        getattr(changes, item.keyword)[item.position, column] = 1
    return changes
