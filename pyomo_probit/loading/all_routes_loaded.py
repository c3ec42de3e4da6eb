"""The all-routes loading at given costs. Every derivative is a sweep, eight directions at a time."""

from collections.abc import Callable, Iterator

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.loading import derivative_sweeps, sweeps
from pyomo_probit.loading.lanes import NARROW, WIDE, Width
from pyomo_probit.loading.seam import Layout, Setting, Share
from pyomo_probit.loading.sweeps import ByPair, Choices, Sweep
from pyomo_probit.runtime.threads import run


class LoadedAllRoutes:
    def __init__(
        self,
        setting: Setting,
        parts: list[Sweep],
        live: tuple[int, ...],
        costs: Array,
        anchor: Array,
        demand: Array,
        share: Share | None,
    ) -> None:
        self._layout, self._pairs = setting.layout, len(demand)
        self._rows = np.r_[np.arange(self._layout.mean.stop), np.array(live, dtype=int)]
        self._places = np.arange(
            len(self._rows)
        )  # in a sweep's link vector, which has a gap after each class
        self._places += np.minimum(self._places // self._layout.links, self._layout.classes)
        self._parts = [(part, _empty_choices(part)) for part in parts]
        shift, no_travel = self._on_links((costs - anchor)[:, None], NARROW), costs[self._layout.no_travel]
        deviation = np.maximum(
            setting.no_travel_deviation, 1e-2 * anchor[self._layout.deviation].mean() + 1e-12
        )

        def evaluate(weights: Array) -> None:
            pairs = ByPair(weights, no_travel, np.zeros(self._pairs), np.zeros(self._pairs))
            flow = self._summed(sweeps.evaluate, shift, pairs, deviation)
            self.expected_cost, self.weights = pairs.expected_cost, weights
            self.gradient = self._as_costs(flow, (weights - pairs.travelling)[:, None])[:, 0]

        evaluate(demand)
        if share is not None:  # Trips depend on a mean over all the draws, so flows need a second pass.
            evaluate(demand * share(self.expected_cost))

    def slope(self, changes: Array) -> Array:
        result = np.empty((self._pairs, changes.shape[1]))
        for columns, width in _batches(changes):
            pairs = self._by_pair(np.zeros(0), changes[:, columns], width, expected_cost=True)
            self._tangent(changes[:, columns], pairs, np.zeros((0, len(width))), width)
            result[:, columns] = pairs.expected_cost[:, : columns.stop - columns.start]
        return result

    def tangent(self, weights: Array, changes: Array, weights_change: Array | None = None) -> Array:
        result = np.empty(changes.shape)
        for columns, width in _batches(changes):
            pairs = self._by_pair(
                np.ascontiguousarray(weights), changes[:, columns], width, expected_cost=False
            )
            added = _padded(np.zeros((0, 0)) if weights_change is None else weights_change[:, columns], width)
            flow = self._tangent(changes[:, columns], pairs, added, width)
            staying = added - pairs.travelling if len(added) and len(pairs.travelling) else -pairs.travelling
            result[:, columns] = self._as_costs(flow, staying)[:, : columns.stop - columns.start]
        return result

    def time_hessian(self, weights: Array, layout: Layout) -> Array:
        changes = np.zeros((layout.size, layout.links))
        changes[layout.mean] = np.tile(np.eye(layout.links), (layout.classes, 1))
        return changes.T @ self.tangent(weights, changes)

    def flows_through(self, selected: Array) -> Array:
        result = np.zeros(selected.shape)
        for column in range(selected.shape[1]):
            own = self._on_links(selected[:, column : column + 1], NARROW)
            result[self._rows, column] = self._summed(derivative_sweeps.flows_through, own, self.weights)[
                self._places
            ]
        return result

    def third(self, along: Array, changes: Array) -> tuple[Array, Array]:
        expected_cost, gradient = np.empty((self._pairs, changes.shape[1])), np.empty(changes.shape)
        on_links, no_travel = self._on_links(along[:, None], NARROW), along[self._layout.no_travel].copy()
        for columns, width in _batches(changes, WIDE):
            pairs = self._by_pair(self.weights, changes[:, columns], width, expected_cost=True)
            lanes = self._on_links(changes[:, columns], width)
            flow = self._summed(derivative_sweeps.third, on_links, no_travel, lanes, pairs, width)
            used = columns.stop - columns.start
            expected_cost[:, columns] = pairs.expected_cost[:, :used]
            gradient[:, columns] = self._as_costs(flow, -pairs.travelling)[:, :used]
        return expected_cost, gradient

    def _tangent(self, changes: Array, pairs: ByPair, added: Array, width: Width) -> Array:
        return self._summed(derivative_sweeps.tangent, self._on_links(changes, width), pairs, added, width)

    def _by_pair(self, weights: Array, changes: Array, width: Width, *, expected_cost: bool) -> ByPair:
        no_travel = _padded(changes[self._layout.no_travel], width)
        cost = np.zeros((self._pairs if expected_cost else 0, len(width)))
        return ByPair(weights, no_travel, cost, np.zeros(no_travel.shape))

    def _summed(self, sweep: Callable[..., Array], *arguments: object) -> Array:
        flows = run(lambda part: sweep(*part, *arguments), self._parts)
        return sum(flows[1:], flows[0])

    def _on_links(self, changes: Array, width: Width) -> Array:
        result = np.zeros((len(self._rows) + self._layout.classes, len(width)))
        result[self._places, : changes.shape[1]] = changes[self._rows]
        return result

    def _as_costs(self, flow: Array, staying: Array) -> Array:
        result = np.zeros((self._layout.size, flow.shape[1]))
        result[self._rows] = flow[self._places]
        if self._layout.has_no_travel:
            result[self._layout.no_travel] = staying
        return result


def _empty_choices(part: Sweep) -> Choices:
    support = part.support
    return Choices(np.empty(len(support.link)), np.empty((len(support.each_least), 3)))


def _batches(changes: Array, last: Width = NARROW) -> Iterator[tuple[slice, Width]]:
    """Columns in runs of eight. A lone column takes the `last` width."""
    for first in range(0, changes.shape[1], len(WIDE)):
        count = min(changes.shape[1] - first, len(WIDE))
        yield slice(first, first + count), last if count == 1 else WIDE


def _padded(columns: Array, width: Width) -> Array:
    result = np.zeros((len(columns), len(width)))
    result[:, : columns.shape[1]] = columns
    return result
