"""A column, tag or side file that bears on the result is used, refused, or warned of by name."""

import warnings

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import pyomo_probit as pp
from pyomo_probit.calibration.counts import checked_counts
from pyomo_probit.cli import main
from pyomo_probit.interactions import give_way
from pyomo_probit.io.side_tables import read_charged_links, read_counts, read_tariff
from pyomo_probit.io.table_file import Options
from pyomo_probit.network.network import roads_of
from tests.cases import quietly
from tests.io.files import GMNS, NET, TRIPS, write, write_gmns
from tests.io.test_formats import omx

TABLES = {
    "links": {"from_node": [1, 2, 1], "to_node": [2, 3, 3], "free_flow_time": [1, 1, 3]},
    "nodes": {"node_id": [1, 2, 3]},
    "demand": {"origin": [1, 2], "destination": [3, 3], "demand": [10, 5]},
    "turns": {"from_link": [1], "to_link": [2], "banned": [True]},
    "interactions": {"link": [1], "other": [3], "weight": [0.5]},
    "counts": {"link_id": [1, 3], "count": [5, 6]},
    "area": {"link_id": [1, 2]},
    "tariff": {"entry": [1], "exit": [3], "toll": [2]},
}
LINKS = pd.DataFrame(TABLES["links"]).assign(capacity=10, b=0.15, power=4)
NETWORK = pp.Network(LINKS)
FROM_A_FRAME = {
    "links": pp.Network,
    "nodes": lambda table: pp.Network(LINKS, table),
    "demand": lambda table: pp.ProbitSUE(NETWORK, table, beta=0),
    "turns": lambda table: pp.Network(LINKS, turns=table),
    "interactions": lambda table: pp.Network(LINKS, interactions=table),
    "counts": lambda table: checked_counts(NETWORK, table),
}
FROM_A_FILE = {
    "links": lambda path, links: pp.read_network(path),
    "nodes": lambda path, links: pp.read_network(links, nodes=path),
    "demand": lambda path, links: pp.ProbitSUE(NETWORK, pp.read_demand(path), beta=0),
    "turns": lambda path, links: pp.read_network(links, turns=path),
    "interactions": lambda path, links: pp.read_network(links, interactions=path),
    "counts": lambda path, links: checked_counts(NETWORK, read_counts(path, Options())),
    "area": lambda path, links: read_charged_links(path, roads_of(NETWORK), Options()),
    "tariff": lambda path, links: read_tariff(path, Options()),
}
BEARING = {
    "links": ["toll_pm", "capacity_factor", "truck_ban", "hov_lanes"],
    "nodes": ["node_delay", "junction_capacity"],
}
ELSEWHERE = ["peak_factor", "hour", "occupancy", "surcharge", "applies_to"]


