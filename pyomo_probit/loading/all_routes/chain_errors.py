"""The perceived cost of a chain, which in each draw is the sum of its elements' own perceived costs.

Each element keeps the draws that it would have alone. So two problems with different chains share their
draws, and have the same flows unless a negative cycle has to be censored.
"""

from typing import NamedTuple

import numpy as np

from pyomo_probit.arrays import Array, owners
from pyomo_probit.loading.all_routes.strata import TABLE_SIZE
from pyomo_probit.loading.chain_problem import ChainProblem
from pyomo_probit.loading.link_errors import link_errors

_LARGEST_GAMMA_SCALE = 12  # deviations: no table of errors has a gamma with a longer upper tail


class Pieces(NamedTuple):
    """A chain's elements are its *pieces*. These are the pieces of every chain, by group, chain and order.

    A piece adds `max(scale * z, least)` to its chain's `z`, where its own `z` is drawn from its table.
    """

    scale: Array
    least: Array
    table: Array  # where its table begins, among those of `bands`
    number: Array  # of its draws


class ChainErrors(NamedTuple):
    """A chain seems to cost `max(mean + scale * z, least)`. The first five fields are by group and chain.

    `z` is the sum of what its pieces add. `mean` is infinite where the class is banned.
    """

    mean: Array
    scale: Array
    least: Array
    gamma_scale: Array  # the largest `variance / time` of a piece, which sets the length of its upper tail
    start: Array  # where its pieces begin
    pieces: Pieces
    bands: Array  # those in use, and last the normal one


def chain_errors(problem: ChainProblem, costs: Array) -> ChainErrors:
    """The errors at these costs of the elements."""
    errors, members = link_errors(problem.whole, costs, problem.errors), problem.chains.by_group
    start, piece = members.indptr.astype(np.uint32), members.indices
    mean, scale, least = errors.mean[piece], errors.scale[piece], errors.least[piece]
    time = np.subtract(mean, least, out=np.ones(len(piece)), where=np.isfinite(mean))
    whole_mean, variance = (np.add.reduceat(each, members.indptr[:-1]) for each in (mean, scale**2))
    unit = np.where(variance > 0, np.sqrt(variance), 1)[owners(members.indptr)]
    gamma_scale = np.minimum(scale**2 / np.maximum(time, 1e-100), _LARGEST_GAMMA_SCALE * scale)
    pieces = Pieces(
        scale=(scale / unit).astype(np.float32),
        least=-np.minimum(time / unit, 1e30).astype(np.float32),
        table=(errors.table[piece] * TABLE_SIZE).astype(np.uint32),
        number=errors.number[piece],
    )
    return ChainErrors(
        mean=whole_mean,
        scale=np.sqrt(variance),
        least=np.add.reduceat(np.where(np.isfinite(mean), least, 0), members.indptr[:-1]),
        gamma_scale=np.maximum.reduceat(gamma_scale, members.indptr[:-1]),
        start=start,
        pieces=pieces,
        bands=errors.bands,
    )
