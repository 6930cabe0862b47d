"""A sheet of a workbook, read by calamine and then typed by the rules for delimited text."""

from __future__ import annotations

import csv
import io
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from icformula.errors import FileError
from icformula.readers.column_types import parse_table
from icformula.readers.options import ReadOptions
from icformula.readers.rows import find_rows
from icformula.readers.workbooks import TOO_FAR, UNCOMPUTED, errors_as_flags, reveal_problems


def read_sheet(content: bytes, kind: str, options: ReadOptions) -> pd.DataFrame:
    book = _open(content if kind == "xls" else reveal_problems(content))
    names = [s.name for s in book.sheets_metadata if str(s.typ).endswith("WorkSheet")]
    if len(names) > 1 and not options.table:
        names = [name for name in names if book.get_sheet_by_name(name).height]
    name = options.choose_table(names, "sheet")
    values = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    if values and (first := str(values[0][0])).startswith(TOO_FAR):
        raise FileError(
            f"Cell {first.removeprefix(TOO_FAR)} is filled, but lies so far from the other cells "
            "that reading the sheet would take too much memory. Delete it, or move it nearer."
        )
    if kind == "xls" and (edited := errors_as_flags(content)) != content:
        flags = _open(edited).get_sheet_by_name(name).to_python(skip_empty_area=False)
        values = [
            ["#ERROR!" if (a, type(b)) == ("", bool) else a for a, b in zip(*pair, strict=True)]
            for pair in zip(values, flags, strict=True)
        ]
    text, numbers = io.StringIO(), []
    writer = csv.writer(text, lineterminator="\n")
    for number, row in enumerate(values, 1):
        if number in options.skip_lines or row.count("") == len(row):
            continue
        if UNCOMPUTED in row:
            raise FileError(
                f"Cell {_letters(row.index(UNCOMPUTED))}{number} holds a formula that was never "
                "computed. Open the workbook in a spreadsheet program, recalculate it (Ctrl+Alt+F9 "
                "in Excel, Ctrl+Shift+F9 in LibreOffice), and save it again."
            )
        writer.writerow([_as_text(value, options.decimal or ".") for value in row])
        numbers.append(number)
    rows = find_rows(text.getvalue().replace("\0", "").encode() or b"\n", ",", "row")
    rows = replace(rows, numbers=np.array(numbers or [1], dtype=np.int32))
    return parse_table(rows.without_blanks(), options, expects_point=True)


def _open(content: bytes) -> Any:
    import python_calamine

    try:
        return python_calamine.load_workbook(io.BytesIO(content))
    except python_calamine.CalamineError as error:
        raise FileError(
            "It is a damaged or password-protected workbook, an ods file with a cell far from its "
            f"table, or another kind of document ({error}). Copy it again, or save its table as "
            "plain xlsx or CSV."
        ) from error


def _letters(column: int) -> str:
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


def _as_text(value: Any, mark: str) -> str:
    """Spell a cell as a CSV file would, so that one set of rules types both."""
    if isinstance(value, float):
        whole = value.is_integer() and abs(value) < 1e17
        return f"{value:.0f}" if whole else repr(value).replace(".", mark)
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    return str(value)
