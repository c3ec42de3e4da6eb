"""A design: the value of everything that a planner may change (the paper's section 5.3)."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from pyomo_probit.arrays import Array


class Input(NamedTuple):
    """One number in a design: a parameter's keyword, a link or pair as the user names it, and its row."""

    keyword: str
    key: Hashable
    position: int

    @property
    def name(self) -> str:
        return indexed_name(self.keyword, self.key)


def indexed_name(name: str, key: Any) -> str:
    return f"{name}[{','.join(map(str, key)) if isinstance(key, tuple) else key}]"


class Design(SimpleNamespace):
    """For each parameter's keyword, an array by link or by pair. It is replaced, never changed.

    A design of *changes* has a second axis, with one direction a column.
    """

    def __getitem__(self, keyword: str) -> Array:
        return getattr(self, keyword)

    def values_of(self, inputs: Sequence[Input]) -> Array:
        return np.array([self[item.keyword][item.position] for item in inputs], dtype=float)

    def with_values(self, inputs: Sequence[Input], values: Array) -> Design:
        changed = {keyword: self[keyword].copy() for keyword in {item.keyword for item in inputs}}
        for item, value in zip(inputs, values):
            changed[item.keyword][item.position] = value
        return Design(**vars(self) | changed)

    def no_changes(self, columns: int) -> Design:
        return Design(**{keyword: np.zeros((len(values), columns)) for keyword, values in vars(self).items()})

    def unit_changes(self, inputs: Sequence[Input]) -> Design:
        """One column per input, which is 1 at that input and 0 elsewhere."""
        changes = self.no_changes(len(inputs))
        for column, item in enumerate(inputs):
            changes[item.keyword][item.position, column] = 1
        return changes
