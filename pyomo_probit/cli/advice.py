"""The library's advice, such as `columns={'demand': 'trips'}`, respelt as the flags that follow it."""

import ast
import re
import shlex
from typing import Any

_KEYWORDS = (
    "encoding|decimal|delimiter|(?:network_|demand_|counts_)?sheet|matrix|lookup|zones|columns|length_unit|"
    "speed_unit|zone_nodes|dialect|capacity_per|no_through|split_zones|sum_repeats|routes|errors|beta|draws|method|"
    "negative_bans|two_way|sum_by|precision|layer|classes|nodes|value_of_time|distance_weight|"
    "periods|row_per|car_modes|keep_connectors|memory_limit"
)
_VALUE = r"\{[^{}]*\}|\[[^\[\]]*\]|range\(\d+, \d+\)|True|\d+(?:\.\d+)?(?:e-\d+)?|'[^']*'|\"[^\"]*\""
_ADVICE = re.compile(rf"\b({_KEYWORDS})=({_VALUE})?")


def with_flags(message: str) -> str:
    """The message on one line, with the command's flags in place of Python's arguments."""
    return " ".join(
        _ADVICE.sub(
            _as_flag,
            message.replace("column with periods=", "column with --period-demand")
            .replace("turns=False", "--turns none")
            .replace("header=False", "--no-header"),
        ).split()
    )


def _as_flag(found: re.Match[str]) -> str:
    flag = f"--{found[1].replace('_', '-')}"
    written = found[2]
    if not written or written == "True":
        return flag
    if ends := re.fullmatch(r"range\((\d+), (\d+)\)", written):
        return f"{flag} {ends[1]}..{int(ends[2]) - 1}"
    try:
        value: Any = ast.literal_eval(written)
    except (ValueError, SyntaxError):
        return f"{flag} {written}"
    if isinstance(value, dict):
        value = [f"{key}={own}" for key, own in value.items()]
    words = (value or ["none"]) if isinstance(value, list) else [value]
    return " ".join(
        [flag, *(shlex.quote(str(word)) if word not in (".", ",") else f'"{word}"' for word in words)]
    )
