"""Choices of destination, mode, period and frequency, as users describe them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import Where, amounts, listing, need_columns, need_labels, refuse, setting
from pyomo_probit.network.columns.headings import OTHER_MODES
from pyomo_probit.network.columns.unused import account_for_frame, accounted
from pyomo_probit.network.demand import is_repeat, key_columns, pair_name, periods_advice
from pyomo_probit.network.ids import Labels, warn_of_spellings
from pyomo_probit.network.source import recall

ByClass = float | Mapping[Hashable, float]
SENSITIVITIES = "destination", "mode", "period", "frequency"


class Sensitivities(NamedTuple):
    """Each is by class, and the first four are per unit of time."""

    destination: Array
    mode: Array
    period: Array
    frequency: Array
    fixed_arrivals: Array
    occupancy: Array


@dataclass(frozen=True, eq=False)
class Choices:
    """The arguments of `with_choices`."""

    destination: ByClass = 0.0
    mode: ByClass = 0.0
    frequency: ByClass = 0.0
    other_modes: Any = None
    fixed_arrivals: bool | Iterable[Hashable] = False
    period: ByClass = 0.0
    occupancy: ByClass = 1.0

    def checked(self, has_periods: bool) -> Choices:
        """The checked choices, with private copies of whatever the caller could still edit."""
        fixed = self.fixed_arrivals
        if isinstance(fixed, str | Mapping) or not isinstance(fixed, bool | np.bool_ | Iterable):
            raise InputError(f"fixed_arrivals is {fixed!r}; give True, False or a list of classes.")
        return Choices(
            **{name: _checked_by_class(name, getattr(self, name)) for name in SENSITIVITIES},
            occupancy=_checked_by_class("occupancy", self.occupancy, positive=True),
            other_modes=checked_modes(self.other_modes, has_periods),
            fixed_arrivals=list(fixed) if isinstance(fixed, Iterable) else bool(fixed),
        )

    def by_class(self, classes: Labels, periods: int) -> Sensitivities:
        fixed = self.fixed_arrivals
        is_fixed = dict.fromkeys(fixed, 1.0) if isinstance(fixed, Iterable) else float(fixed)
        found = Sensitivities(
            **{name: for_each_class(name, getattr(self, name), classes) for name in SENSITIVITIES},
            occupancy=for_each_class("occupancy", self.occupancy, classes, 1.0),
            fixed_arrivals=for_each_class("fixed_arrivals", is_fixed, classes) > 0,
        )
        if found.mode.any() and not len(self.other_modes):
            raise InputError("mode is above 0, but there is no other mode to choose. Give other_modes.")
        if found.period.any() and periods < 2:
            raise InputError("period is above 0, but there is no other period to choose. Give periods.")
        for name, *own in zip(classes.given, *found):
            _refuse_contradictions("" if name is None else f"Class {name}: ", Sensitivities(*own))
        return found


ARGUMENTS = frozenset(field.name for field in fields(Choices))


def _checked_by_class(name: str, given: Any, *, positive: bool = False) -> Any:
    if isinstance(given, Mapping | pd.Series):
        return {key: setting(f"{name} of class {key}", own, positive=positive) for key, own in given.items()}
    return setting(name, given, positive=positive)


def for_each_class(name: str, given: ByClass, classes: Labels, default: float = 0.0) -> Array:
    """A value for each class, from one for all or from a dict, in which a class left out has the default."""
    if not isinstance(given, Mapping):
        return np.full(len(classes), given, float)
    if len(Labels(given)) < len(given):
        raise InputError(f"{name} names a class twice.")
    values = np.full(len(classes), default)
    for key, own in given.items():
        if (number := classes.find(key)) < 0:
            known = "no classes" if classes.given == [None] else f"only {listing(classes.given)}"
            raise InputError(f"{name} names class {key}, but the problem has {known}.")
        values[number] = own
    return values


def _refuse_contradictions(whose: str, own: Sensitivities) -> None:
    frequency = own.frequency
    for name, other in zip(SENSITIVITIES[:-1], own):
        if 0 < other < frequency:
            raise InputError(
                f"{whose}frequency is {frequency:g}, which is above {name}, {other:g}. Whether to travel "
                "must be the least sensitive choice, or a dearer alternative would cost the others trips too."
            )
    if own.fixed_arrivals and frequency:
        raise InputError(
            f"{whose}fixed_arrivals keeps every destination's trips, so it needs frequency=0, and not "
            f"{frequency:g}."
        )


def mode_locator(table: pd.DataFrame) -> Where:
    def where(row: int) -> str:
        trips = f"{table['mode'].iloc[row]} {pair_name(table, row)}"
        return f"{recall(table, row) or 'other_modes'} ({trips})"

    return where


def checked_modes(given: Any, has_periods: bool) -> pd.DataFrame:
    """A private copy of the table of other modes, with a `margin` in every row."""
    if given is None:
        return pd.DataFrame(columns=[*OTHER_MODES.required, "margin"])
    if not isinstance(given, pd.DataFrame):
        raise InputError(
            f"other_modes must be a DataFrame of {listing(OTHER_MODES.required)}, not {type(given).__name__}."
        )
    table = given.reset_index(drop="origin" not in given.index.names or "origin" in given).copy()
    need_columns(table, OTHER_MODES.required, "other_modes")
    where = mode_locator(table)
    keys = [*key_columns(table, has_periods), "mode"]
    account_for_frame(OTHER_MODES, table, {*keys, "demand", "margin"})
    for name in keys:
        need_labels(table[name], where)
    warn_of_spellings(table["mode"].unique(), "modes")
    table["demand"] = amounts(table["demand"], where)
    margin = table.get("margin", pd.Series(0.0, table.index, name="margin"))
    table["margin"] = np.nan_to_num(amounts(margin, where, blanks=True, signed=True))
    remedy = "Add them up." + periods_advice(table, keys)
    refuse(is_repeat(table, keys), lambda row: f"{where(row)}: these trips are listed twice. {remedy}")
    return accounted(table)
