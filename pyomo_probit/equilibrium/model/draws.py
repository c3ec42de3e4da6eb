"""The argument `draws`: None for the default, a number, or a table by origin that `precision` has made."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.pairs import Pairs
from pyomo_probit.network.ids import Labels


class DrawsByOrigin(dict[Hashable, float]):
    """A table from each origin's id to the value of `draws` that would give it the draws that it has."""

    def of(self, origins: pd.Series | pd.Index) -> Array:
        """The values of these origins. One that the table lacks gets the least."""
        return np.array([*self.values(), min(self.values())])[Labels(self).find_all(origins)]


Draws = int | DrawsByOrigin | None


def mean_and_emphasis(draws: Draws, pairs: Pairs) -> tuple[int | None, Array]:
    """The mean draws over the trips, and by pair the multiple of that mean which it is sampled with."""
    if not isinstance(draws, DrawsByOrigin):
        return draws, np.ones(len(pairs))
    by_pair = draws.of(pairs.table["origin"])
    mean = np.average(by_pair, weights=pairs.columns["demand"])
    return round(mean), by_pair / mean
