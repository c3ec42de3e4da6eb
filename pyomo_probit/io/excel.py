"""Excel workbooks as rows of cells."""

import zipfile
from pathlib import Path
from typing import Any

from pyomo_probit.errors import InputError, require
from pyomo_probit.io.limits import need_within
from pyomo_probit.io.table import Row
from pyomo_probit.network.checks import listing


def read_sheets(path: Path, wanted: str | None) -> dict[str, list[Row]]:
    openpyxl = require("openpyxl", "excel", "Reading Excel files")
    try:
        with zipfile.ZipFile(path) as archive:
            need_within("bytes", sum(member.file_size for member in archive.infolist()), f"{path}, unpacked")
        with path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            if wanted is not None and wanted not in book.sheetnames:
                raise InputError(f"{path} has no sheet {wanted!r}. It has: {listing(book.sheetnames)}.")
            return {
                sheet.title: _sheet_rows(sheet, path)
                for sheet in book.worksheets
                if wanted in (None, sheet.title)
            }
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl each have their own
        raise InputError(f"{path} is not a readable Excel workbook: {error}") from error


def _sheet_rows(sheet: Any, path: Path) -> list[Row]:
    sheet.reset_dimensions()  # The stored size may be wrong, or huge.
    rows, cells = [], 0
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(row) + 50
        need_within("cells", cells, str(path))
        values = ["" if v is None else v if type(v) in (int, float) else str(v).strip() for v in row]
        if any(value != "" for value in values):
            rows.append((number, values))
    margin = min((next(i for i, value in enumerate(values) if value != "") for _, values in rows), default=0)
    return [(number, values[margin:]) for number, values in rows]
