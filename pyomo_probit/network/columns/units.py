"""Units of length, speed and time, as files and people write them."""

import re
import unicodedata
from typing import Any

from pyomo_probit.errors import InputError
from pyomo_probit.network.checks import listing

METRES = {
    "m meter metre": 1.0,
    "km kilometer kilometre": 1e3,
    "ft foot feet": 0.3048,
    "mi mile": 1609.344,
    "yd yard": 0.9144,
}
MINUTES = {"min minute": 1.0, "s sec second": 1 / 60, "h hr hour": 60.0}
_SPEEDS = {"mph": "mi/h", "kph": "km/h", "kmph": "km/h", "kmh": "km/h", "kmhr": "km/h", "mih": "mi/h"}
_SPEEDS |= {"mps": "m/s", "ms": "m/s", "fps": "ft/s", "fts": "ft/s"}
_IN_A_HEADING = re.compile(
    r"\(([^()]*)\)|\[([^\[\]]*)\]|[ _](?:in[ _])?(mins?|minutes|s|secs?|seconds|h|hrs?|hours|km|mi|miles|m|"
    r"met(?:er|re)s?|ft|feet|vph|vphpl|mph|kph|kmh|kmph|km[_/]h|mps|m[_/]s|per[ _]lane)$"
)


def split_unit(heading: Any) -> tuple[str, str]:
    """A heading in lower case without its unit, and the unit."""
    text = unicodedata.normalize("NFKC", str(heading)[:200]).strip().lower()
    units = ["".join(groups) for groups in _IN_A_HEADING.findall(text)]
    return _IN_A_HEADING.sub("", text), " ".join(units).strip()


def size(unit: str, sizes: dict[str, float]) -> float | None:
    word = re.sub(r"[\W_]", "", unit.lower())
    return next(
        (each for names, each in sizes.items() if {word, word.removesuffix("s")} & set(names.split())), None
    )


def metres_a_minute(unit: str) -> float | None:
    text = _SPEEDS.get(re.sub(r"[\W_]", "", unit.lower()), unit.lower())
    length, _, time = re.sub("per|_(?=[a-z]+$)", "/", text, count=1).partition("/")
    metres, minutes = size(length, METRES), size(time, MINUTES)
    return metres / minutes if metres and minutes else None


def need_length(unit: str) -> float:
    if (metres := size(unit, METRES)) is None:
        known = listing(names.split()[0] for names in METRES)
        raise InputError(f"The unit {unit!r} is not known. Pass length_unit= one of {known}.")
    return metres


def need_speed(unit: str) -> float:
    if (speed := metres_a_minute(unit)) is None:
        raise InputError(f"The unit {unit!r} is not known. Pass speed_unit= one of mph, kph, m/s, ft/s.")
    return speed
