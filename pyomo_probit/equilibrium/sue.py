"""The lower-level problem, as users state it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from concurrent.futures import Executor
from functools import cached_property
from typing import Any, Literal, TypeVar

import pandas as pd

from pyomo_probit.equilibrium.model.assumptions import assumed, checked_factor, lacking_error, why_lacking
from pyomo_probit.equilibrium.model.build import build_model
from pyomo_probit.equilibrium.model.description import SHARED_WITH_REFERENCE, Description
from pyomo_probit.equilibrium.model.inputs import changed_design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.pivot import Reference
from pyomo_probit.equilibrium.results.equilibrium import Equilibrium
from pyomo_probit.equilibrium.results.remarks import NO_REMARKS
from pyomo_probit.equilibrium.solvers.msa import solve_msa
from pyomo_probit.equilibrium.solvers.newton import TOLERANCE
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.equilibrium.solvers.solve import solve_equilibrium
from pyomo_probit.errors import InputError, Said, warnings_noted
from pyomo_probit.network.charges import Area, Charge, Tollway
from pyomo_probit.network.checks import ByKey, listing, setting, whole_number
from pyomo_probit.network.choices import ARGUMENTS, SENSITIVITIES, ByClass
from pyomo_probit.network.classes import UserClass
from pyomo_probit.network.demand import Demand
from pyomo_probit.network.network import Network
from pyomo_probit.network.values_of_time import ValueOfTime
from pyomo_probit.runtime.deadline import time_limit as limited
from pyomo_probit.runtime.immutable import Immutable
from pyomo_probit.runtime.threads import serial_blas

Routes = Literal["auto", "generate", "all"] | Mapping[Any, Any]
Problem = TypeVar("Problem", bound="ProbitSUE")
MEMORY_LIMIT = 4e9


class ProbitSUE(Immutable):
    """Stochastic user equilibrium with independent normal errors on links. Immutable.

    Args:
        network: The links.
        demand: A table with `origin`, `destination` and `demand`, and optionally `no_travel_cost`,
            `no_travel_variance`, `user_class` and `period`; or a dict `{(origin, destination): demand}`.
        beta: A link's error has variance `beta * free_flow_time`, unless the links have a `variance`
            column. It is in time units, so it has no default. 0 is deterministic user equilibrium.
        routes: "generate" lists routes, "all" uses every route without listing any, and "auto" measures
            which suits. A dict `{(origin, destination): [[link ids], ...]}` fixes them.
        draws: The mean number per pair, or per origin with "all". The default depends on the size.
        seed: With the other arguments, it fixes every result.
        value_of_time: Money per unit of time. It is a number, or a frozen continuous `scipy.stats`
            distribution, from which each traveller draws one value for the whole trip.
        distance_weight: Time units per unit of `length`.
        demand_function: From `pyomo_probit.demand_functions`, or a function from a pair's expected
            cost to the share of its demand that travels.
        classes: A `UserClass` for each name in the demand's `user_class`.
        memory_limit: In bytes. A loading estimated to need more is refused before it is built.
        errors: On links, for the all-routes loading and MSA: "normal", "gamma" (never a negative time) or
            "censored" (normal, cut off at a time of 0). "auto" is normal on a network with no cycle, and
            gamma otherwise. Listed routes always have normal errors.
        executor: A `concurrent.futures` executor, such as Dask's, that shares out the origins of each
            pass of the all-routes loading and of MSA. It changes no result, and a pickle leaves it out.
        preload: Fixed flow in car equivalents, such as buses: a dict or a Series by link id, or the name of
            a link column. It delays others, but is not in `flow`, `total_time` or `revenue`.
        charges: By name, each `Area` or `Tollway`: prices that are not a sum over links.
        measures: By name, totals of your own, such as CO2. Each is given by what one vehicle adds on a link:
            a link column's name, a smooth function `rate(time, links)` of arrays by link, or a dict of those
            by class, where one that is left out adds nothing. "distance" is there if links have a length.
        periods: A day: the hours of each period, by its name in the demand's `period`. Capacities and any
            preload are then for one hour. A link column such as `toll_pm` replaces its namesake in that
            period, and a key such as `("pm", 16)` is that period's alone.
    """

    _scale: float | None = None  # `LogitSUE` starts with one.

    def __init__(
        self,
        network: Network,
        demand: Demand,
        *,
        beta: float | None = None,
        routes: Routes = "auto",
        draws: int | None = None,
        seed: int = 0,
        value_of_time: ValueOfTime = 1,
        distance_weight: float = 0,
        demand_function: Any = None,
        classes: Mapping[Hashable, UserClass | Mapping[str, Any]] | None = None,
        memory_limit: float = MEMORY_LIMIT,
        errors: Literal["auto", "normal", "gamma", "censored"] = "auto",
        executor: Executor | None = None,
        preload: ByKey = None,
        charges: Mapping[Hashable, Area | Tollway] | None = None,
        measures: Mapping[Hashable, Any] | None = None,
        periods: Mapping[Any, float] | None = None,
    ) -> None:
        described = Description(
            network=network,
            demand=demand,
            beta=beta,
            scale=self._scale,
            routes=routes,
            draws=draws,
            seed=seed,
            value_of_time=value_of_time,
            distance_weight=distance_weight,
            demand_function=demand_function,
            classes=classes,
            memory_limit=memory_limit,
            errors=errors,
            executor=executor,
            preload=preload,
            charges=charges,
            measures=measures,
            periods=periods,
        )
        self._model = build_model(described.checked())

    @classmethod
    def _of(cls: type[Problem], model: Model, /, **attributes: Any) -> Problem:
        """The problem of a model that is already built. `attributes` are any that a user's subclass has."""
        sue = cls.__new__(cls)
        vars(sue).update(attributes, _model=model, _scale=model.description.scale)
        return sue

    def replace(self: Problem, **arguments: Any) -> Problem:
        """A new problem with some arguments changed, as in `replace(seed=1)` or `replace(network=wider)`.

        A class that takes the problem's `beta`, `value_of_time` or `distance_weight` follows the new one.
        Choices go on pivoting from the same problem, so a new road or a forecast is `replace(network=...)`
        or `replace(demand=...)`. Arguments about sampling and perception apply to both problems.

        Args:
            arguments: Any that this class or `with_choices` takes, `network` and `demand` among them.
        """
        description = self._model.description
        private = {"choices", "pivot", "delay_factor", *["scale"] * (self._scale is None)}
        if unknown := arguments.keys() - ARGUMENTS - (vars(description).keys() - private):
            raise InputError(f"{type(self).__name__} has no argument {min(unknown)} to replace.")
        if "scale" in arguments:
            arguments["scale"] = setting("scale", arguments["scale"], positive=True)
        pivot = None if arguments.keys() & SHARED_WITH_REFERENCE else self._model.demand_model.pivot
        reference = pivot.reference if pivot else None
        if description.choices is None and arguments.keys() <= ARGUMENTS:
            reference = Reference(self._model, vars(self).get("_base", [None])[0])
        return self._of(build_model(description.changed(arguments), reference), **self.__getstate__())

    def with_choices(
        self: Problem,
        *,
        destination: ByClass = 0,
        mode: ByClass = 0,
        period: ByClass = 0,
        frequency: ByClass = 0,
        other_modes: pd.DataFrame | None = None,
        fixed_arrivals: bool | Iterable[Hashable] = False,
        occupancy: ByClass = 1,
    ) -> Problem:
        """A problem whose travellers choose where, how, when and how often to go, by a nested logit.

        It reproduces this problem at its base design, where its surplus is 0. Each sensitivity is per unit
        of time, and is a number or a dict by class. A class that has 0, or is left out, makes no such choice.

        Args:
            destination: The sensitivity of the choice of destination.
            mode: That of the choice between the roads and the `other_modes`.
            period: That of the choice among the `periods`.
            frequency: That of the number of trips from an origin. It may not exceed another that is above 0.
            other_modes: Today's trips, of people: a table of `origin`, `destination`, `mode` and `demand`,
                with `user_class` and `period` if there are several. An optional `margin` is today's fare
                less the cost of one more rider, and `revenue` adds it times the change in trips.
            fixed_arrivals: True, or a list of classes. Each destination then keeps their arrivals over all
                modes, as workplaces keep their commuters. It needs `frequency=0`. They are the day's
                arrivals for those who choose their period, and each period's for others.
            occupancy: The people in a vehicle, each of whom would pay a fare. A class that is left out has 1.
                `value_of_time` stays that of a vehicle.
        """
        sensitivities = dict(zip(SENSITIVITIES, (destination, mode, period, frequency)))
        return self.replace(
            **sensitivities, other_modes=other_modes, fixed_arrivals=fixed_arrivals, occupancy=occupancy
        )

    def assuming(self: Problem, **factors: float) -> Problem:
        """The problem as it would be if we had assumed otherwise, as in `assuming(value_of_time=1.3)`.

        Unlike `replace`, it changes the problem that choices pivot from as well. So it describes another
        today, and not a forecast that people respond to.

        Args:
            factors: Each multiplies one of `demand` (other modes' too), `value_of_time` (every class's),
                `beta` (every variance), `delay` (on every link and turn) and `sensitivity` (of every choice).
        """
        factors = {name: checked_factor(name, factor) for name, factor in factors.items()}
        for name in factors:
            if reason := why_lacking(self._model, name):
                raise lacking_error(name, reason)
        pivot = self._model.demand_model.pivot
        today = pivot.reference if pivot and factors.keys() <= {"sensitivity"} else None
        with warnings_noted(are_held_back=True):  # They were given when this problem was built.
            model = build_model(assumed(self._model.description, factors), today)
        return self._of(model, **self.__getstate__())

    @property
    def network(self) -> Network:
        """The network that was given."""
        return self._model.description.network

    @property
    def charges(self) -> dict[Hashable, Charge]:
        """The problem's charges, by name. Each has its `keys`, and a `table` by key."""
        return dict(self._model.elements.placed_charges)

    @property
    def intrazonal_trips(self) -> float:
        """Trips that start and end in the same zone, which are not loaded."""
        return self._model.pairs.intrazonal_trips

    @serial_blas()
    def solve(
        self,
        method: Literal["newton", "msa"] = "newton",
        *,
        iterations: int | None = None,
        tolerance: float | None = None,
        time_limit: float | None = None,
        **design: Any,
    ) -> Equilibrium[ProbitSUE]:
        """The equilibrium at a design, such as `solve(toll={16: 2.0})`.

        Args:
            method: "newton", or "msa" for the paper's method of successive averages.
            iterations: How many steps MSA takes (1,000).
            tolerance: Newton's relative residual, or the relative gap when deterministic (1e-10).
            time_limit: In seconds. Past it, `TimeoutError` is raised.
            design: `toll`, `added_capacity`, `free_flow_time`, `variance` and `built` (0 or 1) by link
                id; `class_toll` by `(class, link id)`; `demand` and `no_travel_cost` by
                `(origin, destination)`; `fare` by mode. The key of a listed turn serves as a link id, as does
                that of a charge for tolls. A key is for the whole day, unless it starts with a period.

        Raises:
            ConvergenceError: If no equilibrium is found.
        """
        if method not in ("newton", "msa"):
            raise InputError(f'method is {method!r}; it must be "newton" or "msa".')
        if (iterations if method == "newton" else tolerance) is not None:
            raise InputError('iterations goes with method="msa", and tolerance with method="newton".')
        model = self._model
        searched = (model.routing.given if method == "msa" else model.fixed_routes) is None
        changed = changed_design(model, model.base, design, searched=searched)
        seconds = time_limit if time_limit is None else setting("time_limit", time_limit)
        with limited(seconds), warnings_noted() as said:
            found: Solution
            if method == "msa":
                found = solve_msa(
                    model, changed, whole_number("iterations", 1000 if iterations is None else iterations, 1)
                )
            elif design or tolerance is not None:
                wanted = TOLERANCE if tolerance is None else setting("tolerance", tolerance, positive=True)
                found = solve_equilibrium(model, changed, wanted)
            else:
                found, said = self._base
        return Equilibrium(found, problem_of, NO_REMARKS.adding(said))

    @cached_property
    def _base(self) -> tuple[Solution, Said]:
        """The equilibrium of the network as it is, which every block starts from, and its warnings."""
        with warnings_noted() as said:
            return solve_equilibrium(self._model, self._model.base), said

    def __repr__(self) -> str:
        model = self._model
        parts = [
            f"{len(model.roads.links):,} links",
            f"{len(model.pairs):,} pairs",
            f"demand {model.base.demand.sum():,.8g}",
        ]
        parts += [f"{len(model.classes)} classes"] * bool(model.classes.names)
        parts += [f"periods {listing(model.periods.names)}"] * bool(model.periods.names)
        parts += ["a no-travel option"] * model.layout.has_no_travel
        parts += ["a demand function"] * (model.description.demand_function is not None)
        if (choices := model.choices) is not None:
            chosen = [name for name, own in zip(SENSITIVITIES, choices) if own.any()]
            parts.append(f"choice of {' and '.join(chosen) or 'nothing'}")
        for name in ("beta", "scale"):
            if (value := getattr(model.description, name)) is not None:
                parts.append(f"{name} {value:g}")
        return f"{type(self).__name__}: {', '.join(parts)}"


