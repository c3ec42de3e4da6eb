"""Network maps of flows, prices, changes and candidates."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.equilibrium.allocation import on_common_draws
from pyomo_probit.equilibrium.comparison.comparison import Comparison
from pyomo_probit.equilibrium.results.change import Change, comparison_of
from pyomo_probit.equilibrium.results.differences import differences
from pyomo_probit.equilibrium.results.element_tables import links_in_period
from pyomo_probit.equilibrium.results.equilibrium import Equilibrium, solution_of
from pyomo_probit.equilibrium.results.scheme import charges_of, scheme_of
from pyomo_probit.equilibrium.results.summary import flow_unit
from pyomo_probit.equilibrium.solvers.replicated import is_noise
from pyomo_probit.errors import InputError
from pyomo_probit.network.network import roads_of
from pyomo_probit.plot.bands import SCHEME, Map
from pyomo_probit.plot.canvas import matplotlib
from pyomo_probit.report.colours import in_per_cent, is_shown, least_change, top_of_scale

_FALL_AND_RISE = [(0, "#2146a8"), (0.499, "#b5d2f5"), (0.501, "#f8c4ad"), (1, "#b40426")]  # None is grey.
_THINNEST = 0.3  # of the widest band: a change that is shown at all must not vanish beside the greatest
_FREE_TO_JAMMED = ["#8fa8b5", "#e8a33d", "#d7191c"]


def flows(equilibrium: Equilibrium, ax: Any = None, *, period: Hashable = None) -> Any:
    """A map on which width shows flow, and colour shows time over free-flow time.

    Args:
        equilibrium: The result to map.
        ax: The axes to draw on.
        period: The period to show, in place of the day.
    """
    links, drawn = _links(equilibrium, period), Map(equilibrium.network, ax)
    slowdown = (links["time"] / links["free_flow_time"]).where(
        links["free_flow_time"] > 1e-6 * links["time"], 1
    )
    limits = 1, max(slowdown.quantile(0.99), 1.1)
    drawn.bands(links["flow"], slowdown, _colours(_FREE_TO_JAMMED), limits, "time / free-flow time")
    most = links["flow"].max()
    return drawn.finish(f"Flow{_during(period)} (widest {most:{',.4g' if most < 1e3 else ',.0f'}})")


def tolls(equilibrium: Equilibrium, ax: Any = None, *, period: Hashable = None) -> Any:
    """A map on which width and colour show the toll. An area is outlined, with its price in a legend.

    Args:
        equilibrium: The result to map.
        ax: The axes to draw on.
        period: The period to show, in place of the mean over the day's hours.
    """
    toll, drawn = _links(equilibrium, period)["toll"], Map(equilibrium.network, ax)
    drawn.bands(
        toll.abs(), toll, "plasma_r", (min(toll.min(), 0), max(toll.max(), 0)), "toll" * bool(toll.any())
    )
    drawn.charges(charges_of(solution_of(equilibrium), period))
    return drawn.finish(f"Tolls{_during(period)}")


def change(
    before: Equilibrium | Change,
    after: Any = None,
    ax: Any = None,
    *,
    percent: bool = False,
    zoom: bool = False,
    period: Hashable = None,
) -> Any:
    """A map of the scheme and of the change in flow: red where it rises, blue where it falls, and else grey.

    Args:
        before: An equilibrium; or a `Change`, which needs no `after`.
        after: Another equilibrium. Either network may have links that the other lacks; all are drawn.
        ax: The axes to draw on.
        percent: Colour each link by its change in per cent, up to 100.
        zoom: Show only the scheme and the links that change by a tenth as much as any.
        period: The period to show, in place of the day.
    """
    if isinstance(before, Change):
        if isinstance(after, Equilibrium):
            raise InputError("A Change has both its sides, so it takes no after.")
        comparison, tables, ax = comparison_of(before), vars(before), after or ax
    else:
        sides = on_common_draws(solution_of(before, "before"), solution_of(after, "after"))
        comparison, tables = Comparison(sides), differences(*sides, by_pair=False)
    changes = links_in_period(tables["links"], tables["period_links"], period)
    scheme = scheme_of(comparison)
    links, drawn = scheme.on_links(changes), Map(scheme.network, ax)
    links = links.assign(is_noise=is_noise(links["change"], links["standard_error"]))
    moved, shown = links["change"], is_shown(links)
    colour = pd.Series(in_per_cent(links) if percent else moved.to_numpy(), links.index).where(shown)
    most = top_of_scale(colour.abs().to_numpy()[shown], 1.0 if percent else least_change(links))
    label = f"change in flow, in {'per cent' if percent else flow_unit(comparison.sides[1])}"
    width = (_THINNEST + (1 - _THINNEST) * (colour.abs() / most).clip(upper=1)).fillna(0)
    drawn.bands(width, colour, _colours(_FALL_AND_RISE), (-most, most), label)
    if len(scheme.links):
        drawn.lines(
            scheme.links, colors=SCHEME[0], linewidths=6, capstyle="round", zorder=0, label="the scheme"
        )
    drawn.charges(scheme.charges)
    drawn.finish(f"Change in flow{_during(period)}\nGrey: slight, or too small to tell from chance")
    is_large = (moved.abs() >= moved.abs().max() / 10) & colour.notna()
    if zoom and len(shown := np.union1d(np.flatnonzero(is_large), scheme.links)):
        drawn.frame(shown)
    return drawn.ax


def built(equilibrium: Equilibrium, candidates: Iterable[Hashable], ax: Any = None) -> Any:
    """A map of the candidate links, green if built and dashed red if not.

    Args:
        equilibrium: The result to map.
        candidates: Their link ids.
        ax: The axes to draw on.
    """
    links, drawn = equilibrium.links, Map(equilibrium.network, ax)
    is_candidate = np.zeros(len(links), dtype=bool)
    is_candidate[[roads_of(equilibrium.network).find_link(link, "candidates") for link in candidates]] = True
    is_built = np.ones(len(links), dtype=bool) if "built" not in links else links["built"].to_numpy() > 0
    drawn.lines(~is_candidate, colors="0.75", linewidths=0.8)
    drawn.lines(is_candidate & ~is_built, colors="tab:red", linestyles="dashed", label="not built")
    drawn.lines(is_candidate & is_built, colors="tab:green", linewidths=3, label="built")
    return drawn.finish(f"{(is_candidate & is_built).sum()} of {is_candidate.sum()} candidates built")


def _links(equilibrium: Equilibrium, period: Hashable) -> pd.DataFrame:
    return links_in_period(equilibrium.links, equilibrium.period_links, period)


def _during(period: Hashable) -> str:
    return "" if period is None else f" in {period}"


def _colours(stops: list[Any]) -> Any:
    return matplotlib("colors").LinearSegmentedColormap.from_list("map", stops).with_extremes(bad="0.65")
