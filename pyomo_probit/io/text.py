"""Files to text, whatever their encoding and line ending."""

import codecs
import re

from pyomo_probit.errors import InputError, warn
from pyomo_probit.io.places import Place, read_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LINE_END = re.compile(r"\r*\n|\r")


def read_text(path: Place, encoding: str | None) -> str:
    """With newlines alone as line ends, and none at its end."""
    text = _decoded(read_bytes(path), encoding, path).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: this is not text. If it is, say which kind with encoding=.")
    if not text.strip():
        raise InputError(f"{path} is empty.")
    return (_LINE_END.sub("\n", text) if "\r" in text else text).rstrip("\n")


def _decoded(data: bytes, encoding: str | None, path: Place) -> str:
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
            text = data.decode("cp1252")
            line = data.count(b"\n", 0, error.start) + 1
            warn(
                f"{path}, line {line}: not UTF-8, so read as Windows-1252. For another code page, "
                'name it, as with encoding="cp1251".'
            )
            return text
    except LookupError as error:
        raise InputError(f"encoding is {encoding!r}, which Python does not know.") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: not valid {stated or 'UTF-8 or Windows-1252'}. "
            "Name the right one with encoding=."
        ) from error
