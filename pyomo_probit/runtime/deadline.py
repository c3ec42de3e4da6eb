"""Time limits that reach into an evaluation, so that one long solve cannot overrun them."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_deadline = ContextVar("deadline", default=math.inf)


@contextmanager
def time_limit(seconds: float | None, *, overriding: bool = False) -> Iterator[None]:
    """Make `check_deadline` raise once `seconds` have passed. An outer limit holds unless `overriding`."""
    ends = math.inf if seconds is None else time.monotonic() + seconds
    token = _deadline.set(ends if overriding else min(ends, _deadline.get()))
    try:
        yield
    finally:
        _deadline.reset(token)


def seconds_left() -> float:
    return max(_deadline.get() - time.monotonic(), 0.0)


def check_deadline() -> None:
    if time.monotonic() > _deadline.get():
        raise TimeoutError("The time limit was reached.")
