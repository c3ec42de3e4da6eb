"""Open Matrix (OMX) files: HDF5 with matrices under `/data` and their labels under `/lookup`."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.errors import InputError, require
from pyomo_probit.io.demand_parts import Part
from pyomo_probit.io.limits import need_within
from pyomo_probit.io.places import Place, opened
from pyomo_probit.network.checks import listing
from pyomo_probit.network.columns.understanding import Understanding
from pyomo_probit.network.ids import Labels, as_index, canonical

_BLOCK = 2_000_000  # cells read at a time


def read_omx(
    path: Place,
    wanted: Sequence[Part],
    lookup: str | Sequence[str] | None,
    zones: Sequence[Any] | None,
    understanding: Understanding,
) -> pd.DataFrame:
    """The trips of the `wanted` matrices. A name of None stands for the file's only one."""
    with _contents(path) as (matrices, lookups):
        names = [_choose(path, "matrix", part.name, list(matrices)) for part in wanted]
        understanding.form = f"OMX, with origins as the rows of {listing(names)}"
        understanding.kept = [name for name in matrices if name not in names]
        parts, every_zone = [], []
        for name, (_, labels) in zip(names, wanted):
            where, data = f"{path}, matrix {name}", matrices[name]
            if data.ndim != 2 or data.dtype.kind not in "fiu":
                raise InputError(f"{where} is {data.dtype} of shape {data.shape}, not a table of numbers.")
            need_within("zones", max(data.shape), where)
            ends = _labels(path, data.shape, lookups, lookup, zones)
            part = _entries(where, data, ends, understanding)
            parts.append(part.assign(**labels))
            every_zone += [*ends[0].tolist(), *ends[1].tolist()]
    demand = pd.concat(parts, ignore_index=True)
    demand.attrs["zones"] = every_zone
    return demand


def matrix_names(path: Place) -> list[str]:
    with _contents(path) as (matrices, _):
        return list(matrices)


@contextmanager
def _contents(path: Place) -> Iterator[list[dict[str, Any]]]:
    """The matrices and the lookups by name, while the file is open."""
    h5py = require("h5py", "omx", "Reading OMX files")
    try:
        with opened(path) as source, h5py.File(source, "r") as file:
            yield [_datasets(file, group, h5py) for group in ("data", "lookup")]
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
        raise InputError(f"{path} has no {option}{f' {wanted!r}, nor any other' if wanted else ''}.")
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    fault = f"has more than one {option}" if wanted is None else f"has no {option} {wanted!r}"
    several = " To read several, list them as classes= or as periods=." * (option == "matrix")
    raise InputError(f"{path} {fault}. Pass {option}= one of: {listing(names, 30)}.{several}")


def _labels(
    path: Place, shape: tuple[int, int], lookups: dict[str, Any], wanted: Any, zones: Sequence[Any] | None
) -> list[pd.Index]:
    """The zones of the rows and of the columns.

    One list serves the longer side, and its start the shorter.
    """
    if zones is not None and wanted is not None:
        raise InputError("Give lookup or zones, not both.")
    if zones is None:
        names = _lookups(path, shape, lookups, wanted)
        for name, size in zip(names, shape):
            _need_size(path, f"lookup {name}", lookups[name].size, size)
        stored = (lookups[name][()].ravel().tolist() for name in names)
        sides = [
            [zone.decode() if isinstance(zone, bytes) else canonical(zone) for zone in own] for own in stored
        ]
    elif len(zones) == 2 and all(isinstance(own, list | range | np.ndarray | pd.Index) for own in zones):
        sides = [list(own) for own in zones]
    else:
        _need_size(path, "the list of zones", len(zones), max(shape))
        sides = [list(zones)[:size] for size in shape]
    for own, size in zip(sides, shape):
        _need_size(path, "the list of zones", len(own), size)
        if len(Labels(own)) < size:
            raise InputError(f"{path}: its lookup or list of zones has a zone twice.")
    return [as_index(own) for own in sides]


def _need_size(path: Place, source: str, count: int, size: int) -> None:
    if count != size:
        raise InputError(f"{path}: {source} has {count:,} zones, but the matrix has {size:,}.")


def _lookups(path: Place, shape: tuple[int, int], lookups: dict[str, Any], wanted: Any) -> list[str]:
    """The names of those for the rows and for the columns."""
    asked = [] if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    for name in asked:
        _choose(path, "lookup", name, list(lookups))
    if len(asked) > 2:
        raise InputError(f"lookup is {wanted!r}; give one, or one for the rows and one for the columns.")
    suitable = [list(_of_axis(lookups, axis, shape)) for axis in (0, 1)]
    if len(asked) == 2:
        return asked if asked[0] in suitable[0] or asked[1] in suitable[1] else asked[::-1]
    if not all(suitable):
        raise InputError(
            f"{path} has no lookup for its rows or columns. If they are in order, pass zones=range(1, "
            f"{max(shape) + 1})."
        )
    if suitable[0] == suitable[1]:
        return [_choose(path, "lookup", wanted and asked[0], suitable[0])] * 2
    left = [[name for name in own if name in asked] or own for own in suitable]
    if max(map(len, left)) > 1:
        raise InputError(
            f"{path} has the lookups {listing(suitable[0])} for its rows, and {listing(suitable[1])} for its "
            f"columns. Choose one of each, as with lookup={[own[0] for own in left]}."
        )
    return [own[0] for own in left]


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


def write_omx(path: Path, skims: pd.DataFrame, every_zone: Iterable[Hashable]) -> None:
    """One matrix per column, class and period, NaN where a pair is not loaded, with the lookup `zone`."""
    h5py = require("h5py", "omx", "Writing OMX files")
    ends = [skims.index.get_level_values(level) for level in (0, 1)]
    given = Labels([*every_zone, *(zone for end in ends for zone in end.unique().tolist())]).given
    keys = [canonical(zone) for zone in given]
    numbered = all(isinstance(key, int) and abs(key) < 2**63 for key in keys)
    zones = Labels(sorted(keys) if numbered else given)
    need_within("zones", len(zones), str(path))
    row, column = (zones.find_all(end) for end in ends)
    whose = skims.index.droplevel([0, 1]).to_frame(index=False) if skims.index.nlevels > 2 else None
    groups = (
        [((), slice(None))]
        if whose is None
        else [(key, own.index) for key, own in whose.groupby(list(whose), sort=False)]
    )
    with h5py.File(path, "w") as file:
        file.attrs["OMX_VERSION"] = np.bytes_("0.2")
        file.attrs["SHAPE"] = np.array([len(zones)] * 2, dtype=np.int32)
        file["lookup/zone"] = np.array(
            zones.given if numbered else [str(zone).encode() for zone in zones.given]
        )
        for labels, rows in groups:
            for name in skims:
                matrix = np.full((len(zones),) * 2, np.nan)
                matrix[row[rows], column[rows]] = skims[name].to_numpy()[rows]
                title = "_".join(map(str, (name, *labels))).replace("/", "_")
                file.create_dataset(
                    f"data/{title}", data=matrix, compression="gzip", compression_opts=1, shuffle=True
                ).attrs["NA"] = np.nan
