"""The cases of a `WhatIf`, in the order and the words in which they are shown."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import pandas as pd


class Swing(NamedTuple):
    """One assumption, or one named case. Each of its `ends` is a factor, or else None, and a gain."""

    name: Hashable
    ends: list[tuple[float | None, float]]


def swings(cases: pd.DataFrame) -> tuple[float, list[Swing]]:
    """The base case's gain, and the swings from the widest down. A case that failed has no end."""
    (_, base), *others = cases["gain"].items()
    ends: dict[Hashable, list[tuple[float | None, float]]] = {}
    for (name, factor), gain in others:
        ends.setdefault(name, []).extend(
            [(None if math.isnan(factor) else factor, gain)] * math.isfinite(gain)
        )

    def width(swing: Swing) -> float:
        gains = [base, *(gain for _, gain in swing.ends)]
        return max(gains) - min(gains)

    return base, sorted((Swing(*each) for each in ends.items()), key=width, reverse=True)
