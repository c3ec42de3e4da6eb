"""Drawing a network. Each link is a band on its right-hand side, so the two directions lie side by side."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.network.layout import MapLayout, rightwards
from pyomo_probit.network.network import Network, roads_of
from pyomo_probit.plot.canvas import axes, matplotlib
from pyomo_probit.report.content import price_range

_MOST_LABELLED = 40
_MANY_LINKS = 3000
SCHEME = "#f2b705", "#1b9e77", "#9b59b6", "#8c564b"  # None is the red or the blue of a change.


class Map:
    """The axes keep the network's own coordinates, so that users can draw on top."""

    def __init__(self, network: Network, ax: Any) -> None:
        self.ax = axes(ax)
        self._roads, self._layout = roads_of(network), MapLayout(network)
        self._ends = self._layout.ends
        self._right = rightwards(self._ends)[:, None]
        extent, self._is_large = self._layout.extent, len(self._ends) >= _MANY_LINKS
        self._widest = np.clip(
            0.16 * self._layout.link_size, extent / (250 if self._is_large else 150), extent / 25
        )

    def _beside(self, distance: Array) -> Array:
        """The ends of each link, moved this far to its right."""
        return (self._ends + distance[:, None, None] * self._right) / self._layout.scale

    def bands(
        self, size: pd.Series, colour: pd.Series, colours: Any, limits: tuple[float, float], label: str
    ) -> None:
        """There is a colour bar if there is a label."""
        collections, widest = matplotlib("collections"), self._widest
        width = widest * size.to_numpy() / (size.max() or 1.0)
        room = pd.Series(width + widest / 8)  # Parallel links are stacked outwards, with a gap between them.
        inner = (room.groupby([self._roads.tail, self._roads.head]).cumsum() - room).to_numpy() + widest / 16
        near, far = self._beside(inner), self._beside(inner + width)
        self.ax.add_collection(
            collections.LineCollection(near, colors="0.8", linewidths=0.2 if self._is_large else 0.5)
        )
        order = np.argsort(width)
        bands = collections.PolyCollection(
            np.concatenate([near, far[:, ::-1]], axis=1)[order],
            array=np.ma.masked_invalid(colour.to_numpy()[order]),
            cmap=colours,
            clim=limits,
            linewidths=0,
            zorder=2,
        )
        self.ax.add_collection(bands)
        if label:
            self.ax.figure.colorbar(bands, ax=self.ax, label=label, shrink=0.7)

    def lines(self, links: Array, **style: Any) -> None:
        lines = self._beside(np.full(len(self._ends), self._widest / 3))[links]
        self.ax.add_collection(matplotlib("collections").LineCollection(lines, **style))

    def charges(self, charges: Mapping[Hashable, tuple[Array, Array]]) -> None:
        """Draw the charges, from the links and the tolls of each.

        One toll marks an area, and more a tollway.
        """
        for number, (name, (links, tolls)) in enumerate(charges.items()):
            if not len(tolls):
                continue
            label, colour = f"{name}: {price_range(tolls)}", SCHEME[number % len(SCHEME)]
            if len(tolls) == 1:
                edge = self._layout.outline(links) / self._layout.scale
                self.ax.plot(*edge.T, color=colour, linewidth=2, label=label)
                self.lines(links, colors=colour, linewidths=0.8, zorder=1)
            else:
                self.lines(links, colors=colour, linewidths=4, capstyle="round", zorder=1, label=label)

    def frame(self, links: Array) -> None:
        """Show only these links and what is round them."""
        points = self._ends[links].reshape(-1, 2)
        margin = max(np.ptp(points, axis=0).max() / 10, self._layout.link_size)
        low, high = (
            (points.min(axis=0) - margin) / self._layout.scale,
            (points.max(axis=0) + margin) / self._layout.scale,
        )
        self.ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))

    def finish(self, title: str) -> Any:
        ax, roads, layout = self.ax, self._roads, self._layout
        used = np.union1d(roads.tail, roads.head)
        disc = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": "0.4", "linewidth": 0.5}
        style = {
            "size": 6.5,
            "ha": "center",
            "va": "center",
            "bbox": disc,
            "parse_math": False,
            "clip_on": True,
        }
        for node in used if len(used) <= _MOST_LABELLED else ():
            ax.text(*layout.nodes[node] / layout.scale, roads.node_ids.given[node], **style)
        if ax.get_legend_handles_labels()[0]:
            legend = ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)
            for text in legend.get_texts():
                text.set_parse_math(False)
        ax.set(aspect=1 / layout.scale[0], title=title)
        if layout.is_made_up:
            note = "The layout is made up: the nodes have no coordinates."
            ax.text(0.5, 1, note, transform=ax.transAxes, ha="center", va="top", size=8, color="0.4")
        ax.autoscale_view()
        ax.set_axis_off()
        return ax
