"""The order of a loading's costs."""

from __future__ import annotations

import numpy as np

from pyomo_probit.arrays import Array


class CostLayout:
    """The parts of a cost vector. The first three have an entry for each group of travellers and element.

    An element belongs to one period, and each period has `period_elements` of them. So each of those parts is
    also a run of *layers*, one for each group and period, which is how a search sees it. The graph is that of
    one period, and each origin reads the costs of its own layer.
    """

    def __init__(self, groups: int, periods: int, period_elements: int, no_travel_pairs: int) -> None:
        self.groups, self.periods, self.period_elements = groups, periods, period_elements
        self.layers, self.elements = groups * periods, periods * period_elements
        size = groups * self.elements
        self.mean = slice(0, size)
        self.deviation = slice(size, 2 * size)  # of the element's perception error
        self.floor = slice(2 * size, 3 * size)  # the free-flow time: errors stop at minus this
        self.no_travel = slice(3 * size, 3 * size + no_travel_pairs)
        self.size = self.no_travel.stop
        self.has_no_travel = no_travel_pairs > 0

    def with_pairs(self, pairs: int) -> CostLayout:
        return CostLayout(self.groups, self.periods, self.period_elements, pairs * self.has_no_travel)

    def table(self, costs: Array, part: str = "mean") -> Array:
        """A view of one of the first three parts, by group and element."""
        return costs[getattr(self, part)].reshape(self.groups, self.elements, *costs.shape[1:])

    def entries(self, part: str, elements: Array) -> Array:
        """The positions of these elements in one of the first three parts, for every group."""
        own = getattr(self, part)
        return np.add.outer(np.arange(own.start, own.stop, self.elements), elements).ravel()

    def travelling(self, assigned: Array, gradient: Array) -> Array:
        """The trips that each pair makes: those assigned, less those that stay home."""
        return assigned - gradient[self.no_travel] if self.has_no_travel else assigned

    def shapes_errors(self) -> Array:
        """A mask of the entries that shape the errors rather than shift a mean."""
        mask = np.zeros(self.size, dtype=bool)
        mask[self.deviation] = mask[self.floor] = True
        return mask
