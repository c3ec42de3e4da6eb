"""Carrying out runs, one after another or on an executor, and tabulating them."""

from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ProcessPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.runtime.progress import progress
from pyomo_probit.studies.runs import Run, RunResult, Study, failure, perform


def execute(study: Study, runs: Sequence[Run], executor: Executor | None, title: str) -> list[RunResult]:
    """One result per run, in order. Each worker keeps its kernels to one thread."""
    pickled = study.pickled()
    results = []
    futures = [] if executor is None else [_submit(executor, pickled, run) for run in runs]
    try:
        with progress(title, len(runs)) as report:
            for number, run in enumerate(runs):
                results.append(
                    _collect(futures[number], pickled, run) if futures else perform(pickled, run, False)
                )
                report(results[-1].status)
    finally:
        for future in futures:
            if future is not None and not future.done():
                future.cancel()
    return results


def _submit(executor: Executor, pickled: bytes, run: Run) -> Any:
    try:
        return executor.submit(perform, pickled, run, True)
    except BrokenExecutor:
        return None


def _collect(future: Any, pickled: bytes, run: Run) -> RunResult:
    """A process pool that loses one worker loses every run, so each is tried again in its own process."""
    try:
        try:
            if future is not None:
                return future.result()
        except BrokenExecutor:
            pass
        with ProcessPoolExecutor(1) as alone:
            return alone.submit(perform, pickled, run, False).result()
    except (Exception, CancelledError) as error:
        return failure(error)


def tabulate(
    study: Study, results: Sequence[RunResult], index: pd.Index, **extra: Sequence[Any]
) -> pd.DataFrame:
    """Columns are the objectives, the status, anything extra, and the design."""

    def block(components: list[Any], rows: list[Any]) -> pd.DataFrame:
        filled = [row if len(row) else np.full(len(components), np.nan) for row in rows]
        return pd.DataFrame(filled, index=index, columns=[component.name for component in components])

    middle = pd.DataFrame({"status": [result.status for result in results], **extra}, index=index)
    objectives = block(study.objectives, [result.objectives for result in results])
    return pd.concat([objectives, middle, block(study.design, [result.design for result in results])], axis=1)
