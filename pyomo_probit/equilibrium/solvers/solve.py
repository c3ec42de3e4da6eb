"""One equilibrium from nothing, with warnings of whatever makes it less trustworthy than it looks."""

from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.solvers.accuracy_warnings import (
    warn_if_far_from_today,
    warn_if_stale,
    warn_of_jumps,
    warn_of_timeless_links,
)
from pyomo_probit.equilibrium.solvers.branches import warn_of_other_equilibria
from pyomo_probit.equilibrium.solvers.deterministic import reference_costs, solve_deterministic
from pyomo_probit.equilibrium.solvers.newton import TOLERANCE
from pyomo_probit.equilibrium.solvers.solution import Sampled, Solution
from pyomo_probit.equilibrium.solvers.stochastic import solve_stochastic
from pyomo_probit.runtime.progress import progress


def solve_equilibrium(model: Model, design: Design, tolerance: float = TOLERANCE) -> Solution:
    found: Solution
    with progress("Equilibrium") as report:
        if model.is_deterministic:
            found = solve_deterministic(model, design, tolerance, report)
            warn_if_far_from_today(found.model, design, found.cost, reference_costs(found.model, tolerance))
        else:
            found = Sampled(solve_stochastic(model, design, tolerance, report))
            warn_of_timeless_links(found)
            warn_if_stale(found.state)
            warn_of_jumps(found.state)
        warn_of_other_equilibria(found)
    model.measures.warn_if_lopsided(found.outputs.flow, found.outputs.time)
    return found
