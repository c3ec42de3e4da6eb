"""A demand that lies in several matrices or columns: which class and period each of them holds."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import pandas as pd

from pyomo_probit.errors import InputError
from pyomo_probit.network.ids import Labels


class Part(NamedTuple):
    """One matrix or column. `labels` are the `user_class` or `period` of all its trips, or both."""

    name: Any
    labels: dict[str, Hashable]


def named(argument: str, given: Any) -> dict[Hashable, Any]:
    """The name of each class's or period's matrix or column, from the argument `classes` or `periods`."""
    if given is None:
        return {}
    if isinstance(given, str) or not isinstance(given, Mapping | Sequence | pd.Index) or not len(given):
        raise InputError(
            f"{argument} is {given!r}; give a list of names, or a dict from each one to its name."
        )
    if argument == "periods" and are_unnamed(given):
        found = {period: str(period) for period in given}
    else:
        found = dict(given) if isinstance(given, Mapping) else {name: name for name in given}
    if min(len(Labels(found)), len(Labels(found.values()))) < len(given):
        raise InputError(f"{argument} is {given!r}, which names something twice.")
    return found


def are_unnamed(periods: Any) -> bool:
    """Whether periods are only listed, or given with their hours, so that each is sought by its own name."""
    return not isinstance(periods, Mapping) or all(isinstance(own, Real) for own in periods.values())


def parts_of(classes: Mapping[Hashable, Any], periods: Mapping[Hashable, Any]) -> list[Part]:
    """The matrices or columns to read.

    A period's name replaces `{period}` in a class's, or follows it after `_`.
    """
    if not classes or not periods:
        column = "user_class" if classes else "period"
        return [Part(name, {column: label}) for label, name in (classes or periods).items()]
    patterns = {
        label: str(name) if "{period}" in str(name) else f"{name}_{{period}}"
        for label, name in classes.items()
    }
    return [
        Part(pattern.replace("{period}", str(name)), {"user_class": user_class, "period": period})
        for user_class, pattern in patterns.items()
        for period, name in periods.items()
    ]


def arguments_of(parts: Sequence[Part]) -> str:
    """The names of the arguments that asked for these parts, for an error."""
    return " or ".join({"user_class": "classes", "period": "periods"}[column] for column in parts[0].labels)
