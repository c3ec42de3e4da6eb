"""The files that a change writes, and its report in a browser."""

import json
import re
from html.parser import HTMLParser

import pandas as pd
import pyogrio
import pyomo.environ as pyo
import pytest
from pytest import approx
from selenium.webdriver import ActionChains
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.ui import WebDriverWait

import pyomo_probit as pp
from tests import browser as browsers
from tests.cases import city, pair, quietly, solve
from tests.test_combinations import KINDS, scheme

HOSTILE = '</script><img src=x onerror="window.hacked=1">{{7*7}}$$a$$@name'


@pytest.fixture(scope="module")
def change():
    """Every name in it is hostile."""
    roads, trips = pp.datasets.town(16)
    links = roads.links.rename(lambda link: f"{HOSTILE}{link}")
    trips = trips.assign(user_class=HOSTILE)
    today = pp.ProbitSUE(pp.Network(links, roads.nodes), trips, beta=0.3, measures={f"={HOSTILE}": "length"})
    sue = today.with_choices(destination=0.1, mode=0.05, other_modes=trips.assign(mode=HOSTILE))
    sue = sue.replace(charges={HOSTILE: pp.Area(links.cordon)})
    return sue.solve(toll={HOSTILE: 2, links.index[0]: 1}, fare={HOSTILE: -0.5}).change_from(sue.solve())


class Page(HTMLParser):
    """Its tags, and its words outside scripts and styles."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.words = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.words += "" if self.cdata_elem else f"{data.strip()}|"


def test_a_report_states_the_change_and_keeps_text_as_text(change, tmp_path):
    change.to_html(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert not [tag for tag, attributes in page.tags if tag == "img" or "src" in attributes]
    assert f"charge {HOSTILE}|toll|0|2|" in page.words
    assert f"{HOSTILE}|change in fare|0|-0.5|" in page.words
    stated = re.search(r"Time spent on the roads\|[^|]+\|[^|]+\|([^|]+)\|± ", page.words)[1]
    assert float(stated.replace(",", "")) == approx(change.totals.change["total_time"], rel=1e-3)
    assert all(
        words in page.words for words in ("Who gains", "Trips by other modes", "seed|0|0|", "beta|0.3")
    )


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_every_kind_of_problem_has_a_report(seed, kind, tmp_path):
    sue = scheme(seed, kind)
    design = {"toll": {"way": 1}, "built": {sue.network.turns.index[0]: 1}, "added_capacity": {1: 50}}
    before, after = (quietly(sue.solve, tolerance=1e-6, **own) for own in ({}, design))
    quietly(after.change_from(before).to_html, tmp_path / "report.html")
    words = Page(tmp_path / "report.html").words
    assert all(each in words for each in ("|open|no|yes|", "link 1|capacity|", "|toll|0.5|1|"))


def test_a_report_of_no_change_or_of_other_travellers_says_so(tmp_path):
    pair().solve().change_from(pair().solve()).to_html(tmp_path / "same.html")
    assert all(
        words in Page(tmp_path / "same.html").words for words in ("No price or road differs", "made up")
    )
    quietly(pair(value_of_time=2).solve().change_from, pair().solve()).to_html(tmp_path / "other.html")
    assert "cannot be compared" in Page(tmp_path / "other.html").words


def test_tables_and_layers_hold_the_change_and_its_error(change, tmp_path):
    change.to_csv(tmp_path)
    change.to_geojson(tmp_path / "change.geojson")
    change.to_gpkg(tmp_path / "change.gpkg")
    features = json.loads((tmp_path / "change.geojson").read_text())["features"]
    for table in (
        pd.read_csv(tmp_path / "change_links.csv"),
        pd.DataFrame(each["properties"] for each in features),
        pyogrio.read_dataframe(tmp_path / "change.gpkg"),
    ):
        assert table[change.links.columns].to_numpy() == approx(change.links.to_numpy())
    assert pd.read_csv(tmp_path / "change_zones.csv").total.sum() == approx(change.benefits.total.sum())
    assert pd.read_csv(tmp_path / "change_measures.csv").measure[0] == f"'={HOSTILE}"


def test_a_road_that_is_removed_is_still_drawn(tmp_path):
    roads, trips = pp.datasets.town(9, 4)
    before, after = (
        pp.ProbitSUE(pp.Network(links, roads.nodes), trips, beta=0.3).solve()
        for links in (roads.links, roads.links.drop(3))
    )
    change = after.change_from(before)
    change.to_geojson(tmp_path / "change.geojson")
    change.to_html(tmp_path / "report.html")
    removed = json.loads((tmp_path / "change.geojson").read_text())["features"][2]["properties"]
    assert (removed["link_id"], removed["change"]) == (3, approx(-before.links.flow[3]))
    assert "link 3|open|yes|no|" in Page(tmp_path / "report.html").words


FLOW_MAP = """
const plot = [...Bokeh.index.all_views()].find((view) => view.model.type == "Figure");
const [flows, shares] = plot.model.renderers.slice(-2), data = flows.data_source.data;
"""
POINT_OF_A_LINK = """
plot.el.scrollIntoView();
const box = plot.el.getBoundingClientRect(), middle = (line) => (line.at(-1)[0] + line.at(-1).at(-1)) / 2;
const x = plot.frame.x_scale.compute(middle(data.xs)), y = plot.frame.y_scale.compute(middle(data.ys));
return [box.x + x, box.y + y, data.name.at(-1)];
"""
PER_CENT = """
const buttons = [...Bokeh.index.all_views()].find((view) => view.model.labels);
buttons.shadow_el.querySelectorAll(".bk-btn")[1].click();
"""
ALL_TEXT = """
const text = (node) => node.nodeName == "STYLE" || node.nodeName == "SCRIPT" ? "" :
    node.nodeValue ?? [...(node.shadowRoot?.childNodes ?? []), ...node.childNodes].map(text).join("");
