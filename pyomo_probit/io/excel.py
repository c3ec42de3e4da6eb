"""Excel workbooks as rows of cells."""

import re
import zipfile
from io import BytesIO
from itertools import repeat
from typing import Any

from pyomo_probit.errors import InputError, require
from pyomo_probit.io.limits import need_within
from pyomo_probit.io.places import Place, read_bytes
from pyomo_probit.network.checks import listing
from pyomo_probit.network.tables.table import Row

_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")


def read_sheets(path: Place, wanted: str | None) -> dict[str, list[Row]]:
    openpyxl = require("openpyxl", "excel", "Reading Excel files")
    data = read_bytes(path)
    try:
        with zipfile.ZipFile(BytesIO(data)) as archive:
            need_within("bytes", sum(member.file_size for member in archive.infolist()), f"{path}, unpacked")
            sheets = (name for name in archive.namelist() if "worksheets/" in name)
            has_formulas = any(_FORMULA.search(archive.read(name)) for name in sheets)
        book = openpyxl.load_workbook(BytesIO(data), read_only=True, data_only=True)
        if wanted is not None and wanted not in book.sheetnames:
            raise InputError(f"{path} has no sheet {wanted!r}. It has: {listing(book.sheetnames)}.")
        formulas = openpyxl.load_workbook(BytesIO(data), read_only=True) if has_formulas else None
        return {
            sheet.title: _sheet_rows(sheet, formulas and formulas[sheet.title], path)
            for sheet in book.worksheets
            if wanted in (None, sheet.title)
        }
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl each have their own
        raise InputError(f"{path} is not a readable Excel workbook: {error}") from error


def _sheet_rows(sheet: Any, formulas: Any, path: Place) -> list[Row]:
    """A formula that was never calculated has no value, and must not pass for an empty cell."""
    sheet.reset_dimensions()  # The stored size may be wrong, or huge.
    if formulas is not None:
        formulas.reset_dimensions()
    rows = []
    cells = 0
    for number, (row, written) in enumerate(
        zip(sheet.iter_rows(), repeat(()) if formulas is None else formulas.iter_rows()), 1
    ):
        cells += len(row) + 50
        need_within("cells", cells, str(path))
        values = [
            "" if (v := cell.value) is None else v if type(v) in (int, float) else str(v).strip()
            for cell in row
        ]
        for i, cell in enumerate(written):
            if cell.data_type == "f" and row[i].value is None and row[i].data_type == "n":
                values[i] = f"no stored value for formula {cell.coordinate}"
        if any(value != "" for value in values):
            rows.append((number, values))
    margin = min((next(i for i, value in enumerate(values) if value != "") for _, values in rows), default=0)
    return [(number, values[margin:]) for number, values in rows]
