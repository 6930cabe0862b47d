"""Edits to a workbook's bytes that let calamine read it rightly.

Notes
-----
calamine gives a blank for an error such as #DIV/0!, and for a formula that was never computed.
A blank would pass for a missing value, so such cells are made visible before it reads them.
It also keeps every cell up to the farthest one, so one stray cell can take gigabytes.
"""

from __future__ import annotations

import io
import re
import zipfile

UNCOMPUTED = "#UNCOMPUTED!"
TOO_FAR = (
    "#TOO FAR!"  # followed by an address, this is all that is left of a sheet with such a cell
)

# Cells in wholly empty rows and columns: too few to matter, and too many at 40 bytes each.
_FEW_EMPTY_CELLS, _MOST_EMPTY_CELLS = 100_000, 10_000_000
_CELL = rb"""<(?P<ns>\w+:|)c(?=[ >])(?P<attributes>[^>]*+)(?<!/)>\s*+"""
_FORMULA = re.compile(
    _CELL + rb"<(?P=ns)f\b[^>]*?(?:/>|>[^<]*</(?P=ns)f>)\s*"
    rb"(?P<stored><(?P=ns)v[^>]*?(?:/>|>(?P<value>[^<]*)</(?P=ns)v>))?\s*</(?P=ns)c>"
)
_FILLED = re.compile(_CELL + rb"(?P<content><(?P=ns)(?:v|is)\b.*?)</(?P=ns)c>", re.DOTALL)
_ADDRESS = re.compile(rb""" r=["']([A-Z]+)(\d+)["'][^>]*+(?<!/)>(?!</)""")
_TYPE = re.compile(rb""" t=["'](\w+)["']""")
_TEXT_CELL = b'<c%b t="str"><v>%b</v></c>'
_BLANK = re.compile(rb"(?:<[^>]*>|\s|\xc2\xa0)*+")
_XML_EDITS = [
    # xlsx: an error becomes text.
    (rb""" t=["']e["'](?=[^<>]*>)""", b' t="str"'),
    # ods: an error loses its empty value and its mark, so that its visible text is read.
    (rb' office:string-value=""(?=[^<>]* calcext:value-type="error")', b""),
    (rb' calcext:value-type="error"', b""),
    # ods: a formula with no value gets one.
    (
        rb"(<table:table-cell(?![^>]*value-type=)[^>]* table:formula=[^>]*?)"
        rb"(/>|></table:table-cell>)",
        rb'\1 office:value-type="string" office:string-value="%b"\2' % UNCOMPUTED.encode(),
    ),
    # ods: a cell of spaces becomes empty.
    (
        rb' office:value-type="string"[^=>]*(?:="string")?><text:p>(?: |<text:s\b[^>]*>)*</text:p>',
        b">",
    ),
]
# xls: the byte that marks an error in a BOOLERR or a FORMULA record. The value 1 marks TRUE or
# FALSE in the second, and 0 in the first.
_XLS_EDITS = [
    (rb"(?s)(\x05\x02\x08\x00.{7})\x01", rb"\g<1>\0"),
    (rb"(?s)(\x06\x00.{8})\x02(?=.{5}\xff\xff)", rb"\g<1>\001"),
]


def errors_as_flags(content: bytes) -> bytes:
    """An xls file in which each error is TRUE or FALSE. It cannot become text in place."""
    return _edit(content, _XLS_EDITS)


def reveal_problems(content: bytes) -> bytes:
    """An xlsx or ods file in which errors, uncomputed formulas and far cells are text."""
    source, result = zipfile.ZipFile(io.BytesIO(content)), io.BytesIO()

    def read_part(ending: str) -> bytes:
        return b"".join(source.read(n) for n in source.namelist() if n.lower().endswith(ending))

    is_pending = bool(re.search(rb"""fullCalcOnLoad=["'](1|true)""", read_part("workbook.xml")))
    with zipfile.ZipFile(result, "w") as target:
        for name in source.namelist():
            part = source.read(name)
            if re.search(r"(?i)worksheets/[^/]*$", name):
                part = _edit(_mark_uncomputed(part, is_pending), _XML_EDITS)
                if _far_cell(part, _FEW_EMPTY_CELLS):
                    part = _without_far_cells(part, read_part("sharedstrings.xml"))
            target.writestr(name, _edit(part, _XML_EDITS) if name == "content.xml" else part)
    return result.getvalue()


def _edit(content: bytes, edits: list[tuple[bytes, bytes]]) -> bytes:
    for pattern, replacement in edits:
        content = re.sub(pattern, replacement, content)
    return content


def _mark_uncomputed(sheet: bytes, is_pending: bool) -> bytes:
    """A program that cannot compute a formula stores no value for it, or stores 0.

    One that stores 0 also says that the workbook is still to be computed. It may have been given
    the results, so the zeros are believed in a column where some formula has another value.
    """
    if not re.search(rb"[<:]f[ >/]", sheet):
        return sheet

    def column(cell: re.Match[bytes]) -> bytes:
        return b"".join(re.findall(rb""" r=["']([A-Z]+)""", cell["attributes"]))

    formulas = _FORMULA.finditer(sheet) if is_pending else ()
    computed = {column(cell) for cell in formulas if cell["value"] not in (None, b"", b"0")}

    def mark(cell: re.Match[bytes]) -> bytes:
        is_empty_text = cell["stored"] and _TYPE.findall(cell["attributes"]) == [b"str"]
        is_placeholder = is_pending and cell["value"] == b"0" and column(cell) not in computed
        if (cell["value"] or is_empty_text) and not is_placeholder:
            return cell[0]
        return _TEXT_CELL % (_TYPE.sub(b"", cell["attributes"]), UNCOMPUTED.encode())

    return _FORMULA.sub(mark, sheet)


def _far_cell(sheet: bytes, most_empty: int) -> bytes | None:
    """The address of the farthest cell, if too many empty rows and columns lie before it."""
    columns, rows = {}, {}
    for cell in _ADDRESS.finditer(sheet):
        columns[cell[1]] = rows[cell[2]] = cell
    if not rows:
        return None
    lowest, rightmost = (max(keys, key=lambda key: (len(key), key)) for keys in (rows, columns))
    width = sum((letter - ord("@")) * 26**power for power, letter in enumerate(rightmost[::-1]))
    if int(lowest) * width - len(rows) * len(columns) <= most_empty:
        return None
    cell = rows[lowest] if int(lowest) / len(rows) > width / len(columns) else columns[rightmost]
    return cell[1] + cell[2]


def _without_far_cells(sheet: bytes, shared_strings: bytes) -> bytes:
    """Cells of spaces are removed. If a far cell still remains, only its address is kept."""
    strings = re.findall(rb"(?s)<(?:\w+:)?si\b(?:/>|.*?</(?:\w+:)?si>)", shared_strings)

    def unless_blank(cell: re.Match[bytes]) -> bytes:
        text = cell["content"]
        if _TYPE.findall(cell["attributes"]) == [b"s"]:
            text = strings[int(re.sub(rb"<[^>]*>", b"", text))]
        return b"" if _BLANK.fullmatch(text) else cell[0]

    sheet = _FILLED.sub(unless_blank, sheet)
    if not (address := _far_cell(sheet, _MOST_EMPTY_CELLS)):
        return sheet
    cell = _TEXT_CELL % (b"", TOO_FAR.encode() + address)
    return b"<worksheet><sheetData><row>%b</row></sheetData></worksheet>" % cell
