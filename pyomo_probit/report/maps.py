"""The report's maps, drawn by Bokeh. Users' text goes only into data, which a tooltip shows as text."""

from importlib import import_module
from typing import Any

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.network.layout import MapLayout
from pyomo_probit.network.network import roads_of
from pyomo_probit.report.content import Summary, price_range

_FALL_AND_RISE = "#08306b", "#2166ac", "#4393c3", "#92c5de", "#f4a582", "#d6604d", "#b2182b", "#67001f"
_LOSS_AND_GAIN = "#40004b", "#762a83", "#9970ab", "#c2a5cf", "#a6dba0", "#5aae61", "#1b7837", "#00441b"
_GREY, _SCHEME = "#c4c4c4", "#f2b705"
_MANY_LINKS = 3000  # Beyond this, lines are thinner.
_SLIGHT = 0.005  # of the greatest change: a smaller one is grey too, lest it colour the whole map
_HEIGHT = 620  # pixels


def flow_map(summary: Summary) -> Any:
    """The change in each link's flow, with a switch between that and its per cent."""
    models, layout, links = _bokeh("models"), summary.layout, summary.links
    figure = _figure()
    lines = layout.side_by_side()
    thinnest = 1.2 if len(links) < _MANY_LINKS else 0.6
    _draw_scheme(figure, summary, layout, lines, 13)
    change, before = links["change"].to_numpy(), links["before"].to_numpy()
    was_used = before > np.abs(change) / 1000
    percent = 100 * np.divide(change, before, out=np.sign(change), where=was_used)
    is_shown = ~links["is_noise"].to_numpy() & (np.abs(change) > _SLIGHT * np.abs(change).max())
    scales = {
        "flow": (change, _top(change, is_shown)),
        "percent": (percent, min(_top(percent, is_shown), 100)),
    }
    columns = {
        "name": [
            f"{link} (from {tail} to {head})"
            for link, tail, head in links[["from_node", "to_node"]].itertuples()
        ],
        "share": [f"{own:+.1f}%" if used else "almost unused before" for own, used in zip(percent, was_used)],
        **{
            name: links[name].to_numpy(np.float32) for name in ("before", "after", "change", "standard_error")
        },
    }
    for name, (values, top) in scales.items():
        columns[name] = np.where(is_shown, values, np.nan).astype(np.float32)
        columns[f"{name}_width"] = (
            thinnest * (1 + is_shown * (0.5 + 4 * np.minimum(np.abs(values) / top, 1)))
        ).astype(np.float32)
    order = np.argsort(np.abs(change) * is_shown, kind="stable")
    data = {
        name: own[order] if isinstance(own, np.ndarray) else [own[at] for at in order]
        for name, own in columns.items()
    }
    source = models.ColumnDataSource(data | _ragged([lines[at] for at in order]))
    views: list[list[Any]] = []
    for (name, (_, top)), title in zip(
        scales.items(), (f"Change in {summary.flow_unit}", "Change in per cent")
    ):
        colours, bar = _scale(figure, name, _FALL_AND_RISE, top, title)
        drawn = figure.multi_line("xs", "ys", source=source, line_color=colours, line_width=f"{name}_width")
        drawn.visible = bar.visible = not views
        views.append([drawn, bar])
    tips = [
        ("Link", "@name"),
        ("Before", "@before{0,0.[0]}"),
        ("After", "@after{0,0.[0]}"),
        ("Change", "@change{+0,0.[0]} ± @standard_error{0,0.[0]} (@share)"),
    ]
    figure.add_tools(
        models.HoverTool(renderers=[view[0] for view in views], tooltips=tips, line_policy="interp", limit=2)
    )
    switch = models.RadioButtonGroup(labels=[summary.flow_unit.capitalize(), "Per cent"], active=0)
    code = "views.forEach((view, number) => view.forEach((each) => each.visible = number == cb_obj.active))"
    switch.js_on_change("active", models.CustomJS(args={"views": views}, code=code))
    return models.Column(children=[switch, figure], sizing_mode="stretch_width")


