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
from pyomo_probit.network.shapes import Lines


def link_shapes(network: Network, needed_by: str = "") -> list[Array | None]:
    """Each link's points, in its direction: its `geometry`, or else the line between its nodes."""
    roads = roads_of(network)
    places = roads.coordinates()
    lines = Lines.of(roads.links.get("geometry", [None] * len(roads.tail)))
    shapes: list[Array | None] = []
    for points, tail, head in zip(lines.each(), roads.tail, roads.head):
        if len(points) < 2:
            points = places[[tail, head]]
        elif np.linalg.norm(points[-1] - places[tail]) < np.linalg.norm(points[0] - places[tail]):
            points = points[::-1]
        shapes.append(points if np.isfinite(points).all() else None)
    if needed_by and all(shape is None for shape in shapes):
        raise InputError(f"{needed_by} needs a geometry column on the links, or x and y on the nodes.")
    return shapes


def write_geojson(path: Path, network: Network, links: pd.DataFrame) -> None:
    """Coordinates are not converted. Their system is named if the network's file gave it."""
    shapes = link_shapes(network, "GeoJSON")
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
    if (name := _system_name(roads_of(network).crs)) not in ("", "urn:ogc:def:crs:EPSG::4326"):
        collection["crs"] = {"type": "name", "properties": {"name": name}}
    path.write_text(json.dumps(collection | {"features": features}, allow_nan=False), encoding="utf-8")


def _system_name(crs: str) -> str:
    """An authority's code as a URN. GDAL also takes well-known text and PROJ strings as they are."""
    code = re.fullmatch(r"(?:([a-z_\d]+):+)?(\d+)", crs.strip(), re.IGNORECASE)
    return f"urn:ogc:def:crs:{(code[1] or 'EPSG').upper()}::{code[2]}" if code else crs


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else None if value is pd.NA else str(value)
