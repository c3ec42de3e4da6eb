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
_outer: ContextVar[Callable[[str], None] | None] = ContextVar("outer", default=None)

Report = Callable[[str], None]


def unreported(note: str) -> None:
    """A `Report` that shows nothing."""


@contextmanager
def progress(title: str, total: int | None = None, *, bar: bool = True) -> Iterator[Callable[[str], None]]:
    """Yield a function to call after each step, with a note. Inner work shows beside the outermost's bar."""
    outer = _outer.get()
    on_terminal = bar and outer is None and getattr(sys.stderr, "isatty", bool)()
    meter = (
        tqdm(desc=title, total=total, delay=_QUIET_SECONDS, leave=False, miniters=0) if on_terminal else None
    )
    began = time.monotonic()
    logged = -math.inf if outer is None else began
    steps, latest = 0, ""

    def show(inner: str = "") -> None:
        if meter is not None:
            meter.set_postfix_str("; ".join(filter(None, [latest, inner])), refresh=False)
            meter.update(steps - meter.n)

    def step(note: str) -> None:
        nonlocal steps, latest, logged
        steps, latest, now = steps + 1, note, time.monotonic()
        show()
        if meter is None and now - logged >= _LOG_INTERVAL:
            logged = now
            count = f" of {total}, {time_left((now - began) * (total / steps - 1))}" if total else ""
            logger.info("%s", line := f"{title}, step {steps}{count}{': ' * bool(note)}{note}")
            if outer is not None:
                outer(line)

    token = _outer.set(outer or show)
    try:
        yield step
    finally:
        _outer.reset(token)
        if meter is not None:
            meter.close()


def time_left(seconds: float) -> str:
    return f"about {seconds / 60:.0f} min left" if seconds > 100 else f"about {seconds:.0f} s left"
