"""A design: the value of everything that a planner may change (the paper's section 5.3)."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo_probit.arrays import Array


class Input(NamedTuple):
    """One number in a design: a parameter's keyword, a link or pair as the user names it, and its rows.

    It has one row for each period that it covers, and sets them all to its value.
    """

    keyword: str
    key: Hashable
    positions: tuple[int, ...]

    @property
    def name(self) -> str:
        return indexed_name(self.keyword, self.key)


def indexed_name(name: str, key: Any) -> str:
    return f"{name}[{','.join(map(str, key)) if isinstance(key, tuple) else key}]"


@dataclass(frozen=True, eq=False)
class Design:
    """The arrays that costs and demand are made from. `terms.py` says what each of them is and does.

    Attributes:
        terms: The array of each term, by its name. It is an attribute too, as in `design.capacity`.
        values: The values of the parameters that were set, by keyword. Each adds linearly to one term.
    """

    terms: Mapping[str, Array]
    values: Mapping[str, Array] = field(default_factory=dict)

    def __getattr__(self, name: str) -> Array:
        try:
            return vars(self)["terms"][name]
        except KeyError:
            raise AttributeError(name) from None

    @property
    def is_closed(self) -> Array:
        """A mask of the elements that are not built, or are banned turns."""
        return self.built < 1 / 2

    def with_terms(self, **terms: Array) -> Design:
        return Design({**self.terms, **terms}, self.values)

    def towards(self, other: Design, part: float) -> Design:
        """The design that lies this part of the way to the other. It holds no parameter's value."""
        return Design({name: own + part * (other.terms[name] - own) for name, own in self.terms.items()})


Changes = dict[str, Array]
"""Changes in some arrays, by the name of each, with one direction in each place of a last axis."""
