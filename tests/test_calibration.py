"""Fitting to counts that were simulated from known values."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomo_probit as pp
from pyomo_probit.calibration.counts import checked_counts
from pyomo_probit.calibration.scalars import Surface, scalar
from pyomo_probit.cli import main
from pyomo_probit.equilibrium.derivatives.adjoint import demand_slopes
from pyomo_probit.equilibrium.sue import model_of
from tests.cases import city, data, error, network, pair, quietly, road_problem

LINKS, TRIPS = pp.datasets.town(25)


def town(links=LINKS, trips=TRIPS, **options):
    return pp.ProbitSUE(links, trips, **{"beta": 0.3, "draws": 1024, **options})


def a_third(flow, seed=0):
    return flow.sample(frac=1 / 3, random_state=seed)


@pytest.mark.parametrize("start", [0, 0.02, 2, 100])
def test_beta_is_recovered_from_afar(start):
    counts = a_third(town(beta=0.4, seed=1).solve().links.flow)
    found = pp.calibrate(town(beta=start), counts, held_out=0.25)
    assert found.estimates.value["beta"] == approx(0.4, rel=0.05)
    assert (found.geh_share, found.held_out_geh_share, found.links.is_fitted.sum()) == (1, 1, 20)
    assert (
        max(found.rmse, found.held_out_rmse) < 0.02 < found.mean_count_rmse
    )  # Each side's flows err by 0.5%.
    assert found.sue.solve().links.flow[counts.index].tolist() == found.links.flow.tolist()


@pytest.mark.slow
def test_three_values_at_once_with_classes():
    tolled = pp.Network(LINKS.links.assign(toll=1.0 * (LINKS.links.index % 5 == 0)))
    trips = pd.concat(
        [TRIPS.assign(user_class=name, demand=TRIPS.demand / 2) for name in "ab"], ignore_index=True
    )

    def problem(beta, value, scale, seed):
        classes = {"a": pp.UserClass(value_of_time=value), "b": pp.UserClass(value_of_time=2 * value)}
        return town(
            tolled,
            trips.assign(demand=scale * trips.demand),
            beta=beta,
            classes=classes,
            seed=seed,
            draws=256,
        )

    fit = ["beta", "value_of_time", "demand_scale"]
    found = pp.calibrate(problem(0.3, 1, 1, 0), problem(0.5, 0.6, 1.2, 1).solve().links.flow, fit)
    assert found.estimates.value[fit].tolist() == approx([0.5, 0.6, 1.2], rel=0.04)


def test_a_start_on_a_plateau_is_left():
    tolled = pp.Network(LINKS.links.assign(toll=2.0 * (LINKS.links.index % 4 == 0)))
    counts = town(tolled, value_of_time=1, seed=1).solve().links.flow
    found = pp.calibrate(town(tolled, value_of_time=0.02), counts, ["value_of_time"])  # No one pays at first.
    assert found.estimates.value.iloc[0] == approx(1, rel=0.03)


def coverage(start, truth, trials):
    """Counts are Poisson-like, with an error of 2% besides. The trials share their equilibria."""
    flow, surface = truth.solve().links.flow, Surface(start, [scalar(start, "beta", None)], print)
    hits = []
    for seed in range(trials):
        exact = a_third(flow, seed)
        noisy = np.random.default_rng(seed).normal(exact, np.sqrt(exact + (0.02 * exact) ** 2)).clip(0)
        (found,) = surface.fit(checked_counts(start.network, pd.Series(noisy, exact.index)))
        hits.append(abs(found.value - model_of(truth).description.beta) <= 1.96 * found.standard_error)
    print(f"covered in {np.mean(hits):.1%} of {trials} trials")
    return np.mean(hits)


@pytest.mark.slow
def test_intervals_cover_the_truth():
    assert 0.9 <= coverage(town(beta=0.1), town(beta=0.4, seed=1), 200) <= 0.99


@pytest.mark.slow
def test_beta_on_anaheim():
    start, truth = pp.ProbitSUE(*city("Anaheim"), beta=0.1), pp.ProbitSUE(*city("Anaheim"), beta=0.3, seed=1)
    found = pp.calibrate(start, a_third(truth.solve().links.flow))
    print(found)
    assert found.estimates.value["beta"] == approx(0.3, rel=0.05)
    assert 0.92 <= coverage(start, truth, 400) <= 0.98


@pytest.mark.slow
def test_fresnos_real_counts():
    assert (
        quietly(pp.calibrate, road_problem("Fresno"), pd.read_csv(data("fresno", "counts.csv"))).rmse <= 0.49
    )


@pytest.mark.parametrize("routes", ["generate", "all"])
@pytest.mark.parametrize("elastic", [{}, {"no_travel_cost": 15.0, "no_travel_variance": 25.0}])
def test_adjoint_slopes_in_the_demand_agree_with_differences(routes, elastic):
    sue = town(trips=TRIPS.assign(**elastic), routes=routes, draws=8192)
    base, links = sue.solve(), np.arange(0, 80, 3)
    slopes = demand_slopes(base._solution.state, np.eye(80)[:, links])
    for row in (0, 20):
        key, trips = sue._model.pairs.index[row], sue._model.base.demand[row]
        more, fewer = (base.resolve(demand={key: trips + step}).links.flow.to_numpy() for step in (1, -1))
        assert error(slopes[:, row], (more - fewer)[links] / 2) < 0.05


def test_the_matrix_moves_towards_the_truth():
    true = TRIPS.assign(demand=TRIPS.demand * np.random.default_rng(0).lognormal(0, 0.3, len(TRIPS)))
    counts = town(trips=true, seed=1).solve().links.flow
    before, found = pp.calibrate(town(), counts, []), pp.calibrate(town(), counts, ["demand"], folds=3)
    assert found.rmse < found.held_out_rmse < 0.7 * before.rmse
    assert error(found.od.demand, true.demand) < 0.8 * error(found.od.prior, true.demand)
    assert (
        np.mean(abs(found.od.demand.to_numpy() - true.demand) <= 1.96 * found.od.standard_error.to_numpy())
        > 0.85
    )
    total = found.estimates.loc["demand"]
    assert total.value == approx(true.demand.sum(), abs=3 * total.standard_error)


def test_what_the_counts_cannot_settle_is_said():
    counts = town(beta=1).solve().links.flow
    with pytest.warns(pp.AccuracyWarning, match="value_of_time is not identified"):
        found = pp.calibrate(town(beta=1), counts, ["value_of_time"]).estimates  # There are no tolls.
    assert found.iloc[0].tolist() == [1, np.inf, "not identified"]
    with pytest.warns(pp.AccuracyWarning, match="beta is on its upper bound, at 0.5"):
        pp.calibrate(town(), counts, bounds={"beta": (0.1, 0.5)})


def test_measures_weights_and_end_nodes():
    links = network(from_node=[1, 2], to_node=[2, 3], free_flow_time=1)
    sue = pp.ProbitSUE(links, {(1, 3): 100}, beta=0.3)
    table = pd.DataFrame({"from_node": [1, 2], "to_node": [2, 3], "count": [100, 200], "weight": [3, 1]})
    assert pp.calibrate(sue, table, ["demand_scale"]).estimates.value.iloc[0] == approx(1.25, rel=1e-4)
    found = pp.calibrate(sue, {(1, 2): 100, 2: 200}, [])
    assert found.links.GEH.tolist() == approx([0, (2 * 100**2 / 300) ** 0.5])
    assert (found.rmse, found.geh_share, found.mean_count_rmse) == approx((5000**0.5 / 150, 0.5, 50 / 150))


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ({9: 5}, "counts names link 9, which is not in the network"),
        ({(2, 1): 5}, "from 2 to 1, which is not in the network"),
        ({(1, 2): 5}, "could be any of 1, 2"),
        ({1: np.nan}, "There are no counts"),
        ({1: "many"}, "Link 1: count is many"),
        ({1: 5}, "beta cannot be fitted"),
    ],
)
def test_bad_counts_are_named(counts, message):
    with pytest.raises(pp.InputError, match=message):
        pp.calibrate(pair(), counts)


def test_the_command(tmp_path, capsys):
    LINKS.links.to_csv(tmp_path / "net.csv")
    TRIPS.to_csv(tmp_path / "trips.csv", index=False)
    town(beta=0.4, seed=1).solve().links[["from_node", "to_node", "flow"]].to_csv(
        tmp_path / "counts.csv", index=False
    )
    files = [str(tmp_path / f"{name}.csv") for name in ("net", "trips", "counts")]
    assert main(["calibrate", *files, "--folds", "3", "--draws", "1024", "--out", str(tmp_path)]) == 0
    assert "held out" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "estimates.csv").value[0] == approx(0.4, rel=0.05)
    assert (tmp_path / "counts.png").exists()
    with pd.ExcelWriter(workbook := str(tmp_path / "counts.xlsx")) as sheets:
        for peak in ("am", "pm"):
            pd.read_csv(files[2]).to_excel(sheets, sheet_name=peak, index=False)
    judge = ["calibrate", *files[:2], workbook, "--beta", "0.4", "--fit", "demand_scale", "--draws", "64"]
    assert main(judge) == 2
    assert "--counts-sheet" in capsys.readouterr().err
    assert main([*judge, "--counts-sheet", "pm"]) == 0
    (tmp_path / "counts.csv").write_text("link_id,count\n1,5\n999,7")
    assert main(["calibrate", *files]) == 2
    assert "counts.csv, line 3 names link 999" in capsys.readouterr().err


def station_counts():
    """Each street's two directions together, once by end nodes and once on both of its links."""
    links = town().solve().links
    ends = np.sort(links[["from_node", "to_node"]], axis=1)
    links["count_id"] = 100 * ends[:, 0] + ends[:, 1]
    links["count"] = links.groupby("count_id").flow.transform("sum")
    once = links.drop_duplicates("count_id")[["from_node", "to_node", "count"]].assign(direction="both")
    return once.reset_index(drop=True), links[["count", "count_id"]].reset_index()


