"""The keywords of `solve`, under the names that Pyomo's other solvers know them by."""

import math
import re
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from numbers import Real
from os import PathLike
from typing import Any

from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import setting

_TIME_LIMITS = "time_limit", "timelimit", "max_wall_time"
_IGNORED = "warmstart", "keepfiles", "symbolic_solver_labels", "report_timing", "suffixes", "solver_io"
"""A solve always starts from the variables' values, writes no model file, and fills the model's suffixes."""


@dataclass(frozen=True)
class Keywords:
    options: dict[str, Any]
    time_limit: float | None
    tee: bool = False
    logfile: str | PathLike[str] | None = None
    load_solutions: bool = True
    check_gain: bool = True
    precision: float | None = None
    callback: Callable[[Any], object] | None = None
    seed: int = 0  # This and the next are for a search over integers alone.
    executor: Executor | None = None

    @property
    def most_iterations(self) -> float:
        """The limit on all rounds' iterations together. The optimiser refuses a value that is no number."""
        given = _as_number(self.options.get("max_iter", self.options.get("maxiter")))
        return float(given) if isinstance(given, Real) else math.inf


def read_keywords(given: Mapping[str, Any], options: Mapping[str, Any], *, is_search: bool) -> Keywords:
    """`options` are the solver's own, which those given override."""
    given = {name: value for name, value in given.items() if name not in _IGNORED}
    options = {
        **options,
        **read_options(given.pop("options_string", None)),
        **read_options(given.pop("options", None)),
    }
    limits = [given.pop(name, None) for name in _TIME_LIMITS] + [options.pop("max_wall_time", None)]
    seconds = [setting("The time limit", _as_number(limit)) for limit in limits if limit is not None]
    known = {field.name for field in fields(Keywords)} - (set() if is_search else {"seed", "executor"})
    if unknown := given.keys() - known:
        raise InputError(f"solve has no argument {min(unknown)}. Solver options go in options={{...}}.")
    if given.get("callback") is not None and not callable(given["callback"]):
        raise InputError(f"callback is {given['callback']!r}; give a function of one iterate.")
    if given.get("precision") is not None:
        given["precision"] = read_precision(given["precision"], is_search=is_search)
        if not given.get("check_gain", True):
            raise InputError("precision is measured with other draws, so it cannot go with check_gain=False.")
    return Keywords(options, min(seconds, default=None), **given)


def read_precision(given: Any, *, is_search: bool) -> float:
    if is_search:
        raise InputError(
            'probit_minlp takes no precision. Fix the integers at its choice, and solve with "probit_ipopt" '
            'or "probit_sqp"; or raise draws.'
        )
    if (share := setting("precision", given, positive=True)) >= 1:
        raise InputError(f"precision is {share:g}; it is a share of the gain, such as 0.01 for 1%.")
    return share


def read_options(given: str | Mapping[str, Any] | None) -> dict[str, Any]:
    """Text is `name=value` with spaces between, and a value may stand in quotes."""
    if not isinstance(given, str):
        return dict(given or {})
    items = re.findall(r"""([^\s=]+)=?("[^"]*"|'[^']*'|\S*)""", given)
    return {name: value.strip("\"'") for name, value in items}


def _as_number(value: Any) -> Any:
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value
