"""Links and their results as GeoJSON, for QGIS and the like."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.network.layout import link_shapes
from pyomo_probit.network.network import Network, roads_of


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
