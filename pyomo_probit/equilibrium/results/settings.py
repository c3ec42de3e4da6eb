"""The settings that reproduce a solution, each under its argument's name and as Python would take it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pyomo_probit.equilibrium.model.draws import DrawsByOrigin
from pyomo_probit.equilibrium.model.inputs import as_keywords
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.network.choices import SENSITIVITIES
from pyomo_probit.network.classes import UserClass
from pyomo_probit.network.words import in_words
from pyomo_probit.version import __version__


def settings_of(solution: Solution) -> pd.Series:
    """The tables are only described, since a page cannot hold them."""
    model, given, method = solution.model, solution.model.description, solution.method
    staying = ", with a no_travel_cost for each, as calibrate_no_travel gives" * model.layout.has_no_travel
    described = {
        "pyomo_probit": __version__,
        "network": repr(given.network).partition(": ")[2],
        "demand": f"{model.base.demand.sum():,.8g} trips in {len(model.pairs):,} pairs{staying}",
    }
    arguments: dict[str, Any] = {
        "link_function": model.roads.link_function,
        **{name: getattr(given, name) for name in ("beta", "scale", "periods", "value_of_time")},
        "distance_weight": given.distance_weight or None,
        "classes": given.classes and {name: _changed(own) for name, own in given.classes.items()},
        **{name: getattr(given, name) for name in ("demand_function", "preload", "routes", "errors", "seed")},
        "charges": {name: own.given.recorded(own) for name, own in model.elements.placed_charges.items()}
        or None,
        "measures": given.measures.given or None,
        "assuming(delay=)": given.delay_factor if given.delay_factor != 1 else None,
    }
    if (choices := given.choices) is not None:
        arguments |= {name: getattr(choices, name) or None for name in (*SENSITIVITIES, "fixed_arrivals")}
        if given.pivot is not None:
            described["choices pivot from"] = (
                "another problem, which a saved result holds: this one came from replace"
            )
        arguments["occupancy"] = choices.occupancy if choices.occupancy != 1 else None
        described |= (
            {"other_modes": f"{choices.other_modes['demand'].sum():,.8g} trips"}
            if len(choices.other_modes)
            else {}
        )
    arguments |= solution.solver_keywords
    arguments |= {keyword: values or None for keyword, values in as_keywords(model, solution.design).items()}
    written = {name: _as_python(own) for name, own in arguments.items() if own is not None}
    is_table = isinstance(given.draws, DrawsByOrigin)
    written["draws"] = (
        "by origin, from precision: only a saved result holds them" if is_table else repr(given.draws)
    )
    errors = "" if method.errors == "none" else f", with {method.errors} errors"
    found = f"{method.solver}{errors}, since {method.reason}"
    return pd.Series(described | written | {"how it was solved": found}, dtype=object)


def _changed(own: UserClass) -> dict[str, Any]:
    """The fields of a class that are not the defaults."""
    usual = vars(UserClass())
    return {name: value for name, value in vars(own).items() if _as_python(value) != _as_python(usual[name])}


def _as_python(value: Any) -> str:
    if isinstance(value, Mapping | pd.Series):
        return f"{{{', '.join(f'{_as_python(key)}: {_as_python(own)}' for key, own in value.items())}}}"
    if isinstance(value, list | tuple):
        items = ", ".join(map(_as_python, value))
        return f"[{items}]" if isinstance(value, list) else f"({items}{',' * (len(value) == 1)})"
    if isinstance(getattr(value, "dist", None), stats.rv_continuous):
        words = [
            *map(_as_python, value.args),
            *(f"{name}={_as_python(own)}" for name, own in value.kwds.items()),
        ]
        return f"{value.dist.name}({', '.join(words)})"
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return f"{value:.10g}"
    return repr(value) if isinstance(value, str | int | None) else str(in_words(value))
