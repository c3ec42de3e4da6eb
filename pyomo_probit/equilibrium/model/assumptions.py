"""A problem as it would be if we had assumed otherwise: each assumption is a factor on some of its inputs."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from pyomo_probit.equilibrium.model.description import Description
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import listing, setting
from pyomo_probit.network.choices import SENSITIVITIES
from pyomo_probit.network.network import with_variances_scaled
from pyomo_probit.network.values_of_time import scaled


def _demand(given: Description, factor: float) -> Description:
    choices = given.choices and replace(
        given.choices, other_modes=_times(given.choices.other_modes, "demand", factor)
    )
    return replace(given, demand=_times(given.demand, "demand", factor), choices=choices)


def _value_of_time(given: Description, factor: float) -> Description:
    return _of_travellers(given, "value_of_time", lambda value: scaled(value, factor))


def _beta(given: Description, factor: float) -> Description:
    """Every variance. That of logit's errors is in proportion to the square of their scale."""
    return replace(
        _of_travellers(given, "beta", lambda beta: factor * beta),
        scale=given.scale and factor**0.5 * given.scale,
        network=with_variances_scaled(given.network, factor),
        demand=_times(given.demand, "no_travel_variance", factor),
    )


def _delay(given: Description, factor: float) -> Description:
    return replace(given, delay_factor=factor * given.delay_factor)


def _sensitivity(given: Description, factor: float) -> Description:
    def times(own: Any) -> Any:
        return (
            {name: factor * each for name, each in own.items()} if isinstance(own, Mapping) else factor * own
        )

    choices = given.choices
    return replace(
        given,
        choices=choices
        and replace(choices, **{name: times(getattr(choices, name)) for name in SENSITIVITIES}),
    )


ASSUMPTIONS: dict[str, Callable[[Description, float], Description]] = {
    "demand": _demand,
    "value_of_time": _value_of_time,
    "beta": _beta,
    "delay": _delay,
    "sensitivity": _sensitivity,
}


def assumed(given: Description, factors: Mapping[str, float]) -> Description:
    """The description with these factors applied, both to it and to what its choices pivot from."""
    given = replace(given, pivot=given.pivot and assumed(given.pivot, factors))
    for name, factor in factors.items():
        given = ASSUMPTIONS[name](given, factor)
    return given


def checked_factor(name: str, factor: Any) -> float:
    if name not in ASSUMPTIONS:
        raise InputError(f"{name} is not an assumption. They are {listing(ASSUMPTIONS)}.")
    return setting(f"The factor on {name}", factor, positive=True)


def why_lacking(model: Model, name: str) -> str:
    """Why a factor on this assumption would have nothing to multiply, or "" if it has something."""
    if name == "beta" and model.is_deterministic:
        return "the problem is deterministic, so it has no variance"
    if name == "delay" and not len(model.elements.times.congestible()):
        return "no link's time depends on its flow"
    if name == "sensitivity" and not any(own.any() for own in (model.choices or ())[: len(SENSITIVITIES)]):
        return "travellers choose nothing but their route. See with_choices"
    return ""


def lacking_error(name: str, reason: str) -> InputError:
    return InputError(f"A factor on {name} has nothing to multiply, since {reason}.")


def _of_travellers(given: Description, field: str, change: Callable[[Any], Any]) -> Description:
    """The description with this field changed, both in the problem and in each class that has its own."""

    def changed(owner: Any) -> Any:
        return owner if (own := getattr(owner, field)) is None else replace(owner, **{field: change(own)})

    return replace(
        changed(given), classes=given.classes and {name: changed(own) for name, own in given.classes.items()}
    )


def _times(table: pd.DataFrame, column: str, factor: float) -> pd.DataFrame:
    return table.assign(**{column: factor * table[column]}) if column in table else table
