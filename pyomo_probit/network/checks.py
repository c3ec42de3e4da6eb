"""Checks on tables and settings, with errors that say where the fault is."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from itertools import product
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError

Where = Callable[[int], str]
"""Names the row at a position: its link or pair, and its file and line where those are known."""


ByKey: TypeAlias = Mapping[Any, float] | pd.Series | str | None
"""Amounts by link id, or the name of the link column that holds them."""


def copied(given: ByKey) -> ByKey:
    """A private copy, so that the caller's later edits change nothing."""
    return dict(given) if isinstance(given, Mapping) else copy.copy(given)


def two_figures(error: float) -> str:
    """A standard error as people write it: 1,300 and not 1.3e+03."""
    return f"{float(f'{error:.2g}'):,g}"


def listing(items: Iterable[Any], most: int = 8) -> str:
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def need_columns(table: pd.DataFrame, names: Iterable[str], what: str) -> None:
    if table.columns.has_duplicates:
        raise InputError(f"{what} has two columns named {table.columns[table.columns.duplicated()][0]}.")
    if missing := [name for name in names if name not in table]:
        raise InputError(f"{what} has no column {listing(missing)}. It has: {listing(table.columns, 20)}.")


def refuse(faulty: Array, message: Callable[[int], str]) -> None:
    """Raise for the first faulty row, and count the others."""
    if faulty.any():
        others = int(faulty.sum()) - 1
        more = f" ({others:,} more like it.)" if others else ""
        raise InputError(message(int(faulty.argmax())) + more)


def need_labels(column: pd.Series, where: Where) -> None:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        return
    blank = column.isna() | column.isin(["", math.inf, -math.inf])
    refuse(blank.to_numpy(), lambda row: f"{where(row)}: {column.name} is missing.")


def amounts(column: pd.Series, where: Where, *, blanks: bool = False, signed: bool = False) -> Array:
    """The column as finite floats, not negative unless `signed`. With `blanks`, an empty cell is NaN."""
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    faulty = ~(np.isfinite(values) & ((values >= 0) | signed))
    if blanks:
        faulty &= ~(column.isna() | column.isin([""])).to_numpy()
    need = "finite" if signed else "finite and not negative"
    refuse(faulty, lambda row: f"{where(row)}: {column.name} is {column.iloc[row]}; it must be {need}.")
    return values


def setting(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite number, zero or more, or above zero if `positive`."""
    number = float(value) if isinstance(value, Real) else math.nan
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        allowed = "above 0" if positive else "0 or more"
        raise InputError(f"{name} is {value!r}; it must be a finite number, {allowed}.")
    return number


def whole_number(name: str, value: Any, least: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or int(value) < least:
        raise InputError(f"{name} is {value!r}; it must be a whole number, {least} or more.")
    return int(value)


class Columns(dict[str, Array]):
    """A table as arrays, as link and demand functions receive it."""

    def __init__(self, table: pd.DataFrame | dict[str, Array], what: str) -> None:
        is_table = isinstance(table, pd.DataFrame)
        super().__init__({name: table[name].to_numpy(copy=True) for name in table} if is_table else table)  # type: ignore[union-attr]
        self.what = what

    def __missing__(self, name: str) -> Array:
        raise InputError(f"The {self.what} table has no column {name}. It has: {listing(self, 20)}.")

    def taken(self, rows: Array | slice) -> "Columns":
        return Columns({name: column[rows] for name, column in self.items()}, self.what)

    def with_capacity(self, capacity: Array) -> "Columns":
        return Columns(self | {"capacity": capacity}, self.what)

    def parameter(self, value: float | str) -> Any:
        """A number as it is, or the column of that name."""
        return self[value] if isinstance(value, str) else value

    def need_above(self, least: float, name: str, value: float | str, where: Where) -> None:
        """Refuse a parameter that is not a finite number above `least` in every row."""
        given = np.atleast_1d(self.parameter(value))
        values = pd.to_numeric(given, errors="coerce")
        refuse(
            ~(np.isfinite(values) & (values > least)),
            lambda row: (
                (f"{where(row)}: " if isinstance(value, str) else "")
                + f"{name} is {given[row]}; it must be a finite number above {least:g}."
            ),
        )


def check_slope(function: Callable[[Array], Array], slope: Array, at: Array, name: str, where: Where) -> None:
    """Refuse a derivative that matches neither one-sided difference of its function."""
    step = 1e-6 * np.maximum(np.abs(at), 1e-3)
    value = function(at)
    left, right = (value - function(at - step)) / step, (function(at + step) - value) / step
    slack = 1e-3 * np.abs(slope) + 1e-13 * np.abs(value) / step + 1e-12
    refuse(
        ~((slope >= np.minimum(left, right) - slack) & (slope <= np.maximum(left, right) + slack)),
        lambda row: (
            f"{where(row)}: the {name} at {at[row]:g} is {slope[row]:g}, "
            f"but differences give {(left[row] + right[row]) / 2:g}."
        ),
    )


def check_separate(function: Callable[[Array], Array], at: Array, name: str, where: Where) -> None:
    """Refuse a function in which one row depends on another's argument.

    Any two rows differ in some bit of their numbers, so each is moved while the other is held.
    """
    rows = np.arange(len(at))
    with np.errstate(all="ignore"):
        value = function(at)
        for bit, side, factor in product(range((len(at) - 1).bit_length()), (0, 1), (0.4, 2.5)):
            is_held = (rows >> bit & 1) == side
            moved = function(np.where(is_held, at, factor * at))
            refuse(
                is_held & ~np.isclose(moved, value, rtol=1e-9, atol=0, equal_nan=True),
                lambda row: (
                    f"{where(row)}: the {name} gives this row a value that depends on other rows. "
                    "Each must depend on its own argument alone."
                ),
            )
