"""`write_report`: one page for several options."""

from collections.abc import Hashable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_probit.appraisal.what_if import WhatIf
from pyomo_probit.equilibrium.results.change import Change, Option, report_writer
from pyomo_probit.errors import InputError
from pyomo_probit.io.output import write_files
from pyomo_probit.network.checks import listing
from pyomo_probit.report.content import Front


def write_report(
    path: str | PathLike[str],
    options: Mapping[Hashable, Change],
    *,
    title: str | None = None,
    about: str | None = None,
    units: Mapping[str, str] | None = None,
    what_if: Mapping[Hashable, WhatIf] | None = None,
    value: Mapping[Hashable, pd.DataFrame] | None = None,
) -> None:
    """Write one page that sets some options side by side. It is one file, which needs no network.

    It needs the extra `report`.

    Args:
        path: The file to write.
        options: Each option's `Change`, by the name that readers should see.
        title: That of the page.
        about: Your own text, which stands under the title. A blank line starts a new paragraph.
        units: The words for any of "money", "time", "length" and "period", as in `{"money": "$", "time":
            "minutes", "length": "miles", "period": "weekday"}`. They convert nothing. By default they are
            those that the network's file gave, if any.
        what_if: For any of the options, by the same name: its `WhatIf`.
        value: Likewise, its table from `present_value`.
    """
    if not isinstance(options, Mapping) or not options:
        raise InputError("options must be a dict from each option's name to its Change.")
    if wrong := [name for name, change in options.items() if not isinstance(change, Change)]:
        kind = type(options[wrong[0]]).__name__
        raise InputError(f"The option {wrong[0]} is a {kind}; give a Change, from change_from.")
    if len({str(name) for name in options}) < len(options):
        raise InputError(f"Two options would have the same name: {listing(map(repr, options))}.")
    doubts, values = _by_option("what_if", what_if, options), _by_option("value", value, options)
    listed = [Option(name, change, doubts.get(name), values.get(name)) for name, change in options.items()]
    write_files({Path(path): report_writer(listed, Front.checked(title, about, units))})


def _by_option(argument: str, given: Any, options: Mapping[Hashable, Change]) -> Mapping[Hashable, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{argument} must be a dict by the options' names, not a {type(given).__name__}.")
    if stray := [name for name in given or () if name not in options]:
        raise InputError(f"{argument} names {stray[0]}, but the options are {listing(options)}.")
    return given or {}