class LogitSUE(ProbitSUE):
    """Stochastic user equilibrium with independent Gumbel errors on routes, which ignore their overlap.

    Args:
        network: The links.
        demand: As for `ProbitSUE`.
        scale: In time units. A route's share is in proportion to `exp(-cost / scale)`.
        routes: As for `ProbitSUE`, but not "all".
        others: Any other argument of `ProbitSUE` but `beta`.
    """

    def __init__(
        self, network: Network, demand: Demand, *, scale: float, routes: Routes = "auto", **others: Any
    ) -> None:
        self._scale = setting("scale", scale, positive=True)
        super().__init__(network, demand, routes=routes, **others)


def model_of(sue: ProbitSUE) -> Model:
    return sue._model


def problem_of(model: Model) -> ProbitSUE:
    return (ProbitSUE if model.description.scale is None else LogitSUE)._of(model)


def without_choices(sue: Problem) -> Problem:
    """The problem that it pivots from, which must be the same as its base design."""
    if (pivot := sue._model.demand_model.pivot) is None:
        return sue
    if not sue._model.is_own_reference:
        raise InputError(
            "Counts are of today, but this problem with_choices has been replaced by a scheme or a forecast. "
            "Calibrate the problem that it pivots from."
        )
    return sue._of(pivot.reference.model, **sue.__getstate__())
