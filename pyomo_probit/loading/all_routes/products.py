"""Products with `C' W C`, for a sparse `C` with short rows and a diagonal `W`."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array
from pyomo_probit.runtime.kernels import lean_kernel
from pyomo_probit.runtime.lanes import GROUP, aligned_zeros, load_group, store
from pyomo_probit.runtime.threads import run, split

_LEAST_ENTRIES = 2e5  # in a thread's share of a product: a fifth of a millisecond
# Rough nanoseconds: for an entry in a product, a pair of entries, a dense operation, and a call.
_ENTRY = 1.0
_SQUARE = 3.0
_FLOP = 1 / 30
_CALL = 1e5


class _Rows(NamedTuple):
    start: Array
    column: Array
    value: Array


def shared_out(entries: Array, result_size: int) -> list[tuple[int, int]]:
    """Runs of rows: a power of two, so that threads get even shares. Each adds a result to be summed."""
    worthwhile = entries.sum() / max(_LEAST_ENTRIES, 4 * result_size)
    return split(entries, 1, most=2 ** int(np.log2(np.clip(worthwhile, 1, 8))))


def in_groups(product: Callable[[Array], Array], columns: Array, rows: int) -> Array:
    """A product of this many rows, from one that takes a single vector or an aligned group of columns."""
    if columns.shape[1] == 1:
        return product(np.ascontiguousarray(columns[:, 0]))[:, None]
    result = np.empty((rows, columns.shape[1]))
    for first in range(0, columns.shape[1], GROUP):
        part = columns[:, first : first + GROUP]
        group = aligned_zeros(len(columns), GROUP)
        group[:, : part.shape[1]] = part
        result[:, first : first + GROUP] = product(group)[:, : part.shape[1]]
    return result


class Products:
    """Products with `C' W C`, for one matrix `C` and any diagonal `W`.

    The entries of `C` must be exact in single precision, which is how they are kept.
    """

    def __init__(self, matrix: csr_array) -> None:
        """Most columns are empty, so the kernels work on the others alone."""
        is_used = np.bincount(matrix.indices, minlength=matrix.shape[1]) > 0
        self._columns = matrix.shape[1]
        self._used = np.flatnonzero(is_used)
        self._size = len(self._used)
        column = (np.cumsum(is_used) - 1).astype(np.uint32)[matrix.indices]
        self._rows = _Rows(matrix.indptr.astype(np.uint64), column, matrix.data.astype(np.float32))

    @cached_property
    def _chunks(self) -> list[tuple[int, int]]:
        return shared_out(np.diff(self._rows.start), self._size)

    def times(self, weight: Array, columns: Array) -> Array:
        """`C' diag(weight) C columns`."""
        result = np.zeros(columns.shape)
        if not self._size:
            return result
        used = columns[self._used]
        if columns.shape[1] > 8 * GROUP and self.forming_cost(self._size) < columns.shape[1] / 2:
            result[self._used] = self._placed(weight, np.arange(self._size), self._size) @ used
        else:
            product = _times_one if columns.shape[1] == 1 else _times_group
            result[self._used] = in_groups(partial(self._summed, product, weight), used, self._size)
        return result

    def _summed(self, product: Callable[..., None], weight: Array, right: Array) -> Array:
        def part(chunk: tuple[int, int]) -> Array:
            out = aligned_zeros(self._size, right.size // self._size).reshape(right.shape)
            product(self._rows, weight, right, chunk, out)
            return out

        first, *others = run(part, self._chunks)
        for other in others:
            first += other
        return first

    def diagonal(self, weight: Array) -> Array:
        """The diagonal of `C' diag(weight) C`."""
        diagonal = np.zeros(self._columns)
        if self._size:
            diagonal[self._used] = self._summed(_add_diagonal, weight, np.empty(self._size))
        return diagonal

    def in_full(self, weight: Array, place: Array) -> Array:
        """`C' diag(weight) C`, with each column of `C` added into its `place`, or left out at -1."""
        return self._placed(weight, place[self._used], place.max(initial=-1) + 1)

    def _placed(self, weight: Array, place: Array, size: int) -> Array:
        half = np.zeros((size, size))
        _add_squares(self._rows, weight, place, np.empty(self._size, np.uint32), np.empty(self._size), half)
        return half + half.T

    def forming_cost(self, size: int) -> float:
        """The products with one column that take as long as forming and factoring a matrix of this size."""
        lengths = np.diff(self._rows.start).astype(float)
        nanoseconds = _SQUARE * (lengths @ lengths) / 2 + _FLOP * size**3
        return float(nanoseconds / (_ENTRY * lengths.sum() + _CALL))


@lean_kernel
def _times_one(rows: _Rows, weight: Array, right: Array, chunk: tuple[int, int], out: Array) -> None:
    for row in range(chunk[0], chunk[1]):
        along = 0.0
        for entry in range(rows.start[row], rows.start[row + 1]):
            along += rows.value[entry] * right[rows.column[entry]]
        along *= weight[row]
        for entry in range(rows.start[row], rows.start[row + 1]):
            out[rows.column[entry]] += rows.value[entry] * along


@lean_kernel
def _times_group(rows: _Rows, weight: Array, right: Array, chunk: tuple[int, int], out: Array) -> None:
    for row in range(chunk[0], chunk[1]):
        along = 0.0 * load_group(right, 0)
        for entry in range(rows.start[row], rows.start[row + 1]):
            along = along + rows.value[entry] * load_group(right, rows.column[entry])
        along = along * weight[row]
        for entry in range(rows.start[row], rows.start[row + 1]):
            column = rows.column[entry]
            store(out, column, load_group(out, column) + rows.value[entry] * along)


@lean_kernel
def _add_diagonal(rows: _Rows, weight: Array, _: Array, chunk: tuple[int, int], out: Array) -> None:
    for row in range(chunk[0], chunk[1]):
        for entry in range(rows.start[row], rows.start[row + 1]):
            out[rows.column[entry]] += weight[row] * rows.value[entry] ** 2


@lean_kernel
def _add_squares(rows: _Rows, weight: Array, place: Array, link: Array, value: Array, out: Array) -> None:
    """Add each product of two entries once, and half of each square, so that the transpose completes it."""
    for row in range(len(weight)):
        count = 0
        for entry in range(rows.start[row], rows.start[row + 1]):
            if place[rows.column[entry]] >= 0:
                link[count] = place[rows.column[entry]]
                value[count] = rows.value[entry]
                count += 1
        for i in range(count):
            factor = weight[row] * value[i]
            out[link[i], link[i]] += factor * value[i] / 2
            for j in range(i):
                out[link[i], link[j]] += factor * value[j]
