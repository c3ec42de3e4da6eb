"""Results that are saved, and opened again."""

import json
import zipfile
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from pandas.testing import assert_frame_equal, assert_series_equal
from pytest import approx
from scipy import stats

import pyomo_probit as pp
from pyomo_probit.equilibrium.solvers import newton
from pyomo_probit.equilibrium.storage import solutions
from pyomo_probit.io import limits
from tests.cases import pair, quietly, revenue_model, solve
from tests.equilibrium.test_choices import BUS, shops
from tests.test_combinations import KINDS, scheme

TABLES = "links", "turns", "charges", "od", "classes", "modes"
VERSION_1 = Path(__file__).parent / "saved" / "version_1.sue"


def reopened(found, folder, **functions):
    found.save(folder / "result.sue")
    again = pp.load(folder / "result.sue", **functions)
    for name in TABLES:
        assert_frame_equal(getattr(again, name), getattr(found, name), check_exact=True)
    assert_series_equal(again.measures, found.measures, check_exact=True)
    for name in ("links", "nodes", "turns", "interactions"):
        tables = (getattr(each.network, name) for each in (again, found))
        assert_frame_equal(*tables, check_exact=True, check_column_type=False)
    assert repr(again) == repr(found)
    return again


def rewritten(path, edit):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["equilibrium.json"])
    members["equilibrium.json"] = edit(document) or json.dumps(document)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)


@pytest.mark.parametrize("chooses", [False, True])
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_every_kind_of_problem_comes_back_and_goes_on(seed, kind, chooses, tmp_path):
    sue = scheme(seed, kind, chooses)
    sue = sue.replace(preload={3: 100}) if seed % 2 else sue  # Choices then pivot from another problem.
    design = {
        "toll": {"area": 2},
        "class_toll": {("van", "way"): 0.1},
        "fare": {"bus": -1} if chooses else None,
    }
    before, after = quietly(sue.solve, tolerance=1e-8), quietly(sue.solve, tolerance=1e-8, **design)
    first, second = reopened(before, tmp_path), reopened(after, tmp_path)
    assert type(second.sue) is type(sue)
    expected = quietly(after.change_from, before).totals.to_numpy()
    assert quietly(second.change_from, first).totals.to_numpy() == approx(expected, rel=1e-6, abs=1e-6)
    if kind != "deterministic":
        assert second.resolve(toll={"area": 2.1}).revenue == approx(after.resolve(toll={"area": 2.1}).revenue)


def test_msa_an_optimum_and_every_design_keyword_come_back(tmp_path):
    sue = pp.ProbitSUE(*pp.datasets.two_links(), routes="all", draws=256)
    m = revenue_model(sue, toll=60)
    quietly(solve, m, precision=0.003)
    design = {name: {1: 2} for name in ("toll", "added_capacity", "free_flow_time", "variance")}
    design |= {"built": {2: 0}, "demand": {(1, 2): 9}, "no_travel_cost": {(1, 2): 70}}
    for found in (m.sue.equilibrium(), sue.solve("msa", iterations=50, toll={1: 60}), sue.solve(**design)):
        again = reopened(found, tmp_path)
        assert again.accuracy(3).revenue == approx(found.accuracy(3).revenue)
        assert reopened(again, tmp_path).skims().equals(found.skims())


def test_loading_solves_nothing(tmp_path, monkeypatch):
    found = shops().solve(toll={1: 1})
    found.save(tmp_path / "result.sue")
    found.to_csv(tmp_path / "first")
    monkeypatch.setattr(newton, "_iterate", None)
    monkeypatch.setattr("pyomo_probit.equilibrium.model.model.Model.__init__", None)
    again = pp.load(tmp_path / "result.sue")
    again.to_csv(tmp_path / "second")
    assert_frame_equal(again.routes, found.routes)
    for name in ("links.csv", "od.csv"):
        assert (tmp_path / "second" / name).read_bytes() == (tmp_path / "first" / name).read_bytes()


def test_labels_and_columns_keep_their_types(tmp_path):
    links = pd.DataFrame(
        {
            "link_id": ["01", 1, ("a", 2)],
            "from_node": ["é", "é", 2**60 + 1],
            "to_node": [2**60 + 1, 2**60 + 1, "=x"],
            "free_flow_time": [1.0, 2, 3],
            "name": pd.array(["a", None, "c"], "string"),
            "kind": pd.Categorical(["b", "a", "b"], ["b", "a"], ordered=True),
            "opened": pd.to_datetime(["2020-01-02", None, "2021-03-04"]),
            "number": pd.array([1, None, 3], "Int32"),
            "note": [[1, 2], date(2020, 1, 2), np.nan],
            "geometry": [shapely.LineString([(0, 0), (1 / 3, 1)])] * 2
            + [shapely.LineString([(1 / 3, 1), (2, 2)])],
        }
    )
    found = quietly(
        lambda: pp.ProbitSUE(pp.Network(links), {("é", "=x"): 5}, beta=0.3).solve(toll={("a", 2): 1})
    )
    assert reopened(found, tmp_path).resolve(toll={"01": 0.1}).revenue == approx(
        found.resolve(toll={"01": 0.1}).revenue
    )


