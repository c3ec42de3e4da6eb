"""The result of a solve."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium import tables
from pyomo_probit.equilibrium.accuracy import Accuracy, measure_accuracy
from pyomo_probit.equilibrium.cold import moved_to
from pyomo_probit.equilibrium.designs import changed_design, find_inputs, read_values
from pyomo_probit.equilibrium.doubts import warn_if_stale, warn_of_negative_flows
from pyomo_probit.equilibrium.newton import TOLERANCE
from pyomo_probit.equilibrium.readings import TOTALS
from pyomo_probit.equilibrium.sensitivity import Sensitivity
from pyomo_probit.equilibrium.solution import Solution
from pyomo_probit.equilibrium.state import State
from pyomo_probit.errors import InputError
from pyomo_probit.io.omx import write_omx
from pyomo_probit.io.output import csv_writer, write_files
from pyomo_probit.loading.routes import RouteLoading
from pyomo_probit.loading.routes_loaded import LoadedRoutes
from pyomo_probit.network.checks import whole_number
from pyomo_probit.network.design import Input, values_of
from pyomo_probit.network.network import Network
from pyomo_probit.runtime.threads import serial_blas


class Equilibrium:
    """Flows, times and costs at one design. `ProbitSUE.solve` and `ProbitBlock.equilibrium` return it.

    Attributes:
        total_time: The sum over links of vehicles times time.
        revenue: Tolls paid.
        trips: Trips made, without those that stay home or within their zone.
        consumer_surplus: In money. Only its differences between designs carry meaning.
        welfare: `consumer_surplus + revenue`.
        residual: `norm(x - L(x)) / norm(L(x))`. When deterministic, the relative gap; after MSA,
            how far the flows moved in the second half of the run.
        method: "newton", "msa" or "deterministic".
        loading: "routes" if routes were listed, "all" if not. `loading_reason` says why.
        errors: Those that were used: "normal", "gamma" or "censored"; "gumbel" in logit; or "none".
    """

    def __init__(self, solution: Solution) -> None:
        self._solution, self._system, readings = solution, solution.problem.system, solution.readings
        self.network: Network = self._system.network
        self.total_time, self.revenue = float(readings.total_time.sum()), float(readings.revenue.sum())
        self.trips, self.consumer_surplus = float(readings.trips.sum()), float(readings.surplus.sum())
        self.welfare = self.consumer_surplus + self.revenue
        self.intrazonal_trips = self._system.pairs.intrazonal_trips
        self.residual, self.method = solution.residual, solution.method
        self.loading, self.loading_reason = solution.loading, solution.reason
        self.errors = solution.errors

    @cached_property
    def links(self) -> pd.DataFrame:
        """By `link_id`: `flow` (in car equivalents), `time`, `toll`, `capacity`, `marginal_delay`, ..."""
        return tables.link_table(self._solution)

    @cached_property
    def od(self) -> pd.DataFrame:
        """By pair, and class if there are any: `demand`, `trips`, `expected_cost`, `consumer_surplus`."""
        return tables.od_table(self._solution)

    @cached_property
    def classes(self) -> pd.DataFrame:
        """By user class: `trips`, `total_time`, `revenue`, `consumer_surplus`."""
        return tables.class_table(self._solution)

    @cached_property
    def routes(self) -> pd.DataFrame:
        """One row per route: its pair, `links`, `flow`, `time` and `cost`. Needs the route loading."""
        return tables.route_table(self._solution)

    @serial_blas()
    def skims(self) -> pd.DataFrame:
        """By pair: the mean `time`, `toll` and `distance` of its trips, and its `expected_cost`."""
        return tables.skim_table(self._solution)

    @serial_blas()
    def select_link(
        self, links: Hashable | list[Hashable], *, by: Literal["od", "link"] = "od"
    ) -> pd.DataFrame:
        """The trips that use each of `links`, a column each: by pair, or as flows on every link."""
        if by not in ("od", "link"):
            raise InputError(f'by is {by!r}; it must be "od" or "link".')
        listed = links if isinstance(links, Iterable) and not isinstance(links, str) else [links]
        return tables.select_link_tables(self._solution, listed)[by == "link"]

    @serial_blas()
    def sensitivity(
        self, *, method: Literal["simulated", "daganzo"] = "simulated", **keys: Any
    ) -> pd.DataFrame:
        """d flow / d design (the paper's equation 9), such as `sensitivity(toll=[16, 19])`.

        Rows are links and columns are `(keyword, key)`. "simulated" differentiates the frozen loading
        exactly; "daganzo" takes the probabilities' Jacobian from Daganzo's formula, for few routes.
        """
        inputs = find_inputs(self._system, keys)
        slopes = self._flow_slopes(inputs, method)
        return pd.DataFrame(
            slopes, index=self.network._links.index, columns=tables.input_index(tuple(inputs)).view()
        )

    @serial_blas()
    def linear_approximation(self, **design: Any) -> pd.Series:
        """Link flows at a nearby design, to first order (the paper's equation 8)."""
        inputs, values = read_values(self._system, design)
        change = np.array(values) - values_of(self._solution.design, inputs)
        flow = (
            self._system.pce @ self._solution.readings.flow + self._flow_slopes(inputs, "simulated") @ change
        )
        warn_of_negative_flows(self._solution.state, flow)
        return pd.Series(flow, index=self.network._links.index, name="flow")

    def _flow_slopes(self, inputs: list[Input], method: str) -> Array:
        if not inputs:
            raise InputError("Name what varies, such as toll=[1, 2].")
        if method not in ("simulated", "daganzo"):
            raise InputError(f'method is {method!r}; it must be "simulated" or "daganzo".')
        state = self._solution.state
        return Sensitivity(
            state if method == "simulated" else _with_daganzo(state, inputs), inputs
        ).flows_only()

    @serial_blas()
    def accuracy(self, replicates: int = 16) -> Accuracy:
        """Standard errors from this many other sets of draws, and the share of trips not covered."""
        if self.method == "msa":
            raise InputError(
                "MSA keeps no draws to replicate. See its residual, or compare runs with other seeds."
            )
        return measure_accuracy(self._solution.state, whole_number("replicates", replicates, 2))

    @serial_blas()
    def resolve(self, **design: Any) -> Equilibrium:
        """The equilibrium with these values changed and the rest of this design kept.

        It starts from this one and keeps its frozen loading, so it is fast, and smooth in the design.
        Only where the change is too large for that loading to follow is it sampled again.
        """
        problem = self._solution.problem
        changed = changed_design(
            self._system, self._solution.design, design, searched=problem.fixed_routes is None
        )
        if self._system.is_deterministic:
            return Equilibrium(problem.newton(changed, TOLERANCE))
        state = moved_to(self._solution.state.at_design(changed), TOLERANCE / 10, tuning.RESOLVE_DRIFT)
        warn_if_stale(state, "They were found for another design; solve() finds new ones.")
        return Equilibrium(problem.solution(state, self.loading_reason))

    def to_csv(self, folder: str | PathLike[str]) -> None:
        """Write `links.csv` and `od.csv` in a folder: both, or neither."""
        write_files({Path(folder, name): csv_writer(table) for name, table in self._tables().items()})

    def to_omx(self, path: str | PathLike[str]) -> None:
        """Write the skims as an OMX file, with one matrix for each and NaN where a pair has no demand."""
        write_files({Path(path): lambda draft: write_omx(draft, self.skims())})

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"links.csv": self.links, "od.csv": self.od}

    def _summary(self) -> tuple[str, dict[str, str]]:
        title = f"Equilibrium on {self._system.links:,} links and {len(self._system.pairs):,} pairs"
        rows = {name: f"{getattr(self, name):,.8g}" for name in TOTALS}
        if self.intrazonal_trips:
            rows["trips"] += f" (and {self.intrazonal_trips:,.8g} within zones, not loaded)"
        rows["residual"] = f"{self.residual:.1e} ({self.method})"
        return title, rows | {"loading": f"{self.loading}: {self.loading_reason}", "errors": self.errors}

    def __repr__(self) -> str:
        title, rows = self._summary()
        return "\n".join([title, *(f"  {name:<17}{text}" for name, text in rows.items())])

    def _repr_html_(self) -> str:
        title, rows = self._summary()
        totals = pd.Series(rows).to_frame().to_html(header=False)
        return f"<p>{title}</p>{totals}{self.links.to_html(max_rows=10)}"


def _with_daganzo(state: State, inputs: list[Input]) -> State:
    loading, loaded = state.loading, state.loaded
    if (
        not (isinstance(loading, RouteLoading) and isinstance(loaded, LoadedRoutes))
        or state.system.setting.logit_scale is not None
        or loading.live
        or any(item.keyword == "variance" for item in inputs)
    ):
        raise InputError("Daganzo's Jacobian needs listed probit routes, and a variance that does not vary.")
    other = replace(state)
    vars(other)["loaded"] = loaded.with_hessians(loading.daganzo_hessians(state.costs))
    return other
