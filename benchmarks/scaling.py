"""The all-routes loading on a synthetic town, and on one with ten times the junctions."""

import json
import sys
import tracemalloc

from common import in_own_processes, report, timed, warm_up

import pyomo_probit as pp

DRAWS = 256


def measure(nodes):
    warm_up()
    network, trips = pp.datasets.town(nodes)

    def solve():
        return pp.ProbitSUE(network, trips, beta=0.3, routes="all", draws=DRAWS).solve()

    seconds, found = timed(solve)
    tracemalloc.start()
    solve()
    cycles = found._solution.state.loading._model.cycles.matrix
    return {
        "work": trips["origin"].nunique() * DRAWS * len(network.links),
        "seconds": seconds,
        "size": len(network.links) + len(trips) + cycles.nnz,
        "gigabytes": tracemalloc.get_traced_memory()[1] / 1e9,
    }


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(int(sys.argv[1]))))
    else:
        small, large = (json.loads(line) for line in in_own_processes(__file__, [400, 4000]))
        growth = {name: large[name] / small[name] for name in small}
        print(f"A town of 4,000 junctions, over one of 400, at draws={DRAWS}")
        seconds = f"time ({small['seconds']:.2f} s to {large['seconds']:.1f} s)"
        report("origins x draws x links", growth["work"], "x")
        report(seconds, growth["seconds"], "x", most=round(growth["work"], 1))
        memory = f"peak allocation ({small['gigabytes']:.3f} GB to {large['gigabytes']:.2f} GB)"
        report("links + pairs + links in stored cycles", growth["size"], "x")
        report(memory, growth["gigabytes"], "x", most=round(growth["size"], 1))
