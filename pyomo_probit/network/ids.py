"""Matching the labels of nodes, zones and links, however they were typed."""

import hashlib
import re
import unicodedata
from collections.abc import Hashable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pyomo_probit.arrays import Array
from pyomo_probit.errors import InputError, warn
from pyomo_probit.network.checks import listing

_WHOLE_NUMBER = re.compile(r"(0|-?[1-9][0-9]{0,99})(\.0*)?")
_MISSING = {"", "na", "n/a", "#n/a", "null", "(null)", "none", "nan", "<na>", "nat"}


def is_missing(cell: Any) -> bool:
    """Whether a cell is blank, or holds one of the words that programs write for a blank."""
    return str(cell).lower() in _MISSING


def canonical(label: Any) -> Hashable:
    """The key under which `1`, `1.0` and `"1"` are one label. `"01"` stays text."""
    if type(label) is int:
        return label
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, float) and label.is_integer():
        return int(label)
    if isinstance(label, tuple):
        return tuple(map(canonical, label))
    if isinstance(label, str):
        label = label.strip()
        if whole := _WHOLE_NUMBER.fullmatch(label):
            return int(whole[1])
    return label


def _draw_number(key: Hashable) -> int:
    """The number of the draws that belong to a canonical label, whatever other labels there are."""
    if isinstance(key, int):
        return (key - 1) % 2**64
    text = repr(tuple(map(_draw_number, key)) if isinstance(key, tuple) else key)
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


def paired(first: Array, second: Array) -> Array:
    """A draw number for each ordered pair of them."""
    return pd.util.hash_array(pd.util.hash_array(first + np.uint64(1)) + second)


def as_index(labels: Iterable[Any], name: str | None = None) -> pd.Index:
    """An index of exactly these labels: tuples stay tuples, and large integers are not rounded."""
    labels = list(labels)
    one_type = len({type(label) for label in labels}) == 1
    return pd.Index(labels, name=name, dtype=None if one_type else object, tupleize_cols=False)


class Labels:
    """Distinct labels in first-seen order, and the position of each."""

    def __init__(self, labels: Iterable[Any]) -> None:
        first: dict[Hashable, Any] = {}
        for label in labels:
            first.setdefault(canonical(label), label)
        self.given = list(first.values())
        self._position = {key: position for position, key in enumerate(first)}

    def __len__(self) -> int:
        return len(self.given)

    def draw_numbers(self) -> Array:
        return np.array([_draw_number(key) for key in self._position], dtype=np.uint64)

    def find(self, label: Any) -> int:
        """The label's position, or -1."""
        return self._position.get(canonical(label), -1) if isinstance(label, Hashable) else -1

    def find_all(self, labels: pd.Series | pd.Index) -> Array:
        codes, distinct = pd.factorize(labels, use_na_sentinel=False)
        return np.array([self.find(label) for label in distinct.tolist()], dtype=np.int64)[codes]


def warn_of_spellings(labels: Iterable[Any], what: str) -> None:
    """Warn of distinct labels that differ only in case, accents, spacing or encoding."""
    spellings: dict[str, dict[str, None]] = {}
    for label in labels:
        if isinstance(label, str):
            spellings.setdefault(_folded(label), {})[label.strip()] = None
    if alike := [" and ".join(map(ascii, own)) for own in spellings.values() if len(own) > 1]:
        warn(
            f"These {what} differ only in spelling, but are kept apart: {listing(alike, 4)}. If they are "
            "one, spell them alike."
        )


def _folded(label: str) -> str:
    if not label.isascii():
        with suppress(UnicodeError):  # UTF-8 that some program has taken for Windows-1252
            label = label.encode("cp1252").decode()
        label = re.sub("[\u0300-\u036f\u200b\ufeff]", "", unicodedata.normalize("NFKD", label))
    return re.sub(r"[\s_]+|(?<=[^\W\d])-(?=[^\W\d])", " ", label.casefold()).strip().rstrip(".")


def listed_ids(given: Iterable[Any], use: str) -> list[Any]:
    """The ids themselves; or of a mask by id, such as `links["cordon"]`, those at which it is true."""
    if isinstance(given, pd.Series) and len(given) and given.isin([0, 1]).all():
        is_mask = len(given) > 2 or any(isinstance(each, bool | np.bool_) for each in given)
        return given.index[given == 1].tolist() if is_mask else given.tolist()
    ids = list(given)
    if any(isinstance(each, bool | np.bool_) for each in ids):
        raise InputError(
            f"{use} holds true and false. Give ids, or a Series by id that is true or false on every row."
        )
    return ids


def in_id_order(table: pd.DataFrame) -> pd.DataFrame:
    """Sorted by its index if that is numbers, so that results do not depend on how a source ordered it."""
    return table.sort_index(kind="stable") if pd.api.types.is_numeric_dtype(table.index) else table
