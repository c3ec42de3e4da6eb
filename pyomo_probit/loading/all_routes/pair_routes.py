"""The mean of each pair's sampled routes.

A busy pair has many routes, whose mean is a short row of a matrix. But most pairs of a region have one.
Those from one origin begin alike, so each is stored only from where it leaves those before it. That stretch
is a *branch*. A product then takes about as long as a few shortest-path trees, however many the pairs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_probit.arrays import Array, Index, owners, starts
from pyomo_probit.loading.all_routes.products import in_groups, shared_out
from pyomo_probit.loading.all_routes.walks import Walks
from pyomo_probit.runtime.kernels import inner_kernel, kernel, lean_kernel
from pyomo_probit.runtime.lanes import aligned_zeros, load_group, store
from pyomo_probit.runtime.threads import run


class Branches(NamedTuple):
    """The *steps* of an origin's branches are numbered in turn from 1, and 0 is the origin itself."""

    origin_start: Array  # where each origin's branches begin
    start: Array  # by branch, down to `share`: where its links begin
    fork: Array  # the step that it goes on from
    pair: Array  # whose route it ends
    share: Array  # of that pair's routes
    link: Array  # the place of its element among the costs


def branches_of(walks: Walks, chosen: Array, pair_start: Array, wanted: Array) -> Branches:
    """The chosen walks, merged as far as they begin alike.

    `wanted` is how many were picked for each pair, with any that stayed home.
    """
    pair = walks.pair[chosen].astype(np.uint32)
    origin_start = np.searchsorted(owners(pair_start)[pair], np.arange(len(pair_start)))
    start, fork, link = np.zeros(1, np.int64), pair, pair
    if len(chosen):  # Fixed demand need not compile the kernel.
        start, fork, link = _merged(origin_start, chosen, walks.start, walks.link)
    return Branches(origin_start, start, fork, pair, 1 / wanted[pair], link)


class PairRoutes:
    """A matrix of pairs by costs. `others` holds the entries that are not in the branches."""

    def __init__(self, parts: list[Branches], first_pair: Array, link_costs: int, others: csr_array) -> None:
        self._branches = branches = Branches(
            origin_start=starts(np.concatenate([np.diff(part.origin_start) for part in parts])),
            start=starts(np.concatenate([np.diff(part.start) for part in parts])).astype(np.uint64),
            fork=np.concatenate([part.fork for part in parts]),
            pair=np.concatenate([part.pair + np.uint32(first) for part, first in zip(parts, first_pair)]),
            share=np.concatenate([part.share for part in parts]),
            link=np.concatenate([part.link for part in parts]),
        )
        self._link_costs = link_costs
        self._others = others
        steps = np.diff(branches.start[branches.origin_start]).astype(np.int64)
        self._most_steps = int(steps.max()) + 1
        self._chunks = shared_out(steps, link_costs)

    def __bool__(self) -> bool:
        return bool(len(self._branches.pair) or self._others.nnz)

    def sums(self, changes: Array) -> Array:
        """`matrix @ changes`."""
        sums = self._by_groups(self._sums, changes[: self._link_costs], self._others.shape[0])
        return sums + self._others @ changes if self._others.nnz else sums

    def flows(self, trips: Array) -> Array:
        """`matrix.T @ trips`."""
        flows = np.zeros((self._others.shape[1], *trips.shape[1:]))
        flows[: self._link_costs] = self._by_groups(self._flows, trips, self._link_costs)
        return flows + self._others.T @ trips if self._others.nnz else flows

    def _by_groups(self, product: Callable[[Array], Array], right: Array, rows: int) -> Array:
        if not len(self._branches.pair):
            return np.zeros((rows, *right.shape[1:]))
        return in_groups(product, right.reshape(len(right), -1), rows).reshape(rows, *right.shape[1:])

    def _sums(self, changes: Array) -> Array:
        out = _like(changes, self._others.shape[0])
        run(lambda chunk: _sum_along(self._branches, changes, chunk, self._room(out), out), self._chunks)
        return out

    def _flows(self, trips: Array) -> Array:
        def part(chunk: tuple[int, int]) -> Array:
            out = _like(trips, self._link_costs)
            _load_along(self._branches, trips, chunk, self._room(out), out)
            return out

        first, *others = run(part, self._chunks)
        return sum(others, first)

    def _room(self, columns: Array) -> Array:
        return _like(columns, self._most_steps)


