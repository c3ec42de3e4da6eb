"""The method of successive averages (MSA): the paper's solver, with fresh draws at every step."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pyomo_probit import tuning
from pyomo_probit.equilibrium.readings import Readings, take_readings
from pyomo_probit.equilibrium.system import System
from pyomo_probit.loading.draws import stream
from pyomo_probit.loading.route_set import RouteSet
from pyomo_probit.loading.sampled import SampledLinks, SampledRoutes
from pyomo_probit.network.design import Design


class Averages(NamedTuple):
    readings: Readings
    moved: float  # how far the flows moved, relatively, in the second half of the run
    censored: float  # the share of trips that met a negative cycle


def solve_msa(
    system: System, design: Design, routes: RouteSet | None, iterations: int, report: Callable[[str], None]
) -> Averages:
    """Step n has weight `1 / n`. A loading that makes many draws at once may stand for several steps."""
    setting, key = system.setting, stream(system.setting.seed, "msa")
    loading = SampledLinks(setting, key) if routes is None else SampledRoutes(setting, key, routes)
    flow = np.zeros((len(system.pce), system.links))
    road_flow = halfway = np.zeros(system.links)
    costs = system.costs(design, system.time(design, road_flow))
    link_costs = system.by_class(costs[system.layout.mean])
    fixed_part = system.link_costs(design, np.zeros(system.links))
    weights = design.demand
    trips, censored = np.zeros((2, len(weights)))
    cost = loading.draw(costs, weights).cost
    with np.errstate(over="ignore", invalid="ignore"):
        for steps, n in _strides(iterations, loading.draws):
            if system.has_function:
                weights = design.demand * system.share(cost)
            step = loading.draw(costs, weights)
            flow += (step.flow.reshape(flow.shape) - flow) * (steps / n)
            trips += (weights * step.travelling - trips) * (steps / n)
            censored += step.censored * (steps / iterations)
            # Early costs can be huge, and a plain mean would remember them for ever.
            cost += min(4 * steps / (n + 1), 1) * (step.cost - cost)
            road_flow = system.pce @ flow
            time = system.finite_time(design, road_flow)
            np.add(time, fixed_part, out=link_costs)
            halfway = road_flow if n <= iterations // 2 else halfway
            report(f"{n:,} of {iterations:,} draws")
    return Averages(
        take_readings(system, design, flow, time, trips, cost),
        float(np.linalg.norm(road_flow - halfway) / (np.linalg.norm(road_flow) or 1.0)),
        float(censored @ design.demand / (design.demand.sum() or 1.0)),
    )


def _strides(iterations: int, most: int) -> Iterator[tuple[int, int]]:
    """How many steps to take at the same costs, and the number of the last of them.

    Strides are short at the start, where costs move quickly, and at the end, where a long one would leave
    its overshoot in the result.
    """
    done = 0
    while done < iterations:
        steps = int(np.clip(min(done, iterations - done) // tuning.MSA_STRIDES, 1, most))
        done += steps
        yield steps, done
