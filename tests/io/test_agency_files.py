"""Agencies' conventions: each is read as it was meant, or the guess is said, with what overrules it."""

import json
import warnings
from contextlib import contextmanager

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyomo_probit as pp
from pyomo_probit.cli import main
from pyomo_probit.io.text import read_text
from tests.cases import quietly
from tests.io.files import write, write_gmns

FLAGS = {  # each heading's mark of a two-way road, and of a one-way one
    "DIR": (0, 1),
    "directed": (0, 1),
    "oneway": ("no", "yes"),
    "two_way": ("true", "false"),
    "DIR_TRAVEL": ("B", "F"),
    "ONEWAY": ("", "FT"),
    "bidirectional": (2, 1),
}


@contextmanager
def heard():
    """A function that gives all the warnings so far, as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield lambda: " ".join(str(each.message) for each in caught)


def ends_of(network):
    return sorted(zip(network.links["from_node"], network.links["to_node"]))


def flagged(folder, heading, rows):
    lines = "".join(f"{tail},{head},{flag},10,1000,0.15\n" for tail, head, flag in rows)
    return write(folder, "roads.csv", f"from_node,to_node,{heading},free_flow_time,capacity,alpha\n{lines}")


@pytest.mark.parametrize("heading", FLAGS)
def test_doubled_roads_are_counted_and_the_advice_reads_them_as_meant(heading, tmp_path, capsys):
    both, one = FLAGS[heading]
    path = flagged(tmp_path, heading, [(1, 2, both), (2, 1, both), (2, 3, both), (3, 4, one)])
    with pytest.warns(pp.InputWarning, match='1 roads are doubled.*1-2.*row_per="direction"'):
        pp.read_network(path)
    with heard() as said:
        network, side_by_side = (pp.read_network(path, row_per=each) for each in ("direction", "road"))
    assert not said()
    assert ends_of(network) == [(1, 2), (2, 1), (2, 3), (3, 4)]
    assert len(side_by_side.links) == 7
    assert pp.ProbitSUE(network, {(1, 2): 2000}, beta=0).solve().links["time"][1] == pytest.approx(34)

    command = ["check", str(path), str(write(tmp_path, "trips.csv", "o,d,trips\n1,2,2000"))]
    assert main(command) == 0
    printed = capsys.readouterr()
    assert "1 roads are doubled" in printed.err and "--row-per direction" in printed.err
    assert "2 links join the same nodes as another" in printed.out
    assert main([*command, "--row-per", "direction"]) == 0
    printed = capsys.readouterr()
    assert "4 links" in printed.out and not printed.err


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from(list(FLAGS)),
    st.dictionaries(
        st.tuples(st.integers(1, 5), st.integers(1, 5)).filter(lambda ends: ends[0] != ends[1]),
        st.booleans(),
        min_size=1,
    ),
)
def test_no_road_is_ever_doubled_in_silence(tmp_path_factory, heading, rows):
    marked = [(*ends, FLAGS[heading][is_one_way]) for ends, is_one_way in rows.items()]
    with heard() as said:
        ends = ends_of(pp.read_network(flagged(tmp_path_factory.mktemp("roads"), heading, marked)))
    doubled = {frozenset(own) for own in ends if ends.count(own) > 1}
    assert f"{len(doubled)} roads are doubled" in said() if doubled else "doubled" not in said()


def test_values_for_each_direction_on_both_rows_are_doubted_too(tmp_path):
    path = write(tmp_path, "roads.csv", "a,b,time,AB_CAP,BA_CAP,alpha\n1,2,5,900,700,1\n2,1,5,700,900,1")
    with pytest.warns(pp.InputWarning, match="1 roads are doubled"):
        pp.read_network(path)
    assert pp.read_network(path, row_per="direction").links["capacity"].tolist() == [900, 700]


def with_modes(folder, *modes):
    rows = "".join(f'{number},1,2,{5 / number},"{own}"\n' for number, own in enumerate(modes, 1))
    return write(folder, "roads.csv", f"link_id,from_node,to_node,free_flow_time,modes\n{rows}")


def test_cars_keep_off_a_tram_line(tmp_path):
    network = quietly(pp.read_network, with_modes(tmp_path, "car", "tram", "Tram", "bus tram"))
    assert network.links.index.tolist() == [1]


def test_mode_letters_are_a_guess_that_is_said(tmp_path, capsys):
    path = with_modes(tmp_path, "ab", "hb", "H", "bus", "", "car,x")
    with pytest.warns(pp.InputWarning, match="letters, of which a is taken for cars.*car_modes="):
        pp.read_network(path)
    with heard() as said:
        assert pp.read_network(path, car_modes="h").links.index.tolist() == [2, 5]
        assert pp.read_network(path, car_modes=["H", "s", "Car"]).links.index.tolist() == [3, 5, 6]
    assert "car_modes" not in said()
    assert (
        main(["check", str(path), str(write(tmp_path, "t.csv", "o,d,trips\n1,2,9")), "--car-modes", "h"]) == 0
    )
    assert "2 links," in capsys.readouterr().out


ROADS = "from_node,to_node,free_flow_time\n7,8,1\n8,9,1\n8,6,1\n6,9,1"


def turns_from(folder, text):
    return pp.read_network(write(folder, "roads.csv", ROADS), turns=write(folder, "turns.pen", text)).turns


def test_visum_bans_a_turn_by_leaving_its_systems_blank(tmp_path):
    turns = quietly(turns_from, tmp_path, "FROMNODENO;VIANODENO;TONODENO;TSYSSET\n7;8;9;\n7;8;6;CAR")
    assert turns["banned"].tolist() == [True, False]


@pytest.mark.parametrize(
    "text",
    [
        "7 8 9 1 -1 ;no left from A to B\n7 8 6 1 0.5",
        "; no left from A to B\n7 8 9 1 -1\n7 8 6 1 0.5",
        "7 8 9 1 -1 ; 2030 only\n7,8,6,1,0.5;30 seconds".replace(",", " "),
        "7,8,9,1,-1;2030 only\n7,8,6,1,0.5",
    ],
)
def test_cubes_comments(text, tmp_path):
    turns = quietly(turns_from, tmp_path, text)
    assert turns["banned"].tolist() == [True, False]
    assert turns["free_flow_time"].tolist() == [0, 0.5]


def test_a_turn_in_two_of_cubes_sets_takes_the_worse(tmp_path):
    with pytest.warns(pp.InputWarning, match="2 rows repeat a turn in another set"):
        turns = turns_from(tmp_path, "7 8 9 1 2\n7 8 9 2 -1\n7 8 6 1 0.5\n7 8 6 2 0.25")
    assert turns["banned"].tolist() == [True, False]
    assert turns["free_flow_time"].tolist() == [0, 0.5]


@pytest.mark.parametrize("kind", "IKL")
def test_visums_binary_matrix_is_named(kind, tmp_path):
    with pytest.raises(pp.InputError, match="Visum's own format"):
        pp.read_demand(write(tmp_path, "trips.mtx", b"\x03\x00$B" + kind.encode() + bytes(range(40))))


def layer(folder, lines, crs=32631, name="roads.gpkg", **columns):
    shapes = gpd.GeoSeries.from_wkt(lines, crs=crs)
    gpd.GeoDataFrame({"speed (km/h)": [60] * len(lines)} | columns, geometry=shapes).to_file(folder / name)
    return folder / name


@pytest.mark.parametrize(
    "parts",
    [
        "(500000 0, 500500 0), (501000 0, 500500 0)",
        "(500500 0, 501000 0), (500000 0, 500500 0)",
        "(500000 0, 500500 0), (501000 0, 501500 0)",
        "(501000 0, 501500 0), (500000 0, 500250 0, 500500 0)",
    ],
)
def test_a_line_in_parts_is_as_long_as_they_are(parts, tmp_path):
    text = f"MULTILINESTRING ({parts})"
    network = quietly(pp.read_network, layer(tmp_path, [text], A=[1], B=[2]))
    assert network.links["length"][1] == pytest.approx(1)
    link = f'link_id,from_node_id,to_node_id,length,free_speed,geometry\n1,10,20,,60,"{text}"'
    folder = write_gmns(tmp_path, link=link, config="long_length,speed,crs\nkm,kph,32631")
    assert quietly(pp.read_network, folder).links["length"][1] == pytest.approx(1)


@pytest.mark.parametrize("crs", [27572, 4807, 2154])
def test_a_system_whose_angles_are_grads(crs, tmp_path):
    end = pyproj.Geod(ellps="WGS84").fwd(2.3, 46.8, 40, 1000)[:2]
    place = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    line = "LINESTRING ({} {}, {} {})".format(*place(2.3, 46.8), *place(*end))
    network = quietly(pp.read_network, layer(tmp_path, [line], crs, A=[1], B=[2]))
    assert network.links["length"][1] == pytest.approx(1, rel=2e-3)


def features(folder, ids, **properties):
    listed = [
        {
            "type": "Feature",
            **({} if own is None else {"id": own}),
            "geometry": {"type": "LineString", "coordinates": [[at / 100, 0], [(at + 1) / 100, 0]]},
            "properties": {"fromNode": at, "toNode": at + 1} | (properties or {"time": 1}),
        }
        for at, own in enumerate(ids)
    ]
    return write(folder, "roads.geojson", json.dumps({"type": "FeatureCollection", "features": listed}))


@pytest.mark.parametrize(
    "ids", [[3, 1, 2], [2, 0, 1], [0, 1, 2], [70, 10**12, 4], [5, -4, 2], ["c", "a", "b"]]
)
def test_features_keep_their_ids(ids, tmp_path):
    links = quietly(pp.read_network, features(tmp_path, ids)).links
    assert links.loc[ids, "from_node"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("ids", [[3, None, 2], [5, 5, 2]])
def test_features_ids_that_cannot_serve_are_doubted(ids, tmp_path):
    with pytest.warns(pp.InputWarning, match="numbered in their order.*missing or repeated"):
        assert pp.read_network(features(tmp_path, ids)).links["from_node"].tolist() == [0, 1, 2]


def test_a_geopackages_fid_can_be_the_id(tmp_path):
    lines = [f"LINESTRING (500000 {at}, 501000 {at})" for at in range(3)]
    path = layer(tmp_path, lines, fid=[30, 10, 20], A=[1, 2, 3], B=[2, 3, 4])
    with pytest.warns(pp.InputWarning, match="columns={'link_id': 'fid'}"):
        pp.read_network(path)
    links = quietly(pp.read_network, path, columns={"link_id": "fid"}).links
    assert links["from_node"].to_dict() == {30: 1, 10: 2, 20: 3}


@pytest.mark.parametrize("by", ["height", "level"])
def test_a_bridge_is_not_joined_to_the_road_below(by, tmp_path):
    ends = [(-1, 0, 0, 0, 0, 0.1), (0, 0, 0, 1, 0, 0), (0, -1, 0, 0, 0, 6), (0, 0, 6, 0, 1, 0)]
    form = "LINESTRING Z ({} {} {}, {} {} {})" if by == "height" else "LINESTRING ({0} {1}, {3} {4})"
    levels = {"T_ZLEV": [0, 0, 1, 0], "F_ZLEV": [0, None, 0, 1]} if by == "level" else {}
    path = layer(tmp_path, [form.format(*own) for own in ends], time=1, **levels)
    nodes = write(tmp_path, "points.csv", "node_id,x,y\nmiddle,0,0")
    with pytest.warns(pp.InputWarning, match="in 1 places lines end above each other"):
        links = pp.read_network(path, nodes=nodes).links
    assert links["to_node"][1] == links["from_node"][2] == "middle"
    assert links["to_node"][3] == links["from_node"][4] != "middle"


@pytest.mark.parametrize(
    ("properties", "minutes"),
    [
        ({"maxSpeed": 10, "numLanes": 2, "element": "edge"}, 1113.2 / 600),
        ({"maxSpeed": 13.89}, 1113.2 / 13.89 / 60),
        ({"maxSpeed": 50}, 1.1132 / 50 * 60),
    ],
)
def test_sumos_speeds_are_in_metres_a_second(properties, minutes, tmp_path):
    path = features(tmp_path, [None], **properties)
    with pytest.warns(pp.InputWarning, match="speed in .*unless speed_unit="):
        assert pp.read_network(path).links["free_flow_time"][1] == pytest.approx(minutes, rel=1e-4)
    stated = quietly(pp.read_network, path, speed_unit="mph").links["free_flow_time"][1]
    assert stated == pytest.approx(60 * 1113.2 / 1609.344 / properties["maxSpeed"], rel=1e-4)


GMNS_LINKS = "link_id,from_node_id,to_node_id,length,free_speed,capacity,lanes,allowed_uses\n"


def test_a_road_with_no_lanes_is_closed(tmp_path):
    folder = write_gmns(tmp_path, link=f"{GMNS_LINKS}1,10,20,900,60,900,2,auto\n2,20,30,900,60,900,0,auto")
    plain = write(tmp_path, "r.csv", "a,b,time,capacity per lane,lanes\n1,2,1,900,2\n2,3,1,900,0")
    for path in (folder, plain):
        with pytest.warns(pp.InputWarning, match="1 links are left out, having no lanes"):
            assert pp.read_network(path).links["capacity"].tolist() == [1800]


@pytest.mark.parametrize("capacity", ["", "900"])
def test_the_warning_says_how_to_keep_connectors(capacity, tmp_path, capsys):
    folder = write_gmns(tmp_path, link=f"{GMNS_LINKS}1,10,20,900,60,{capacity},0,\n2,20,30,900,60,900,2,")
    assert main(["check", str(folder), str(folder)]) == 2
    assert "--keep-connectors" in capsys.readouterr().err
    assert main(["check", str(folder), str(folder), "--keep-connectors"]) == 0
    assert quietly(pp.read_network, folder, keep_connectors=True).links.index.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "settings.csv",
            "number_of_iterations,demand_period_starting_hours,demand_period_ending_hours\n9,7,{}",
        ),
        ("settings.csv", "[demand_period],demand_period,time_period\n,AM,0700_{:02}00"),
        ("settings.yml", "demand_periods:\n  - period: AM\n    time_period: 0700-{:02}00"),
    ],
)
def test_settings_that_give_three_hours(name, text, tmp_path):
    for end, is_said in ((10, True), (8, False)):
        write(write_gmns(tmp_path), name, text.format(end))
        with heard() as said:
            pp.read_network(tmp_path)
        assert (
            ("3 hours, but capacities are for one hour" in said())
            == ("settings" in said().replace(str(tmp_path), ""))
            == is_said
        )


@pytest.mark.parametrize(
    "names",
    [
        ("Bus", "bus"),
        ("M\u00e9tro", "Me\u0301tro"),
        ("M\u00e9tro", "M\u00c3\u00a9tro"),
        ("park_ride", "park ride"),
    ],
)
def test_labels_that_differ_only_in_spelling(names):
    network, trips = pp.datasets.town(9)
    modes = trips.head(2).assign(mode=names)
    with pytest.warns(pp.InputWarning, match="modes differ only in spelling"):
        pp.ProbitSUE(network, trips, beta=0).with_choices(mode=0.04, other_modes=modes)
    with pytest.warns(pp.InputWarning, match="classes differ only in spelling"):
        pp.ProbitSUE(network, trips.head(2).assign(user_class=names), beta=0)
    with pytest.warns(pp.InputWarning, match="nodes differ only in spelling"):
        pp.Network(
            pd.DataFrame({"from_node": ["x", names[0]], "to_node": [names[1], "y"], "free_flow_time": 1})
        )


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_is_read_whatever_its_encoding_and_however_little_of_it_is_words(encoding, tmp_path):
    random = np.random.default_rng(0)
    cells = ["1", "2.5", "-", "#N/A", "Café", "Straße", "€", "A1", "±3°", "«é»", "ÀÖ", "", "%", "n°", "x_y"]
    for _ in range(150):
        mark, shape = random.choice([",", ";", "\t", "|"]), random.integers(1, 7, 2)
        rows = [["o", "d", "trips"], *random.choice(random.choice(cells, 4), shape).tolist(), ["1", "2", "3"]]
        text = "\n".join(mark.join(row) for row in rows)
        assert quietly(read_text, write(tmp_path, "t.csv", text.encode(encoding)), None) == text


@pytest.mark.parametrize("other", ["streetcar", "cable car", "rail car", "coach", "no car", "light rail"])
@pytest.mark.parametrize(("cars", "cell"), [(["c"], "cb"), (["car"], "car+bus"), (["a"], "a")])
def test_stated_modes_open_no_other_word(other, cars, cell, tmp_path):
    assert quietly(
        pp.read_network, with_modes(tmp_path, cell, other), car_modes=cars
    ).links.index.tolist() == [1]


def test_a_tram_line_among_the_kinds_of_link_is_doubted_and_the_advice_closes_it(tmp_path):
    path = write(
        tmp_path, "l.csv", "from_node,to_node,free_flow_time,delay,link_type\n1,2,5,0,road\n1,2,2,0,tram"
    )
    with pytest.warns(pp.InputWarning, match="1 links whose link_type is tram"):
        pp.read_network(path)
    assert len(quietly(pp.read_network, path, columns={"modes": "link_type"}, car_modes="road").links) == 1


def test_a_column_may_be_named_by_a_synonym(tmp_path):
    path = write(tmp_path, "l.csv", "from_node,to_node,free_flow_time,delay,Einbahn\n1,2,2,0,yes\n2,3,2,0,no")
    assert len(pp.read_network(path, columns={"oneway": "Einbahn"}).links) == 3


def test_speed_limits_under_sumos_heading_are_not_its_metres_a_second(tmp_path):
    path = write(tmp_path, "l.csv", "from_node,to_node,length,maxSpeed\n1,2,2,32.2\n2,3,2,40")
    assert quietly(pp.read_network, path, speed_unit="kph").links.free_flow_time[2] == pytest.approx(3)


@pytest.mark.parametrize(
    "data", [b"\xef\xbb\xbffrom_node,to_node,time\n1,2,\xe9\n", b"from_node,to_node,time\n1,2,\x81 \n"]
)
def test_bytes_of_another_code_page_are_refused_with_their_line(data, tmp_path):
    (tmp_path / "l.csv").write_bytes(data)
    with pytest.raises(pp.InputError, match=r"line 2: .*encoding="):
        pp.read_network(tmp_path / "l.csv")
