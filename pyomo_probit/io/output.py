"""Writing results: whole or not at all, never over an input, and safe to open in a spreadsheet."""

import csv
import os
import re
import shutil
import uuid
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_probit.errors import InputError
from pyomo_probit.io.places import refuse_if_read

Writer = Callable[[Path], object]
_FORMULA = re.compile(r"'*\s*[-=+@]|[\t\r]")
_BREAK = re.compile(r"[;\t\r]")


def write_files(writers: Mapping[Path, Writer]) -> None:
    """Write every file under a temporary name, and put them in place only once all are complete.

    The files that they replace are set aside until then, and go back if anything fails.
    """
    for path in writers:
        refuse_if_read(path)
    drafts = {path: path.with_name(f".{path.stem}.{uuid.uuid4().hex}{path.suffix}") for path in writers}
    old = {path: draft.with_name(f"{draft.name}.old") for path, draft in drafts.items()}
    try:
        for path, write in writers.items():
            if path.is_dir():
                raise InputError(f"{path} cannot be written: it is a folder.")
            path.parent.mkdir(parents=True, exist_ok=True)
            write(drafts[path])
        with ExitStack() as undo:
            for path, draft in drafts.items():
                if os.path.lexists(path):
                    os.replace(path, old[path])
                    undo.callback(_put_back, old[path], path)
                os.replace(draft, path)
                undo.callback(path.unlink)
            undo.pop_all()
        for each in old.values():
            each.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from error
    finally:
        for draft in drafts.values():
            if os.path.exists(draft):
                draft.unlink()


def _put_back(old: Path, path: Path) -> None:
    """By a copy, if whatever stopped the renaming stops this too."""
    try:
        os.replace(old, path)
    except OSError:
        shutil.copy2(old, path)
        old.unlink()


def csv_writer(table: pd.DataFrame) -> Writer:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe, which the readers remove.

    Text is quoted if a spreadsheet might split it. Excel needs a byte order mark for accents.
    """
    flat = table.reset_index().rename(columns=_as_text)
    texts = [str(name) for name in flat]
    for name in flat.select_dtypes(exclude=["number", "bool"]):
        flat[name] = pd.Series([_as_text(cell) for cell in flat[name]], dtype=object)
        texts += {cell for cell in flat[name] if isinstance(cell, str)}
    quoting: Any = csv.QUOTE_NONNUMERIC if _BREAK.search(text := "".join(texts)) else csv.QUOTE_MINIMAL
    encoding = "utf-8" if text.isascii() else "utf-8-sig"
    return lambda path: flat.to_csv(path, index=False, quoting=quoting, encoding=encoding)


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
