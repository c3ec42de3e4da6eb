"""Looking past the nearest local optimum: `multistart` and `continuation`."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from pyomo.common.collections import ComponentMap
from scipy.stats import qmc

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.sue import problem_of
from pyomo_probit.equilibrium.tracker import Tracker
from pyomo_probit.errors import ConvergenceError, InputError, warnings_noted
from pyomo_probit.modeling.program.program import as_limits
from pyomo_probit.network.checks import setting, whole_number
from pyomo_probit.runtime.progress import progress
from pyomo_probit.runtime.threads import serial_blas
from pyomo_probit.studies.execution import execute, on_enough_draws, tabulate
from pyomo_probit.studies.runs import Run, RunResult, Study, failure, study_of_its_objective


def multistart(
    model: Any,
    starts: int = 20,
    seed: int = 0,
    *,
    executor: Executor | None = None,
    solver: str | None = None,
    options: Mapping[str, Any] | None = None,
    precision: float | None = None,
) -> pd.DataFrame:
    """Solve from the present design and from a Latin hypercube within the bounds, and load the best.

    Args:
        model: A model with one active objective. An unbounded input is started over a usual range.
        starts: How many, with the present design.
        seed: For the choice of starts.
        executor: As for `compare`.
        solver: As for `compare`.
        options: As for `compare`.
        precision: As for `compare`. The best optimum decides the draws.

    Returns:
        The distinct local optima, best first, with how many `starts` led to each; then any failed runs.
        Optima with the same objective and the same flows count as one.
    """
    study = study_of_its_objective(model, solver, options, precision)
    lower, upper = _box(study)
    sampler = qmc.LatinHypercube(len(lower), seed=whole_number("seed", seed, 0))
    designs = lower + sampler.random(whole_number("starts", starts, 1) - 1) * (upper - lower)
    results = execute(
        study, [Run(0, design, cautious=True) for design in (None, *designs)], executor, "Starts"
    )
    solved = sorted(
        (each for each in results if each.is_solved), key=lambda each: study.sign(0) * each.objectives[0]
    )
    groups: list[list[RunResult]] = []
    for result in solved:
        for group in groups:
            if _is_same(group[0], result, solved[0], upper - lower):
                group.append(result)
                break
        else:
            groups.append([result])
    found = on_enough_draws(study, [group[0] for group in groups], slice(1), executor)
    rows = [*zip(found, map(len, groups)), *((result, 1) for result in results if not result.is_solved)]
    rows.sort(key=lambda row: study.sign(0) * row[0].objectives[0] if row[0].is_solved else np.inf)
    if rows[0][0].is_solved:
        study.load(rows[0][0])
    found, counts = map(list, zip(*rows))
    return tabulate(study, found, pd.RangeIndex(len(rows), name="rank"), starts=counts)


def continuation(
    model: Any,
    variance_scales: Iterable[float] = (100, 10, 1),
    *,
    solver: str | None = None,
    options: Mapping[str, Any] | None = None,
    precision: float | None = None,
) -> pd.DataFrame:
    """Solve with every variance multiplied by each scale in turn, from the highest down.

    Each stage starts from the last one's design. High variance smooths local optima away, but the one that
    is left need not lead to the best at low variance (the paper's figure 4).

    Afterwards the variables, outputs included, hold the last stage's solution, and the blocks have their own
    variance back. So unless the last scale is 1, `equilibrium()` and `today` are at another variance than
    the outputs. `refresh()` then gives the outputs the block's own variance too.

    Args:
        model: A model with one active objective.
        variance_scales: Multipliers of the variance, such as `[10, 1, 0.1]`.
        solver: As for `compare`.
        options: As for `compare`.
        precision: As for `solve`, at each scale. The column `draws` gives what it took.

    Returns:
        A row per scale, with the objective, `status`, and the design.
    """
    scales = sorted(
        (setting("A variance scale", scale, positive=True) for scale in variance_scales), reverse=True
    )
    study = study_of_its_objective(model, solver, options, precision)
    levels = study.contents.every_level
    if not scales or not levels:
        raise InputError("continuation needs at least one variance scale, and a model with a ProbitBlock.")
    originals = [level.tracker for level in levels]
    results: list[RunResult] = []
    try:
        with progress("Continuation", len(scales)) as report, serial_blas():
            for scale in scales:
                try:
                    for level, original in zip(levels, originals):
                        values = level.values if level in study.levels else level.tracker.values
                        level.adopt(
                            original
                            if scale == 1
                            else _with_variance_scale(original, scale).solved_at(values)
                        )
                    results.append(study.solve(cautious=True, has_precision=True))
                except ConvergenceError as error:
                    results.append(failure(error))
                report(results[-1].status)
    finally:
        if len(results) < len(scales) or scales[-1] != 1 or not results[-1].is_solved:
            for level, original in zip(levels, originals):
                level.adopt(original)
    return tabulate(study, results, pd.Index(scales, name="variance_scale"))


def _with_variance_scale(tracker: Tracker, factor: float) -> Tracker:
    """The tracker under scaled errors. The user did not choose those, so its base design gives no warning."""
    with warnings_noted(are_held_back=True):
        return tracker.of_problem(problem_of(tracker.model.with_variance_scale(factor)))


def _box(study: Study) -> tuple[Array, Array]:
    """Where to start each variable. An unbounded one of the user's own keeps its value, shown by NaN."""
    lower, upper = as_limits([variable.bounds for variable in study.design])
    ranges: ComponentMap = ComponentMap()
    for each in study.levels:
        ranges.update(zip(each.inputs, each.tracker.input_spans()))
    width = np.array([ranges.get(variable, np.nan) for variable in study.design])
    lower = np.where(np.isfinite(lower), lower, np.minimum(upper - width, 0))
    return lower, np.where(np.isfinite(upper), upper, lower + width)


def _is_same(first: RunResult, second: RunResult, best: RunResult, width: Array) -> bool:
    size = max(abs(first.objectives[0]), abs(best.objectives[0]), 1e-4)
    if abs(first.objectives[0] - second.objectives[0]) > 2e-4 * size:
        return False
    if len(first.flows) and np.linalg.norm(first.flows - second.flows) <= 2e-3 * np.linalg.norm(first.flows):
        return True
    return not (np.abs(first.design - second.design) > 5e-3 * np.fmax(width, np.abs(first.design))).any()
