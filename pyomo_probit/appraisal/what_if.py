"""`WhatIf`: what a result depends on."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from pyomo_probit.appraisal.cases import Case, Outcome, Runner, Subject, share_of_draws
from pyomo_probit.appraisal.together import PERCENTILES, percentiles, sobol_points
from pyomo_probit.equilibrium.model.assumptions import ASSUMPTIONS, checked_factor, lacking_error, why_lacking
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import TOTALS
from pyomo_probit.errors import AccuracyWarning, ConvergenceError, InputError, warn
from pyomo_probit.network.checks import listing, two_figures
from pyomo_probit.runtime.progress import progress

BASE = "base"
_FIGURES = ["gain", *TOTALS]
_SWITCH_TOLERANCE = 1e-3  # of a range's width, in logarithms
_LONGEST_CELL = 40  # characters, when printed


class WhatIf:
    """What `what_if` returns.

    Attributes:
        cases: A row for the base and for each case, by `(assumption, factor)`. The base is `("base", 1)`, and
            a named case has no factor. `gain` is that of the design as it stands, over doing nothing in that
            case, and so are the changes in the five totals. `standard_error` is the gain's. `broken` names
            the constraints that the design then misses. `best_gain`, `status` and each designed variable come
            from optimising again. A case that failed has its reason as its `status`.
    """

    def __init__(
        self,
        subject: Subject,
        ranges: Mapping[str, Any],
        named: Mapping[Hashable, Any] | None,
        executor: Executor | None,
    ) -> None:
        self._ranges = {
            name: checked_range([each.model for each in subject.solutions], name, own)
            for name, own in ranges.items()
        }
        cases = {
            (name, factor): Case({name: factor}, is_full=True)
            for name, own in self._ranges.items()
            for factor in own
        }
        cases |= {
            (str(name), math.nan): Case(function=own, is_full=True)
            for name, own in _checked_cases(named).items()
        }
        if not cases:
            raise InputError("Give at least one range, such as demand=(0.9, 1.1), or some cases.")
        self._runner = Runner(subject, executor)
        with progress("What if"):
            base = self._runner.one(Case(is_full=True))
            if "gain" not in base.row:
                raise InputError(f"The base case cannot be valued: {base.row['status']}")
            self._runner.share = share_of_draws(base.row)
            outcomes = {(BASE, 1.0): base} | dict(
                zip(cases, self._runner.each(list(cases.values()), "Cases"))
            )
        index = pd.MultiIndex.from_tuples(list(outcomes), names=["assumption", "factor"])
        self.cases = pd.DataFrame([own.row for own in outcomes.values()], index).reindex(
            columns=list(base.row)
        )
        self.cases.attrs["objective"] = subject.what
        if "broken" in self.cases:
            self.cases["broken"] = self.cases["broken"].fillna("")
        self._points = [(own.factors, outcomes[label].row) for label, own in cases.items() if own.factors]
        self._points.insert(0, ({}, base.row))
        _pass_on_doubts(outcomes)

    @cached_property
    def switching(self) -> pd.Series:
        """The factor within each assumption's range at which `gain` is 0, or NaN. It is found on first use.

        If there is one on each side of 1, it is the nearer.
        """
        with progress("Switching", len(self._ranges)) as report:
            found = {}
            for name in self._ranges:
                found[name] = self._switch(name)
                report(name)
        return pd.Series(found, name="factor", dtype=float).rename_axis("assumption")

    def _switch(self, name: str) -> float:
        low, high = self._ranges[name]
        known = {
            math.log(factors.get(name, 1)): row.get("gain", math.nan)
            for factors, row in self._points
            if name in factors or (not factors and low < 1 < high)
        }

        def gain(logarithm: float) -> float:
            return (
                known[logarithm]
                if logarithm in known
                else self._solved([{name: math.exp(logarithm)}])[0]["gain"]
            )

        tolerance = _SWITCH_TOLERANCE * math.log(high / low)
        roots = [
            brentq(gain, a, b, xtol=tolerance) for a, b in pairwise(sorted(known)) if known[a] * known[b] < 0
        ]
        return math.exp(min(roots, key=abs, default=math.nan))

    @cached_property
    def together(self) -> pd.DataFrame:
        """The 10th, 50th and 90th percentiles of `gain` and of each total's change, if all assumptions vary.

        They vary independently. A factor's logarithm is half a normal on each side of 0, and its range gives
        its 10th and 90th percentiles. It is found on first use, from Sobol points.
        """
        if apart := [name for name, (low, high) in self._ranges.items() if not low <= 1 <= high]:
            raise InputError(
                f"together needs each range to hold the factor 1, and that of {apart[0]} does not."
            )
        if not self._ranges:
            raise InputError("together needs at least one range. A named case has no chance to weigh it by.")
        ranges = np.array(list(self._ranges.values()))
        drawn = [dict(zip(self._ranges, own.tolist())) for own in sobol_points(ranges)]
        points = [(factors, row) for factors, row in self._points if "gain" in row]
        points += zip(drawn, self._solved(drawn))
        factors = np.array([[own.get(name, 1.0) for name in self._ranges] for own, _ in points])
        figures = np.array([[row[name] for name in _FIGURES] for _, row in points])
        return pd.DataFrame(
            percentiles(ranges, factors, figures), pd.Index(PERCENTILES, name="percentile"), _FIGURES
        )

    def _solved(self, points: Sequence[dict[str, float]]) -> list[dict[Hashable, Any]]:
        """The design's figures at each of these sets of factors. No answer may rest on only some of them."""
        cases = [Case(factors) for factors in points]
        outcomes = self._runner.each(cases, "Together") if len(cases) > 1 else [self._runner.one(*cases)]
        for factors, (row, _) in zip(points, outcomes):
            if "gain" not in row:
                where = listing(f"{name} times {factor:.3g}" for name, factor in factors.items())
                raise ConvergenceError(f"The design cannot be valued with {where}: {row['status']}")
        return [own.row for own in outcomes]

    def _short(self) -> pd.DataFrame:
        """The columns that say most, as text."""
        cases = self.cases
        table = pd.DataFrame(
            {"gain": cases["gain"].map("{:,.5g}".format), "error": cases["standard_error"].map(two_figures)}
        )
        if "best_gain" in cases:
            table["best_gain"] = cases["best_gain"].map("{:,.5g}".format)
            design = cases.loc[:, "status":].iloc[:, 1:]
            own = [name for name in design if "." not in name.partition("[")[0]] or list(design)
            table = pd.concat([table, design[own[:4]].map("{:,.4g}".format)], axis=1)
        for name, usual in (("broken", [""]), ("status", ["optimal", "locallyOptimal", "solved"])):
            if name in cases and not cases[name].isin(usual).all():
                table[name] = [
                    own if len(own) <= _LONGEST_CELL else f"{own[:_LONGEST_CELL]}..." for own in cases[name]
                ]
        return table.set_axis(list(map(case_name, cases.index)))

    def __repr__(self) -> str:
        heading = f"The gain in {self.cases.attrs['objective']}, over doing nothing in each case"
        return f"{heading}\n{self._short().to_string()}"

    def _repr_html_(self) -> str:
        return self._short().to_html()


