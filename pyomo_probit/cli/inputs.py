"""From parsed arguments to the problem and its design model."""

from argparse import Namespace
from collections.abc import Callable, Hashable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import lognorm

from pyomo_probit.appraisal.what_if import checked_range
from pyomo_probit.calibration.no_travel import calibrate_no_travel
from pyomo_probit.cli.files import (
    assignments,
    find_link,
    hours,
    items,
    number,
    read_charges,
    read_files,
    read_modes,
)
from pyomo_probit.cli.formulation import CONTINUOUS, OBJECTIVES, Bounds, design_model, dispensable
from pyomo_probit.cli.outputs import check_folder
from pyomo_probit.equilibrium.model.description import class_names
from pyomo_probit.equilibrium.sue import ProbitSUE, model_of
from pyomo_probit.errors import InputError, warn
from pyomo_probit.network.checks import listing, setting, whole_number
from pyomo_probit.network.choices import SENSITIVITIES
from pyomo_probit.network.classes import UserClass
from pyomo_probit.network.ids import Labels, as_index, canonical
from pyomo_probit.network.network import Network
from pyomo_probit.network.periods import Periods


def scheme(options: Namespace, sue: ProbitSUE) -> dict[str, Any]:
    """The design that `assign` is given."""
    return {keyword: _values(options, keyword, partial(_keys, sue, keyword)) for keyword in CONTINUOUS}


def _values(options: Namespace, keyword: str, find: Callable[[str], list[Any]]) -> dict[Hashable, float]:
    """The values of a design keyword by key, from `KEY=VALUE`."""
    flag = _flag(keyword)
    written = assignments(getattr(options, keyword), flag)
    found = [(key, number(value, flag)) for name, value in written.items() for key in find(name)]
    if len(dict(found)) < len(found):
        raise InputError(f"{flag} names a {'mode' if keyword == 'fare' else 'link'} twice.")
    return dict(found)


def _keys(sue: ProbitSUE, keyword: str, written: str) -> list[Any]:
    """The keys that are written so, after any period as in `pm:16`."""
    return _in_period(model_of(sue).periods, written, partial(_all_day_keys, sue, keyword))


def _in_period(periods: Periods, written: str, find: Callable[[str], list[Any]]) -> list[Any]:
    first, _, rest = written.partition(":")
    scope = periods.scope((first, rest) if rest else written)
    return [scope.named(key) for key in find(rest if scope.prefix else written)]


def _all_day_keys(sue: ProbitSUE, keyword: str, written: str) -> list[Any]:
    """The keys that `LINK`, `CLASS:LINK` or "all" stands for. The parts of a key are joined by a slash."""
    flag = _flag(keyword)
    if keyword == "fare":
        modes = model_of(sue).alternatives.other.modes
        if not modes:
            raise InputError("--fare needs --other-modes.")
        return modes.given if written == "all" and modes.find(written) < 0 else [written]
    if keyword == "class_toll":
        name, _, link = written.partition(":")
        if not link:
            raise InputError(f"{flag} names a class and a link, as in lorry:16, and not {written!r}.")
        return [(name, key) for key in _all_day_keys(sue, "toll", link)]
    elements = model_of(sue).elements
    for key in (written, tuple(written.split("/"))):
        if elements.knows(key):
            return list(dict(elements.named(key, flag)))
    if written == "all":
        return sue.network.links.index.tolist()
    try:
        return [find_link(sue.network, written, flag)]
    except InputError as error:
        if ":" not in written:
            raise
        raise InputError(f"{error} If it starts with a period, {model_of(sue).periods.known}.") from error


def _flag(keyword: str) -> str:
    return f"--{keyword.replace('_', '-')}"


def problem(options: Namespace, *outputs: str) -> ProbitSUE:
    """`outputs` are the tables that the command will write, beside the usual ones."""
    network, demand = read_files(options)
    check_folder(options, *outputs)
    names = ("beta", "routes", "errors", "draws", "seed", "memory_limit")
    settings = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    settings |= travellers(options, network, demand)
    chosen = choices(options, network)
    if options.elasticity is not None and chosen:
        raise InputError("--elasticity cannot be combined with choices. Use --frequency instead.")
    if options.elasticity is None and not chosen:
        return ProbitSUE(network, demand, **settings)
    today = settings | {"classes": _without_candidates(options, network, demand, settings)}
    if options.elasticity is not None:
        demand = calibrate_no_travel(network, demand, elasticity=_by_class(options, "elasticity"), **today)
        return ProbitSUE(network, demand, **settings)
    sue = ProbitSUE(network, demand, **today).with_choices(**chosen)
    return sue if today["classes"] is settings["classes"] else sue.replace(classes=settings["classes"])


