"""The words and the tables of a report."""

from collections.abc import Callable
from importlib.resources import files
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.errors import require
from pyomo_probit.network.network import roads_of
from pyomo_probit.report.content import Summary, number, rounded
from pyomo_probit.report.maps import flow_map, zone_map

_MOST_SHOWN = 12  # alterations. Any more are folded away.
_LONGEST = 200  # characters of one value, such as a link's geometry
_TOTALS = {
    "total_time": "Time spent on the roads",
    "trips": "Trips on the roads",
    "revenue": "Revenue",
    "consumer_surplus": "Benefit to travellers",
    "welfare": "Benefit to all: travellers and revenue",
}
_ONLY_AS_CHANGES = "consumer_surplus", "welfare"


def page(summarise: Callable[[], Summary]) -> str:
    """The summary takes passes, so it is asked for only once the libraries are known to be there."""
    embed, resources, jinja = (
        require(name, "report", "A report") for name in ("bokeh.embed", "bokeh.resources", "jinja2")
    )
    summary = summarise()
    maps = {"flows": flow_map(summary)}
    if np.isfinite(summary.zones["total"]).any():
        maps["zones"] = zone_map(summary)
    script, places = embed.components(maps)
    template = jinja.Environment(autoescape=True).from_string(
        files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    )
    unit = roads_of(summary.network).time_unit
    unit = unit and f"{unit.removesuffix('s')}s"
    alterations = [[where, what, *map(_exact, values)] for where, what, *values in summary.alterations]
    return template.render(
        library=resources.Resources(
            mode="inline", components=["bokeh", "bokeh-widgets"], log_level="warn"
        ).render_js(),
        script=script,
        maps=places,
        findings=_findings(summary, unit),
        alterations=alterations[:_MOST_SHOWN],
        more_alterations=alterations[_MOST_SHOWN:],
        totals=_totals(summary),
        periods=_periods(summary.periods),
        modes=_changes(summary.modes, str),
        benefits=_benefits(summary.benefits),
        settings=list(summary.settings.itertuples(name=None)),
        time_unit=unit or "the network's unit of time",
        flow_unit=summary.flow_unit,
        is_made_up=summary.layout.is_made_up,
    )


def _exact(value: Any) -> str:
    """A number with enough figures to reproduce it, or the start of any other value's text."""
    if isinstance(value, Real):
        return f"{value:,.6g}"
    return text if len(text := str(value)) <= _LONGEST else f"{text[:_LONGEST]}…"


def _findings(summary: Summary, time_unit: str) -> list[str]:
    def moves(row: pd.Series, subject: str, unit: str = "", *, as_share: bool = False) -> str:
        before, _, change, _, is_noise = row
        if np.isnan(change):
            return f"{subject} cannot be compared, since the two sides are not of the same travellers."
        if is_noise or (as_share and abs(change) <= 1e-9 * before):
            return f"{subject} does not change measurably."
        amount = f"{rounded(abs(change), 3)} {unit}".strip()
        share = f", or {rounded(100 * abs(change) / before, 2)}%" if as_share and before else ""
        return f"{subject} {'rises' if change > 0 else 'falls'} by {amount}{share}."

    def elsewhere(table: pd.DataFrame, subject: str) -> list[str]:
        moved = table[~table["is_noise"] & (table["change"].abs() > 1e-9 * table["before"])]
        return [moves(row, subject.format(name), as_share=True) for name, row in moved.iterrows()]

    totals = summary.totals.loc
    within = elsewhere(summary.within_zones, "The number of road trips that stay within their own zone")
    trips = "The number of road trips between zones" if within else "The number of trips on the roads"
    return [
        moves(totals["total_time"], "Time spent on the roads", time_unit, as_share=True),
        moves(totals["trips"], trips, as_share=True),
        *within,
        *elsewhere(summary.modes, "The number of trips by {}"),
        moves(totals["revenue"], "Revenue"),
        moves(totals["consumer_surplus"], "What travel is worth to travellers, after their time and money,"),
    ]


def _totals(summary: Summary) -> list[list[str]]:
    is_apart = summary.within_zones["before"].any()
    names = _TOTALS | ({"trips": "Road trips between zones"} if is_apart else {})
    rows = _changes(summary.totals.loc[list(names)], names.__getitem__)
    for row, name in zip(rows, _TOTALS):
        row[1:3] = ["", ""] if name in _ONLY_AS_CHANGES else row[1:3]
    rows[2:2] = _changes(summary.within_zones, lambda _: "Road trips within a zone") if is_apart else []
    return rows + _changes(
        summary.measures, lambda name: "Distance driven" if name == "distance" else str(name)
    )


def _periods(table: pd.DataFrame) -> list[list[str]]:
    shown = table[table.index.isin([name for name in _TOTALS if name not in _ONLY_AS_CHANGES], "total")]
    rows = _changes(shown, lambda label: _TOTALS[label[1]])
    return [[str(period), *row] for (period, _), row in zip(shown.index, rows)]


def _changes(table: pd.DataFrame, named: Callable[[Any], str]) -> list[list[str]]:
    rows = []
    for label, before, after, change, error, is_noise in table.itertuples(name=None):
        like = np.nanmax([abs(change), 100 * error, abs(before) / 100, 1e-300])
        sides = (number(each, max(abs(before), abs(after), like)) for each in (before, after))
        rows.append(
            [named(label), *sides, number(change, like, signed=True), *_error(change, error, like, is_noise)]
        )
    return rows


def _benefits(table: pd.DataFrame) -> list[list[str]]:
    like = np.nanmax([*np.abs(table[["time", "prices", "other", "total"]].to_numpy()).ravel(), 1e-300])
    return [
        [
            "All travellers" if label is None else str(label),
            *(number(each, like, signed=True) for each in parts),
            *_error(parts[-1], error, like, is_noise),
        ]
        for label, *parts, error, is_noise in table.itertuples(name=None)
    ]


def _error(change: float, error: float, like: float, is_noise: bool) -> list[str]:
    if np.isnan(error):
        return ["", ""]
    is_doubted = is_noise and float(number(change, like).replace(",", ""))
    return [f"± {number(error, like)}", "could be chance" if is_doubted else ""]