def _like(columns: Array, rows: int) -> Array:
    return np.zeros(rows) if columns.ndim == 1 else aligned_zeros(rows, columns.shape[1])


@kernel
def _merged(origin_start: Array, chosen: Array, start: Array, link: Array) -> tuple[Array, Array, Array]:
    """The `start`, `fork` and `link` of branches, from walks that list their last link first."""
    branch_start, fork = np.zeros(len(chosen) + 1, np.int64), np.empty(len(chosen), np.uint32)
    links = np.empty(len(link), np.uint32)
    # By step: the latest step that goes on from it, and the one before it that has the same parent.
    child, sibling = np.empty(len(link) + 1, np.int32), np.empty(len(link) + 1, np.int32)
    size = 0
    for o in range(len(origin_start) - 1):
        before = size - 1
        child[0] = 0
        for branch in range(origin_start[o], origin_start[o + 1]):
            step, first, entry = 0, start[chosen[branch]], start[chosen[branch] + 1] - 1
            while entry >= first:
                onward = child[step]
                while onward and links[before + onward] != link[entry]:
                    onward = sibling[onward]
                if not onward:
                    break
                step, entry = onward, entry - 1
            fork[branch] = step
            while entry >= first:
                new = size - before
                links[size], sibling[new], child[new] = link[entry], child[step], 0
                child[step] = new
                step, entry, size = new, entry - 1, size + 1
            branch_start[branch + 1] = size
    return branch_start, fork, links[:size].copy()


@inner_kernel
def _get(columns: Array, row: Index) -> Array:
    """A number from one column, or a vector from a group of them."""
    if columns.ndim == 1:
        return columns[row]
    return load_group(columns, row)


@inner_kernel
def _put(columns: Array, row: Index, value: Array) -> None:
    if columns.ndim == 1:
        columns[row] = value
    else:
        store(columns, row, value)


@lean_kernel
def _sum_along(tree: Branches, changes: Array, chunk: tuple[int, int], so_far: Array, out: Array) -> None:
    for o in range(chunk[0], chunk[1]):
        step = np.uint64(0)
        for branch in range(np.uint64(tree.origin_start[o]), np.uint64(tree.origin_start[o + 1])):
            total = _get(so_far, tree.fork[branch])
            for entry in range(tree.start[branch], tree.start[branch + np.uint64(1)]):
                total = total + _get(changes, tree.link[entry])
                step += np.uint64(1)
                _put(so_far, step, total)
            pair = tree.pair[branch]
            _put(out, pair, _get(out, pair) + tree.share[branch] * total)


@lean_kernel
def _load_along(tree: Branches, trips: Array, chunk: tuple[int, int], joining: Array, out: Array) -> None:
    """`joining` has the trips of later branches, at the steps that they go on from."""
    one, none = np.uint64(1), 0.0 * _get(joining, 0)
    for o in range(chunk[0], chunk[1]):
        first, branch = np.uint64(tree.origin_start[o]), np.uint64(tree.origin_start[o + 1])
        entry = tree.start[branch]
        step = entry - tree.start[first]
        while branch > first:
            branch -= one
            total = tree.share[branch] * _get(trips, tree.pair[branch])
            while entry > tree.start[branch]:
                entry -= one
                total = total + _get(joining, step)
                _put(joining, step, none)
                _put(out, tree.link[entry], _get(out, tree.link[entry]) + total)
                step -= one
            _put(joining, tree.fork[branch], _get(joining, tree.fork[branch]) + total)
