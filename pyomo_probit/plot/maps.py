"""Network maps. Each link is a band on its right-hand side, so the two directions lie side by side."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.results.change import change_in_flows
from pyomo_probit.equilibrium.results.equilibrium import Equilibrium, solution_of
from pyomo_probit.equilibrium.results.matching import matched_links
from pyomo_probit.equilibrium.results.replicated import is_noise
from pyomo_probit.network.ids import Labels
from pyomo_probit.network.network import Network, roads_of
from pyomo_probit.plot.canvas import axes, matplotlib
from pyomo_probit.plot.layout import has_coordinates, positions

_MOST_LABELLED = 40
_MANY_LINKS = 3000
_FALL_AND_RISE = [(0, "#2146a8"), (0.499, "#b5d2f5"), (0.501, "#f8c4ad"), (1, "#b40426")]  # None is grey.


def flows(equilibrium: Equilibrium, ax: Any = None) -> Any:
    """A map on which width shows flow, and colour shows time over free-flow time.

    Args:
        equilibrium: The result to map.
        ax: The axes to draw on.
    """
    links = equilibrium.links
    slowdown = (links["time"] / links["free_flow_time"]).where(
        links["free_flow_time"] > 1e-6 * links["time"], 1
    )
    title = (
        f"Flow (widest {links['flow'].max():,.4g})"
        if links["flow"].max() < 1e3
        else f"Flow (widest {links['flow'].max():,.0f})"
    )
    limits = 1, max(slowdown.quantile(0.99), 1.1)
    return _draw(
        axes(ax),
        equilibrium.network,
        links["flow"],
        slowdown,
        "viridis_r",
        limits,
        "time / free-flow time",
        title,
    )


def tolls(equilibrium: Equilibrium, ax: Any = None) -> Any:
    """A map on which width and colour show the toll. Areas and tollways are shaded, and named in a legend.

    Args:
        equilibrium: The result to map.
        ax: The axes to draw on.
    """
    toll = equilibrium.links["toll"]
    limits = min(toll.min(), 0), max(toll.max(), 1e-9)
    ax = axes(ax)
    _shade_charges(ax, equilibrium)
    return _draw(ax, equilibrium.network, toll.abs(), toll, "plasma_r", limits, "toll", "Tolls")


def _shade_charges(ax: Any, equilibrium: Equilibrium) -> None:
    if not (elements := solution_of(equilibrium).model.elements).placed_charges:
        return
    lines = np.stack(_geometry(equilibrium.network, positions(equilibrium.network))[:2], axis=1)
    by_charge = np.split(equilibrium.charges["toll"].to_numpy(), np.cumsum(np.diff(elements.charge_start)))
    for number, (charge, tolls) in enumerate(zip(elements.placed_charges.values(), by_charge)):
        levels = dict.fromkeys(f"{toll:.3g}" for toll in np.sort(tolls)[[0, -1][: len(tolls)]])
        style = {"colors": f"C{number}", "linewidths": 9, "alpha": 0.3, "capstyle": "round"}
        label = f"{charge.name}: {' to '.join(levels)}"
        ax.add_collection(
            matplotlib("collections").LineCollection(lines[sorted(charge.links)], label=label, **style)
        )
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)


def change(before: Equilibrium, after: Equilibrium, ax: Any = None) -> Any:
    """A map of the change in flow: red where it rises, blue where it falls, and grey within the noise.

    Args:
        before: An equilibrium.
        after: Another. Either network may have links that the other lacks; the larger is drawn.
        ax: The axes to draw on.
    """
    changes = change_in_flows(solution_of(before, "before"), solution_of(after, "after"))
    if len(after.links) >= len(before.links):
        return draw_change(changes, after.network, ax)
    rows = Labels(changes.index).find_all(matched_links(roads_of(before.network), roads_of(after.network)))
    return draw_change(changes.iloc[rows].set_axis(before.links.index), before.network, ax)


def draw_change(changes: pd.DataFrame, network: Network, ax: Any) -> Any:
    rows = roads_of(network).link_ids.find_all(changes.index)
    links = changes[rows >= 0].iloc[np.argsort(rows[rows >= 0])]
    moved = links["change"]
    most = max(moved.abs().max(), 1e-9)
    colour = moved.mask(is_noise(moved, links["standard_error"]))
    scheme = (
        matplotlib("colors")
        .LinearSegmentedColormap.from_list("change", _FALL_AND_RISE)
        .with_extremes(bad="0.65")
    )
    return _draw(
        axes(ax),
        network,
        moved.abs(),
        colour,
        scheme,
        (-most, most),
        "change in flow",
        "Change in flow; grey is noise",
    )


def built(equilibrium: Equilibrium, candidates: Iterable[Hashable], ax: Any = None) -> Any:
    """A map of the candidate links, green if built and dashed red if not.

    Args:
        equilibrium: The result to map.
        candidates: Their link ids.
        ax: The axes to draw on.
    """
    ax = axes(ax)
    network = equilibrium.network
    links = equilibrium.links
    is_candidate = np.zeros(len(links), dtype=bool)
    is_candidate[[roads_of(network).find_link(link, "candidates") for link in candidates]] = True
    is_built = np.ones(len(links), dtype=bool) if "built" not in links else links["built"].to_numpy() > 0
    place = positions(network)
    start, end, right, widest = _geometry(network, place)
    lines = np.stack([start, end], axis=1) + (widest / 3 * right)[:, None]
    for chosen, style in (
        (~is_candidate, {"colors": "0.75", "linewidths": 0.8}),
        (is_candidate & ~is_built, {"colors": "tab:red", "linestyles": "dashed", "label": "not built"}),
        (is_candidate & is_built, {"colors": "tab:green", "linewidths": 3, "label": "built"}),
    ):
        ax.add_collection(matplotlib("collections").LineCollection(lines[chosen], **style))
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)
    return _finish(
        ax, network, place, f"{(is_candidate & is_built).sum()} of {is_candidate.sum()} candidates built"
    )


def _geometry(network: Network, place: Array) -> tuple[Array, Array, Array, float]:
    """Each link's start, end and unit vector to its right, and the greatest width for a band."""
    roads = roads_of(network)
    start, end = place[roads.tail], place[roads.head]
    length = np.linalg.norm(end - start, axis=1, keepdims=True)
    right = (end - start)[:, ::-1] * [1, -1] / np.where(length > 0, length, 1)
    extent = np.ptp(np.vstack([start, end]), axis=0).max() or 1.0
    return (
        start,
        end,
        right,
        float(
            np.clip(
                0.16 * np.median(length), extent / (150 if len(length) < _MANY_LINKS else 250), extent / 25
            )
        ),
    )


