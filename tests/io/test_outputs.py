"""Results that go back into a planner's tools, and never over their inputs."""

import errno
import itertools
import json
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import h5py
import numpy as np
import osm2gmns
import osmnx
import pandas as pd
import pytest
from pytest import approx

import pyomo_probit as pp
from pyomo_probit.cli import main
from pyomo_probit.cli.arguments import parser
from tests.cases import quietly, solve, time_model
from tests.io import osm
from tests.io.files import DEMAND, GMNS, LINKS, write, write_gmns


def test_inputs_are_never_replaced(tmp_path, capsys, monkeypatch):
    files = [write(tmp_path, "links.csv", LINKS), write(tmp_path, "od.csv", DEMAND)]
    found = pp.ProbitSUE(pp.read_network(files[0]), pp.read_demand(files[1]), beta=0).solve()
    os.symlink(tmp_path, tmp_path / "alias")
    for write_over in (lambda: found.to_csv(tmp_path / "alias"), lambda: found.to_omx(files[1])):
        with pytest.raises(pp.InputError, match="was read as an input"):
            write_over()
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(pp.ProbitSUE, "solve")  # It must be refused before solving.
    assert main(["assign", "links.csv", "od.csv", "--beta", "0", "--out", "."]) == 2
    assert "links.csv was read as an input" in capsys.readouterr().err
    assert [file.read_text() for file in files] == [LINKS, DEMAND]


def test_other_columns_are_kept_and_the_table_opens_again(tmp_path):
    text = (
        LINKS.replace("name", "name,flow").replace("é", "é,11").replace("St", "St,12").replace("ss", "ss,13")
    )
    network = pp.read_network(write(tmp_path, "in.csv", text))
    found = pp.ProbitSUE(network, {(1, 2): 100}, beta=0).solve()
    found.to_csv(tmp_path)
    again = pp.read_network(tmp_path / "links.csv")
    assert again.links[["name", "input_flow"]].iloc[0].tolist() == ["Rue Café", 11]
    assert (
        pp.ProbitSUE(again, pp.read_demand(tmp_path / "od.csv"), beta=0).solve().total_time
        == found.total_time
    )


def test_geojson_follows_each_links_direction(tmp_path):
    link = (
        GMNS["link.csv"]
        .replace("uses\n", "uses,geometry\n")
        .replace('bike"\n', 'bike",\n')
        .replace("walk", "walk,")
    )
    link = link.replace("600,1,\n", '600,1,,"LINESTRING (1 0, 1.5 0.2, 2 0)"\n')
    write_gmns(tmp_path, link=link, config="long_length,speed,crs\nmeter,kph,27700")
    assert main(["assign", str(tmp_path), str(tmp_path), "--beta", "0", "--out", str(tmp_path / "out")]) == 0
    found = json.loads((tmp_path / "out" / "links.geojson").read_text())
    assert found["crs"]["properties"]["name"].endswith("27700")
    assert {each["properties"]["link_id"]: each["geometry"]["coordinates"] for each in found["features"]} == {
        "a": [[0, 0], [1, 0]],
        "b": [[1, 0], [1.5, 0.2], [2, 0]],
        "b_reverse": [[2, 0], [1.5, 0.2], [1, 0]],
    }
    assert [each["properties"]["flow"] for each in found["features"]] == [40, 40, 0]


def test_classes_skims_and_links_by_their_ends(tmp_path):
    trips = write(tmp_path, "trips.csv", "o,d,trips,class\n1,2,100,car\n1,2,10,lorry")
    command = [
        "assign",
        str(write(tmp_path, "net.csv", LINKS)),
        str(trips),
        "--beta",
        "0",
        "--out",
        str(tmp_path),
    ]
    lorries = ["--user-class", "lorry", "pce=2.5", "banned_links=1-3"]
    assert main([*command, *lorries, "--toll", "1-3=0", "--skims"]) == 0
    assert pd.read_csv(tmp_path / "links.csv").flow.tolist() == [100, 100, 25]
    with h5py.File(tmp_path / "skims.omx") as file:
        assert (file["data/time_car"][0, 1], file["data/time_lorry"][0, 1]) == approx((3.75, 10), abs=1e-3)


def test_a_failure_keeps_the_warning_that_explains_it(tmp_path, capsys):
    write_gmns(tmp_path, link=GMNS["link.csv"].replace("600,1", ",1") + "c,30,10,true,1,9,30,600,1,")
    assert main(["assign", str(tmp_path), str(tmp_path), "--beta", "0"]) == 2
    said = capsys.readouterr().err
    assert "having no capacity: b" in said and "no route joins them" in said


