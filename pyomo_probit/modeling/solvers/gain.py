"""The gain over the starting design, checked with draws that the design was not tuned to."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from scipy.special import stdtrit

from pyomo_probit.arrays import Array
from pyomo_probit.modeling.program.point import Point

_GAIN_FRACTION = 1 / 8
_GAIN_REPLICATES = 4, 12
"""A design's gain is checked on the greater number of replicates, each with this fraction of the draws.
Where replicates cannot be that small there are fewer, down to the lesser number."""


class Gain(NamedTuple):
    value: float
    error: float
    replicates: int

    @property
    def is_within_noise(self) -> bool:
        """By Student's t, at 95%."""
        return bool(abs(self.value) < stdtrit(self.replicates - 1, 0.975) * self.error)


def check_gain(start: Point, end: Point, duals: Array) -> Gain:
    """Both designs see the same other draws, so most of the noise cancels in the difference.

    `duals` holds d objective / d limit, by row.
    """
    program = end.program
    fraction = max([_GAIN_FRACTION, *(each.traits.least_fraction for each in end.trackers)])
    fewest, most = _GAIN_REPLICATES
    replicates = max(round(most * _GAIN_FRACTION / fraction), fewest)
    if not np.isfinite(start.rows[0]):  # such as a logarithm of a variable that starts at zero
        return Gain(math.nan, math.nan, replicates)
    with suppress(PyNumeroEvaluationError):  # A pair's draws change with its routes.
        start = start.on_loadings_of(end)
    rises = np.full(replicates, end.rows[0] - start.rows[0])
    objective = 1.0 * (np.arange(len(duals)) == 0)
    for point, sign in ((start, -1), (end, 1)):
        on_columns = point.on_columns(objective)
        if not any(on_columns[wiring.columns].any() for wiring in program.wirings):
            on_columns = end.on_columns(-duals)  # The objective feels the outputs only through constraints.
        for wiring, tracker in zip(program.wirings, point.trackers):
            if on_columns[wiring.columns].any():
                noise = tracker.output_noise(replicates, _GAIN_FRACTION)[wiring.outputs]
                rises += sign * on_columns[wiring.columns] @ noise
    gains = -program.task.sign * rises
    return Gain(
        float(gains.mean()), float((gains - gains[0]).std(ddof=1) / math.sqrt(replicates)), replicates
    )
