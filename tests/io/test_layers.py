"""GIS layers, written by GDAL, against the same links in their own files."""

import json
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pyomo.environ as pyo
import pytest
import shapely
from pytest import approx

import pyomo_probit as pp
from pyomo_probit.cli import main
from tests.cases import city, data, quietly, solve
from tests.io.files import write
from tests.io.test_formats import omx

pytestmark = pytest.mark.filterwarnings(
    "ignore:Column names longer", "ignore:Normalized/laundered", "ignore:'crs' was not"
)
FORMATS = "shp", "dbf", "gpkg", "geojson"
METRES = "EPSG:32631"
CORNERS = {1: (500_000, 0), 2: (503_000, 0), 3: (503_000, 4000)}


def roads(crs=METRES, **columns):
    """Three sides of a triangle, of 3, 4 and 5 km."""
    ends = [(1, 2), (2, 3), (1, 3)]
    lines = [shapely.LineString([CORNERS[tail], CORNERS[head]]) for tail, head in ends]
    given = {"A": [1, 2, 1], "B": [2, 3, 3], "capacity": 900, "speed_kph": 60} | columns
    given = {name: cells for name, cells in given.items() if cells is not None}
    return gpd.GeoDataFrame(given, range(3), geometry=lines, crs=METRES).to_crs(crs)


def saved(layer, folder, form, name="roads"):
    layer.to_file(folder / f"{name}.{'shp' if form == 'dbf' else form}")
    return folder / f"{name}.{form}"


def by_ends(network, column):
    return network.links.set_index(["from_node", "to_node"])[column].to_dict()


def as_layer(network):
    links = network.links.drop(columns="geometry", errors="ignore").reset_index()
    places = network.nodes.reindex(columns=["x", "y"])
    places = places.fillna(
        pd.DataFrame(np.random.default_rng(0).random(places.shape), places.index, ["x", "y"])
    )
    ends = np.stack([places.loc[links[end]] for end in ("from_node", "to_node")], axis=1)
    return gpd.GeoDataFrame(links, geometry=shapely.linestrings(ends))


def lima():
    folder = data("gmns", "Lima")
    return quietly(pp.read_network, folder, length_unit="foot", turns=False), quietly(pp.read_demand, folder)


@pytest.mark.parametrize(
    "name", ["Anaheim", *(pytest.param(each, marks=pytest.mark.slow) for each in ("ChicagoSketch", "Lima"))]
)
def test_a_city_has_the_same_equilibrium_in_each_format(name, tmp_path):
    network, trips = lima() if name == "Lima" else city(name)

    def flow(links):
        return quietly(quietly(pp.ProbitSUE, links, trips, beta=0.3).solve).links.flow

    own = flow(network)
    for form in FORMATS:
        read = quietly(
            pp.read_network, saved(as_layer(network), tmp_path, form), no_through=network.no_through
        )
        assert read.links.free_flow_time.to_numpy() == approx(network.links.free_flow_time, abs=1e-12)
        assert flow(read).to_dict() == approx(own.to_dict(), rel=1e-3, abs=1e-4 * own.max())


@pytest.mark.parametrize("crs", [METRES, "EPSG:4326", "EPSG:3857"])
@pytest.mark.parametrize("form", ["shp", "gpkg", "geojson"])
def test_lines_give_lengths_and_places_and_keep_their_system(form, crs, tmp_path):
    layer = roads(crs)
    network = quietly(pp.read_network, saved(layer, tmp_path, form))
    assert network.links.free_flow_time.tolist() == approx([3, 4, 5], rel=0.01)
    assert network.nodes.loc[3, ["x", "y"]].tolist() == approx(layer.geometry[2].coords[-1])
    found = pp.ProbitSUE(network, {(1, 3): 500}, beta=0.3).solve()
    found.to_gpkg(tmp_path / "out.gpkg")
    back = gpd.read_file(tmp_path / "out.gpkg")
    assert back.crs == layer.crs
    assert back.geometry.geom_equals_exact(layer.geometry, 1e-6).all()
    assert back.flow.tolist() == found.links.flow.tolist()