@pytest.mark.parametrize("fit", ["demand_scale", "demand"])
def test_counts_of_several_links(fit):
    once, twice = station_counts()
    blank = twice.assign(count=twice["count"].mask(twice.count_id.duplicated()))
    for counts, option in ((once, {"two_way": "direction"}), (blank, {"sum_by": "count_id"})):
        found = pp.calibrate(town(), counts, [fit], held_out=0.3, **option)
        assert max(found.rmse, found.held_out_rmse) < 0.01
        assert (len(found.links), len(found.links.links.iloc[0])) == (len(once), 2)
    assert not pp.calibrate(town(), twice, [], held_out=[102], sum_by="count_id").links.is_fitted.iloc[0]


def test_a_table_that_looks_like_sums_earns_a_warning():
    once, twice = station_counts()
    for counts, advice in (
        (once, "two_way='direction'"),
        (twice, "sum_by='count_id'"),
        (twice[["link_id", "count"]], "two_way=True"),
    ):
        with pytest.warns(pp.InputWarning, match=advice):
            checked_counts(town().network, counts)
    with pytest.raises(pp.InputError, match="earlier row of the same sum"):
        checked_counts(town().network, twice.assign(count=twice.index), sum_by="count_id")


def test_the_command_takes_sums(tmp_path, capsys):
    paths = [str(tmp_path / name) for name in ("net.csv", "trips.csv", "once.csv", "twice.csv")]
    for table, path in zip((town().network.links.reset_index(), TRIPS, *station_counts()), paths):
        table.to_csv(path, index=False)
    for counts in ([paths[2], "--two-way"], [paths[3], "--sum-by", "count_id"]):
        assert (
            main(
                [
                    "calibrate",
                    *paths[:2],
                    *counts,
                    "--beta",
                    "0.3",
                    "--fit",
                    "demand_scale",
                    "--out",
                    str(tmp_path / "out"),
                ]
            )
            == 0
        )
        assert pd.read_csv(tmp_path / "out" / "estimates.csv").value[0] == approx(1, abs=0.02)


