"""Our stored format: a ZIP file of one JSON document and the arrays that it names. It holds data, never code.

docs/saving.md describes it. Every version that was released must stay readable.
"""

import hashlib
import json
import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError
from pyomo_probit.io.limits import need_within
from pyomo_probit.io.migrations import MIGRATIONS
from pyomo_probit.io.plain_data import decoded, encoded
from pyomo_probit.version import __version__

FORMAT, VERSION = "pyomo_probit equilibrium", 2
_DOCUMENT = "equilibrium.json"
_KINDS = "biufmM"  # of NumPy's types: truth, numbers, durations and dates

DAMAGE = LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError
"""What making sense of a document raises, if it is not as we write it."""


def write_archive(path: Path, content: dict[str, Any]) -> None:
    """Equal arrays are stored once. Doubles hardly compress, so they are not made to."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        names: dict[bytes, str] = {}
        unpacked = 0

        def store(array: Array) -> dict[str, Any]:
            nonlocal unpacked
            array = array.astype(array.dtype.newbyteorder("<"), copy=False)
            data = array.tobytes()
            unpacked += len(data)
            if (digest := hashlib.sha256(data).digest()) not in names:
                names[digest] = name = f"arrays/{len(names)}"
                archive.writestr(name, data, zipfile.ZIP_STORED if array.dtype.kind == "f" else None)
            return {"member": names[digest], "dtype": array.dtype.str, "shape": list(array.shape)}

        heading = {"format": FORMAT, "version": VERSION, "written_by": __version__}
        document = json.dumps(heading | {"content": encoded(content, store)}, allow_nan=False)
        need_within("bytes", unpacked + len(document), "The equilibrium to be saved")
        archive.writestr(_DOCUMENT, document)


def read_archive(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            return _content(archive, path)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from error
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, *DAMAGE) as error:
        raise damaged(path, error) from error


def damaged(path: Path, error: Exception) -> InputError:
    return InputError(
        f"{path} is damaged, or is not a file that Equilibrium.save wrote ({str(error)[:200]})."
    )


def _content(archive: zipfile.ZipFile, path: Path) -> dict[str, Any]:
    members = archive.infolist()
    need_within("bytes", sum(member.file_size for member in members), f"{path}, unpacked")
    if {member.compress_type for member in members} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise ValueError("it is compressed by another method")

    def read(name: str) -> bytes:
        """No more than its stated size, which has been counted."""
        with archive.open(name) as member:
            return member.read(archive.getinfo(name).file_size + 1)

    document = json.loads(read(_DOCUMENT))
    if document["format"] != FORMAT or not isinstance(document["version"], int) or document["version"] < 1:
        raise ValueError("it names another format")
    if document["version"] > VERSION:
        raise InputError(
            f"{path} is in version {document['version']} of the format, from a newer pyomo_probit "
            f"({document.get('written_by')}). This one, {__version__}, reads up to version {VERSION}. "
            "Upgrade it."
        )
    unpacked = 0

    def fetch(entry: dict[str, Any]) -> Array:
        nonlocal unpacked
        if (dtype := np.dtype(str(entry["dtype"]))).kind not in _KINDS:
            raise ValueError(f"an array has the type {dtype}")
        unpacked += max(
            math.prod(entry["shape"]) * dtype.itemsize, archive.getinfo(entry["member"]).file_size
        )
        need_within("bytes", unpacked, f"{path}, unpacked")
        return (
            np.frombuffer(read(entry["member"]), dtype)
            .reshape(entry["shape"])
            .astype(dtype.newbyteorder("="))
        )

    content = decoded(document["content"], fetch)
    for migrate in MIGRATIONS[document["version"] - 1 :]:
        migrate(content)
    return content
