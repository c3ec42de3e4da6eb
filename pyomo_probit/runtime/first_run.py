"""The first run, which has kernels to compile. numba compiles on one core, so a second process can help."""

import gc
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

import numba
from numba.core import event

from pyomo_probit.runtime.progress import logger

_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # The compiler makes millions, and little of that is garbage.
_helpers: list[subprocess.Popen[bytes]] = []


class _FirstCompile(event.Listener):
    """A listener that calls `action` once, if a kernel of ours is compiled and not read from the cache."""

    def __init__(self, action: Callable[[], object]) -> None:
        self.action: Callable[[], object] | None = action

    def on_start(self, compiling: event.Event) -> None:
        if self.action and compiling.data["dispatcher"].py_func.__module__.startswith("pyomo_probit."):
            action, self.action = self.action, None
            action()

    def on_end(self, _: event.Event) -> None:
        pass


_NOTICE = "Compiling the numerical kernels. This happens on the first run only, and takes up to a minute."
_notice = _FirstCompile(lambda: logger.warning("pyomo_probit: %s", _NOTICE))


@cache
def announce_compiling() -> None:
    event.register("numba:compile", _notice)


def announce_on_standard_output() -> None:
    """Give the notice on standard output, since the command's standard error is for warnings and errors."""
    _notice.action = lambda: print(_NOTICE, flush=True)


@contextmanager
def compiling_aside(work: Callable[[], None]) -> Iterator[None]:
    """If anything has to be compiled, call `work` in a helper process, which leaves its kernels in the cache.

    Should the helper fail, this process compiles them when it needs them.
    """

    thresholds = gc.get_threshold()

    def start() -> None:
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        if numba.get_num_threads() > 1:
            call = f"from {work.__module__} import {work.__name__} as work; work()"
            with suppress(OSError):
                _helpers.append(subprocess.Popen([sys.executable, "-c", call], stderr=subprocess.DEVNULL))

    try:
        with event.install_listener("numba:compile", _FirstCompile(start)):
            yield
    finally:
        gc.set_threshold(*thresholds)
        wait_for_helper()


def wait_for_helper() -> None:
    """Call this before the first use of a kernel that a helper may be compiling."""
    for helper in _helpers:
        helper.wait()
