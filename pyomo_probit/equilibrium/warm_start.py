"""What one design's derivatives leave behind to speed up the next one's."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.derivatives.sensitivity import Sensitivity
from pyomo_probit.equilibrium.tracker import Tracker

_NOISY_HESSIAN = 1e-4
_HESSIAN_USES = 4
"""Where a design's tolerance is above the first, each Hessian serves this many iterations."""


class WarmStart:
    """The maker of a tracker's derivatives in the inputs numbered `free`, which also predicts its next move.

    Nothing here is needed for a right answer, so a copy starts empty. `tolerance` is as for `Tracker`.
    """

    def __init__(self, free: Array) -> None:
        self.free = free
        self._effects: dict[str, csc_array] = {}  # They are the same at every design.
        self._guesses: dict[Hashable, Array] = {}
        self._sensitivity: Sensitivity | None = None
        self._last_hessian: tuple[Any, Array, Array, int] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return WarmStart, (self.free,)

    def flow_change(self, tracker: Tracker, values: Array) -> Array | None:
        """The first-order change in the flows on moving to these values, if the slopes are at hand."""
        known = self._sensitivity
        slopes = known.flow_slopes if known is not None and known.state is tracker.state else None
        change = values - tracker.values
        if slopes is None or np.delete(change, self.free).any():
            return None
        return slopes @ change[self.free]

    def jacobian(self, tracker: Tracker, rows: Array | slice = slice(None), tolerance: float = 0.0) -> Array:
        """The Jacobian of the outputs in these rows. The others cost nothing."""
        if tracker.is_discrete[self.free].all():
            return np.zeros((tracker.matrix[rows].shape[0], len(self.free)))
        return self._at(tracker, tolerance).jacobian(tracker.matrix[rows])

    def hessian(
        self, tracker: Tracker, multipliers: Array, tolerance: float = 0.0, directions: Array | None = None
    ) -> Array:
        """The Hessian of `multipliers @ outputs`, in the inputs or along the columns of `directions`.

        An optimiser takes about as many steps with a rough Hessian, which takes far fewer products. Where
        it is rough enough to be noisy, the last one on the same loading serves again.
        """
        if tracker.is_discrete[self.free].all():
            return np.zeros((len(self.free),) * 2)
        anchor = tracker.state.loading.anchor
        if tolerance > _NOISY_HESSIAN and self._last_hessian is not None:
            its_anchor, weights, hessian, uses = self._last_hessian
            is_alike = its_anchor is anchor and np.allclose(multipliers, weights, rtol=0.1, atol=0)
            if is_alike and uses < _HESSIAN_USES:
                self._last_hessian = anchor, weights, hessian, uses + 1
                return hessian
        sensitivity = self._at(tracker, tolerance)
        along = sensitivity if directions is None else sensitivity.along(directions)
        hessian = along.hessian(multipliers @ tracker.matrix, curvature_precision(tolerance))
        self._last_hessian = anchor, multipliers, hessian, 1
        return hessian

    def _at(self, tracker: Tracker, tolerance: float) -> Sensitivity:
        error = slope_precision(tolerance)
        known = self._sensitivity
        if known is None or known.state is not tracker.state or known.tolerance > error:
            self._effects = self._effects or tracker.effects_of(self.free)
            known = Sensitivity(tracker.state, self._effects, error, self._guesses)
        self._sensitivity = known
        return known


def slope_precision(tolerance: float) -> float:
    """The relative error of the linear solves behind a Jacobian: well below the optimiser's tolerance."""
    return max(tolerance / 30, 1e-11)


def curvature_precision(tolerance: float) -> float:
    """The relative error of the linear solves behind a Hessian.

    On an overloaded link the time falls by nearly all of a toll. A rougher solve would leave mostly its own
    error of that difference, which overstates the curvature and makes an optimiser crawl.
    """
    return min(max(100 * tolerance, slope_precision(tolerance)), tuning.ROUGH_STEP)
