"""Changes and their errors, against closed forms, the spread over seeds, and long runs."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.integrate import quad
from scipy.stats import lognorm, norm

import pyomo_probit as pp
from tests.cases import busiest, city, network, pair, road_problem, series, town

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
    with pytest.warns(pp.InputWarning, match="not of the same travellers"):
        change = after.change_from(before)
    assert change.od.change.isna().tolist() == change.classes.change.isna().tolist() == [False, True]
    assert change.totals.change["trips"] == approx(5)


@pytest.mark.parametrize(("toll", "true"), [(0.5, -245), (1, 609)])
def test_resolve_gives_the_long_runs_change_on_anaheim(toll, true):
    base = road_problem("Anaheim", seed=2).solve()
    assert base.resolve(toll={307: toll}).total_time - base.total_time == approx(true, abs=60)  # three errors


@pytest.mark.slow
def test_resolve_gives_the_change_of_a_widening_on_chicago_sketch():
    changes = []
    for seed in range(8):
        base = road_problem("ChicagoSketch", seed=seed).solve()
        changes.append(base.resolve(added_capacity={463: 500}).total_time - base.total_time)
    error = np.std(changes, ddof=1) / np.sqrt(len(changes))
    assert error < 300 / np.sqrt(len(changes)) * 1.5  # One seed's is under 300, and eight show that roughly.
    assert np.mean(changes) == approx(-3190, abs=3 * np.hypot(error, 50))  # The long runs have an error too.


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


@pytest.mark.parametrize(
    "other",
    [
        {"value_of_time": 1.2},
        {"value_of_time": lognorm(0.5)},
        {"demand": {(1, 2): 110}},
        {"demand_function": pp.demand_functions.Exponential(0.01)},
    ],
)
def test_the_surpluses_of_different_travellers_are_not_compared(other):
    with pytest.warns(pp.InputWarning, match="not of the same travellers"):
        change = pair().replace(**other).solve().change_from(pair().solve())
    assert change.totals.index[change.totals.change.isna()].tolist() == ["consumer_surplus", "welfare"]
    assert change.classes.standard_error.isna().all()


def test_a_spread_of_values_has_an_error_without_any_draws():
    """With constant times, revenue is the mean over many single values of time."""
    roads, trips = city("Anaheim")
    sue = pp.ProbitSUE(
        pp.Network(roads.links.assign(b=0)), trips, beta=0, value_of_time=lognorm(0.8, scale=0.25)
    )
    for toll, true in ((0.5, 1306), (2, 399)):
        revenue = sue.solve(toll={210: toll}).change_from(sue.solve()).totals.loc["revenue"]
        assert abs(revenue.change - true) < 1.96 * revenue.standard_error < 0.4 * true


def test_intervals_cover_the_welfare_where_each_value_of_time_has_few_draws():
    def welfare(score, toll):
        value = np.exp(0.6 * score)
        lead = (2 - toll / value) / 3
        trips = 100 * np.exp(-0.1 * (12 - 3 * (lead * norm.cdf(lead) + norm.pdf(lead))))
        return trips * (value / 0.1 + toll * norm.cdf(lead)) * norm.pdf(score)

    true = quad(lambda score: welfare(score, 1) - welfare(score, 0), -9, 9)[0]
    sue = pair(value_of_time=lognorm(0.6), demand_function=pp.demand_functions.Exponential(0.1), draws=512)
    problems = (sue.replace(seed=seed) for seed in range(20))
    runs = pd.DataFrame(
        each.solve(toll={1: 1}).change_from(each.solve()).totals.loc["welfare"] for each in problems
    )
    assert ((runs.change - true).abs() <= 1.96 * runs.standard_error).sum() >= 16


@pytest.mark.parametrize("routes", ["generate", "all"])
def test_trips_from_a_zone_that_had_none_earn_a_warning(routes):
    roads, trips = pp.datasets.town(16)
    is_new = trips.origin == trips.origin[0]
    sue = pp.ProbitSUE(
        roads, trips.assign(demand=trips.demand * ~is_new), beta=0.3, routes=routes, draws=1024
    )
    new = 5 * trips[is_new].set_index(["origin", "destination"]).demand
    with pytest.warns(pp.AccuracyWarning, match=r"replace\(demand=...\)"):
        sue.solve(demand=new.to_dict())


@pytest.mark.parametrize("routes", ["generate", "all"])
def test_links_without_ids_are_matched_by_their_ends(routes):
    roads, trips = pp.datasets.town(25)
    links = roads.links.reset_index(drop=True)
    slow = links.iloc[[40]].assign(free_flow_time=500.0)  # beside link 41, and of no use
    before, after = (
        pp.ProbitSUE(pp.Network(table), trips, beta=0.3, routes=routes).solve()
        for table in (links, pd.concat([links[:3], slow, links[3:]], ignore_index=True))
    )
    for first, second in ((before, after), (after, before)):
        change = second.change_from(first).links
        assert len(change) == 81
        assert (change.change.abs() <= 5 * change.standard_error + 1e-4 * before.links.flow.max()).all()
        assert pp.plot.change(first, second).collections
    shuffled = pp.ProbitSUE(pp.Network(links[::-1]), trips, beta=0.3, routes="all").solve()
    if routes == "all":
        assert shuffled.change_from(before).links.change.abs().max() < 1e-3 * before.links.flow.max()


def test_ids_that_name_different_roads_are_refused():
    roads, trips = pp.datasets.town(9)
    shifted = pp.Network(roads.links.set_axis(roads.links.index + 1))
    before, after = (pp.ProbitSUE(each, trips, beta=0).solve() for each in (pp.Network(roads.links), shifted))
    with pytest.raises(pp.InputError, match="same ids to different roads: link 2"):
        after.change_from(before)


def test_a_logits_error_covers_the_chance_in_which_routes_are_listed():
    """With all 5,772 routes that have no loop, total time grows by 1,612.08."""
    for seed in (0, 1):
        sue = pp.LogitSUE(*pp.datasets.town(16), scale=1.5, value_of_time=0.25, seed=seed)
        change = sue.solve(toll={5: 1}).change_from(sue.solve()).totals.loc["total_time"]
        assert 3 < change["standard_error"] < 60
        assert change["change"] == approx(1612.08, abs=4 * change["standard_error"])
