"""The cases of a `WhatIf`, in the order and the words in which they are shown."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_probit.errors import InputError, warn

_COMPARED = ["welfare", "revenue", "total_time"]
_ASSUMPTIONS = {
    "demand": "demand",
    "value_of_time": "the value of time",
    "beta": "the spread in how drivers judge routes",
    "delay": "delay from congestion",
    "sensitivity": "people's readiness to travel otherwise",
}


class Doubt(NamedTuple):
    """The tables of a `WhatIf`. The last two are None unless the user had already asked for them."""

    cases: pd.DataFrame
    switching: pd.Series | None
    together: pd.DataFrame | None

    @property
    def total(self) -> str | None:
        """The total that the gain is the rise of, or for total time the fall of; or None if it is none."""
        gain = self.cases["gain"]
        signs = {"welfare": 1, "revenue": 1, "consumer_surplus": 1, "total_time": -1}
        alike = (
            name
            for name, sign in signs.items()
            if np.allclose(gain, sign * self.cases[name], 1e-4, 1e-9, True)
        )
        return next(alike, None)


def checked_doubt(name: Hashable, found: Any, totals: pd.DataFrame) -> Doubt | None:
    """An option's `WhatIf`, whose base case should be the change that has these totals."""
    if found is None:
        return None
    if not isinstance(getattr(found, "cases", None), pd.DataFrame):
        raise InputError(
            f"The what_if of {name} must be what what_if returned, not a {type(found).__name__}."
        )
    own, totals = found.cases.iloc[0][_COMPARED].to_numpy(float), totals.loc[_COMPARED]
    room = 6 * totals["standard_error"] + 0.1 * totals["change"].abs() + 1e-4 * totals["before"].abs() + 1e-6
    if (apart := np.flatnonzero(np.abs(own - totals["change"]) > room)).size:
        at = apart[0]
        warn(
            f"The what_if of {name} is of another change: its {_COMPARED[at]} moves by {own[at]:,.4g}, and "
            f"that of the option by {totals['change'].iloc[at]:,.4g}. Give what_if the Change itself, or say "
            "with nothing= what its base is."
        )
    return Doubt(found.cases, vars(found).get("switching"), vars(found).get("together"))


def assumption_in_words(name: Hashable) -> str:
    return _ASSUMPTIONS.get(str(name), str(name))


def case_in_words(name: Hashable, factor: float | None) -> str:
    """The words that follow "with", such as "demand 10% lower"."""
    if factor is None or math.isnan(factor):
        return str(name)
    by = f"{100 * abs(factor - 1):.3g}% {'higher' if factor > 1 else 'lower'}"
    return f"{assumption_in_words(name)} {'as assumed' if factor == 1 else by}"


class Swing(NamedTuple):
    """One assumption, or one named case. Each of its `ends` is a factor, or else None, and a gain."""

    name: Hashable
    ends: list[tuple[float | None, float]]


def swings(cases: pd.DataFrame) -> tuple[float, list[Swing]]:
    """The base case's gain, and the swings from the widest down. A case that failed has no end."""
    (_, base), *others = cases["gain"].items()
    ends: dict[Hashable, list[tuple[float | None, float]]] = {}
    for (name, factor), gain in others:
        ends.setdefault(name, []).extend(
            [(None if math.isnan(factor) else factor, gain)] * math.isfinite(gain)
        )

    def width(swing: Swing) -> float:
        gains = [base, *(gain for _, gain in swing.ends)]
        return max(gains) - min(gains)

    return base, sorted((Swing(*each) for each in ends.items()), key=width, reverse=True)
