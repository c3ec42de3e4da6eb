"""What the tests of reports share: a page's words, and changes to report."""

from html.parser import HTMLParser

import pandas as pd

import pyomo_probit as pp

HOSTILE = '</script><img src=x onerror="window.hacked=1">{{7*7}}$$a$$@name'
UNITS = {"money": "$", "time": "minutes", "length": "miles", "period": "weekday"}


class Page(HTMLParser):
    """Its tags, and its words outside scripts and styles, with a bar after each run of them."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.words = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.words += "" if self.cdata_elem else f"{data.strip()}|"


def words_of(change, folder, **arguments):
    change.to_html(folder / "report.html", **arguments)
    return Page(folder / "report.html").words


def hostile_change():
    """Every name in it is hostile: those of its links, streets, class, mode, measure, charge and periods."""
    roads, trips = pp.datasets.town(16)
    links = roads.links.assign(name=lambda table: HOSTILE + table.from_node.astype(str))
    links = links.rename(lambda link: f"{HOSTILE}{link}")
    periods = {f"{HOSTILE}am": 1, f"{HOSTILE}pm": 2}
    trips = pd.concat(trips.assign(user_class=HOSTILE, period=period) for period in periods)
    today = pp.ProbitSUE(
        pp.Network(links, roads.nodes), trips, beta=0.3, measures={f"={HOSTILE}": "length"}, periods=periods
    )
    sue = today.with_choices(destination=0.1, mode=0.05, other_modes=trips.assign(mode=HOSTILE))
    sue = sue.replace(charges={HOSTILE: pp.Area(links.cordon)})
    return sue.solve(toll={HOSTILE: 2, links.index[0]: 1}, fare={HOSTILE: -0.5}).change_from(sue.solve())


def write_hostile(change, path):
    """A report of two options, in which the author's own words are hostile too."""
    doubt = pp.what_if(change, cases={HOSTILE: lambda sue: sue.assuming(demand=1.1)})
    units = dict.fromkeys(UNITS, HOSTILE)
    options = {HOSTILE: change, f"{HOSTILE}2": change}
    pp.write_report(path, options, title=HOSTILE, about=HOSTILE, units=units, what_if={HOSTILE: doubt})