class Linear(pp.link_functions.BPR):
    def delay(self, ratio, links):
        return super().delay(ratio, links)


class Rising(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x

    def _ppf(self, share):
        return np.sqrt(share)


OWN = {
    "link_function": Linear(),
    "demand_function": lambda cost: np.exp(-cost / 50),
    "measures": {"own": lambda time, links: time**2, "column": "delay"},
    "value_of_time": Rising(a=0, b=1)(),
}
WRONG = {
    "link_function": pp.link_functions.Conical(),
    "demand_function": lambda cost: np.exp(-cost / 40),
    "measures": {"own": lambda time, links: time},
    "value_of_time": stats.uniform(),
}


@pytest.mark.parametrize("name", OWN)
def test_a_function_of_the_users_own_is_asked_for_when_it_is_needed(name, tmp_path):
    given = {name: OWN[name]}
    sue = (
        shops().replace(network=pp.Network(shops().network.links, **given))
        if name == "link_function"
        else shops(**given)
    )
    found = sue.solve()
    bare = reopened(found, tmp_path)
    bare.to_csv(tmp_path)
    with pytest.raises(pp.InputError, match=f"your own {name}"):
        bare.resolve(toll={1: 1})
    with pytest.raises(pp.InputError, match=f"{name} that was passed to load is not"):
        pp.load(tmp_path / "result.sue", **{name: WRONG[name]}).resolve(toll={1: 1})
    again = pp.load(tmp_path / "result.sue", **given)
    assert again.resolve(toll={1: 1}).welfare == approx(found.resolve(toll={1: 1}).welfare)


def test_our_functions_and_scipys_distributions_need_not_be_passed(tmp_path):
    links = shops().network.links.assign(link_function=["a", "b", "a"], capacity=80, length=2.0)
    roads = pp.Network(
        links, link_function={"a": pp.link_functions.Conical(3), "b": pp.link_functions.Akcelik()}
    )
    sue = shops().replace(
        network=roads,
        value_of_time=stats.rv_histogram(([1, 3], [0.5, 1, 2]), density=False),
        demand_function=pp.demand_functions.Power(-0.3, 12),
        charges={"way": pp.Tollway([1], lambda length: length / 4)},
    )
    assert reopened(sue.solve(), tmp_path).sue.solve().welfare == approx(sue.solve().welfare)


def test_a_result_whose_draws_are_lost_is_solved_again(tmp_path, monkeypatch):
    found = pair(routes="all").solve(toll={1: 2})
    again = reopened(found, tmp_path)
    monkeypatch.setattr(solutions, "SAMPLING", 2)
    with pytest.warns(pp.AccuracyWarning, match="cannot reproduce the draws"):
        assert again.change_from(pair().solve()).links.after.tolist() == approx([50, 50], abs=0.5)


def test_version_1_still_opens():
    """The file must never be written again. It is the Shops with choices, an idle charge and a toll of 3."""
    found = pp.load(VERSION_1)
    assert found.links.flow.tolist() == approx([22.972452, 73.985704, 61.772927], rel=1e-3)
    assert found.modes.trips["bus"] == approx(50.621434, rel=1e-3)
    change = quietly(lambda: found.resolve(fare={"bus": -1.282261}).change_from(found.sue.solve()))
    assert change.totals.after["revenue"] == approx(0, abs=0.1)


def test_a_damaged_file_is_named_or_gives_what_was_saved(tmp_path):
    found, path = shops().with_choices(mode=0.1, other_modes=BUS).solve(), tmp_path / "result.sue"
    found.save(path)
    whole, random, refused = path.read_bytes(), np.random.default_rng(0), 0
    for place in random.integers(len(whole), size=60):
        for data in (whole[:place], whole[:place] + bytes([whole[place] ^ 0xFF]) + whole[place + 1 :]):
            path.write_bytes(data)
            try:
                assert pp.load(path).links.equals(found.links)
            except pp.InputError as error:
                refused += "result.sue" in str(error)
    assert refused > 80


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda document: document.update(version=3), "version 3.*newer"),
        (lambda document: document.update(format="other"), "damaged"),
        (lambda document: document.update(content={"dict": []}), "damaged"),
        (lambda document: json.dumps(document).replace('"<f8"', '"O"'), "type object"),
        (
            lambda document: json.dumps(document).replace('"shape": [2]', '"shape": [10000000000]'),
            "over the limit",
        ),
        (lambda document: "[" * 100_000, "damaged"),
    ],
)
def test_a_file_that_we_did_not_write_is_refused(tmp_path, edit, words):
    pair().solve().save(tmp_path / "result.sue")
    rewritten(tmp_path / "result.sue", edit)
    with pytest.raises(pp.InputError, match=words):
        pp.load(tmp_path / "result.sue")


