"""The one changing part of a grey box: the equilibrium that it holds, which follows its inputs."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.results.remarks import NO_REMARKS, Remarks
from pyomo_probit.equilibrium.tracker import Tracker
from pyomo_probit.equilibrium.warm_start import WarmStart

_STALENESS = 2.0
"""The staleness up to which the box keeps a sample. A new sample may start at nearly 1, so at 1 the smallest
step could change samples, and the box would not be smooth anywhere."""


class Follower:
    """What a box, its block and our solvers share, so that none of them has to change another.

    Attributes:
        tracker: The equilibrium last reached. Whoever sets it must give one on a sample that is true there.
        inputs: The values that the box was last given, which the tracker may not have reached yet.
        warm_start: It takes the tracker's derivatives in every input.
        was_given_a_solution: Whether one of our solvers or studies, or `refresh`, has ever set the tracker.
        optimum: The inputs that one of our solvers last ended at, and what it said of them.
    """

    def __init__(self, tracker: Tracker) -> None:
        self.tracker, self.inputs = tracker, tracker.values
        self.warm_start = WarmStart(np.arange(len(self.inputs)))
        self.was_given_a_solution = False
        self.optimum: tuple[Array, Remarks] | None = None
        self._lent_staleness: float | None = None  # what one of our solvers allows, while it steers the box

    def at(self, values: Array) -> Tracker:
        """The equilibrium that the box has at these inputs. The follower itself stays where it is."""
        tracker, beyond = self.tracker, self._lent_staleness or _STALENESS
        is_there = self._lent_staleness is None and np.array_equal(values, tracker.values)
        if is_there and tracker.staleness <= beyond:
            return tracker.moved(values)
        return tracker.followed(values, 0.0, self.warm_start.flow_change(tracker, values), beyond)

    def remarks_at(self, values: Array) -> Remarks:
        """What a solver said of these inputs, if they are where it ended."""
        is_there = self.optimum is not None and np.allclose(values, self.optimum[0], 1e-12, 0)
        return self.optimum[1] if self.optimum and is_there else NO_REMARKS

    @contextmanager
    def lent(self, tracker: Tracker, beyond: float) -> Iterator[None]:
        """A context in which the box starts from this tracker and allows this much staleness."""
        own = self.tracker, self.inputs, self._lent_staleness
        self.tracker, self._lent_staleness = tracker, beyond
        try:
            yield
        finally:
            self.tracker, self.inputs, self._lent_staleness = own
