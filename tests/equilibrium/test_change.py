"""Changes and their errors, against closed forms, the spread over seeds, and long runs."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomo_probit as pp
from tests.cases import busiest, network, pair, road_problem, series, town

COLUMNS = ["before", "after", "change", "standard_error"]


@pytest.mark.parametrize("options", [{}, {"routes": "all", "draws": 20_000}])
def test_the_tables_hold_the_known_change(options):
    before, after = pair(**options).solve(), pair(**options).solve(toll={1: 2})
    change = after.change_from(before)
    assert all(table.columns.tolist() == COLUMNS for table in (change.totals, change.links, change.od))
    assert change.totals.index.tolist() == ["total_time", "revenue", "trips", "consumer_surplus", "welfare"]
    assert change.totals.after["revenue"] == after.revenue
    assert change.links.change.tolist() == approx(
        [-24.750746, 24.750746], abs=4 * change.links.standard_error[1] + 1e-3
    )
    assert change.od.change[1, 2] == approx(-change.classes.change.iloc[0] / 100)
    assert "welfare" in repr(change)
    with pytest.raises(pp.InputError, match="must be an Equilibrium"):
        after.change_from(pair())


def small_town(seed, extra=None, shuffled=False, **options):
    roads, trips = pp.datasets.town(25)
    links = roads.links if extra is None else pd.concat([extra, roads.links])
    links = links.sample(frac=1, random_state=0) if shuffled else links
    return pp.ProbitSUE(
        pp.Network(links), trips, beta=0.3, seed=seed, **{"routes": "all", "draws": 512} | options
    )


def new_road(time, name=500):
    link = town(25).solve().links.flow.idxmax()
    row = town(25).network.links.loc[[link]]
    return row.assign(free_flow_time=time * row.free_flow_time).set_axis(pd.Index([name], name="link_id"))


@pytest.mark.parametrize("name", [0, "bypass"])
def test_draws_survive_a_new_link_and_another_order(name):
    change = small_town(0, new_road(1000, name), shuffled=True).solve().change_from(small_town(0).solve())
    assert change.links.loc[name].tolist() == [0, 0, 0, 0]
    assert change.links.change.abs().max() < 0.25 * small_town(0).solve().accuracy().flow.max()


@pytest.mark.parametrize("scheme", ["toll", "road"])
def test_the_error_is_the_spread_over_seeds(scheme):
    def change(seed):
        before = small_town(seed)
        after = (
            small_town(seed, new_road(1.5)).solve()
            if scheme == "road"
            else before.solve(toll={busiest(town(25))[0]: 1})
        )
        return after.change_from(before.solve())

    runs = [change(seed) for seed in range(12)]
    for name in ("totals", "links", "od"):
        found, stated = (np.array([getattr(run, name)[column] for run in runs]) for column in COLUMNS[2:])
        assert 0.7 < np.sqrt((stated**2).mean() / found.var(axis=0, ddof=1).mean()) < 2, name
    assert (
        np.mean([run.links.standard_error.mean() for run in runs])
        < small_town(0).solve().accuracy().flow.mean()
    )


def test_other_seeds_share_no_draws():
    change = small_town(1).solve().change_from(small_town(0).solve())
    assert change.links.standard_error.mean() > 1.2 * small_town(0).solve().accuracy().flow.mean()


@pytest.mark.parametrize("kind", ["deterministic", "logit", "msa"])
def test_every_kind_of_equilibrium_has_a_change(kind):
    links = series().network
    sue = (
        pp.LogitSUE(links, {(1, 3): 10}, scale=1)
        if kind == "logit"
        else series(beta=0 if kind == "deterministic" else None)
    )
    method = "msa" if kind == "msa" else "newton"
    found = sue.solve(method, toll={1: 2}).change_from(sue.solve(method)).links.loc[1]
    exact = sue.solve(toll={1: 2}).links.flow[1] - sue.solve().links.flow[1]
    assert found.change == approx(exact, abs=3 * found.standard_error)
    assert (1e-3 < found.standard_error < 0.2) if kind == "msa" else found.standard_error < 1e-9


def test_pairs_and_classes_that_one_side_lacks():
    links = network(from_node=[1, 1, 2], to_node=[2, 2, 3], free_flow_time=[10, 12, 1])
    trips = pd.DataFrame({"origin": 1, "destination": [2, 3], "demand": 5, "user_class": ["car", "bus"]})
    before, after = (pp.ProbitSUE(links, rows, beta=0.3).solve() for rows in (trips[:1], trips))
    change = after.change_from(before)
    assert change.od.change.isna().tolist() == change.classes.change.isna().tolist() == [False, True]
    assert change.totals.change["trips"] == approx(5)


@pytest.mark.parametrize(("toll", "true"), [(0.5, -245), (1, 609)])
def test_resolve_gives_the_long_runs_change_on_anaheim(toll, true):
    base = road_problem("Anaheim", seed=2).solve()
    assert base.resolve(toll={307: toll}).total_time - base.total_time == approx(true, abs=60)  # three errors


@pytest.mark.slow
def test_resolve_gives_the_change_of_a_widening_on_chicago_sketch():
    base = road_problem("ChicagoSketch").solve()
    assert base.resolve(added_capacity={463: 500}).total_time - base.total_time == approx(-3190, rel=0.07)


def test_small_steps_are_smooth_and_add_up_to_the_true_change():
    link = busiest(town(25))[0]
    base = found = small_town(0).solve()
    slope = base.sensitivity(toll=[link]).iloc[:, 0]
    ahead, behind = (base.resolve(toll={link: toll}).links.flow for toll in (1e-3, -1e-3))
    assert ((ahead - behind) / 2e-3).tolist() == approx(slope.tolist(), abs=1e-3 * slope.abs().max())
    for toll in np.linspace(0, 3, 61):
        found = found.resolve(toll={link: toll})
    true = small_town(0).solve(toll={link: 3}).change_from(base).totals.loc["total_time"]
    assert found.total_time == approx(true.after, abs=3 * true.standard_error)
