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
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from pyomo_probit.arrays import Array
from pyomo_probit.calibration.counts import Counts, countable_flows
from pyomo_probit.equilibrium.results.equilibrium import solution_of
from pyomo_probit.equilibrium.solvers.replicated import Replicated
from pyomo_probit.equilibrium.sue import LogitSUE, ProbitSUE, model_of
from pyomo_probit.errors import ConvergenceError, InputError
from pyomo_probit.network.classes import UserClass
from pyomo_probit.network.network import roads_of
from pyomo_probit.network.values_of_time import median, scaled

_USUAL_SPREAD = 0.15
_FITTED_SPREAD = 0.01, 0.7
_FITTED_RANGE = 100
"""The deviation of a mean trip's perceived time over that time: where a fit of beta starts if it is 0, and
its bounds, past which trips would often seem to take no time. Other values may move by this factor."""

_FITTED_SPACING = 0.25
_DEMAND_SPACING = 0.04
_FIRST_REACH = 3
_LONGEST_REACH = 16
"""Of the lattice, in logarithms: wide enough for flows to move well beyond their sampling error, and narrow
enough for a parabola. Times go with the fourth power of demand. Then the steps on it, in nodes."""

_DISTANT_NODES = 4
"""Tried across each value's range, in case a fit has ended far from the best. Each costs an equilibrium."""

_NOISE_SHIFTS = -0.4, -0.13, 0.13, 0.4
"""In spacings from the nearest node: where further equilibria measure an estimate's sampling error."""

_LEAST_EFFECT = 1e-7
_UNIDENTIFIED = 1.0
"""A value is not identified if a node's step moves the flows by less than the first share, which is
rounding, or if its standard error is the second share of it."""

Node = tuple[float, ...]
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
    """The parameter of this name. With classes, it is the first's, and the others keep their ratio to it.

    A distribution is scaled, and its value is its median.
    """
    first = next(iter(model_of(sue).classes.given.values()))
    trip = model_of(sue).trip_cost
    if name == "beta":
        if isinstance(sue, LogitSUE) or "variance" in roads_of(sue.network).links:
            raise InputError(
                "beta cannot be fitted, since logit's scale or the links' variance takes its place."
            )
        start = first.beta or _USUAL_SPREAD**2 * trip
        usual = tuple(spread**2 * trip for spread in _FITTED_SPREAD)
    else:
        start = 1.0 if name == "demand_scale" else median(first.value_of_time)
        usual = start / _FITTED_RANGE, start * _FITTED_RANGE
    try:
        low, high = map(float, usual if bounds is None else bounds)
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 < low < high < math.inf:
        raise InputError(f"The bounds on {name} are {bounds}; they must be two numbers above 0, in order.")
    spacing = _DEMAND_SPACING if name == "demand_scale" else _FITTED_SPACING
    return Scalar(name, float(np.clip(start, low, high)), spacing, (low, high))


