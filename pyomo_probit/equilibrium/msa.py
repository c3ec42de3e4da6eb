"""The method of successive averages (MSA): the paper's solver, with fresh draws at every step."""

from collections.abc import Callable

import numpy as np

from pyomo_probit.equilibrium.readings import Readings, take_readings
from pyomo_probit.equilibrium.system import System
from pyomo_probit.loading.draws import stream
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.loading.sampled import SampledLoading, SampledRoutes
from pyomo_probit.network.design import Design


def solve_msa(
    system: System,
    design: Design,
    routes: RouteSet | None,
    iterations: int,
    report: Callable[[str], None],
    *,
    hasty: bool = False,
) -> tuple[Readings, float]:
    """The averages, and how far the flows moved, relatively, in the second half of the run.

    Step n has weight `1 / n`. A `hasty` run uses `2 / (n + 1)`, which forgets the empty start sooner.
    """
    key, layout = stream(system.setting.seed, "msa"), system.layout
    loading = (
        SampledLoading(system.setting, key) if routes is None else SampledRoutes(system.setting, key, routes)
    )
    flow, road_flow = np.zeros((len(system.pce), system.links)), np.zeros(system.links)
    costs, weights = system.costs(design, system.time(design, road_flow)), design.demand
    trips, cost, halfway = np.zeros(len(weights)), loading.draw(costs, weights)[1], road_flow
    link_costs = system.by_class(costs[layout.mean])
    fixed_part = system.link_costs(design, np.zeros(system.links))
    with np.errstate(over="ignore", invalid="ignore"):
        for n in range(1, iterations + 1):
            if system.has_function:
                weights = design.demand * system.share(cost)
            loaded, least, travels = loading.draw(costs, weights)
            step = 2 / (n + 1) if hasty else 1 / n
            flow += step * (loaded.reshape(flow.shape) - flow)
            trips += step * (weights * travels - trips)
            # Early costs can be huge, and a plain mean would remember them for ever.
            cost += min(4 / (n + 1), 1) * (least - cost)
            road_flow = system.pce @ flow
            time = system.finite_time(design, road_flow)
            np.add(time, fixed_part, out=link_costs)
            halfway = road_flow if n == iterations // 2 else halfway
            report("averaging")
    moved = np.linalg.norm(road_flow - halfway) / (np.linalg.norm(road_flow) or 1.0)
    return take_readings(system, design, flow, time, trips, cost), float(moved)
