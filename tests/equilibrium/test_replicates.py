"""Replicates of an equilibrium whose frozen loading has the wrong slopes on its steep links."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import pyomo_probit as pp
from pyomo_probit.equilibrium.model.outputs import Outputs
from pyomo_probit.equilibrium.results.equilibrium import solution_of
from pyomo_probit.equilibrium.solvers.newton import solve_newton
from pyomo_probit.equilibrium.solvers.replicates import plan_for
from pyomo_probit.equilibrium.solvers.resampling import anchored
from pyomo_probit.equilibrium.solvers.sampling import as_baseline, resampled
from pyomo_probit.equilibrium.solvers.solution import Sampled


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("slopes", [None, lambda _: np.zeros(1)], ids=["a base design", "an optimum"])
def test_replicates_find_the_true_total_from_a_sample_that_was_taken_too_far_away(seed, slopes):
    """On the frozen loading's own slopes, their mean is off by thousands of its errors."""
    network, trips = pp.datasets.town(36)
    sue = pp.ProbitSUE(network, trips.assign(demand=1.5 * trips["demand"]), beta=0.1, routes="all", seed=seed)
    right = solution_of(sue.solve())
    flow = right.state.flow * np.random.default_rng(seed).uniform(0.95, 1.05, len(right.state.flow))
    adrift = Sampled(as_baseline(solve_newton(resampled(replace(right.state, flow=flow)), 1e-9)))

    plan = plan_for([right.least_fraction], 1.5)
    expected, found = (
        each.replicated(Outputs.totals, plan, slopes).independent() for each in (right, adrift)
    )
    assert found.value[0] == approx(expected.value[0], abs=2 * expected.standard_error[0])
    assert expected.standard_error[0] < 1e-4 * expected.value[0]


def test_steep_links_that_stay_adrift_earn_a_warning():
    network, trips = pp.datasets.town(36)
    sue = pp.ProbitSUE(network, trips.assign(demand=3 * trips["demand"]), beta=0.1, routes="all")
    state = solution_of(sue.solve()).state
    flow = state.flow * np.random.default_rng(0).uniform(0.5, 1.5, len(state.flow))
    with pytest.warns(pp.AccuracyWarning, match="more than their stated errors"):
        anchored(replace(state, flow=flow))
