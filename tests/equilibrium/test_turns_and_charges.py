"""Turns, areas and tollways: known answers, equivalent networks, and a sampler that lists every route."""

import networkx as nx
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_probit as pp
from tests.cases import error, network, quietly, solve

TARIFF = {(1, 3): 1.5, (1, 2): 1, (2, 3): 1.2}
BLOCK = pd.DataFrame(
    {"from_node": list("oxxpqo"), "to_node": list("xdpqxd"), "free_flow_time": [5, 5, 1, 1, 1, 14]},
    pd.Index(range(1, 7), name="link_id"),
)
BAN = pd.DataFrame({"from_link": [1], "to_link": [2], "banned": True})


@pytest.fixture(params=["auto", "generate", "all"])
def routes(request):
    return request.param


def ladder(charge, **options):
    links = network(from_node=[1, 1, 2, 2], to_node=[2, 2, 3, 3], free_flow_time=[5, 6, 5, 6], variance=1)
    return pp.ProbitSUE(links, {(1, 3): 100}, charges={"c": charge}, **options)


def block(turns=BAN, links=BLOCK, **options):
    return pp.ProbitSUE(pp.Network(links, turns=turns), {("o", "d"): 100}, **{"beta": 0.3} | options)


def test_an_area_is_paid_once(routes, ours):
    sue = ladder(pp.Area([1, 3], toll=2), routes=routes)
    found = sue.solve()
    assert (found.charges.payers["c"], found.links.flow[1]) == approx((55.748010, 50), abs=0.1)
    assert found.skims().toll.iloc[0] == approx(found.revenue / 100)
    assert found.select_link("c").sum().tolist() == approx([55.748010], abs=0.1)
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=["c"])
    m.revenue = pyo.Objective(expr=m.sue.toll["c"] * m.sue.payers["c"], sense=pyo.maximize)
    solve(m, ours, check_gain=False)
    assert m.sue.toll["c"].value == approx(2.161566, rel=0.01 if routes == "all" else 3e-3)
    assert m.sue.revenue.value == approx(112.093391, rel=1e-3)


def test_a_tollway_is_paid_by_entry_and_exit(routes):
    sue = ladder(pp.Tollway([1, 3], TARIFF), routes=routes)
    found = sue.solve()
    assert sue.charges["c"].keys == [("c", 1, 2), ("c", 1, 3), ("c", 2, 3)]
    assert found.charges.payers.tolist() == approx([18.0918, 42.2233, 13.7706], abs=0.1)
    assert found.revenue == approx(97.9515, rel=1e-3)
    assert found.resolve(toll={"c": 0}).links.flow[1] == approx(76.025, abs=0.1)


def test_a_banned_turn_sends_trips_round_the_block(routes):
    found = block(routes=routes).solve()
    assert found.links.flow[:5].tolist() == approx([63.734243] * 5, abs=1 if routes == "all" else 0.1)
    assert found.turns.flow[1, 2] == 0
    assert found.resolve(built={(1, 2): 1}).links.flow[3] < 0.1


def test_a_turn_takes_time_like_a_link(routes):
    found = block(BAN.assign(banned=False, free_flow_time=2), BLOCK.loc[[1, 2, 6]], routes=routes).solve()
    assert found.turns.flow[1, 2] == approx(76.303979, abs=0.1)
    assert found.total_time == approx(12 * 76.303979 + 14 * 23.696021, rel=1e-3)


def test_listed_routes_follow_the_same_rules():
    assert block(routes={("o", "d"): [[1, 3, 4, 5, 2], [6]]}).solve().links.flow[3] == approx(
        63.734243, abs=0.1
    )
    with pytest.raises(pp.InputError, match=r"banned turn \(1, 2\)"):
        block(routes={("o", "d"): [[1, 2]]})
    every = {(1, 3): [[1, 3], [1, 4], [2, 3], [2, 4]]}
    found = ladder(pp.Tollway([1, 3], TARIFF), routes=every).solve()
    assert found.revenue == approx(97.9515, rel=1e-3)
    assert found.routes.links[0] == (1, 3)


def test_u_turns_are_banned_except_at_a_dead_end():
    links = pd.DataFrame({"from_node": list("oxxp"), "to_node": list("xdpx"), "free_flow_time": 1})
    at_dead_end = pp.Network(links, turns=BAN, u_turns=False)
    assert pp.ProbitSUE(at_dead_end, {("o", "d"): 1}, beta=0).solve().total_time == 4
    onward = pd.concat([links, links.tail(1).assign(to_node="q")], ignore_index=True)
    with pytest.raises(pp.InputError, match="from o to d.*banned turn"):
        pp.ProbitSUE(pp.Network(onward, turns=BAN, u_turns=False), {("o", "d"): 1}, beta=0)