return text(document.body);
"""


@pytest.mark.slow
@pytest.mark.skipif(
    not browsers.is_installed(), reason="Debian's chromium and chromium-driver are not installed."
)
def test_the_report_works_in_a_browser_with_no_network(change, tmp_path):
    change.to_html(tmp_path / "report.html")
    with browsers.chromium() as browser:
        browsers.show(browser, tmp_path / "report.html")

        def found(script):
            return browser.execute_script(FLOW_MAP + script)

        def view():
            return found(
                "return [plot.model.x_range.start, plot.model.x_range.end - plot.model.x_range.start]"
            )

        x, y, name = found(POINT_OF_A_LINK)
        pointer = ActionChains(browser)
        pointer.w3c_actions.pointer_action.move_to_location(round(x), round(y))
        pointer.perform()
        WebDriverWait(browser, 10).until(lambda _: name in browser.execute_script(ALL_TEXT))
        _, width = view()
        ActionChains(browser).scroll_from_origin(
            ScrollOrigin.from_viewport(round(x), round(y)), 0, -300
        ).perform()
        WebDriverWait(browser, 10).until(lambda _: view()[1] < 0.9 * width)
        start, _ = view()
        ActionChains(browser).click_and_hold().move_by_offset(20, 0).move_by_offset(60, 0).release().perform()
        WebDriverWait(browser, 10).until(lambda _: view()[0] < start)
        found(PER_CENT)
        WebDriverWait(browser, 10).until(lambda _: found("return shares.visible && !flows.visible"))
        assert browser.execute_script("return [window.hacked, performance.getEntriesByType('resource')]") == [
            None,
            [],
        ]
        assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []


@pytest.mark.slow
def test_a_whole_study_on_a_city(tmp_path):
    """From a city to a report: an area charge and a fare, under limits on streets and on CO2."""
    roads, trips = city("Anaheim")
    classes = {"work": pp.UserClass(value_of_time=0.4), "other": pp.UserClass(value_of_time=0.2)}
    trips = pd.concat(trips.assign(user_class=name, demand=trips.demand / 2) for name in classes)
    transit = trips.assign(mode="transit", demand=trips.demand / 10)

    def co2(time, links):
        return 4e-5 * links["length"] + 0.02 * time

    today = pp.ProbitSUE(roads, trips, beta=0.3, classes=classes, measures={"co2": co2})
    links = today.solve().links
    centre = pp.Area(links.marginal_delay.nlargest(12).index)
    streets = links.query("flow > 1000").index[::10].tolist()
    sue = today.with_choices(destination=0.065, mode=0.044, other_modes=transit).replace(
        charges={"centre": centre}
    )

    m = pyo.ConcreteModel()
    m.sue = pp.ProbitBlock(sue=sue, toll=["centre"], fare=["transit"])
    m.pays_for_itself = pyo.Constraint(expr=m.sue.revenue >= m.sue.today.revenue)
    m.quiet = pyo.Constraint(streets, rule=lambda m, a: m.sue.flow[a] <= 1.1 * m.sue.today.flow[a])
    m.clean = pyo.Constraint(expr=m.sue.measure["co2"] <= m.sue.today.measure["co2"])
    m.best = pyo.Objective(expr=m.sue.welfare, sense=pyo.maximize)
    stated = solve(m, precision=0.01).solver
    assert stated.optimum_error <= 0.01 * stated.gain

    m.sue.equilibrium().save(tmp_path / "scheme.sue")
    change = pp.load(tmp_path / "scheme.sue", measures={"co2": co2}).change_from(sue.solve())
    assert change.totals.change["welfare"] == approx(
        stated.gain, abs=4 * change.totals.standard_error["welfare"]
    )
    change.to_html(tmp_path / "report.html")
    if browsers.is_installed():
        with browsers.chromium() as browser:
            browsers.show(browser, tmp_path / "report.html")
            assert "transit" in browser.execute_script(ALL_TEXT)
