"""Tables as planners' tools and spreadsheets write them: each is read rightly, or refused by name."""

import gzip
import sqlite3
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
from pytest import approx

import pyomo_probit as pp
from tests.cases import quietly
from tests.io.files import DEMAND, EXPECTED_DEMAND, EXPECTED_LINKS, GMNS, LINKS, NET, TRIPS, VALUES, write

PLAIN = "from_node,to_node,free_flow_time,capacity"
STANDARD = "link_id,from_node_id,to_node_id,directed,length,free_speed,capacity,lanes"
VDF = "link_id,from_node_id,to_node_id,lanes,capacity,vdf_fftt,vdf_alpha,vdf_beta"


def links_of(tmp_path, *lines, name="table.csv", **options):
    return quietly(pp.read_network, write(tmp_path, name, "\n".join(lines)), **options).links


def said_of(tmp_path, *lines, name="table.csv", read=pp.read_network, **options):
    with pytest.warns(pp.InputWarning) as said:
        found = read(write(tmp_path, name, "\n".join(lines)), **options)
    return found, " ".join(str(each.message) for each in said)


@pytest.mark.parametrize(
    ("headings", "cells"),
    [
        ("a,b", "0.5,3"),
        ("B,A", "3,0.5"),
        ("alpha,b", "0.5,3"),
        ("bpr_a,bpr_b", "0.5,3"),
        ("bpr_b,bpr_power", "0.5,3"),
        ("alpha,beta,A,B", "0.5,3,501,502"),
        ("b,power,alpha", "0.5,3,9"),
        ("vdf_alpha,vdf_beta", "0.5,3"),
    ],
)
def test_headings_are_resolved_as_a_set(tmp_path, headings, cells):
    links = links_of(tmp_path, f"{PLAIN},{headings}", f"7,8,5,900,{cells}")
    assert links.loc[1, ["from_node", "to_node", "b", "power"]].tolist() == [7, 8, 0.5, 3]


def test_letters_that_cannot_be_bprs_are_refused(tmp_path):
    with pytest.raises(pp.InputError, match="A and B are too large"):
        links_of(tmp_path, f"{PLAIN},A,B", "7,8,5,900,501,502")


@pytest.mark.parametrize(
    ("heading", "cells", "ends"),
    [
        ("directed", ("false", "true"), [(1, 2), (2, 1), (2, 3)]),
        ("oneway", ("no", "-1"), [(1, 2), (2, 1), (3, 2)]),
        ("Two Way", ("Y", "N"), [(1, 2), (2, 1), (2, 3)]),
        ("direction", ("0", "-1"), [(1, 2), (2, 1), (3, 2)]),
        ("Dir", ("1", "0"), [(1, 2), (2, 3), (3, 2)]),
    ],
)
def test_directions(tmp_path, heading, cells, ends):
    links = links_of(tmp_path, f"{PLAIN},{heading}", f"1,2,5,900,{cells[0]}", f"2,3,5,900,{cells[1]}")
    assert list(zip(links.from_node, links.to_node)) == ends


def test_values_for_each_direction(tmp_path):
    header = "link_id,a_node,b_node,travel_time_ab,travel_time_ba,AB_Capacity,BA_Capacity,modes"
    rows = "1,1,2,5,6,900,800,ctw", "2,2,3,4,,700,,c", "3,3,4,,2,0,600,cb", "4,4,5,1,1,50,50,wb"
    links = links_of(tmp_path, header, *rows)
    assert links[["from_node", "to_node", "free_flow_time", "capacity"]].T.to_dict("list") == {
        1: [1, 2, 5, 900],
        "1_reverse": [2, 1, 6, 800],
        2: [2, 3, 4, 700],
        3: [4, 3, 2, 600],
    }


def test_two_way_roads_that_have_both_rows_are_not_doubled(tmp_path):
    assert (
        len(links_of(tmp_path, f"{PLAIN},oneway", "1,2,5,900,False", "2,1,5,900,False", "2,3,1,9,True")) == 3
    )


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("direction", "NB"),
        ("toll_truck", 4),
        ("vdf", 2),
        ("vdf_plf", 0.8),
        ("lanes", 3),
        ("dir_flag", 0),
        ("Access", "bus"),
    ],
)
def test_a_column_that_might_matter_is_reported(tmp_path, heading, cell):
    network, said = said_of(tmp_path, f"{PLAIN},b,{heading}", f"1,2,5,2700,0.5,{cell}")
    assert f"not used: {heading}" in said
    assert network.links.loc[1, ["capacity", heading]].tolist() == [2700, cell]


