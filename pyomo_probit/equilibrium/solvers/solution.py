"""A solved equilibrium, whichever solver found it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import Outputs
from pyomo_probit.equilibrium.solvers.replicated import Replicated
from pyomo_probit.equilibrium.solvers.replicates import Figures, Replication, Slopes
from pyomo_probit.equilibrium.solvers.state import State
from pyomo_probit.loading.interface import Loading
from pyomo_probit.loading.route_set import RouteFlows
from pyomo_probit.runtime.immutable import Immutable


class Provenance(NamedTuple):
    """How it was found, in the words that `Equilibrium` reports."""

    solver: str
    loading: str
    reason: str
    errors: str


class Solution(Protocol):
    """An equilibrium, as `Equilibrium` and `Change` read it."""

    @property
    def keeps_draws(self) -> bool:
        """Whether it rests on one frozen sample, whose noise cancels with another's of the same draws."""

    @property
    def model(self) -> Model: ...

    @property
    def design(self) -> Design: ...

    @property
    def method(self) -> Provenance: ...

    @property
    def residual(self) -> float: ...

    @property
    def outputs(self) -> Outputs: ...

    @property
    def by_pair(self) -> Outputs:
        """The outputs, with each single pair's cost as accurate as it can be made."""

    @property
    def least_fraction(self) -> float:
        """The smallest share of its draws that a replicate of it may have."""

    def differentiable(self) -> State:
        """The same flows on a frozen loading, which derivatives are taken from."""

    def route_flows(self) -> RouteFlows | None:
        """By segment. None if it was found without listing routes."""

    def along_routes(self, values: Array) -> tuple[Array, Array]:
        """For values by class, element and column: each pair's mean over the routes of its trips,
        and the elements' flows with every trip weighted by its route's sum.
        """

    def replicated(
        self,
        figures: Figures,
        plan: Replication,
        slopes: Slopes | None = None,
        loading: Loading | None = None,
    ) -> Replicated:
        """These figures under other draws, followed by any change in these slopes.

        The replicates are drawn from `loading` if that is given, and otherwise from the solution's own.
        """

    def recorded(self) -> dict[str, Any]:
        """The solver's own state as plain data, which `storage/solutions.py` restores."""


@dataclass(frozen=True, eq=False)
class Repeatable(Immutable):
    """What solutions share that keep no frozen loading, and so are replicated by solving again."""

    model: Model
    design: Design
    outputs: Outputs
    residual: float

    keeps_draws = False

    @property
    def by_pair(self) -> Outputs:
        return self.outputs

    def repeated(self, number: int, fraction: float) -> Outputs:
        """The outputs under this replicate's draws and values of time, with this share of the work."""
        raise NotImplementedError

    def replicated(
        self,
        figures: Figures,
        plan: Replication,
        slopes: Slopes | None = None,
        loading: Loading | None = None,
    ) -> Replicated:
        runs = np.column_stack([figures(self.repeated(n + 1, plan.fraction)) for n in range(plan.replicates)])
        return Replicated.of(figures(self.outputs), runs, runs, plan.fraction)
