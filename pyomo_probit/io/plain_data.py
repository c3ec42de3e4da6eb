"""Values and tables as JSON, with their types. What JSON lacks is an object whose one key is its kind."""

import datetime
import math
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import require, warn
from pyomo_probit.network.shapes import is_shape

Store = Callable[[Array], Any]
Fetch = Callable[[Any], Array]

_MISSING = {"NA": pd.NA, "NaT": pd.NaT}
_NULLABLE = {
    "boolean",
    "string",
    "str",
    "Float32",
    "Float64",
    *(f"{u}Int{n}" for u in ("", "U") for n in (8, 16, 32, 64)),
}


def encoded(value: Any, store: Store) -> Any:
    """`store` puts an array of numbers elsewhere, and returns what finds it again."""

    def each(items: Any) -> list[Any]:
        return [encoded(item, store) for item in items]

    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": str(value)}
    if isinstance(value, list):
        return each(value)
    if isinstance(value, tuple):
        return {"tuple": each(value)}
    if isinstance(value, Mapping):
        return {"dict": [each(item) for item in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufmM":
        return {"array": store(value)}
    if isinstance(value, pd.DataFrame):
        columns = [_column(value.iloc[:, at], store) for at in range(value.shape[1])]
        return {"table": [*each([value.index, value.columns]), columns]}
    if isinstance(value, pd.Series):
        return {"series": [*each([value.index, value.name]), _column(value, store)]}
    if isinstance(value, pd.MultiIndex):
        return {"levels": each([list(value.levels), list(value.codes), list(value.names)])}
    if isinstance(value, pd.Index):
        return {"index": [encoded(value.name, store), _column(value, store)]}
    return _cell(value, store)


def _cell(value: Any, store: Store) -> Any:
    """What only a column of the user's own may hold."""
    if value is pd.NA or value is pd.NaT:
        return {"missing": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, datetime.date):
        return {"time" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
    if isinstance(value, bytes):
        return {"bytes": value.hex()}
    if isinstance(value, set | frozenset):
        return {"set": encoded(sorted(value, key=repr), store)}
    if is_shape(value):
        return {"shape": require("shapely", "gis", "Saving geometry").to_wkt(value, rounding_precision=-1)}
    warn(f"A value of the type {type(value).__name__} is saved as its text.")
    return str(value)


def _column(column: pd.Series | pd.Index, store: Store) -> dict[str, Any]:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        parts = [np.asarray(column.array.codes), dtype.categories, bool(dtype.ordered)]
        return {"categories": encoded(parts, store)}
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        return {"numbers": store(column.to_numpy())}
    cells, kind = column.to_numpy(object), str(dtype) if str(dtype) in _NULLABLE else "object"
    if len(cells) and pd.api.types.infer_dtype(cells, skipna=False) == "string":
        codes, words = pd.factorize(cells)
        return {"words": [store(codes.astype(np.int32)), words.tolist(), kind]}
    return {"cells": [encoded(cells.tolist(), store), kind]}


def decoded(value: Any, fetch: Fetch) -> Any:
    if isinstance(value, list):
        return [decoded(item, fetch) for item in value]
    if not isinstance(value, dict):
        return value
    [(kind, body)] = value.items()
    match kind:
        case "float":
            return float(body)
        case "tuple":
            return tuple(decoded(body, fetch))
        case "dict":
            return dict(decoded(body, fetch))
        case "set":
            return frozenset(decoded(body, fetch))
        case "array":
            return fetch(body)
        case "table":
            index, headings = decoded(body[:2], fetch)
            columns = {at: _values(column, fetch) for at, column in enumerate(body[2])}
            return (
                pd.DataFrame(columns, pd.RangeIndex(len(index)), copy=False)
                .set_axis(headings, axis=1)
                .set_axis(index)
            )
        case "series":
            return _values(body[2], fetch).set_axis(decoded(body[0], fetch)).rename(decoded(body[1], fetch))
        case "levels":
            levels, codes, names = decoded(body, fetch)
            return pd.MultiIndex(levels, codes, names=names)
        case "index":
            values = _values(body[1], fetch)
            return pd.Index(values.array, values.dtype, name=decoded(body[0], fetch), tupleize_cols=False)
        case "missing":
            return _MISSING[body]
        case "time":
            return pd.Timestamp(body)
        case "date":
            return datetime.date.fromisoformat(body)
        case "bytes":
            return bytes.fromhex(body)
        case "shape":  # Text serves as a link's geometry too.
            shapely = find_spec("shapely") and require("shapely", "gis", "Reading geometry")
            return (shapely and shapely.from_wkt(body, on_invalid="ignore")) or str(body)
    raise ValueError(f"it holds a value of the unknown kind {kind}")


def _values(column: dict[str, Any], fetch: Fetch) -> pd.Series:
    [(kind, body)] = column.items()
    if kind == "numbers":
        return pd.Series(fetch(body), copy=False)
    if kind == "categories":
        return pd.Series(pd.Categorical.from_codes(*decoded(body, fetch)))
    if kind == "words":
        cells = np.array(body[1], object)[fetch(body[0])]
    else:
        cells = np.fromiter(decoded(body[0], fetch), object)
    is_known = body[-1] in _NULLABLE and (body[-1] != "str" or int(pd.__version__.partition(".")[0]) >= 3)
    return pd.Series(cells, dtype=body[-1] if is_known else object)