@pytest.mark.parametrize("stray", ["free_speed,50", "directed,1", "vdf,1", "vdf_gamma,1", "length,2"])
def test_one_stray_column_does_not_switch_the_dialect(tmp_path, stray):
    heading, cell = stray.split(",")
    header = f"from_node_id,to_node_id,free_flow_time,capacity,lanes,alpha,beta,{heading}"
    links = links_of(tmp_path, header, f"1,2,5,2700,3,0.5,6,{cell}")
    assert links.loc[1, ["capacity", "b", "power"]].tolist() == [2700, 0.5, 6]
    assert links_of(tmp_path, header, f"1,2,5,2700,3,0.5,6,{cell}", dialect="gmns").capacity[1] == 8100


@pytest.mark.parametrize(
    ("lines", "options", "minutes", "capacity"),
    [
        ((f"{STANDARD},travel_time", "1,1,2,1,0.1,30,900,2,7"), {}, 7, 1800),
        ((f"{STANDARD},osm_way_id", "1,1,2,1,80,50,5400,3,77"), {}, 0.096, 5400),
        ((STANDARD, "1,1,2,1,1,30,5400,3"), {"capacity_per": "link"}, 2, 5400),
        (("from_node_id,to_node_id,length (m),free_speed (km/h),capacity", "1,2,80,50,900"), {}, 0.096, 900),
        (
            ("link;from_node;to_node;length;freespeed;capacity;lanes;modes", "1;1;2;500;12.5;3600;2;car"),
            {},
            2 / 3,
            3600,
        ),
        (("from,to,length_km,speed_kph,capacity", "1,2,5,50,900"), {}, 6, 900),
        (("from,to,Length [ft],Speed (mph),Capacity per lane,lanes", "1,2,5280,30,900,2"), {}, 2, 1800),
        (
            ("from,to,length,speed,cap", "1,2,1,30,900"),
            {"length_unit": "miles", "speed_unit": "miles/hour"},
            2,
            900,
        ),
    ],
)
def test_units(tmp_path, lines, options, minutes, capacity):
    assert links_of(tmp_path, *lines, **options).loc[1, ["free_flow_time", "capacity"]].tolist() == approx(
        [minutes, capacity]
    )


def test_doubt_is_judged_on_the_whole_network(tmp_path):
    usual = [f"{i},{i},{i + 1},1,1,30,900,2" for i in range(1, 4)]
    assert "implausible" not in (said := said_of(tmp_path, STANDARD, *usual, "9,4,5,1,900,1,99999,9")[1])
    assert "capacity_per" not in said
    said = said_of(tmp_path, STANDARD, "1,1,2,1,80,50,5400,3")[1]
    assert "implausible" in said and 'capacity_per="link"' in said


def test_taplite(tmp_path):
    assert links_of(tmp_path, f"{VDF},vdf_toll", "1,1,2,1,900,5,0.15,4,2.5").toll[1] == 2.5
    path = write(tmp_path, "link.csv", f"{VDF},vdf_type\n1,1,2,1,900,5,4,1.1667,1\n2,2,3,1,900,5,0.15,4,0")
    found = pp.ProbitSUE(pp.read_network(path), {(1, 3): 900}, beta=0).solve()
    assert found.links.time.tolist() == approx([10, 5.75])  # A conical time doubles at capacity.


def test_only_links_for_cars_are_kept(tmp_path):
    write(tmp_path, "use_group.csv", 'use_group,uses\nactive,"walk, bike"\nslow,active\nmixed,"slow,sov"')
    uses = ["auto", "mixed", "railway", "light rail", "ferry", "slow", "truck", "wb", "bus;taxi"]
    rows = [f"{use},1,2,1,1,30,900,1,{use}" for use in uses]
    network, said = said_of(tmp_path, f"{STANDARD},allowed_uses", *rows, name="link.csv")
    assert network.links.index.tolist() == ["auto", "mixed"]
    assert "7 links are left out, being closed to cars: railway" in said


