"""What designs near a tried one are likely to be worth, so that only the promising ones are solved.

An integer acts in one of two ways. If it only sets bounds on continuous variables, as in
`toll <= 30 * site` or `toll == 0.5 * steps`, sensitivities tell its effect: the Lagrangian's quadratic model
is minimised within the new bounds. Any other is *probed*, by solving the design one move away, and the
effects of several moves are added up.

The *merit* is the objective, or while the centre is infeasible, half its squared violation.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import lsq_linear

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.modeling.discrete.designs import Subproblem, Tried
from pyomo_probit.modeling.discrete.lattice import Moves
from pyomo_probit.modeling.local.scaling import choose_scales
from pyomo_probit.modeling.program.program import Program

_FURTHEST_FORECAST = 8  # In scales: how far a quadratic model may move a variable that has no curvature.

_MISSING_PRICE = 3
_HOPELESS = 10
"""Times the largest effect of a probe: the price of missing a constraint by one move's worth, and of a move
that leaves no equilibrium."""


def only_sets_bounds(subproblem: Subproblem) -> Array:
    """A mask of the integers that are only in linear constraints with at most one continuous variable."""
    program = subproblem.program
    is_other = program.task.is_constraint & ~subproblem.lattice.is_pure & ~_is_bound(program)
    direct = program.graph.enters_nonlinearly[program.columns] | program.is_input
    in_others = is_other @ program.patterns[0] > 0
    fits = np.count_nonzero(~program.is_integer) <= tuning.DENSE_VARIABLES
    return (fits & ~direct & ~in_others)[program.is_integer]


def _is_bound(program: Program) -> Array:
    """A mask of the linear constraints that hold exactly one continuous variable, and so only bound it."""
    continuous = (program.patterns[0] > 0) @ (1 * ~program.is_integer)
    return program.is_linear & program.task.is_constraint & (continuous == 1)


class Guess(NamedTuple):
    merit: float  # its change from the centre's
    values: Array  # of every variable, to start a solve from


class Forecast:
    def __init__(self, subproblem: Subproblem, centre: Tried, moves: Moves, probes: Sequence[Tried]) -> None:
        """`probes` are the designs that these moves lead to. The other integers are modelled."""
        self._subproblem = subproblem
        self._centre = centre
        self._moves = moves
        program, task = subproblem.program, subproblem.program.task
        self._design = centre.values[program.is_integer]
        self._is_probed = np.isin(np.arange(len(self._design)), moves.variable)
        self._quadratic = None if self._is_probed.all() else _Quadratic(subproblem, centre)

        self._rows = np.flatnonzero(task.is_constraint & ~subproblem.lattice.is_pure & ~_is_bound(program))
        has_value = np.array([probe.has_value for probe in probes], dtype=bool)
        changes = np.array([probe.rows - centre.rows for probe in probes]).reshape(
            len(probes), len(centre.rows)
        )
        changes = np.where(has_value[:, None], changes, 0)
        self._changes = changes[:, self._rows]
        gains = task.sign * changes[:, 0]
        spread = np.abs(gains).max(initial=0) or subproblem.unit[0]
        if centre.status != "feasible":  # The predicted violation is then all that counts.
            gains = 0 * gains
            spread = subproblem.unit[0]
        self._merits = np.where(has_value, gains, _HOPELESS * spread)
        self._price = _MISSING_PRICE * spread / (np.abs(self._changes).max(axis=0, initial=0) + 1e-300)
        self._price *= self._changes.any(axis=0)

    def __call__(self, design: Array) -> Guess:
        program = self._subproblem.program
        taken = np.maximum((design - self._design)[self._moves.variable] * self._moves.step, 0)
        rows = self._centre.rows[self._rows] + taken @ self._changes
        missed = np.maximum(
            program.task.row_lower[self._rows] - rows, rows - program.task.row_upper[self._rows]
        )
        merit = float(taken @ self._merits + self._price @ np.maximum(missed, 0))
        values = self._centre.values.copy()
        if self._quadratic is not None:
            gained, values = self._quadratic(np.where(self._is_probed, self._design, design))
            merit += gained
        values[program.is_integer] = design
        return Guess(merit, values)


class _Quadratic:
    """The merit to second order in the continuous variables, made convex, in their scales."""

    def __init__(self, subproblem: Subproblem, centre: Tried) -> None:
        program, task = subproblem.program, subproblem.program.task
        self._program = program
        self._values = centre.values
        self._own = own = np.flatnonzero(~program.is_integer)
        point = subproblem.point(centre.values, centre.trackers).freeing(~program.is_integer)
        self._scale = scale = choose_scales(point, subproblem.held(centre.values)).variable[own]
        if centre.status == "feasible":
            weights = centre.duals + task.sign * (np.arange(len(centre.duals)) == 0)
            hessian = point.hessian(weights) if program.has_hessian else point.algebraic_hessian(weights)
        else:
            missed = task.violation(centre.rows) * np.where(centre.rows < task.row_lower, -1, 1)
            stiffness = (missed != 0) * subproblem.unit[0] / subproblem.unit**2
            weights = missed * stiffness
            hessian = point.jacobian.T @ (point.jacobian * stiffness[:, None])
        slopes = weights @ point.jacobian
        self._on_integers = slopes[program.is_integer]
        self._gradient = slopes[own] * scale
        curvature, axes = np.linalg.eigh(hessian.toarray()[np.ix_(own, own)] * np.outer(scale, scale))
        ridge = np.abs(self._gradient) / _FURTHEST_FORECAST + 1e-9 * np.abs(curvature).max(
            initial=subproblem.unit[0]
        )
        self._hessian = axes * np.maximum(curvature, 0) @ axes.T + np.diag(ridge)

        rows = np.flatnonzero(_is_bound(program))
        matrix = program.linear_jacobian[rows]
        continuous = matrix[:, own].tocsr()
        continuous.eliminate_zeros()
        self._bounded, self._slope = continuous.indices, continuous.data
        self._by_design = matrix[:, program.is_integer]
        self._limits = np.array([task.row_lower[rows], task.row_upper[rows]]) - program.linear_constant[rows]

    def __call__(self, design: Array) -> tuple[float, Array]:
        """The least change in the merit within this design's bounds, and the values there."""
        program, own, hessian = self._program, self._own, self._hessian
        lower, upper = program.task.lower[own], program.task.upper[own]
        ends = np.sort((self._limits - self._by_design @ design) / self._slope, axis=0)
        np.maximum.at(lower, self._bounded, ends[0])
        np.minimum.at(upper, self._bounded, ends[1])
        lower, upper = ((limit - self._values[own]) / self._scale for limit in (lower, upper))
        free = np.flatnonzero(upper - lower > tuning.FEASIBLE)
        step = np.where(upper - lower > tuning.FEASIBLE, 0, lower)
        if len(free):
            root = cholesky(hessian[np.ix_(free, free)], check_finite=False)
            pull = self._gradient[free] + hessian[free] @ step
            target = -solve_triangular(root, pull, trans="T", check_finite=False)
            step[free] = lsq_linear(root, target, (lower[free], upper[free]), "bvls").x
        values = self._values.copy()
        values[own] += step * self._scale
        direct = self._on_integers @ (design - self._values[program.is_integer])
        return float(direct + step @ (self._gradient + hessian @ step / 2)), values
