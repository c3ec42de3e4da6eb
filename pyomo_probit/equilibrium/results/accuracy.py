"""The errors of an equilibrium's flows and totals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array, starts
from pyomo_probit.equilibrium.model.outputs import TOTALS, Outputs, over_day
from pyomo_probit.equilibrium.results.tables import period_table
from pyomo_probit.equilibrium.solvers.replicated import SAMPLING_ONLY
from pyomo_probit.equilibrium.solvers.replicates import Replication
from pyomo_probit.equilibrium.solvers.sampling import uncovered
from pyomo_probit.equilibrium.solvers.solution import Solution
from pyomo_probit.network.checks import two_figures
from pyomo_probit.network.ids import as_index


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
        measures: That of each measure, by name.
        uncovered: The share of trips whose best perceived route the loading does not hold.
        replicates: The number of other sets of draws that the errors come from.
        periods: The standard errors of the totals and measures of each period.
        period_flow: Those of the flows, by period and link.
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
    measures: pd.Series
    periods: pd.DataFrame
    period_flow: pd.Series

    def __repr__(self) -> str:
        lines = [f"Standard errors, from {self.replicates} sets of other draws"]
        lines.append(f"  {'flow':<17}{self.flow_error:.3%} overall, at most {self.flow.max():.3g} on a link")
        lines += [f"  {name:<17}{getattr(self, name):.3g}" for name in TOTALS]
        lines += [f"  {name!s:<17}{error:.3g}" for name, error in self.measures.items()]
        return "\n".join(
            [*lines, f"Trips whose best route is not covered: {self.uncovered:.3%}", SAMPLING_ONLY]
        )

    def _repr_html_(self) -> str:
        rows = [("flow, overall", f"{self.flow_error:.3%}")]
        rows += [(name, two_figures(getattr(self, name))) for name in TOTALS]
        rows += [(name, two_figures(error)) for name, error in self.measures.items()]
        rows += [("trips not covered", f"{self.uncovered:.3%}")]
        return (
            pd.DataFrame(rows, columns=["", "standard error"]).to_html(index=False)
            + f"<p>{SAMPLING_ONLY}</p>"
        )


def measure_accuracy(solution: Solution, replicates: int) -> Accuracy:
    model = solution.model

    def parts(outputs: Outputs) -> list[Array]:
        of_the_day = outputs.totals(), over_day(model, outputs.measures), outputs.link_flow(model)
        return [*of_the_day, outputs.period_totals(model), outputs.period_link_flow(model)]

    def figures(outputs: Outputs) -> Array:
        return np.concatenate(parts(outputs))

    found = solution.replicated(figures, Replication(replicates, 1.0))
    ends = starts([len(part) for part in parts(solution.outputs)])[1:-1]
    of_totals, of_measures, of_flows, of_periods, of_period_flows = np.split(found.standard_error, ends)
    by_period = model.periods.before(model.roads.links.index)
    size = np.linalg.norm(solution.outputs.link_flow(model)) or model.base.demand.mean()
    return Accuracy(
        flow=pd.Series(of_flows, index=model.roads.links.index, name="flow"),
        flow_error=float(np.linalg.norm(of_flows) / size),
        uncovered=0.0 if model.is_deterministic else uncovered(solution.differentiable(), effort=4),
        replicates=replicates,
        measures=pd.Series(of_measures, as_index(model.measures.names, "measure")),
        periods=period_table(model, of_periods),
        period_flow=pd.Series(of_period_flows[: len(by_period)], by_period, name="flow"),
        **dict(zip(TOTALS, of_totals.tolist())),
    )
