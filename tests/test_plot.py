import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_probit as pp
from tests.cases import network, pair, revenue_model, town


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_two_way_links_lie_side_by_side_with_widths_as_their_flows(ax):
    links = network(from_node=[1, 2], to_node=[2, 1], free_flow_time=1).links
    placed = pp.Network(links, pd.DataFrame({"node_id": [1, 2], "x": [0, 10], "y": 0}))
    assert pp.plot.flows(pp.ProbitSUE(placed, {(1, 2): 3, (2, 1): 1}, beta=1).solve(), ax) is ax
    back, out = (path.vertices[:, 1] for path in ax.collections[1].get_paths())
    assert out.max() < 0 < back.min()
    assert np.ptp(out) == approx(3 * np.ptp(back))


def test_maps_need_no_coordinates(ax):
    before, after = pair().solve(), pair().solve(toll={1: 2})
    assert sorted(pp.plot.change(before, after, ax).collections[1].get_array()) == approx(
        [-24.75, 24.75], abs=0.1
    )
    assert sorted(pp.plot.tolls(after).collections[1].get_array()) == [0, 2]


def test_a_curve_with_the_solvers_path(ax):
    solver = pyo.SolverFactory("probit_sqp")
    solver.solve(revenue_model(pair()))
    curve, _, end = pp.plot.objective(pair(), "revenue", ax, toll={1: [0, 2]}, path=solver.iterates).lines
    assert curve.get_ydata() == approx([0, 100], abs=0.2)
    assert end.get_xydata()[0] == approx([2.962385, 110.847373], rel=3e-3)


def test_contours_and_frontier(ax):
    pp.plot.objective(pair(), lambda found: found.links.flow[1], ax, toll={1: [0, 1, 2], 2: [0, 1]})
    assert (ax.get_xlim(), ax.get_ylabel()) == ((0, 2), "toll[2]")
    table = pd.DataFrame(
        {"revenue": [3, np.nan, 1], "time": [9, np.nan, 7], "status": ["optimal", "infeasible", "optimal"]}
    )
    assert pp.plot.frontier(table).lines[0].get_xydata().tolist() == [[3, 9], [1, 7]]


def test_a_change_within_the_noise_is_grey(ax):
    before, after = (town(25, routes="all", draws=256, seed=seed).solve() for seed in (0, 1))
    assert pp.plot.change(before, after, ax).collections[1].get_array().mask.mean() > 0.85


def test_an_area_alone_is_an_outline_with_its_price(ax):
    sue = town(25).replace(charges={"$centre$": pp.Area(town(25).network.links.cordon, 2.5)})
    pp.plot.tolls(sue.solve(), ax)
    assert len(ax.figure.axes) == 1
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$centre$: 2.5"]
    nodes = sue.network.nodes.loc[sue.network.links.query("cordon").to_node, ["x", "y"]]
    assert ax.lines[0].get_path().contains_points(nodes).all()


def test_a_change_is_drawn_with_its_scheme_its_unit_and_in_per_cent(ax):
    change = pair().solve(toll={1: 2}).change_from(pair().solve())
    pp.plot.change(change, ax, percent=True)
    assert sorted(ax.collections[1].get_array()) == approx([-33.1, 98.0], abs=0.2)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["the scheme"]
    assert "per cent" in ax.figure.axes[1].get_ylabel() and "noise" not in ax.get_title()
    assert "vehicles" in pp.plot.change(change).figure.axes[1].get_ylabel()


def test_a_change_can_be_shown_close_up(ax):
    roads = network(from_node=[1, 1, 2, 3], to_node=[2, 2, 3, 4], free_flow_time=1).links
    placed = pp.Network(roads, pd.DataFrame({"node_id": [1, 2, 3, 4], "x": [0, 1, 2, 90], "y": 0}))
    sue = pp.ProbitSUE(placed, {(1, 4): 10}, beta=1)
    assert pp.plot.change(sue.solve(), sue.solve(toll={1: 1}), ax, zoom=True).get_xlim()[1] < 10


def test_a_city_in_degrees_is_not_stretched(ax):
    roads, trips = pp.datasets.town(9)
    nodes = roads.nodes.assign(x=10.7 + roads.nodes.x / 55, y=60 + roads.nodes.y / 111)
    pp.plot.flows(pp.ProbitSUE(pp.Network(roads.links, nodes), trips, beta=0).solve(), ax)
    assert ax.get_aspect() == approx(2, rel=0.01)
    assert pp.plot.flows(town(9).solve()).get_aspect() == 1
