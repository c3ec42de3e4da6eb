"""The result of a solve."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Generic, Literal, TypeVar

import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.derivatives.sensitivity import Sensitivity
from pyomo_probit.equilibrium.model.design import Input
from pyomo_probit.equilibrium.model.inputs import (
    changed_design,
    effects,
    find_inputs,
    is_restructured,
    read_values,
    values_of,
)
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import TOTALS, over_day
from pyomo_probit.equilibrium.model.parameters import PARAMETERS
from pyomo_probit.equilibrium.results import element_tables, tables
from pyomo_probit.equilibrium.results.accuracy import Accuracy, measure_accuracy
from pyomo_probit.equilibrium.results.change import Change
from pyomo_probit.equilibrium.results.remarks import NO_REMARKS, Remarks
from pyomo_probit.equilibrium.solvers.accuracy_warnings import warn_if_stale, warn_of_negative_flows
from pyomo_probit.equilibrium.solvers.branches import warn_if_jumped
from pyomo_probit.equilibrium.solvers.newton import TOLERANCE, solve_newton
from pyomo_probit.equilibrium.solvers.resampling import renewed
from pyomo_probit.equilibrium.solvers.sampling import as_baseline, at_design, differentiable_in
from pyomo_probit.equilibrium.solvers.solution import Sampled, Solution
from pyomo_probit.equilibrium.solvers.solve import solve_equilibrium
from pyomo_probit.equilibrium.storage.solutions import recorded
from pyomo_probit.errors import InputError, warnings_noted
from pyomo_probit.io.archive import write_archive
from pyomo_probit.io.geojson import write_geojson
from pyomo_probit.io.layers import write_gpkg
from pyomo_probit.io.omx import write_omx
from pyomo_probit.io.output import Writer, csv_writer, write_files, write_folder
from pyomo_probit.network.checks import listing, whole_number
from pyomo_probit.network.ids import as_index
from pyomo_probit.network.network import Network, roads_of
from pyomo_probit.runtime.threads import serial_blas

Problem = TypeVar("Problem")  # It stands for `ProbitSUE`, which makes these results.

DETAILS = "intrazonal_trips", "residual", "method", "loading", "loading_reason", "errors"
TABLES = "links", "turns", "charges", "od", "classes", "modes", "measures", "periods", "period_links"


class Equilibrium(Generic[Problem]):
    """Flows, times and costs at one design. `ProbitSUE.solve` and `ProbitBlock.equilibrium` return it.

    Attributes:
        total_time: The sum over links and turns of vehicles times time.
        revenue: Tolls paid, and what changes in fares and riders bring in.
        trips: Trips made on the roads, without those that stay home or within their zone.
        consumer_surplus: In money. Only its differences between designs carry meaning.
        welfare: `consumer_surplus + revenue`.
        residual: `norm(x - L(x)) / norm(L(x))`. When deterministic, the relative gap; after MSA,
            how far the flows moved in the second half of the run.
        method: "newton", "msa" or "deterministic".
        loading: "routes" if routes were listed, "all" if not. `loading_reason` says why.
        errors: Those that were used: "normal", "gamma" or "censored"; "gumbel" in logit; or "none".
    """

    def __init__(
        self, solution: Solution, problem_of: Callable[[Model], Problem], remarks: Remarks = NO_REMARKS
    ) -> None:
        self._solution, self._problem_of, self._remarks = solution, problem_of, remarks
        self._model = solution.model
        totals: list[float] = solution.outputs.totals().tolist()
        self.network: Network = self._model.description.network
        self.total_time, self.revenue, self.trips, self.consumer_surplus, self.welfare = totals
        self.intrazonal_trips = self._model.pairs.intrazonal_trips
        self.residual = solution.residual
        self.method, self.loading, self.loading_reason, self.errors = solution.method

    @cached_property
    def links(self) -> pd.DataFrame:
        """A table by `link_id` of the end nodes, `flow` (in car equivalents), `time`, and each design value.

        `marginal_delay` is the time that one more car costs all the others, on its link and on those it
        delays. With periods, flows are the day's sums, and the other figures are means over its hours.
        """
        return element_tables.link_table(self._solution)

    @cached_property
    def period_links(self) -> pd.DataFrame:
        """The columns of `links`, by `period` and `link_id`. It is empty if the problem has no periods."""
        return element_tables.period_link_table(self._solution)

    @cached_property
    def periods(self) -> pd.DataFrame:
        """A table by period of its `hours`, the five totals and each measure.

        Where travellers choose their period, only the day has a surplus, so that and welfare are NaN.
        """
        model = self._model
        table = tables.period_table(model, self._solution.outputs.period_totals(model))
        table.insert(0, "hours", model.periods.hours[: len(table)])
        return table

    @cached_property
    def turns(self) -> pd.DataFrame:
        """A table of the listed turns, by `from_link` and `to_link`, with the same columns as `links`."""
        return element_tables.turn_table(self._solution)

    @cached_property
    def charges(self) -> pd.DataFrame:
        """A table by each charge's key of its `toll`, `payers` (vehicles, exempt ones too) and `revenue`."""
        return element_tables.charge_table(self._solution)

    @cached_property
    def od(self) -> pd.DataFrame:
        """A table by pair, class and period, of `demand`, `trips`, `expected_cost` and `consumer_surplus`.

        With choices a pair has no surplus of its own, so that column is NaN.
        """
        return tables.od_table(self._solution)

    @cached_property
    def classes(self) -> pd.DataFrame:
        """A table by user class of `trips`, `total_time`, `revenue` and `consumer_surplus`."""
        return tables.class_table(self._solution)

    @cached_property
    def modes(self) -> pd.DataFrame:
        """A table by other mode of its `trips`, the change in its `fare`, and the `revenue` that it adds."""
        return tables.mode_table(self._solution)

    @cached_property
    def measures(self) -> pd.Series:
        """The total of each of the problem's `measures`, and of the "distance" driven, by name."""
        totals = over_day(self._model, self._solution.outputs.measures)
        return pd.Series(totals, as_index(self._model.measures.names, "measure"))

    @cached_property
    def sue(self) -> Problem:
        """The `ProbitSUE` that it solves."""
        return self._problem_of(self._model)

    @cached_property
    def routes(self) -> pd.DataFrame:
        """One row per route: its pair, `links`, `flow`, `time` and `cost`. Needs the route loading."""
        return tables.route_table(self._solution)

    @serial_blas()
    def skims(self) -> pd.DataFrame:
        """A table by pair of the mean `time`, `toll` and `distance` of its trips, and its `expected_cost`."""
        return tables.skim_table(self._solution)

    @serial_blas()
    def select_link(
        self, links: Hashable | list[Hashable], *, by: Literal["od", "link"] = "od"
    ) -> pd.DataFrame:
        """The trips that use some links, with a column for each link.

        Args:
            links: A link id or the key of a turn or a charge, or a list of them.
            by: "od" gives a row for each pair. "link" gives the flow of those trips on every link.
        """
        if by not in ("od", "link"):
            raise InputError(f'by is {by!r}; it must be "od" or "link".')
        is_one = isinstance(links, str) or (isinstance(links, tuple) and self._model.elements.knows(links))
        listed: Any = links if isinstance(links, Iterable) and not is_one else [links]
        return tables.select_link_tables(self._solution, listed)[by == "link"]

    @serial_blas()
    def sensitivity(
        self, *, method: Literal["simulated", "daganzo"] = "simulated", **keys: Any
    ) -> pd.DataFrame:
        """The slopes of the link flows in a design (the paper's equation 9), as in `sensitivity(toll=[16])`.

        Args:
            method: "simulated" differentiates the frozen loading. "daganzo" takes the Jacobian of the choice
                probabilities from Daganzo's formula, for up to 40 routes a pair.
            keys: For each design keyword but `built`, a list of link ids or of pairs.

        Returns:
            A row for each link's flow over the day, and a column for each `(keyword, key)`.
        """
        inputs = find_inputs(self._model, keys)
        slopes = self._flow_slopes(inputs, method)
        return pd.DataFrame(
            slopes, index=self._model.roads.links.index, columns=tables.input_index(tuple(inputs)).view()
        )

    @serial_blas()
    def linear_approximation(self, **design: Any) -> pd.Series:
        """Link flows at a nearby design, to first order (the paper's equation 8).

        Args:
            design: The values that change, as for `ProbitSUE.solve`.
        """
        inputs, values = read_values(self._model, design)
        change = values - values_of(self._model, self._solution.design, inputs)
        flow = self._solution.outputs.link_flow(self._model) + self._flow_slopes(inputs, "simulated") @ change
        warn_of_negative_flows(self._solution.differentiable(), flow)
        return pd.Series(flow, index=self._model.roads.links.index, name="flow")

    def _flow_slopes(self, inputs: list[Input], method: str) -> Array:
        if not inputs:
            raise InputError("Name what varies, such as toll=[1, 2].")
        if discrete := [item.keyword for item in inputs if PARAMETERS[item.keyword].is_discrete]:
            raise InputError(f"{discrete[0]} is 0 or 1, so it has no derivative. Use resolve.")
        if method not in ("simulated", "daganzo"):
            raise InputError(f'method is {method!r}; it must be "simulated" or "daganzo".')
        moves = effects(self._model, inputs)
        state = differentiable_in(self._solution.differentiable(), moves, daganzo=method == "daganzo")
        return self._model.periods.total(Sensitivity(state, moves).flows_only())[self._model.elements.links]

    @serial_blas()
    def accuracy(self, replicates: int = 16) -> Accuracy:
        """Standard errors, and the share of trips whose best route is not covered.

        Args:
            replicates: How many other sets of draws to measure them with.
        """
        return measure_accuracy(self._solution, whole_number("replicates", replicates, 2))

    @serial_blas()
    def resolve(self, **design: Any) -> Equilibrium:
        """The equilibrium with these values changed and the rest of this design kept.

        A small step keeps this one's frozen loading, so it is fast, and smooth in the design. A step whose
        change that loading would get wrong by more than the noise is sampled again, as is any in `built`.

        Args:
            design: The values that change, as for `ProbitSUE.solve`.
        """
        with warnings_noted() as said:
            found = self._resolved(design)
        return Equilibrium(found, self._problem_of, NO_REMARKS.adding(said))

    def _resolved(self, design: dict[str, Any]) -> Solution:
        model = self._solution.model
        changed = changed_design(model, self._solution.design, design, searched=model.fixed_routes is None)
        has_other_routes = model.with_routes_for(changed) is not model
        if model.is_deterministic or has_other_routes or is_restructured(self._solution.design, changed):
            return solve_equilibrium(model, changed)
        start = at_design(as_baseline(self._solution.differentiable()), changed)
        moved = Sampled(renewed(solve_newton(start, TOLERANCE / 10), TOLERANCE / 10))
        warn_if_stale(moved.state)
        warn_if_jumped(self._solution, moved)
        return moved

    @serial_blas()
    def change_from(self, before: Equilibrium) -> Change:
        """What a scheme changes, with the standard error of the change itself.

        Under one seed both sides share their draws, so that error is far smaller than either's own. If
        `precision` added draws to one side, the other is first solved again with them.

        Args:
            before: The equilibrium without the scheme. It may be of another problem, such as a network
                that lacks a new road. Links are matched by id, or by their end nodes if a side has no ids.

        Returns:
            A `Change`: tables with their errors, the benefits by class and zone, and a report.
        """
        return Change(solution_of(before, "before"), self._solution, (before._remarks, self._remarks))

    def to_csv(self, folder: str | PathLike[str]) -> None:
        """Write `links.csv`, `od.csv`, and any tables of turns, charges, modes and periods: all, or none.

        The first three also have their input's other columns. No writer replaces a file that was read.

        Args:
            folder: It is made if it does not exist.
        """
        writers = {name: csv_writer(table) for name, table in file_tables(self).items()}
        write_folder(Path(folder), writers, r"(turns|charges|modes|periods|period_links)\.csv")

    def to_omx(self, path: str | PathLike[str]) -> None:
        """Write the skims as an OMX file, with one matrix for each and NaN where a pair has no demand.

        Args:
            path: The file to write.
        """
        write_files({Path(path): lambda draft: write_omx(draft, self.skims(), tables.zones(self._solution))})

    def to_geojson(self, path: str | PathLike[str]) -> None:
        """Write the table of `links.csv` with each link's `geometry`, or else the line between its nodes.

        Args:
            path: The file to write.
        """
        write_files(
            {Path(path): lambda draft: write_geojson(draft, self.network, file_tables(self)["links.csv"])}
        )

    def to_gpkg(self, path: str | PathLike[str]) -> None:
        """Write the same as a GeoPackage with the one layer `links`, in the network's coordinate system.

        Args:
            path: The file to write.
        """
        write_files(
            {Path(path): lambda draft: write_gpkg(draft, self.network, file_tables(self)["links.csv"])}
        )

    @serial_blas()
    def save(self, path: str | PathLike[str]) -> None:
        """Write the problem, the design and the results as one file, which `load` opens in any later version.

        Args:
            path: The file to write. If that fails, any file that was there stays whole.
        """
        write_files({Path(path): saver(self)})
        self._remarks = self._remarks._replace(file=Path(path).name)

    def _record(self) -> dict[str, Any]:
        """What `save` writes. docs/saving.md describes it."""
        names = [*TOTALS, *DETAILS, *TABLES, *["routes"] * (self._solution.route_flows() is not None)]
        results = {name: getattr(self, name) for name in names}
        remarks = {"warnings": self._remarks.warnings, "errors": dict(self._remarks.errors)}
        return recorded(self._solution) | {"results": results, "files": self._files, "remarks": remarks}

    @property
    def _files(self) -> dict[str, pd.DataFrame]:
        return _file_tables(self)

    @property
    def _pairs(self) -> int:
        return len(self._model.pairs)

    def _summary(self) -> tuple[str, dict[str, str]]:
        title = f"Equilibrium on {len(roads_of(self.network).links):,} links and {self._pairs:,} pairs"
        rows = {name: f"{getattr(self, name):,.8g}" for name in TOTALS}
        rows |= {
            f"{name} " if name in rows else str(name): f"{own:,.8g}" for name, own in self.measures.items()
        }
        if self.intrazonal_trips:
            rows["trips"] += f" (and {self.intrazonal_trips:,.8g} within zones, not loaded)"
        if len(self.modes):
            rows["other modes"] = listing(
                f"{mode} {trips:,.8g}" for mode, trips in self.modes["trips"].items()
            )
        if len(self.periods):
            rows["trips by period"] = listing(
                f"{name} {own:,.8g}" for name, own in self.periods["trips"].items()
            )
        rows["residual"] = f"{self.residual:.1e} ({self.method})"
        return title, rows | {"loading": f"{self.loading}: {self.loading_reason}", "errors": self.errors}

    def __repr__(self) -> str:
        title, rows = self._summary()
        return "\n".join([title, *(f"  {name:<17}{text}" for name, text in rows.items())])

    def _repr_html_(self) -> str:
        title, rows = self._summary()
        totals = pd.Series(rows).to_frame().to_html(header=False)
        return f"<p>{title}</p>{totals}{self.links.to_html(max_rows=10)}"


