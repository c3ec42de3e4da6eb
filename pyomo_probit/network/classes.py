"""User classes: groups of travellers who share the roads but weigh costs differently."""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import pandas as pd

from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import ByKey, copied, listing, setting
from pyomo_probit.network.ids import listed_ids
from pyomo_probit.network.values_of_time import ValueOfTime, checked_value

_INHERITED = "value_of_time", "beta", "distance_weight"


@dataclass(frozen=True, kw_only=True)
class UserClass:
    """One class of travellers. `value_of_time`, `beta` and `distance_weight` default to the problem's own.

    Attributes:
        value_of_time: Money per unit of time: a number, or a frozen `scipy.stats` distribution.
        beta: Variance of perception per unit of free-flow time.
        pce: Passenger car equivalents: what one vehicle adds to a link's flow.
        toll_factor: The multiple of each toll that the class pays.
        banned_links: Links that the class may not use.
        tolls: What the class pays on top of those: a dict or a Series by link id, or the name of a link
            column. It is today's `class_toll`.
        distance_weight: Time units per unit of `length`.
    """

    value_of_time: ValueOfTime = None
    beta: float | None = None
    pce: float = 1.0
    toll_factor: float = 1.0
    banned_links: Collection[Hashable] = ()
    tolls: ByKey = None
    distance_weight: float | None = None


def checked_classes(classes: Any) -> dict[Hashable, UserClass]:
    """Private copies, from a dict or a table."""
    if isinstance(classes, pd.DataFrame):
        classes = (classes.set_index("user_class") if "user_class" in classes else classes).to_dict("index")
    if not isinstance(classes, Mapping) or not classes:
        raise InputError(f"classes is {classes!r}; give a dict from each class's name to its UserClass.")
    return {name: _checked(name, given) for name, given in classes.items()}


def with_defaults(own: UserClass, defaults: UserClass) -> UserClass:
    unset = {field: getattr(defaults, field) for field in _INHERITED if getattr(own, field) is None}
    return replace(own, **unset)


def _checked(name: Hashable, given: Any) -> UserClass:
    allowed = [field.name for field in fields(UserClass)]
    if isinstance(given, Mapping) and set(given) <= set(allowed):
        given = UserClass(**given)
    if not isinstance(given, UserClass):
        raise InputError(
            f"Class {name} is {given!r}; give a UserClass, or a dict with any of {listing(allowed)}."
        )
    if isinstance(given.banned_links, str) or not isinstance(given.banned_links, Collection):
        raise InputError(f"Class {name}: banned_links is {given.banned_links!r}; give a list of link ids.")

    def optional(field: str, check: Callable[[str, Any], Any]) -> Any:
        value = getattr(given, field)
        return value if value is None else check(f"Class {name}: {field}", value)

    return UserClass(
        value_of_time=optional("value_of_time", checked_value),
        beta=optional("beta", setting),
        pce=setting(f"Class {name}: pce", given.pce, positive=True),
        toll_factor=setting(f"Class {name}: toll_factor", given.toll_factor),
        banned_links=tuple(listed_ids(given.banned_links, f"Class {name}: banned_links")),
        tolls=copied(given.tolls),
        distance_weight=optional("distance_weight", setting),
    )