def with_lorries(scale=1.0, links=LINKS, **options):
    trips = pd.concat(
        TRIPS.assign(user_class=name, demand=TRIPS.demand * share * scale)
        for name, share in (("car", 0.8), ("lorry", 0.1))
    )
    classes = {"car": pp.UserClass(), "lorry": pp.UserClass(pce=2, distance_weight=0.5)}
    return town(links, trips, classes=classes, **options)


def turn_flows(problem):
    """By three nodes, on a network where every turn at two junctions is listed."""
    links = LINKS.links.reset_index()
    turns = links.query("to_node in (12, 13)").merge(links, left_on="to_node", right_on="from_node")
    turns = turns.rename(columns={"link_id_x": "from_link", "link_id_y": "to_link"})
    flow = problem(links=pp.Network(LINKS.links, turns=turns[["from_link", "to_link"]])).solve().turns
    nodes = {"from_node": turns.from_node_x, "via_node": turns.to_node_x, "to_node": turns.to_node_y}
    return flow.reset_index().assign(**nodes)


@pytest.mark.parametrize("beta", [0, 0.3])
def test_counts_of_one_class_are_of_its_vehicles(beta):
    links = with_lorries(beta=beta).solve().links
    counts = links.assign(count=links.flow_lorry, user_class="lorry")[["count", "user_class"]]
    found = pp.calibrate(with_lorries(1.1, beta=beta), counts, ["demand_scale"], held_out=0.2)
    assert found.estimates.value.iloc[0] == approx(1 / 1.1, rel=0.02)
    assert set(found.links.user_class) == {"lorry"}


