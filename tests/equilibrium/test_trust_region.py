import math

import pytest

from pyomo_probit.equilibrium.solvers.trust_region import Trial


@pytest.mark.parametrize(
    ("trial", "is_accepted", "radius"),
    [
        (Trial(1, 0.9, length=1), True, 16),
        (Trial(1, 0.9, length=0.1), True, 8),
        (Trial(1, 0.5, length=1), True, 8),
        (Trial(1, 0.1, length=1), True, 4),
        (Trial(1, -0.1, length=1), False, 2),
        (Trial(1, -0.1, length=0.5), False, 1),
        (Trial(1, -0.1, length=1e-9), False, 0.125),
        (Trial(1, math.nan, length=1), False, 2),
    ],
)
def test_the_radius_follows_the_ratio(trial, is_accepted, radius):
    assert trial.is_accepted == is_accepted
    assert 8 * trial.growth == radius


def test_it_tames_newtons_method_where_that_diverges():
    """Full Newton steps on `sqrt(1 + x**2)` go from x to `-x**3`."""
    x, radius, rejected = 3.0, 100.0, 0
    for _ in range(20):
        height = math.hypot(1, x)
        step = max(-radius, min(-x * height**2, radius))
        predicted = -x / height * step - step**2 / height**3 / 2
        trial = Trial(predicted, height - math.hypot(1, x + step), abs(step) / radius)
        x, radius = x + step * trial.is_accepted, radius * trial.growth
        rejected += not trial.is_accepted
    assert rejected
    assert x == pytest.approx(0, abs=1e-6)
