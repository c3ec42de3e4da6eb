"""Road networks from cold: an equilibrium, and 20 tolls for the least total time."""

import sys
from typing import NamedTuple

from common import flow_error, in_own_processes, least_time, peak_gigabytes, report, road_case, timed, warm_up

import pyomo_probit as pp

NO_TRAVEL = "ChicagoSketch with elasticity -0.3"


class Target(NamedTuple):
    flow_error: float  # in percent
    equilibrium: float  # seconds
    design: float
    gigabytes: float
    saving: float | None = None


TARGETS = {
    "Anaheim": Target(0.35, 1, 5, 0.7, 1500),
    "Winnipeg": Target(0.7, 3, 15, 1, 6300),
    "ChicagoSketch": Target(0.5, 3, 15, 1, 17_500),
    NO_TRAVEL: Target(0.5, 9, 45, 3),
    "Fresno": Target(0.5, 2, 15, 1),
    "Terrassa-Asym": Target(0.3, 3, 30, 1),
    "Anaheim_x6": Target(0.3, 3, 30, 1),
    "Austin_sdb": Target(0.7, 45, 240, 2),
}


def measure(title):
    warm_up()
    print(title)
    name, target = title.split()[0], TARGETS[title]
    network, trips, beta = road_case(name)
    if title == NO_TRAVEL:
        trips = pp.calibrate_no_travel(network, trips, elasticity=-0.3, beta=beta)
    setting_up, sue = timed(lambda: pp.ProbitSUE(network, trips, beta=beta))
    solving, base = timed(sue.solve)
    cold = setting_up + solving
    report("equilibrium from cold", cold, "s", most=target.equilibrium)
    report("its flow error", 100 * flow_error(base, name, "gamma"), "%", most=target.flow_error)
    seconds, (m, solver) = timed(lambda: least_time(sue, base.links["marginal_delay"].nlargest(20).index))
    steps = f"{solver.iterations} iterations, {solver.rounds} rounds"
    report(f"20 tolls from cold ({steps})", cold + seconds, "s", most=target.design)
    checked = f"error {solver.gain_standard_error:.0f}; unchecked {base.total_time - m.time():.0f}"
    report(f"saving, checked ({checked})", solver.gain, least=target.saving)
    report("peak memory", peak_gigabytes(), "GB", most=target.gigabytes)


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(sys.argv[1])
    else:
        print(*in_own_processes(__file__, TARGETS), sep="")
