"""Which changes in flow a map shows, and how strongly. The report and `plot.change` both go by it."""

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array

SHADES = 4  # of a rise, and of a fall

_SLIGHT = 0.005  # of the greatest change
_NOTICEABLE = 0.05  # of a link's own flow: such a change is shown, however great the others are
_LEAST_SHARE = 0.01  # of the busiest link's flow, in a textbook's network where that is under one vehicle


def least_change(links: pd.DataFrame) -> float:
    """One vehicle, or less where all flows are tiny."""
    return min(1.0, _LEAST_SHARE * float(links[["before", "after"]].to_numpy().max())) or 1.0


def is_shown(links: pd.DataFrame) -> Array:
    """A mask of the links whose change is neither slight nor chance. The table has `is_noise`."""
    size = links["change"].abs().to_numpy()
    matters = (size > _SLIGHT * size.max()) | (size > _NOTICEABLE * links["before"].to_numpy())
    return matters & (size >= least_change(links)) & ~links["is_noise"].to_numpy()


def in_per_cent(links: pd.DataFrame) -> Array:
    """Each change over the flow before, up to 100."""
    return (100 * links["change"] / links["before"].clip(lower=1e-300)).clip(-100, 100).to_numpy()


def top_of_scale(sizes: Array, least: float) -> float:
    """The size that gets the strongest colour. A few extreme values would leave all the rest pale."""
    return max(float(np.quantile(sizes, 0.99, method="higher")) if len(sizes) else 0.0, least)


def steps_to(top: float) -> Array:
    """The round sizes at which each shade after the first begins."""
    return np.array([float(f"{top * share:.1g}") for share in (0.05, 0.2, 0.55)])


def shades(values: Array, shown: Array, steps: Array) -> Array:
    """Each value's shade, which is `-SHADES` for the greatest fall and 0 if it is not shown."""
    shade = 1 + np.searchsorted(steps, np.abs(values), "right")
    return np.where(shown, np.sign(values) * shade, 0).astype(int)
