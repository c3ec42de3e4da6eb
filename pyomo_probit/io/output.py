"""Writing results: whole or not at all, never over an input, and safe to open in a spreadsheet."""

import csv
import os
import re
import shutil
import uuid
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_probit.errors import InputError, warn
from pyomo_probit.io.places import refuse_if_read, was_read
from pyomo_probit.network.checks import listing

Writer = Callable[[Path], object]
_FORMULA = re.compile(r"'*\s*[-=+@]|[\t\r]")
_BREAK = re.compile(r"[;\t\r]")


def write_files(writers: Mapping[Path, Writer]) -> None:
    """Write every file under a temporary name, and put them in place only once all are complete.

    Each takes the place and the mode of any old file in one step. Old files go back if a later step fails.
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
            drafts[path].touch(0o600 if path.exists() else 0o666)
            write(drafts[path])
            if path.exists():
                shutil.copymode(path, drafts[path])
        with ExitStack() as undo:
            for number, (path, draft) in enumerate(drafts.items(), 1):
                if has_copy := path.exists() and number < len(drafts):
                    shutil.copy2(path, old[path])
                os.replace(draft, path)
                undo.callback(partial(_put_back, old[path], path) if has_copy else path.unlink)
            undo.pop_all()
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from error
    finally:
        for each in filter(os.path.exists, [*drafts.values(), *old.values()]):
            each.unlink()


def write_folder(folder: Path, writers: Mapping[str, Writer], family: str) -> None:
    """Write these files by name, and warn of any others there whose names match the pattern `family`."""
    write_files({folder / name: write for name, write in writers.items()})
    others = (path for path in folder.iterdir() if path.name not in writers and not was_read(path))
    if earlier := sorted(path.name for path in others if re.fullmatch(family, path.name)):
        warn(f"{folder} still holds {listing(earlier, 40)}, from an earlier result. Delete those files.")


def _put_back(old: Path, path: Path) -> None:
    """Restore the old file; by a copy, if whatever stopped the renaming stops this too."""
    try:
        os.replace(old, path)
    except OSError:
        shutil.copy2(old, path)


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
