"""The gain over the starting design, checked with draws that the design was not tuned to."""

import copy
import math
from typing import NamedTuple

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from scipy.special import stdtrit

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.modeling.nlp import DesignNLP
from pyomo_probit.modeling.rounds import FEASIBLE


class Gain(NamedTuple):
    value: float
    error: float
    replicates: int

    @property
    def is_within_noise(self) -> bool:
        """By Student's t, at 95%."""
        return bool(abs(self.value) < stdtrit(self.replicates - 1, 0.975) * self.error)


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
    fraction = max(
        [tuning.GAIN_FRACTION, *(each.state.loading.traits.least_fraction for each in end.trackers)]
    )
    fewest, most = tuning.GAIN_REPLICATES
    replicates = max(round(most * tuning.GAIN_FRACTION / fraction), fewest)
    gains = np.full(replicates, start.values[0] - end.values[0])
    for snapshot, sign in ((start, 1), (end, -1)):
        on_columns = snapshot.slopes[[0]].toarray()[0]
        if not any(on_columns[wiring.columns].any() for wiring in nlp.wirings):
            # The objective feels the outputs only through constraints, which the multipliers price.
            on_columns = (np.r_[0, multipliers] * nlp.unit[0] / nlp.unit) @ end.slopes
        for wiring, tracker in zip(nlp.wirings, snapshot.trackers):
            if on_columns[wiring.columns].any():
                noise = tracker.output_noise(replicates, tuning.GAIN_FRACTION)[wiring.used]
                gains += sign * on_columns[wiring.columns] @ noise
    return Gain(float(gains.mean()), float(gains.std(ddof=1) / math.sqrt(replicates)), replicates)
