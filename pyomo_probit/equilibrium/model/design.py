"""A design: the value of everything that a planner may change (the paper's section 5.3)."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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


@dataclass(frozen=True, eq=False)
class Design:
    """The *terms* that costs and demand are made from. Each design parameter adds linearly to one of them."""

    free_flow_time: Array  # this and the next three by element
    capacity: Array
    variance: Array  # of the first class's error
    built: Array
    money: Array  # what a vehicle pays, by class and element
    running_cost: Array  # the same of what it feels and no one collects, in time units
    demand: Array  # this and the next by pair
    no_travel_cost: Array
    fare: Array  # by other mode: the change from today, in money
    values: Mapping[str, Array] = field(default_factory=dict)  # of the parameters that were set, by keyword

    @property
    def is_closed(self) -> Array:
        return self.built < 1 / 2

    def towards(self, other: "Design", part: float) -> "Design":
        """The terms this part of the way to the other's. It holds no parameter's value."""
        terms = (name for name in vars(self) if name != "values")
        return Design(
            **{name: (own := getattr(self, name)) + part * (getattr(other, name) - own) for name in terms}
        )


Changes = dict[str, Array]
"""By name, how the terms that move do so, with one direction in each place of a last axis."""
