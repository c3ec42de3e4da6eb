"""Objectives against the design, and against each other."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.calibration.fit import Calibration
from pyomo_probit.equilibrium.model.inputs import find_inputs
from pyomo_probit.equilibrium.model.outputs import TOTALS
from pyomo_probit.equilibrium.results.equilibrium import Equilibrium
from pyomo_probit.equilibrium.sue import ProbitSUE, model_of
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import listing
from pyomo_probit.plot.canvas import axes
from pyomo_probit.runtime.progress import progress


def frontier(table: pd.DataFrame, ax: Any = None) -> Any:
    """One objective against another.

    Args:
        table: From `frontier`. Its first two columns are drawn.
        ax: The axes to draw on.
    """
    ax = axes(ax)
    across, up = table.columns[:2]
    solved = table.dropna(subset=[across, up])
    ax.plot(solved[across], solved[up], marker="o")
    ax.set(xlabel=across, ylabel=up, title="Pareto frontier")
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 9))
    ax.locator_params(axis="x", nbins=5)
    ax.grid(alpha=0.3)
    return ax


def benefit(gains: pd.Series, ax: Any = None) -> Any:
    """A benefit against a limit, such as a budget or a number of sites.

    Args:
        gains: The benefits, indexed by the limit.
        ax: The axes to draw on.
    """
    ax = axes(ax)
    gains = gains.dropna().sort_index()
    ax.plot(gains.index, gains, marker="o")
    ax.set(xlabel=gains.index.name or "limit", ylabel=gains.name or "benefit", title="Benefit")
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 9))
    ax.locator_params(axis="x", integer=bool((gains.index % 1 == 0).all()))
    ax.grid(alpha=0.3)
    return ax


def counts(calibration: Calibration, ax: Any = None) -> Any:
    """Flows against counts, with the band in which the GEH is under 5.

    Args:
        calibration: From `calibrate`.
        ax: The axes to draw on.
    """
    ax = axes(ax)
    links, unit = calibration.links, ""
    if "hours" in links and "period" in links:  # GEH is of the flow in an hour.
        hourly = links.filter(["count", "flow", "held_out_flow"]).div(links["hours"].to_numpy(), axis=0)
        links, unit = links.assign(**{name: own.to_numpy() for name, own in hourly.items()}), " in an hour"
    count = np.linspace(0, 1.05 * links.filter(["count", "flow", "held_out_flow"]).max().max(), 200)
    half = np.sqrt(25 * count + 6.25**2)  # from solving GEH = 5 for the flow
    ax.fill_between(
        count, np.maximum(count + 6.25 - half, 0), count + 6.25 + half, color="0.9", label="GEH under 5"
    )
    ax.plot(count, count, color="0.5", linewidth=0.8)
    fitted = links[links["is_fitted"]]
    ax.scatter(fitted["count"], fitted["flow"], s=14, zorder=3, label=f"fitted: RMSE {calibration.rmse:.1%}")
    if "held_out_flow" in links:
        label = f"held out: RMSE {calibration.held_out_rmse:.1%}"
        ax.scatter(links["count"], links["held_out_flow"], s=18, marker="x", zorder=3, label=label)
    ax.set(xlabel=f"count{unit}", ylabel=f"flow{unit}", title="Flows against counts", aspect="equal")
    ax.legend(loc="upper left")
    return ax


def objective(
    sue: ProbitSUE,
    value: str | Callable[[Equilibrium], float],
    ax: Any = None,
    *,
    path: pd.DataFrame | Sequence[pd.DataFrame] = (),
    **grid: Mapping[Hashable, Sequence[float] | Array],
) -> Any:
    """A curve over one design input, or contours over two: `objective(sue, "revenue", toll={1: range(100)})`.

    Args:
        sue: The problem.
        value: The name of a total, or a function of an `Equilibrium`.
        ax: The axes to draw on.
        path: A solver's `iterates`, or several, to draw on top.
        grid: For each design keyword, the values to try by link or by pair.
    """
    inputs = find_inputs(model_of(sue), grid)
    ranges = [np.asarray(values, dtype=float) for by_key in grid.values() for values in by_key.values()]
    if len(inputs) not in (1, 2):
        raise InputError(f"Give values for one or two inputs, not {len(inputs)}.")
    if isinstance(value, str) and value not in TOTALS:
        raise InputError(f"value is {value!r}; it must be a function or one of {listing(TOTALS)}.")
    is_listed = model_of(sue).fixed_routes is not None and not {"variance", "built"} & grid.keys()
    solve = sue.solve().resolve if is_listed else sue.solve

    def height(point: Sequence[float]) -> float:
        design: dict[str, Any] = {keyword: {} for keyword in grid}
        for item, number in zip(inputs, point):
            design[item.keyword][item.key] = float(number)
        equilibrium = solve(**design)
        report("")
        return getattr(equilibrium, value) if isinstance(value, str) else value(equilibrium)

    ax = axes(ax)
    label = value if isinstance(value, str) else "objective"
    paths = [
        np.column_stack([_column(each, item.name) for item in inputs])
        for each in ([path] if isinstance(path, pd.DataFrame) else path)
    ]
    with progress("Plot") as report:
        heights = np.array([height(point) for point in product(*ranges)])
        if len(inputs) == 1:
            ax.plot(ranges[0], heights, label=label)
            paths = [np.column_stack([steps, [height(step) for step in steps]]) for steps in paths]
        else:
            contours = ax.contourf(*ranges, heights.reshape(len(ranges[0]), -1).T, levels=14, cmap="Blues")
            ax.figure.colorbar(contours, ax=ax, label=label)
    for number, steps in enumerate(paths):
        colour = f"C{number + 1}"
        ax.plot(*steps.T, marker="o", markersize=4, linestyle="--", color=colour, label="solver's path")
        ax.plot(*steps[-1], marker="*", markersize=13, color=colour, markeredgecolor="black")
    ax.set(xlabel=inputs[0].name, ylabel=inputs[1].name if len(inputs) == 2 else label)
    return ax


def _column(iterates: pd.DataFrame, name: str) -> Array:
    found = [column for column in iterates if f".{column}".endswith((f".{name}", f"inputs['{name}']"))]
    if len(found) != 1:
        raise InputError(f"path must have one column for {name}. It has: {listing(iterates.columns)}.")
    return iterates[found[0]].to_numpy()
