"""The Python in the README and docs/ runs and gives what the pages say, and so do the examples."""

import re
import runpy
import sys

import matplotlib.pyplot as plt
import pytest
from pytest import approx
from scipy.optimize import brentq
from scipy.special import ndtr

from docs import build_api
from docs.draw_study import code_of, run_page
from tests.cases import ROOT, values

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def readme(page):
    spent = 2 * sum(values(page.m.sue.added_capacity).values())
    assert spent == approx(page.m.sue.revenue.value, rel=1e-3)  # Every penny is worth spending.
    assert page.m.least_time() < 0.99 * page.sue.solve().total_time


def accuracy(page):
    assert 1e-4 < page.report.flow_error < 3e-3
    assert page.change.links.change[73] < -10 * page.change.links.standard_error[73]
    assert 0 < page.solver.design.standard_error["sue.toll[73]"] < 0.1 * page.m.sue.toll[73].value


def appraisal(page):
    assert page.change.measures.change["fuel"] < 0 < page.change.benefits.time.iloc[0]
    assert -page.change.benefits.prices.iloc[0] > page.change.totals.change["revenue"]


def what_if(page):
    cases = page.doubt.cases
    assert cases.gain["demand", 0.8] < cases.gain["base", 1] < cases.gain["demand", 1.2]
    assert page.doubt.together.gain.is_monotonic_increasing
    assert page.value.value.iloc[:-1].sum() == approx(page.value.value["net"])


def saving(page):
    assert page.change.totals.change["revenue"] == approx(page.sue.solve(toll={3: 1.0}).revenue)


def calibration(page):
    assert page.fit.estimates.value.tolist() == approx([0.5, 1], rel=0.03)


def choices(page):
    assert page.change.modes.change["bus"] > 0 > page.change.totals.change["trips"]
    assert page.m.price.value > 0 > page.m.sue.fare["bus"].value
    assert page.elasticity == approx(-0.08, abs=0.01)


def periods(page):
    assert page.m.price["am"].value > page.m.price["midday"].value
    assert page.change.periods.change["am", "trips"] < 0 < page.change.periods.change["midday", "trips"]
    assert page.fit.estimates.value["demand_scale"] == approx(1.1, abs=0.01)


def cyipopt(page):
    revenues = [page.m.revenue(), page.bare.revenue(), page.cents.revenue(), -page.found.fun]
    assert revenues == approx([page.sue.solve(toll=values(page.m.sue.toll)).revenue] * 4, rel=0.02)


def discrete(page):
    assert page.closed.total_time == approx(6 * 83)
    assert (len(page.solver.designs), sum(values(page.m.site).values())) == (1 + 6 + 15, 2)


def equilibrium(page):
    def excess(flow):
        dearer = 10 * (1 + 0.15 * (flow / 60) ** 4) + 2 - 12 * (1 + 0.15 * ((100 - flow) / 60) ** 4)
        return flow - 100 * ndtr(-dearer / (0.3 * 22) ** 0.5)

    assert page.found.links.flow[1] == approx(brentq(excess, 0, 100), abs=0.01)
    assert page.mixed.classes.trips.tolist() == approx([90, 10])


def formats(page):
    assert page.network.links.loc[1, ["free_flow_time", "capacity"]].tolist() == [1.5, 1800]


def pyomo(page):
    assert page.m.sue.od_trips[1, 2].value == approx(4, abs=1e-4)
    best = [page.optima.revenue.iloc[0], page.stages.revenue.iloc[-1], page.table.revenue["revenue"]]
    assert best == approx([page.m.revenue()] * 3, rel=1e-3)


def schemes(page):
    assert page.block.links.flow[3] == approx(63.734243, abs=0.1)
    assert page.m.revenue() > page.sue.solve().revenue


def junctions(page):
    assert page.change.totals.change["total_time"] > 0
    links = page.network.links
    marked = page.pp.Network(links.assign(link_type=1 * (links.kind == "arterial")))
    assert set(page.with_junctions(marked).interactions.weight) == {4000 / 1800}


def tutorial(page):
    """These are the figures that its text quotes, and those of the rival sites that it mentions."""
    beta, error = page.fit.estimates.iloc[0, :2]
    assert (beta, error) == (approx(0.4, abs=0.03 + 2.5 * error), approx(0.055, abs=0.03))
    most_revenue, given_back, rich_surplus = {
        (15, 34, 69): (1800, 1900, 0.006),
        (11, 15, 34): (2100, 3500, -0.004),
    }[tuple(page.tolled.links.query("toll > 0").index)]
    assert (page.results.solver.gain, page.today.total_time) == approx((3300, 160_000), rel=0.06)
    assert page.curve.revenue.iloc[[-1, 0]].tolist() == approx([1100, most_revenue], rel=0.1)
    assert page.curve.time.iloc[0] - page.curve.time.iloc[-1] == approx(given_back, rel=0.12)
    table = page.per_trip[["revenue", "consumer_surplus", "trips"]].to_numpy()
    assert table.ravel().tolist() == approx([0.025, -0.038, -0.02, 0.085, rich_surplus, 0], abs=0.007)
    assert page.solver.design.value.tolist() == approx([0.57, -0.41], abs=0.05)
    assert page.solver.design.standard_error.max() < 0.01
    assert page.change.benefits.total.tolist() == approx([270, 890], rel=0.2)
    assert page.change.mode_benefits.total["roads"] == approx(-1000, rel=0.2)
    welfare, revenue = (own.totals.change for own in page.options.values())
    assert welfare["welfare"] > revenue["welfare"] and revenue["revenue"] > welfare["revenue"]
    assert page.doubt.cases.gain.std() > 10 * page.doubt.cases.standard_error.max()


@pytest.mark.example
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
def test_page_gives_what_it_says(page, tmp_path, monkeypatch, request):
    if page.stem == "cyipopt":
        request.getfixturevalue("stock")
    monkeypatch.chdir(tmp_path)
    globals()[page.stem.lower().replace("-", "_")](run_page(page))
    plt.close("all")


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
                assert anchor in anchors, f"{page.name} links to {path}#{anchor}"


def test_the_api_reference_is_up_to_date():
    assert build_api.PAGE.read_text(encoding="utf-8") == build_api.page(), "Run `make docs`."


def test_every_argument_is_in_its_docstring():
    for entry in build_api.entries():
        assert entry.text, entry.name
        described = set(re.findall(r"^    (\w+):", entry.text, re.MULTILINE))
        for parameter in build_api.parameters(entry.call) if entry.call else ():
            assert parameter.name in described, f"{entry.name}: {parameter.name}"


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        pytest.param("first_steps", [], marks=pytest.mark.example),
        pytest.param("paper_two_links", range(1, 5), marks=pytest.mark.slow),
        pytest.param("paper_five_links", range(6, 17), marks=pytest.mark.slow),
    ],
)
def test_example_runs(name, figures, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    plt.close("all")
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        f"figure_{number:02}.png" for number in figures
    ]