def test_limits_and_failures_leave_the_old_file_whole(tmp_path, monkeypatch):
    path = tmp_path / "result.sue"
    with pytest.raises(pp.InputError, match="cannot be read"):
        pp.load(path)
    pair().solve().save(path)
    whole, later = path.read_bytes(), pair().solve(toll={1: 1})
    with pytest.raises(pp.InputError, match="no argument beta"):
        pp.load(path, beta=1)
    monkeypatch.setitem(limits.LIMITS, "bytes", 1000)
    for action in (later.save, pp.load):
        with pytest.raises(pp.InputError, match="over the limit"):
            action(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (whole, [path])


# As commit 674fb7c gave them: total time, the change in welfare from today, and revenue at a toll of 1.6.
RELEASED = {
    "listed": (286281.4418, -50.5944, 4358.58),
    "all_routes": (286302.5834, -57.818, 4302.12),
    "choices": (286148.8724, -54.0434, 4339.22),
    "logit": (285903.9975, -39.2431, 4452.52),
    "beta_0": (285836.453, 0, 4681.12),
    "msa": (287746.8314, 2887.01, 4358.58),
    "precision": (286268.3701, -51.6535, 4370.73),
}


@pytest.mark.parametrize("kind", RELEASED)
def test_each_kind_of_released_file_opens_and_goes_on(kind):
    """The files must never be written again. Each is `town(9, 3)`, with an area toll raised to 1.5."""
    total_time, welfare, revenue = RELEASED[kind]
    found = pp.load(VERSION_1.with_stem(f"version_1_{kind}"))
    assert found.total_time == approx(total_time, rel=1e-9) == found.links.flow @ found.links.time
    assert (found.charges.toll["area"], len(found.modes)) == (approx(1.5), kind == "choices")
    assert quietly(found.resolve, toll={"area": 1.6}).revenue == approx(revenue, rel=0.03)
    if kind != "msa":  # Its 200 steps leave it far from Newton's today.
        change = quietly(lambda: found.change_from(found.sue.solve())).totals.loc["welfare"]
        assert change.standard_error < (15 if kind == "precision" else 4)  # It has the fewest draws.
        assert change.change == approx(welfare, abs=5 * change.standard_error + 0.1)


class Square(pp.link_functions.LinkFunction):
    def __init__(self, size):
        self.size = size

    def delay(self, ratio, links):
        return self.size * ratio**2

    def slope(self, ratio, links):
        return 2 * self.size * ratio

    def curvature(self, ratio, links):
        return 2 * self.size + 0 * ratio


@pytest.mark.parametrize("beta", [0, 0.3])
@pytest.mark.parametrize("trips", [100, 87])
def test_today_keeps_its_own_link_function(beta, trips, tmp_path):
    links = pd.DataFrame({"from_node": [1], "to_node": 2, "free_flow_time": 10.0, "capacity": 100.0})
    old, new = (pp.Network(links, link_function=Square(size)) for size in (10, 2))
    today = pp.ProbitSUE(old, {(1, 2): trips}, beta=beta).with_choices(frequency=0.05)
    found = today.replace(network=new).solve()
    again = reopened(found, tmp_path, link_function=Square(2))
    assert again.sue.solve().trips == approx(found.trips, rel=1e-5)
    assert trips != 100 or found.trips == approx(136.75, abs=0.01)
    assert quietly(again.change_from, today.solve()).totals.change["welfare"] == approx(
        found.welfare, rel=1e-4
    )
    with pytest.raises(pp.InputError, match="link_function that was passed to load is not"):
        _ = pp.load(tmp_path / "result.sue", link_function=Square(10)).sue


def test_a_released_file_that_lacks_todays_function_says_so():
    found = pp.load(VERSION_1.with_stem("version_1_two_functions"), link_function=Square(2))
    assert found.trips == approx(136.75, abs=0.01)
    with pytest.raises(pp.InputError, match="pivot from had another link_function"):
        _ = found.sue


def test_version_2_still_opens_with_its_day():
    found = pp.load(VERSION_1.with_stem("version_2"))
    assert found.periods.total_time.to_dict() == approx({"peak": 2150.507279, "off": 1546.404930})
    again = found.sue.solve(toll={("peak", 1): 3}, fare={("off", "bus"): -1})
    assert again.periods.revenue.tolist() == approx(found.periods.revenue.tolist(), rel=0.01)
