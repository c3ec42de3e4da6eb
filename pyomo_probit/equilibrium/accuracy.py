"""Sampling error, from the same equilibrium under other draws."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.equilibrium.readings import TOTALS, list_outputs, output_matrix
from pyomo_probit.equilibrium.sensitivity import propagate
from pyomo_probit.equilibrium.state import State
from pyomo_probit.network.design import Design
from pyomo_probit.runtime.progress import progress


@dataclass(frozen=True, eq=False, repr=False)
class Accuracy:
    """Standard errors of an equilibrium's flows and totals, and what its routes miss.

    Attributes:
        flow: By link.
        flow_error: The norm of `flow` over the norm of the flows.
        uncovered: The share of trips whose best perceived route the loading does not hold.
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


def replicate_readings(state: State, replicates: int, fraction: float = 1.0) -> Array:
    """The readings at equilibrium under other draws, a replicate a column.

    Each replicate is loaded once, at this equilibrium's costs; congestion's reaction is linearised.
    """
    readings, excess = [], []
    with progress("Checking with other draws", replicates) as step:
        for number in range(1, replicates + 1):
            loading = state.loading.redrawn(state.costs, state.loaded.weights, number, fraction)
            other = replace(state, loading=loading)
            readings.append(other.read().flat())
            excess.append(other.excess)
            step("")
    time_change = state.linear_solver(replicates).time_change(np.column_stack(excess), 1e-4)
    unchanged = Design(*(np.zeros((len(values), replicates)) for values in state.design))
    return np.column_stack(readings) + propagate(state, unchanged, time_change).readings.flat()


def measure_accuracy(state: State, replicates: int) -> Accuracy:
    system = state.system
    readings = replicate_readings(state, replicates)
    totals = output_matrix(system, list_outputs(system, by_link=False)[: len(TOTALS)]) @ readings
    flow = system.road_flow(readings).std(axis=1, ddof=1)
    return Accuracy(
        flow=pd.Series(flow, index=system.network._links.index, name="flow"),
        flow_error=float(np.linalg.norm(flow) / state.size),
        uncovered=state.uncovered(effort=4),
        replicates=replicates,
        **dict(zip(TOTALS, totals.std(axis=1, ddof=1).tolist())),
    )
