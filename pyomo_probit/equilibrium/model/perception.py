"""How travellers misjudge costs: by errors on links (probit) or on whole routes (logit)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.model.elements import Elements
from pyomo_probit.equilibrium.model.pairs import Pairs
from pyomo_probit.errors import InputError, warn
from pyomo_probit.loading.choice_sets import ChoiceSets
from pyomo_probit.loading.logit import LogitLoading
from pyomo_probit.loading.routes import RouteLoading, Source
from pyomo_probit.network.turns import Turns


@dataclass(frozen=True)
class Probit:
    """Normal errors on links. `beta` is the problem's, and `betas` has one entry for each class."""

    beta: float | None
    betas: tuple[float | None, ...]
    has_link_errors = True

    def variances(self, elements: Elements, pairs: Pairs, trip_cost: float) -> tuple[Array, Array]:
        """The variances of the errors: one array by class and element, and one by pair for staying home."""
        betas = self.betas
        columns = pairs.columns
        no_travel_cost = columns.get("no_travel_cost", np.zeros(0))
        if 0 in betas:
            if any(beta != 0 for beta in betas):
                raise InputError("beta is 0 for some classes only. Give those a small positive beta instead.")
            return np.zeros((len(betas), len(elements))), np.zeros(len(no_travel_cost))
        beta = np.array(betas, dtype=float)
        if "variance" in elements.roads.links:
            if own := [name for name, each in zip(pairs.classes.given, betas) if each != self.beta]:
                raise InputError(
                    f"Class {own[0]} has its own beta, but the links' variance column takes the place of "
                    "beta. Drop one of the two."
                )
            by_class = np.tile(elements.column("variance"), (len(betas), 1))
        elif None in betas:
            raise InputError(
                "Give beta, the variance of perception per unit of free-flow time (0.1 to 0.3 suits "
                "minutes, and 0 is deterministic), or give the links a variance column."
            )
        else:
            by_class = beta[:, None] * elements.column("free_flow_time")
        by_class[:, elements.are(elements.turns)] = elements.all_day(self._of_turns(elements.listed_turns))
        if "no_travel_variance" in columns or not len(no_travel_cost):
            return by_class, columns.get("no_travel_variance", np.zeros(0))
        if None in betas:
            raise InputError("With no_travel_cost and no beta, the demand needs a no_travel_variance column.")
        return by_class, beta[pairs.user_class] * no_travel_cost

    def _of_turns(self, turns: Turns) -> Array:
        """The variances of the turns: their own where they have one, and otherwise beta times their time."""
        given = turns.table.reindex(columns=["variance"])["variance"].to_numpy(float)
        time = turns.column("free_flow_time")
        if None in self.betas and (np.isnan(given) & (time > 0)).any():
            warn("There is no beta, and some turns have no variance, so their times are perceived exactly.")
        return np.where(np.isnan(given), np.outer([each or 0 for each in self.betas], time), given)

    def with_variance_scale(self, factor: float) -> Probit:
        """The variances are in the costs, so nothing here changes."""
        return self

    def route_loading(self, choices: ChoiceSets, source: Source, reason: str) -> RouteLoading:
        return RouteLoading(choices, source, reason)


@dataclass(frozen=True)
class Logit:
    """Gumbel errors on routes, so that a route's share is in proportion to `exp(-cost / scale)`."""

    scale: float
    has_link_errors = False

    def variances(self, elements: Elements, pairs: Pairs, trip_cost: float) -> tuple[Array, Array]:
        """The variances under which routes are sought, which match logit's over a mean trip."""
        per_time = (np.pi * self.scale) ** 2 / 6 / trip_cost
        by_class = np.tile(per_time * elements.column("free_flow_time"), (len(pairs.classes), 1))
        return by_class, np.full(len(pairs) * ("no_travel_cost" in pairs.columns), self.scale**2)

    def with_variance_scale(self, factor: float) -> Logit:
        return Logit(factor**0.5 * self.scale)

    def route_loading(self, choices: ChoiceSets, source: Source, reason: str) -> RouteLoading:
        return LogitLoading(choices, source, reason, scale=self.scale)