@pytest.mark.parametrize("keys", [["from_node", "via_node", "to_node"], ["from_link", "to_link"]])
def test_counts_of_turns_that_are_not_listed(keys):
    counts = turn_flows(town).rename(columns={"flow": "count"})[[*keys, "count"]]
    start = town(trips=TRIPS.assign(demand=1.1 * TRIPS.demand))
    found = pp.calibrate(start, counts, ["demand_scale"])
    assert found.estimates.value.iloc[0] == approx(1 / 1.1, rel=0.02)
    assert found.sue.network is start.network
    assert all(len(key) == 2 for key in found.links.index)


@pytest.mark.parametrize("routes", ["generate", "all"])
def test_a_matrix_is_fitted_to_counts_of_classes_and_turns(routes):
    turns = turn_flows(lambda links: with_lorries(links=links, routes=routes))
    counts = turns.melt(["from_link", "to_link"], ["flow_car", "flow_lorry"], "user_class", "count")
    counts["user_class"] = counts.user_class.str.removeprefix("flow_")
    start = with_lorries(1.15, routes=routes)
    before, after = (pp.calibrate(start, counts, fit).rmse for fit in ([], ["demand"]))
    assert after < before / 3


def test_slopes_of_one_classs_flow_agree_with_differences():
    sue = with_lorries(routes="generate")
    base, sums = sue.solve(), np.zeros((2, 80, 80))
    sums[1] = np.eye(80)
    slopes = demand_slopes(base._solution.state, sums)
    for row in (0, len(slopes.T) - 1):
        key, trips = sue._model.pairs.index[row], sue._model.base.demand[row]
        up, down = (base.resolve(demand={key: trips + step}).links.flow_lorry for step in (0.5, -0.5))
        assert error(slopes[:, row], up - down) < 0.02


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"link_id": [1, 2], "user_class": "lorry"}, {}, "Link 1: user_class is 'lorry'.*no classes"),
        ({"link_id": [1, 2], "ways": [1, 2]}, {"two_way": "ways"}, "ways holds 1 and 2"),
        ({"from_node": [1], "via_node": 2, "to_node": 25}, {}, r"turn at the nodes \(1, 2, 25\)"),
        ({"link_id": [1, None]}, {}, "Row 2 .* names no link"),
        ({"from_link": [1], "to_link": 60}, {}, "do not meet"),
        ({"from_node": [1], "via_node": 2, "to_node": 3}, {"two_way": True}, "turn cannot be two_way"),
    ],
)
def test_counts_that_cannot_be_used(columns, options, message):
    with pytest.raises(pp.InputError, match=message):
        pp.calibrate(town(), pd.DataFrame(columns).assign(count=5), **options)


def test_the_command_takes_counts_of_turns(tmp_path):
    counts = turn_flows(town)[["from_node", "via_node", "to_node", "flow"]].set_axis(
        [*"ABC", "count"], axis=1
    )
    paths = [str(tmp_path / name) for name in ("net.csv", "trips.csv", "counts.csv")]
    for table, path in zip((LINKS.links.reset_index(), TRIPS, counts), paths):
        table.to_csv(path, index=False)
    assert (
        main(["calibrate", *paths, "--beta", "0.3", "--fit", "demand_scale", "--out", str(tmp_path / "o")])
        == 0
    )
    assert pd.read_csv(tmp_path / "o" / "estimates.csv").value[0] == approx(1, rel=0.03)
