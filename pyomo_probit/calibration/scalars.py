"""Fitting beta, the value of time and a demand scale by weighted least squares, in their logarithms.

Equilibria are solved, all on the same random numbers, only at the nodes of a lattice. Between them flows
are interpolated by a parabola in each parameter. That smooths over sampling noise, and the folds of a
cross-validation share their solves. Standard errors are White's, with the correction for leverage (HC3),
so they hold however the counts' errors differ in size. They include the sampling error of the flows, which
is measured under other seeds.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.calibration.counts import Counts
from pyomo_probit.equilibrium.sue import LogitSUE, ProbitSUE
from pyomo_probit.errors import InputError
from pyomo_probit.network.classes import UserClass

Node = tuple[int, ...]
_SINGULAR = 1e-8


class Scalar(NamedTuple):
    name: str
    start: float
    spacing: float  # of the lattice, in the logarithm
    bounds: tuple[float, float]


class Estimate(NamedTuple):
    value: float
    standard_error: float
    note: str  # empty, unless it is not identified or is on a bound


def scalar(sue: ProbitSUE, name: str, bounds: tuple[float, float] | None) -> Scalar:
    """With classes, the value is the first class's, and the others keep their ratio to it."""
    first, trip = next(iter(sue._classes.values())), sue._model.trip_cost
    if name == "beta":
        if isinstance(sue, LogitSUE) or "variance" in sue.network._links:
            raise InputError(
                "beta cannot be fitted, since logit's scale or the links' variance takes its place."
            )
        start = first.beta or tuning.USUAL_SPREAD**2 * trip
        usual = tuple(spread**2 * trip for spread in tuning.FITTED_SPREAD)
    else:
        start = 1.0 if name == "demand_scale" else float(first.value_of_time or 1)
        usual = start / tuning.FITTED_RANGE, start * tuning.FITTED_RANGE
    low, high = bounds or usual
    if not 0 < low < high < math.inf:
        raise InputError(
            f"The bounds on {name} are {low} to {high}; they must be above 0, finite and in order."
        )
    spacing = tuning.DEMAND_SPACING if name == "demand_scale" else tuning.FITTED_SPACING
    return Scalar(name, float(np.clip(start, low, high)), spacing, (low, high))


