"""Open Matrix (OMX) files: HDF5 with matrices under `/data` and their labels under `/lookup`."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.errors import InputError, require
from pyomo_probit.io.limits import need_within
from pyomo_probit.io.places import Place, opened
from pyomo_probit.io.understanding import Understanding
from pyomo_probit.network.checks import listing
from pyomo_probit.network.ids import Labels, as_index, canonical

_BLOCK = 2_000_000  # cells read at a time


def read_omx(
    path: Place,
    matrix: str | None,
    lookup: str | None,
    zones: Sequence[Hashable] | None,
    understanding: Understanding,
) -> pd.DataFrame:
    h5py = require("h5py", "omx", "Reading OMX files")
    try:
        with opened(path) as source, h5py.File(source, "r") as file:
            matrices, lookups = (_datasets(file, group, h5py) for group in ("data", "lookup"))
            name = _choose(path, "matrix", matrix, list(matrices))
            data = matrices[name]
            if data.ndim != 2 or data.dtype.kind not in "fiu":
                raise InputError(
                    f"{path}: matrix {name} is {data.dtype} of shape {data.shape}, not a table of numbers."
                )
            need_within("zones", max(data.shape), f"{path}, matrix {name}")
            understanding.form = f"the OMX matrix {name}, with origins as its rows"
            ends = [
                _labels(path, data.shape[axis], _of_axis(lookups, axis, data.shape), lookup, zones)
                for axis in (0, 1)
            ]
            return _entries(f"{path}, matrix {name}", data, ends, understanding)
    except InputError:
        raise
    except Exception as error:  # HDF5 reports damage through many kinds of exception
        raise InputError(f"{path} is not a readable OMX file: {error}") from error


def _datasets(file: Any, group: str, h5py: Any) -> dict[str, Any]:
    members = file[group].items() if isinstance(file.get(group), h5py.Group) else ()
    return {name: member for name, member in members if isinstance(member, h5py.Dataset)}


def _of_axis(lookups: dict[str, Any], axis: int, shape: tuple[int, int]) -> dict[str, Any]:
    """A lookup's `DIM` is 0 if it labels only the rows, and 1 if only the columns."""
    return {
        name: lookup
        for name, lookup in lookups.items()
        if int(np.ravel(lookup.attrs.get("DIM", axis))[0]) == axis
        and (shape[0] == shape[1] or lookup.size == shape[axis])
    }


def _choose(path: Place, option: str, wanted: str | None, names: list[str]) -> str:
    if not names:
        raise InputError(f"{path} has no {option}.")
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    fault = f"has more than one {option}" if wanted is None else f"has no {option} {wanted!r}"
    raise InputError(f"{path} {fault}. Pass {option}= one of: {listing(names, 30)}.")


def _labels(
    path: Place, size: int, lookups: dict[str, Any], wanted: str | None, zones: Sequence[Hashable] | None
) -> pd.Index:
    if zones is not None:
        source = "the list of zones"
        count = len(zones)
    elif not lookups:
        raise InputError(
            f"{path} has no lookup for its rows or columns. If they are in order, pass zones=range(1, "
            f"{size + 1})."
        )
    else:
        is_for_one_axis = len(lookups) == 1 and "DIM" in next(iter(lookups.values())).attrs
        name = _choose(path, "lookup", None if is_for_one_axis else wanted, list(lookups))
        source = f"lookup {name}"
        count = lookups[name].size
    if count != size:
        raise InputError(f"{path}: {source} has {count:,} zones, but the matrix has {size:,}.")
    if zones is None:
        stored = lookups[name][()].ravel().tolist()
        zones = [zone.decode() if isinstance(zone, bytes) else canonical(zone) for zone in stored]
    if len(Labels(zones)) < size:
        raise InputError(f"{path}: {source} lists a zone twice.")
    return as_index(zones)


def _entries(where: str, data: Any, ends: list[pd.Index], understanding: Understanding) -> pd.DataFrame:
    """Cells that equal the matrix's `NA` attribute are missing, and hold no trips."""
    origins, destinations = ends
    missing = np.ravel(data.attrs.get("NA", [])).astype(data.dtype if data.dtype.kind == "f" else float)
    parts = []
    count = 0
    absent = 0
    height = max(_BLOCK // max(len(destinations), 1), 1)
    for top in range(0, len(origins), height):
        block = data[top : top + height].astype(float)
        is_missing = np.isin(block, missing[missing != 0]) | (np.isnan(block) & np.isnan(missing).any())
        block[is_missing] = 0
        absent += is_missing.sum()
        row, column = np.nonzero(block)
        trips = block[row, column]
        if (faulty := ~(np.isfinite(trips) & (trips > 0))).any():
            i = faulty.argmax()
            raise InputError(
                f"{where}: the demand from {origins[top + row[i]]} to {destinations[column[i]]} is "
                f"{trips[i]}; "
                "it must be finite and not negative."
            )
        count += len(trips)
        need_within("cells", count, where)
        parts.append((top + row, column, trips))
    row, column, trips = (np.concatenate(arrays) for arrays in zip(*parts))
    if absent:
        understanding.left_out.append(f"{absent:,} cells are marked as missing (NA), and are left out.")
    return pd.DataFrame({"origin": origins[row], "destination": destinations[column], "demand": trips})


def write_omx(path: Path, skims: pd.DataFrame) -> None:
    """One matrix per column and class, NaN where a pair is not loaded, with the lookup `zone`."""
    h5py = require("h5py", "omx", "Writing OMX files")
    ends = [skims.index.get_level_values(level) for level in (0, 1)]
    given = Labels(zone for end in ends for zone in end.unique().tolist()).given
    keys = [canonical(zone) for zone in given]
    numbered = all(isinstance(key, int) and abs(key) < 2**63 for key in keys)
    zones = Labels(sorted(keys) if numbered else given)
    need_within("zones", len(zones), str(path))
    row, column = (zones.find_all(end) for end in ends)
    groups = skims.groupby(level=2, sort=False).indices if skims.index.nlevels > 2 else {None: slice(None)}
    with h5py.File(path, "w") as file:
        file.attrs["OMX_VERSION"] = np.bytes_("0.2")
        file.attrs["SHAPE"] = np.array([len(zones)] * 2, dtype=np.int32)
        file["lookup/zone"] = np.array(
            zones.given if numbered else [str(zone).encode() for zone in zones.given]
        )
        for user_class, rows in groups.items():
            for name in skims:
                matrix = np.full((len(zones),) * 2, np.nan)
                matrix[row[rows], column[rows]] = skims[name].to_numpy()[rows]
                title = name if user_class is None else f"{name}_{user_class}".replace("/", "_")
                file.create_dataset(
                    f"data/{title}", data=matrix, compression="gzip", compression_opts=1, shuffle=True
                )
