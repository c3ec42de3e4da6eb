"""A look at a network and its demand before solving: what `pyomo-probit check` prints."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.calibration.counts import Counts, countable_flows, relative_rmse
from pyomo_probit.calibration.doubts import doubts_of
from pyomo_probit.cli.likeness import against_capacity, likeness
from pyomo_probit.equilibrium.model.alternatives import mode_keys
from pyomo_probit.equilibrium.model.elements import Elements
from pyomo_probit.equilibrium.model.pairs import site_of
from pyomo_probit.equilibrium.model.search_graph import search_graph
from pyomo_probit.equilibrium.results.equilibrium import solution_of
from pyomo_probit.equilibrium.sue import MEMORY_LIMIT, ProbitSUE
from pyomo_probit.errors import ConvergenceError
from pyomo_probit.loading.paths import least_costs, make_origins
from pyomo_probit.network.checks import listing
from pyomo_probit.network.choices import SENSITIVITIES, Choices
from pyomo_probit.network.demand import key_columns, locator
from pyomo_probit.network.ids import Labels
from pyomo_probit.network.network import Network, roads_of, turns_of
from pyomo_probit.network.periods import Periods

_PLAUSIBLE = 0.05, 0.5  # the deviation of a mean trip's perceived time, over that time
_PLAUSIBLE_SLOWDOWN = 4  # Sioux Falls, which is very congested, has 2.2.
_PLAUSIBLE_SENSITIVITY = {
    "destination": (0.1, 5),
    "mode": (0.1, 5),
    "period": (0.1, 5),
    "frequency": (0.01, 2),
}
"""Times a mean trip's time. The first three span the published values in docs/choices.md, on trips of 6 to 30
minutes. A wrong unit of time is out by a factor of 60, and so falls outside."""

_ROUGH_GAP = 0.02
_SUGGESTIVE = {
    "toll(?!ed|way|road|id|seg|class|type)|tariff": "a class's toll (--user-class NAME tolls={})",
    "preload|background|(fixed|add(ed|itional)?|bus|transit)(flow|vol|pc[eu]|load)|^bus(es)?$": (
        "a preload (--preload {})"
    ),
}


class Report(NamedTuple):
    lines: dict[str, str]
    unreachable_pairs: int


def inspect(
    network: Network,
    demand: pd.DataFrame,
    beta: float | None,
    travellers: Mapping[str, Any],
    choices: Choices | None = None,
    counts: Counts | None = None,
) -> Report:
    """`travellers` are the arguments of `ProbitSUE` that describe them, and what they pay."""
    roads, periods = roads_of(network), Periods(travellers["periods"])
    trips = demand["demand"].to_numpy()
    least = _free_flow_times(network, demand)
    within = np.isnan(least)
    cut_off = np.isinf(least) & (trips > 0)
    loaded = np.isfinite(least) & (trips > 0)
    trip_time = float(np.average(least[loaded], weights=trips[loaded])) if loaded.any() else 0.0
    time = roads.column("free_flow_time")
    variance = roads.column("variance") if "variance" in roads.links else time
    zones = len({*demand["origin"].unique().tolist(), *demand["destination"].unique().tolist()})
    pairs = (f"{row.origin} to {row.destination}" for row in demand[cut_off].itertuples())
    without = roads.links.index[variance <= 1e-6 * variance.mean()]
    is_doubted = any(each and each.doubts_units for each in (roads.reading, turns_of(network).reading))
    lines = {
        "Network": repr(network).partition(": ")[2],
        "Demand": f"{trips.sum():,.10g} trips in {len(demand):,} pairs among {zones:,} zones; "
        f"{trips[within].sum():,.10g} stay within a zone and are not loaded",
        "Units": "at free flow the median link takes "
        f"{np.median(time):.3g} and the mean trip {trip_time:.3g}{_guess_unit(trip_time) * (not is_doubted)}",
        "Unreachable pairs": f"{cut_off.sum():,}, with {trips[cut_off].sum():,.10g} trips: {listing(pairs)}"
        if cut_off.any()
        else "none",
        **likeness(roads),
        **_judge_flows(network, demand.assign(demand=trips * loaded), travellers, counts),
        "Links with no variance": f"{len(without):,}: {listing(without)}" if len(without) else "none",
        "Beta": "not used, since the links have a variance column"
        if "variance" in roads.links and beta != 0
        else "cannot be judged until the doubt about the units is settled"
        if is_doubted and beta != 0
        else _judge(beta, trip_time),
    }
    if periods.names:
        by_hour = (
            np.bincount(periods.of_rows(demand, "the demand", locator(demand)), trips, len(periods))
            / periods.hours
        )
        lines["Trips in an hour"] = listing(
            f"{own:,.5g} in {name}" for name, own in zip(periods.names, by_hour)
        )
    if choices is not None:
        lines |= _judge_choices(choices, network, demand, periods, 0.0 if is_doubted else trip_time)
    named = [travellers["preload"], *(own.tolls for own in (travellers["classes"] or {}).values())]
    in_use = ["toll", *(name for name in named if isinstance(name, str))]
    by_period = {f"{name}_{period}".casefold() for name in in_use for period in periods.names}
    in_use += [name for name in roads.links if str(name).casefold() in by_period]
    if idle := _idle_columns(roads.links.drop(columns=in_use, errors="ignore")):
        lines["Not in use"] = "; ".join(idle)
    return Report(lines, int(cut_off.sum()))


def _idle_columns(links: pd.DataFrame) -> list[str]:
    return [
        f"{name} looks like {meaning.format(name)}"
        for name in links.select_dtypes("number")
        for pattern, meaning in _SUGGESTIVE.items()
        if re.search(pattern, re.sub(r"[\W_]", "", str(name).lower())) and (links[name] > 0).any()
    ]


def _free_flow_times(network: Network, demand: pd.DataFrame) -> Array:
    """Each row's least free-flow time: infinite with no route or no such node, and NaN within a zone."""
    roads = roads_of(network)
    origin, destination = (roads.node_ids.find_all(demand[end]) for end in ("origin", "destination"))
    known = (origin >= 0) & (destination >= 0)
    least = np.where(known & (origin == destination), np.nan, np.inf)
    rows = np.flatnonzero(known & (origin != destination))
    if len(rows):
        ends, inverse = np.unique(
            np.column_stack([origin[rows], destination[rows]]), axis=0, return_inverse=True
        )
        elements = Elements(network, {})
        time = elements.column("free_flow_time")
        time[elements.is_banned() & (not elements.listed_turns.are_inferred)] = np.inf
        origins = make_origins(np.zeros(len(ends)), ends[:, 0], ends[:, 1], len(elements))
        least[rows] = least_costs(
            search_graph(elements, site_of(network, demand, MEMORY_LIMIT)), origins, time
        )[inverse.ravel()]
    return least


