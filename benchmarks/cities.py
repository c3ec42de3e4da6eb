"""City networks at beta 0.3: an equilibrium, MSA to the same error, and 20 tolls for the least total time."""

import sys

from common import city, flow_error, in_own_processes, least_time, peak_gigabytes, report, timed, warm_up

import pyomo_probit as pp

# Flow error in percent, seconds for an equilibrium and for a design, and gigabytes.
TARGETS = {"Anaheim": (0.7, 5, 45, 1), "Winnipeg": (2, 30, 300, 3), "ChicagoSketch": (1, 15, 300, 3)}


def measure(name):
    warm_up()
    print(name)
    (network, trips), (most_error, most_cold, most_design, most_memory) = city(name), TARGETS[name]
    setting_up, sue = timed(lambda: pp.ProbitSUE(network, trips, beta=0.3))
    solving, base = timed(sue.solve)
    cold = setting_up + solving
    report("equilibrium from cold", cold, "s", most=most_cold)
    report("its flow error", 100 * flow_error(base, name), "%", most=most_error)
    seconds, (m, solver) = timed(lambda: least_time(sue, base.links["marginal_delay"].nlargest(20).index))
    report(
        f"20 tolls from cold ({solver.iterations} iterations, {solver.rounds} rounds)",
        cold + seconds,
        "s",
        most=most_design,
    )
    report(
        f"saving, checked (error {solver.gain_standard_error:.0f}; "
        f"unchecked {base.total_time - m.time():.0f})",
        solver.gain,
    )
    report("peak memory", peak_gigabytes(), "GB", most=most_memory)
    for iterations in (round(50 * 2 ** (step / 2)) for step in range(13)):
        seconds, found = timed(lambda n=iterations: sue.solve("msa", iterations=n))
        if flow_error(found, name) <= flow_error(base, name):
            break
    report(f"MSA to {flow_error(found, name):.2%} error ({iterations} iterations)", seconds, "s")
    report("that, over Newton from cold", seconds / cold, "x")


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(sys.argv[1])
    else:
        print(*in_own_processes(__file__, TARGETS), sep="")
