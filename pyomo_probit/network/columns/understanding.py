"""How a file was understood. Readers record each decision here, and both warnings and `check` report it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from pyomo_probit.errors import warn
from pyomo_probit.network.checks import listing

_MAY_BE_BY_PERIOD = re.compile("(toll|capacity|variance|delay|power)_.+", re.IGNORECASE)


@dataclass
class Understanding:
    """`columns` maps each name in this package to the heading that it came from, and `units` to its unit."""

    file: str
    form: str = ""
    columns: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # what is plain from the file, and needs no warning
    left_out: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    defaults: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)  # headings that might have changed the meaning
    kept: list[str] = field(default_factory=list)  # the other headings
    doubts_units: bool = False  # whether the times may be in another unit than they seem

    def warn(self) -> None:
        for sentence in self.left_out + self.doubts:
            warn(f"{self.file}: {sentence}")
        if self.defaults:
            warn(f"{self.file} leaves some values out, so defaults are used: {'; '.join(self.defaults)}.")
        if self.unused:
            by_period = next((own for own in self.unused if _MAY_BE_BY_PERIOD.fullmatch(own)), None)
            unless = f" If {by_period} is of one period, a problem that has that period will use it."
            said = f"{self.file}: these columns are kept but not used: {listing(self.unused, 20)}."
            warn(said + unless * bool(by_period))

    def __str__(self) -> str:
        lines = [f"{self.file}, read as {self.form}"]
        for name, heading in self.columns.items():
            unit = f", in {self.units[name]}" if self.units.get(name) else ""
            lines.append(f"  {heading} -> {name}{unit}")
        for title, sentences in (
            ("Note", self.notes),
            ("Left out", self.left_out),
            ("Doubt", self.doubts),
            ("Default", self.defaults),
            ("Not used", [listing(self.unused + self.kept, 60)] * bool(self.unused + self.kept)),
        ):
            lines += [f"  {title}: {sentence}" for sentence in sentences]
        return "\n".join(lines)


@contextmanager
def understood(place: object) -> Iterator[Understanding]:
    """A file's `Understanding`, whose warnings are given even if reading fails, since they may be why."""
    understanding = Understanding(str(place))
    try:
        yield understanding
    finally:
        understanding.warn()
