import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomo_probit as pp
from tests.cases import error, network, pair, quietly, series


@pytest.fixture(scope="module", params=[{"beta": 0.3}, {"beta": 0.3, "routes": "all"}, {"beta": 0}], ids=str)
def tolled(request):
    links, demand = pp.datasets.town(16)
    return pp.ProbitSUE(links, demand.assign(no_travel_cost=15.0), **request.param).solve(toll={5: 1.5})


def test_skims_add_up_to_the_totals(tolled):
    totals = tolled.skims().fillna(0).mul(tolled.od.trips, axis=0).sum()
    assert totals.time == approx(tolled.total_time, rel=1e-5)
    assert totals.toll == approx(tolled.revenue, rel=1e-5)
    assert totals.distance == approx(tolled.links.flow @ tolled.network.links.length, rel=1e-5)


def test_select_link_adds_up_to_the_links_flow(tolled):
    flows = tolled.links.flow[[5, 8]].tolist()
    assert tolled.select_link([5, 8]).sum().tolist() == approx(flows, rel=1e-5)
    assert np.diag(tolled.select_link([5, 8], by="link").loc[[5, 8]]).tolist() == approx(flows, rel=1e-5)


def test_select_link_agrees_with_the_route_table_on_both_loadings():
    listed, unlisted = (
        pp.ProbitSUE(*pp.datasets.town(16), beta=0.3, routes=routes).solve() for routes in ("generate", "all")
    )
    using = listed.routes[[5 in route for route in listed.routes.links]]
    expected = using.explode("links").groupby("links").flow.sum().reindex(listed.links.index, fill_value=0)
    assert listed.select_link(5, by="link")[5].tolist() == approx(expected.tolist(), abs=1e-9)
    assert error(unlisted.select_link(5, by="link")[5], expected) < 0.02
    with pytest.raises(pp.InputError, match="without listing routes"):
        _ = unlisted.routes


@pytest.mark.parametrize(
    ("nodes", "ids"),
    [
        ([10, 500], [7, 3]),
        ([2**53 + 1, 2**53 + 2], [2**70, 2**70 + 1]),
        (["Old Town", "01"], ["A 1", 2]),
        ([(0, 0), (0, 1)], [1, 2]),
    ],
)
def test_labels_come_back_as_given(nodes, ids):
    links = network(
        link_id=ids,
        from_node=[nodes[0]] * 2,
        to_node=[nodes[1]] * 2,
        free_flow_time=[10, 12],
        variance=[4, 5],
    )
    found = pp.ProbitSUE(links, {tuple(nodes): 100}).solve(toll={ids[0]: 2})
    assert found.links.flow.to_dict() == approx(dict.fromkeys(ids, 50), abs=0.1)
    assert found.od.index.tolist() == [tuple(nodes)]
    assert found.sensitivity(toll=ids).columns.tolist() == [("toll", link) for link in ids]
    assert set(found.routes.links) == {(link,) for link in ids}


def test_one_label_in_three_spellings():
    links = network(from_node=[1.0, 2.0], to_node=["2", "3"], free_flow_time=1)
    assert pp.ProbitSUE(links, {(1, 3.0): 5}, beta=1).solve(toll={2.0: 1}).revenue == approx(5)


def test_resolve_keeps_the_rest_of_the_design():
    assert series().solve(toll={1: 2}).resolve(toll={3: 1}).links.toll.tolist() == [2, 0, 1, 0]


def test_trips_within_a_zone_are_reported_and_not_loaded():
    with pytest.warns(pp.InputWarning, match="7 trips start and end in the same zone"):
        found = pp.ProbitSUE(pair().network, {(1, 2): 100, (1, 1): 7, (2, 1): 0, (9, 1): 0}).solve()
    assert (found.trips, found.intrazonal_trips, len(found.od)) == (approx(100), 7, 1)
    assert "7 within zones" in repr(found)


def test_results_print_and_pickle():
    found = series().solve()
    assert "total_time" in repr(found)
    assert "<table" in found._repr_html_()
    assert "Standard errors" in repr(found.accuracy(2))
    assert repr(series()) == "ProbitSUE: 4 links, 1 pairs, demand 10"
    copy = pickle.loads(pickle.dumps(found))
    pd.testing.assert_frame_equal(copy.resolve(toll={1: 1}).links, found.resolve(toll={1: 1}).links)


def test_changing_a_table_changes_nothing_else():
    sue = series()
    first = sue.solve()
    first.links.loc[1, ["flow", "toll", "free_flow_time"]] = -1.0
    first.od.loc[:, ["demand", "trips"]] = -1.0
    pd.testing.assert_frame_equal(sue.solve(toll={}).links, sue.solve().links)
    assert sue.solve().trips == approx(10)


def test_given_routes_that_miss_trips_earn_a_warning():
    with pytest.warns(pp.AccuracyWarning, match="miss the best route of 2[3-7]"):
        pair(routes={(1, 2): [[1]]}).solve()
    assert quietly(pair(routes={(1, 2): [[1]]}).solve).accuracy(2).uncovered == approx(0.2525, abs=0.02)
