"""The error of an equilibrium, from the same one under other draws.

The spread of the replicates is the sampling error. Exact replicates have next to no bias, so what chance
cannot explain of the distance to their mean is bias. The stated error is the root of both, squared.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyomo_probit.equilibrium.model.outputs import TOTALS, list_outputs, output_matrix
from pyomo_probit.equilibrium.results.replicates import replicate_outputs, squared_bias
from pyomo_probit.equilibrium.solvers.state import State


@dataclass(frozen=True, eq=False, repr=False)
class Accuracy:
    """Standard errors of an equilibrium's flows and totals, bias included, and what its routes miss.

    Attributes:
        flow: The standard error of each link's flow.
        flow_error: The norm of those errors over the norm of the flows.
        total_time: The standard error of the total time.
        revenue: That of the revenue.
        trips: That of the trips made.
        consumer_surplus: That of the consumer surplus.
        welfare: That of the welfare.
        uncovered: The share of trips whose best perceived route the loading does not hold.
        replicates: The number of other sets of draws that the errors come from.
    """

    flow: pd.Series
    flow_error: float
    total_time: float
    revenue: float
    trips: float
    consumer_surplus: float
    welfare: float
    uncovered: float
    replicates: int

    def __repr__(self) -> str:
        lines = [f"Standard errors, from {self.replicates} sets of other draws"]
        lines.append(f"  {'flow':<17}{self.flow_error:.3%} overall, at most {self.flow.max():.3g} on a link")
        lines += [f"  {name:<17}{getattr(self, name):.3g}" for name in TOTALS]
        return "\n".join([*lines, f"Trips whose best route is not covered: {self.uncovered:.3%}"])


def measure_accuracy(state: State, replicates: int) -> Accuracy:
    model = state.model
    reported = output_matrix(model, list_outputs(model))  # flows, times, then the totals
    sampled = exact = replicate_outputs(state, replicates, rows=reported)
    if state.loading.traits.is_smoothed:
        exact = replicate_outputs(state, replicates, rows=reported, is_exact=True)
    variance = sampled.var(axis=1, ddof=1)
    unsure = exact.var(axis=1, ddof=1) / replicates  # the variance of their mean
    bias = squared_bias(reported @ state.outputs.flat() - exact.mean(axis=1), variance)
    error = np.sqrt(variance + bias + unsure)
    links = len(model.roads.links)
    flow = error[:links]
    return Accuracy(
        flow=pd.Series(flow, index=model.roads.links.index, name="flow"),
        flow_error=float(np.linalg.norm(flow) / (np.linalg.norm(state.flow[:links]) or state.size)),
        uncovered=state.uncovered(effort=4),
        replicates=replicates,
        **dict(zip(TOTALS, error[2 * links :].tolist())),
    )
