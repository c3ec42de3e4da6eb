"""Where files are, in folders or zip archives, and their bytes, unpacked if they are gzipped.

Every file that is read is remembered, so that no writer replaces it.
"""

import gzip
import os
import re
import zipfile
import zlib
from os import PathLike
from pathlib import Path
from typing import IO, Any, TypeAlias, cast

from pyomo_probit.errors import InputError
from pyomo_probit.io import vendors
from pyomo_probit.io.limits import LIMITS, need_within
from pyomo_probit.network.checks import listing

FilePath = str | PathLike[str]
Place: TypeAlias = Path | zipfile.Path

_SIGNATURES = {
    rb"\x89HDF": "omx",
    rb"PK\x03\x04": "excel",
    rb"\0\0\x27\x0a": "shp",
    rb"SQLite format 3.{53}GP(KG|1)": "gpkg",
    rb"(\xef\xbb\xbf)?\s*\{\s*\"": "geojson",
}
LAYERS = "shp", "dbf", "gpkg", "geojson"
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook. Save it as plain .xlsx or as CSV",
    b"SQLite format 3": "an SQLite database, but not a GeoPackage. Export its table as one, or as CSV",
    b"PAR1": "a Parquet file. Export it as CSV",
    b"BZh9": "compressed by bzip2. Unpack it first",
    b"\xfd7zXZ": "compressed by xz. Unpack it first",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it first",
}
_NAMED = {"link": r"_net\.tntp", "demand": r"_trips\.tntp"}
_read: set[str] = set()


def find(path: Any, wanted: str) -> Place:
    """The file itself; or in a folder or an archive, the one that holds the `wanted` "link" or "demand"."""
    if not isinstance(path, str | PathLike):
        raise InputError(f"path must name a file or a folder, not be a {type(path).__name__}.")
    place = _within_archives(Path(path))
    if not place.is_dir():
        return place
    if isinstance(place, Path):
        if (found := _member(place, wanted)) is None:
            for each in sorted(place.iterdir()):
                vendors.refuse_by_name(each, each.name)
            raise InputError(f"{path} is a folder without GMNS's {wanted}.csv. Name the file to read.")
        return found
    files = _files_in(place)
    for pattern in (rf"^{wanted}\.csv", _NAMED.get(wanted, "$^"), r"\.shp$", ""):
        matching = [file for file in files if re.search(pattern, file.name, re.IGNORECASE)]
        if len(matching) == 1:
            return matching[0]
    vendors.refuse_by_name(path, Path(path).name)
    raise InputError(f"{path} is a zip archive of {len(files)} files. Name one: {listing(files, 12)}.")


def _within_archives(path: Path) -> Place:
    archive = next((each for each in (path, *path.parents) if os.path.isfile(each)), None)
    if archive is None or not zipfile.is_zipfile(archive):
        return path
    try:
        names = zipfile.ZipFile(archive).namelist()
    except (zipfile.BadZipFile, OSError) as error:
        raise InputError(f"{archive} is not a readable zip archive: {error}") from error
    if "[Content_Types].xml" in names:
        return path
    if "mimetype" in names and "content.xml" in names:
        raise InputError(f"{archive} is an OpenDocument file. Save it as .xlsx or as CSV.")
    _read.add(os.path.realpath(archive))
    return (
        zipfile.Path(archive).joinpath(*path.relative_to(archive).parts)
        if path != archive
        else zipfile.Path(archive)
    )


def _files_in(folder: zipfile.Path) -> list[Place]:
    shown = [each for each in folder.iterdir() if not each.name.startswith((".", "__MACOSX"))]
    return [file for each in shown for file in (_files_in(each) if each.is_dir() else [each])]


def beside(place: Place, name: str, suffix: str = ".csv") -> Place | None:
    return _member(cast(Place, place.parent), name, suffix)


def _member(folder: Place, name: str, suffix: str = ".csv") -> Place | None:
    """The folder's `name.csv`, in any case, and perhaps gzipped."""
    wanted = f"{name}{suffix}".lower()
    try:
        found = [each for each in folder.iterdir() if each.name.lower().removesuffix(".gz") == wanted]
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}.") from error
    return min(found, key=lambda each: each.name, default=None)


def opened(place: Place) -> IO[bytes]:
    if isinstance(place, Path):
        if place.exists() and not place.is_file():
            raise InputError(f"{place} is not a file.")
        _read.add(os.path.realpath(place))
    file: Any = place.open("rb")
    if file.peek(2)[:2] != b"\x1f\x8b":
        return file
    unpacked: Any = gzip.GzipFile(fileobj=file)
    unpacked.myfileobj = file  # so that it closes that too
    return unpacked


def read_bytes(place: Place, count: int | None = None) -> bytes:
    parts = []
    size = 0
    try:
        if count is None and isinstance(place, Path):
            need_within("bytes", place.stat().st_size, str(place))
        with opened(place) as file:
            while size < (count or LIMITS["bytes"] + 1) and (part := file.read(count or 2**24)):
                parts.append(part)
                size += len(part)
    except (OSError, EOFError, KeyError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{place} cannot be read: {getattr(error, 'strerror', None) or error}.") from error
    need_within("bytes", size, f"{place}, unpacked")
    return b"".join(parts)


def container(place: Place) -> str:
    """One of "omx", "excel", "text" and the formats of layers, from the file's first bytes."""
    start = read_bytes(place, vendors.FIRST_BYTES)
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return kind
    if (suffix := place.name.lower().removesuffix(".gz").rpartition(".")[2]) == "dbf" and b"\0" in start:
        return suffix
    vendors.refuse_by_content(place, start)
    if b"\0" in start and not start.startswith((b"\xff\xfe", b"\xfe\xff")):
        vendors.refuse_by_name(place, place.name)
    for beginning, what in _REFUSED.items():
        if start.startswith(beginning):
            raise InputError(f"{place} is {what}.")
    if suffix in LAYERS:
        raise InputError(
            f"{place} does not begin as a .{suffix} file does, so it is damaged. Export it again."
        )
    return "text"


def was_read(path: Path) -> bool:
    return os.path.exists(path) and any(
        os.path.exists(each) and os.path.samefile(each, path) for each in list(_read)
    )


def refuse_if_read(path: Path) -> None:
    if was_read(path):
        raise InputError(f"{path} was read as an input, so it is not replaced. Write to another folder.")
