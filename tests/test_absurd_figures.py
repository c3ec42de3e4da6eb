"""Figures that are absurd on their face earn a warning that names the likely cause."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyomo_probit as pp
from pyomo_probit.cli import main
from tests.cases import data, quietly

MODEL = runpy.run_path(str(Path(__file__).parents[1] / "models" / "cordon_emissions.py"))
CURVE, of_a_car = MODEL["CURVE"], MODEL["of_a_car"]


@pytest.fixture(scope="module")
def town():
    network, trips = pp.datasets.town(9)
    sue = pp.ProbitSUE(network, trips, beta=0.3)
    return sue, trips, sue.solve().links["flow"].rename("count").reset_index()


def spoiled(counts, how):
    if how == "quarters":
        return pd.concat([counts.assign(count=counts["count"] / 4)] * 4)
    if how == "dead":
        return counts.assign(count=counts["count"].where(counts.index % 3 > 0, 0))
    return counts.assign(count=counts["count"] * {"day": 10, "short": 0.2}[how])


CAUSES = {
    "quarters": "quarters of an hour",
    "day": "a whole day",
    "short": "shorter",
    "dead": "dead counters",
}


@pytest.mark.filterwarnings("ignore::pyomo_probit.AccuracyWarning")  # Such counts settle nothing.
@pytest.mark.parametrize("how", CAUSES)
def test_absurd_counts(town, how, tmp_path, capsys):
    sue, trips, counts = town
    with pytest.warns(pp.InputWarning, match=CAUSES[how]):
        pp.calibrate(sue, spoiled(counts, how), fit=["demand_scale"])
    sue.network.links.to_csv(tmp_path / "links.csv")
    trips.to_csv(tmp_path / "trips.csv", index=False)
    spoiled(counts, how).to_csv(tmp_path / "counts.csv", index=False)
    links, demand, counted = (str(tmp_path / f"{name}.csv") for name in ("links", "trips", "counts"))
    assert main(["check", links, demand, "--counts", counted]) == 0
    assert CAUSES[how] in capsys.readouterr().out


def test_counts_of_several_days_are_not_doubted(town):
    sue, _, counts = town
    days = pd.concat([counts.assign(count=counts["count"] * each) for each in (1.1, 1.2, 1.3)])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = pp.calibrate(sue, days, fit=["demand_scale"])
    assert found.estimates["value"]["demand_scale"] == pytest.approx(1.2, rel=0.05)


@pytest.mark.parametrize("blank", [np.nan, None, ""])
def test_a_blank_count_is_left_out(town, blank):
    sue, _, counts = town
    gapped = counts.assign(count=[blank if row % 3 == 0 else own for row, own in counts["count"].items()])
    with pytest.warns(pp.InputWarning, match="rows have no count"):
        found = pp.calibrate(sue, gapped, fit=["demand_scale"])
    assert len(found.links) == (counts.index % 3 > 0).sum()
    assert found.estimates["value"]["demand_scale"] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("connectors", [1, 6])
@pytest.mark.parametrize("method", ["newton", "msa"])
def test_a_curve_that_explodes_on_connectors(connectors, method):
    def uncapped(minutes, links):
        miles = links["length"] / 1.609344
        return miles * np.exp(np.polynomial.polynomial.polyval(60 * miles / minutes, CURVE)) / 1000

    rows = [(zone, "a", 0.1, 0.5) for zone in range(connectors)] + [("a", "b", 10, 10)]
    network = pp.Network(pd.DataFrame(rows, columns=["from_node", "to_node", "free_flow_time", "length"]))
    trips = {(zone, "b"): 100 / connectors for zone in range(connectors)}
    with pytest.warns(pp.InputWarning, match="of the measure co2 comes from links"):
        pp.ProbitSUE(network, trips, beta=0.3, measures={"co2": uncapped}).solve(method)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        capped = pp.ProbitSUE(network, trips, beta=0.3, measures={"co2": of_a_car}).solve(method)
    assert 0.15 < capped.measures["co2"] / 1050 < 0.3  # kilograms for each kilometre


def test_a_measure_that_omits_a_class(town, tmp_path):
    sue, trips, _ = town
    trips = pd.concat([trips.assign(user_class=name) for name in ("car", "lorry")])
    with pytest.warns(pp.InputWarning, match="no rate for the class car.*the rate 0"):
        omitted = pp.ProbitSUE(sue.network, trips, beta=0, measures={"wear": {"lorry": "length"}}).solve()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        meant = omitted.sue.replace(measures={"wear": {"lorry": "length", "car": 0}}).solve()
        meant.save(tmp_path / "meant.sue")
        again = pp.load(tmp_path / "meant.sue").sue.solve()
    assert again.measures["wear"] == meant.measures["wear"] == omitted.measures["wear"] > 0


def test_a_fare_on_a_mode_with_no_trips(town):
    sue, trips, _ = town
    modes = pd.concat([trips.assign(mode="bus"), trips.assign(mode="tram", demand=0)])
    with pytest.warns(pp.InputWarning, match="tram has no trips"):
        sue.with_choices(mode=0.04, other_modes=modes).solve(fare={"tram": -1})


def test_the_advice_on_memory_suits_logit():
    network, trips = pp.datasets.town(36)
    with pytest.raises(pp.InputError, match="Give fewer routes.*raise memory_limit") as refusal:
        pp.LogitSUE(network, trips, scale=2, memory_limit=3e6).solve()
    assert "draws" not in str(refusal.value) and '"all"' not in str(refusal.value)
    used = pp.ProbitSUE(network, trips, beta=0).solve().routes
    routes = {pair: own["links"].tolist() for pair, own in used.groupby(["origin", "destination"])}
    few = quietly(pp.LogitSUE(network, trips, scale=2, memory_limit=3e6, routes=routes).solve)
    assert few.trips == pytest.approx(trips["demand"].sum())


def checked(capsys, *arguments):
    main(["check", *map(str, arguments)])
    lines = capsys.readouterr().out.splitlines()
    return {line[:24].strip(" :"): line[24:] for line in lines}


def test_check_compares_a_network_with_a_real_one(tmp_path, capsys):
    network, trips = pp.datasets.town(100)
    links = network.links.query("from_node < to_node").reset_index(drop=True)
    links.loc[0, "length"] = 1000
    links.loc[len(links)] = links.loc[1].to_dict() | {"from_node": 900, "to_node": 901}
    pd.concat([links] * 2).to_csv(tmp_path / "links.csv", index=False)
    trips.assign(demand=100 * trips["demand"]).to_csv(tmp_path / "trips.csv", index=False)
    lines = checked(capsys, tmp_path / "links.csv", tmp_path / "trips.csv")
    assert (
        lines["Parallel twins"].startswith(f"{len(links)} links") and "implausibly" in lines["Parallel twins"]
    )
    assert "100%" in lines["One-way roads"] and "implausibly" in lines["One-way roads"]
    assert lines["Pieces"].startswith("2; 2 nodes are outside the largest: 900, 901")
    assert "2 links are faster than 200 km/h" in lines["Speeds"]
    assert "have over 2 times" in lines["Capacity"]


def test_check_finds_a_real_city_plausible(capsys):
    lines = checked(
        capsys,
        *(data(f"fresno/{name}.csv") for name in ("links", "demand")),
        "--counts",
        data("fresno/counts.csv"),
    )
    judged = ["Parallel twins", "One-way roads", "Speeds", "Load", "Counts"]
    assert not any("implausibl" in lines[name] or "times the flows" in lines[name] for name in judged)


def test_quarter_hours_at_one_site_and_an_error_code_are_named(town):
    sue, _, counts = town
    busiest = counts.nlargest(1, "count")
    quarters = pd.concat([counts.drop(busiest.index), spoiled(busiest, "quarters")])
    coded = counts.assign(count=counts["count"].mask(counts.index.isin(busiest.index), 999_999))
    for table, words in ((quarters, "quarters of an hour"), (coded, "1 of the .* error code")):
        with pytest.warns(pp.InputWarning, match=words):
            pp.calibrate(sue, table, fit=[])
