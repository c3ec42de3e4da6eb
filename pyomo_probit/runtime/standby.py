"""Keeping a helper thread awake between jobs that follow each other closely.

Waking a sleeping core can take as long as a small network's whole loading. So, as in OpenMP, a helper
that runs out of work watches for more for a few milliseconds before it sleeps.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from pyomo_probit.arrays import Array
from pyomo_probit.runtime.kernels import kernel

_LOOKS = 8_000_000
_announced = np.zeros(1, np.int64)


def announce_work() -> int:
    """End every standby, and return the ticket that waits for the next announcement."""
    _announced[0] += 1
    return int(_announced[0])


def stand_by(ticket: int) -> None:
    _watch(_announced, ticket, _LOOKS)


@intrinsic
def _current(_: Any, counter: Any) -> Any:
    """`counter[0]`, read afresh each time."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.load_atomic(data, "acquire", 8)

    return types.int64(counter), build


@kernel
def _watch(counter: Array, ticket: int, looks: int) -> None:
    for _ in range(looks):
        if _current(counter) != ticket:
            return