def zone_map(summary: Summary) -> Any:
    """The benefit for each of the trips that a zone made before."""
    models, layout, zones = _bokeh("models"), summary.layout, summary.zones
    figure = _figure()
    roads = roads_of(summary.network)
    ends = np.stack([layout.nodes[roads.tail], layout.nodes[roads.head]]).astype(np.float32)
    figure.segment(
        *ends[0].T, *ends[1].T, color="#dcdcdc", line_width=1 if len(ends[0]) < _MANY_LINKS else 0.5
    )
    _draw_scheme(figure, summary, layout, layout.side_by_side(), 5)
    node = roads.node_ids.find_all(zones.index)
    zones = zones[is_drawn := (node >= 0) & (zones["trips"] > 0).to_numpy()]
    each = (zones["total"] / zones["trips"]).to_numpy()
    is_shown = ~zones["is_noise"].to_numpy() & np.isfinite(each)
    largest = np.clip(_HEIGHT / 2 / np.sqrt(max(len(zones), 1)), 9, 36)
    x, y = layout.nodes[node[is_drawn]].T
    data = {
        "x": x,
        "y": y,
        "name": [str(zone) for zone in zones.index],
        "benefit": np.where(is_shown, each, np.nan),
        "each": each,
        "error": (zones["standard_error"] / zones["trips"]).to_numpy(),
        "trips": zones["trips"].to_numpy(),
        "size": largest * np.maximum(np.sqrt(zones["trips"] / zones["trips"].max()).to_numpy(), 0.45),
    }
    colours, _ = _scale(
        figure, "benefit", _LOSS_AND_GAIN, _top(each, is_shown), "Benefit for each trip, in money"
    )
    circles = figure.scatter(
        "x", "y", size="size", source=models.ColumnDataSource(data), fill_color=colours, line_color="white"
    )
    tips = [
        ("Zone", "@name"),
        ("Trips before", "@trips{0,0.[0]}"),
        ("For each trip", "@each{+0,0.000} ± @error{0,0.000}"),
    ]
    figure.add_tools(models.HoverTool(renderers=[circles], tooltips=tips, limit=2))
    return figure


def _bokeh(module: str) -> Any:
    return import_module(f"bokeh.{module}")


def _figure() -> Any:
    figure = _bokeh("plotting").figure(
        height=_HEIGHT,
        sizing_mode="stretch_width",
        match_aspect=True,
        tools="pan,wheel_zoom,reset,save",
        active_scroll="wheel_zoom",
        lod_threshold=None,
    )
    figure.axis.visible = figure.grid.visible = False
    figure.toolbar.logo = None
    return figure


def _top(values: Array, is_shown: Array) -> float:
    """The end of a colour scale. A few extreme values would leave all the rest pale."""
    return (
        float(np.quantile(np.abs(values[is_shown]), 0.99, method="higher")) or 1.0 if is_shown.any() else 1.0
    )


def _scale(figure: Any, column: str, palette: tuple[str, ...], top: float, title: str) -> tuple[Any, Any]:
    """The colours of a column, which are grey where it is NaN, and their bar."""
    colours = _bokeh("transform").linear_cmap(column, palette, -top, top, nan_color=_GREY)
    bar = _bokeh("models").ColorBar(
        color_mapper=colours.transform, title=title, title_text_font_style="normal", height=12
    )
    figure.add_layout(bar, "below")
    return colours, bar


def _draw_scheme(figure: Any, summary: Summary, layout: MapLayout, lines: list[Array], width: float) -> None:
    models = _bokeh("models")
    style = {"line_color": _SCHEME, "line_width": width, "line_cap": "round"}
    figure.multi_line(**_ragged([lines[at] for at in summary.altered_links]), **style)
    for name, (links, tolls) in summary.charges.items():
        if len(tolls) > 1:  # a tollway
            figure.multi_line(**_ragged([lines[at] for at in links]), **style)
            continue
        edge = _ragged([layout.outline(links)]) | {"name": [str(name)], "price": [price_range(tolls)]}
        source = models.ColumnDataSource(edge)
        figure.patches("xs", "ys", source=source, fill_color=_SCHEME, fill_alpha=0.15, line_color=None)
        drawn = figure.multi_line("xs", "ys", source=source, line_color=_SCHEME, line_width=3)
        tips = [("Charge", "@name"), ("Price", "@price")]
        figure.add_tools(
            models.HoverTool(renderers=[drawn], tooltips=tips, line_policy="interp", visible=False)
        )


def _ragged(lines: list[Array]) -> dict[str, list[Any]]:
    return {
        name: [line[:, axis].round(5).tolist() for line in lines] for axis, name in enumerate(("xs", "ys"))
    }
