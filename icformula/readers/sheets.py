"""A sheet of a workbook, read by calamine and then typed by the rules for delimited text.

Notes
-----
calamine gives a blank for an error such as #DIV/0!, and for a formula that was never computed.
A blank would pass for a missing value, so such cells are made visible before it reads them.
"""

from __future__ import annotations

import csv
import io
import re
import zipfile
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from icformula.errors import FileError
from icformula.readers.column_types import parse_table
from icformula.readers.options import ReadOptions
from icformula.readers.rows import find_rows

_UNCOMPUTED = "#UNCOMPUTED!"
_XML_EDITS = [
    # xlsx: an error becomes text.
    (rb""" t=["']e["'](?=[^<>]*>)""", b' t="str"'),
    # xlsx: a formula with no value gets one, unless it is known to give empty text.
    (
        rb"""<(\w+:|)c((?: (?!t=)[\w:]+=["'][^"']*["'])*+)(?: t=["']n["'])?((?: (?!t=)[^ >]+)*+)>"""
        rb"\s*<\1f\b[^>]*?(?:/>|>[^<]*</\1f>)\s*(?:<\1v ?/>|<\1v></\1v>)?\s*</\1c>",
        rb'<\1c\2\3 t="str"><\1v>%b</\1v></\1c>' % _UNCOMPUTED.encode(),
    ),
    # ods: an error loses its empty value and its mark, so that its visible text is read.
    (rb' office:string-value=""(?=[^<>]* calcext:value-type="error")', b""),
    (rb' calcext:value-type="error"', b""),
    # ods: a formula with no value gets one.
    (
        rb"(<table:table-cell(?![^>]*value-type=)[^>]* table:formula=[^>]*?)"
        rb"(/>|></table:table-cell>)",
        rb'\1 office:value-type="string" office:string-value="%b"\2' % _UNCOMPUTED.encode(),
    ),
]
# xls: the byte that marks an error in a BOOLERR or a FORMULA record. The value 1 marks TRUE or
# FALSE in the second, and 0 in the first.
_XLS_EDITS = [
    (rb"(?s)(\x05\x02\x08\x00.{7})\x01", rb"\g<1>\0"),
    (rb"(?s)(\x06\x00.{8})\x02(?=.{5}\xff\xff)", rb"\g<1>\001"),
]


def read_sheet(content: bytes, kind: str, options: ReadOptions) -> pd.DataFrame:
    book = _open(content if kind == "xls" else _reveal_hidden_problems(content))
    names = [s.name for s in book.sheets_metadata if str(s.typ).endswith("WorkSheet")]
    if len(names) > 1 and not options.table:
        names = [name for name in names if book.get_sheet_by_name(name).height]
    name = options.choose_table(names, "sheet")
    values = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    if kind == "xls" and (edited := _edit(content, _XLS_EDITS)) != content:
        # An error cannot become text in place, so it is found as a blank that turns into a flag.
        flags = _open(edited).get_sheet_by_name(name).to_python(skip_empty_area=False)
        values = [
            ["#ERROR!" if (a, type(b)) == ("", bool) else a for a, b in zip(*pair, strict=True)]
            for pair in zip(values, flags, strict=True)
        ]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for number, row in enumerate(values or [[]], 1):
        row = [] if number in options.skip_lines else row
        if _UNCOMPUTED in row:
            raise FileError(
                f"Cell {_letters(row.index(_UNCOMPUTED))}{number} holds a formula that was never "
                "computed. Open the workbook in a spreadsheet program and save it again."
            )
        writer.writerow([_as_text(value, options.decimal or ".") for value in row])
    rows = find_rows(text.getvalue().replace("\0", "").encode(), ",", "row")
    rows = replace(rows, numbers=np.arange(1, len(rows) + 1, dtype=np.int32))
    return parse_table(rows.without_blanks(), options, expects_point=True)


def _open(content: bytes) -> Any:
    import python_calamine

    try:
        return python_calamine.load_workbook(io.BytesIO(content))
    except python_calamine.CalamineError as error:
        raise FileError(
            f"It is a damaged or password-protected workbook, or another kind of document "
            f"({error}). Copy it again, or save its table as plain xlsx or CSV."
        ) from error


def _reveal_hidden_problems(content: bytes) -> bytes:
    source, result = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()
    with zipfile.ZipFile(result, "w") as target:
        for name in source.namelist():
            is_sheet = name == "content.xml" or "worksheets" in name.lower()
            part = source.read(name)
            target.writestr(name, _edit(part, _XML_EDITS) if is_sheet else part)
    return result.getvalue()


def _edit(content: bytes, edits: list[tuple[bytes, bytes]]) -> bytes:
    for pattern, replacement in edits:
        content = re.sub(pattern, replacement, content)
    return content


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
