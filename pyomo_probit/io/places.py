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
from pyomo_probit.io.limits import LIMITS, need_within
from pyomo_probit.network.checks import listing

FilePath = str | PathLike[str]
Place: TypeAlias = Path | zipfile.Path

_SIGNATURES = {b"\x89HDF": "omx", b"PK\x03\x04": "excel"}
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook. Save it as plain .xlsx or as CSV",
    b"SQLite format 3": "an SQLite database, such as a GeoPackage. Export its table as CSV",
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
            raise InputError(f"{path} is a folder without GMNS's {wanted}.csv. Name the file to read.")
        return found
    files = _files_in(place)
    for pattern in (rf"^{wanted}\.csv", _NAMED.get(wanted, "$^"), ""):
        matching = [file for file in files if re.search(pattern, file.name, re.IGNORECASE)]
        if len(matching) == 1:
            return matching[0]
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
    """One of "omx", "excel" and "text", from the file's first bytes."""
    start = read_bytes(place, 16)
    for signature, what in _REFUSED.items():
        if start.startswith(signature):
            raise InputError(f"{place} is {what}.")
    return next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), "text")


def refuse_if_read(path: Path) -> None:
    if os.path.exists(path) and any(
        os.path.exists(each) and os.path.samefile(each, path) for each in list(_read)
    ):
        raise InputError(f"{path} was read as an input, so it is not replaced. Write to another folder.")
