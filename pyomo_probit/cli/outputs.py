"""What the commands write to `--out`."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_probit import plot
from pyomo_probit.appraisal.what_if import WhatIf
from pyomo_probit.cli.files import assignments
from pyomo_probit.cli.formulation import OBJECTIVES
from pyomo_probit.equilibrium.model.outputs import TOTALS
from pyomo_probit.equilibrium.results.change import (
    SCHEME,
    TABLE_FILES,
    Change,
    Option,
    change_tables,
    comparison_of,
    report_writer,
    shape_writer,
)
from pyomo_probit.equilibrium.results.equilibrium import Equilibrium, file_tables, saver, solution_of
from pyomo_probit.equilibrium.results.tables import zones
from pyomo_probit.errors import InputError, require, warn
from pyomo_probit.io.geojson import write_geojson
from pyomo_probit.io.omx import write_omx
from pyomo_probit.io.output import Writer, csv_writer, write_folder
from pyomo_probit.io.places import refuse_if_read
from pyomo_probit.network.layout import link_shapes
from pyomo_probit.network.network import Network
from pyomo_probit.plot.canvas import matplotlib
from pyomo_probit.report.content import Front

Figures = Mapping[str, Callable[[Any], Any]]

_ENDING = f"(_({'|'.join(OBJECTIVES)}))?"
_OPTIONS = {"_revenue": "Most revenue", "_total_time": "Least time", "_welfare": "Most welfare"}
REPORT_FILES = rf"{TABLE_FILES}\.csv|change\.geojson"
_EVERY_FILE = (
    rf"({TABLE_FILES}|links|od|turns|charges|modes|periods|period_links|totals|designs|benefit|compare|fit|estimates|what_if){_ENDING}\.csv|"
    rf"(links|change){_ENDING}\.geojson|(before|result){_ENDING}\.sue|report{_ENDING}\.html|skims{_ENDING}\.omx|"
    rf"(flow|toll|change|built|benefit|counts|what_if){_ENDING}\.png"
)
"""The patterns of the names that `report` may write, and that the other commands may."""


def front_of(options: Namespace) -> Front:
    """The user's own words for the report, if the command writes one."""
    if "units" not in options:
        return Front()
    return Front.checked(options.title, options.about, assignments(options.units, "--units", "money=$"))


def check_folder(options: Namespace, *others: str) -> None:
    """After reading and before solving, so that no work is lost."""
    if options.skims:
        require("h5py", "omx", "--skims")
    has_own_words = front_of(options) != Front()
    if options.out is None:
        if options.skims or has_own_words:
            raise InputError(
                f"{'--skims' if options.skims else 'A title or units for the report'} needs --out."
            )
        return
    for name in (
        "links.csv",
        "od.csv",
        "totals.csv",
        *["turns.csv"] * (options.turns not in (None, "none")),
        *["modes.csv"] * (options.other_modes is not None),
        *["periods.csv", "period_links.csv"] * bool(options.periods),
        *others,
        *["skims.omx"] * options.skims,
    ):
        refuse_if_read(Path(options.out, name))


def write(
    options: Namespace,
    tables: Mapping[str, pd.DataFrame],
    figures: Figures,
    solved: Mapping[str, Equilibrium],
    changes: Mapping[str, Change] | None = None,
    before: Equilibrium | None = None,
    doubts: Mapping[str, WhatIf] | None = None,
) -> None:
    """The keys of `solved`, `changes` and `doubts` end their files' names. Changes are from `before`."""
    if (folder := options.out) is None:
        return
    writers = {name: csv_writer(table) for name, table in tables.items()}
    for ending, doubt in (doubts or {}).items():
        writers[f"what_if{ending}.csv"] = csv_writer(doubt.cases)
        figures = {**figures, f"what_if{ending}": partial(plot.what_if, doubt)}
    if before is not None:
        writers["before.sue"] = saver(before)
    reported = {
        ending: Option(
            _OPTIONS.get(ending, SCHEME),
            change,
            (doubts or {}).get(ending),
            files=("before.sue", f"result{ending}.sue"),
        )
        for ending, change in (changes or {}).items()
    }
    for ending, option in reported.items():
        writers |= change_writers(option.change, ending)
    writers |= report_writers(reported, front_of(options))
    for ending, equilibrium in solved.items():
        writers[f"result{ending}.sue"] = saver(equilibrium)
        writers[f"totals{ending}.csv"] = csv_writer(_totals(equilibrium))
        if _has_shapes(equilibrium.network):
            writers[f"links{ending}.geojson"] = _shape_writer(equilibrium)
        if options.skims:
            writers[f"skims{ending}.omx"] = _skim_writer(equilibrium)
    if find_spec("matplotlib"):
        writers |= {f"{name}.png": _figure_writer(draw) for name, draw in figures.items()}
    else:
        warn("No figures were written, since matplotlib is not installed.")
    write_folder(Path(folder), writers, _EVERY_FILE)


def change_writers(change: Change, ending: str = "") -> dict[str, Writer]:
    writers = {
        name.replace(".csv", f"{ending}.csv"): csv_writer(table)
        for name, table in change_tables(change).items()
    }
    if all(_has_shapes(side.model.description.network) for side in comparison_of(change).sides):
        writers[f"change{ending}.geojson"] = shape_writer(change)
    return writers


def report_writers(options: Mapping[str, Option], front: Front) -> dict[str, Writer]:
    """`report.html` has every option. Each whose files' names have an ending also gets a page of its own."""
    if options and not find_spec("jinja2"):
        warn('No report was written, since jinja2 is not installed. It is in the extra "report".')
        return {}
    pages = {ending: [option] for ending, option in options.items()} | (
        {"": [*options.values()]} if options else {}
    )
    return {f"report{ending}.html": report_writer(own, front) for ending, own in pages.items()}


def _totals(equilibrium: Equilibrium) -> pd.DataFrame:
    rows = [*((name, getattr(equilibrium, name)) for name in TOTALS), *equilibrium.measures.items()]
    return pd.DataFrame(rows, columns=["total", "value"]).set_index("total")


def _has_shapes(network: Network) -> bool:
    return any(shape is not None for shape in link_shapes(network))


def _shape_writer(equilibrium: Equilibrium) -> Writer:
    return lambda path: write_geojson(path, equilibrium.network, file_tables(equilibrium)["links.csv"])


def _skim_writer(equilibrium: Equilibrium) -> Writer:
    return lambda path: write_omx(path, equilibrium.skims(), zones(solution_of(equilibrium)))


def _figure_writer(draw: Callable[[Any], Any]) -> Writer:
    figure = matplotlib("figure").Figure(figsize=(8, 7), layout="constrained")
    draw(figure.subplots())
    return lambda path: figure.savefig(path, dpi=150)
