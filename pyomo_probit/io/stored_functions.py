"""Functions and distributions as data. One of ours, or of SciPy's, is stored by its name and its arguments.

The user's own is code, so only its place is stored, and they pass it to `load` again.
"""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from scipy import stats

from pyomo_probit.errors import InputError
from pyomo_probit.network.delays import BPR, Akcelik, Conical, GiveWay, MissingFunction, Tabulated
from pyomo_probit.network.elastic import Exponential, Power, RandomUtility
from pyomo_probit.network.values_of_time import is_spread

ARGUMENTS = "link_function", "demand_function", "measures", "value_of_time"
_OURS = {
    kind.__name__: kind
    for kind in (BPR, Conical, Akcelik, GiveWay, Tabulated, Exponential, Power, RandomUtility)
}


def own_functions(function: Any) -> dict[Hashable, Any]:
    """The user's own functions in the argument `link_function`, by their keys if it is a dict."""
    every = function if isinstance(function, Mapping) else {None: function}
    return {key: own for key, own in every.items() if own is not None and type(own) not in _OURS.values()}


def recorded_function(function: Any) -> Any:
    """The record of a link function, a demand function or a measure's rate; or of nested dicts of those."""
    if function is None or isinstance(function, str | int | float):
        return function
    if isinstance(function, Mapping):
        return {"by": {key: recorded_function(own) for key, own in function.items()}}
    if _OURS.get(name := type(function).__name__) is type(function):
        return {"ours": name, "arguments": dataclasses.asdict(function)}
    return {"own": True}


def recorded_value(value: Any) -> Any:
    """A value of time, or its spread, as plain data."""
    if value is None or not is_spread(value):
        return value
    family, arguments = value.dist, {"arguments": list(value.args), "keywords": dict(value.kwds)}
    if type(family) is stats.rv_histogram:
        return {"histogram": [np.asarray(family._hpdf[1:-1]), np.asarray(family._hbins)], **arguments}
    is_known = type(getattr(stats, str(family.name), None)) is type(family)
    return {"scipy": family.name, **arguments} if is_known else {"own": True}


class Functions:
    """The functions that the user has passed to `load`. `missing` lists the arguments that are still needed.

    Unless it `needs_measures`, one that is missing has a rate of 0, and is listed in `zeroed`.
    """

    def __init__(self, given: Mapping[str, Any], *, needs_measures: bool = True) -> None:
        if unknown := given.keys() - {*ARGUMENTS}:
            raise InputError(f"load has no argument {min(unknown)}. It takes {', '.join(ARGUMENTS)}.")
        self._given, self._needs_measures = given, needs_measures
        self.zeroed: dict[Hashable, None] = {}
        self.missing: dict[str, None] = {}
        self.used: set[str] = set()

    def restored(self, record: Any, argument: str, *keys: Hashable) -> Any:
        """`keys` lead to the function, in as many dicts as the user's argument has."""
        if not isinstance(record, dict):
            return record
        if "by" in record:
            return {key: self.restored(own, argument, *keys, key) for key, own in record["by"].items()}
        if "ours" in record:
            return _OURS[record["ours"]](**record["arguments"])
        if "own" not in record:
            return _family(record)(*record["arguments"], **record["keywords"])
        if argument == "measures" and not self._needs_measures:
            self.zeroed[keys[0]] = None
            return 0
        own = self._given.get(argument)
        for key in keys:
            own = own.get(key) if isinstance(own, Mapping) else own
        if own is None or isinstance(own, Mapping):
            self.missing[argument] = None
            return MissingFunction()
        self.used.add(argument)
        return own


def _family(record: dict[str, Any]) -> Any:
    if "histogram" in record:
        return stats.rv_histogram(tuple(record["histogram"]), density=True)
    if not isinstance(family := vars(stats).get(record["scipy"]), stats.rv_continuous):
        raise InputError(
            f"The file names the distribution {record['scipy']}, which this SciPy does not have."
        )
    return family
