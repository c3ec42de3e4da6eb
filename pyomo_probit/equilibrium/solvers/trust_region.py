"""How far to believe a local model, judged by how well its last prediction came true.

The rule is algorithm 4.1 of Nocedal and Wright's *Numerical Optimization*, on the ratio of the actual to the
predicted gain. Equilibria and designs share it.
"""

from typing import NamedTuple

_POOR, _GOOD = 0.25, 0.75


class Trial(NamedTuple):
    """One step. `length` is the part of the radius that it used, from 0 to 1."""

    predicted_gain: float
    actual_gain: float
    length: float = 1.0

    @property
    def is_accepted(self) -> bool:
        """A step that makes things worse is rejected, and so is one whose result is not a number."""
        return self.actual_gain >= 0

    @property
    def is_poor(self) -> bool:
        """Whether the step gained under a quarter of what was predicted."""
        return not self.actual_gain >= _POOR * self.predicted_gain

    @property
    def growth(self) -> float:
        """The factor on the trust region's radius.

        A poor step draws it in to below its own length. A good one may add room.
        """
        if self.is_poor:
            return max(self.length, 1 / 16) / (2 if self.is_accepted else 4)
        return 2 if self.actual_gain >= _GOOD * self.predicted_gain and self.length > 1 / 2 else 1
