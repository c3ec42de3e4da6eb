"""The first run, which has kernels to compile. numba compiles on one core, so a second process can help."""

import gc
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numba
from numba.core import event

_OBJECTS_BETWEEN_COLLECTIONS = 200_000  # The compiler makes millions, and little of that is garbage.
_helpers: list[subprocess.Popen[bytes]] = []


@contextmanager
def on_first_compile(action: Callable[[], object]) -> Iterator[None]:
    """Call `action` once if a kernel has to be compiled rather than read from the cache."""

    class Listener(event.Listener):
        pending = True

        def on_start(self, _: event.Event) -> None:
            if self.pending:
                self.pending = False
                action()

        def on_end(self, _: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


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
        with on_first_compile(start):
            yield
    finally:
        gc.set_threshold(*thresholds)
        wait_for_helper()


def wait_for_helper() -> None:
    """Call this before the first use of a kernel that a helper may be compiling."""
    for helper in _helpers:
        helper.wait()