def case_name(label: tuple[Any, ...]) -> str:
    """A row of `cases`, in a few words."""
    name, factor = label
    return str(name) if name == BASE or math.isnan(factor) else f"{name} x {factor:g}"


def checked_range(models: Sequence[Model], name: str, given: Any) -> tuple[float, float]:
    """The low and the high factor on an assumption that at least one of these models has."""
    checked_factor(name, 1)
    if not isinstance(given, Sequence | np.ndarray) or isinstance(given, str) or len(given) != 2:
        raise InputError(f"{name} is {given!r}; give a low and a high factor, such as (0.7, 1.3).")
    low, high = (checked_factor(name, own) for own in given)
    if not low < high:
        raise InputError(
            f"The range of {name} is {low:g} to {high:g}. Its low factor must come first, and be lower."
        )
    if all(reasons := [why_lacking(model, name) for model in models]):
        raise lacking_error(name, reasons[0])
    return low, high


def _checked_cases(given: Any) -> Mapping[Hashable, Callable[..., Any]]:
    if not isinstance(given, Mapping | None) or not all(map(callable, (given or {}).values())):
        raise InputError(
            "cases must be a dict from each name to a function that takes a problem and returns one."
        )
    if taken := [name for name in given or () if name in (BASE, *ASSUMPTIONS)]:
        raise InputError(f"A case may not be named {taken[0]}, since that names other rows.")
    if not all(str(name).strip() for name in given or ()):
        raise InputError("Each case needs a name.")
    return given or {}


def _pass_on_doubts(outcomes: Mapping[Any, Outcome]) -> None:
    """Give one warning for each case whose figures are less accurate than their errors say."""
    for label, (_, said) in outcomes.items():
        if doubts := [message for message, category in said if category is AccuracyWarning]:
            warn(f"In the case {case_name(label)}: {doubts[0]}", AccuracyWarning)