@pytest.mark.parametrize(
    ("cells", "word", "second"),
    [
        (",900,1,auto,", "free_speed", [2, 900, 0]),
        ("30,900,1,auto,yes", "no price", [2, 900, 0]),
        ("30,900,1,auto,-1", "negative toll", [2, 900, 0]),
        ("30,900,0,auto,no", "no lanes", None),
        ("30,900,0,,", "no lanes", None),
        ("30,NaN,NaN,NaN,NaN", "no capacity", None),
        (",,,railway,", "closed to cars", None),
    ],
)
def test_gaps_in_gmns(tmp_path, cells, word, second):
    network, said = said_of(
        tmp_path, f"{STANDARD},allowed_uses,toll", "1,1,2,1,1,30,900,1,auto,", f"2,1,2,1,1,{cells}"
    )
    assert word in said
    assert network.links[["free_flow_time", "capacity", "toll"]].to_numpy().tolist()[1:] == [second] * bool(
        second
    )


@pytest.mark.parametrize("marks", [1, 2, 3])
def test_ditto_marks_swallow_no_row(tmp_path, marks):
    names = ["Mill Road", *['"', "High Street"] * marks]
    links = links_of(
        tmp_path, f"{PLAIN},name", *(f"{i},{i + 1},5,900,{name}" for i, name in enumerate(names))
    )
    assert links.name.tolist() == names


def test_a_quoted_cell_may_hold_a_comma_or_a_new_line(tmp_path):
    links = links_of(tmp_path, f"{PLAIN},name", '1,2,5,900,","', '2,3,5,900,"Mill', 'Road"', "3,4,5,900,")
    assert links.name.tolist()[:2] == [",", "Mill\nRoad"]
    with pytest.raises(pp.InputError, match="line 2: a quotation mark is never closed"):
        links_of(tmp_path, f"{PLAIN},name", '1,2,5,900,"Mill', "2,3,5,900,Quay", '3,4,5,900,Road"')


def test_a_total_is_no_link_and_a_blank_toll_is_none(tmp_path):
    rows = "1,1,2,5,900,", "2,2,3,5,900,2", "Total,3,5,10,1800,2"
    assert links_of(tmp_path, f"link_id,{PLAIN},toll", *rows).toll.to_dict() == {1: 0, 2: 2}


@pytest.mark.parametrize(
    "text",
    [
        "origin,1,2,All\n1,0,5,5\n2,7,0,7\nAll,7,5,12",
        "zone,1,2,Row Total\n1,0,5,5\n2,7,0,7\nColumn Total,7,5,12",
        "O/D,1,2\n1,-,5\n2,7,-",
        "Origin TAZ,Destination TAZ,Trips\n1,2,5\n2,1,7\nTotal,,12",
        "orig_node,dest_node,trips\n1,1,\n1,2,5\n1,Total,5\n2,1,7",
        "<TOTAL OD FLOW> 12\n<END OF METADATA>\nOrigin 1\n2 , 5.0 ;\nOrigin 2\n1, 7; 2, 0;",
    ],
)
def test_demand_as_people_write_it(tmp_path, text):
    assert quietly(pp.read_demand, write(tmp_path, "od.txt", text)).to_numpy().tolist() == [
        [1, 2, 5],
        [2, 1, 7],
    ]


def test_origins_need_not_be_destinations(tmp_path):
    demand = pp.read_demand(write(tmp_path, "od.csv", "origin,3,4\n1,5,0\n2,7,8"))
    assert demand.to_numpy().tolist() == [[1, 3, 5], [2, 3, 7], [2, 4, 8]]
    with pytest.raises(pp.InputError, match="no header"):
        pp.read_demand(write(tmp_path, "bare.csv", "1,2,100\n3,4,50\n5,6,70"))


@pytest.mark.parametrize("cell", ["#N/A", "NaN", "#DIV/0!", "null"])
def test_a_failed_cell_is_not_no_trips(tmp_path, cell):
    for text, place in ((f"zone,1,2\n1,0,{cell}\n2,3,0", "zone 2"), (f"o,d,trips\n1,2,{cell}", "demand")):
        with pytest.raises(pp.InputError, match=f"line 2, column {place}: found '{cell}'"):
            pp.read_demand(write(tmp_path, "od.csv", text))


def test_a_formula_with_no_stored_value_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for row in (["zone", 1, 2], [1, 0, "=2+3"], [2, 7, 0]):
        book.active.append(row)
    book.save(tmp_path / "od.xlsx")
    with pytest.raises(pp.InputError, match="line 2, column zone 2.*formula C2"):
        pp.read_demand(tmp_path / "od.xlsx")


