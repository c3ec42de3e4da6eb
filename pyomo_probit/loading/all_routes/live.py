"""Slopes in the *live* entries of the costs: the deviations and floors that a design may vary.

Such a slope depends on which error its element drew. So there is one for each position in a table of errors.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array, owners, ranges
from pyomo_probit.loading.all_routes.strata import QUANTILE_AT, positions
from pyomo_probit.loading.all_routes.walks import Walks
from pyomo_probit.loading.chain_problem import ChainProblem
from pyomo_probit.loading.link_errors import error_slopes


class Live(NamedTuple):
    """The live entries whose elements lie in some chain, in the order of their pieces."""

    entries: Array  # their places in a `ChainLayout`, where they follow the means
    piece: Array
    chain: Array  # the place of the piece's chain among the costs
    number: Array  # of the piece's draws
    slopes: Array  # d perceived cost / d entry: entries by positions in the table

    def columns(self, walks: Walks, size: int) -> csr_array:
        """Walks by costs: the slope of each walk's perceived cost in these entries."""
        counts = np.bincount(self.chain, minlength=size)
        steps = np.flatnonzero((counts > 0)[walks.link])
        chain = walks.link[steps]
        live, steps = ranges(np.searchsorted(self.chain, chain), counts[chain]), steps.repeat(counts[chain])
        walk = owners(walks.start)[steps]
        position = positions(walks.key[walk], self.number[live]) + walks.lane[walk]
        values = walks.sign[steps] * self.slopes[live, position]
        return csr_array((values, (walk, self.entries[live])), (len(walks.pair), size))


def live_entries(problem: ChainProblem, costs: Array) -> Live:
    """The problem's live entries, at these costs of the elements."""
    whole, members = problem.whole, problem.chains.by_group
    piece = np.full(whole.layout.mean.stop, -1)
    piece[members.indices] = np.arange(members.nnz)
    piece = piece[problem.live % len(piece)]
    order = np.argsort(piece, kind="stable")[np.count_nonzero(piece < 0) :]
    entries, piece = problem.live[order], piece[order]
    return Live(
        entries=problem.layout.mean.stop + order,
        piece=piece,
        chain=np.searchsorted(members.indptr, piece, "right") - 1,
        number=whole.element_numbers[entries % whole.layout.elements],
        slopes=error_slopes(whole, costs, entries)[:, QUANTILE_AT],
    )
