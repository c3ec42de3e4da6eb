"""How the lanes of a batch get their errors, with no draw stored.

Each table of quantiles is dealt into rows that hold one value from each of `LANES` equally likely strata.
A hash of the origin's id, the batch and the link's id picks a row and a rotation of it. So in one lane the
links' errors are independent, and across the lanes each link's errors are stratified.
"""

from functools import lru_cache

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.loading.draws import mix
from pyomo_probit.loading.link_errors import QUANTILES, quantile_tables
from pyomo_probit.runtime.kernels import kernel, lean_kernel
from pyomo_probit.runtime.lanes import LANES

_ROWS = QUANTILES // LANES
TABLE_SIZE = 2 * QUANTILES  # Each row stands twice, so that every rotation of it is a run of the table.


def _dealt() -> Array:
    random = np.random.RandomState(0)  # NumPy promises never to change this generator.
    by_stratum = np.array([stratum * _ROWS + random.permutation(_ROWS) for stratum in range(LANES)])
    return np.concatenate([np.tile(random.permutation(row), 2) for row in by_stratum.T])


QUANTILE_AT = _dealt()
"""The quantile that stands at each position of a table."""


@lru_cache(maxsize=8)
def lane_tables(bands: tuple[int, ...]) -> Array:
    """The dealt tables of these bands, end to end."""
    return np.ascontiguousarray(quantile_tables(bands)[:, QUANTILE_AT]).ravel()


@lean_kernel
def position(key: np.uint64, number: int) -> np.uint32:
    """Where in a table the lanes of link `number` begin, in the batch with this key."""
    choice = np.uint32(mix(key, number) % np.uint64(QUANTILES))
    return np.uint32(choice + choice - choice % np.uint32(LANES))


@kernel
def positions(keys: Array, numbers: Array) -> Array:
    """`position` for each of these keys and numbers."""
    found = np.empty(len(keys), np.uint32)
    for i in range(len(keys)):
        found[i] = position(keys[i], numbers[i])
    return found
