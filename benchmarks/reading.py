"""Reading Chicago Sketch, and ten disjoint copies of it, as TNTP and as CSV."""

import tempfile
from pathlib import Path

import pandas as pd
from common import city, report, timed, tntp

import pyomo_probit as pp


def write_copies(folder, copies):
    network, trips = city("ChicagoSketch")
    shifts = [1000 * copy for copy in range(copies)]
    links = pd.concat(
        network.links.eval(f"from_node = from_node + {by}\nto_node = to_node + {by}") for by in shifts
    )
    trips = pd.concat(
        trips.eval(f"origin = origin + {by}\ndestination = destination + {by}") for by in shifts
    )
    links.to_csv(folder / "net.csv", index=False)
    trips.to_csv(folder / "trips.csv", index=False)
    (folder / "net.tntp").write_text(
        f"<NUMBER OF LINKS> {len(links)}\n" + links.to_csv(sep="\t", index=False, header=False)
    )
    entries = trips["destination"].astype(str) + " : " + trips["demand"].astype(str) + ";"
    blocks = (
        f"Origin {origin}\n{' '.join(own)}\n" for origin, own in entries.groupby(trips["origin"].to_numpy())
    )
    (folder / "trips.tntp").write_text("".join(blocks))


def seconds_to_read(network, demand):
    return timed(lambda: (pp.read_network(network), pp.read_demand(demand)), 3)[0]


if __name__ == "__main__":
    print("Reading")
    report(
        "Chicago Sketch, as published",
        seconds_to_read(*(tntp("ChicagoSketch", p) for p in ("net", "trips"))),
        "s",
        most=1,
    )
    times = {}
    with tempfile.TemporaryDirectory() as name:
        for copies in (1, 10):
            write_copies(Path(name), copies)
            for form in ("tntp", "csv"):
                times[form, copies] = seconds_to_read(Path(name, f"net.{form}"), Path(name, f"trips.{form}"))
    for form in ("tntp", "csv"):
        report(
            f"ten copies over one, as {form} ({times[form, 1]:.2f} s to {times[form, 10]:.1f} s)",
            times[form, 10] / times[form, 1],
            "x",
        )
