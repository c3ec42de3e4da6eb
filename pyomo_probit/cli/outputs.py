"""What the commands write to `--out`."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_probit.equilibrium.results.equilibrium import Equilibrium, file_tables, solution_of
from pyomo_probit.equilibrium.results.tables import zones
from pyomo_probit.errors import InputError, require, warn
from pyomo_probit.io.geojson import link_shapes, write_geojson
from pyomo_probit.io.omx import write_omx
from pyomo_probit.io.output import Writer, csv_writer, write_files
from pyomo_probit.io.places import refuse_if_read
from pyomo_probit.plot.canvas import matplotlib

Figures = Mapping[str, Callable[[Any], Any]]


def check_folder(options: Namespace, *others: str) -> None:
    """After reading and before solving, so that no work is lost."""
    if options.skims:
        require("h5py", "omx", "--skims")
    if options.out is None:
        if options.skims:
            raise InputError("--skims needs --out.")
        return
    for name in (
        "links.csv",
        "od.csv",
        *["turns.csv"] * (options.turns not in (None, "none")),
        *["modes.csv"] * (options.other_modes is not None),
        *others,
        *["skims.omx"] * options.skims,
    ):
        refuse_if_read(Path(options.out, name))


def write(
    options: Namespace,
    tables: Mapping[str, pd.DataFrame],
    figures: Figures,
    solved: Mapping[str, Equilibrium],
) -> None:
    """`solved` maps the end of a file's name to each equilibrium that gets shapes and skims."""
    if (folder := options.out) is None:
        return
    writers = {Path(folder, name): csv_writer(table) for name, table in tables.items()}
    for ending, equilibrium in solved.items():
        if any(shape is not None for shape in link_shapes(equilibrium.network)):
            writers[Path(folder, f"links{ending}.geojson")] = _shape_writer(equilibrium)
        if options.skims:
            writers[Path(folder, f"skims{ending}.omx")] = _skim_writer(equilibrium)
    if find_spec("matplotlib"):
        writers |= {Path(folder, f"{name}.png"): _figure_writer(draw) for name, draw in figures.items()}
    else:
        warn("No figures were written, since matplotlib is not installed.")
    write_files(writers)


def _shape_writer(equilibrium: Equilibrium) -> Writer:
    return lambda path: write_geojson(path, equilibrium.network, file_tables(equilibrium)["links.csv"])


def _skim_writer(equilibrium: Equilibrium) -> Writer:
    return lambda path: write_omx(path, equilibrium.skims(), zones(solution_of(equilibrium)))


def _figure_writer(draw: Callable[[Any], Any]) -> Writer:
    figure = matplotlib("figure").Figure(figsize=(8, 7), layout="constrained")
    draw(figure.subplots())
    return lambda path: figure.savefig(path, dpi=150)
