"""Carrying out runs, one after another or on an executor, and tabulating them."""

from collections.abc import Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.equilibrium.allocation import Allocation
from pyomo_probit.errors import AccuracyWarning, warn
from pyomo_probit.runtime.progress import progress
from pyomo_probit.runtime.sharing import Shared
from pyomo_probit.studies.runs import Run, RunResult, Study, failure, perform


def execute(study: Study, runs: Sequence[Run], executor: Executor | None, title: str) -> list[RunResult]:
    """One result per run, in order. Each worker keeps its kernels to one thread."""
    with progress(title, len(runs)) as report:
        return Shared(study.pickled(), executor, is_reused=False).map(
            partial(perform, in_worker=True), runs, report, here=perform if executor is None else _alone
        )


def _alone(pickled: bytes, run: Run) -> RunResult:
    """A run that an executor lost may be what ended its worker, so it gets a process of its own."""
    try:
        with ProcessPoolExecutor(1) as alone:
            return alone.submit(perform, pickled, run).result()
    except Exception as error:
        return failure(error)


def on_enough_draws(
    study: Study, results: list[RunResult], deciding: slice, executor: Executor | None
) -> list[RunResult]:
    """The results again, with the draws that give the `deciding` optima the study's precision.

    The other results are found again on the same draws, so that their noise cancels between rows.
    """
    if study.precision is None:
        return results
    results = list(results)

    def again(numbers: list[int], title: str, **changes: Any) -> None:
        runs = [replace(results[each].run, start=results[each].design, **changes) for each in numbers]
        for number, result in zip(numbers, execute(study, runs, executor, title)):
            results[number] = result

    solved = [number for number, result in enumerate(results) if result.is_solved]
    leading = [number for number in solved if number in range(len(results))[deciding]]
    again(leading, "Precision", has_precision=True)
    for result in results if executor is not None else ():  # A worker's own warnings are lost.
        if result.shortfall:
            warn(result.shortfall, AccuracyWarning)
    if found := [results[number].draws for number in leading if results[number].is_solved]:
        draws = tuple(reduce(Allocation.joined, own) for own in zip(*found))
        solved = [each for each in solved if results[each].is_solved]
        behind = [each for each in solved if not all(map(Allocation.covers, results[each].draws, draws))]
        again(behind, "Same draws", has_precision=False, draws=draws)
    return results


def tabulate(
    study: Study, results: Sequence[RunResult], index: pd.Index, **extra: Sequence[Any]
) -> pd.DataFrame:
    """Columns are the objectives, the status, anything extra, and the design."""

    def block(components: list[Any], rows: list[Any]) -> pd.DataFrame:
        filled = [row if len(row) else np.full(len(components), np.nan) for row in rows]
        return pd.DataFrame(filled, index=index, columns=[component.name for component in components])

    middle = pd.DataFrame({"status": [result.status for result in results], **extra}, index=index)
    if study.precision is not None:
        middle["draws"] = [max((each.mean for each in result.draws), default=0) for result in results]
    objectives = block(study.objectives, [result.objectives for result in results])
    return pd.concat([objectives, middle, block(study.design, [result.design for result in results])], axis=1)
