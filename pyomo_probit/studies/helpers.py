"""The value of an objective at a design: the best that its helper variables allow.

With `peak >= flow[a]`, the variable `peak` means the greatest flow only while it is being minimised.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.core.expr.visitor import identify_variables

from pyomo_probit.modeling.block import set_values
from pyomo_probit.modeling.local.rounds import Method
from pyomo_probit.modeling.local.solve import solve_locally
from pyomo_probit.modeling.local.starts import with_helpers_fitted
from pyomo_probit.modeling.local.verify import groups
from pyomo_probit.modeling.program.contents import Contents
from pyomo_probit.modeling.program.point import starting_point
from pyomo_probit.modeling.program.program import Program


def value_at_design(contents: Contents, objective: Any, chosen: Sequence[Any], method: Method) -> float:
    """Optimise the objective's helpers in place, and return its value; or NaN if they have no optimum.

    The equilibria's inputs stay as they are, and so do the `chosen` variables.
    """
    held = ComponentSet([*chosen, *(v for level in contents.levels for v in level.inputs + level.outputs)])
    own = ComponentSet(v for v in identify_variables(objective.expr, include_fixed=False) if v not in held)
    if own:
        program = Program(replace(contents, objective=objective))
        is_held = np.array([v in held or not v.is_continuous() for v in program.variables])
        task = program.task.holding(is_held, program.start)
        group, row_group = groups(program, task)
        joined = group[[v in own for v in program.variables] & ~is_held]
        is_helper = np.isin(group, joined) & ~is_held
        task = task.holding(~is_helper, program.start).keeping(np.isin(row_group, joined))
        try:
            result = solve_locally(
                with_helpers_fitted(starting_point(program), task, program.is_unset), task, method
            )
        except PyNumeroEvaluationError:
            return np.nan
        if not result.is_optimal:
            return np.nan
        set_values(
            [v for v, moves in zip(program.variables, is_helper) if moves], result.point.values[is_helper]
        )
    value = pyo.value(objective.expr, exception=False)
    return np.nan if value is None else value
