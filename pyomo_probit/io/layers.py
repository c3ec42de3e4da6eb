"""Shapefiles, DBF files, GeoPackages and GeoJSON, through pyogrio.

GDAL would also open addresses, and files that point to others. So it only ever sees a private copy, under a
name of ours, of a file whose first bytes are those of one of these formats.
"""

import json
import re
import struct
import tempfile
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError, require
from pyomo_probit.io import places
from pyomo_probit.io.limits import need_within
from pyomo_probit.io.places import Place
from pyomo_probit.network.checks import listing
from pyomo_probit.network.layout import link_shapes
from pyomo_probit.network.network import Network, roads_of
from pyomo_probit.network.shapes import system_of
from pyomo_probit.network.tables.table import Row, cells_of

_PURPOSE = "Reading and writing GIS layers"
_PARTS = {"shp": ("shx", "dbf", "prj", "cpg"), "dbf": ("cpg",), "gpkg": ("gpkg-wal",), "geojson": ()}
_NEEDED = {"shx": "the index of its lines", "dbf": "its columns"}


@dataclass(frozen=True)
class Layer:
    """Like `Delimited`, one way to see a file as rows. `shapes` are Shapely's, if it has any.

    `key` is the file's own column of keys, if that is left out and does not just count the rows.
    """

    name: str
    title: str
    headings: list[str]
    columns: list[list[Any]]
    shapes: Array | None
    crs: str
    key: str

    delimiter = "\t"

    def holds(self, kind: str) -> bool:
        """Such as "Point" or "Line", by its first shape."""
        return self.shapes is not None and kind in getattr(self.shapes[0], "geom_type", "")

    def rows(self, first: int) -> Iterator[Row]:
        """The headings count as row 0."""
        yield 0, self.headings
        yield from enumerate(map(list, zip(*self.columns)), 1)

    def plain_columns(self, first: int, width: int) -> list[list[Any]]:
        return self.columns


def read_layers(place: Place, form: str, encoding: str | None, named: Collection[Any]) -> list[Layer]:
    """A column of keys that only numbers the rows, such as `fid`, is left out unless it is `named`."""
    pyogrio = require("pyogrio", "gis", _PURPOSE)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # GDAL's remarks name the copy.
        copy = _copied(place, form, Path(folder))
        ids = _feature_ids(place, copy.read_bytes()) if form == "geojson" else []
        try:
            titles = [
                title for title, _ in pyogrio.list_layers(copy) if title != "layer_styles"
            ]  # QGIS's own
            names = [f"{place}, layer {title}" if len(titles) > 1 else str(place) for title in titles]
            text = {"encoding": encoding} if form in ("shp", "dbf") else {}
            return [_read(pyogrio, copy, name, title, text, named, ids) for name, title in zip(names, titles)]
        except (InputError, ImportError):
            raise
        except Exception as error:  # GDAL, SQLite and GEOS each have their own
            reason = str(error).replace(str(copy), place.name).partition("; It might help")[0]
            raise InputError(f"{place} is damaged, so export it again: {reason}") from error


def chosen_layer(place: Place, layers: list[Layer], wanted: str | None) -> Layer:
    titles = [layer.title for layer in layers]
    if wanted in titles or (len(layers) == 1 and wanted in (None, place.name.partition(".")[0])):
        return layers[titles.index(wanted) if wanted in titles else 0]
    if not layers:
        raise InputError(f"{place} has no layer.")
    fault = "has several layers" if wanted is None else f"has no layer {wanted!r}"
    example = next((own for own in layers if own.holds("Line")), layers[0]).title
    raise InputError(
        f"{place} {fault}. It has: {listing(titles, 30)}. Choose one, as with layer={example!r}."
    )


def _copied(place: Place, form: str, folder: Path) -> Path:
    stem = place.name.removesuffix(".gz").rpartition(".")[0] or place.name
    parts = {form: places.read_bytes(place)}
    for suffix in _PARTS[form]:
        if (part := places.beside(place, stem, f".{suffix}")) is not None:
            parts[suffix] = places.read_bytes(part)
        elif suffix in _NEEDED:
            raise InputError(
                f"{place} has no {stem}.{suffix} beside it, which holds {_NEEDED[suffix]}. A shapefile is "
                "several files, so copy them all, or export it as a GeoPackage."
            )
    if form in ("shp", "dbf"):
        _check_whole(place, parts)
    for suffix, content in parts.items():
        (folder / f"layer.{suffix}").write_bytes(content)
    return folder / f"layer.{form}"


