"""A value of time, which is one number or a distribution, and the points that stand for a distribution.

The points are evenly spaced in the normal score `z = ndtri(cdf(value))`, and weighted by the normal density.
That is the trapezoidal rule, whose error falls faster than any power of the spacing where choices are smooth
in the value. Shifting the points by a random share of their spacing makes it unbiased, so replicates that do
so measure its error.
"""

import math
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import setting

ValueOfTime = Any
"""A number, or a frozen continuous distribution of `scipy.stats`."""

_LEAST_VALUE = 1e-3  # of the median. Money alone decides below it, and lower values would only lose digits.
_WIDEST_SCORE = 9  # The weight beyond it is below rounding.


def checked_value(name: str, given: Any) -> ValueOfTime:
    if isinstance(given, stats.rv_continuous) and not given.numargs:
        given = given()
    family = getattr(given, "dist", given)
    if isinstance(family, stats.rv_discrete):
        raise InputError(f"{name} is a discrete distribution. Give each of its values a class instead.")
    if not isinstance(family, stats.rv_continuous) or family is given:
        if isinstance(given, Real | str):
            return setting(name, given, positive=True)
        raise InputError(
            f"{name} is {given!r}; give a number above 0, or a frozen distribution such as "
            "scipy.stats.lognorm(0.8, scale=0.25)."
        )
    with np.errstate(all="ignore"):
        lowest, mean = given.support()[0], given.mean()
    if np.ndim(mean) or np.isnan(lowest):
        raise InputError(f"{name} must be one distribution, with valid arguments; it has {given.args}.")
    if lowest < 0:
        raise InputError(
            f"{name} can be negative, down to {lowest:g}, and such travellers would seek tolls out. "
            "Use a distribution of positive values, such as lognorm or truncnorm."
        )
    if not math.isfinite(mean):
        raise InputError(f"{name} has no finite mean, so neither has the surplus. Use a lighter tail.")
    return given


def is_spread(value: ValueOfTime) -> bool:
    return not isinstance(value, Real)


def median(value: ValueOfTime) -> float:
    return float(value.median() if is_spread(value) else value)


def mean(value: ValueOfTime) -> float:
    return float(value.mean() if is_spread(value) else value)


def scaled(value: ValueOfTime, factor: float) -> ValueOfTime:
    """Every traveller's value times the factor."""
    if not is_spread(value):
        return factor * value
    shapes = value.dist.numargs
    named = {"loc": 0, "scale": 1} | dict(zip(("loc", "scale"), value.args[shapes:])) | value.kwds
    return value.dist(
        *value.args[:shapes], **named | {name: factor * named[name] for name in ("loc", "scale")}
    )


def points(value: ValueOfTime, count: int, shift: float = 0.5) -> tuple[Array, Array]:
    """The values from the lowest, and the portion of travellers at each.

    The end points take in the tails. The last also makes up the mean, since surplus is linear in high values.
    """
    if not is_spread(value):
        return np.array([value]), np.ones(1)
    spacing = -2 * ndtri(1 / (4 * count**3)) / count
    beyond = math.ceil(_WIDEST_SCORE / spacing)
    steps = np.arange(-beyond, count + beyond)
    scores = spacing * (steps + shift - count / 2)
    portions = np.bincount(np.clip(steps, 0, count - 1), np.exp(-(scores**2) / 2))
    portions = portions / portions.sum()
    values = np.maximum(value.ppf(ndtr(scores[beyond:-beyond])), _LEAST_VALUE * median(value))
    lacking = max(value.mean() - portions @ values, 0)
    values[-1] = min(values[-1] + lacking / portions[-1], value.support()[1])
    return values, portions