def _judge_flows(
    network: Network, demand: pd.DataFrame, travellers: Mapping[str, Any], counts: Counts | None
) -> dict[str, str]:
    """The lines that need a rough deterministic equilibrium."""
    if not demand["demand"].any():
        return {"Load": "no trips can be loaded"}
    trips = demand[[*key_columns(demand, "period" in demand), "demand"]]
    sue = ProbitSUE(network if counts is None else counts.network, trips, beta=0, routes="all", **travellers)
    try:
        rough = sue.solve(tolerance=_ROUGH_GAP)
    except ConvergenceError:
        advice = "Check that trips and capacities are for the same period"
        return {"Load": f"implausibly heavy: link times overflow. {advice}"}
    links = rough.links
    if len(rough.periods):
        hours = rough.periods["hours"].to_numpy().repeat(len(links))
        links = rough.period_links.assign(capacity=rough.period_links["capacity"] * hours)
    lines = {"Load": _judge_load(links), "Capacity": against_capacity(links)}
    if counts is not None:
        flow = counts.sums @ countable_flows(solution_of(rough))
        fit = (
            f"{len(flow):,} counts sum to {counts.value.sum():,.0f}, and rough flows there to "
            f"{flow.sum():,.0f}, with an RMSE of {relative_rmse(flow, counts.value):.0%}."
        )
        lines["Counts"] = " ".join([fit, *doubts_of(counts, flow)])
    return lines


def _judge_load(links: pd.DataFrame) -> str:
    """A sentence on the load, judged by how much slower than at free flow a mean trip is."""
    free_time = links["flow"] @ links["free_flow_time"]
    slowdown = links["flow"] @ links["time"] / free_time if free_time else 1.0
    said = f"a mean trip takes {slowdown:,.3g} times its free-flow time"
    if slowdown <= _PLAUSIBLE_SLOWDOWN:
        return f"{said}, which is plausible"
    return (
        f"{said}, which is implausibly heavy. Check that trips and capacities are for the same period: "
        "a day has about ten times the trips of its peak hour"
    )


def _judge_choices(
    choices: Choices, network: Network, demand: pd.DataFrame, periods: Periods, trip_time: float
) -> dict[str, str]:
    classes = Labels(demand["user_class"].unique().tolist() if "user_class" in demand else [None])
    by_class, modes = choices.by_class(classes, len(periods)), choices.other_modes
    mode_keys(modes, classes, periods, roads_of(network).node_ids)
    lines = {}
    for name, values in zip(SENSITIVITIES, by_class):
        if verdicts := [_judge_sensitivity(name, own, trip_time) for own in np.unique(values[values > 0])]:
            lines[f"Choice of {name}"] = "; ".join(verdicts)
    if len(modes):
        trips = modes.groupby("mode", sort=False)["demand"].sum()
        lines["Other modes"] = listing(f"{own:,.10g} trips by {mode}" for mode, own in trips.items())
    return lines


def _judge_sensitivity(name: str, sensitivity: float, trip_time: float) -> str:
    if not trip_time:
        return f"{sensitivity:g} cannot be judged without the unit of time"
    low, high = (each / trip_time for each in _PLAUSIBLE_SENSITIVITY[name])
    return f"{sensitivity:g} is {_verdict(sensitivity, low, high)}"


def _verdict(value: float, low: float, high: float) -> str:
    if low <= value <= high:
        return "plausible"
    return f"implausibly {'low' if value < low else 'high'}; {_usual(low, high)}"


def _usual(low: float, high: float) -> str:
    return f"{low:.2g} to {high:.2g} is plausible for this time unit"


def _guess_unit(trip_time: float) -> str:
    unit = "hours" if trip_time < 1.5 else "minutes" if trip_time < 150 else "seconds"
    return f", which suggests {unit}" if trip_time else ""


def _judge(beta: float | None, trip_time: float) -> str:
    if beta == 0:
        return "0, which is deterministic user equilibrium"
    if not trip_time:
        return "cannot be judged, since no trip takes any time"
    low, high = (spread**2 * trip_time for spread in _PLAUSIBLE)
    if beta is None:
        return f"not given; {_usual(low, high)}"
    spread = math.sqrt(beta / trip_time)
    verdict = _verdict(beta, low, high)
    return f"{beta:g} makes a mean trip's perceived time vary by {spread:.0%}, which is {verdict}"