def _without_candidates(
    options: Namespace, network: Network, demand: pd.DataFrame, settings: dict[str, Any]
) -> Any:
    """The argument `classes` for today, when no one can use the candidates of `--build`.

    A candidate without which some trips have no route must be there today, and earns a warning.
    """
    if not (candidates := list(_build_costs(options, network) if "build" in options else ())):
        return settings["classes"]
    given = settings["classes"] or dict.fromkeys(class_names(demand), UserClass())

    def without(links: list[Hashable]) -> dict[Hashable, UserClass]:
        return {name: replace(own, banned_links=(*own.banned_links, *links)) for name, own in given.items()}

    def check(links: list[Hashable]) -> None:
        today: dict[str, Any] = settings | {"classes": without(links)}
        ProbitSUE(network, demand, **today)

    check([])
    unbuilt = dispensable(candidates, check)
    if needed := [link for link in candidates if link not in unbuilt]:
        warn(
            f"Some trips need the candidates {listing(needed)}, so the demand is taken to be that with them."
        )
    return without(unbuilt)


def choices(options: Namespace, network: Network) -> dict[str, Any]:
    """The arguments of `with_choices` that were given."""
    given = {
        name: _by_class(options, name)
        for name in (*SENSITIVITIES, "occupancy")
        if getattr(options, name) is not None
    }
    if options.other_modes is not None:
        given["other_modes"] = read_modes(options, network)
    if options.fixed_arrivals is not None:
        given["fixed_arrivals"] = items(options.fixed_arrivals) or True
    return given


def _by_class(options: Namespace, name: str) -> Any:
    """One number for all classes or a dict by class, from `VALUE` or from `CLASS=VALUE,...`."""
    written, flag = getattr(options, name), _flag(name)
    if "=" not in written:
        return number(written, flag)
    return {key: number(value, flag) for key, value in assignments([written], flag).items()}


def travellers(options: Namespace, network: Network, demand: pd.DataFrame) -> dict[str, Any]:
    """The arguments of `ProbitSUE` that describe them, and what they pay."""
    named = items(options.preload)
    is_column, periods = len(named) == 1 and "=" not in named[0], hours(options)

    def preloaded(written: str) -> list[Any]:
        return _in_period(Periods(periods), written, lambda name: [find_link(network, name, "--preload")])

    return {
        "periods": periods,
        "value_of_time": _value_of_time(options.value_of_time, options.value_of_time_sigma),
        "distance_weight": options.distance_weight,
        "charges": read_charges(options, network),
        "classes": _classes(options, network, demand) if options.user_class else None,
        "preload": named[0] if is_column else _values(options, "preload", preloaded),
    }


def _value_of_time(median: float, sigma: float) -> Any:
    if not setting("value_of_time_sigma", sigma):
        return median
    return lognorm(sigma, scale=setting("value_of_time", median, positive=True))


def _classes(options: Namespace, network: Network, demand: pd.DataFrame) -> dict[Hashable, UserClass]:
    """A class of the demand that is not named keeps the defaults."""
    if "user_class" not in demand:
        raise InputError("--user-class needs a user_class column in the demand.")
    classes = {canonical(name): UserClass() for name in demand["user_class"].unique().tolist()}
    known = [*(field.name for field in fields(UserClass)), "value_of_time_sigma"]
    if len(Labels(name for name, *_ in options.user_class)) < len(options.user_class):
        raise InputError("--user-class names a class twice. Give all its settings after one --user-class.")
    for name, *words in options.user_class:
        if canonical(name) not in classes:
            raise InputError(f"--user-class names {name}, but the demand's classes are {listing(classes)}.")
        own: dict[str, Any] = {}
        for key, value in assignments(words, "--user-class").items():
            if (key := key.replace("-", "_")) not in known:
                raise InputError(f"--user-class has no setting {key}. It has {listing(known)}.")
            if key == "banned_links":
                own[key] = [find_link(network, link, "--user-class") for link in value.split("+")]
            else:
                own[key] = value if key == "tolls" else number(value, "--user-class")
        sigma = own.pop("value_of_time_sigma", options.value_of_time_sigma)
        own["value_of_time"] = _value_of_time(own.get("value_of_time", options.value_of_time), sigma)
        classes[canonical(name)] = UserClass(**own)
    return classes


