"""A problem as plain data: the arguments of `ProbitSUE`, checked and copied."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from pyomo_probit.equilibrium.model.draws import Draws, DrawsByOrigin
from pyomo_probit.equilibrium.model.measures import Rates
from pyomo_probit.equilibrium.model.perception import Logit, Probit
from pyomo_probit.errors import InputError
from pyomo_probit.network.charges import checked_charges
from pyomo_probit.network.checks import ByKey, copied, setting, whole_number
from pyomo_probit.network.choices import ARGUMENTS, Choices
from pyomo_probit.network.classes import UserClass, checked_classes, with_defaults
from pyomo_probit.network.columns.headings import DEMAND
from pyomo_probit.network.columns.unused import account_for_frame, accounted
from pyomo_probit.network.demand import NUMERIC, checked_demand, key_columns
from pyomo_probit.network.elastic import as_demand_function
from pyomo_probit.network.network import Network, roads_of
from pyomo_probit.network.periods import checked_periods
from pyomo_probit.network.values_of_time import ValueOfTime, checked_value

SHARED_WITH_REFERENCE = "seed", "draws", "routes", "errors", "beta", "scale", "executor", "memory_limit"
"""The fields of sampling and perception, which apply to the problem that choices pivot from too."""


@dataclass(frozen=True, eq=False)
class Description:
    """The arguments of a problem, as they were given.

    No default is filled in, so a class that takes the problem's `beta` follows it when it is replaced.
    """

    network: Network
    demand: Any
    beta: float | None
    scale: float | None  # of logit, and None in probit
    routes: str | Mapping[Any, Any]
    draws: Draws
    seed: int
    value_of_time: ValueOfTime
    distance_weight: float
    demand_function: Any
    classes: Any
    memory_limit: float
    errors: str
    executor: Executor | None
    preload: ByKey
    charges: Any
    measures: Any
    periods: Mapping[Hashable, float] | None = None
    delay_factor: float = 1.0  # on every delay, from `assuming`
    choices: Choices | None = None
    pivot: Description | None = None  # what the choices pivot from, unless that is this problem without them

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"executor": None}

    def reference(self) -> Description:
        """The description of the problem that its choices pivot from."""
        shared = {name: getattr(self, name) for name in SHARED_WITH_REFERENCE}
        own = self.pivot or self
        is_given = isinstance(own.routes, Mapping) or isinstance(self.routes, Mapping)
        if is_given and not roads_of(own.network).links.index.equals(roads_of(self.network).links.index):
            del shared["routes"]  # Given routes belong to their own links.
        return replace(own, choices=None, pivot=None, **shared)

    def changed(self, arguments: Mapping[str, Any]) -> Description:
        """The description with these arguments of `ProbitSUE` or `with_choices`, and the same reference."""
        others = {name: value for name, value in arguments.items() if name not in ARGUMENTS}
        chosen = {name: arguments[name] for name in arguments.keys() & ARGUMENTS}
        if chosen or (self.choices and "periods" in others):
            has_periods = others.get("periods", self.periods) is not None
            others["choices"] = replace(self.choices or Choices(), **chosen).checked(has_periods)
        if self.choices and arguments.keys() - ARGUMENTS - {*SHARED_WITH_REFERENCE}:
            others["pivot"] = self.reference()
        changed = replace(self, **others)
        return changed.checked() if arguments.keys() - ARGUMENTS else changed._with_one_variation()

    def checked(self) -> Description:
        """The description after its checks, with private copies of whatever the caller could still edit."""
        self._check_kinds()
        limit, periods = self.memory_limit, checked_periods(self.periods)
        demand, function = (
            checked_demand(self.demand, bool(periods)),
            as_demand_function(self.demand_function),
        )
        read = [] if function is None else demand.select_dtypes("number")  # by the function, perhaps
        account_for_frame(DEMAND, demand, {*key_columns(demand, bool(periods)), *NUMERIC, *read})
        return replace(
            self,
            demand=accounted(demand),
            periods=periods,
            beta=self.beta if self.beta is None else setting("beta", self.beta),
            routes=self.routes if isinstance(self.routes, str) else _copied_routes(self.routes),
            draws=self.draws
            if isinstance(self.draws, DrawsByOrigin | None)
            else whole_number("draws", self.draws, 1),
            memory_limit=limit if limit == math.inf else setting("memory_limit", limit),
            value_of_time=checked_value("value_of_time", self.value_of_time),
            distance_weight=setting("distance_weight", self.distance_weight),
            demand_function=function,
            classes=self.classes if self.classes is None else checked_classes(self.classes),
            measures=Rates.checked(self.measures),
            preload=copied(self.preload),
            charges=checked_charges(self.charges),
        )._with_one_variation()

    def _check_kinds(self) -> None:
        network, routes, errors, executor = self.network, self.routes, self.errors, self.executor
        if not isinstance(network, Network):
            raise InputError(f"network must be a Network, not {type(network).__name__}. See read_network.")
        is_named = isinstance(routes, str) and routes in ("auto", "generate", "all")
        if not (is_named or isinstance(routes, Mapping)):
            raise InputError(f'routes is {routes!r}; it must be "auto", "generate", "all" or a dict by pair.')
        if self.scale is not None and (self.beta is not None or routes == "all"):
            raise InputError('LogitSUE takes neither beta nor routes="all": its errors are on listed routes.')
        if not (isinstance(errors, str) and errors in ("auto", "normal", "gamma", "censored")):
            raise InputError(f'errors is {errors!r}; it must be "auto", "normal", "gamma" or "censored".')
        if executor is not None and not isinstance(executor, Executor):
            raise InputError(
                f"executor is a {type(executor).__name__}; give a concurrent.futures executor. "
                "For Dask, that is client.get_executor()."
            )

    def _with_one_variation(self) -> Description:
        has_function, has_no_travel = self.demand_function is not None, "no_travel_cost" in self.demand
        if has_function and has_no_travel:
            raise InputError("Demand can vary in one way: give demand_function or no_travel_cost, not both.")
        if self.choices and (has_function or has_no_travel):
            other = "demand_function" if has_function else "no_travel_cost"
            raise InputError(
                f"with_choices cannot be combined with {other}. Start from today's trips alone, and let "
                "frequency say how many cease."
            )
        return self

    def checked_seed(self) -> int:
        return whole_number("seed", self.seed, 0)

    def user_classes(self) -> dict[Hashable, UserClass]:
        """Each class by its name, with the problem's defaults filled in."""
        defaults = UserClass(
            value_of_time=self.value_of_time, beta=self.beta, distance_weight=self.distance_weight
        )
        given = self.classes or {name: UserClass() for name in class_names(self.demand)}
        return {name: with_defaults(own, defaults) for name, own in given.items()}

    def perception(self) -> Probit | Logit:
        betas = {name: own.beta for name, own in self.user_classes().items()}
        if self.scale is None:
            return Probit(self.beta, tuple(betas.values()))
        if own := [name for name, beta in betas.items() if beta is not None]:
            raise InputError(f"Class {own[0]} has a beta, but LogitSUE has one scale for every class.")
        return Logit(self.scale)


def class_names(demand: pd.DataFrame) -> list[Hashable]:
    """The names of the demand's classes, or the one name None if it has no classes."""
    return (demand["user_class"].unique().tolist() if "user_class" in demand else []) or [None]


def _copied_routes(routes: Mapping[Any, Any]) -> dict[Any, Any]:
    """A private copy of the given routes. What is not a list of lists is left for `read_routes` to refuse."""

    def listed(items: Any, depth: int) -> Any:
        if not depth or isinstance(items, str) or not isinstance(items, Iterable):
            return items
        return [listed(item, depth - 1) for item in items]

    return {pair: listed(own, 2) for pair, own in routes.items()}
