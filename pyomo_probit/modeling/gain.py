"""The gain over the starting design, checked with draws that the design was not tuned to."""

import copy
import math
from typing import NamedTuple

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError

from pyomo_probit.arrays import Array
from pyomo_probit.modeling.nlp import DesignNLP
from pyomo_probit.modeling.rounds import FEASIBLE

_REPLICATES, _FRACTION = 12, 0.25
_SIGNIFICANT = 2.2  # Student's t at 95%, for that many replicates


class Gain(NamedTuple):
    value: float
    error: float

    @property
    def is_within_noise(self) -> bool:
        return abs(self.value) < _SIGNIFICANT * self.error


class Snapshot:
    """The problem at one point, kept while the loadings move on."""

    def __init__(self, nlp: DesignNLP, point: Array) -> None:
        full = nlp.move(point)
        self.trackers = [copy.copy(wiring.tracker) for wiring in nlp.wirings]
        try:
            self.values, self.slopes = nlp.rows.values(full), nlp.rows.jacobian(full)
        except PyNumeroEvaluationError:  # such as a logarithm of a variable that starts at zero
            self.values, self.slopes = np.full(len(nlp.unit), math.nan), nlp.rows.jacobian(None)

    def keeps_within(self, nlp: DesignNLP) -> bool:
        """Whether the constraints hold here."""
        slack = FEASIBLE * nlp.unit
        return not ((self.values < nlp.rows.lower - slack) | (self.values > nlp.rows.upper + slack)).any()


def check_gain(nlp: DesignNLP, start: Snapshot, end: Snapshot, multipliers: Array) -> Gain:
    """Both designs see the same other draws, so most of the noise cancels in the difference."""
    gains = np.full(_REPLICATES, start.values[0] - end.values[0])
    for snapshot, sign in ((start, 1), (end, -1)):
        on_columns = snapshot.slopes[[0]].toarray()[0]
        if not any(on_columns[wiring.columns].any() for wiring in nlp.wirings):
            # The objective feels the outputs only through constraints, which the multipliers price.
            on_columns = (np.r_[0, multipliers] * nlp.unit[0] / nlp.unit) @ end.slopes
        for wiring, tracker in zip(nlp.wirings, snapshot.trackers):
            if on_columns[wiring.columns].any():
                noise = tracker.output_noise(_REPLICATES, _FRACTION)[wiring.used]
                gains += sign * on_columns[wiring.columns] @ noise
    return Gain(float(gains.mean()), float(gains.std(ddof=1) / math.sqrt(_REPLICATES)))
