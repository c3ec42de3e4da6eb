"""A solved equilibrium, whichever solver found it."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, Protocol

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.design import Design
from pyomo_probit.equilibrium.model.model import Model
from pyomo_probit.equilibrium.model.outputs import Outputs
from pyomo_probit.loading.route_set import RouteFlows

if TYPE_CHECKING:
    from pyomo_probit.equilibrium.solvers.state import State


class Provenance(NamedTuple):
    """How it was found, in the words that `Equilibrium` reports."""

    solver: str
    loading: str
    reason: str
    errors: str


class Solution(Protocol):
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


class Repeatable(Solution, Protocol):
    """A solution that keeps no frozen loading, and so is replicated by solving again."""

    def repeated(self, number: int, fraction: float) -> Outputs:
        """The outputs under other draws and other values of time, with this share of the work."""
