"""How wrong a local model may be after a step, over what sampling makes wrong anyway. Past 1 it is stale.

It errs in two ways. Along the cycles that it knows, its curves are not quite the true ones. And it knows
nothing of routes that did not nearly tie, which matter once a cost has moved by a trip's deviation; or by
its own, if its link has no near tie at all. Such a route can at most undo the step in the flows, so that step
bounds the error on a link whose time followed its flow. Nothing bounds it where a design moved the cost, so
the design itself may not go far.
"""

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.loading.all_routes.local_model import LocalModel
from pyomo_probit.loading.interface import Step

_CURVE_ERROR = 0.25
"""A cycle's flow is wrong by about this share of its second-order term, since the true curve is a
blend of many and the model's is one."""

_HIDDEN_BY_NOISE = 0.15
_HIDDEN_BY_SIZE = 0.002
"""The bias that is allowed, as shares of the noise and of the flow that a change moves. Totals are small
differences of large gains and losses, so they can be ten times as wrong as flows."""

DESIGN_STEP = 0.1
_DESIGN_SHARE = 0.25
"""Of a trip's deviation, or of the greatest change in a cost so far: how far a design may move a cost."""


def staleness(model: LocalModel, step: Step) -> float:
    """The greatest of several ratios, each of which grows with the square of the step.

    The step is by chain, apart from its costs `now`.
    """
    noise, bias, reach = _tolerances(model, step)
    response = model.on_roads(model.products.diagonal(model.cycles.weight))
    deviation = np.where(response > 0, model.trip_deviation, _own(model))
    far = np.minimum(_largest(model, step.costs) / deviation, 1) ** 2
    time_noise = step.marginal_delay * noise / (1 + response * step.slope)
    by_design = _furthest(model, np.clip(step.costs, -np.abs(step.by_design), np.abs(step.by_design)))
    ratios = (
        np.linalg.norm(_curve_error(model, step.costs)) / bias,
        np.linalg.norm(far * step.flow) / np.linalg.norm(noise),
        np.linalg.norm(far * step.total_time) / (np.linalg.norm(time_noise) + 1e-300),
        (by_design / reach) ** 2,
        _misfit(model, step) ** 2,
    )
    return float(max(ratios))


def _tolerances(model: LocalModel, step: Step) -> tuple[Array, float, float]:
    """The noise by chain, the norm of the bias that it hides, and how far a design may move a cost.

    Only the draws that switch route add noise to a change. So its variance is the sampling variance times
    the share of the flow that has moved.
    """
    noise, moved, reach = model.noise, np.zeros(1), model.trip_deviation
    if step.change is not None:
        difference = np.minimum(np.abs(model.cycles.matrix @ step.change), model.cycles.deviation)
        moved = model.on_roads(model.products.diagonal(model.cycles.weight * difference))
        noise = noise * np.sqrt(np.minimum(moved / np.maximum(model.flow, 1e-300), 1))
        reach = max(DESIGN_STEP * reach, _DESIGN_SHARE * _furthest(model, step.change))
    noise = noise + 1e-6 * model.flow.max() + 1e-100  # rounding
    bias = _HIDDEN_BY_NOISE * np.linalg.norm(noise) + _HIDDEN_BY_SIZE * np.linalg.norm(moved)
    return noise, float(bias), reach


def _own(model: LocalModel) -> Array:
    """Each chain's least deviation in any group, between the trace and a trip's deviation."""
    deviation = model.problem.layout.table(model.deviation).min(axis=0)
    return np.maximum(np.minimum(deviation, model.trip_deviation), model.problem.trace * model.trip_deviation)


def _curve_error(model: LocalModel, change: Array) -> Array:
    """An estimate, by chain, of the error in the flows round the cycles after this change in the costs."""
    cycles = model.cycles
    difference = np.abs(cycles.matrix @ change)
    second_order = cycles.weight * difference * np.minimum(difference / cycles.deviation, 1)
    return _CURVE_ERROR * model.on_roads(model.products.diagonal(second_order))


def _misfit(model: LocalModel, step: Step) -> float:
    """How much the errors' shapes and the trips have changed, over what is allowed."""
    layout, least = model.problem.whole.layout, tuning.TRACE_DEVIATION * model.trip_deviation
    reshaped = np.abs(step.now - model.anchor) / (np.abs(model.anchor) + least)
    reshaped[layout.floor] *= (model.problem.errors != "normal") / 4
    moved = model.on_roads(model.routes.flows(np.abs(step.weights - model.weights)))
    usual = model.flow + model.noise + np.sqrt(np.mean(model.noise**2)) + 1e-6 * model.flow.max() + 1e-300
    return float(max(reshaped[layout.shapes_errors()].max(), (moved / usual).max() / 4) / tuning.ERROR_CHANGE)


def _largest(model: LocalModel, change: Array) -> Array:
    """Each chain's greatest change in any group's mean cost. A small group counts for less."""
    problem = model.problem
    return (np.abs(problem.layout.table(change)) * np.sqrt(problem.group_weight)[:, None]).max(axis=0)


def _furthest(model: LocalModel, change: Array) -> float:
    """The greatest change in a cost that may bring in distant routes. A dearer link that is unused cannot."""
    return float(_largest(model, change * ((model.gradient > 0) | (change < 0))).max())
