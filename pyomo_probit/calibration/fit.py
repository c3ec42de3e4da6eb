"""`calibrate`, and its result."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.calibration.counted import find_counted, positions
from pyomo_probit.calibration.counts import Counts, checked_counts, countable_flows, geh, relative_rmse
from pyomo_probit.calibration.doubts import doubts_of
from pyomo_probit.calibration.matrix import Matrix, fit_matrix
from pyomo_probit.calibration.scalars import Estimate, Surface, scalar
from pyomo_probit.equilibrium.results.equilibrium import solution_of
from pyomo_probit.equilibrium.solvers.accuracy_warnings import warn_if_stale
from pyomo_probit.equilibrium.sue import ProbitSUE, model_of, without_choices
from pyomo_probit.errors import AccuracyWarning, InputError, warn
from pyomo_probit.network.checks import listing, setting, two_figures, whole_number
from pyomo_probit.network.ids import Labels, as_index, canonical, listed_ids
from pyomo_probit.network.network import roads_of
from pyomo_probit.runtime.progress import progress
from pyomo_probit.runtime.threads import serial_blas

FITTED = "beta", "value_of_time", "demand_scale", "demand"
_GOOD_GEH = 5


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """A problem fitted to counts, and how well it fits. An RMSE is over the mean count, so 0.2 is 20%.

    Attributes:
        sue: The fitted problem.
        estimates: By name: `value`, `standard_error`, and a `note` if it is not identified or is on a bound.
            The value of "demand" is the matrix's total.
        links: By `link_id`, for each count: `count`, `flow`, `GEH`, `weight`, and whether it `is_fitted`.
            If counts were held out, `held_out_flow` is the flow of a fit that did not see that count.
            A count of several links stands at the first, and `links` lists them. That of a turn stands at
            `(from_link, to_link)`. If any is of one class, `user_class` names it. With periods, each has
            its `period`, which is None for the whole day, and its `hours`. GEH is then of one hour's flow.
        od: If the matrix was fitted, each pair's `prior`, `demand` and `standard_error`.
        rmse: Of the counts that were fitted.
        geh_share: The share of them with a GEH under 5.
        held_out_rmse: Of the held-out flows, or NaN.
        held_out_geh_share: Likewise.
        mean_count_rmse: That of predicting the same counts by the mean count. A model should beat it.
    """

    sue: ProbitSUE
    estimates: pd.DataFrame
    links: pd.DataFrame
    od: pd.DataFrame | None
    rmse: float
    geh_share: float
    held_out_rmse: float
    held_out_geh_share: float
    mean_count_rmse: float

    def __repr__(self) -> str:
        lines = [f"Calibration to {self.links['is_fitted'].sum():,} counts"]
        for name, value, error, note in self.estimates.itertuples():
            lines.append(f"  {name:<15}{value:,.6g} +- {two_figures(error)}  {note}".rstrip())
        lines.append(f"  {'fitted':<15}RMSE {self.rmse:.1%}, GEH under 5 on {self.geh_share:.0%}")
        if "held_out_flow" in self.links:
            lines.append(
                f"  {'held out':<15}RMSE {self.held_out_rmse:.1%}, "
                f"GEH under 5 on {self.held_out_geh_share:.0%}"
            )
        return "\n".join([*lines, f"  {'the mean count':<15}RMSE {self.mean_count_rmse:.1%}"])

    def _repr_html_(self) -> str:
        fits = {"fitted": self.rmse, "held out": self.held_out_rmse, "the mean count": self.mean_count_rmse}
        judged = pd.Series(fits, name="RMSE").dropna().to_frame().to_html(float_format="{:.1%}".format)
        return self.estimates.to_html() + judged


@serial_blas()
def calibrate(
    sue: ProbitSUE,
    counts: Any,
    fit: Iterable[str] = ("beta",),
    *,
    held_out: float | Iterable[Hashable] | None = None,
    folds: int | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    prior_deviation: float = tuning.PRIOR_DEVIATION,
    seed: int = 0,
    two_way: bool | str = False,
    sum_by: str | None = None,
) -> Calibration:
    """Fit a problem to traffic counts by weighted least squares.

    Args:
        sue: The problem, whose values are the start. It is not changed. Any choices pivot from the fit.
        counts: A Series or dict by link id or by `(from_node, to_node)`; or a table with `count`, either
            `link_id` or both end nodes, and optionally `weight`. A count of a turn has `from_link` and
            `to_link`, or a `via_node` between its end nodes. One with a `user_class` is of that class's
            vehicles. Any other is of all classes, in car equivalents, and leaves out any `preload`. One with
            a `period`, or whose key starts with one, counts that period, and any other the whole day. A blank
            count is left out.
        fit: Any of "beta", "value_of_time", "demand_scale" and "demand". The last is every pair's, and is
            fitted after the others.
        held_out: Counts to leave out of the fit and judge it by: their links or their values of `sum_by`; or
            a share to draw at random.
        folds: Instead, fit all the counts, and judge by cross-validation in this many folds.
        bounds: By name, the least and the greatest value, in place of the wide defaults.
        prior_deviation: How far each pair's demand may be from its prior, as a deviation of its logarithm.
        seed: For the choice of the held-out counts or the folds.
        two_way: True if each count is of both directions together, or the name of a column that says which
            are.
        sum_by: The name of a column. Rows with the same value in it are one count, of the sum of their flows,
            as on a divided road or a screenline. Each gives that count, or leaves it blank.
    """
    if not isinstance(sue, ProbitSUE):
        raise InputError(f"sue must be a ProbitSUE, not {type(sue).__name__}.")
    names = list(dict.fromkeys([fit] if isinstance(fit, str) else fit))
    if unknown := [name for name in names if name not in FITTED]:
        raise InputError(f"fit lists {unknown[0]!r}; it may list {listing(FITTED)}.")
    if stray := [name for name in bounds or {} if name not in names or name == "demand"]:
        raise InputError(f"bounds names {stray[0]!r}, which is not one of the single values being fitted.")
    deviation = setting("prior_deviation", prior_deviation, positive=True)
    network, choices = sue.network, model_of(sue).description.choices
    sue = without_choices(sue)
    classes, periods = model_of(sue).classes.names, model_of(sue).periods
    observed = checked_counts(network, counts, two_way, sum_by, classes, periods)
    if observed.network is not network:
        sue = sue.replace(network=observed.network)
    tests = _tests(observed, held_out, folds, np.random.default_rng(whole_number("seed", seed, 0)))
    is_fitted = (observed.weight > 0) & (True if held_out is None else ~tests[0])

    with progress("Calibration") as report, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Only those of the fitted problem concern the user.
        fitter = _Fitter(sue, names, bounds or {}, deviation, report)
        fitted, estimates, matrix = fitter(observed.kept(is_fitted))
        flow = _flows(fitted, observed)
        predicted, by_mean = np.full((2, len(flow)), np.nan)
        for is_tested in tests:
            others = ~is_tested & (observed.weight > 0)
            blind = fitted if folds is None else fitter(observed.kept(others))[0]
            predicted[is_tested] = _flows(blind, observed)[is_tested]
            by_mean[is_tested] = _by_the_mean(observed, others)[is_tested]
    growth = model_of(fitted).base.demand.sum() / model_of(sue).base.demand.sum()
    for doubt in doubts_of(observed, flow / growth):
        warn(doubt)
    _warn_if_unreliable(fitted, estimates)

    count, hours = observed.value, observed.hours
    columns = {
        "count": count,
        "flow": flow,
        "GEH": geh(flow, count, hours),
        "weight": observed.weight,
        "is_fitted": is_fitted,
    }
    ids = as_index(model_of(sue).elements.keys.given, "link_id")
    if (counted := observed.by_element).nnz > len(count):
        members = np.split(counted.indices, counted.indptr[1:-1])
        columns["links"] = as_index(tuple(ids[own].tolist()) for own in members).to_numpy()
    if observed.user_class.any():
        columns["user_class"] = np.array([None, *classes], object)[observed.user_class]
    if periods.names:
        columns |= {"period": np.array([*periods.names, None], object)[observed.period], "hours": hours}
    if sum_by is not None:
        columns.setdefault(sum_by, observed.name)
    links = pd.DataFrame(
        columns | ({"held_out_flow": predicted} if tests else {}),
        as_index(ids[observed.link].tolist(), "link_id"),
    )
    is_judged = ~np.isnan(predicted) if tests else is_fitted
    od = None
    if matrix is not None:
        pairs = {
            "prior": model_of(sue).base.demand,
            "demand": matrix.demand,
            "standard_error": matrix.standard_error,
        }
        od = model_of(sue).pairs.labelled(pairs)
    if observed.network is not network:
        fitted = fitted.replace(network=network)
    return Calibration(
        fitted if choices is None else fitted.with_choices(**vars(choices)),
        pd.DataFrame(
            list(estimates.values()), pd.Index(list(estimates), name="name"), list(Estimate._fields)
        ),
        links,
        od,
        *_measures(flow[is_fitted], count[is_fitted], hours[is_fitted]),
        *(_measures(predicted[is_judged], count[is_judged], hours[is_judged]) if tests else (np.nan, np.nan)),
        relative_rmse((by_mean if tests else _by_the_mean(observed, is_fitted))[is_judged], count[is_judged]),
    )


class _Fitter:
    """What fits one problem to any set of counts, and shares what it has solved between them."""

    def __init__(
        self,
        sue: ProbitSUE,
        names: list[str],
        bounds: Mapping[str, tuple[float, float]],
        deviation: float,
        report: Callable[[str], None],
    ) -> None:
        self._sue = sue
        self._names = [name for name in names if name != "demand"]
        scalars = [scalar(sue, name, bounds.get(name)) for name in self._names]
        self._surface = Surface(sue, scalars, report) if scalars else None
        self._deviation = deviation if "demand" in names else None
        self._report = report

    def __call__(self, counts: Counts) -> tuple[ProbitSUE, dict[str, Estimate], Matrix | None]:
        sue = self._sue
        estimates = {}
        if self._surface is not None:
            estimates = dict(zip(self._names, self._surface.fit(counts)))
            sue = self._surface.problem([each.value for each in estimates.values()])
        if self._deviation is None:
            return sue, estimates, None
        matrix = fit_matrix(sue, counts, self._deviation, self._report)
        return (
            matrix.sue,
            estimates | {"demand": Estimate(matrix.demand.sum(), matrix.total_error, "")},
            matrix,
        )


def _tests(counts: Counts, held_out: Any, folds: int | None, random: np.random.Generator) -> list[Array]:
    """The counts that each test holds out. Those that share a link stay together."""
    counted = counts.by_element
    group = connected_components(counted @ counted.T, directed=False)[1]
    firsts = np.full(group.max() + 1, counts.link.max())
    np.minimum.at(firsts, group, counts.link)
    links, own = np.unique(firsts[group], return_inverse=True)
    turn = random.permutation(len(links))[own]
    if held_out is not None and folds is not None:
        raise InputError("Give held_out or folds, not both.")
    if folds is not None:
        tests = [turn % folds == fold for fold in range(whole_number("folds", folds, 2))]
    elif isinstance(held_out, Real):
        tests = [turn < round(setting("held_out", held_out) * len(links))]
    elif held_out is not None:
        names = Labels(counts.name.tolist())
        is_named = np.zeros(len(own), dtype=bool)
        position = positions(counts.network)
        for key in listed_ids(held_out, "held_out"):
            if names.find(key) >= 0:
                is_named |= counts.name == canonical(key)
            else:
                named = find_counted(roads_of(counts.network), counts.periods.scope(key).key, "held_out")
                is_named |= counted[:, [position[each] for each in named if each in position]].sum(axis=1) > 0
        tests = [np.isin(own, own[is_named])]
    else:
        return []
    if not all(test.any() and counts.weight[~test].any() for test in tests):
        raise InputError(
            f"Of the {len(links):,} counted links, some must be held out and some must be left to fit."
        )
    return tests


def _by_the_mean(counts: Counts, is_known: Array) -> Array:
    """Each count as the mean of the known counts in an hour would have it."""
    return counts.hours * counts.value[is_known].sum() / counts.hours[is_known].sum()


def _flows(sue: ProbitSUE, counts: Counts) -> Array:
    return counts.sums @ countable_flows(solution_of(sue.solve()))


def _measures(flow: Array, count: Array, hours: Array) -> tuple[float, float]:
    return relative_rmse(flow, count), float(np.mean(geh(flow, count, hours) < _GOOD_GEH))


def _warn_if_unreliable(fitted: ProbitSUE, estimates: dict[str, Estimate]) -> None:
    if not model_of(fitted).is_deterministic:
        warn_if_stale(solution_of(fitted.solve()).differentiable())
    for name, estimate in estimates.items():
        if estimate.note:
            warn(
                f"{name} is {estimate.note}, at {estimate.value:.4g}, so these counts do not settle it. "
                "Count links where routes compete, or fit fewer values.",
                AccuracyWarning,
            )
