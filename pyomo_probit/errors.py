"""What the package raises and warns with."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from types import ModuleType

_NOT_THE_USERS = "pyomo_probit", "pyomo.", "contextlib", "functools"


class InputError(ValueError):
    """The input cannot be used. The message names the file, line, link or pair at fault."""


class ConvergenceError(RuntimeError):
    """No equilibrium was found."""


class InputWarning(UserWarning):
    """Part of the input was left out, given a default, or looks implausible."""


class AccuracyWarning(UserWarning):
    """A result is less accurate than it looks."""


Said = list[tuple[str, type[Warning]]]
"""Warnings, each as its message and its category."""

_listening: ContextVar[tuple[tuple[Said, bool], ...]] = ContextVar("listening", default=())


@contextmanager
def warnings_noted(*, are_held_back: bool = False) -> Iterator[Said]:
    """A context in which this thread's warnings go into the list. Those held back go no further."""
    said: Said = []
    token = _listening.set(((said, are_held_back), *_listening.get()))
    try:
        yield said
    finally:
        _listening.reset(token)


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Warn, pointing at the first caller outside this package and the libraries that call it."""
    for said, are_held_back in _listening.get():
        said.append((message, category))
        if are_held_back:
            return
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USERS):
        level += 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)


def as_status(error: BaseException) -> str:
    """An error on one line, for a table in which one row has failed."""
    return f"error: {type(error).__name__}: {' '.join(str(error).split())}"


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f'{purpose} needs {package}. Run `pip install ".[{extra}]"` in the pyomo_probit folder, '
            f"or `conda install -c conda-forge {package}`."
        ) from error
