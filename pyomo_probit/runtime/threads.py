"""Running kernels on all cores, with results that do not depend on how many there are.

Work is cut into chunks by its size alone, each chunk writes its own result, and callers combine
the results in chunk order. Python threads stand in for numba's `prange` because they survive a
fork, can be entered from several threads at once, and let Ctrl-C through between chunks.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np
from threadpoolctl import ThreadpoolController

from pyomo_probit.arrays import Array, starts
from pyomo_probit.runtime.deadline import check_deadline

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")


def split(work: Array, least: float, most: int = 16) -> list[tuple[int, int]]:
    """Cut items into at most `most` runs of similar work, each of about `least` or more."""
    done = starts(work)
    count = int(np.clip(done[-1] // least, 1, most))
    cuts = np.unique(np.r_[0, np.searchsorted(done, done[-1] * np.arange(1, count) / count), len(work)])
    return list(zip(cuts[:-1].tolist(), cuts[1:].tolist()))


def run(task: Callable[[Chunk], Result], chunks: Sequence[Chunk]) -> list[Result]:
    """`[task(chunk) for chunk in chunks]`, on as many threads as numba is set to use."""
    check_deadline()
    if len(chunks) == 1:
        return [task(chunks[0])]
    results: list[Any] = [None] * len(chunks)
    waiting = list(reversed(range(len(chunks))))

    def work() -> None:
        while True:
            try:
                index = waiting.pop()
            except IndexError:
                return
            results[index] = task(chunks[index])
            check_deadline()

    helpers = []
    with suppress(RuntimeError):  # Python starts no more work in a pool once the main thread has ended.
        for _ in range(min(numba.get_num_threads(), len(chunks)) - 1):
            helpers.append(_pool().submit(work))
    try:
        work()
    finally:
        waiting.clear()
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return results


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep this thread's kernels to one core, for work that is already spread over workers."""
    before = numba.get_num_threads()
    numba.set_num_threads(1)
    try:
        yield
    finally:
        numba.set_num_threads(before)


class _SerialBlas:
    """BLAS on one thread while any caller is inside.

    Its idle threads spin on the cores the kernels need, and its sums depend on their number.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._controller = ThreadpoolController()

    def enter(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._callers += 1

    def leave(self) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.restore_original_limits()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Wraps each public entry point that computes."""
    blas = _blas()
    blas.enter()
    try:
        yield
    finally:
        blas.leave()


@cache
def _blas() -> _SerialBlas:
    return _SerialBlas()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(numba.config.NUMBA_NUM_THREADS - 1, 1), thread_name_prefix="pyomo_probit")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
    os.register_at_fork(after_in_child=_blas.cache_clear)
