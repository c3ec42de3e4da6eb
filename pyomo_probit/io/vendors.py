"""The files of other modelling packages, which are refused by name, with what to export instead."""

import re
from typing import NamedTuple

from pyomo_probit.errors import InputError


class Vendor(NamedTuple):
    """`start` is a pattern for a file's first bytes, and `name` one for its name, which proves less."""

    title: str
    start: bytes
    name: str
    export: str


_VENDORS = (
    Vendor(
        "Emme",
        rb"(?m)^t +(nodes|links|turns|matrices|modes|lines)\b",
        r"^emmebank$|\.(emx|emp|nwp|211|231|311)$",
        "the network as a shapefile, and matrices as OMX or CSV",
    ),
    Vendor(
        "Visum",
        rb"\A(\xef\xbb\xbf|\xff\xfe|\x03)?\$(VISION|[VOES][MNR]*(;|\s*\n)|B[IKL])",
        r"\.(ver|dmd|fma)$",
        "the links as a shapefile, and matrices as OMX or CSV",
    ),
    Vendor(
        "Cube",
        rb"(?s)\A.{0,16}(NET|MAT) PGM=",
        r"\.(net|mat)$",
        "the links as a shapefile or DBF, and matrices as OMX or CSV",
    ),
    Vendor(
        "TransCAD",
        rb"(?!)",
        r"\.(dbd|cdf|bin|dcb|mtx|tnw|rts)$",
        "the line layer as a shapefile, and matrices as OMX or CSV",
    ),
    Vendor(
        "MATSim",
        rb"(?s)\A\W{0,4}<.*(matsim\.org|<(network|population|plans)[ >])",
        r"(?!)",
        "the links as CSV, such as output_links.csv, and the trips by origin and destination",
    ),
    Vendor(
        "SUMO",
        rb"(?s)\A\W{0,4}<.*(sumo\.dlr\.de|Eclipse SUMO|<(net|edges|routes|tazRelation)[ >])",
        r"\.(net|edg|rou|trips)\.xml$",
        "the edges as CSV or GeoJSON, with times in minutes, and the trips as CSV",
    ),
    Vendor(
        "AequilibraE",
        rb"(?s)\ASQLite format 3.*a_node.*b_node",
        r"^project_database\.sqlite$|\.(aem|aed)$",
        "the links as a GeoPackage or as GMNS, and matrices as OMX",
    ),
)
FIRST_BYTES = 2**18


def refuse_by_content(place: object, start: bytes) -> None:
    text = start.replace(b"\0", b"")  # So wide characters read as narrow ones.
    _refuse(place, [vendor for vendor in _VENDORS if re.search(vendor.start, text)], "is")


def refuse_by_name(place: object, name: str) -> None:
    """Refuse a file that could not be read, if its name is that of a vendor's own format."""
    found = [vendor for vendor in _VENDORS if re.search(vendor.name, name.lower().removesuffix(".gz"))]
    _refuse(place, found, "seems to be")


def _refuse(place: object, found: list[Vendor], verb: str) -> None:
    if found:
        title, *_, export = found[0]
        raise InputError(
            f"{place} {verb} in {title}'s own format, which cannot be read. From {title}, export {export}."
        )
