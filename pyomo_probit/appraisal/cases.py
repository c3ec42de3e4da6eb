"""A scheme under other assumptions: what a case is, and how the cases of any subject are carried out."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import cloudpickle

from pyomo_probit import tuning
from pyomo_probit.equilibrium.allocation import Allocation
from pyomo_probit.equilibrium.model.assumptions import why_lacking
from pyomo_probit.equilibrium.model.build import rebuilt
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.equilibrium.sue import ProbitSUE, model_of, problem_of
from pyomo_probit.errors import InputError, Said, as_status, warnings_noted
from pyomo_probit.runtime.progress import progress
from pyomo_probit.runtime.sharing import Shared
from pyomo_probit.runtime.threads import one_thread, serial_blas

_NOISE = 0.01
"""Of the gain: the sampling error that a case may have. Any range that matters moves the gain far more."""

Row = dict[Any, Any]
"""The figures of one case, by their column in `WhatIf.cases`."""


@dataclass(frozen=True)
class Case:
    """Factors on some assumptions, or else the user's own function from a problem to a problem.

    Attributes:
        is_full: Whether to find the gain's error and the best design too, and not only the design's figures.
        share: Of its problem's draws, which a case takes where passes are dear.
    """

    factors: Mapping[str, float] = field(default_factory=dict)
    function: Callable[[ProbitSUE], ProbitSUE] | None = None
    is_full: bool = False
    share: float = 1.0

    @property
    def is_base(self) -> bool:
        return not self.factors and self.function is None and self.share == 1


class Outcome(NamedTuple):
    """A case's row, and the warnings that it earned. If it failed, the row has only a `status`."""

    row: Row
    said: Said


class Subject(ABC):
    """A design or a scheme, which can be valued in any case. It may change itself while it does that."""

    what: str  # its gain, in words

    def __init__(self) -> None:
        self._problems: dict[tuple[int, float], ProbitSUE] = {}

    @property
    @abstractmethod
    def solutions(self) -> Sequence[Solution]:
        """One of each of its problems."""

    @abstractmethod
    def row(self, case: Case) -> Row: ...

    def problem(self, number: int, case: Case) -> ProbitSUE:
        """What one of its problems is in this case. A problem that lacks an assumption is left without it."""
        solution = self.solutions[number]
        if (number, case.share) not in self._problems:
            model = solution.model
            if case.share < 1 and _has_dear_passes(solution):
                model = rebuilt(
                    model, draws=math.ceil(case.share * Allocation.of(solution.differentiable()).mean)
                )
            self._problems[number, case.share] = problem_of(model)
        sue = self._problems[number, case.share]
        if case.function is not None and not isinstance(sue := case.function(sue), ProbitSUE):
            raise InputError(f"The case's function returned a {type(sue).__name__}, and not a problem.")
        factors = {name: own for name, own in case.factors.items() if not why_lacking(model_of(sue), name)}
        return sue.assuming(**factors) if factors else sue

    def outcome(self, case: Case) -> Outcome:
        with warnings_noted(are_held_back=True) as said, serial_blas():
            try:
                return Outcome(self.row(case), said)
            except TimeoutError:
                raise
            except Exception as error:
                return Outcome({"status": as_status(error)}, said)


def _has_dear_passes(solution: Solution) -> bool:
    is_searched = solution.keeps_draws and not solution.differentiable().loading.lists_routes
    return is_searched and solution.model.elements.size > tuning.DENSE_LINKS


def share_of_draws(base: Row) -> float:
    """The share of the draws at which the base case's error would still be small beside its gain."""
    wanted = _NOISE * abs(base["gain"])
    return (
        max((base["standard_error"] / wanted) ** 2, tuning.SMALL_SAMPLE)
        if base["standard_error"] < wanted
        else 1.0
    )


class Runner:
    """What carries out cases, on a copy of their subject, so that a change in either leaves the other."""

    def __init__(self, subject: Subject, executor: Executor | None) -> None:
        try:
            self._pickled = cloudpickle.dumps(subject)
        except Exception as error:
            raise InputError(
                f"The cases need their own copy of the subject, but it cannot be pickled: {error}"
            ) from error
        self._executor, self.share = executor, 1.0

    def __getstate__(self) -> dict[str, Any]:
        return {"_pickled": self._pickled, "_executor": None, "share": self.share}

    @cached_property
    def _copy(self) -> Subject:
        return cloudpickle.loads(self._pickled)

    def one(self, case: Case) -> Outcome:
        return self._copy.outcome(replace(case, share=self.share))

    def each(self, cases: Sequence[Case], title: str) -> list[Outcome]:
        """The outcomes, in order. Each is the same wherever it is found, and whatever was found before it."""
        jobs = [cloudpickle.dumps(replace(case, share=self.share)) for case in cases]
        with progress(title, len(jobs)) as report:
            shared = Shared(self._pickled, self._executor, is_reused=False)
            return shared.map(
                _in_a_worker, jobs, report, here=lambda _, job: self.one(cloudpickle.loads(job))
            )


def _in_a_worker(subject: bytes, case: bytes) -> Outcome:
    with one_thread():
        return cloudpickle.loads(subject).outcome(cloudpickle.loads(case))
