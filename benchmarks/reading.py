"""Reading Chicago Sketch and ten disjoint copies of it, as TNTP and CSV; a GeoPackage; and a long table."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from common import city, peak_gigabytes, report, timed, tntp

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


def write_long(path, zones=2000):
    random = np.random.default_rng(0)
    with open(path, "w") as file:
        file.write("origin,destination,demand\n")
        for origin in range(1, zones + 1):
            trips = random.uniform(0.001, 99, zones)
            file.writelines(f"{origin},{to},{each:.5f}\n" for to, each in enumerate(trips, 1))


def measure_long(path):
    seconds, demand = timed(lambda: pp.read_demand(path))
    report(f"{len(demand):,} pairs in a long table", seconds, "s", most=10)
    report("peak memory", peak_gigabytes(), "GB", most=1)


def measure_layer(folder):
    network = pp.read_network(tntp("ChicagoRegional", "net"))
    links = network.links.reset_index()
    places = pd.DataFrame(
        np.random.default_rng(0).uniform(0, 1e5, (len(network.nodes), 2)), network.nodes.index
    )
    lines = shapely.linestrings(
        np.stack([places.loc[links[end]] for end in ("from_node", "to_node")], axis=1)
    )
    gpd.GeoDataFrame(links, geometry=lines, crs="EPSG:26771").to_file(folder / "net.gpkg")
    links.to_csv(folder / "net.csv", index=False)
    layer, text = (timed(partial(pp.read_network, folder / f"net.{form}"), 5)[0] for form in ("gpkg", "csv"))
    report(
        f"{len(links):,} links: a GeoPackage over a CSV, {layer:.2f} s over {text:.2f} s",
        layer / text,
        "x",
        most=2,
    )


def measure():
    print("Reading", flush=True)
    with tempfile.TemporaryDirectory() as name:
        measure_layer(Path(name))
        write_long(Path(name, "long.csv"))
        subprocess.run([sys.executable, __file__, Path(name, "long.csv")], check=True)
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


if __name__ == "__main__":
    measure_long(sys.argv[1]) if sys.argv[1:] else measure()
