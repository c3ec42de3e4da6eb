"""User classes: groups of travellers who share the roads but weigh costs differently."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import pandas as pd

from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import listing, setting


@dataclass(frozen=True, kw_only=True)
class UserClass:
    """One class of travellers. `value_of_time` and `beta` default to the problem's own.

    Attributes:
        value_of_time: Money per unit of time.
        beta: Variance of perception per unit of free-flow time.
        pce: Passenger car equivalents: what one vehicle adds to a link's flow.
        toll_factor: The multiple of each toll that the class pays.
        banned_links: Links that the class may not use.
    """

    value_of_time: float | None = None
    beta: float | None = None
    pce: float = 1.0
    toll_factor: float = 1.0
    banned_links: Collection[Hashable] = ()


def checked_classes(classes: Any, value_of_time: float, beta: float | None) -> dict[Hashable, UserClass]:
    """Every class with its defaults filled in. Without classes, one class named None."""
    if classes is None:
        return {None: UserClass(value_of_time=value_of_time, beta=beta)}
    if isinstance(classes, pd.DataFrame):
        classes = (classes.set_index("user_class") if "user_class" in classes else classes).to_dict("index")
    if not isinstance(classes, Mapping) or not classes:
        raise InputError(f"classes is {classes!r}; give a dict from each class's name to its UserClass.")
    return {name: _completed(name, given, value_of_time, beta) for name, given in classes.items()}


def _completed(name: Hashable, given: Any, value_of_time: float, beta: float | None) -> UserClass:
    allowed = [field.name for field in fields(UserClass)]
    if isinstance(given, Mapping) and set(given) <= set(allowed):
        given = UserClass(**given)
    if not isinstance(given, UserClass):
        raise InputError(
            f"Class {name} is {given!r}; give a UserClass, or a dict with any of {listing(allowed)}."
        )
    if isinstance(given.banned_links, str) or not isinstance(given.banned_links, Collection):
        raise InputError(f"Class {name}: banned_links is {given.banned_links!r}; give a list of link ids.")
    own_value = value_of_time if given.value_of_time is None else given.value_of_time
    return replace(
        given,
        value_of_time=setting(f"Class {name}: value_of_time", own_value, positive=True),
        beta=beta if given.beta is None else setting(f"Class {name}: beta", given.beta),
        pce=setting(f"Class {name}: pce", given.pce, positive=True),
        toll_factor=setting(f"Class {name}: toll_factor", given.toll_factor),
        banned_links=tuple(given.banned_links),
    )
