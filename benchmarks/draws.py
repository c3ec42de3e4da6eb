"""The cost of one draw on one core: against MSA in the first release, and against the machine's limit.

The first release is taken from git, and runs in a process of its own. The limit is the time that the bare
vector instructions need to relax every link once in every lane, with all data in the nearest cache.
"""

import subprocess
import sys

import numba
import numpy as np
from common import city, release, report, timed

import pyomo_probit as pp

FIRST_RELEASE = "584dbcd"
STEPS = {"Anaheim": 200, "Winnipeg": 30, "ChicagoSketch": 12, "Austin_sdb": 1}


def msa_nanoseconds(name):
    """For each origin, draw and link. The first release takes one step more than it is asked for."""
    network, trips = city(name)
    sue = pp.ProbitSUE(network, trips, beta=0.3)
    sue.solve("msa", iterations=1)
    seconds = min(timed(lambda: sue.solve("msa", iterations=STEPS[name]))[0] for _ in range(3))
    return 1e9 * seconds / (STEPS[name] + 1) / trips["origin"].nunique() / len(network.links)


def pass_nanoseconds(name):
    """A pass with the default draws that finds flows and costs, as MSA's step does."""
    from pyomo_probit.loading.all_routes.budget import default_draws
    from pyomo_probit.loading.all_routes.corridor import corridor_deviations
    from pyomo_probit.loading.all_routes.passes import Plan, share_out, take_pass

    model = pp.ProbitSUE(*city(name), beta=0.3)._model
    costs, demand = model.costs.at(model.base, model.base.free_flow_time), model.base.demand
    batches = share_out(
        np.add.reduceat(model.problem.demand, model.problem.origins.pair_start[:-1]),
        default_draws(model.problem),
    )
    plan = Plan(
        np.uint64(0), batches, np.zeros(len(demand), np.int64), corridor_deviations(16 * batches.mean())
    )
    problem = model.on_chains
    seconds = min(timed(lambda: take_pass(problem, costs, demand, plan))[0] for _ in range(3))
    return 1e9 * seconds / (16 * batches.sum()) / model.problem.links


def limit_nanoseconds():
    from pyomo_probit.runtime.lanes import aligned_zeros, load, maximum, minimum, store, where

    @numba.njit
    def relax(label, via, errors, links):
        for link in range(links):
            tail, head = link % 32, (link + 7) % 32
            reached = load(label, tail) + maximum(1.0 + 0.5 * load(errors, link % 1024), 0.1)
            store(via, head, where(reached < load(label, head), link, load(via, head)))
            store(label, head, minimum(reached, load(label, head)))

    arrays = aligned_zeros(32, 16, np.float32), aligned_zeros(32, 16, np.int8), np.ones(2048, np.float32)
    return min(timed(lambda: relax(*arrays, 10**7))[0] for _ in range(4)) * 1e9 / 16e7


def measure():
    limit = limit_nanoseconds()
    print("One draw, on one core")
    report("the machine's limit, for each link", limit, "ns")
    with release(FIRST_RELEASE) as environment:
        for name in STEPS:
            before = float(subprocess.check_output([sys.executable, __file__, name], env=environment))
            now = pass_nanoseconds(name)
            report(
                f"{name}: {before:.1f} ns a link in the first release, over {now:.2f}",
                before / now,
                "x",
                least=15,
            )
            report(f"{name}: over the limit", now / limit, "x")


if __name__ == "__main__":
    numba.set_num_threads(1)
    if sys.argv[1:]:
        print(msa_nanoseconds(sys.argv[1]))
    else:
        measure()
