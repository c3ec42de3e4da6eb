"""The report's maps. Each is drawn here as SVG, for paper and for a reader without scripts.

`maps.js` then lets a reader zoom, search and point, from the data that is made here too. It draws links as
this module does: on the right-hand side of their road, as wide as `WIDTHS` says for their shade.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.network.layout import MapLayout, link_shapes, rightwards
from pyomo_probit.network.network import roads_of
from pyomo_probit.report.colours import (
    SHADES,
    in_per_cent,
    is_shown,
    least_change,
    shades,
    steps_to,
    top_of_scale,
)
from pyomo_probit.report.content import MARKS, Summary, View, price_range
from pyomo_probit.report.findings import zone_names
from pyomo_probit.report.units import Units, rounded

WIDTH = 1000  # of a map, in its own units, which are about a pixel on a large screen
WIDTHS = 1, 1.6, 2.4, 3.4, 4.8  # of a link in pixels, by the strength of its shade

_MARGIN = 20
_HEIGHTS = 420, 1000
_PER_CENT_STEPS = np.array([5, 15, 40])


class Scale(NamedTuple):
    """The sizes at which each shade after the first begins, and the key that says so."""

    steps: Array
    key: list[tuple[int, str]]

    @classmethod
    def of(cls, steps: Array, write: Any, words: tuple[str, str]) -> "Scale":
        """`words` say what a fall and a rise are."""
        texts = [write(step) for step in steps]
        sizes = [
            f"under {texts[0]}",
            *(f"{low} to {high}" for low, high in pairwise(texts)),
            f"over {texts[-1]}",
        ]
        key = [
            (sign * shade, f"{word} {sizes[shade - 1]}")
            for sign, word in zip((-1, 1), words)
            for shade in range(1, SHADES + 1)[::sign]
        ]
        return cls(steps, key)


class Plane:
    """One network's links and nodes in a map's units, with north at the top."""

    def __init__(self, option: Summary) -> None:
        layout, self.roads = MapLayout(option.network), roads_of(option.network)
        lines = layout.lines()
        points = np.concatenate(lines)
        low, span = points.min(axis=0), np.ptp(points, axis=0)
        unit = max(span[0] / (WIDTH - 2 * _MARGIN), span[1] / (_HEIGHTS[1] - 2 * _MARGIN)) or 1.0
        self.height = round(max(span[1] / unit + 2 * _MARGIN, _HEIGHTS[0]))

        def placed(own: Array) -> Array:
            return (own - low - span / 2) * [1, -1] / unit + [WIDTH / 2, self.height / 2]

        self.lines, self.nodes = [placed(line) for line in lines], placed(layout.nodes)
        self.is_made_up, self.guessed_nodes = layout.is_made_up, layout.guessed_nodes
        self._right = -rightwards(np.array([line[[0, -1]] for line in self.lines]))  # The y axis points down.
        self.bearings = [
            "" if self.is_made_up or shape is None else _bearing(line[-1] - line[0])
            for line, shape in zip(lines, link_shapes(option.network))
        ]

    def path(self, links: Iterable[int], offset: float = 0.0) -> str:
        """The SVG path of these links, moved this far to their right."""
        lines = ((self.lines[at] + offset * self._right[at]).round(1).ravel().tolist() for at in links)
        return "".join("M" + " ".join(f"{own:g}" for own in line) for line in lines)

    def data(self, names: Sequence[str]) -> dict[str, Any]:
        links, ends = self.roads.links, self.roads.tail * len(self.nodes) + self.roads.head
        order = np.argsort(ends, kind="stable")
        is_twin = ends[order][1:] == ends[order][:-1]
        return {
            "lines": [line.round(2).ravel().tolist() for line in self.lines],
            "ids": list(map(str, links.index)),
            "names": list(names),
            "ends": [f"{tail} to {head}" for tail, head in zip(links["from_node"], links["to_node"])],
            "bearings": self.bearings,
            "inside": dict(
                zip(order[1:][is_twin].tolist(), order[:-1][is_twin].tolist())
            ),  # of parallel links
        }


class Maps:
    """The maps of all the options, on common scales. Options on one network share its plane."""

    def __init__(self, options: Sequence[Summary], units: Units) -> None:
        self._options, self._units = options, units
        self.planes: list[Plane] = []
        self._plane_data: list[dict[str, Any]] = []
        self._numbers: list[int] = []
        for option in options:
            known = [number for number, own in zip(self._numbers, options) if own.network is option.network]
            self._numbers.append(known[0] if known else len(self.planes))
            if not known:
                self.planes.append(Plane(option))
                self._plane_data.append(self.planes[-1].data(option.names))
        self._by_period = [self._flow_scale(rows) for rows in (slice(1), slice(1, None))]
        self._per_cent = Scale.of(_PER_CENT_STEPS, lambda step: f"{step}%", ("Falls", "Rises"))
        each = np.concatenate([np.abs(self._each_trip(own)[1]) for own in options])
        self._of_zones = Scale.of(
            steps_to(top_of_scale(each[each > 0], 1e-12)), units.price, ("Loses", "Gains")
        )
        self._zones = [self._circles(own, self.planes[at]) for own, at in zip(options, self._numbers)]

    def _flow_scale(self, views: slice) -> Scale:
        tables = [view.links for own in self._options for view in own.views[views]]
        sizes = np.concatenate(
            [np.zeros(0), *(own["change"].abs().to_numpy()[is_shown(own)] for own in tables)]
        )
        least = 40 * max(map(least_change, tables), default=1.0)  # The first shade then ends at two vehicles.
        return Scale.of(steps_to(top_of_scale(sizes, least)), rounded, ("Falls", "Rises"))

    def _each_trip(self, option: Summary) -> tuple[Any, Array]:
        """The zones that have trips and a benefit, and that per trip, which is 0 if it could be chance."""
        zones = option.valued_zones
        return zones, np.where(zones["is_noise"], 0, zones["total"] / zones["trips"])

    def drawing(self, number: int) -> dict[str, Any]:
        """What the page needs to draw one option's maps as they first stand."""
        option, plane = self._options[number], self.planes[self._numbers[number]]
        day = option.views[0].links
        shade = shades(day["change"].to_numpy(), is_shown(day), self._by_period[0].steps)
        strong = sorted(set(shade.tolist()) - {0}, key=abs)
        return {
            "plane": self._numbers[number],
            "height": plane.height,
            "is_made_up": plane.is_made_up,
            "guessed_nodes": plane.guessed_nodes,
            "marks": [
                (mark, words, plane.path(option.marks[mark]))
                for mark, words in MARKS.items()
                if len(option.marks[mark])
            ],
            "flows": [
                (own, WIDTHS[abs(own)], plane.path(np.flatnonzero(shade == own), WIDTHS[abs(own)] / 2))
                for own in strong
            ],
            "flow_key": self._by_period[0].key,
            "periods": [str(view.period) for view in option.views[1:]],
            "zones": self._zones[number],
            "bearings": plane.bearings,
            "zone_key": self._of_zones.key,
        }

    def _circles(self, option: Summary, plane: Plane) -> list[tuple[float, float, float, int]]:
        """Each zone's place, radius in pixels and shade."""
        zones, each = self._each_trip(option)
        largest = np.clip(WIDTH / 7 / np.sqrt(max(len(zones), 1)), 5, 18)
        radius = largest * np.sqrt(zones["trips"] / zones["trips"].max()).clip(lower=0.45)
        x, y = plane.nodes[plane.roads.node_ids.find_all(zones.index)].round(2).T
        return list(
            zip(
                x.tolist(),
                y.tolist(),
                radius.round(1).tolist(),
                shades(each, each != 0, self._of_zones.steps).tolist(),
            )
        )

    def data(self) -> dict[str, Any]:
        """What `maps.js` reads."""
        options = [
            {
                "plane": number,
                "views": [self._view(view) for view in option.views],
                "zones": circles,
                "zoneWords": self._zone_words(option),
            }
            for option, number, circles in zip(self._options, self._numbers, self._zones)
        ]
        keys = {"day": self._by_period[0].key, "period": self._by_period[1].key, "share": self._per_cent.key}
        return {
            "planes": self._plane_data,
            "options": options,
            "keys": keys,
            "widths": WIDTHS,
            "unit": self._units.flow,
        }

    def _view(self, view: View) -> dict[str, Any]:
        links, shown = view.links, is_shown(view.links)
        places = 1 if least_change(links) == 1 else 4
        steps = self._by_period[view.period is not None].steps
        prices: dict[int, list[str]] = {
            at: [f"Toll: {price_range(view.tolls[:, at], self._units.price)}"]
            for at in np.flatnonzero(view.tolls.any(axis=0)).tolist()
        }
        for name, (own, tolls) in view.charges.items():
            for at in own.tolist() if tolls.any() else ():
                prices.setdefault(at, []).append(f"Charge {name}: {price_range(tolls, self._units.price)}")
        return {
            **{name: links[name].round(places).tolist() for name in ("before", "change")},
            "isNoise": "".join("01"[own] for own in links["is_noise"].tolist()),
            "flow": _as_text(shades(links["change"].to_numpy(), shown, steps)),
            "share": _as_text(shades(in_per_cent(links), shown, _PER_CENT_STEPS)),
            "prices": prices,
        }

    def _zone_words(self, option: Summary) -> list[list[str]]:
        zones, each = self._each_trip(option)
        return [
            [
                name[0].upper() + name[1:],
                f"{rounded(trips)} trips before",
                f"Each {'gains' if own > 0 else 'loses'} {self._units.amount(abs(own), 2)}"
                if own
                else "No measurable change",
            ]
            for name, trips, own in zip(zone_names(option, zones.index), zones["trips"], each)
        ]


def _bearing(along: Array) -> str:
    """The way that a link heads, which tells the two directions of a street apart. A loop has none."""
    east, north = along
    if abs(east) > abs(north):
        return "eastbound" if east > 0 else "westbound"
    return "northbound" if north > 0 else "southbound" if north < 0 else ""


def _as_text(shade: Array) -> str:
    """One digit for each link, from 0 for the greatest fall."""
    return "".join(map(str, (shade + SHADES).tolist()))
