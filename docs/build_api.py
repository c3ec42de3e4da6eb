"""Writes api.md from the docstrings of the public names. Run it with `make docs`."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import pyomo.environ as pyo

import pyomo_probit as pp
from pyomo_probit.modeling.block import ProbitBlockData
from pyomo_probit.network.charges import ChargeKind

PAGE = Path(__file__).with_name("api.md")
OPENING = """# API reference

This page is built from the docstrings by `make docs`. `pp` stands for `pyomo_probit`, and `pp.__version__` is
its version. Only what is listed here is promised to last.
"""
_SECTION = re.compile(r"(Args|Keyword Args|Attributes|Returns|Raises):\n")


class Entry(NamedTuple):
    """A heading of the reference. `call` is the function whose arguments it describes, if there is one."""

    level: int
    name: str
    text: str
    call: Any = None


def entries() -> Iterator[Entry]:
    for name in sorted(pp.__all__, key=str.lower):
        value = getattr(pp, name)
        if isinstance(value, ModuleType):
            yield Entry(2, name, _text(value))
            for inner in value.__all__:
                yield Entry(3, f"{name}.{inner}", _text(getattr(value, inner)), getattr(value, inner))
        elif value is pp.ProbitBlock:
            yield Entry(2, name, _text(value))
            yield from _members(name, ProbitBlockData, ["equilibrium", "refresh"])
        else:
            is_made_by_us = value in (pp.Accuracy, pp.Calibration, pp.Change, pp.Equilibrium, pp.WhatIf)
            is_error = inspect.isclass(value) and issubclass(value, Exception)
            yield Entry(2, name, _text(value), None if is_made_by_us or is_error else value)
            if inspect.isclass(value) and value is not pp.ProbitGreyBox:  # whose methods are Pyomo's
                hooks = dir(ChargeKind) if issubclass(value, ChargeKind) else ()  # for subclasses, not users
                yield from _members(
                    name,
                    value,
                    [each for each in vars(value) if not each.startswith("_") and each not in hooks],
                )
    continuous, discrete = (type(pyo.SolverFactory(name)) for name in ("probit_sqp", "probit_minlp"))
    yield Entry(2, "The solvers", _text(continuous))
    yield from _members("solver", continuous, ["solve"])
    yield Entry(3, "probit_minlp", _text(discrete))


def _members(owner: str, kind: type, names: list[str]) -> Iterator[Entry]:
    for name in names:
        member = getattr(kind, name)
        if isinstance(member, property | cached_property):
            yield Entry(3, f"{owner}.{name}", _text(member))
        elif callable(member):
            yield Entry(3, f"{owner}.{name}", _text(member), member)


def _text(value: Any) -> str:
    return inspect.getdoc(value) or ""


def parameters(call: Any) -> list[inspect.Parameter]:
    return [each for each in inspect.signature(call).parameters.values() if each.name != "self"]


def _markdown(entry: Entry) -> str:
    parts = [f"{'#' * entry.level} {entry.name}"]
    if entry.call is not None:
        bare = [each.replace(annotation=each.empty) for each in parameters(entry.call)]
        parts.append(f"`{entry.name}{inspect.Signature(bare)}`")
    return "\n\n".join([*parts, *map(_paragraph, entry.text.split("\n\n"))])


def _paragraph(text: str) -> str:
    """A section of a Google-style docstring becomes a list, and anything else stays as it is."""
    section = _SECTION.match(text)
    if section is None:
        return text
    body = inspect.cleandoc(text)[section.end() :]
    if section[1] == "Returns":
        return f"**Returns:** {body}"
    items = re.sub(r"^(\w+):", r"- `\1`:", body.replace("\n    ", "\n  "), flags=re.MULTILINE)
    return items if section[1] == "Args" else f"**{section[1]}**\n\n{items}"


def page() -> str:
    return OPENING + "".join(f"\n{_markdown(entry)}\n" for entry in entries())


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
