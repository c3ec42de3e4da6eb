import networkx as nx
import numpy as np
import pandas as pd
import pytest

import pyomo_probit as pp
from tests.cases import network

LINKS = {"from_node": [1, 2], "to_node": [2, 3], "free_flow_time": [1, 2], "capacity": [9, 9], "b": 0.15}


@pytest.mark.parametrize("column", ["free_flow_time", "capacity", "b", "power", "variance", "length", "toll"])
@pytest.mark.parametrize("value", [np.nan, np.inf, -1, "many"])
def test_a_bad_value_names_its_link_and_column(column, value):
    with pytest.raises(pp.InputError, match=f"Link B: {column} is {value}"):
        network(**LINKS | {"link_id": ["A", "B"], column: [1, value]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"link_id": [1, 1.0]}, "same link_id"),
        ({"to_node": [2, None]}, "Link 2: to_node is missing"),
        ({"delay": 1}, "both b and delay"),
        ({"capacity": [1, 0]}, "Link 2: capacity is 0"),
    ],
)
def test_a_bad_table(change, message):
    with pytest.raises(pp.InputError, match=message):
        network(**LINKS | change)


def test_bad_nodes():
    with pytest.raises(pp.InputError, match="Link 2: node 3 is not in the node table"):
        pp.Network(pd.DataFrame(LINKS), pd.DataFrame({"node_id": [1, 2]}))
    with pytest.raises(pp.InputError, match="no_through lists node 9"):
        pp.Network(pd.DataFrame(LINKS), no_through=[9])
    with pytest.raises(pp.InputError, match="no column free_flow_time"):
        network(from_node=[1], to_node=[2])


def test_a_default_is_announced():
    with pytest.warns(pp.InputWarning, match="b = 0.15 and power = 4"):
        assert network(from_node=[1], to_node=2, free_flow_time=1, capacity=5).links.b[1] == 0.15


def test_a_network_cannot_be_changed_through_its_tables():
    table = pd.DataFrame(LINKS).assign(name=["High St", "Low St"])
    built = pp.Network(table)
    table.loc[0, "capacity"] = 0
    handed_out = built.links
    handed_out.loc[1, "capacity"] = 0
    assert built.links.loc[1, ["capacity", "name"]].tolist() == [9, "High St"]


def test_networkx_round_trip():
    links, _ = pp.datasets.town(9)
    doubled = pd.concat([links.links, links.links.iloc[:2].set_axis(pd.Index([90, 80], name="link_id"))])
    original = pp.Network(doubled, links.nodes, no_through=[2])
    back = pp.Network.from_networkx(original.to_networkx())
    pd.testing.assert_frame_equal(back.links, original.links, check_like=True)
    pd.testing.assert_frame_equal(back.nodes, original.nodes)
    assert back.links.index.equals(original.links.index)
    assert back.no_through == (2,)


@pytest.mark.parametrize(
    ("kind", "links"), [(nx.DiGraph, 1), (nx.Graph, 2), (nx.MultiDiGraph, 2), (nx.MultiGraph, 4)]
)
def test_every_kind_of_graph(kind, links):
    graph = kind()
    graph.add_edges_from([("a", "b", {"free_flow_time": 1})] * 2)
    assert len(pp.Network.from_networkx(graph).links) == links


def test_an_osmnx_graph():
    graph = nx.MultiDiGraph(crs="epsg:4326")
    graph.add_nodes_from([(2**40, {"x": 1.0, "y": 2.0}), (7, {"x": 1.5, "y": 2.0})])
    graph.add_edge(
        2**40, 7, osmid=[1, 2], travel_time=90, length=800, lanes="2", highway=["primary", "trunk"]
    )
    graph.add_edge(7, 2**40, osmid=3, travel_time=60, length=800, toll="yes")
    attributes = {
        "free_flow_time": "travel_time",
        "capacity": lambda edge: 900 * int(edge.get("lanes", 1)),
        "b": 0.15,
    }
    with pytest.warns(pp.InputWarning, match="toll_tag"):
        links = pp.Network.from_networkx(graph, attributes).links
    assert links[["free_flow_time", "capacity"]].to_numpy().tolist() == [[90, 1800], [60, 900]]
    with pytest.raises(pp.InputError, match="has no free_flow_time"), pytest.warns(pp.InputWarning):
        pp.Network.from_networkx(graph)


@pytest.mark.parametrize("nodes", [4, 5, 30, 101])
def test_the_town_is_seeded_connected_and_of_the_size_asked_for(nodes):
    links, demand = pp.datasets.town(nodes, seed=3)
    assert nx.is_strongly_connected(links.to_networkx())
    assert len(links.nodes[["x", "y"]].dropna()) == nodes
    assert demand.equals(pp.datasets.town(nodes, seed=3)[1])
    assert not demand.equals(pp.datasets.town(nodes, seed=4)[1])
