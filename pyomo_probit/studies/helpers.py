"""The value of an objective at a design: the best that its helper variables allow."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.core.expr.visitor import identify_variables

from pyomo_probit.modeling.block import set_values
from pyomo_probit.modeling.local.helpers import helper_task, optimise_helpers
from pyomo_probit.modeling.local.rounds import Method
from pyomo_probit.modeling.program.contents import Contents
from pyomo_probit.modeling.program.point import starting_point
from pyomo_probit.modeling.program.program import Program


def value_at_design(contents: Contents, objective: Any, chosen: Sequence[Any], method: Method) -> float:
    """Optimise the objective's helpers in place, and return its value; or NaN if they have no optimum.

    The equilibria's inputs stay as they are, and so do the `chosen` variables.
    """
    held = ComponentSet([*chosen, *(v for level in contents.levels for v in level.inputs + level.outputs)])
    if any(v not in held for v in identify_variables(objective.expr, include_fixed=False)):
        program = Program(replace(contents, objective=objective))
        is_held = np.array([v in held or not v.is_continuous() for v in program.variables]) | program.is_input
        task = helper_task(program, program.task, program.start, is_held)
        try:
            result = optimise_helpers(starting_point(program), task, method)
        except PyNumeroEvaluationError:
            return np.nan
        if not result.is_optimal:
            return np.nan
        set_values(list(compress(program.variables, task.is_free)), result.point.values[task.is_free])
    value = pyo.value(objective.expr, exception=False)
    return np.nan if value is None else value
