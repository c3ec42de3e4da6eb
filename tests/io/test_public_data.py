"""Every public data set is read, or refused for a true reason."""

import networkx as nx
import pandas as pd
import pytest
from pytest import approx

import pyomo_probit as pp
from tests.cases import city, data, design_case, imbalance, quietly, tntp

SHARED = ["from_node", "to_node", "free_flow_time", "capacity", "b", "power", "length"]


@pytest.mark.parametrize(
    ("name", "links", "closed", "trips"),
    [
        ("SiouxFalls", 76, 0, 360_600),
        ("Anaheim", 914, 38, 104_694.4),
        ("Winnipeg", 2836, 147, 64_784),
        ("ChicagoSketch", 2950, 0, 1_260_907.44),
        ("Braess", 5, 0, 6),
    ],
)
def test_tntp(name, links, closed, trips):
    network = pp.read_network(tntp(name, "net"))
    assert (len(network.links), len(network.no_through)) == (links, closed)
    assert pp.read_demand(tntp(name, "trips")).demand.sum() == approx(trips)


def test_munich_is_refused_at_its_first_infinite_time():
    with pytest.raises(pp.InputError, match="line 1345, column free_flow_time: found 'inf'"):
        pp.read_network(tntp("munich", "net"))
    assert "inf" in tntp("munich", "net").read_text().splitlines()[1344]
    assert pp.read_demand(tntp("munich", "trips")).demand.sum() == approx(2_264_377.3)


def test_sioux_falls_is_the_same_from_every_source():
    network, demand = city("SiouxFalls")
    graph = nx.from_pandas_edgelist(network.links.reset_index(), "from_node", "to_node", True, nx.DiGraph)
    for other in (pp.read_network(data("gmns", "Sioux_Falls")), pp.Network.from_networkx(graph)):
        pd.testing.assert_frame_equal(other.links[SHARED], network.links[SHARED])
    for path in (data("gmns", "Sioux_Falls"), data("omx", "SiouxFalls.omx")):
        pd.testing.assert_frame_equal(pp.read_demand(path), demand)


def test_the_other_gmns_folders():
    assert len(quietly(pp.read_network, data("gmns", "Arlington_Signals")).links) == 10
    folder = data("gmns", "Two_Corridor")
    found = pp.ProbitSUE(quietly(pp.read_network, folder), pp.read_demand(folder), beta=0).solve()
    assert found.links.time[[1, 2]].sum() == approx(found.links.time[[3, 4]].sum())


def test_lima():
    folder = data("gmns", "Lima")
    with pytest.warns(pp.InputWarning) as said:
        pp.read_network(folder)
    assert "implausible" in str(said[0].message)
    network = quietly(pp.read_network, folder, length_unit="foot")
    assert network.links.free_flow_time["1 100002"] == approx(60 * 277 / 5280 / 25)
    with pytest.warns(pp.InputWarning, match="no single node to zones"):
        demand = pp.read_demand(folder)
    assert imbalance(quietly(pp.ProbitSUE, network, demand, beta=0).solve(tolerance=1e-4)) < 1e-9


@pytest.mark.parametrize(("name", "options"), [("test_omx", {}), ("no_index", {"zones": range(10)})])
def test_omx_files_with_several_matrices(name, options):
    with pytest.raises(pp.InputError, match="m1, m2, m3"):
        pp.read_demand(data("omx", f"{name}.omx"))
    assert len(pp.read_demand(data("omx", f"{name}.omx"), matrix="m2", **options)) > 0


@pytest.mark.parametrize(("name", "links"), [("harker_friesz", 16), ("nine_node", 18), ("sioux_falls", 76)])
def test_design_tables(name, links):
    assert len(design_case(name)[0].links) == links
