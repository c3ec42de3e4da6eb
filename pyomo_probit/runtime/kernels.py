"""How numba kernels are compiled."""

import hashlib
import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from pyomo_probit.errors import warn
from pyomo_probit.runtime.first_run import announce_compiling

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise. Infinity and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}

_SOURCES = (
    "loading/**/*.py",
    "runtime/kernels.py",
    "runtime/lanes.py",
)  # all that a kernel may take from other files


class _Jit(event.Listener):
    """Sets `NUMBA_DISABLE_JIT` aside while a kernel is made or compiled.

    That switch is for debugging the user's own functions. Vector instructions have no form in Python.
    """

    def __init__(self) -> None:
        self._before: list[int] = []

    def on_start(self, _: Any) -> None:
        self._before.append(numba.config.DISABLE_JIT)
        numba.config.DISABLE_JIT = 0

    def on_end(self, _: Any) -> None:
        numba.config.DISABLE_JIT = self._before.pop()


_jit = _Jit()
if numba.config.DISABLE_JIT:
    event.register("numba:compiler_lock", _jit)


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and release the GIL while running."""
    return _compiled(function)


def lean_kernel(function: Function) -> Function:
    """A kernel that makes no array, so that it need not count references to those that it is given."""
    return _compiled(function, _nrt=False)


def inner_kernel(function: Function) -> Function:
    """A lean kernel that only other kernels may call. It has no entry from Python, which compiles slowly."""
    return cast(Function, _dispatcher(function, _nrt=False, no_cpython_wrapper=True))


def _dispatcher(function: Function, **options: bool) -> Any:
    # Without inlining, a kernel that calls another rounds differently when read from the cache.
    every = {"nogil": True, "forceinline": True, "error_model": "numpy", "fastmath": _FAST_MATH, **options}
    _jit.on_start(None)
    try:
        return numba.njit(no_cfunc_wrapper=True, **every)(function)
    finally:
        _jit.on_end(None)


def _compiled(function: Function, **options: bool) -> Function:
    announce_compiling()
    compiled = _dispatcher(function, **options)
    if _enable_cache(compiled):
        # numba looks only at a kernel's own file, but the kernels that it calls are compiled into it.
        index = compiled._cache._cache_file
        index._source_stamp = index._source_stamp, _digest_of_sources()
    return cast(Function, compiled)


def _enable_cache(compiled: Any) -> bool:
    """Cache a kernel in the folder that numba chooses, or if it can write to none, in a temporary one."""
    with suppress(RuntimeError):
        compiled.enable_caching()
        return True
    if (folder := _private_folder()) is None:
        return False
    chosen, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
    try:
        compiled.enable_caching()
    except RuntimeError:
        return False
    finally:
        numba.config.CACHE_DIR = chosen
    return True


@cache
def _private_folder() -> str | None:
    """A cache holds machine code, so no one else may be able to write to it."""
    user = (
        os.getuid() if hasattr(os, "getuid") else None
    )  # On Windows the temporary folder is the user's own.
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"pyomo_probit-{user}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        is_private = user is None or (found.st_uid == user and not found.st_mode & 0o077)
        if stat.S_ISDIR(found.st_mode) and is_private and os.access(folder, os.W_OK):
            return str(folder)
    warn("No folder can hold the compiled kernels, so every run compiles them. Set NUMBA_CACHE_DIR to one.")
    return None


@cache
def _digest_of_sources() -> str:
    package = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for path in sorted(path for pattern in _SOURCES for path in package.glob(pattern)):
        digest.update(path.read_bytes())
    return digest.hexdigest()
