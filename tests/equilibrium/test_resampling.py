"""How the sampling loop shares its passes between the small sample and the full one."""

import numpy as np

import pyomo_probit as pp
from pyomo_probit.equilibrium.solvers import resampling
from pyomo_probit.equilibrium.solvers.sampling import resampled


def test_small_passes_settle_a_gridlocked_town_so_that_few_full_ones_follow(monkeypatch):
    are_small = []

    def recording(state, **options):
        sampled = resampled(state, **options)
        are_small.append(sampled.loading.is_small)
        return sampled

    monkeypatch.setattr(resampling, "resampled", recording)
    roads, trips = pp.datasets.town(64)
    full_passes = []
    for seed in range(5):
        are_small.clear()
        pp.ProbitSUE(
            roads, trips.assign(demand=4 * trips["demand"]), beta=0.1, routes="all", seed=seed
        ).solve()
        assert are_small[0] and not are_small[-1]
        assert are_small == sorted(are_small, reverse=True)
        full_passes.append(are_small.count(False))
    assert np.mean(full_passes) <= 2