def test_omx_attributes(tmp_path):
    with h5py.File(tmp_path / "a.omx", "w") as file:
        file["data/trips"] = np.array([[9999, 5, 0], [7, 9999, 1]])
        file["data/trips"].attrs["NA"] = 9999
        for axis, (name, zones) in enumerate({"homes": [1, 2], "shops": [30, 10, 20]}.items()):
            file[f"lookup/{name}"] = zones
            file[f"lookup/{name}"].attrs["DIM"] = axis
    with pytest.warns(pp.InputWarning, match="2 cells are marked as missing"):
        assert pp.read_demand(tmp_path / "a.omx").to_numpy().tolist() == [[1, 10, 5], [2, 30, 7], [2, 20, 1]]


def test_tntp_comments_and_lanes(tmp_path):
    remarked = NET.replace("\t1\t3\t", "~ Capacities revised in May, by type and length\n\t1\t3\t")
    assert links_of(tmp_path, remarked, name="a.tntp").toll[1] == 7
    original = (
        "<ORIGINAL HEADER>~\tfrom\tto\tcapacity (per lane)\tlength\tfftt\tb\tpower\tspeed\ttoll\tlanes\n<END"
    )
    lanes = NET.replace("<END", original).replace("link_type", "lanes").replace("0\t1\t;", "0\t3\t;")
    assert links_of(tmp_path, lanes, name="b.tntp").capacity.tolist() == [1200.5, 2700, 36000]


def test_archives(tmp_path):
    assert (
        pp.read_demand(write(tmp_path, "od.csv.gz", gzip.compress(DEMAND.encode()))).to_numpy().tolist()
        == EXPECTED_DEMAND
    )
    contents = {
        "one": {"links.csv": LINKS},
        "tntp": {"x/a_net.tntp": NET, "x/a_trips.tntp": TRIPS},
        "gmns": {f"town/{name}": text for name, text in GMNS.items()},
    }
    for name, members in contents.items():
        with zipfile.ZipFile(tmp_path / f"{name}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for member, text in members.items():
                archive.writestr(member, text)
    for path in ("one.zip", "tntp.zip", "tntp.zip/x/a_net.tntp"):
        assert pp.read_network(tmp_path / path).links[VALUES].to_numpy().tolist() == EXPECTED_LINKS
    assert quietly(pp.read_network, tmp_path / "gmns.zip").links.free_flow_time["a"] == approx(2)
    assert pp.read_demand(tmp_path / "gmns.zip").to_numpy().tolist() == [[10, 30, 40]]
    with sqlite3.connect(tmp_path / "project.db") as database:
        database.execute("create table links (a, b)")
    with pytest.raises(pp.InputError, match="is an SQLite database"):
        pp.read_network(tmp_path / "project.db")


def test_zones_with_several_nodes(tmp_path):
    write(tmp_path, "node.csv", "node_id,zone_id\n10,1\n11,1\n20,2\n21,2")
    path = write(tmp_path, "demand.csv", "o_zone_id,d_zone_id,volume\n1,2,40\n1,1,6")
    expected = [[10, 20, 10], [10, 21, 10], [11, 20, 10], [11, 21, 10], [10, 10, 6]]
    assert pp.read_demand(path, split_zones=True).to_numpy().tolist() == expected
    weighted = pp.read_demand(path, zone_nodes={1: {10: 3, 11: 1}, 2: 21})
    assert weighted.to_numpy().tolist() == [[10, 21, 30], [11, 21, 10], [10, 10, 6]]


def test_a_long_file_is_the_same_by_either_path(tmp_path):
    """Plain rows are split a block at a time, and a single quotation mark sends them row by row."""
    trips = np.random.default_rng(0).uniform(1, 2000, (300, 300)).round(2)
    rows = [f"{o};{d};{str(t).replace('.', ',')}" for (o, d), t in np.ndenumerate(trips)]
    for last in (rows[-1], '"299"' + rows[-1][3:]):
        demand = pp.read_demand(write(tmp_path, "od.csv", "\n".join(["o;d;trips", *rows[:-1], last])))
        assert demand.demand.tolist() == trips.ravel().tolist()
    with pytest.raises(pp.InputError, match="line 90002, column demand"):
        pp.read_demand(write(tmp_path, "od.csv", "\n".join(["o;d;trips", *rows, "1;300;x"])))