def ranges(options: Namespace, sue: ProbitSUE) -> dict[str, tuple[float, float]]:
    """The ranges of `--what-if`, which are checked before anything is solved."""
    found = {}
    for name, written in assignments(options.what_if, "--what-if", "demand=0.9:1.1").items():
        if len(ends := written.split(":")) != 2:
            raise InputError(
                f"--what-if takes a low and a high factor, as in {name}=0.9:1.1, and not {written!r}."
            )
        name = name.replace("-", "_")
        found[name] = checked_range([model_of(sue)], name, [number(end, "--what-if") for end in ends])
    return found


def objective_names(given: list[str]) -> list[str]:
    names = [name.replace("-", "_") for name in items(given)]
    names = ["total_time" if name in ("time", "travel_time") else name for name in names]
    if wrong := [name for name in names if name not in OBJECTIVES]:
        raise InputError(f"--objective is {wrong[0]}; it must be one of {listing(OBJECTIVES)}.")
    return names


def model(options: Namespace, sue: ProbitSUE) -> Any:
    def bounds(name: str) -> Bounds:
        lower, upper = (getattr(options, f"{end}_{name}") for end in ("min", "max"))
        least = -np.inf if lower is None else lower
        if not (least < np.inf and (upper is None or least <= upper)):
            raise InputError(f"The bounds on {name} are {lower} to {upper}, which leaves no room.")
        return lower, upper

    sites = (
        options.toll_sites
        if options.toll_sites is None
        else whole_number("--toll-sites", options.toll_sites, 0)
    )
    named = {keyword: items(getattr(options, keyword)) for keyword in CONTINUOUS}
    named["toll"] = named["toll"] or ["all"] * (sites is not None)
    if not (any(named.values()) or options.build):
        raise InputError("Name the links to design, with --toll or --added-capacity, or with --build.")
    keys = {
        keyword: [key for name in own for key in _keys(sue, keyword, name)] for keyword, own in named.items()
    }
    return design_model(
        sue,
        **keys,
        bounds={keyword: bounds(keyword) for keyword in CONTINUOUS},
        build_cost=_build_costs(options, sue.network),
        budget=options.budget and setting("--budget", options.budget),
        toll_sites=sites,
    )


def _build_costs(options: Namespace, network: Network) -> dict[Hashable, float]:
    """The cost of each candidate.

    With "all" or a column's name, those are the links that cost more than 0.
    """
    named = items(options.build)
    if not named:
        return {}
    turns = network.turns
    table = pd.concat([network.links, turns.set_axis(as_index(turns.index))]) if len(turns) else network.links
    is_column = len(named) == 1 and named[0] in table
    column = named[0] if is_column else options.cost_column
    is_every = is_column or named == ["all"]
    links = [] if is_every else [find_link(network, name, "--build") for name in named]
    if column not in table:
        if is_every or options.budget is not None:
            raise InputError(
                f"The links have no column {column}; name one with --cost-column. "
                f"They have: {listing(table, 20)}."
            )
        return dict.fromkeys(links, 0.0)
    cost = pd.to_numeric(table[column], errors="coerce")
    is_blank = table[column].isna() | (table[column] == "")
    rows = (
        np.flatnonzero(~is_blank & (cost != 0))
        if is_every
        else [Labels(table.index).find(link) for link in links]
    )
    if not len(rows):
        raise InputError(f"No link has a {column} above 0, so there is nothing to build.")
    for (link, given), amount in zip(table[column].iloc[rows].items(), cost.iloc[rows]):
        if not 0 <= amount < np.inf:
            raise InputError(f"{column} of link {link} is {given!r}; it must be a number, and not negative.")
    return cost.iloc[rows].to_dict()
