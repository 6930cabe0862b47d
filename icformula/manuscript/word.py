"""A table as a Word document, with the three horizontal rules that journals use."""

from __future__ import annotations

import io
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import pandas as pd

from icformula.errors import FileError

try:
    import docx
    from docx.enum.section import WD_ORIENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn
    from docx.shared import Inches, Pt
except ImportError:
    raise FileError(
        'Writing Word files needs python-docx. In a clone, run: pip install ".[word]"'
    ) from None

_SIZE = 9  # points
_CHARACTER, _PADDING = 0.066, 0.22  # inches
_NARROWEST_LABEL = 1.4  # inches
_LONGEST_LABEL = 36  # characters, after which it wraps


def write_document(
    table: pd.DataFrame, indented: Sequence[bool], caption: str, notes: Sequence[str], path: Path
) -> None:
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    document.styles["Normal"].font.name = "Times New Roman"
    if caption:
        heading = document.add_paragraph().add_run(caption)
        heading.bold, heading.font.size = True, Pt(_SIZE + 2)
    titles, subtitles = (["", *table.columns.get_level_values(k)] for k in (0, 1))
    body = [
        [str(label), *cells] for label, cells in zip(table.index, table.to_numpy(), strict=True)
    ]
    grid = document.add_table(len(body) + 2, len(titles))
    rows = [row.cells for row in grid.rows]

    first = 0
    for title, run in groupby(titles):
        last = first + len(list(run)) - 1
        _fill(rows[0][first].merge(rows[0][last]), title, is_bold=True)
        first = last + 1
    for cell, text in zip(rows[1], subtitles, strict=True):
        _fill(cell, text, is_bold=True)
    for cells, texts, is_indented in zip(rows[2:], body, indented, strict=True):
        for cell, text in zip(cells, texts, strict=True):
            _fill(cell, text)
        layout = cells[0].paragraphs[0].paragraph_format
        layout.alignment, layout.left_indent = WD_ALIGN_PARAGRAPH.LEFT, Pt(10 * is_indented)
    for row, side in [(0, "top"), (1, "bottom"), (-1, "bottom")]:
        _rule(grid.rows[row], side)

    for row in grid.rows[:2]:  # repeated on each page
        row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))

    lengths = [max(map(len, column)) for column in zip(subtitles, *body, strict=True)]
    lengths = [
        max([length, *(len(word) + 1 for word in f"{title} {subtitle}".split())])  # bold is wider
        for length, title, subtitle in zip(lengths, titles, subtitles, strict=True)
    ]
    _set_widths(document, grid, [_PADDING + _CHARACTER * min(n, _LONGEST_LABEL) for n in lengths])
    for number, note in enumerate(notes):
        paragraph = document.add_paragraph()
        paragraph.add_run(note).font.size = Pt(_SIZE - 1)
        paragraph.paragraph_format.space_before = Pt(4 * (number == 0))
        paragraph.paragraph_format.space_after = Pt(0)
    # If python-docx fails to write a file, it leaves an open archive that complains later.
    document.save(archive := io.BytesIO())
    path.write_bytes(archive.getvalue())


def _fill(cell: Any, text: str, is_bold: bool = False) -> None:
    paragraph = cell.paragraphs[0]
    paragraph.add_run(text).bold = is_bold
    paragraph.paragraph_format.space_before = paragraph.paragraph_format.space_after = Pt(1)
    paragraph.paragraph_format.line_spacing = 1
    paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER


def _rule(row: Any, side: str) -> None:
    """python-docx has no call for borders, so they are written as XML."""
    for cell in row._tr.tc_lst:
        borders = OxmlElement("w:tcBorders")
        borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))
        cell.get_or_add_tcPr().append(borders)


def _set_widths(document: Any, grid: Any, widths: list[float]) -> None:
    """A table that is too wide for the page turns the page, and then shrinks."""
    page = document.sections[0]
    page.left_margin = page.right_margin = Inches(0.9)
    if sum(widths) > page.page_width.inches - 1.8:
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    # Labels may wrap, but numbers must not. So the first column gives way, and then the type.
    room = page.page_width.inches - 1.8
    widths[0] = min(widths[0], max(room - sum(widths[1:]), _NARROWEST_LABEL))
    shrink = min(1, room / sum(widths))
    document.styles["Normal"].font.size = Pt(int(2 * _SIZE * shrink**1.5) / 2)
    grid.autofit = False
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = Inches(width * shrink)
        for cell in column.cells[1:]:
            cell.width = column.width