def test_check_prints_the_understanding_and_flags_a_days_trips(tmp_path, capsys):
    write_gmns(tmp_path, demand="o_zone_id,d_zone_id,volume\n1,2,6000")
    assert main(["check", str(tmp_path), str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    for line in ('"gmns"', "free_speed, in kph", "for each lane", "closed to cars: path", "volume -> demand"):
        assert line in printed
    assert "implausibly heavy" in printed


def test_every_flag_has_help_and_there_is_a_version(capsys):
    commands = parser()._subparsers._group_actions[0].choices.values()
    assert [action.dest for command in commands for action in command._actions if not action.help] == []
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.startswith("pyomo-probit 0.")


def test_osm2gmns_and_osmnx_agree_with_no_editing(tmp_path, monkeypatch):
    path = write(tmp_path, "town.osm", osm.extract())
    osm2gmns.outputNetToCSV(osm2gmns.getNetFromFile(str(path)), str(tmp_path))
    first = quietly(pp.read_network, tmp_path)
    monkeypatch.setattr(osmnx.settings, "useful_tags_way", [*osmnx.settings.useful_tags_way, "toll"])
    second = quietly(pp.Network.from_networkx, osmnx.graph_from_xml(path))
    node = dict(zip(first.nodes.osm_node_id, first.nodes.index))
    trips = {(1, 4): 3000, (10, 4): 900, (11, 1): 1200, (5, 8): 800}
    found = []
    for network, demand in ((first, {(node[o], node[d]): t for (o, d), t in trips.items()}), (second, trips)):
        sue = pp.ProbitSUE(network, demand, beta=0.3)
        m = time_model(sue, sue.solve().links.marginal_delay.nlargest(1).index)
        quietly(solve, m)
        found.append([sue.solve().total_time, m.time()])
    assert found[0] == approx(found[1], rel=2e-3, abs=6 * sue.solve().accuracy().total_time)
    assert found[0][1] < found[0][0]

    times = first.links.set_index(["from_node", "to_node"]).free_flow_time
    for link in second.links.itertuples():  # OSMnx joins the ways that meet at a node with no junction.
        tail, head = node[link.from_node], node[link.to_node]
        joints = [
            n
            for n in node
            if n not in second.nodes.index and {(tail, node[n]), (node[n], head)} <= set(times.index)
        ]
        own = (
            times[tail, head]
            if (tail, head) in times
            else times[tail, node[joints[0]]] + times[node[joints[0]], head]
        )
        assert link.free_flow_time == approx(own, rel=1e-3)


@pytest.mark.parametrize("failing", range(2))
def test_a_failure_between_two_files_leaves_both_as_they_were(tmp_path, monkeypatch, failing):
    sue = pp.ProbitSUE(*pp.datasets.braess(), beta=0)
    sue.solve().to_csv(tmp_path)
    before = {path.name: path.read_text() for path in tmp_path.iterdir()}
    calls, replace = itertools.count(), os.replace

    def unreliable(*paths):
        if next(calls) >= failing:
            raise PermissionError("in use")
        replace(*paths)

    monkeypatch.setattr(os, "replace", unreliable)
    with pytest.raises(pp.InputError, match="in use"):
        sue.solve(toll={5: 9}).to_csv(tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == before


def test_skims_have_every_zone_of_the_matrix_and_read_back(tmp_path):
    matrix = write(tmp_path, "od.csv", "zone,1,2,3\n1,0,10,0\n2,0,0,0\n3,0,0,0\n")
    links = pp.read_network(write(tmp_path, "net.csv", LINKS))
    pp.ProbitSUE(links, pp.read_demand(matrix), beta=0.3).solve().to_omx(tmp_path / "skims.omx")
    with h5py.File(tmp_path / "skims.omx") as file:
        assert file["lookup/zone"][:].tolist() == [1, 2, 3]
    assert pp.read_demand(tmp_path / "skims.omx", matrix="time").to_numpy()[:, :2].tolist() == [[1, 2]]


@pytest.mark.parametrize("name", ["x\r=3+3", "y;=4+4", "z\t=5+5", "Rue Café"])
def test_text_stays_one_cell_whatever_a_spreadsheet_splits_at(name, tmp_path):
    links = pd.DataFrame({"from_node": [1], "to_node": [2], "free_flow_time": [1], "name": [name]})
    pp.ProbitSUE(pp.Network(links), {(1, 2): 1}, beta=0).solve().to_csv(tmp_path)
    written = (tmp_path / "links.csv").read_bytes()
    assert f'"{name}"'.encode() in written if name.isascii() else written.startswith(b"\xef\xbb\xbf")
    assert pd.read_csv(tmp_path / "links.csv").name[0] == name


def test_geojson_keeps_any_system_and_gmnss_geometry(tmp_path):
    link = GMNS["link.csv"].replace("dir_flag", "geometry_id")
    write_gmns(tmp_path, link=link, config="long_length,speed,crs\nmeter,kph,ESRI:102723\n")
    write(tmp_path, "geometry.csv", 'geometry_id,geometry\n-1,"LINESTRING (0 0, 0.5 9, 1 0)"\n')
    sue = pp.ProbitSUE(quietly(pp.read_network, tmp_path), {(10, 30): 1}, beta=0)
    sue.solve().to_geojson(tmp_path / "out.geojson")
    found = json.loads((tmp_path / "out.geojson").read_text())
    assert "102723" in found["crs"]["properties"]["name"]
    assert found["features"][0]["geometry"]["coordinates"][1] == [0.5, 9]


def test_files_of_an_earlier_run_are_named(tmp_path, capsys):
    files = [str(write(tmp_path, name, text)) for name, text in (("l.csv", LINKS), ("d.csv", DEMAND))]
    command = ["assign", *files, "--beta", "0", "--out", str(tmp_path / "out")]
    assert main([*command, "--toll", "1=2"]) == 0
    write(tmp_path / "out", "links_of_mine.csv", "")
    assert "still holds" not in capsys.readouterr().err
    assert main(command) == 0
    said = capsys.readouterr().err
    assert all(name in said for name in ("report.html", "change_totals.csv", "before.sue"))
    assert "links_of_mine.csv" not in said and " totals.csv" not in said


def test_tables_of_an_earlier_result_are_named(tmp_path):
    network, trips = pp.datasets.town(9)
    pp.ProbitSUE(network, trips, beta=0, charges={"centre": pp.Area([1])}).solve().to_csv(tmp_path)
    with pytest.warns(pp.InputWarning, match="still holds charges.csv"):
        pp.ProbitSUE(network, trips, beta=0).solve().to_csv(tmp_path)


def test_a_file_is_replaced_in_one_step_and_keeps_its_mode(tmp_path, monkeypatch):
    result, replace, paths = pp.ProbitSUE(*pp.datasets.town(9), beta=0).solve(), os.replace, []

    def watched(source, target):
        assert Path(source).stat().st_mode & 0o777 == 0o600
        replace(source, target)
        assert all(path.exists() for path in paths)

    for name in ("result.sue", "links.csv", "od.csv"):
        paths.append(write(tmp_path, name, "old"))
        paths[-1].chmod(0o600)
    monkeypatch.setattr(os, "replace", watched)
    result.save(paths[0])
    result.to_csv(tmp_path)
    assert sorted(tmp_path.iterdir()) == sorted(paths)
    assert all(path.stat().st_mode & 0o777 == 0o600 and path.read_bytes() != b"old" for path in paths)


def test_a_geopackage_keeps_integers_with_blanks_and_survives_a_full_disk(tmp_path, monkeypatch):
    network, trips = pp.datasets.town(9)
    links = network.links
    gapped = [None, *range(2**53, 2**53 + len(links) - 1)]
    columns = {
        "station": pd.array(gapped, "Int64"),
        "ref": np.array(gapped, object),
        "name": [None, *"a" * (len(links) - 1)],
    }
    columns["lit"] = pd.array([None] + [True] * (len(links) - 1), "boolean")
    result = pp.ProbitSUE(pp.Network(links.assign(**columns), network.nodes), trips, beta=0).solve()
    result.to_gpkg(path := tmp_path / "flows.gpkg")
    with closing(sqlite3.connect(path)) as database:
        rows = database.execute("select station, ref, name, lit from links limit 3").fetchall()
    assert rows == [(None,) * 4, *((own, own, "a", 1) for own in gapped[1:3])]

    def full(draft, _):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    old = path.read_bytes()
    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(pp.InputError, match="flows.gpkg cannot be written: No space"):
        result.to_gpkg(path)
    assert path.read_bytes() == old and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("beta", [0, 0.3])
def test_the_report_of_a_result_with_a_measure_of_ones_own(beta, tmp_path, capsys):
    sue = pp.ProbitSUE(
        *pp.datasets.town(9), beta=beta, measures={"fumes": lambda time, _: time, "km": "length"}
    )
    before, after = sue.solve(), sue.solve(toll={1: 3})
    before.save(tmp_path / "before.sue")
    after.save(tmp_path / "after.sue")
    assert (
        main(["report", str(tmp_path / "before.sue"), str(tmp_path / "after.sue"), "--out", str(tmp_path)])
        == 0
    )
    assert "left out, since a file cannot hold their functions: fumes" in capsys.readouterr().err
    written = pd.read_csv(tmp_path / "change_measures.csv", index_col=0)["change"]
    assert written.to_dict() == pytest.approx(
        after.change_from(before).measures["change"].drop("fumes").to_dict()
    )
    assert ">fumes<" not in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_report_says_where_road_trips_went(tmp_path):
    network = pp.Network(pd.DataFrame({"from_node": [1], "to_node": [2], "free_flow_time": [10]}))
    sue = quietly(
        lambda: pp.ProbitSUE(network, {(1, 2): 500, (1, 1): 500}, beta=0).with_choices(destination=0.1)
    )
    sue.solve(toll={1: 5}).change_from(sue.solve()).to_html(tmp_path / "report.html")
    text, moved = (tmp_path / "report.html").read_text(encoding="utf-8"), 500 - 1000 / (1 + np.exp(0.5))
    assert (
        f'"Change" class="figure">-{moved:.0f}'
        in text.partition(">Road trips between zones<")[2].partition("</tr>")[0]
    )
    assert (
        f'"Change" class="figure">+{moved:.0f}'
        in text.partition(">Road trips within a zone<")[2].partition("</tr>")[0]
    )
