"""What one objective costs in another: `compare` and `frontier`."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import whole_number
from pyomo_probit.studies.execution import execute, on_enough_draws, tabulate
from pyomo_probit.studies.runs import Run, RunResult, Study


def compare(
    model: Any,
    objectives: Iterable[Any],
    *,
    executor: Executor | None = None,
    solver: str | None = None,
    options: Mapping[str, Any] | None = None,
    precision: float | None = None,
) -> pd.DataFrame:
    """Optimise each objective in turn, and value every one at each design. The model is not changed.

    Args:
        model: A Pyomo model that holds a `ProbitBlock`.
        objectives: Objectives of that model, active or not.
        executor: A `concurrent.futures` executor, such as a process pool or Dask's `client.get_executor()`,
            that shares out the solves.
        solver: The default is "probit_ipopt" if cyipopt is installed, else "probit_sqp"; for a model with
            integer variables it is "probit_minlp".
        options: The solver's options.
        precision: As for `solve`. Every row then has the draws that the most demanding one needs, which the
            column `draws` gives.

    Returns:
        The row "start", then a row per objective. Columns are the objectives, `status`, and the design.
        The status of a run that failed is its reason.
    """
    listed: Iterable[Any] = [objectives] if hasattr(objectives, "is_indexed") else objectives
    flat = [
        data for each in listed for data in (each.values() if getattr(each, "is_indexed", bool)() else [each])
    ]
    if not flat:
        raise InputError("compare needs at least one objective.")
    study = Study(model, flat, solver, options, precision)
    start, *optima = _optimise_each(study, executor, [Run(None)])
    return tabulate(
        study, [start, *optima], pd.Index(["start", *(each.name for each in flat)], name="optimised")
    )


def frontier(
    model: Any,
    first: Any,
    second: Any,
    points: int = 11,
    *,
    executor: Executor | None = None,
    solver: str | None = None,
    options: Mapping[str, Any] | None = None,
    precision: float | None = None,
) -> pd.DataFrame:
    """The Pareto curve between two objectives, from the best of `first` to the best of `second`.

    Between the ends, each run starts from the same fraction of the way between the ends' designs.

    Args:
        model: It is not changed.
        first: The objective that is optimised at each point.
        second: The objective that is held to evenly spaced values.
        points: How many, with both ends.
        executor: As for `compare`.
        solver: As for `compare`.
        options: As for `compare`.
        precision: As for `compare`. The two ends decide the draws.

    Returns:
        A row for each point, with the columns of `compare`. Dominated points are removed, and failed ones
        stay with their reason.
    """
    points = whole_number("points", points, 2)
    study = Study(model, [first, second], solver, options, precision)
    results = near, far = _optimise_each(study, executor, [])
    if near.is_solved and far.is_solved:
        runs = [
            Run(
                0,
                near.design + part * (far.design - near.design),
                (1, np.interp(part, [0, 1], [near.objectives[1], far.objectives[1]])),
                draws=near.draws,
            )
            for part in np.linspace(0, 1, points)[1:-1]
        ]
        results = _undominated(study, [near, *execute(study, runs, executor, "Frontier"), far])
    return tabulate(study, results, pd.RangeIndex(len(results), name="point"))


def _optimise_each(study: Study, executor: Executor | None, others: list[Run]) -> list[RunResult]:
    """The results of the `others`, then each objective's optimum.

    Optima are local, so an objective that does better at another's design is tried again from there.
    """
    goals = range(len(study.objectives))
    results = execute(study, [*others, *(Run(goal) for goal in goals)], executor, "Objectives")
    optima = results[len(others) :]
    again = []
    for goal in goals:
        solved = [result for result in optima if result.is_solved and not np.isnan(result.objectives[goal])]
        if optima[goal].is_solved:
            best = min(solved, key=lambda result: study.sign(goal) * result.objectives[goal])
            if not np.isclose(best.objectives[goal], optima[goal].objectives[goal], rtol=1e-9):
                again.append((goal, Run(goal, best.design)))
    for (goal, _), result in zip(again, execute(study, [run for _, run in again], executor, "Objectives")):
        if (
            result.is_solved
            and study.sign(goal) * (result.objectives[goal] - optima[goal].objectives[goal]) < 0
        ):
            optima[goal] = result
    return on_enough_draws(study, results[: len(others)] + optima, slice(len(others), None), executor)


def _undominated(study: Study, results: list[RunResult]) -> list[RunResult]:
    """The undominated results, and the unsolved. Of those equal within rounding, the first stays."""
    signs = np.array([study.sign(0), study.sign(1)])
    costs = {i: signs * result.objectives for i, result in enumerate(results) if result.is_solved}
    values = np.array(list(costs.values()))
    slack = 1e-6 * np.ptp(values, axis=0) + 1e-8 * np.abs(values).max(axis=0)

    def beats(i: int, j: int) -> bool:
        return bool((costs[i] <= costs[j] + slack).all() and (i < j or (costs[i] < costs[j] - slack).any()))

    return [
        result for j, result in enumerate(results) if j not in costs or not any(beats(i, j) for i in costs)
    ]
