"""Progress of long work: a bar on a terminal, the `pyomo_probit` logger otherwise."""

import logging
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

logger = logging.getLogger("pyomo_probit")

_QUIET_SECONDS = 1.5  # Work that ends sooner shows no bar.
_LOG_INTERVAL = 1.0
_has_bar = ContextVar("has_bar", default=False)


@contextmanager
def progress(title: str, total: int | None = None, *, bar: bool = True) -> Iterator[Callable[[str], None]]:
    """Yield a function to call after each step, with a note. Only the outermost work draws a bar."""
    on_terminal = bar and not _has_bar.get() and getattr(sys.stderr, "isatty", bool)()
    meter = tqdm(desc=title, total=total, delay=_QUIET_SECONDS, leave=False) if on_terminal else None
    steps = 0
    logged = -math.inf

    def step(note: str) -> None:
        nonlocal steps, logged
        steps += 1
        if meter is not None:
            meter.set_postfix_str(note, refresh=False)
            meter.update()
        elif time.monotonic() - logged >= _LOG_INTERVAL:
            logged = time.monotonic()
            logger.info("%s, step %d%s: %s", title, steps, f" of {total}" if total else "", note)

    token = _has_bar.set(True)
    try:
        yield step
    finally:
        _has_bar.reset(token)
        if meter is not None:
            meter.close()
