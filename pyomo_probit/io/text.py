"""Files to lines of text, whatever their encoding and line ending."""

import codecs
import re
from pathlib import Path

from pyomo_probit.errors import InputError, warn
from pyomo_probit.io.limits import need_within

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SIGNATURES = {
    b"\x89HDF": "omx",
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "old excel",
    b"\x1f\x8b": "gzip",
}
_LINE_END = re.compile(r"\r*\n|\r")


def read_bytes(path: Path, count: int = -1) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file.")
        if count < 0:
            need_within("bytes", path.stat().st_size, str(path))
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error


def container(path: Path) -> str:
    """ "omx", "excel" or "text", from the file's first bytes."""
    start = read_bytes(path, 4)
    kind = next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), "text")
    if kind == "old excel":
        raise InputError(
            f"{path} is an .xls or password-protected workbook. Save it as plain .xlsx or as CSV."
        )
    if kind == "gzip":
        raise InputError(f"{path} is compressed. Unpack it first.")
    return kind


def read_lines(path: Path, encoding: str | None) -> list[str]:
    text = _decoded(read_bytes(path), encoding, path).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: this is not text. If it is, say which kind with encoding=.")
    if not text.strip():
        raise InputError(f"{path} is empty.")
    return _LINE_END.split(text) if "\r" in text else text.split("\n")


def _decoded(data: bytes, encoding: str | None, path: Path) -> str:
    stated = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    start = data[:200]
    if stated is None and start.count(0) > len(start) / 4:
        stated = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        try:
            return data.decode(stated or "utf-8")
        except UnicodeDecodeError as error:
            if stated:
                raise
            text, line = data.decode("cp1252"), data.count(b"\n", 0, error.start) + 1
            warn(
                f"{path}, line {line}: not UTF-8, so read as Windows-1252. For another code page, "
                "pass encoding=."
            )
            return text
    except LookupError as error:
        raise InputError(f"encoding is {encoding!r}, which Python does not know.") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: not valid {stated or 'UTF-8 or Windows-1252'}. Pass encoding=."
        ) from error
