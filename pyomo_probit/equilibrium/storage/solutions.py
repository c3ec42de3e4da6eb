"""A solution as data, and back. Its draws are not stored, since the seed gives them again."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.inputs import as_keywords, read_values, with_values
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import Outputs
from pyomo_probit.equilibrium.solvers.deterministic import Wardrop
from pyomo_probit.equilibrium.solvers.msa import Averages
from pyomo_probit.equilibrium.solvers.newton import TOLERANCE
from pyomo_probit.equilibrium.solvers.solution import Provenance, Sampled, Solution
from pyomo_probit.equilibrium.solvers.solve import solve_equilibrium
from pyomo_probit.equilibrium.solvers.state import Baseline, Exact, State
from pyomo_probit.equilibrium.solvers.stochastic import reference_costs
from pyomo_probit.equilibrium.storage.problems import recorded_problem
from pyomo_probit.errors import AccuracyWarning, InputError, warn
from pyomo_probit.loading.route_set import RouteFlows
from pyomo_probit.loading.stored import restored_loading, restored_routes
from pyomo_probit.network.values_of_time import mean, median

SAMPLING = 1
"""The version of what is stored of a solver's own state. Raise it when that changes its meaning. A file with
another is still read, and is solved again when its draws are needed."""

_SAME = 1e-6  # Relatively. Rounding on another processor stays below it, and other draws do not.
_NOISE = 0.02  # Of the flows: another sample stays within it. It checks a file with no reference signature.


def recorded(solution: Solution) -> dict[str, Any]:
    model = solution.model
    return {
        "problem": recorded_problem(model),
        "design": as_keywords(model, solution.design),
        "signature": _signature(model, solution.design, model.classes.pce @ solution.outputs.flow),
        "reference_signature": _reference_signature(model),
        "flow": model.classes.pce @ solution.outputs.flow,
        "sampling": {"version": SAMPLING, "designed": sorted(model.routing.designed), **solution.recorded()},
    }


def _signature(model: Model, design: Design, flow: Array) -> dict[str, Array]:
    """Some figures for each argument of `load`, which another function would not give."""
    time, usual = model.costs.time(design, flow), np.full(len(model.segments), model.trip_cost)
    has_function = model.description.demand_function is not None
    return {
        "link_function": np.array([time.sum(), time @ flow]),
        "value_of_time": _values_of_time(model),
        "demand_function": np.array(
            [model.demand_model.at(design, k * usual).trips.sum() for k in (1, 2) if has_function]
        ),
        "measures": model.measures.at(time).sum(axis=(1, 2)),
    }


def _reference_signature(model: Model) -> dict[str, Array]:
    """The signature of the problem that choices pivot from, whose functions may be other ones."""
    if (pivot := model.demand_model.pivot) is None:
        return {}
    own = pivot.reference.model
    delay = own.elements.times.delay(own.base.capacity, own.base.capacity)
    return {"link_function": delay, "value_of_time": _values_of_time(own)}


def _values_of_time(model: Model) -> Array:
    """The median and the mean of each class's value of time."""
    values = [own.value_of_time for own in model.classes.given.values()]
    return np.array([(median(own), mean(own)) for own in values])


def restored_design(record: Mapping[str, Any], model: Model, functions: set[str]) -> tuple[Model, Design]:
    """The saved design, and the model with its routes. `functions` are those that the user has passed again.

    Raises:
        InputError: If one of them is not the one that the result was saved with.
    """
    sampling = record["sampling"]
    model = model.with_designed(sampling["designed"] if sampling["version"] == SAMPLING else ())
    design = with_values(model, model.base, *read_values(model, record["design"]))
    model = model.with_routes_for(design)
    now = _signature(model, design, record["flow"])
    for name in sorted(functions):
        if _differs(name, now, record["signature"]):
            raise InputError(
                f"The {name} that was passed to load is not the one that the result was saved with."
            )
        if _had_another_reference(name, record, model, design):
            raise InputError(
                f"The problem that the choices pivot from had another {name} than the one passed to load. "
                "The tables are here, but for anything more, build the problem and solve it again."
            )
    return model, design


def _differs(name: str, now: Mapping[str, Array], saved: Mapping[str, Array]) -> bool:
    """Whether two signatures show different functions for this argument of `load`."""
    return name in saved and not np.allclose(now[name], saved[name], _SAME, 0)


def _had_another_reference(name: str, record: Mapping[str, Any], model: Model, design: Design) -> bool:
    """Whether the saved result's choices pivoted from a problem with another function for this argument.

    A file that has no signature of that problem is solved again, and judged by its flows.
    """
    if "reference_signature" in record:
        return _differs(name, _reference_signature(model), record["reference_signature"])
    if not model.description.pivot or name == "measures":
        return False
    flow = model.classes.pce @ solve_equilibrium(model, design, tuning.ROUGH_RESIDUAL).outputs.flow
    return bool(np.linalg.norm(flow - record["flow"]) > _NOISE * np.linalg.norm(flow))


def restored_solution(record: Mapping[str, Any], model: Model, design: Design) -> Solution:
    """The saved solution under its own draws; or if those cannot be had, a new one, with a warning."""
    sampling = record["sampling"]
    is_known = sampling["version"] == SAMPLING
    if is_known and (found := _restored_state(sampling, model, design, record["results"]["residual"])):
        return found
    warn(
        "This version or processor cannot reproduce the draws of the saved result, so it is solved again. "
        "Figures that follow from it differ from its tables by about their standard error.",
        AccuracyWarning,
    )
    return solve_equilibrium(
        model, design, max(min(record["results"]["residual"], tuning.ROUGH_GAP), TOLERANCE)
    )


def _restored_state(
    record: Mapping[str, Any], model: Model, design: Design, residual: float
) -> Solution | None:
    if "state" in record:
        loading, flow, exact, baseline = record["state"]
        if (restored := restored_loading(loading, model.problem, model.perception.route_loading)) is None:
            return None
        state = State(
            model,
            design,
            restored,
            flow,
            Exact(*exact),
            reference_costs(model),
            baseline=baseline and Baseline(*baseline),
        )
        return Sampled(state) if state.residual <= max(10 * residual, _SAME) else None
    outputs = Outputs.from_flat(model, record["outputs"])
    if "averages" in record:
        method, iterations, assigned, censored = record["averages"]
        assigned = assigned.reshape(len(model.segments))
        return Averages(model, design, outputs, residual, Provenance(*method), iterations, assigned, censored)
    arrays, flow, cost, excess = record["wardrop"]
    if (routes := restored_routes(arrays, model.problem)) is None:
        return None
    return Wardrop(
        model, design, outputs, residual, RouteFlows(routes, flow.reshape(routes.size)), cost, excess
    )
