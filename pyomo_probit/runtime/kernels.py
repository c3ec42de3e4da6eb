"""How numba kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise. Infinity and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and release the GIL while running."""
    return _compiled(function)


def lean_kernel(function: Function) -> Function:
    """A kernel that makes no array, so that it need not count references to those that it is given."""
    return _compiled(function, _nrt=False)


def _compiled(function: Function, **options: bool) -> Function:
    # Without inlining, a kernel that calls another rounds differently when read from the cache.
    every = {"nogil": True, "forceinline": True, "error_model": "numpy", "fastmath": _FAST_MATH, **options}
    every["no_cfunc_wrapper"] = True  # An entry point for C would be one more copy to compile.
    try:
        return cast(Function, numba.njit(cache=True, **every)(function))
    except RuntimeError:  # numba found no folder that it can write to
        return cast(Function, numba.njit(**every)(function))
