"""The integer designs that the linear constraints allow: listing them, and finding good ones by MILP."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import bmat, csr_array, diags_array, eye_array

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.modeling.program.program import Program
from pyomo_probit.runtime.deadline import check_deadline, seconds_left

_PARTIAL_DESIGNS = 16  # Listing gives up once its partial designs are this many times too many.

_NEIGHBOUR_MOVES = 10_000, 60, 12, 10
"""The moves each way that neighbours of one to four moves are made from, which gives thousands of each."""

_MILP_GAP = 0.01
_MILP_SECONDS = 10
_TIGHTENINGS = 3
"""The MILP's costs are only forecasts, so it need not be solved exactly. Three passes carry a bound from a
toll to its steps and on to a budget."""

_OUT_OF_TIME = 1  # the status that SciPy gives
_ROUNDING = 1e-9  # in a row whose largest weight is 1


class Moves(NamedTuple):
    """Steps of one in one integer each."""

    variable: Array
    step: Array

    def as_rows(self, size: int) -> Array:
        rows = np.zeros((len(self.step), size))
        rows[np.arange(len(self.step)), self.variable] = self.step
        return rows


class Lattice:
    """A *design* is a vector of the program's integer variables.

    Attributes:
        lower, upper: Their bounds, tightened by the linear constraints.
        is_pure: By row of the program: whether it is linear, and in integers alone.
    """

    def __init__(self, program: Program) -> None:
        task = program.task
        self._is_integer = is_integer = program.is_integer
        rows = np.flatnonzero(program.is_linear & task.is_constraint)
        matrix = program.linear_jacobian[rows]
        largest = abs(matrix).max(axis=1).toarray().ravel() if len(rows) else np.zeros(0)
        largest[largest == 0] = 1
        self._matrix = csr_array(diags_array(1 / largest) @ matrix)
        self._matrix.eliminate_zeros()
        self._limits = [
            (limit - program.linear_constant)[rows] / largest for limit in (task.row_lower, task.row_upper)
        ]
        self.is_pure = np.zeros(len(program.owners), dtype=bool)
        self.is_pure[rows] = abs(self._matrix) @ ~is_integer == 0

        self._bounds = lower, upper = self._tightened(task.lower, task.upper)
        self.lower = lower[is_integer]
        self.upper = upper[is_integer]
        least, most = _ranges(self._matrix[:, ~is_integer], task.lower[~is_integer], task.upper[~is_integer])
        self._weights = self._matrix[:, is_integer]
        self._least = self._limits[0] - most.sum(axis=1) - _ROUNDING  # of the integers' part of each row
        self._most = self._limits[1] - least.sum(axis=1) + _ROUNDING

    def _tightened(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Bounds on each variable from each row, given the others' bounds."""
        lower, upper = lower.copy(), upper.copy()
        entries = self._matrix.tocoo()
        row, column, weight = entries.row, entries.col, entries.data
        for _ in range(_TIGHTENINGS):
            ends = np.sort([weight * lower[column], weight * upper[column]], axis=0)
            least = self._limits[0][row] - _sum_of_others(row, ends[1], np.inf)
            most = self._limits[1][row] - _sum_of_others(row, ends[0], -np.inf)
            np.maximum.at(lower, column, np.where(weight > 0, least, most) / weight)
            np.minimum.at(upper, column, np.where(weight > 0, most, least) / weight)
            lower = np.where(self._is_integer, np.ceil(lower - tuning.FEASIBLE), lower) + 0.0
            upper = np.where(self._is_integer, np.floor(upper + tuning.FEASIBLE), upper)
            if (lower > upper + tuning.FEASIBLE).any():
                break
        return np.minimum(lower, np.where(self._is_integer, np.inf, upper)), upper

    def admits(self, designs: Array) -> Array:
        """A mask of the designs, one a row, at which each linear constraint can hold when taken alone."""
        sums = designs @ self._weights.T
        is_within = ((designs >= self.lower) & (designs <= self.upper)).all(axis=1)
        return is_within & ((sums >= self._least) & (sums <= self._most)).all(axis=1)

    def listed(self, most: int) -> Array | None:
        """Every design that it admits, a row each, or None if there are more than this."""
        if (self.upper - self.lower >= most).any():
            return None
        if (self.lower > self.upper).any():
            return np.zeros((0, len(self.lower)))
        weights = self._weights.tocsc()
        least, greatest = (part.tocsc() for part in _ranges(self._weights, self.lower, self.upper))
        designs = np.zeros((1, 0))
        low, high = least.sum(axis=1)[None], greatest.sum(axis=1)[None]  # what each row may still come to
        for number in range(len(self.lower)):
            check_deadline()
            values = np.arange(self.lower[number], self.upper[number] + 1)
            own, own_least, own_most = (part[:, [number]].toarray().T for part in (weights, least, greatest))
            parent = np.repeat(np.arange(len(designs)), len(values))
            value = np.tile(values, len(designs))[:, None]
            low = low[parent] + value * own - own_least
            high = high[parent] + value * own - own_most
            is_open = ((low <= self._most) & (high >= self._least)).all(axis=1)
            designs = np.hstack([designs[parent], value])[is_open]
            low = low[is_open]
            high = high[is_open]
            if len(designs) > _PARTIAL_DESIGNS * most:
                return None
        return designs if len(designs) <= most else None

    def moves(self, design: Array) -> Moves:
        up, down = np.flatnonzero(design < self.upper), np.flatnonzero(design > self.lower)
        return Moves(np.r_[up, down], np.r_[np.ones(len(up)), -np.ones(len(down))])

    def neighbours(self, design: Array, moves: Moves, cost: Array) -> Array:
        """The admitted designs up to four moves away, from the least sum of those moves' costs.

        The more moves are combined, the fewer of the cheapest in each direction take part.
        """
        order = np.argsort(cost, kind="stable")
        steps = moves.as_rows(len(design))
        found, sums = [], []
        for count, each_way in enumerate(_NEIGHBOUR_MOVES, 1):
            chosen = np.r_[order[moves.step[order] > 0][:each_way], order[moves.step[order] < 0][:each_way]]
            sets = np.array(list(combinations(chosen, count)), dtype=int).reshape(-1, count)
            designs = design + sum(steps[sets[:, i]] for i in range(count))
            is_kept = self.admits(designs) & (np.abs(designs - design).sum(axis=1) == count)
            found.append(designs[is_kept])
            sums.append(cost[sets[is_kept]].sum(axis=1))
        return np.vstack(found)[np.argsort(np.concatenate(sums), kind="stable")]

    def nearest(self, target: Array, weight: Array) -> Array | None:
        """The design of least weighted distance that meets all the linear constraints, if any does.

        Raises:
            TimeoutError: If there was no time to find out.
        """
        size = len(target)
        both_ways = Moves(np.tile(np.arange(size), 2), np.repeat([1.0, -1.0], size))
        return self._best(target, both_ways, np.tile(weight, 2), np.inf)

    def cheapest(self, design: Array, moves: Moves, cost: Array) -> Array | None:
        """The design that the cheapest set of moves leads to."""
        return self._best(design, moves, cost, 1.0)

    def _best(self, centre: Array, moves: Moves, cost: Array, longest: float) -> Array | None:
        """The MILP's variables are the program's, and then the length of each move."""
        check_deadline()
        is_needed = np.isinf(longest)
        seconds = (
            seconds_left()
            if is_needed and np.isfinite(seconds_left())
            else min(seconds_left(), _MILP_SECONDS)
        )
        size, count = len(self._is_integer), len(cost)
        steps = csr_array((moves.step, (moves.variable, np.arange(count))), (len(centre), count))
        own = eye_array(size, format="csr")[self._is_integer]
        matrix = bmat([[self._matrix, None], [own, -steps], [None, abs(steps)]])
        lower = np.r_[self._limits[0], centre, np.zeros(len(centre))]
        upper = np.r_[self._limits[1], centre, np.full(len(centre), longest)]
        if (self.lower > self.upper).any():
            return None
        found = milp(
            np.r_[np.zeros(size), cost / (np.abs(cost).max(initial=0) or 1)],
            constraints=LinearConstraint(matrix, lower, upper),
            integrality=np.r_[self._is_integer, np.full(count, np.isfinite(longest))],
            bounds=Bounds(
                np.r_[self._bounds[0], np.zeros(count)], np.r_[self._bounds[1], np.full(count, longest)]
            ),
            # With presolve, HiGHS now and then prints a line of its own that cannot be silenced.
            options={
                "presolve": False,
                "mip_rel_gap": _MILP_GAP,
                "time_limit": seconds,
            },
        )
        check_deadline()
        if is_needed and found.x is None and found.status == _OUT_OF_TIME:
            raise TimeoutError(
                f"No design that meets the linear constraints was found in {seconds:.3g} s. "
                "Give a longer time_limit."
            )
        return None if found.x is None else np.round(found.x[:size][self._is_integer]) + 0.0


def _ranges(matrix: csr_array, lower: Array, upper: Array) -> tuple[csr_array, csr_array]:
    """The least and the greatest of each entry times its variable."""
    ends = np.sort([matrix.data * lower[matrix.indices], matrix.data * upper[matrix.indices]], axis=0)
    least, most = (csr_array((end, matrix.indices, matrix.indptr), matrix.shape) for end in ends)
    return least, most


def _sum_of_others(row: Array, terms: Array, infinity: float) -> Array:
    """The sum of the other terms in each term's row. Every infinite term equals `infinity`."""
    is_infinite = np.isinf(terms)
    finite = np.where(is_infinite, 0, terms)
    has_other_infinite = np.bincount(row, is_infinite)[row] > is_infinite
    return np.where(has_other_infinite, infinity, np.bincount(row, finite)[row] - finite)