@pytest.mark.parametrize(
    ("columns", "links"),
    [
        ({"Dir": [0, 1, -1]}, {(1, 2), (2, 1), (2, 3), (3, 1)}),
        ({"ONEWAY": ["", "FT", "TF"]}, {(1, 2), (2, 1), (2, 3), (3, 1)}),
        ({"oneway": ["B", "F", "T"]}, {(1, 2), (2, 1), (2, 3), (3, 1)}),
        ({"ONEWAY": ["N", "FT", "TF"]}, {(2, 3), (3, 1)}),
    ],
)
def test_direction_codes(columns, links, tmp_path):
    network = quietly(pp.read_network, saved(roads(**columns), tmp_path, "shp"))
    assert set(by_ends(network, "capacity")) == links
    for row in network.links.itertuples():
        assert shapely.from_wkt(str(row.geometry)).coords[0] == approx(CORNERS[row.from_node])


def test_a_value_for_each_direction_under_ten_letter_names(tmp_path):
    layer = roads(
        capacity=None, speed_kph=None, Dir=0, AB_CAPACITY=[1, 2, 3], BA_CAPACITY=[4, 5, 6], free_flow_time=7.0
    )
    network = quietly(pp.read_network, saved(layer, tmp_path, "shp"))
    assert by_ends(network, "capacity") == {(1, 2): 1, (2, 3): 2, (1, 3): 3, (2, 1): 4, (3, 2): 5, (3, 1): 6}
    assert set(network.links.free_flow_time) == {7}


def test_visums_columns_for_the_way_back(tmp_path):
    layer = roads(A=None, B=None, capacity=None, speed_kph=None).assign(
        NO=[7, 8, 9], FROMNODENO=[1, 2, 1], TONODENO=[2, 3, 3], CAPPRT=900, V0PRT="60km/h", LENGTH="2.000km"
    )
    layer = layer.assign(R_NO=layer.NO, R_TONODENO=layer.FROMNODENO, R_CAPPRT=700, R_V0PRT="30km/h")
    network = quietly(pp.read_network, saved(layer, tmp_path, "shp"))
    assert (by_ends(network, "capacity")[2, 1], by_ends(network, "capacity")[1, 2]) == (700, 900)
    assert sorted(network.links.free_flow_time) == approx([2] * 3 + [4] * 3)


def test_two_names_that_were_cut_alike_are_a_question(tmp_path):
    path = saved(roads(speed_kph=None, free_flow_speed=60, free_flow_time=2), tmp_path, "shp")
    with pytest.raises(pp.InputError, match="ten letters"):
        pp.read_network(path)


def test_lines_with_no_nodes_are_joined_at_their_ends(tmp_path):
    with pytest.warns(pp.InputWarning, match="3 lines are joined at 3 ends"):
        network = pp.read_network(saved(roads(A=None, B=None), tmp_path, "gpkg"))
    assert network.links.to_node.iloc[0] == network.links.from_node.iloc[1]
    points = gpd.GeoDataFrame(
        {"node_id": [1, 3]}, geometry=shapely.points([CORNERS[1], CORNERS[3]]), crs=METRES
    )
    named = quietly(pp.read_network, tmp_path / "roads.gpkg", nodes=saved(points, tmp_path, "shp", "zones"))
    assert quietly(pp.ProbitSUE, named, {(1, 3): 10}, beta=0).solve().links.flow.tolist() == [0, 0, 10]


def test_a_link_with_no_line(tmp_path):
    layer = roads().set_geometry([None, *roads().geometry[1:]])
    with pytest.raises(pp.InputError, match="row 1: the link has no line"):
        pp.read_network(saved(layer, tmp_path, "shp"))
    assert len(quietly(pp.read_network, saved(layer.assign(time=2), tmp_path, "gpkg")).links) == 3


def test_a_geodataframe_reads_as_its_file(tmp_path):
    layer = roads(Dir=[0, 1, -1])
    direct, read = quietly(pp.Network, layer), quietly(pp.read_network, saved(layer, tmp_path, "gpkg"))
    assert by_ends(direct, "free_flow_time") == by_ends(read, "free_flow_time")
    plain = pp.Network(layer[["geometry"]].assign(from_node=[1, 2, 1], to_node=[2, 3, 3], free_flow_time=1))
    assert plain.links.length.tolist() == approx([3, 4, 5], rel=0.01)


@pytest.mark.parametrize("part", ["dbf", "shx"])
def test_a_missing_part(part, tmp_path):
    path = saved(roads(), tmp_path, "shp")
    path.with_suffix(f".{part}").unlink()
    with pytest.raises(pp.InputError, match=rf"no roads\.{part} beside it.*copy them all"):
        pp.read_network(path)


