"""A trust region: how far to believe a local model, judged by how well its last prediction came true."""

from __future__ import annotations

from typing import NamedTuple

_POOR_RATIO = 0.25
_GOOD_RATIO = 0.75
_EXCELLENT_RATIO = 0.85
"""Of the actual to the predicted gain: below the first the radius shrinks, and above the second it doubles.
Above the third twice running, it quadruples."""

_SHORTEST_STEP = 1 / 4
"""Of the radius: a poor step that was shorter is taken as this long, so that noise cannot collapse it."""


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
        return not self.actual_gain >= _POOR_RATIO * self.predicted_gain


class TrustRegion(NamedTuple):
    radius: float
    is_proven: bool = False  # whether the last step went as far as it could, and just as predicted

    def after(self, trial: Trial) -> TrustRegion:
        """A poor step draws the radius in to below its own length. A good one that needed room adds some."""
        if not trial.is_accepted:
            return TrustRegion(self.radius * max(trial.length, _SHORTEST_STEP) / 4)
        if trial.is_poor:
            return TrustRegion(self.radius * max(trial.length, _SHORTEST_STEP) / 2)
        if trial.actual_gain >= _GOOD_RATIO * trial.predicted_gain and trial.length > 1 / 2:
            is_excellent = trial.actual_gain >= _EXCELLENT_RATIO * trial.predicted_gain > 0
            return TrustRegion((4 if is_excellent and self.is_proven else 2) * self.radius, is_excellent)
        return TrustRegion(self.radius)
