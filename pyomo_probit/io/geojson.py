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
    table = links.drop(columns="geometry", errors="ignore").reset_index().rename(columns=str)
    table = table.apply(lambda column: column.map(_plain) if column.dtype == object else column)
    rows = table.astype(object).mask(table.isna() | table.isin([np.inf, -np.inf]), None).to_dict("records")
    features = [
        {
            "type": "Feature",
            "geometry": None if shape is None else {"type": "LineString", "coordinates": shape.tolist()},
            "properties": row,
        }
        for shape, row in zip(shapes, rows)
    ]
    collection: dict[str, Any] = {"type": "FeatureCollection"}
    if (name := _system_name(roads_of(network).crs)) not in ("", "urn:ogc:def:crs:EPSG::4326"):
        collection["crs"] = {"type": "name", "properties": {"name": name}}
    path.write_text(json.dumps(collection | {"features": features}, default=str), encoding="utf-8")


def _plain(cell: Any) -> Any:
    """A list or a dict becomes text, since it may hold what JSON cannot."""
    return str(cell) if pd.api.types.is_list_like(cell) else cell


def _system_name(crs: str) -> str:
    """An authority's code as a URN. GDAL also takes well-known text and PROJ strings as they are."""
    code = re.fullmatch(r"(?:([a-z_\d]+):+)?(\d+)", crs.strip(), re.IGNORECASE)
    return f"urn:ogc:def:crs:{(code[1] or 'EPSG').upper()}::{code[2]}" if code else crs