@pytest.mark.parametrize("part", ["shp", "shx", "dbf", "gpkg", "geojson"])
def test_a_file_that_is_cut_short(part, tmp_path):
    path = saved(roads(), tmp_path, part if part.startswith("g") else "shp")
    damaged = path.with_suffix(f".{part}")
    damaged.write_bytes(damaged.read_bytes()[: damaged.stat().st_size * 9 // 10 if part != "gpkg" else 9000])
    with pytest.raises(pp.InputError, match=r"(?i)roads\..*damaged.*export it again"):
        pp.read_network(path)


@pytest.mark.parametrize("shapes", [lambda lines: lines.centroid, lambda lines: lines.buffer(5)])
def test_points_and_polygons(shapes, tmp_path):
    with pytest.raises(pp.InputError, match=r"(?i)(point|polygon).*lines"):
        pp.read_network(saved(roads().set_geometry(shapes(roads())), tmp_path, "gpkg"))


def test_several_layers(tmp_path):
    for name, capacity in (("today", 900), ("future", 1800)):
        roads(capacity=capacity).to_file(path := tmp_path / "city.gpkg", layer=name)
    with pytest.raises(pp.InputError, match=r"several layers.*today.*future.*layer="):
        pp.read_network(path)
    with pytest.raises(pp.InputError, match="no layer 'past'"):
        pp.read_network(path, layer="past")
    assert set(quietly(pp.read_network, path, layer="future").links.capacity) == {1800}


def test_a_missing_extra(tmp_path, monkeypatch):
    path = saved(roads(), tmp_path, "gpkg")
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(ImportError, match=r"\[gis\]"):
        pp.read_network(path)


def test_gdal_sees_no_file_that_points_to_another(tmp_path, monkeypatch):
    source = saved(roads(), tmp_path, "geojson")
    linked = json.loads(source.read_text()) | {"crs": {"type": "link", "properties": {"href": "roads.prj"}}}
    virtual = f"<OGRVRTDataSource><OGRVRTLayer name='a'><SrcDataSource>{source}</SrcDataSource></OGRVRTLayer>"
    monkeypatch.setattr(pyogrio, "list_layers", lambda path: pytest.fail("GDAL was asked"))
    for name, content in (("a.geojson", json.dumps(linked)), ("a.gpkg", virtual), ("a.shp", virtual)):
        with pytest.raises(pp.InputError, match=name):
            pp.read_network(write(tmp_path, name, content))


def test_a_city_of_two_way_links_and_several_classes_reaches_a_design(tmp_path, capsys):
    network, trips = pp.datasets.town(16)
    links = as_layer(network).query("from_node < to_node").set_crs(METRES)
    layer = links[["geometry"]].assign(ID=links.link_id, A=links.from_node, B=links.to_node, Dir=0)
    layer = layer.assign(AB_TIME=links.free_flow_time, BA_TIME=links.free_flow_time)
    path = saved(layer.assign(AB_CAPACITY=links.capacity, BA_CAPACITY=links.capacity), tmp_path, "gpkg")
    matrix = trips.pivot_table("demand", "origin", "destination").fillna(0)
    matrices = omx(tmp_path / "a.omx", {"car": 0.9 * matrix, "lorry": 0.05 * matrix}, {"zone": matrix.index})

    classes = {"car": pp.UserClass(), "lorry": pp.UserClass(pce=2)}
    demand = pp.read_demand(matrices, classes=list(classes)).query("origin != destination")
    sue = pp.ProbitSUE(pp.read_network(path), demand, beta=0.3, classes=classes)
    assert len(sue.network.links) == len(network.links)
    tolled = sue.solve().links.marginal_delay.idxmax()
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=[tolled])
    m.time = pyo.Objective(expr=m.sue.total_time)
    solve(m)
    assert m.time() < sue.solve().total_time

    options = f"--beta 0.3 --classes car lorry --user-class lorry pce=2 --toll {tolled}".split()
    assert main(["design", str(path), str(matrices), *options, "--out", str(tmp_path / "out")]) == 0
    found = pd.read_csv(tmp_path / "out" / "links.csv")
    assert found.toll.max() == approx(m.sue.toll[tolled].value, rel=0.01)
