"""One of our own grey boxes that a solver can read only through its public interface.

That is so if a subclass overrides what the box computes, or if another box feeds it. A solver still steers
its samples, by lending it a tracker for each evaluation. Its equilibrium also says how large its inputs are,
and where they stand today.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.tracker import Tracker
from pyomo_probit.modeling.greybox import follower_of, tracker_of
from pyomo_probit.modeling.program.other_boxes import OtherBox


class OpaqueEquilibrium(OtherBox):
    """An `OtherBox` that has a row only for each output that is needed, since a city has thousands.

    Attributes:
        tracker: Its equilibrium as the model holds it.
        likenesses: By input of the box, the number of the tracker's input that it is taken to be like. That
            is the one of the same name, or else the one that is nearest to its position.
    """

    def __init__(
        self, block: Any, first_row: int, column: Callable[[Any], int], is_needed: Callable[[Any], bool]
    ) -> None:
        super().__init__(block, first_row, column, is_needed)
        self.tracker = tracker_of(self.model)
        numbers = {item.name: number for number, item in enumerate(self.tracker.inputs)}
        names = self.model.input_names()
        self.likenesses = np.array(
            [numbers.get(name, min(at, len(numbers) - 1)) for at, name in enumerate(names)]
        )

    @property
    def input_columns(self) -> Array:
        """The column of each of the box's inputs, or -1 for one that is fixed."""
        return self._columns[: self._inputs]

    def on(self, tracker: Tracker) -> AbstractContextManager[None]:
        """A context in which the box evaluates on this tracker's samples, however stale they are."""
        return follower_of(self.model).lent(tracker, np.inf)

    def followed(self, tracker: Tracker, point: Array, beyond: float) -> Tracker:
        """The tracker that the box ends with at these columns, if it allows this much staleness.

        It is the one given if nothing has changed, even where a subclass has been to other designs and back.
        """
        with follower_of(self.model).lent(tracker, beyond):
            self._set(point)
            self.model.evaluate_outputs()
            found = tracker_of(self.model)
        is_same = found.shares_loading(tracker) and np.array_equal(found.values, tracker.values)
        return tracker if is_same and not found.has_samples_beyond(tracker) else found