def solution_of(equilibrium: Equilibrium, name: str = "equilibrium") -> Solution:
    if not isinstance(equilibrium, Equilibrium):
        raise InputError(f"{name} must be an Equilibrium, not {type(equilibrium).__name__}. Call solve().")
    return equilibrium._solution


def file_tables(equilibrium: Equilibrium) -> dict[str, pd.DataFrame]:
    """What `to_csv` writes, by the name of its file."""
    return dict(equilibrium._files)


def saver(equilibrium: Equilibrium) -> Writer:
    return lambda path: write_archive(path, equilibrium._record())


def _file_tables(equilibrium: Equilibrium) -> dict[str, pd.DataFrame]:
    network, links = equilibrium.network, element_tables.link_table(equilibrium._solution, with_periods=True)
    files = {
        "links.csv": tables.with_input_columns(links, roads_of(network).links, equilibrium.periods.index),
        "od.csv": tables.with_input_columns(equilibrium.od, tables.demand_as_solved(equilibrium._solution)),
    }
    if len(equilibrium.turns):
        files["turns.csv"] = tables.with_input_columns(
            equilibrium.turns, network.turns.drop(columns="banned")
        )
    if len(equilibrium.charges):
        files["charges.csv"] = element_tables.charge_file(equilibrium._solution)
    others = {f"{name}.csv": getattr(equilibrium, name) for name in ("modes", "periods", "period_links")}
    return files | {name: table for name, table in others.items() if len(table)}
