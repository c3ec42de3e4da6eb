"""A change as the plain data that a report shows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.equilibrium.comparison.comparison import Comparison
from pyomo_probit.equilibrium.model.draws import DrawsByOrigin
from pyomo_probit.equilibrium.results.benefits import Zones
from pyomo_probit.equilibrium.results.scheme import alterations, scheme_of
from pyomo_probit.equilibrium.solvers.replicated import is_noise
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.network.choices import SENSITIVITIES
from pyomo_probit.network.ids import Labels, as_index
from pyomo_probit.network.layout import MapLayout
from pyomo_probit.network.words import in_words
from pyomo_probit.report.content import Summary
from pyomo_probit.version import __version__


def summary_of(tables: Mapping[str, pd.DataFrame], comparison: Comparison) -> Summary:
    """What a report shows, from a comparison and the tables of its `Change`, by name."""
    scheme, (before, after) = scheme_of(comparison), comparison.sides

    def judged(table: pd.DataFrame, figure: str = "change") -> pd.DataFrame:
        return table.assign(is_noise=is_noise(table[figure], table["standard_error"]))

    return Summary(
        network=scheme.network,
        layout=MapLayout(scheme.network, is_normalised=True),
        alterations=alterations(comparison),
        altered_links=scheme.links,
        charges=scheme.charges,
        flow_unit=flow_unit(after),
        totals=judged(tables["totals"]),
        measures=judged(tables["measures"]),
        periods=judged(tables["periods"]),
        modes=judged(tables["modes"]),
        within_zones=judged(tables["within_zones"]),
        benefits=judged(tables["benefits"], "total"),
        links=judged(scheme.on_links(tables["links"])),
        zones=judged(_by_origin(tables["zones"], before), "total"),
        settings=pd.DataFrame({"Before": _settings(before), "After": _settings(after)}).fillna(""),
    )


def flow_unit(solution: Solution) -> str:
    return "vehicles" if (solution.model.classes.pce == 1).all() else "car equivalents"


def _by_origin(zones: pd.DataFrame, before: Solution) -> pd.DataFrame:
    """The `total` over the classes, its error, and the `trips` before. Classes' draws are independent."""
    own, outputs = Zones.of(before.model), before.outputs
    trips = np.r_[own.total(np.r_[outputs.trips, outputs.other_trips]), 0][
        Labels(own.labels).find_all(zones.index)
    ]
    origins = Labels(zones.index.get_level_values("origin"))
    number = origins.find_all(zones.index.get_level_values("origin"))
    columns = {
        "total": np.bincount(number, zones["total"]),
        "standard_error": np.sqrt(np.bincount(number, zones["standard_error"] ** 2)),
        "trips": np.bincount(number, trips),
    }
    return pd.DataFrame(columns, as_index(origins.given, "origin"))


def _settings(solution: Solution) -> pd.Series:
    """The settings that reproduce a solution, under the names of the arguments."""
    model, given, method = solution.model, solution.model.description, solution.method
    functions = {"link_function": model.roads.link_function, "demand_function": given.demand_function}
    rows: dict[str, Any] = {
        "pyomo_probit": __version__,
        "network": repr(model.description.network).partition(": ")[2],
        "demand": f"{solution.design.demand.sum():,.8g} trips in {len(model.pairs):,} pairs"
        + ", who may stay home" * model.layout.has_no_travel,
        **({"beta": given.beta} if given.scale is None else {"scale": given.scale}),
        **({"periods": in_words(given.periods)} if given.periods else {}),
        **({"assuming(delay=)": given.delay_factor} if given.delay_factor != 1 else {}),
        "seed": given.seed,
        "draws": "more for some origins, from precision"
        if isinstance(given.draws, DrawsByOrigin)
        else given.draws or "the default",
        "routes": f"{model.routing.mode} ({method.reason})",
        "errors": method.errors,
        "method": method.solver,
        **{name: in_words(own) for name, own in functions.items() if own is not None},
    }
    for name, own in model.classes.given.items():
        whose = f" of {name}" * bool(model.classes.names)
        rows[f"value_of_time{whose}"] = in_words(own.value_of_time)
        usual = {"pce": 1, "toll_factor": 1, "distance_weight": 0, "beta": given.beta}
        rows |= {f"{key}{whose}": getattr(own, key) for key in usual if getattr(own, key) != usual[key]}
    if given.choices is not None:
        chosen = {name: getattr(given.choices, name) for name in (*SENSITIVITIES, "fixed_arrivals")}
        rows |= {name: own for name, own in chosen.items() if own}
        rows |= {"occupancy": given.choices.occupancy} if given.choices.occupancy != 1 else {}
    return pd.Series(
        {name: f"{own:.10g}" if isinstance(own, float) else str(own) for name, own in rows.items()}
    )
