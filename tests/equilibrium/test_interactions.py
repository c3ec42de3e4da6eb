"""Links that delay each other: known answers, an independent sampler, and several equilibria."""

import dataclasses

import networkx as nx
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import brentq
from scipy.special import expit

import pyomo_probit as pp
from pyomo_probit.cli import main
from pyomo_probit.equilibrium.solvers.newton import solve_newton
from pyomo_probit.equilibrium.solvers.stability import unstable_direction
from tests.cases import city, error, quietly, revenue_model, solve, tntp

CROSSING = pd.DataFrame(
    {
        "from_node": 1,
        "to_node": 2,
        "free_flow_time": [10, 12],
        "delay": [0.05, 0.0004],
        "power": [1, 2],
        "variance": [4, 5],
    }
)


def table(*rows):
    return pd.DataFrame(rows, columns=["link", "other", "weight"])


def crossing(problem=pp.ProbitSUE, **options):
    return problem(
        pp.Network(CROSSING, interactions=table((1, 2, 0.6), (2, 1, 0.2))), {(1, 2): 100}, **options
    )


def bistable(**options):
    links = CROSSING.assign(free_flow_time=10, delay=0.05, power=1)
    return pp.ProbitSUE(pp.Network(links, interactions=table((1, 2, 3), (2, 1, 3))), {(1, 2): 100}, **options)


@pytest.fixture(params=["auto", "all"])
def routes(request):
    return request.param


def test_the_crossing(routes, ours):
    sue = crossing(routes=routes)
    found = sue.solve()
    near = 0.01 if routes == "all" else 3e-3
    assert found.links.flow[1] == approx(45.845660, abs=0.1)
    assert found.sensitivity(toll=[1]).iloc[0, 0] == approx(-7.345585, rel=0.01)
    m = revenue_model(sue)
    solve(m, ours, check_gain=False)
    assert (m.sue.toll[1].value, m.revenue()) == approx((3.740587, 79.134777), rel=near)
    m.revenue.deactivate()
    m.sue.toll.setlb(-5)
    m.time = pyo.Objective(expr=m.sue.total_time)
    solve(m, ours, check_gain=False)
    assert m.sue.toll[1].value == approx(-0.900936, rel=near)
    assert m.time() == approx(1371.540720, rel=1e-3)


def test_the_crossing_under_other_solvers():
    def saving(x):
        return 12 + 0.0004 * (100 - 0.8 * x) ** 2 - 10 - 0.05 * (x + 0.6 * (100 - x))

    assert crossing(beta=0).solve().links.flow[1] == approx(brentq(saving, 0, 100))
    assert crossing(pp.LogitSUE, scale=2).solve().links.flow[1] == approx(
        brentq(lambda x: x - 100 * expit(saving(x) / 2), 0, 100)
    )
    averaged = crossing().solve("msa", iterations=4000)
    stated = averaged.accuracy(8).flow[1]
    assert abs(averaged.links.flow[1] - 45.845660) < 4 * stated < 2
    assert 0 < crossing(routes="all", draws=640).solve().accuracy().flow[1] < 1


def test_marginal_delay_includes_that_on_other_links():
    found = crossing().solve().links
    first, second = found.flow
    slope = 0.0008 * (second + 0.2 * first)
    assert found.marginal_delay.tolist() == approx(
        [0.05 * first + 0.2 * slope * second, slope * second + 0.03 * first]
    )


@pytest.mark.parametrize("options", [{}, {"routes": "all"}, {"beta": 0}])
def test_several_equilibria_earn_a_warning(options):
    with pytest.warns(pp.AccuracyWarning, match="several equilibria"):
        flow = bistable(**options).solve().links.flow
    assert flow.min() == approx(0.043354, abs=0.05)


def test_an_unstable_equilibrium_is_left():
    state = quietly(bistable().solve)._solution.state
    middle = dataclasses.replace(state, flow=np.array([50.0, 50.0]))
    assert sorted(unstable_direction(middle)) == approx([-1, 1])
    assert solve_newton(middle, 1e-3).flow.max() == approx(99.956646, abs=0.2)


def test_a_design_stays_on_its_branch_or_says_so(ours):
    sue = bistable()
    base = quietly(sue.solve)
    busy = base.links.flow.idxmax()
    assert base.resolve(toll={busy: 3}).links.flow[busy] > 95
    with pytest.warns(pp.AccuracyWarning, match="jumped"):
        assert base.resolve(toll={busy: 8}).links.flow[busy] < 1
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=[busy])
    m.sue.toll.setub(3.5)
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    solve(m, ours, check_gain=False)
    assert m.revenue() > 330
    m.sue.toll.setlb(8)
    m.sue.toll.setub(9)
    with pytest.warns(pp.AccuracyWarning, match="jumped"):
        pyo.SolverFactory(ours).solve(m, check_gain=False)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("routes", ["generate", "all"])
