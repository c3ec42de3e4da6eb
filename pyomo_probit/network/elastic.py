"""Demand functions (the paper's section 4.2): `trips = demand * share(expected cost)`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, ndtr

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import Columns, Where, check_separate, check_slope, refuse
from pyomo_probit.runtime.immutable import HoldsFunctions

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_PROBES = 2.0 ** np.arange(-20, 62)  # costs, in any time unit
_BISECTIONS = 60
_PARTS = "share", "slope", "curvature", "surplus"


class DemandFunction:
    """The share of a pair's demand that travels, given its expected cost. Subclass it to add your own.

    Define `share(cost, pairs)`, where `cost` is an array by pair and `pairs` maps the name of each column
    of the demand table to an array. It must be smooth, must not rise with cost, and may depend on the pair's
    own cost alone. Where it would be negative, no one travels. `slope`, `curvature` and `surplus` take the
    same arguments, and default to differences and quadrature.
    """

    def share(self, cost: Array, pairs: Columns) -> Array:
        raise NotImplementedError(f"{type(self).__name__} must define share(cost, pairs).")

    def slope(self, cost: Array, pairs: Columns) -> Array:
        return _difference(lambda c: self.share(c, pairs), cost)

    def curvature(self, cost: Array, pairs: Columns) -> Array:
        return _difference(lambda c: self.slope(c, pairs), cost)

    def surplus(self, cost: Array, pairs: Columns) -> Array:
        """The integral of `share` from `cost` up; where that diverges, up to a cost of 1."""
        top = self._last_cost(pairs, len(cost))
        ends = np.isfinite(top)
        total = np.zeros_like(cost)
        low = cost
        width = np.maximum(np.abs(cost), 1e-6) / 16
        while (is_open := ends & (low < top)).any():
            high = np.where(is_open, np.minimum(low + width, top), low)
            total += self._integral(low, high, pairs)
            low = high
            width = 2 * width
        if ends.all():
            return total
        cuts = [np.maximum(cost, 1e-9) ** (1 - part / 16) for part in range(1, 17)]
        return np.where(ends, total, sum(self._integral(a, b, pairs) for a, b in zip([cost, *cuts], cuts)))

    def _last_cost(self, pairs: Columns, size: int) -> Array:
        """Each pair's cost at which its share reaches zero or the integral stops growing; or else infinity.

        It does not depend on the present cost, so surpluses at different designs can be compared.
        """
        top = np.full(size, np.inf)
        largest = np.zeros(size)
        with np.errstate(all="ignore"):
            for probe in _PROBES:
                area = probe * self.share(np.full(size, probe), pairs)
                largest = np.fmax(largest, area)
                top = np.where(np.isinf(top) & ~(area > 1e-16 * largest), probe, top)
                if np.isfinite(top).all():
                    break
            low = top / 2
            is_crossed = np.isfinite(top) & ~(self.share(np.minimum(top, probe), pairs) > 0)
            for _ in range(_BISECTIONS if is_crossed.any() else 0):
                middle = np.where(is_crossed, (low + top) / 2, probe)
                travels = self.share(middle, pairs) > 0
                low = np.where(is_crossed & travels, middle, low)
                top = np.where(is_crossed & ~travels, middle, top)
        return np.where(is_crossed, low, top)

    def _integral(self, low: Array, high: Array, pairs: Columns) -> Array:
        half = (high - low) / 2
        return half * sum(w * self.share(low + half * (1 + x), pairs) for x, w in zip(_NODES, _WEIGHTS))

    def _check(self, pairs: Columns, where: Where) -> None:
        """Refuse arguments of its own that mean nothing."""


def _difference(function: Callable[[Array], Array], at: Array) -> Array:
    step = 3e-4 * np.maximum(np.abs(at), 1e-3)
    near = function(at + step) - function(at - step)
    far = function(at + 2 * step) - function(at - 2 * step)
    return (8 * near - far) / (12 * step)


@dataclass(frozen=True)
class Exponential(DemandFunction):
    """`share = exp(-rate * (cost - reference_cost))`. Either argument may name a column.

    Args:
        rate: Per unit of time.
        reference_cost: The cost at which the whole of `demand` travels.
    """

    rate: float | str
    reference_cost: float | str = 0.0

    def share(self, cost: Array, pairs: Columns) -> Array:
        return np.exp(-pairs.parameter(self.rate) * (cost - pairs.parameter(self.reference_cost)))

    def slope(self, cost: Array, pairs: Columns) -> Array:
        return -pairs.parameter(self.rate) * self.share(cost, pairs)

    def curvature(self, cost: Array, pairs: Columns) -> Array:
        return pairs.parameter(self.rate) ** 2 * self.share(cost, pairs)

    def surplus(self, cost: Array, pairs: Columns) -> Array:
        return self.share(cost, pairs) / pairs.parameter(self.rate)

    def _check(self, pairs: Columns, where: Where) -> None:
        pairs.need_above(0, "rate", self.rate, where)
        pairs.need_above(-np.inf, "reference_cost", self.reference_cost, where)


@dataclass(frozen=True)
class Power(DemandFunction):
    """`share = (cost / reference_cost) ** -abs(elasticity)`. Either parameter may name a column.

    The share is capped at its value for a hundredth of the reference cost, which keeps it bounded.
    Up to an elasticity of 1 the integral diverges, so the surplus is taken up to the reference cost.

    Args:
        elasticity: Such as -0.3.
        reference_cost: The cost at which the whole of `demand` travels.
    """

    elasticity: float | str
    reference_cost: float | str

    def share(self, cost: Array, pairs: Columns) -> Array:
        power, reference, capped = self._parts(cost, pairs)
        return (capped / reference) ** -power

    def slope(self, cost: Array, pairs: Columns) -> Array:
        power, _, capped = self._parts(cost, pairs)
        return np.where(cost < capped, 0, -power / capped * self.share(cost, pairs))

    def curvature(self, cost: Array, pairs: Columns) -> Array:
        power, _, capped = self._parts(cost, pairs)
        return -(power + 1) / capped * self.slope(cost, pairs)

    def surplus(self, cost: Array, pairs: Columns) -> Array:
        power, reference, capped = self._parts(cost, pairs)
        log = np.log(capped / reference)
        excess = np.where(power == 1, 1, power - 1)
        above = np.where(power == 1, -log, (np.expm1(-excess * log) + (power > 1)) / excess)
        return reference * above + (capped - cost) * self.share(cost, pairs)

    def _parts(self, cost: Array, pairs: Columns) -> tuple[Array, Array, Array]:
        reference = pairs.parameter(self.reference_cost)
        return np.abs(pairs.parameter(self.elasticity)), reference, np.maximum(cost, reference / 100)

    def _check(self, pairs: Columns, where: Where) -> None:
        pairs.need_above(-np.inf, "elasticity", self.elasticity, where)
        pairs.need_above(0, "reference_cost", self.reference_cost, where)


@dataclass(frozen=True)
class RandomUtility(DemandFunction):
    """The paper's form: `share = Pr(cost + error < no_travel_cost)`. Both numbers may name a column.

    Args:
        no_travel_cost: The cost at which half of `demand` travels.
        variance: That of the difference between the errors of travelling and of not travelling.
        distribution: That difference is "normal" or, for Gumbel errors, "logistic".
    """

    no_travel_cost: float | str
    variance: float | str
    distribution: str = "normal"

    def share(self, cost: Array, pairs: Columns) -> Array:
        z, _ = self._standardised(cost, pairs)
        return ndtr(z) if self.distribution == "normal" else expit(z)

    def slope(self, cost: Array, pairs: Columns) -> Array:
        z, scale = self._standardised(cost, pairs)
        if self.distribution == "normal":
            return -np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / scale
        return -expit(z) * expit(-z) / scale

    def curvature(self, cost: Array, pairs: Columns) -> Array:
        z, scale = self._standardised(cost, pairs)
        return self.slope(cost, pairs) / scale * (z if self.distribution == "normal" else np.tanh(z / 2))

    def surplus(self, cost: Array, pairs: Columns) -> Array:
        z, scale = self._standardised(cost, pairs)
        if self.distribution == "normal":
            return scale * (z * ndtr(z) - scale * self.slope(cost, pairs))
        return scale * np.logaddexp(0, z)

    def _standardised(self, cost: Array, pairs: Columns) -> tuple[Array, Array]:
        scale = np.sqrt(
            pairs.parameter(self.variance) * (1 if self.distribution == "normal" else 3 / np.pi**2)
        )
        return (pairs.parameter(self.no_travel_cost) - cost) / scale, scale

    def _check(self, pairs: Columns, where: Where) -> None:
        if self.distribution not in ("normal", "logistic"):
            raise InputError(f'distribution is {self.distribution!r}; it must be "normal" or "logistic".')
        pairs.need_above(-np.inf, "no_travel_cost", self.no_travel_cost, where)
        pairs.need_above(0, "variance", self.variance, where)


@dataclass(frozen=True)
class _OfCost(DemandFunction, HoldsFunctions):
    function: Callable[[Array], Array]

    def share(self, cost: Array, pairs: Columns) -> Array:
        try:
            return np.asarray(self.function(cost), dtype=float) + 0 * cost
        except (TypeError, ValueError, OverflowError):  # written for one number, with `math` or `if`
            return np.vectorize(self._of_one, otypes=[float])(cost)

    def _of_one(self, cost: Any) -> Any:
        try:
            share = self.function(cost)
        except (OverflowError, ValueError):  # past the end of its domain
            return np.nan
        return np.nan if isinstance(share, complex) else share


def as_demand_function(given: Any) -> DemandFunction | None:
    if given is None or isinstance(given, DemandFunction):
        return given
    if callable(given) and not isinstance(given, type):
        return _OfCost(given)
    raise InputError(
        f"demand_function is {given!r}; give one from pyomo_probit.demand_functions, such as "
        "Exponential(0.01), or a function from cost to the share of demand that travels."
    )


def check_demand_function(function: DemandFunction, cost: Array, pairs: Columns, where: Where) -> None:
    """Refuse a demand function whose values or slopes are unsound at these costs, which are by pair."""
    function._check(pairs, where)
    kind = type(function)
    if kind.__module__ == __name__ and kind is not _OfCost:
        return
    name = getattr(function.function, "__name__", "given") if isinstance(function, _OfCost) else kind.__name__
    own = [part for part in _PARTS if getattr(kind, part) is not getattr(DemandFunction, part)]
    share, slope, curvature, surplus = parts = [_of_cost(function, part, pairs) for part in _PARTS]
    for part in own:
        check_separate(parts[_PARTS.index(part)], cost, f"demand function {name}", where)
    value, fall = share(cost), slope(cost)
    refuse(
        ~(np.isfinite(value) & (value >= 0) & (fall <= 1e-12)),
        lambda row: (
            f"{where(row)}: at cost {cost[row]:g} the demand function is {value[row]:g} with "
            f"slope {fall[row]:g}. It must be finite, not negative, and not rise with cost."
        ),
    )
    check_slope(share, fall, cost, "demand function's slope", where)
    if "curvature" in own:
        check_slope(slope, curvature(cost), cost, "demand function's curvature", where)
    if "surplus" in own:
        check_slope(surplus, -value, cost, "slope of the surplus", where)


def _of_cost(function: DemandFunction, part: str, pairs: Columns) -> Callable[[Array], Array]:
    return lambda cost: getattr(function, part)(cost, pairs) + 0 * cost
