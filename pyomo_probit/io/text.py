"""Files to text, whatever their encoding and line ending."""

import math
import re
from codecs import BOM_UTF8

from charset_normalizer import CharsetMatch, from_bytes

from pyomo_probit.errors import InputError, warn
from pyomo_probit.io.places import Place, read_bytes

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_LINE_END = re.compile(r"\r*\n|\r")


def read_text(path: Place, encoding: str | None) -> str:
    """The file's text, with newlines alone as line ends, and none at its end."""
    data = read_bytes(path)
    found = encoding or _encoding_of(data)
    try:
        text = data.decode(found).lstrip("\ufeff").rstrip("\x1a")
    except LookupError as error:
        raise InputError(f"encoding is {encoding!r}, which Python does not know.") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: not valid {encoding or 'UTF-8 or Windows-1252'}. "
            "Name the right one with encoding=."
        ) from error

    def at(found: re.Match[str]) -> str:
        return f"{path}, line {len(_LINE_END.findall(text, 0, found.start())) + 1}"

    if null := re.search("\0", text):
        raise InputError(f"{at(null)}: this is not text. If it is, say which kind with encoding=.")
    if not encoding and found == "cp1252" and (accent := re.search("[^\0-\x7f]", text)):
        warn(
            f"{at(accent)}: not UTF-8, so read as Windows-1252. For another code page, name it, as with "
            'encoding="cp1251".'
        )
    if not text.strip():
        raise InputError(f"{path} is empty.")
    return (_LINE_END.sub("\n", text) if "\r" in text else text).rstrip("\n")


def _encoding_of(data: bytes) -> str:
    """The library ranks texts by how like prose they are, which a table is not. So lines count for more."""

    def faults(match: CharsetMatch) -> tuple[bool, ...]:
        return "\0" in str(match), not _LINE_END.search(str(match)), match.encoding != "utf_8"

    allowed = _ENCODINGS[:1] if data.startswith(BOM_UTF8) else _ENCODINGS
    matches = from_bytes(data, cp_isolation=allowed, threshold=math.inf)
    with_lines = [
        match for match in matches if match.bom or _LINE_END.search(str(match)) or b"\n" not in data
    ]
    return min(with_lines, key=faults).encoding if with_lines else "utf_8"