def test_flows_are_a_fixed_point_of_a_sampler_that_lists_every_route(routes, seed):
    roads, trips = pp.datasets.town(9, 5, seed=seed)
    random, links = np.random.default_rng(seed), roads.links
    weights = np.triu(random.random((24, 24)) * (random.random((24, 24)) < 0.1), 1)
    rows = table(*((a + 1, b + 1, weights[a, b]) for a, b in np.argwhere(weights)))
    found = pp.ProbitSUE(
        pp.Network(links, interactions=rows), trips, beta=0.2, routes=routes, draws=16_384
    ).solve()
    flow = found.links.flow.to_numpy()
    time = (links.free_flow_time * (1 + 0.15 * ((flow + weights @ flow) / links.capacity) ** 4)).to_numpy()
    assert found.links.time.to_numpy() == approx(time)
    perceived = time + random.normal(size=(100_000, 24)) * np.sqrt(0.2 * links.free_flow_time.to_numpy())
    loaded = np.zeros(24)
    for origin, destination, count in trips.itertuples(index=False):
        paths = nx.all_simple_edge_paths(roads.to_networkx(), origin, destination)
        uses = np.array([np.isin(links.index, [link for *_, link in path]) for path in paths], float)
        loaded += count * uses[np.argmin(perceived @ uses.T, axis=1)].mean(axis=0)
    assert error(loaded, flow) < 0.015


def test_the_usual_tables():
    links = pd.DataFrame(
        {
            "from_node": [1, 2, 3, 4],
            "to_node": [2, 1, 2, 2],
            "free_flow_time": 1,
            "capacity": [4, 4, 1, 2],
            "b": 1,
        }
    )
    assert pp.interactions.give_way(pp.Network(links), [3, 4]).to_numpy().tolist() == [
        [3, 1, 0.25],
        [4, 1, 0.5],
    ]
    assert pp.interactions.opposing(pp.Network(links), 0.3).to_numpy().tolist() == [[1, 2, 0.3], [2, 1, 0.3]]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((2, 1, -1), "weight is -1"),
        ((2, 1, np.nan), "weight is nan"),
        ((2, 9, 1), "other is no link"),
        ((2, 2, 1), "itself"),
        ((1, 2, 1), "repeats"),
    ],
)
def test_a_bad_row_is_named(row, message):
    with pytest.raises(pp.InputError, match=f"Row 2 of the interactions.*{message}"):
        pp.Network(CROSSING, interactions=table((1, 2, 0.5), row))


def test_the_command_reads_a_table(tmp_path, capsys):
    CROSSING.to_csv(tmp_path / "net.csv", index=False)
    (tmp_path / "trips.csv").write_text("origin,destination,demand\n1,2,100\n")
    (tmp_path / "felt.csv").write_text("Link;Other;Weight\n1;2;0,6\n2;1;0,2\n")
    net, trips, felt, out = (str(tmp_path / name) for name in ("net.csv", "trips.csv", "felt.csv", "out"))
    assert main(["assign", net, trips, "--interactions", felt, "--out", out]) == 0
    assert pd.read_csv(tmp_path / "out" / "links.csv").flow[0] == approx(45.845660, abs=0.1)
    (tmp_path / "felt.csv").write_text("link,other,weight\n1,2,0.6\n2,1/2,0.2\n")
    assert main(["assign", net, trips, "--interactions", felt]) == 2
    assert "felt.csv, line 3" in capsys.readouterr().err


@pytest.mark.slow
def test_terrassa_with_its_junctions():
    with pytest.warns(pp.InputWarning, match="junction model"):
        links = pp.read_network(tntp("Terrassa-Asym", "net")).links
    roads, trips = city("Terrassa-Asym")
    is_minor = links.link_type == 0
    links = links.assign(capacity=5 * links.capacity.mask(is_minor, 4000))
    functions = {True: pp.link_functions.GiveWay(), False: pp.link_functions.BPR()}
    yields = pp.interactions.give_way(pp.Network(links), links.index[is_minor])
    links["link_function"] = is_minor
    roads = pp.Network(links, no_through=roads.no_through, link_function=functions, interactions=yields)
    assert pp.ProbitSUE(roads, trips, beta=0.3).solve().total_time == approx(1546.6e6, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_steep_change_on_the_only_branch_is_no_jump(seed):
    links = pd.DataFrame(
        {"from_node": 1, "to_node": 2, "free_flow_time": [10, 10.5], "delay": 5, "capacity": 100}
    )
    both_ways = pd.DataFrame({"link": [1, 2], "other": [2, 1], "weight": 1.5})
    roads = pp.Network(links.assign(power=1), interactions=both_ways)
    base = pp.ProbitSUE(roads, {(1, 2): 100}, beta=0.3, routes="all", draws=4096, seed=seed).solve()
    assert base.resolve(toll={1: 1}).links.flow[1] == approx(base.links.flow[2], abs=7)  # by symmetry
