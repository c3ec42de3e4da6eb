"""What a scheme changes, and who gains by it."""

from __future__ import annotations

import copy
from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from pyomo_probit.equilibrium.allocation import on_common_draws
from pyomo_probit.equilibrium.comparison.comparison import Comparison
from pyomo_probit.equilibrium.results.benefits import Benefits, split_benefits
from pyomo_probit.equilibrium.results.differences import (
    blank_what_is_unlike,
    differences,
    warn_of_other_units,
)
from pyomo_probit.equilibrium.results.remarks import Remarks
from pyomo_probit.equilibrium.results.scheme import Scheme, scheme_of
from pyomo_probit.equilibrium.results.summary import summary_of, units_of
from pyomo_probit.equilibrium.solvers.replicated import SAMPLING_ONLY, is_noise
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.errors import require, warnings_noted
from pyomo_probit.io.geojson import write_geojson
from pyomo_probit.io.layers import write_gpkg
from pyomo_probit.io.output import Writer, csv_writer, write_files, write_folder
from pyomo_probit.network.checks import two_figures
from pyomo_probit.report.content import Front, checked_value
from pyomo_probit.report.doubt import checked_doubt
from pyomo_probit.report.page import page
from pyomo_probit.runtime.threads import serial_blas

_TABLES = (
    *("totals", "measures", "links", "od", "classes", "modes", "destinations", "benefits", "zones"),
    *("periods", "period_links", "period_benefits", "mode_benefits", "revenues"),
)
SCHEME = "The scheme"  # the name of a report's only option
TABLE_FILES = f"change_({'|'.join(_TABLES)})"
"""The pattern of the names of their files."""


class Change:
    """What `Equilibrium.change_from` returns.

    Each of these tables has the columns `before`, `after`, `change` and `standard_error`.

    Attributes:
        totals: Of the five totals.
        measures: Of each measure.
        links: Of each link's flow.
        od: Of each pair's expected cost.
        classes: Of each class's consumer surplus.
        modes: Of the trips by each other mode.
        destinations: Of the people's trips that end in each zone, by any mode.
        revenues: Of the revenue from the `tolls` on links and turns, from each charge, and from each fare.
        periods: Of each period's totals and measures, by `period` and `total`.
        period_links: Of each link's flow in each period.
    """

    def __init__(self, before: Solution, after: Solution, remarks: tuple[Remarks, Remarks]) -> None:
        with warnings_noted() as said:
            self._comparison = Comparison(on_common_draws(before, after))
            tables = differences(*self._comparison.sides)
            blank_what_is_unlike(tables, self._comparison)
            warn_of_other_units(self._comparison)
        self._remarks = remarks[0], remarks[1].adding(said)
        self.totals, self.measures, self.links = tables["totals"], tables["measures"], tables["links"]
        self.od, self.classes = tables["od"], tables["classes"]
        self.modes, self.destinations = tables["modes"], tables["destinations"]
        self.periods, self.period_links = tables["periods"], tables["period_links"]
        self.revenues = tables["revenues"]
        self._changes = {
            name: tables[name].copy() for name in ("totals", "classes", "zones", "periods", "modes")
        }
        self._within_zones = tables["within_zones"]

    @cached_property
    @serial_blas()
    def _benefits(self) -> Benefits:
        with warnings_noted() as said:
            found = split_benefits(*self._comparison.sides, self._changes)
        self._remarks = self._remarks[0], self._remarks[1].adding(said)
        return found

    @property
    def benefits(self) -> pd.DataFrame:
        """Each class's change in consumer surplus in money, as `time`, `prices`, `other` and their `total`.

        `prices` are tolls, charges and fares, whether paid or avoided. `other` is the rest, such as a new
        road. `standard_error` is the total's. It takes a few passes, on first use.
        """
        return self._benefits.classes

    @property
    def zones(self) -> pd.DataFrame:
        """The `benefits` of the trips from each origin, and of each class there if there are classes."""
        return self._benefits.zones

    @property
    def mode_benefits(self) -> pd.DataFrame:
        """The `benefits` by mode: those of the `roads`, and then of each other mode.

        One who changes mode has a share in both, so that the rows add up to the change in surplus.
        """
        return self._benefits.modes

    @property
    def period_benefits(self) -> pd.DataFrame:
        """The `benefits` of each period's trips.

        Where travellers choose their period, a period has only its `time` and `prices`, and the rest is NaN.
        """
        return self._benefits.periods

    def to_csv(self, folder: str | PathLike[str]) -> None:
        """Write each table that has rows, as `change_totals.csv` and so on: all, or none.

        Args:
            folder: It is made if it does not exist.
        """
        writers = {name: csv_writer(table) for name, table in change_tables(self).items()}
        write_folder(Path(folder), writers, rf"{TABLE_FILES}\.csv")

    def to_geojson(self, path: str | PathLike[str]) -> None:
        """Write `links` with each link's shape. If the networks differ, the links of both are written.

        A day also has each period's figures, in columns such as `change_pm`.

        Args:
            path: The file to write.
        """
        write_files({Path(path): shape_writer(self)})

    def to_gpkg(self, path: str | PathLike[str]) -> None:
        """Write the same as a GeoPackage.

        Args:
            path: The file to write.
        """
        scheme = scheme_of(self._comparison)
        write_files({Path(path): lambda draft: write_gpkg(draft, scheme.network, _layer(self, scheme))})

    def to_html(
        self,
        path: str | PathLike[str],
        *,
        title: str | None = None,
        about: str | None = None,
        units: Mapping[str, str] | None = None,
        what_if: Any = None,
        value: pd.DataFrame | None = None,
    ) -> None:
        """Write a report for a client: one file, which needs no network. It is `write_report` of one option.

        Args:
            path: The file to write.
            title: As for `write_report`.
            about: As for `write_report`.
            units: As for `write_report`.
            what_if: This scheme's `WhatIf`.
            value: Its table from `present_value`.
        """
        option = Option(SCHEME, self, what_if, value)
        write_files({Path(path): report_writer([option], Front.checked(title, about, units))})

    def _headline(self) -> pd.DataFrame:
        tables = self.totals, self.measures, self.modes.rename(lambda mode: f"{mode} trips")
        return pd.concat([table for table in tables if len(table)])

    def __repr__(self) -> str:
        return f"{as_text(self)}\n{SAMPLING_ONLY}"

    def _repr_html_(self) -> str:
        return f"{self._headline().to_html()}<p>{SAMPLING_ONLY}</p>"