class Surface:
    """Link flows as a function of some scalars. A *place* is in spacings from their start."""

    def __init__(self, sue: ProbitSUE, scalars: Sequence[Scalar], report: Callable[[str], None]) -> None:
        self._sue = sue
        self._scalars = scalars
        self._report = report
        self._start = np.array([each.start for each in scalars])
        self._spacing = np.array([each.spacing for each in scalars])
        self._limits = np.log(np.array([each.bounds for each in scalars]).T / self._start) / self._spacing
        self._flows: dict[tuple[Node, int], Array] = {}

    def problem(self, values: Sequence[float], seed_offset: int = 0) -> ProbitSUE:
        wanted = {each.name: value for each, value in zip(self._scalars, values)}
        classes = self._sue._classes
        first = next(iter(classes.values()))
        for name in wanted.keys() & {"beta", "value_of_time"}:
            classes = {key: _in_ratio(own, first, name, wanted[name]) for key, own in classes.items()}
        table = self._sue._demand
        demand = table.assign(demand=table["demand"] * wanted.get("demand_scale", 1))
        return self._sue._changed(demand, classes, seed=self._sue._options["seed"] + seed_offset)

    def fit(self, counts: Counts) -> list[Estimate]:
        """Walk from node to node, with steps that shrink when one fails, to the one nearest the optimum."""
        root = np.sqrt(counts.weight)
        # A centre's neighbours stay near the bounds, since extreme values are slow to solve.
        middle = np.round(self._limits.mean(axis=0))
        low = np.minimum(np.round(self._limits[0]) + 1, middle)
        high = np.maximum(np.round(self._limits[1]) - 1, middle)
        centre = np.clip(0, low, high).astype(int)
        reach = float(tuning.FIRST_REACH)

        def misfit(node: Array) -> float:
            return float(np.linalg.norm(root * (self._at(node)[counts.link] - counts.value)))

        while True:
            place, residual, jacobian = self._local_fit(centre, counts, reach)
            move = np.clip(np.round(place) - centre, -reach, reach)
            nearest = np.clip(centre + move, low, high).astype(int)
            if (nearest == centre).all():
                break
            if misfit(nearest) < misfit(centre):
                centre, reach = nearest, min(2 * reach, tuning.LONGEST_REACH)
            elif (reach := np.abs(nearest - centre).max() // 2) == 0:
                place, residual, jacobian = self._local_fit(centre, counts, 1)
                break
        errors = self._spacing * _robust_errors(jacobian, residual)
        if (errors < tuning.UNIDENTIFIED).any():
            errors = np.hypot(errors, self._spacing * self._sampling_errors(centre, counts, jacobian))
        return [self._estimate(number, place[number], errors[number]) for number in range(len(place))]

    def _sampling_errors(self, centre: Array, counts: Counts, jacobian: Array) -> Array:
        """How far other seeds would move the estimates. A difference of two runs has twice the variance."""
        others = np.array([self._at(centre, 1 + offset) for offset in range(tuning.FITTED_SEEDS)])
        noise = np.sqrt(counts.weight) * (others - self._at(centre))[:, counts.link]
        moves = noise @ np.linalg.pinv(jacobian, rcond=_SINGULAR).T
        return np.sqrt(np.mean(moves**2, axis=0) / 2)

    def _at(self, node: Array, seed_offset: int = 0) -> Array:
        if (key := (tuple(node.tolist()), seed_offset)) not in self._flows:
            values = self._start * np.exp(self._spacing * node)
            with warnings.catch_warnings():  # Only those at the estimate concern the user.
                warnings.simplefilter("ignore", UserWarning)
                self._flows[key] = self.problem(values, seed_offset).solve().links["flow"].to_numpy()
            self._report(", ".join(f"{each.name} {value:.4g}" for each, value in zip(self._scalars, values)))
        return self._flows[key]

    def _local_fit(self, centre: Array, counts: Counts, reach: float) -> tuple[Array, Array, Array]:
        """The best place near the centre, and the weighted residuals and their Jacobian there.

        The parabolas are continued as straight lines beyond the nodes that they pass through.
        """
        root, steps = np.sqrt(counts.weight)[:, None], np.eye(len(centre), dtype=int)
        middle = self._at(centre)[counts.link, None]
        ahead, behind = (
            np.column_stack([self._at(centre + sign * step)[counts.link] for step in steps])
            for sign in (1, -1)
        )
        slope, bend = root * (ahead - behind) / 2, root * (ahead + behind - 2 * middle)
        offset = (root * (middle - counts.value[:, None]))[:, 0]
        has_effect = np.linalg.norm(slope, axis=0) > tuning.LEAST_EFFECT * np.linalg.norm(root * middle)
        slope, bend = slope * has_effect, bend * has_effect
        # A faint pull to the centre holds still a parameter that has no effect.
        pull = tuning.LEAST_EFFECT * np.linalg.norm(root[:, 0] * counts.value)

        def jacobian(move: Array) -> Array:
            return slope + bend * np.clip(move, -1, 1)

        def residual(move: Array) -> Array:
            inner = np.clip(move, -1, 1)
            return offset + slope @ move + bend @ (inner * (move - inner / 2))

        bounds = np.clip(self._limits - centre, -reach - 0.5, reach + 0.5)
        move = least_squares(
            lambda move: np.r_[residual(move), pull * move],
            np.clip(0, *bounds),
            lambda move: np.vstack([jacobian(move), pull * steps]),
            bounds,
            "dogbox",
        ).x
        return centre + move, residual(move), jacobian(move)

    def _estimate(self, number: int, place: float, relative_error: float) -> Estimate:
        own = self._scalars[number]
        value = float(np.clip(own.start * math.exp(own.spacing * place), *own.bounds))
        notes = ["not identified"] * (not relative_error < tuning.UNIDENTIFIED)
        notes += [
            f"on its {end} bound"
            for end, bound in zip(("lower", "upper"), own.bounds)
            if math.isclose(value, bound, rel_tol=1e-6)
        ]
        return Estimate(value, value * relative_error, " and ".join(notes))


def _in_ratio(own: UserClass, first: UserClass, name: str, value: float) -> UserClass:
    """The class as it is when the first class's field of that name takes this value."""
    ratio = getattr(own, name) / getattr(first, name) if getattr(first, name) else 1
    change: dict[str, Any] = {name: value * ratio}
    return replace(own, **change)


def _robust_errors(jacobian: Array, residual: Array) -> Array:
    """Infinite for a parameter whose column the others can make up, or that no spare count can judge."""
    inverse = np.linalg.pinv(jacobian, rcond=_SINGULAR)
    leverage = np.einsum("ik,ki->i", jacobian, inverse)
    errors = np.linalg.norm(inverse * residual / np.maximum(1 - leverage, 1e-12), axis=1)
    is_determined = np.einsum("ki,ik->k", inverse, jacobian) > 1 - 1e-6
    has_spare = np.abs(inverse) @ (leverage > 1 - 1e-9) == 0
    return np.where(is_determined & has_spare, errors, np.inf)