def _check_whole(place: Place, parts: dict[str, bytes]) -> None:
    """Each part states its own size. GDAL would read one that is cut short as far as it goes."""
    rows, before, each = struct.unpack("<IHH", parts["dbf"][4:12].ljust(8, b"\xff"))
    sizes = {"dbf": before + rows * each}
    for suffix in {"shp", "shx"} & parts.keys():
        sizes[suffix] = 2 * struct.unpack(">I", parts[suffix][24:28].ljust(4, b"\xff"))[0]
    if short := [suffix for suffix, size in sizes.items() if len(parts[suffix]) < size]:
        raise InputError(f"{place} is damaged: its .{short[0]} file is cut short. Export it again.")
    if "shx" in parts and (shapes := (sizes["shx"] - 100) // 8) != rows:
        raise InputError(f"{place} is damaged: it has {shapes:,} shapes, but {rows:,} rows. Export it again.")


def _feature_ids(place: Place, content: bytes) -> list[Any]:
    """The ids that the features of this GeoJSON have. The file is checked on the way."""

    def unlinked(item: dict[str, Any]) -> None:
        """GDAL would fetch a coordinate system that is given by its address."""
        kinds.append(kind := {key.lower(): value for key, value in item.items()}.get("type"))
        ids.extend([item["id"]] if kind == "Feature" and "id" in item else [])
        if str(kind).lower() in ("link", "url") and "properties" in map(str.lower, item):
            raise InputError(
                f"{place} gives its coordinate system by an address. Export it with an EPSG code."
            )

    kinds: list[Any] = []
    ids: list[Any] = []
    try:
        json.loads(content.decode("utf-8-sig", "replace"), object_hook=unlinked)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{place}, line {error.lineno}: the JSON is damaged ({error.msg}). Export it again."
        ) from error
    if kinds[-1] != "FeatureCollection":
        raise InputError(
            f"{place} is JSON, but not a GeoJSON FeatureCollection. Export it as one, or as CSV."
        )
    return ids


def _read(
    pyogrio: Any,
    path: Path,
    name: str,
    title: str,
    text: dict[str, Any],
    named: Collection[Any],
    feature_ids: list[Any],
) -> Layer:
    """GDAL makes a column `id` of features' ids only if they are text."""
    about = pyogrio.read_info(path, layer=title, **text)
    need_within("cells", about["features"] * len(about["fields"]), name)
    meta, ids, geometry, fields = pyogrio.raw.read(path, layer=title, return_fids=True, **text)
    if len(ids) < about["features"] and path.suffix == ".gpkg":
        raise InputError(f"{name} is damaged: {len(ids):,} of its {about['features']:,} rows could be read.")
    columns = dict(zip(meta["fields"].tolist(), map(cells_of, fields)))
    key = about["fid_column"] or ""
    if feature_ids and "id" not in map(str.lower, columns):
        is_key = set(feature_ids) == set(ids.tolist()) and len(feature_ids) == len(ids)
        columns = ({"id": ids.tolist()} if is_key else {}) | columns
        key = "" if is_key else "id"
    elif not re.fullmatch("|fid|ogc_fid|objectid", key, re.I) or key.lower() in {
        str(n).lower() for n in named
    }:
        columns, key = {key: ids.tolist()} | columns, ""
    elif np.array_equal(ids, np.arange(1, len(ids) + 1)):
        key = ""
    shapes = None if geometry is None else require("shapely", "gis", _PURPOSE).from_wkb(geometry)
    has_shapes = shapes is not None and not pd.isna(shapes).all()
    shapes = shapes if has_shapes else None
    return Layer(name, title, list(columns), list(columns.values()), shapes, meta["crs"] or "", key)


def write_gpkg(path: Path, network: Network, links: pd.DataFrame) -> None:
    """One layer, named `links`."""
    pyogrio, shapely = (require(module, "gis", _PURPOSE) for module in ("pyogrio", "shapely"))
    lines = [
        None if points is None else shapely.LineString(points)
        for points in link_shapes(network, "A GeoPackage")
    ]
    table = links.drop(columns="geometry", errors="ignore").reset_index()
    system = system_of(roads_of(network).crs)
    fields = [table.iloc[:, at] for at in range(table.shape[1])]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.raw.write(
            content := BytesIO(),
            shapely.to_wkb(np.array(lines, object)),
            [_field(column) for column in fields],
            _field_names(table.columns),
            [column.isna().to_numpy() for column in fields],
            layer="links",
            driver="GPKG",
            geometry_type="LineString",
            crs=system and system.to_wkt(),
        )
    path.write_bytes(content.getvalue())


def _field(column: pd.Series) -> Array:
    """Numbers keep their type, whatever stands for a blank among them. Anything else is text."""
    kind = (column if column.dtype.kind in "iufb" else column.astype(object).convert_dtypes()).dtype.kind
    if kind in "ifb" or (kind == "u" and not (column.dropna() >= 2**63).any()):
        dtype = getattr(column.dtype, "numpy_dtype", column.dtype) if column.dtype.kind in "ifb" else None
        column = column if column.dtype.kind in "iufb" else column.astype(object)
        return column.to_numpy(dtype or {"f": float, "b": bool}.get(kind, np.int64), na_value=0)
    return column.astype(object).map(str).to_numpy(object)


def _field_names(headings: pd.Index) -> list[str]:
    """A GeoPackage ignores their case, and keeps two for itself."""
    taken, names = {"fid", "geom"}, []
    for name in map(str, headings):
        while name.lower() in taken:
            name = f"input_{name}"
        taken.add(name.lower())
        names.append(name)
    return names