def as_text(change: Change) -> str:
    """The table of a change's totals, measures and modes, for a terminal."""
    lines = [f"{'':<17}{'before':>16}{'after':>16}{'change':>14}{'standard error':>16}"]
    for name, before, after, moved, error in change._headline().itertuples():
        noise = "  within the noise" * bool(is_noise(moved, error) and moved)
        lines.append(
            f"{name!s:<17}{before:>16,.8g}{after:>16,.8g}{moved:>+14,.6g}{two_figures(error):>16}{noise}"
        )
    return "\n".join(lines)


def comparison_of(change: Change) -> Comparison:
    return change._comparison


def without_measures(change: Change, names: Collection[Hashable]) -> Change:
    """A copy of the change that lacks these measures."""
    other = copy.copy(change)
    other.measures = change.measures[~change.measures.index.isin(list(names))]
    other.periods = change.periods[~change.periods.index.isin(list(names), "total")]
    return other


def change_tables(change: Change) -> dict[str, pd.DataFrame]:
    """What `to_csv` writes, by the name of its file."""
    return {f"change_{name}.csv": table for name in _TABLES if len(table := getattr(change, name))}


def shape_writer(change: Change) -> Writer:
    scheme = scheme_of(change._comparison)
    return lambda path: write_geojson(path, scheme.network, _layer(change, scheme))


def _layer(change: Change, scheme: Scheme) -> pd.DataFrame:
    """The changes in the day's flows and in each period's, in the order of the scheme's links."""
    links = change.links
    for period in change.period_links.index.unique("period"):
        own = change.period_links.xs(period, level="period").add_suffix(f"_{period}")
        links = links.join(own)
    return scheme.on_links(links)


class Option(NamedTuple):
    """One option of a report, as the user gave it. `files` name its sides' saved results, if any."""

    name: Hashable
    change: Change
    what_if: Any = None
    value: pd.DataFrame | None = None
    files: tuple[str, str] | None = None


def report_writer(options: Sequence[Option], front: Front) -> Writer:
    """The benefits take passes, so they are found only once all else is known to be in order."""
    require("jinja2", "report", "A report")
    doubts = [checked_doubt(own.name, own.what_if, own.change.totals) for own in options]
    values = [checked_value(own.name, own.value) for own in options]

    def write(path: Path) -> None:
        units = units_of([own.change._comparison for own in options], front.units)
        summaries = []
        for (name, change, _, _, files), doubt, value in zip(options, doubts, values):
            tables = {own: getattr(change, own) for own in _TABLES} | {"within_zones": change._within_zones}
            remarks = [
                own._replace(file=file) for own, file in zip(change._remarks, files or ())
            ] or change._remarks
            summaries.append(summary_of(str(name), tables, change._comparison, remarks, units, doubt, value))
        path.write_text(page(summaries, front, units), encoding="utf-8")

    return write
