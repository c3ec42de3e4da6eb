"""The all-routes loading: a pass at the anchor, and the local model made from it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import InitVar, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.loading.all_routes.budget import Budget
from pyomo_probit.loading.all_routes.cycles import make_cycles
from pyomo_probit.loading.all_routes.leaving import share_leaving
from pyomo_probit.loading.all_routes.local_model import LoadedModel, LocalModel
from pyomo_probit.loading.all_routes.on_chains import LoadedElements, step_on_chains
from pyomo_probit.loading.all_routes.passes import Sample, take_pass, take_passes
from pyomo_probit.loading.all_routes.skims import skim
from pyomo_probit.loading.all_routes.staleness import DESIGN_STEP, staleness
from pyomo_probit.loading.chain_problem import ChainProblem, on_chains
from pyomo_probit.loading.interface import Footprint, Loading, Replicate, Step, Traits
from pyomo_probit.loading.problem import LoadingProblem
from pyomo_probit.runtime.immutable import Immutable

_ENTRY_BYTES = 100  # for each entry of the costs: a local model has about a dozen vectors of that length

_SLOPE_NOISE = 3.0
_ROUGH_TOLERANCE = 1e-3, 1e-2
"""Beyond `DENSE_LINKS`, precision is dear. A design is then optimised to a relative gradient of this many
times the flows' measured error, within these limits."""

_SLOPE_ERROR = 90
_SLOPE_ERRORS = 0.01, 0.15
"""Times the flows' measured error, within these limits: that of a design's slopes. It comes from noise, from
the bias of the near ties, and most of all from the local model's curvature over a trusted step."""

NEGATIVE_CYCLES = (
    "In those draws a cycle of links seemed to cost less than nothing, so costs were censored at zero. "
    'Use errors="gamma", or smaller subsidies.'
)


