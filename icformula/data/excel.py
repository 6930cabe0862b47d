"""An xlsx sheet to rows of cells."""

from __future__ import annotations

import io
import warnings
from contextlib import closing
from datetime import date
from typing import Any

from icformula.data.layout import Grid
from icformula.data.options import ReadOptions
from icformula.errors import FileError


def read_sheet(content: bytes, options: ReadOptions) -> Grid:
    with warnings.catch_warnings():
        # openpyxl warns of styles and validation rules, which hold no data.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(_open(content, values=True)) as book:
            name = options.choose_table(_sheet_names(book, options), "sheet")
            rows = [list(row) for row in _rows(book[name])]
        _refuse_uncomputed_formulas(content, name, rows, options)
    width = max(map(len, rows), default=0)
    kept, numbers = [], []
    for number, row in enumerate(rows, 1):
        cells = [_as_text(cell.value, options.decimal or ".") for cell in row]
        if number not in options.skip_lines and "".join(cells).strip():
            kept.append(cells + [""] * (width - len(cells)))
            numbers.append(number)
    return Grid(kept, numbers, "row", expects_point=True)


def _open(content: bytes, values: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)


def _rows(sheet: Any) -> Any:
    # Some programs record too small a size, and openpyxl would stop there.
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _sheet_names(book: Any, options: ReadOptions) -> list[str]:
    return [
        sheet.title
        for sheet in book.worksheets
        if options.table or any(cell.value is not None for row in _rows(sheet) for cell in row)
    ]


def _refuse_uncomputed_formulas(
    content: bytes, name: str, rows: list[list[Any]], options: ReadOptions
) -> None:
    """A formula that no spreadsheet has run has no value, and would pass for missing."""
    blank = {
        (cell.row, cell.column)
        for row in rows
        for cell in row
        if cell.value is None and cell.data_type == "n" and hasattr(cell, "row")
        if cell.row not in options.skip_lines
    }
    if not blank:
        return
    with closing(_open(content, values=False)) as book:
        for row in _rows(book[name]):
            for cell in row:
                if cell.data_type == "f" and (cell.row, cell.column) in blank:
                    raise FileError(
                        f"Cell {cell.coordinate} holds a formula that was never computed. Open "
                        "the workbook in a spreadsheet program and save it again."
                    )


def _as_text(value: Any, mark: str) -> str:
    """Spell a cell as a CSV file would, so that one set of rules types both."""
    if value is None:
        return ""
    if isinstance(value, float):
        return repr(value).replace(".", mark)
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    return str(value)
