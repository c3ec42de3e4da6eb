"""Links and their results as GeoJSON, for QGIS and the like."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.network.network import Network, roads_of

_POINT = re.compile(r"([-+\d.eE]+)\s+([-+\d.eE]+)(?:\s+[-+\d.eE]+)*")


def link_shapes(network: Network) -> list[Array | None]:
    """Each link's points, in its direction: its `geometry`, or else the line between its nodes."""
    roads = roads_of(network)
    places = roads.coordinates()
    shapes: list[Array | None] = []
    for shape, tail, head in zip(
        roads.links.get("geometry", [None] * len(roads.tail)), roads.tail, roads.head
    ):
        text = getattr(shape, "wkt", shape)
        is_line = isinstance(text, str) and "LINESTRING" in text.upper()
        points = np.array(_POINT.findall(text[text.find("(") :]) if is_line else [], float)
        if len(points) < 2:
            points = places[[tail, head]]
        elif np.linalg.norm(points[-1] - places[tail]) < np.linalg.norm(points[0] - places[tail]):
            points = points[::-1]
        shapes.append(points if np.isfinite(points).all() else None)
    return shapes


def write_geojson(path: Path, network: Network, links: pd.DataFrame) -> None:
    """Coordinates are not converted. Their system is named if the network's file gave it."""
    shapes = link_shapes(network)
    if all(shape is None for shape in shapes):
        raise InputError("GeoJSON needs a geometry column on the links, or x and y on the nodes.")
    rows = links.drop(columns="geometry", errors="ignore").reset_index().to_dict("records")
    features = [
        {
            "type": "Feature",
            "geometry": None if shape is None else {"type": "LineString", "coordinates": shape.tolist()},
            "properties": {str(name): _plain(value) for name, value in row.items()},
        }
        for shape, row in zip(shapes, rows)
    ]
    collection: dict[str, Any] = {"type": "FeatureCollection"}
    if (code := re.fullmatch(r"(?:epsg:+)?(\d+)", roads_of(network).crs.lower())) and code[1] != "4326":
        collection["crs"] = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{code[1]}"}}
    path.write_text(json.dumps(collection | {"features": features}, allow_nan=False), encoding="utf-8")


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else None if value is pd.NA else str(value)
