"""Why a model is infeasible: what is missed at the nearest point, and which bounds stand in the way."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError

from pyomo_probit import tuning
from pyomo_probit.modeling.local.attempt import Result
from pyomo_probit.modeling.local.nearest import least_violation
from pyomo_probit.modeling.local.rounds import Method, run_rounds
from pyomo_probit.modeling.local.scaled import Cornered
from pyomo_probit.modeling.local.scaling import room_to_descend
from pyomo_probit.modeling.local.solve import solve_locally
from pyomo_probit.modeling.local.verify import verify
from pyomo_probit.modeling.program.program import Task
from pyomo_probit.network.checks import listing

_MOST_CONFLICTS = 5  # The constraints of an infeasible model that its message names. Each costs a solve.
_FIRM = 1e4  # The weight of a definition's violation. It is then left with one over the square of this.
COLUMNS = ["kind", "side", "limit", "value", "missed_by", "best"]


def with_definitions_met(result: Result, task: Task, method: Method) -> Result:
    """The nearest point at which the equalities hold that only define a helper or tie variables together.

    Least squares would spread the violation over them too, and they would hide the user's real conflict.
    """
    point, verdict = result.point, result.verdict
    assert verdict is not None
    program, unit = point.program, verdict.scales.unit
    has_helper = program.patterns[0] @ (~program.is_input & task.is_free) > 0
    is_tie = program.is_algebraic & (task.row_lower == 0)
    defines = (task.row_lower == task.row_upper) & (has_helper | is_tie)
    if not (verdict.violation > tuning.FEASIBLE * unit)[defines].any():
        return result
    scales = verdict.scales._replace(unit=np.where(defines, unit / _FIRM, unit))
    with suppress(TimeoutError, PyNumeroEvaluationError, Cornered):
        nearest = run_rounds(
            point, task._replace(sign=0.0), scales, replace(method, optimiser=least_violation)
        )
        if not (checked := verify(nearest.point, task)).is_feasible:
            return result._replace(point=nearest.point, verdict=checked)
    return result


def find_conflicts(result: Result, task: Task, method: Method) -> pd.DataFrame:
    """A row by name for each constraint that is missed, worst first, and for each bound that holds it back.

    `best` is the nearest that a constraint comes to its limit while the others hold. If they cannot, it is
    the nearest while those hold that are not in conflict, provided that it still misses. It is found for the
    worst few, as time allows, and those come first that have one.
    """
    point, verdict = result.point, result.verdict
    assert verdict is not None
    program = point.program
    scales = verdict.scales
    missed = verdict.violation / scales.unit
    is_missed = missed > tuning.FEASIBLE
    is_short = point.rows < task.row_lower
    rows = np.argsort(-missed, kind="stable")[: np.count_nonzero(is_missed)]
    best = np.full(len(missed), np.nan)
    with suppress(TimeoutError, PyNumeroEvaluationError):
        for row in rows[:_MOST_CONFLICTS]:
            towards = task._replace(objective=int(row), sign=-1.0 if is_short[row] else 1.0)
            others = np.arange(len(missed)) != row
            for kept in (others, ~is_missed)[: min(len(rows), 2)]:
                if (reached := solve_locally(point, towards.keeping(kept), method)).is_optimal:
                    is_out_of_reach = task.violation(reached.point.rows)[row] > 0
                    best[row] = reached.point.rows[row] if is_out_of_reach or kept is others else np.nan
                    break

    found = {}
    for row in rows[np.argsort(np.isnan(best[rows]), kind="stable")]:
        side, limit = ("lower", task.row_lower[row]) if is_short[row] else ("upper", task.row_upper[row])
        kind = "crossed limits" if task.row_lower[row] > task.row_upper[row] else "constraint"
        found[program.row_name(row)] = kind, side, limit, point.rows[row], verdict.violation[row], best[row]
    weights = np.where(is_short, -missed, missed) * is_missed
    slope = weights @ scales.applied_to(point.freeing(np.ones(len(task.lower), dtype=bool)).jacobian)
    is_blocked = ~program.is_integer & (
        room_to_descend(point.values, task, slope) < tuning.VERIFIED * scales.variable
    )
    for number in np.flatnonzero(is_blocked & (np.abs(slope) > tuning.VERIFIED * np.abs(weights).max())):
        value = point.values[number]
        side = "lower" if slope[number] > 0 else "upper"
        found[program.variables[number].name] = "bound", side, value, value, 0.0, np.nan
    return pd.DataFrame(list(found.values()), index=pd.Index(list(found), name="name"), columns=COLUMNS)


def describe_conflicts(conflicts: pd.DataFrame) -> str:
    is_bound = conflicts["kind"] == "bound"
    sentences = ["No feasible point was found."]
    for name, row in conflicts[~is_bound].head(_MOST_CONFLICTS).iterrows():
        need = f"at {'least' if row.side == 'lower' else 'most'} {row.limit:.6g}"
        crossed = ", which its other limit forbids" if row.kind == "crossed limits" else ""
        best = "" if np.isnan(row.best) or crossed else f"; the best that it can reach is {row.best:.6g}"
        sentences.append(f"{name} must be {need}{crossed}, and misses that by {row.missed_by:.6g}{best}.")
    if (more := (~is_bound).sum() - _MOST_CONFLICTS) > 0:
        sentences.append(f"{more:,} more are missed; see solver.conflicts.")
    if is_bound.any():
        bounds = (
            f"{name} {'>=' if row.side == 'lower' else '<='} {row.limit:.6g}"
            for name, row in conflicts[is_bound].iterrows()
        )
        sentences.append(f"These bounds stand in the way: {listing(bounds)}.")
    return " ".join(sentences)