def said(action, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            action(*arguments)
        except pp.InputError as error:
            return str(error)
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("kind", TABLES)
@given(choose=st.data())
def test_a_column_that_may_bear_on_the_result_is_named(kind, choose, tmp_path_factory):
    style = choose.draw(st.sampled_from([str, str.upper, lambda name: name.replace("_", " ").title()]))
    heading = style(choose.draw(st.sampled_from(BEARING.get(kind, ELSEWHERE))))
    plain = (LINKS if kind == "links" else pd.DataFrame(TABLES[kind])).assign(name="High St")
    table = plain.copy()
    table.insert(
        choose.draw(st.integers(0, table.shape[1])), heading, choose.draw(st.sampled_from([2, 0.5, "pm"]))
    )
    folder = tmp_path_factory.mktemp(kind)
    links = write(folder, "net.csv", LINKS.to_csv(index=False))
    for frame, is_named in ((table, True), (plain, False)):
        reports = [said(FROM_A_FILE[kind], write(folder, "table.csv", frame.to_csv(index=False)), links)]
        reports += [said(FROM_A_FRAME[kind], frame)] if kind in FROM_A_FRAME else []
        assert all(heading in report if is_named else not report for report in reports), reports


@pytest.mark.parametrize("gap", [",", " ", "   ", "\t"])
def test_tables_with_no_header(gap, tmp_path):
    path = write(tmp_path, "od.txt", "1,2,500.5\n1,3,50\n".replace(",", gap))
    columns = {"origin": 1, "destination": 2, "demand": 3}
    assert pp.read_demand(path, columns=columns, header=False).demand.sum() == 550.5
    with pytest.raises(pp.InputError, match="header=False"):
        pp.read_demand(path, columns=columns)
    path = write(tmp_path, "net.txt", "1,2,4\n2,3,5\n".replace(",", gap))
    columns = {"from_node": 1, "to_node": 2, "free_flow_time": 3}
    assert quietly(pp.read_network, path, columns=columns, header=False).links.free_flow_time.tolist() == [
        4,
        5,
    ]
    with pytest.raises(pp.InputError, match="header=False"):
        pp.read_network(path, columns=columns)


def test_spaces_between_columns_and_units_in_cells(tmp_path):
    text = "from_node to_node  length  speed capacity\n1  2 500m 50km/h 900\n2  3 1km  30mph 900\n"
    links = quietly(pp.read_network, write(tmp_path, "net.txt", text)).links
    assert links.free_flow_time.tolist() == approx([0.6, 2 / 1.609344])


def turns(folder, text, **options):
    links = write(folder, "net.csv", LINKS.to_csv(index=False))
    return pp.read_network(links, turns=write(folder, "turns.pen", text), **options).turns


def test_cubes_penalties(tmp_path):
    columns = {"from_node": 1, "via_node": 2, "to_node": 3, "penalty": 5}
    options = {"header": False, "columns": columns, "negative_bans": True}
    assert quietly(turns, tmp_path, "; bans\n1 2 3 1 -1\n", **options).banned.tolist() == [True]
    assert quietly(turns, tmp_path, "1 2 3 1 0.5\n", **options).free_flow_time.tolist() == [0.5]


@pytest.mark.parametrize("heading", ["user_class", "vehicle_type"])
def test_a_ban_for_lorries_does_not_stop_cars(heading, tmp_path):
    with pytest.raises(pp.InputError, match=f"{heading}.*lorry.*banned_links"):
        turns(tmp_path, f"from_link,to_link,banned,{heading}\n1,2,1,lorry\n")
    with pytest.raises(pp.InputError, match=f"{heading}.*lorry.*banned_links"):
        pp.Network(LINKS, turns=pd.DataFrame(TABLES["turns"] | {heading: ["lorry"]}))


def test_a_frame_of_turns_reads_as_a_file():
    ends = pd.DataFrame({"from_link": [1], "to_link": [2]})
    assert pp.Network(LINKS, turns=ends.assign(banned=False, penalty=2)).turns.free_flow_time.tolist() == [2]
    assert pp.Network(LINKS, turns=ends.assign(free_flow_time=1, prohibited=True)).turns.banned.all()


def test_penalties_that_are_all_zero_may_be_emmes_bans(tmp_path):
    with pytest.warns(pp.InputWarning, match="Emme"):
        turns(tmp_path, "from,via,to,code\n1,2,3,0\n", columns={"penalty": "code"})


def test_a_turn_of_a_link_that_is_left_out(tmp_path):
    links = write(
        tmp_path, "net.csv", LINKS.assign(link_id=[1, 2, 3], modes=["car", "bus", "car"]).to_csv(index=False)
    )
    for text in ("from_link,to_link,banned\n1,2,1\n", "from,via,to,banned\n1,2,3,1\n"):
        assert quietly(pp.read_network, links, turns=write(tmp_path, "turns.csv", text)).turns.empty


def test_a_mask_stands_for_the_links_where_it_is_true():
    network = pp.Network(LINKS.assign(link_id=[0, 1, 2], inside=[False, False, True]))
    inside = network.links["inside"]
    for charge in (pp.Area, pp.Tollway):
        sue = pp.ProbitSUE(network, {(1, 3): 10}, beta=0.3, charges={"c": charge(inside, toll=1)})
        assert sue.solve().charges.payers.sum() == approx(sue.solve().links.flow[2])
    trips, classes = (
        pd.DataFrame(TABLES["demand"]).assign(user_class="a"),
        {"a": pp.UserClass(banned_links=inside)},
    )
    assert pp.ProbitSUE(network, trips, beta=0.3, classes=classes).solve().links.flow[2] == 0
    assert give_way(network, inside).equals(give_way(network, [2]))


def test_logit_refuses_a_classs_beta():
    trips = pd.DataFrame(TABLES["demand"]).assign(user_class="a")
    with pytest.raises(pp.InputError, match="beta"):
        pp.LogitSUE(NETWORK, trips, scale=1, classes={"a": pp.UserClass(beta=1)})


def with_uses(folder, uses, **files):
    write_gmns(folder, link=GMNS["link.csv"].replace("600,1,\n", f'600,1,"{uses}"\n'))
    for name, text in files.items():
        write(folder, f"{name}.csv", text)
    return folder


@pytest.mark.parametrize("uses", ["non-auto", "no cars", "emergency vehicle"])
def test_uses_that_are_not_cars(uses, tmp_path):
    groups = 'use_group,uses\nnon-auto,"walk, bike"\nno cars,"bus, bike"\n'
    assert list(quietly(pp.read_network, with_uses(tmp_path, uses, use_group=groups)).links.index) == ["a"]


def test_links_for_car_pools_earn_a_warning(tmp_path):
    assert "car pools" in said(pp.read_network, with_uses(tmp_path, "hov3+, bus"))


def test_a_use_is_looked_up_in_its_definition(tmp_path):
    defined = "use,persons_per_vehicle,pce\nprivate,1.2,1\nshuttle,20,2\n"
    for uses, count in (("private", 3), ("shuttle", 1)):
        assert len(quietly(pp.read_network, with_uses(tmp_path, uses, use_definition=defined)).links) == count


@pytest.mark.parametrize(
    ("name", "column"), [("link_tod", "toll"), ("lane", "toll"), ("segment", "capacity")]
)
def test_a_side_file_that_changes_a_link(name, column, tmp_path):
    folder = with_uses(tmp_path, "", **{name: f"{name}_id,link_id,{column}\n1,a,500\n"})
    assert f"{name}.csv is not read, so the links do not change by {column}" in said(pp.read_network, folder)


def test_gmns_blanks_get_their_defaults(tmp_path):
    link = GMNS["link.csv"].replace("2000,60,900", ",60,")
    node = "node_id,x_coord,y_coord\n10,500000,0\n20,502000,0\n30,502500,0\n"
    config = "long_length,speed,currency,crs\nmeter,kph,NaN,EPSG:32631\n"
    links = quietly(pp.read_network, write_gmns(tmp_path, link=link, node=node, config=config)).links
    assert links.loc["a", ["capacity", "free_flow_time"]].tolist() == approx([3600, 2], rel=0.01)
    assert (
        len(quietly(pp.read_network, write_gmns(tmp_path, config="long_length,speed\nNaN,NaN\n")).links) == 3
    )


@pytest.mark.parametrize(("tag", "advice"), [("TOLL", "value_of_time"), ("DISTANCE", "distance_weight")])
def test_tntps_factors(tag, advice, tmp_path):
    assert advice in said(pp.read_network, write(tmp_path, "a_net.tntp", f"<{tag} FACTOR> 0.04\n{NET}"))


def test_tntps_multiplier_and_tolls_in_cents(tmp_path):
    path = write(tmp_path, "a_trips.tntp", f"<DEMAND MULTIPLIER> 2\n{TRIPS}")
    assert quietly(pp.read_demand, path).demand.sum() == 2601
    assert "value_of_time" in said(
        pp.read_network, write(tmp_path, "a_net.tntp", NET.replace("\t7\t", "\t150\t"))
    )


def test_our_own_tables_give_the_same_problem_again(tmp_path):
    trips = pd.DataFrame(TABLES["demand"]).assign(no_travel_cost=2.5)
    network = pp.Network(LINKS, turns=pd.DataFrame({"from_link": [1], "to_link": [2], "free_flow_time": 0.5}))
    found = pp.ProbitSUE(network, trips, beta=0.3).solve()
    found.to_csv(tmp_path / "out")
    links = write(tmp_path, "net.csv", LINKS.to_csv(index=False))
    old = "from_link,to_link,flow,time,toll,capacity,added_capacity,free_flow_time,marginal_delay\n"
    old += "1,2,3,.5,0,1,0,.5,0"
    for path in (tmp_path / "out" / "turns.csv", write(tmp_path, "old.csv", old)):
        read = pp.read_network(links, turns=path), pp.read_demand(tmp_path / "out" / "od.csv")
        assert pp.ProbitSUE(*read, beta=0.3).solve().total_time == approx(found.total_time)
    assert "no_travel_cost" in said(pp.read_demand, write(tmp_path, "old_od.csv", found.od.to_csv()))


def test_lookups_of_an_omx_file(tmp_path):
    matrix = {"am": [[0, 1, 2], [3, 0, 0]]}
    path = omx(tmp_path / "a.omx", matrix, {})
    assert pp.read_demand(path, zones=[[1, 2], [7, 8, 9]]).to_numpy().tolist() == [
        [1, 8, 1],
        [1, 9, 2],
        [2, 7, 3],
    ]
    with pytest.raises(pp.InputError, match="nonsense"):
        pp.read_demand(path, lookup="nonsense")
    path = omx(tmp_path / "a.omx", matrix, {"a": [1, 2], "b": [5, 6], "c": [7, 8, 9], "d": [1, 2, 3]})
    assert pp.read_demand(path, lookup=["b", "c"]).to_numpy().tolist() == [[5, 8, 1], [5, 9, 2], [6, 7, 3]]
    with pytest.raises(pp.InputError, match="nonsense"):
        pp.read_demand(omx(tmp_path / "a.omx", {"am": [[0, 1], [1, 0]]}, {"zone": [1, 2]}), lookup="nonsense")


def test_classes_from_matrices_and_from_columns(tmp_path):
    matrices = omx(tmp_path / "a.omx", {"SOV": [[0, 9], [0, 0]], "TRK": [[0, 0], [2, 0]]}, {"zone": [1, 2]})
    table = write(tmp_path, "od.csv", "origin,destination,SOV,TRK\n1,2,9,\n2,1,0,2\n")
    for path in (matrices, table):
        found = pp.read_demand(path, classes={"car": "SOV", "lorry": "TRK"})
        assert found.set_index(["origin", "destination", "user_class"]).demand.to_dict() == {
            (1, 2, "car"): 9,
            (2, 1, "lorry"): 2,
        }
        with pytest.raises(pp.InputError, match="BUS"):
            pp.read_demand(path, classes=["SOV", "BUS"])


@pytest.mark.parametrize(
    ("vendor", "name", "content"),
    [
        ("Emme", "base.txt", "c Emme Modeller\nt nodes init\na* 1 0 0\nt links init\na 1 2 1.5 c 1 1 1\n"),
        ("Visum", "base.net", "$VISION\n$VERSION:VERSNR;FILETYPE\n12;Net\n$NODE:NO;XCOORD\n1;0\n"),
        ("Cube", "base.net", b"\x3c\0\0\0NET PGM=NETWORK (v.6) DATE=\0\0\1\2"),
        ("TransCAD", "roads.dbd", bytes(range(256))),
        ("SUMO", "a.net.xml", '<?xml version="1.0"?>\n<net version="1.9">\n<edge id="a"/></net>'),
        ("MATSim", "network.xml", '<?xml version="1.0"?>\n<network>\n<nodes/></network>'),
        (
            "AequilibraE",
            "project_database.sqlite",
            b"SQLite format 3\0" + bytes(200) + b"links(a_node, b_node)",
        ),
    ],
)
def test_a_vendors_own_format_is_refused_by_name(vendor, name, content, tmp_path):
    for read in (pp.read_network, pp.read_demand):
        with pytest.raises(pp.InputError, match=f"From {vendor}, export"):
            read(write(tmp_path, name, content))


class TestTheCommand:
    @pytest.fixture
    def run(self, tmp_path, capsys, monkeypatch):
        monkeypatch.chdir(tmp_path)
        write(tmp_path, "net.csv", LINKS.to_csv(index=False))
        write(tmp_path, "od.csv", "origin,destination,demand,user_class\n1,3,25,car\n")
        write(tmp_path, "way.csv", "link_id\n1\n2\n")
        write(tmp_path, "turn.csv", "from_link,to_link,free_flow_time,build_cost\n1,2,0.1,1\n")

        def run(command, options, **files):
            for name, text in files.items():
                write(tmp_path, f"{name}.csv", text)
            status = main([command, "net.csv", "od.csv", "--beta", "0.3", "--out", "out", *options.split()])
            return pd.read_csv("out/links.csv") if status == 0 else capsys.readouterr().err

        return run

    def test_an_area_with_a_mark(self, run):
        flow = run("assign", "--area a=area.csv --toll a=1", area="link_id,in\n1,0\n2,0\n3,1\n").flow
        assert pd.read_csv("out/charges.csv").payers[0] == approx(flow[2])

    def test_what_cannot_be_used_is_refused(self, run):
        assert "toll" in run("assign", "--area area.csv", area="link_id,toll\n1,3\n")
        tollway = "--tollway way.csv --tariff tariff.csv"
        assert "lorry" in run("assign", tollway, tariff="entry,exit,toll,user_class\n1,3,2,lorry\n")
        assert "twice" in run("assign", tollway, tariff="entry,exit,toll\n1,3,2\n1,3,4\n")

    def test_a_class_given_twice_has_both_settings(self, run):
        found = run("assign", "--user-class car pce=2 --user-class car banned_links=3")
        assert "twice" in found if isinstance(found, str) else found.flow.tolist() == approx([50, 50, 0])

    def test_a_turns_key_serves_as_a_links(self, run):
        assert run("assign", "--turns turn.csv --user-class car banned_links=1/2").flow.tolist() == [0, 0, 25]
        assert run("assign", "--turns turn.csv --preload 1/2=10").flow.sum() > 25
        assert run("design", "--turns turn.csv --build 1/2 --budget 0").flow.tolist() == [0, 0, 25]
        assert (
            run("design", "--turns free.csv --build 1/2", free="from_link,to_link,banned\n1,2,1\n").flow[0]
            > 5
        )

    @pytest.mark.parametrize("other", ["--turns turn.csv", "--tollway way.csv"])
    def test_toll_sites(self, run, other):
        assert (run("design", f"{other} --toll-sites 1 --max-toll 5").toll > 1e-6).sum() <= 1