def random_town(seed):
    roads, trips = pp.datasets.town(9, 5, seed=seed)
    return roads.links, trips, np.random.default_rng(seed)


def problem(kind, roads, trips, **options):
    if kind == "logit":
        return pp.LogitSUE(roads, trips, scale=0.5, **options)
    own = {"beta": 0} if kind == "deterministic" else {"beta": 0.3}
    own |= {"routes": kind, "draws": 16_384} if kind in ("all", "generate") else {}
    return pp.ProbitSUE(roads, trips, **own, **options)


def solved(kind, *arguments, **options):
    method = {"method": "msa", "iterations": 3000} if kind == "msa" else {}
    return quietly(lambda: problem(kind, *arguments, **options).solve(**method))


def assert_alike(first, second, links):
    assert error(first.links.flow[links], second.links.flow[links]) < 0.01
    assert (first.total_time, first.revenue) == approx((second.total_time, second.revenue), rel=0.01)


KINDS = list(enumerate(["generate", "all", "deterministic", "msa", "logit"]))


@pytest.mark.parametrize(("seed", "kind"), KINDS[:-1])
def test_turns_equal_junctions_drawn_out(seed, kind):
    links, trips, random = random_town(seed)
    turns = pd.DataFrame(
        [(a, b) for a in links.index for b in links.index[links.from_node == links.to_node[a]]],
        columns=["from_link", "to_link"],
    )
    size = len(turns)
    turns = turns.assign(
        free_flow_time=random.random(size), toll=random.random(size), capacity=900, b=0.5, power=2
    )
    turns["banned"] = random.random(size) < 0.1
    turns.loc[random.random(size) < 0.4, ["free_flow_time", "toll"]] = 0
    listed = turns[turns.banned | (turns.toll > 0)]
    ends = links.assign(
        from_node=[f"start {a}" for a in links.index], to_node=[f"end {a}" for a in links.index]
    )
    joins = [(f"from {a.from_node}", f"start {a.Index}") for a in links.itertuples()]
    joins += [(f"end {a.Index}", f"to {a.to_node}") for a in links.itertuples()]
    inner = turns[~turns.banned].assign(
        from_node=lambda t: "end " + t.from_link.astype(str),
        to_node=lambda t: "start " + t.to_link.astype(str),
    )
    drawn = pd.concat([ends, inner, pd.DataFrame(joins, columns=["from_node", "to_node"])], ignore_index=True)
    drawn = drawn.fillna({"free_flow_time": 0, "toll": 0, "capacity": 1, "b": 0, "power": 1, "length": 0})
    demand = {(f"from {o}", f"to {d}"): count for o, d, count in trips.itertuples(index=False)}
    found = solved(kind, pp.Network(links, turns=listed), trips)
    assert_alike(found, solved(kind, pp.Network(drawn), demand), links.index)


@pytest.mark.parametrize(("seed", "kind"), KINDS)
def test_charges_that_are_link_tolls(seed, kind):
    """A tollway with an additive tariff, an area of one link, and charges of 0 that overlap them."""
    links, trips, random = random_town(seed)
    eastward = links.index[(links.to_node == links.from_node + 1)]
    level = {node: 0.7 * node + 0.3 * random.random() for node in range(1, 10)}
    toll = (links.to_node.map(level) - links.from_node.map(level)).where(links.index.isin(eastward), 0)
    single = random.choice(links.index)
    toll[single] += 1.5
    charges = {
        "way": pp.Tollway(eastward, {(a, b): level[b] - level[a] for a in level for b in level}),
        "one": pp.Area([single], 1.5),
        "free": pp.Area(random.choice(links.index, 8)),
        "open": pp.Tollway(random.choice(links.index, 10)),
    }
    trips = pd.concat(
        [trips.assign(user_class="car"), trips.assign(user_class="van", demand=trips.demand / 5)]
    )
    options = {"classes": {"car": {}, "van": {"toll_factor": 2, "pce": 1.5}}}
    options["demand_function"] = pp.demand_functions.Exponential(0.03) if seed % 2 else None
    found = solved(kind, pp.Network(links), trips, charges=charges, **options)
    assert_alike(found, solved(kind, pp.Network(links.assign(toll=toll)), trips, **options), links.index)
    assert found.charges.revenue.sum() == approx(found.revenue)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("routes", ["generate", "all"])
