"""The array type, and helpers for ragged arrays stored end to end."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Index = Any
"""Inside a kernel: an integer of whichever width and sign is quickest."""


def starts(sizes: ArrayLike) -> Array:
    """Where each of several runs begins when they are laid end to end, and then the total."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def owners(start: Array) -> Array:
    """The run that each element belongs to."""
    return np.repeat(np.arange(len(start) - 1), np.diff(start))


def ranges(first: Array, sizes: Array) -> Array:
    """`first[i], first[i] + 1, ...` for `sizes[i]` steps, for every i in turn."""
    start = starts(sizes)
    return np.arange(start[-1]) + np.repeat(first - start[:-1], sizes)
