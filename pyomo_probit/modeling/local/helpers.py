"""Helper variables at their best for a given design.

With `peak >= flow[a]`, the variable `peak` means the greatest flow only while it is being minimised. So an
objective that holds helpers has a value at a design only once they have been optimised there.
"""

from dataclasses import replace

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.modeling.local.attempt import Result
from pyomo_probit.modeling.local.rounds import Method
from pyomo_probit.modeling.local.solve import solve_locally
from pyomo_probit.modeling.local.starts import with_helpers_fitted
from pyomo_probit.modeling.local.verify import groups
from pyomo_probit.modeling.program.point import Point
from pyomo_probit.modeling.program.program import Program, Task


def helper_task(program: Program, task: Task, values: Array, is_held: Array) -> Task:
    """The task of optimising the objective's variables that are not held, and those joined to them.

    Every other variable keeps its value, and a constraint that none of these variables is in is dropped.
    """
    task = task.holding(is_held, values)
    group, row_group = groups(program, task)
    joined = group[task.is_free & (program.patterns[0][[task.objective]].toarray()[0] > 0)]
    return task.holding(~np.isin(group, joined), values).keeping(np.isin(row_group, joined))


def optimise_helpers(point: Point, task: Task, method: Method) -> Result:
    """Solve a `helper_task`. It is no part of the search for a design, so no one is told of its iterates."""
    quiet = replace(method, on_round=lambda: None, on_iterate=lambda _: None)
    return solve_locally(with_helpers_fitted(point, task, task.is_free), task, quiet)


def with_best_helpers(point: Point, task: Task, method: Method) -> Point:
    """The point at the same design, with the objective's helpers at their best.

    That applies to the helpers which constraints join to the design.

    If they have no optimum there, they are left as near to meeting their constraints as they come.
    """
    program = point.program
    group, row_group = groups(program, task)
    follows = np.isin(group, np.r_[group[program.is_input], row_group[~program.is_algebraic]])
    own = helper_task(program, task, point.values, program.is_input | program.is_integer | ~follows)
    if not own.is_free.any():
        return point
    result = optimise_helpers(point, own, method)
    best = result.point if result.is_optimal else with_helpers_fitted(point, own, own.is_free)
    return point.moved(best.values)
