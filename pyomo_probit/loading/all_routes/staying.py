"""The choice of not travelling, in each lane of one pair.

Given the best route's perceived cost, the chance of staying home is a normal integral. Flows, costs and
slopes use that chance itself, which leaves no sampling error from this choice, however rare it is.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pyomo_probit.arrays import Array
from pyomo_probit.runtime.kernels import inner_kernel
from pyomo_probit.runtime.lanes import LANES

_WIDEST, _POINTS_PER_UNIT = 8, 256  # Interpolation is then good to 5e-7.
_Z = np.arange(-_WIDEST * _POINTS_PER_UNIT, _WIDEST * _POINTS_PER_UNIT + 2) / _POINTS_PER_UNIT
_DENSITY = np.exp(-(_Z**2) / 2) / np.sqrt(2 * np.pi) * (np.abs(_Z) < _WIDEST)
_TAIL = np.where(np.abs(_Z) < _WIDEST, ndtr(-_Z), _Z < 0)
_LOSS = _DENSITY - np.abs(_Z) * ndtr(-np.abs(_Z)) * (np.abs(_Z) < _WIDEST)


class Staying(NamedTuple):
    cost: float  # on average, reduced like the destination's label
    deviation: float  # above zero


@inner_kernel
def _look_up(table: Array, z: float) -> float:
    place = (min(max(z, -_WIDEST), _WIDEST) + _WIDEST) * _POINTS_PER_UNIT
    below = np.uint32(place)
    return table[below] + (place - below) * (table[below + np.uint32(1)] - table[below])


@inner_kernel
def keep_travellers(label: Array, staying: Staying, units: Array) -> None:
    """Take those who stay home out of each lane's units."""
    for lane in range(LANES):
        share = _look_up(_TAIL, (staying.cost - label[lane]) / staying.deviation)
        units[lane] = np.rint(units[lane] * (1 - share))


@inner_kernel
def staying_means(label: Array, staying: Staying, smoothing: float) -> tuple[float, float, float]:
    """The lanes' means of the share that stays, the least cost, and that share's slope in travel cost.

    The slope is taken as if the deviation were at least `smoothing`.
    """
    share = cost = slope = 0.0
    width = max(staying.deviation, smoothing)
    for lane in range(LANES):
        margin = staying.cost - label[lane]
        share += _look_up(_TAIL, margin / staying.deviation)
        cost += min(label[lane], staying.cost) - staying.deviation * _look_up(
            _LOSS, margin / staying.deviation
        )
        slope += _look_up(_DENSITY, margin / width) / width
    return share / LANES, cost / LANES, slope / LANES


@inner_kernel
def marginal_lane(label: Array, staying: Staying, smoothing: float, uniform: float) -> int:
    """A lane, picked in proportion to its part in that slope; -1 if none has any."""
    width = max(staying.deviation, smoothing)
    left = 0.0
    for lane in range(LANES):
        left += uniform * _look_up(_DENSITY, (staying.cost - label[lane]) / width)
    for lane in range(LANES):
        left -= _look_up(_DENSITY, (staying.cost - label[lane]) / width)
        if left < 0:
            return lane
    return -1