def _draw(
    ax: Any,
    network: Network,
    size: pd.Series,
    colour: pd.Series,
    scheme: Any,
    limits: tuple[float, float],
    label: str,
    title: str,
) -> Any:
    roads = roads_of(network)
    collections = matplotlib("collections")
    place = positions(network)
    start, end, right, widest = _geometry(network, place)
    width = widest * size.to_numpy() / (size.max() or 1.0)
    # Parallel links are stacked outwards, with a gap between them.
    room = pd.Series(width + widest / 8)
    inner = (room.groupby([roads.tail, roads.head]).cumsum() - room).to_numpy() + widest / 16
    near, far = inner[:, None] * right, (inner + width)[:, None] * right
    ax.add_collection(
        collections.LineCollection(
            np.stack([start + near, end + near], axis=1),
            colors="0.8",
            linewidths=0.5 if len(width) < _MANY_LINKS else 0.2,
        )
    )
    order = np.argsort(width)
    corners = np.stack([start + near, end + near, end + far, start + far], axis=1)[order]
    bands = collections.PolyCollection(
        corners,
        array=np.ma.masked_invalid(colour.to_numpy()[order]),
        cmap=scheme,
        clim=limits,
        linewidths=0,
        zorder=2,
    )
    ax.add_collection(bands)
    ax.figure.colorbar(bands, ax=ax, label=label, shrink=0.7)
    return _finish(ax, network, place, title)


def _finish(ax: Any, network: Network, place: Array, title: str) -> Any:
    roads = roads_of(network)
    used = np.union1d(roads.tail, roads.head)
    if len(used) <= _MOST_LABELLED:
        disc = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": "0.4", "linewidth": 0.5}
        for node in used:
            ax.text(
                *place[node],
                roads.node_ids.given[node],
                size=6.5,
                ha="center",
                va="center",
                bbox=disc,
                parse_math=False,
            )
    ax.set(aspect="equal", title=title)
    if not has_coordinates(network):
        note = "The layout is made up: the nodes have no coordinates."
        ax.text(0.5, 1, note, transform=ax.transAxes, ha="center", va="top", size=8, color="0.4")
    ax.autoscale_view()
    ax.set_axis_off()
    return ax