def _none() -> Array:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class AllRoutesLoading(Immutable):
    """The loading that searches the network in each draw, and is frozen as a local model.

    Its pass is taken when it is first needed, and again after unpickling. The pass and the local model
    have the problem's chains for elements, and this class translates to and from them.
    """

    problem: LoadingProblem
    anchor: Array
    weights: Array
    reason: str
    fraction: float = 1.0  # of the draws
    replicate: Replicate | None = None
    live: Array = field(default_factory=_none)  # deviations and floors that may vary
    named: Array = field(default_factory=_none)  # pairs that keep routes of their own
    taken: InitVar[Sample | None] = None  # its pass, if that was taken beside others

    lists_routes = False

    def __post_init__(self, taken: Sample | None) -> None:
        if taken is not None:
            vars(self)["_model"] = self._model_of(taken)

    @property
    def draws(self) -> float:
        return self._budget.draws

    @property
    def is_small(self) -> bool:
        return self.fraction < 1

    @cached_property
    def footprint(self) -> Footprint:
        """A sample keeps its local model. The pass that makes one also holds all of its near ties."""
        budget = self._budget
        return Footprint(budget.kept_bytes + _ENTRY_BYTES * self.problem.layout.size, budget.working_bytes)

    @cached_property
    def traits(self) -> Traits:
        model, links = self._model, self.problem.layout.elements
        noise, flow = model.noise @ self.problem.chains.by_period, model.flow @ self.problem.chains.by_period
        relative = np.linalg.norm(noise) / (np.linalg.norm(flow) or 1)
        rough = float(np.clip(_SLOPE_NOISE * relative, *_ROUGH_TOLERANCE))
        return Traits(
            name="all",
            reason=self.reason,
            errors=self.problem.errors,
            remedy=NEGATIVE_CYCLES,
            reach=model.trip_deviation / 2,
            design_tolerance=tuning.SMOOTH_TOLERANCE if links <= tuning.DENSE_LINKS else rough,
            matrix_cost=model.products.forming_cost(links) + self.problem.is_elastic * links / 2,
            slope_error=float(np.clip(_SLOPE_ERROR * relative, *_SLOPE_ERRORS)),
            noise=noise,
            least_fraction=self._budget.least_fraction,
            pools_pairs=True,
        )

    def at(self, costs: Array, weights: Array) -> LoadedElements:
        return LoadedElements(self._on_chains, LoadedModel.at(self._model, costs, weights))

    def varying(self, entries: Array, pairs: Array, *, daganzo: bool = False) -> AllRoutesLoading:
        if daganzo:
            raise InputError("Daganzo's Jacobian needs listed probit routes.")
        if self.problem.errors == "normal":
            entries = entries[entries < self.problem.layout.floor.start]
        live, named = np.union1d(self.live, entries), np.union1d(self.named, pairs)
        if len(live) == len(self.live) and len(named) == len(self.named):
            return self
        return replace(self, live=live, named=named)

    def check_memory(self) -> None:
        self._budget.check()

    def with_pair_slopes(self) -> AllRoutesLoading:
        if self.problem.is_elastic:
            return self
        loading = replace(self, problem=replace(self.problem, is_elastic=True))
        loading.check_memory()
        return loading

    def with_trace(self, trace: float) -> AllRoutesLoading:
        return replace(self, problem=replace(self.problem, trace=trace))

    def staleness(self, step: Step) -> float:
        """The local model's staleness, against the noise of the full sample even if this one is small."""
        found = staleness(self._model, step_on_chains(self._on_chains, step))
        return found / math.sqrt(self.variance_ratio(self.fraction))

    def offset(self, costs: Array) -> Array:
        """The anchor's distance from these costs, on the links in use.

        It is cut to the length of a design's step, since a later sample may have no near tie to bridge more.
        """
        mean, most = self.problem.layout.mean, DESIGN_STEP * self._model.trip_deviation
        offset = np.zeros(len(costs))
        flow = self.problem.chains.spread(self._model.gradient[self._on_chains.layout.mean])
        offset[mean] = np.where(flow > 0, (self.anchor - costs)[mean], 0)
        return np.clip(offset, -most, most)

    def completed(self, costs: Array, weights: Array, *, is_change: bool) -> AllRoutesLoading:
        return self

    def extends(self, earlier: Loading) -> bool:
        return False

    def uncovered(self, costs: Array, effort: float = 1.0) -> Array:
        """The share of each pair's draws that a negative cycle censored, or that the corridors misled.

        Counting the second kind takes two small passes and finds next to none, so it needs an effort above 1.
        """
        if effort <= 1:
            return self._model.censored
        plan = self._budget.plan._replace(batches=self._budget.batches(tuning.SMALL_SAMPLE))
        return self._model.censored + share_leaving(self._on_chains, self.anchor, self.weights, plan)

    def refreshed(self, costs: Array, weights: Array, *, is_small: bool = False) -> AllRoutesLoading:
        """The loading anchored at these costs.

        Each origin needs a batch, so there may be no small sample with under half of the draws.
        """
        fraction = tuning.SMALL_SAMPLE if is_small and self._budget.least_fraction < 1 / 2 else 1.0
        return replace(self, anchor=costs, weights=weights, fraction=fraction)

    def costs_and_slopes(self, costs: Array, weights: Array, values: Array) -> tuple[Array, Array]:
        sums = self.problem.chains.sums(values)
        found = skim(self._on_chains, costs, weights, self._budget.plan, sums, has_flows=False)
        return found.cost, found.slope

    def mismatch(self, demand: Array) -> float:
        return self._budget.mismatch(demand)

    def variance_ratio(self, fraction: float) -> float:
        return self._budget.variance_ratio(fraction)

    def for_checking(self, costs: Sequence[Array]) -> AllRoutesLoading:
        return self

    def redrawn(self, costs: Array, weights: Array, replicate: Replicate) -> AllRoutesLoading:
        """The replicate's loading. It is anchored at these very costs, so every replicate is exact."""
        live = self.live if replicate.has_slopes else _none()
        anchored = replace(self, anchor=costs, weights=weights, live=live)
        return replace(anchored, replicate=replicate, fraction=replicate.fraction)

    def replicates(
        self, costs: Array, weights: Array, replicates: Sequence[Replicate]
    ) -> Iterator[AllRoutesLoading]:
        """Each replicate's loading.

        As many passes are taken together as fit in the memory of one new sample.
        """
        first, *_ = loadings = [self.redrawn(costs, weights, each) for each in replicates]
        together = (self._budget.pass_bytes + self._budget.kept_bytes) // first._budget.pass_bytes
        for numbers in np.array_split(range(len(loadings)), math.ceil(len(loadings) / max(together, 1))):
            keys = [replace(first._budget, replicate=replicates[number]).key for number in numbers]
            for number, sample in zip(
                numbers, take_passes(first._on_chains, costs, weights, first._budget.plan, keys)
            ):
                yield replace(loadings[number], taken=sample)

    def recorded(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("anchor", "weights", "reason", "live", "named")}

    @cached_property
    def _on_chains(self) -> ChainProblem:
        return on_chains(self.problem, self.live)

    @cached_property
    def _budget(self) -> Budget:
        return Budget(self._on_chains, self.fraction, self.replicate, self.named)

    @cached_property
    def _model(self) -> LocalModel:
        return self._model_of(take_pass(self._on_chains, self.anchor, self.weights, self._budget.plan))

    def _model_of(self, sample: Sample) -> LocalModel:
        cycles = make_cycles(self._on_chains, sample, self._budget.most_cycles)
        return LocalModel(self._on_chains, self._budget.plan, self.anchor, self.weights, sample, cycles)