class Surface:
    """Countable flows as a function of some scalars. A *place* is in spacings from their start."""

    def __init__(self, sue: ProbitSUE, scalars: Sequence[Scalar], report: Callable[[str], None]) -> None:
        self._sue = sue
        self._scalars = scalars
        self._report = report
        self._start = np.array([each.start for each in scalars])
        self._spacing = np.array([each.spacing for each in scalars])
        self._limits = np.log(np.array([each.bounds for each in scalars]).T / self._start) / self._spacing
        # The neighbours of a fit's centre stay near the bounds, since extreme values are slow to solve.
        middle = np.round(self._limits.mean(axis=0))
        low, high = np.round(self._limits)
        self._centres = np.array([np.minimum(low + 1, middle), np.maximum(high - 1, middle)])
        self._flows: dict[tuple[Node, int], Array] = {}

    def problem(self, values: Sequence[float], seed_offset: int = 0) -> ProbitSUE:
        wanted = {each.name: value for each, value in zip(self._scalars, values)}
        given = model_of(self._sue).description
        first = next(iter(model_of(self._sue).classes.given.values()))
        defaults = UserClass(beta=given.beta, value_of_time=given.value_of_time)
        classes = given.classes
        for name in wanted.keys() & {"beta", "value_of_time"}:
            defaults = _in_ratio(defaults, first, name, wanted[name])
            classes = classes and {
                key: _in_ratio(own, first, name, wanted[name]) for key, own in classes.items()
            }
        return self._sue.replace(
            demand=given.demand.assign(demand=given.demand["demand"] * wanted.get("demand_scale", 1)),
            beta=defaults.beta,
            value_of_time=defaults.value_of_time,
            classes=classes,
            seed=given.seed + seed_offset,
        )

    def fit(self, counts: Counts) -> list[Estimate]:
        """Descend from the start, and again from any distant node that does better.

        The misfit has plateaus, such as where no one pays a toll, and a step where the loading changes.
        """
        centre = np.clip(0, *self._centres).astype(int)
        while True:
            centre, (place, residual, jacobian) = self._descend(centre, counts)
            best = min([centre, *self._distant(centre)], key=lambda node: self._misfit(node, counts))
            if best is centre:
                break
            centre = best
        errors = self._spacing * _robust_errors(jacobian, residual)
        if (errors < _UNIDENTIFIED).any():
            errors = np.hypot(errors, self._spacing * self._sampling_errors(centre, counts, jacobian))
        return [self._estimate(number, place[number], errors[number]) for number in range(len(place))]

    def _descend(self, centre: Array, counts: Counts) -> tuple[Array, tuple[Array, Array, Array]]:
        """The node nearest a local optimum, and the fit around it. Steps shrink when one fails."""
        reach = _FIRST_REACH
        while True:
            found = self._local_fit(centre, counts, reach)
            move = np.clip(np.round(found[0]) - centre, -reach, reach)
            nearest = np.clip(centre + move, *self._centres).astype(int)
            if (nearest == centre).all():
                return centre, found
            if self._misfit(nearest, counts) < self._misfit(centre, counts):
                centre = nearest
                reach = min(2 * reach, _LONGEST_REACH)
            elif (reach := int(np.abs(nearest - centre).max()) // 2) == 0:
                return centre, self._local_fit(centre, counts, 1)

    def _distant(self, centre: Array) -> Iterator[Array]:
        """Nodes across each value's range. Flows rise steadily with the demand, so its scale needs none."""
        for axis, own in enumerate(self._scalars):
            if own.name != "demand_scale":
                low, high = self._centres[:, axis]
                for place in np.linspace(low, high, _DISTANT_NODES + 2)[1:-1]:
                    yield np.where(np.arange(len(centre)) == axis, round(place), centre)

    def _misfit(self, node: Array, counts: Counts) -> float:
        try:
            return float(counts.weight @ (counts.sums @ self._at(node) - counts.value) ** 2)
        except ConvergenceError:
            return math.inf

    def _sampling_errors(self, centre: Array, counts: Counts, jacobian: Array) -> Array:
        """How far the noise in the flows moves the estimates.

        The noise is what the parabolas miss between the nodes under other seeds, so it includes the steps
        from rounding gamma shapes.
        """
        slope, bend = (part.sum(axis=1) for part in self._parabolas(centre, counts))
        missed = [
            counts.sums @ (self._at(centre + shift, number) - self._at(centre))
            - shift * (slope + shift * bend / 2)
            for number, shift in enumerate(_NOISE_SHIFTS, 1)
        ]
        moves = np.linalg.pinv(jacobian, rcond=_SINGULAR) @ (np.sqrt(counts.weight) * missed).T
        return Replicated.of(np.zeros(len(moves)), moves, moves).standard_error

    def _at(self, node: Array, seed_offset: int = 0) -> Array:
        if (key := (tuple(node.tolist()), seed_offset)) not in self._flows:
            values = self._start * np.exp(self._spacing * node)
            with warnings.catch_warnings():  # Only those at the estimate concern the user.
                warnings.simplefilter("ignore", UserWarning)
                self._flows[key] = countable_flows(solution_of(self.problem(values, seed_offset).solve()))
            self._report(", ".join(f"{each.name} {value:.4g}" for each, value in zip(self._scalars, values)))
        return self._flows[key]

    def _parabolas(self, centre: Array, counts: Counts) -> tuple[Array, Array]:
        """The first and second differences of the counted flows: counts by scalars."""
        steps = np.eye(len(centre), dtype=int)
        ahead = np.column_stack([counts.sums @ self._at(centre + step) for step in steps])
        behind = np.column_stack([counts.sums @ self._at(centre - step) for step in steps])
        return (ahead - behind) / 2, ahead + behind - 2 * counts.sums @ self._at(centre)[:, None]

    def _local_fit(self, centre: Array, counts: Counts, reach: float) -> tuple[Array, Array, Array]:
        """The best place near the centre, and the weighted residuals and their Jacobian there.

        The parabolas are continued as straight lines beyond the nodes that they pass through.
        """
        root = np.sqrt(counts.weight)[:, None]
        middle = counts.sums @ self._at(centre)[:, None]
        slope, bend = (root * part for part in self._parabolas(centre, counts))
        offset = (root * (middle - counts.value[:, None]))[:, 0]
        has_effect = np.linalg.norm(slope, axis=0) > _LEAST_EFFECT * np.linalg.norm(root * middle)
        slope, bend = slope * has_effect, bend * has_effect
        # A faint pull to the centre holds still a parameter that has no effect.
        pull = _LEAST_EFFECT * np.linalg.norm(root[:, 0] * counts.value)

        def jacobian(move: Array) -> Array:
            return slope + bend * np.clip(move, -1, 1)

        def residual(move: Array) -> Array:
            inner = np.clip(move, -1, 1)
            return offset + slope @ move + bend @ (inner * (move - inner / 2))

        bounds = np.clip(self._limits - centre, -reach - 0.5, reach + 0.5)
        move = least_squares(
            lambda move: np.r_[residual(move), pull * move],
            np.clip(0, *bounds),
            lambda move: np.vstack([jacobian(move), pull * np.eye(len(move))]),
            bounds,
            "dogbox",
        ).x
        return centre + move, residual(move), jacobian(move)

    def _estimate(self, number: int, place: float, relative_error: float) -> Estimate:
        own = self._scalars[number]
        value = float(np.clip(own.start * math.exp(own.spacing * place), *own.bounds))
        notes = ["not identified"] * (not relative_error < _UNIDENTIFIED)
        notes += [
            f"on its {end} bound"
            for end, bound in zip(("lower", "upper"), own.bounds)
            if math.isclose(value, bound, rel_tol=1e-6)
        ]
        return Estimate(value, value * relative_error, " and ".join(notes))


def _in_ratio(own: UserClass, first: UserClass, name: str, value: float) -> UserClass:
    """The class as it is when the first class's field of that name takes this value."""
    if getattr(own, name) is None:  # It follows the problem's own.
        return own
    if name == "value_of_time":
        return replace(own, value_of_time=scaled(own.value_of_time, value / median(first.value_of_time)))
    return replace(own, beta=value * (own.beta / first.beta if own.beta and first.beta else 1))


def _robust_errors(jacobian: Array, residual: Array) -> Array:
    """Infinite for a parameter whose column the others can make up, or that no spare count can judge."""
    inverse = np.linalg.pinv(jacobian, rcond=_SINGULAR)
    leverage = np.einsum("ik,ki->i", jacobian, inverse)
    errors = np.linalg.norm(inverse * residual / np.maximum(1 - leverage, 1e-12), axis=1)
    is_determined = np.einsum("ki,ik->k", inverse, jacobian) > 1 - 1e-6
    has_spare = np.abs(inverse) @ (leverage > 1 - 1e-9) == 0
    return np.where(is_determined & has_spare, errors, np.inf)
