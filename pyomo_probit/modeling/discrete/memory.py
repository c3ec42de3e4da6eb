"""What all the designs tried so far say of the others, by Gaussian process regression.

A forecast adds up single moves, and so misses that two projects may replace or need each other. The
kernel `exp(-distance / length)`, in the number of moves, learns such interactions from the search itself.
Descending on a random draw from the posterior (Thompson sampling) also tries where little is known.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.modeling.discrete.lattice import Lattice
from pyomo_probit.runtime.deadline import check_deadline

_MEMORY_LENGTH = 1.0  # of the moves that span the designs, which makes the regression nearly a quadratic
_MEMORY_NOISE = 1e-5  # that of sampling
_REMEMBERED_NEIGHBOURS = 300  # Ranking this many takes tens of milliseconds.
_FEATURES = 512  # in a draw from the prior, which gives its covariance to about 5%
Merit = Callable[[Array], Array]
"""From a design a row to the merit of each, less a constant."""


class Memory:
    def __init__(self, designs: Array, merits: Array) -> None:
        self._designs = designs
        self._length = max(float(np.ptp(designs, axis=0).sum()), 1.0) * _MEMORY_LENGTH
        kernel = self._kernel(designs) + _MEMORY_NOISE * np.eye(len(designs))
        self._factor = cho_factor(kernel)
        self._merits = merits - merits.mean()

    def mean(self) -> Merit:
        weights = cho_solve(self._factor, self._merits)
        return lambda designs: self._kernel(designs) @ weights

    def draw(self, random: np.random.Generator) -> Merit:
        """A draw from the prior, by random Fourier features, corrected to fit the designs that are known."""
        variance = self._merits @ cho_solve(self._factor, self._merits) / len(self._merits)
        frequency = random.standard_cauchy((self._designs.shape[1], _FEATURES)) / self._length
        phase = random.uniform(0, 2 * np.pi, _FEATURES)
        amplitude = np.sqrt(2 * variance / _FEATURES) * random.normal(size=_FEATURES)

        def prior(designs: Array) -> Array:
            return np.cos((designs @ frequency + phase).astype(np.float32)) @ amplitude

        weights = cho_solve(self._factor, self._merits - prior(self._designs))
        return lambda designs: prior(designs) + self._kernel(designs) @ weights

    def _kernel(self, designs: Array) -> Array:
        return np.exp(-cdist(designs, self._designs, "cityblock") / self._length)


def descend(merit: Merit, lattice: Lattice, design: Array) -> Array:
    """The admitted designs that are met on the way down from this one, a row each, from the best."""
    met = [design[None]]
    merits = [merit(met[0])]
    for _ in range(tuning.FORECAST_STEPS):
        check_deadline()
        here = merits[-1].min()
        moves = lattice.moves(design)
        near = lattice.neighbours(design, moves, merit(design + moves.as_rows(len(design))) - here)
        met.append(near[:_REMEMBERED_NEIGHBOURS])
        merits.append(merit(met[-1]))
        if not merits[-1].min(initial=here) < here:
            break
        design = met[-1][np.argmin(merits[-1])]
    return np.vstack(met)[np.argsort(np.concatenate(merits), kind="stable")]
