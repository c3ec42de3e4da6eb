"""Which loops a listed route may make.

A search never takes a loop that saves nothing, but a listed route has its share of the trips however silly it
is. So a route may come back to a node only if the turn that would cut out the loop may seem to cost more.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaincinv

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.elements import Elements
from pyomo_probit.equilibrium.model.search_graph import Rules

_RARE = 1e-3  # A loop that beats the turn in fewer draws than this is not listed.


class Loops:
    """The rule for which loops are listed.

    `cost` is the least that a link may cost and the most that a turn may, and `variance` is that of each
    element's error.
    """

    def __init__(self, elements: Elements, rules: Rules, cost: Array, variance: Array) -> None:
        self._rules = rules
        self._tail, self._head = elements.roads.tail.tolist(), elements.roads.head.tolist()
        self._cost = cost
        self._variance = variance

    def allows(self, route: Sequence[int], *, is_whole: bool = False) -> bool:
        """Whether a route's last element may follow its earlier ones, which have been allowed already."""
        if not route or route[-1] >= len(self._tail):
            return True
        *earlier, last = (element for element in route if element < len(self._tail))
        if self._head[last] == self._tail[(earlier or [last])[0]]:
            return False
        if is_whole:
            return all(self._head[link] != self._head[last] for link in earlier)
        return all(
            self._may_pay(link, earlier[at + 1 :], last)
            for at, link in enumerate(earlier[:-1])
            if self._head[link] == self._tail[last]
        )

    def _may_pay(self, before: int, loop: list[int], after: int) -> bool:
        if (turn := self._rules.turns.get((before, after))) is None:
            return self._rules.bans_u_turn(before, after)
        mean, variance = self._cost[loop].sum(), self._variance[[*loop, turn]].sum()
        least = gammaincinv(mean**2 / variance, _RARE) * variance / mean if mean * variance else mean
        return bool(self._cost[turn] > np.nan_to_num(least))