def test_payers_agree_with_a_sampler_that_lists_every_route(routes, seed):
    links, trips, random = random_town(seed)
    area, way = random.choice(links.index, 6, replace=False), set(random.choice(links.index, 12))
    charges = {"area": pp.Area(area, 1.5), "way": pp.Tollway(way, lambda km: min(0.5 + 0.3 * km, 1.2))}
    sue = pp.ProbitSUE(pp.Network(links), trips, beta=0.1, charges=charges, routes=routes, draws=16_384)
    found = sue.solve()
    graph, toll = sue.network.to_networkx(), dict(found.charges.toll.items())
    time = found.links.time.to_numpy() + random.normal(size=(40_000, len(links))) * np.sqrt(
        0.1 * links.free_flow_time.to_numpy()
    )
    payers = dict.fromkeys(toll, 0.0)
    for origin, destination, count in trips.itertuples(index=False):
        paths = list(nx.all_simple_edge_paths(graph, origin, destination))
        paid = []
        for path in paths:
            on = [False, *(link in way for *_, link in path), False]
            nodes = [origin, *(head for _, head, _ in path)]
            runs = np.reshape([nodes[i] for i in np.flatnonzero(np.diff(on))], (-1, 2)).tolist()
            paid.append([("way", *run) for run in runs] + ["area"] * any(link in area for *_, link in path))
        costs = [
            time[:, [link - 1 for *_, link in path]].sum(axis=1) + sum(map(toll.get, keys))
            for path, keys in zip(paths, paid)
        ]
        for keys, chosen in zip(paid, np.bincount(np.argmin(costs, axis=0))):
            for key in keys:
                payers[key] += count * chosen / len(time)
    assert error(found.charges.payers, list(payers.values())) < 0.015


@pytest.mark.parametrize("routes", ["generate", "all"])
def test_a_tariff_of_a_fee_and_a_rate_beats_its_neighbours(routes):
    roads, trips = pp.datasets.town(16)
    way = roads.links.query("kind == 'arterial'").index
    falling = pp.demand_functions.Exponential(0.05)
    sue = pp.ProbitSUE(
        roads,
        trips,
        beta=0.3,
        charges={"way": pp.Tollway(way)},
        demand_function=falling,
        routes=routes,
        draws=1024,
    )
    km = sue.charges["way"].table.length
    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=["way"])
    m.rate, m.fee = pyo.Var(bounds=(0, 50), initialize=0), pyo.Var(bounds=(0, 1), initialize=0)
    m.tariff = pyo.Constraint(
        sue.charges["way"].keys, rule=lambda m, *key: m.sue.toll[key] == m.fee + m.rate * km[key]
    )
    m.revenue = pyo.Objective(expr=m.sue.revenue, sense=pyo.maximize)
    solve(m, check_gain=False)
    best = m.sue.equilibrium()
    for factor in (0.8, 1.25):
        assert best.resolve(toll=m.fee.value + factor * m.rate.value * km).revenue < m.revenue()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: block(BAN.assign(to_link=4)), r"Turn \(1, 4\): its links do not meet"),
        (lambda: block(BAN.assign(to_link=9)), "its to_link is not in the network"),
        (lambda: block(pd.concat([BAN, BAN])), "listed twice"),
        (lambda: block(BAN.assign(free_flow_time=-1)), "free_flow_time is -1"),
        (lambda: block(BAN.assign(banned="no")), "True or False"),
        (lambda: block(links=BLOCK.loc[[1, 2]]), "from o to d.*banned turn"),
        (lambda: block().solve(toll={(1, 3): 1}), "turn .* is not listed"),
        (lambda: block(charges={name: pp.Area([1]) for name in "abcde"}), "e is a fifth area"),
        (lambda: block(charges={"a": pp.Area([])}), "charge a has no links"),
        (lambda: block(charges={"a": pp.Area([9])}), "charge a names link 9"),
        (lambda: block(charges={"1": pp.Area([1])}), "also a link id"),
        (lambda: block(charges={"a": pp.Tollway([1, 3])}, memory_limit=1000), "tollway a has 2 entries"),
        (lambda: block(charges={"a": pp.Tollway([1], {("o", "d"): 1})}), "not two of its nodes"),
        (lambda: block(charges={"a": pp.Area([4], -9)}, routes="all").solve(), "charge a is -9.*cycle"),
        (lambda: block(charges={"a": pp.Area([4])}).solve(built={"a": 0}), "only for links"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(pp.InputError, match=message):
        make()


def test_files_and_graphs_keep_them(tmp_path):
    sue = block(charges={"a": pp.Area([4], 1), "w": pp.Tollway([1], 2)})
    sue.solve().to_csv(tmp_path)
    assert pd.read_csv(tmp_path / "turns.csv").loc[0, ["from_link", "to_link", "built"]].tolist() == [1, 2, 0]
    assert pd.read_csv(tmp_path / "charges.csv").loc[1, ["name", "entry", "exit", "toll"]].tolist() == [
        "w",
        "o",
        "x",
        2,
    ]
    assert pp.Network.from_networkx(sue.network.to_networkx()).turns.equals(sue.network.turns)
