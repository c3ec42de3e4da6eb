"""The all-routes loading on a synthetic town, and on one with ten times the junctions."""

import json
import sys

from common import in_own_processes, peak_gigabytes, report, timed

import pyomo_probit as pp

DRAWS = 192


def measure(nodes):
    pp.ProbitSUE(*pp.datasets.town(), beta=0.3, routes="all", draws=8).solve()  # loads the kernels
    network, trips = pp.datasets.town(nodes)
    before = peak_gigabytes()
    seconds, _ = timed(
        lambda: pp.ProbitSUE(network, trips, beta=0.3, routes="all", draws=DRAWS, memory_limit=2e10).solve()
    )
    return [trips["origin"].nunique() * DRAWS * len(network.links), seconds, peak_gigabytes() - before]


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(int(sys.argv[1]))))
    else:
        small, large = (json.loads(line) for line in in_own_processes(__file__, [400, 4000]))
        growth = large[0] / small[0]
        print(f"A town of 4,000 junctions, over one of 400, at draws={DRAWS}")
        report("origins x draws x links", growth, "x")
        report(
            f"time ({small[1]:.2f} s to {large[1]:.1f} s)", large[1] / small[1], "x", most=round(growth, 1)
        )
        report(
            f"added memory ({small[2]:.3f} GB to {large[2]:.2f} GB)",
            large[2] / small[2],
            "x",
            most=round(growth, 1),
        )
