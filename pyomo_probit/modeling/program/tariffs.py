"""Inputs that equalities make functions of a few helpers, as a tariff makes each toll of a rate and a cap.

An equilibrium's Hessian takes a linear solve for each input. But an optimiser moves only along its
equalities, so it is enough to know the Hessian along the helpers, and to state it in them.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array

_LEAST_SAVING = 8  # linear solves, which the kernels make in groups of this many


class Tariff(NamedTuple):
    inputs: Array  # the variables that are defined,
    rows: Array  # each by one of these rows,
    helpers: Array  # in terms of these

    def directions(self, free: Array, jacobian: csr_array) -> tuple[Array, Array | None]:
        """The variables to state a Hessian in, and the `free` inputs' slopes in them if they differ."""
        is_defined = np.isin(free, self.inputs)
        if not is_defined.any():
            return free, None
        rows = jacobian[self.rows[np.searchsorted(self.inputs, free[is_defined])]]
        on_own = rows[:, free[is_defined]].diagonal()[:, None]
        others = np.flatnonzero(~is_defined)
        slopes = np.zeros((len(free), len(others) + len(self.helpers)))
        slopes[others, np.arange(len(others))] = 1
        slopes[is_defined, len(others) :] = -rows[:, self.helpers].toarray() / np.where(
            on_own != 0, on_own, np.inf
        )
        return np.r_[free[others], self.helpers], slopes


NO_TARIFF = Tariff(*np.zeros((3, 0), int))


def find_tariff(
    pattern: csr_array, is_equality: Array, own: Array, is_linear: Array, is_helper: Array
) -> Tariff:
    """The tariff of the inputs `own`, from the rows' pattern and the variables that enter linearly."""
    uses = (pattern > 0).astype(int)
    is_own = np.isin(np.arange(len(is_helper)), own) & is_linear
    rows = np.flatnonzero(is_equality & (uses @ (1 * is_own) == 1) & (uses @ (1 * ~is_helper) == 1))
    inputs, first = np.unique(uses[rows] @ (is_own * np.arange(len(is_own))), return_index=True)
    helpers = np.flatnonzero(is_helper & (uses[rows[first]].sum(axis=0) > 0))
    saves = len(inputs) - len(helpers) >= max(_LEAST_SAVING, len(inputs) / 2)
    return Tariff(inputs, rows[first], helpers) if saves else NO_TARIFF
