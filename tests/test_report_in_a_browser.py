"""Reports in Chromium with no network, on a wide screen with a mouse and on a phone with touch."""

import base64
import re
from io import BytesIO

import pypdf
import pytest
from selenium.webdriver import Keys
from selenium.webdriver.support.ui import WebDriverWait

import pyomo_probit as pp
from tests import browser as browsers
from tests.cases import city, quietly
from tests.reports import HOSTILE, UNITS, hostile_change, write_hostile

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not browsers.is_installed(), reason="Debian's chromium and chromium-driver are not installed."
    ),
]

FIRST_MAP = "const map = document.querySelector('.map'), chart = map.chart;"
PLACE_OF_A_LINK = """
chart.svg.scrollIntoView({block: "center"});
const box = chart.svg.getBoundingClientRect(), [x, y] = chart.middle(chart.plane.ids.indexOf(arguments[0]));
return [box.x + x / chart.pixel, box.y + y / chart.pixel];
"""
TIP = "return chart.tip.hidden ? '' : chart.tip.innerText"
CLIPPED = """
const isCut = (each) => each.getBoundingClientRect().right > document.documentElement.clientWidth + 1
    || (each.clientWidth && each.scrollWidth > each.clientWidth + 1);
return [...document.querySelectorAll("td, th, dd, p, li, .figure")].filter(isCut).map((cut) => cut.innerText);
"""


@pytest.fixture(scope="module")
def chicago(tmp_path_factory):
    """Chicago Sketch with 23 different tolls: the change, the tolls and the page."""
    sue = quietly(pp.ProbitSUE, *city("ChicagoSketch"), beta=0.3)
    today = sue.solve()
    tolls = {link: 2 + number for number, link in enumerate(today.links.marginal_delay.nlargest(23).index)}
    change, page = sue.solve(toll=tolls).change_from(today), tmp_path_factory.mktemp("page") / "report.html"
    change.to_html(page, units=UNITS)
    return change, tolls, page


class Screen:
    """A page in a browser, and a reader's mouse or finger."""

    def __init__(self, browser, width):
        self.browser, self.is_phone = browser, width < 600
        browsers.resize(browser, width)

    def of_map(self, script, *arguments):
        return self.browser.execute_script(FIRST_MAP + script, *arguments)

    def point_at(self, link):
        """What the map then says."""
        x, y = self.of_map(PLACE_OF_A_LINK, str(link))
        if self.is_phone:
            self._touch("touchStart", {"x": x, "y": y})
            self._touch("touchEnd")
        else:
            self.browser.execute_cdp_cmd("Input.dispatchMouseEvent", {"type": "mouseMoved", "x": x, "y": y})
        self.browser.execute_async_script("requestAnimationFrame(arguments[0])")
        return self.of_map(TIP)

    def scroll_from(self, x, y):
        if self.is_phone:
            self._touch("touchStart", {"x": x, "y": y})
            for step in range(1, 9):
                self._touch("touchMove", {"x": x, "y": y - 20 * step})
            self._touch("touchEnd")
        else:
            wheel = {"type": "mouseWheel", "x": x, "y": y, "deltaX": 0, "deltaY": 160}
            self.browser.execute_cdp_cmd("Input.dispatchMouseEvent", wheel)

    def _touch(self, kind, *points):
        self.browser.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})


@pytest.fixture(scope="module", params=[1280, 390])
def screen(request):
    with browsers.chromium() as browser:
        yield Screen(browser, request.param)
        assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []


def test_the_tooltip_is_of_the_road_under_the_pointer(screen, chicago):
    change, tolls, page = chicago
    browsers.show(screen.browser, page)
    for link in change.links.change.abs().nlargest(50).index:
        tip = screen.point_at(link)
        assert tip.startswith(f"Link {link}\n")
        stated = float(re.search(r"by ([\d,]+)", tip)[1].replace(",", ""))
        assert stated == pytest.approx(abs(change.links.change[link]), rel=0.01)
        assert link not in tolls or f"${tolls[link]}" in tip
        assert screen.of_map("return map.querySelectorAll('.lit path').length") == 1


def test_the_page_scrolls_past_a_map(screen, chicago):
    change, _, page = chicago
    browsers.show(screen.browser, page)
    place = screen.of_map(PLACE_OF_A_LINK, str(change.links.change.idxmax()))
    start = screen.of_map("return scrollY")
    screen.scroll_from(*place)
    WebDriverWait(screen.browser, 10).until(lambda _: screen.of_map("return scrollY") > start + 50)
    assert screen.of_map("return chart.zoom") == 1


def test_no_figure_is_clipped(screen, chicago):
    browsers.show(screen.browser, chicago[2])
    screen.of_map("for (const each of document.querySelectorAll('details')) each.open = true")
    assert screen.browser.execute_script(CLIPPED) == []


def test_a_link_is_found_by_search_and_from_the_table(screen, chicago):
    change, _, page = chicago
    browsers.show(screen.browser, page)
    screen.browser.find_element("css selector", ".map input").send_keys("1475", Keys.ENTER)
    assert screen.of_map(TIP).startswith("Link 1475\n")
    assert screen.of_map("return chart.zoom") > 1
    screen.browser.find_element("css selector", "tr[data-place] button").send_keys(Keys.ENTER)
    assert screen.of_map(TIP).startswith(f"Link {change.links.change.abs().idxmax()}\n")


def test_a_mouse_that_leaves_the_map_takes_only_its_own_tooltip(screen, chicago):
    change, _, page = chicago
    browsers.show(screen.browser, page)
    link, away = change.links.change.idxmax(), {"type": "mouseMoved", "x": 1, "y": 1}
    screen.point_at(link)
    screen.browser.execute_cdp_cmd("Input.dispatchMouseEvent", away)
    assert screen.is_phone or screen.of_map(TIP) == ""
    screen.point_at(link)
    screen.of_map("chart.find('1475')")
    screen.browser.execute_cdp_cmd("Input.dispatchMouseEvent", away)
    assert screen.of_map(TIP).startswith("Link 1475\n")
    assert screen.of_map("return map.querySelectorAll('.lit path').length") == 1


def test_paper_has_every_row_of_the_scheme(screen, chicago):
    _, tolls, page = chicago
    browsers.show(screen.browser, page)
    printed = pypdf.PdfReader(BytesIO(base64.b64decode(screen.browser.print_page())))
    text = " ".join(" ".join(each.extract_text() for each in printed.pages).split())
    assert all(re.search(rf"link {link} toll \S+ \${toll}\b", text) for link, toll in tolls.items())


def test_users_text_stays_text(screen, tmp_path):
    change = hostile_change()
    write_hostile(change, tmp_path / "report.html")
    browsers.show(screen.browser, tmp_path / "report.html")
    assert screen.point_at(change.links.change.abs().idxmax()).startswith(HOSTILE)
    screen.browser.find_element("css selector", ".map input").send_keys(f"{HOSTILE}7", Keys.ENTER)
    assert f"{HOSTILE}7" in screen.of_map(TIP)
    assert screen.browser.title == HOSTILE
    harm = "return [window.hacked, document.images.length, performance.getEntriesByType('resource')]"
    assert screen.browser.execute_script(harm) == [None, 0, []]
