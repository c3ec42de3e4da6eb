"""A problem as data, and back."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import fields, replace
from typing import Any

from pyomo_probit.equilibrium.model.build import build_model
from pyomo_probit.equilibrium.model.description import Description
from pyomo_probit.equilibrium.model.draws import DrawsByOrigin
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.errors import InputWarning
from pyomo_probit.io.stored_functions import Functions, own_functions, recorded_function, recorded_value
from pyomo_probit.io.stored_network import recorded_network, restored_charge, restored_network
from pyomo_probit.network.choices import Choices
from pyomo_probit.network.classes import UserClass
from pyomo_probit.network.columns.unused import accounted


def recorded_problem(model: Model, *, is_tabulated: bool = False) -> dict[str, Any]:
    """The record of a model's description. A field that is not named here is plain data already.

    `load` takes one link function. So if choices pivot from a problem with another of the user's own, a table
    of delays stands for that one.
    """
    given, pivot, reference = model.description, model.demand_model.pivot, None
    if given.pivot and pivot:
        old, new = (own_functions(own.roads.link_function) for own in (pivot.reference.model, model))
        is_another = bool(new) and any(own is not new.get(key) for key, own in old.items())
        reference = recorded_problem(pivot.reference.model, is_tabulated=is_another)
    is_table = isinstance(given.draws, DrawsByOrigin)
    return {name: own for name, own in vars(given).items() if name != "executor"} | {
        "pivot": reference,
        "draws": None if is_table else given.draws,
        "allocation": given.draws if is_table else None,
        "network": recorded_network(given.network, is_tabulated=is_tabulated),
        "zones": given.demand.attrs.get("zones", []),
        "value_of_time": recorded_value(given.value_of_time),
        "demand_function": recorded_function(given.demand_function),
        "measures": recorded_function(given.measures.given),
        "classes": given.classes
        and {
            name: vars(own) | {"value_of_time": recorded_value(own.value_of_time)}
            for name, own in given.classes.items()
        },
        "charges": {name: own.given.recorded(own) for name, own in model.elements.placed_charges.items()},
        "choices": given.choices and vars(given.choices),
    }


def restored_problem(record: Mapping[str, Any], functions: Functions) -> Description:
    """The description in a record. It is not yet `checked`, since functions may be missing."""
    demand = accounted(record["demand"].copy())
    demand.attrs["zones"] = record["zones"]

    def user_class(name: Hashable, own: dict[str, Any]) -> UserClass:
        return UserClass(
            **own | {"value_of_time": functions.restored(own["value_of_time"], "value_of_time", name)}
        )

    return replace(
        Description(
            executor=None,
            **{field.name: record[field.name] for field in fields(Description) if field.name in record},
        ),
        draws=DrawsByOrigin(record["allocation"]) if record["allocation"] else record["draws"],
        network=restored_network(record["network"], functions),
        demand=demand,
        value_of_time=functions.restored(record["value_of_time"], "value_of_time", None),
        demand_function=functions.restored(record["demand_function"], "demand_function"),
        measures=functions.restored(record["measures"], "measures"),
        classes=record["classes"]
        and {name: user_class(name, own) for name, own in record["classes"].items()},
        charges={name: restored_charge(own) for name, own in record["charges"].items()},
        choices=record["choices"] and Choices(**record["choices"]),
        pivot=record["pivot"] and restored_problem(record["pivot"] | {"measures": None}, functions),
    )


def model_of_restored(description: Description) -> Model:
    def checked(own: Description) -> Description:
        choices = own.choices and own.choices.checked(bool(own.periods))
        return replace(own, choices=choices, pivot=own.pivot and checked(own.pivot)).checked()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        return build_model(checked(description))
