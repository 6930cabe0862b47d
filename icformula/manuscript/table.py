"""A finished table, and the formats in which it goes into a manuscript."""

from __future__ import annotations

import html
import os
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from icformula.errors import ArgumentError
from icformula.presentation.numbers import as_spreadsheet_text
from icformula.utils.files import replacing

Destination = str | os.PathLike[str]

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")
_MARKDOWN = re.compile(r"[\\`*_\[\]|$~^@]|<(?![\d\s=])|&(?=#?\w+;)")
# At the start of a paragraph, these would open a quotation, heading, list, rule or Pandoc caption.
_MARKDOWN_BLOCK = re.compile(
    r"^(?=[>#+\-=:%(])|^(?:\d+|[a-z]|[ivxlcdm]+)(?=[.)](?: |$))|^table(?=:)", re.IGNORECASE
)


@dataclass(frozen=True)
class Row:
    label: str
    cells: Sequence[str]
    is_indented: bool = False


class ManuscriptTable:
    """The result of :func:`regression_table`, :func:`cohort_table` or :func:`scan_table`.

    Each ``to_`` method that gives text returns it, and also writes it if it gets a path. Names from
    the data stay plain text in every format. In LaTeX, scripts other than Latin and Greek may need
    XeLaTeX.

    Attributes
    ----------
    data : pandas.DataFrame
        The numbers behind the cells, unrounded.
    caption : str
    notes : list of str
        The footnotes. Both they and the caption can be changed.
    """

    def __init__(
        self,
        columns: Sequence[tuple[str, str]],
        rows: Sequence[Row],
        notes: Sequence[str],
        data: pd.DataFrame,
        caption: str,
    ) -> None:
        self._columns, self._rows = columns, rows  # each column has a title and a subtitle
        self.notes, self.data, self.caption = list(notes), data, caption

    def __repr__(self) -> str:
        notes = "\n".join(textwrap.fill(note, 100) for note in self._notes(str))
        table = "\n".join(line.rstrip() for line in self.to_frame().to_string().splitlines())
        return "\n\n".join(filter(None, [self.caption, table, notes]))

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_frame(self) -> pd.DataFrame:
        """The cells as text. Levels are indented by two spaces."""
        return self._escaped(str, "  ")

    def to_markdown(self, path: Destination | None = None) -> str:
        """A pipe table, as GitHub, Pandoc and Quarto read it."""

        def escape(text: str) -> str:
            return _MARKDOWN.sub(r"\\\g<0>", text)

        table = self._flat(escape, "&emsp;").to_markdown(
            disable_numparse=True, colalign=["left"] + ["right"] * len(self._columns)
        )
        # Spaces at the ends would undo the bold type, or make a note a block of code.
        caption = escape(_clean(self.caption)).strip()
        notes = [_MARKDOWN_BLOCK.sub(r"\g<0>\\", note.strip()) for note in self._notes(escape)]
        parts = [caption and f"**{caption}**", table, *notes]
        return _deliver("\n\n".join(filter(None, parts)), path)

    def to_latex(self, path: Destination | None = None, *, label: str | None = None) -> str:
        """A ``table`` environment for the booktabs and graphicx packages, with a `label`."""
        from pylatexenc.latexencode import unicode_to_latex

        def escape(text: str) -> str:
            text = unicode_to_latex(text, unknown_char_warning=False)
            text = re.sub(r"-(?=-)", "-{}", text).replace("|", r"\textbar{}")
            text = re.sub(r"(?<=[!?])(?=`)", "{}", text)  # These would become Spanish marks.
            is_argument = text.lstrip().startswith(("[", "*"))  # of the \\ that ends the row above
            return f"{{}}{text}" if is_argument else text

        layout = {"column_format": "l" + "r" * len(self._columns), "multicol_align": "c"}
        tabular = self._escaped(escape, r"\quad ").style.to_latex(hrules=True, **layout)
        lines = [r"\begin{table}[htbp]", r"\centering\footnotesize\setlength{\tabcolsep}{4pt}"]
        lines += [rf"\caption{{{escape(_clean(self.caption))}}}"] if self.caption else []
        lines += [rf"\label{{{label}}}"] if label else []
        # With graphicx, a wide table shrinks to the line. Without it, it juts out on both sides.
        lines += [r"\providecommand{\resizebox}[3]{\makebox[\linewidth]{#3}}"]
        lines += [r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"]
        lines += [tabular.rstrip() + "}", r"\par\smallskip\raggedright"]
        lines += [rf"{note}\par" for note in self._notes(escape)]
        return _deliver("\n".join([*lines, r"\end{table}"]), path)

    def to_html(self, path: Destination | None = None) -> str:
        """A fragment of HTML, in ASCII so that it needs no declared encoding."""

        def escape(text: str) -> str:
            # Notebooks would typeset a name between dollar signs.
            text = html.escape(text).encode("ascii", "xmlcharrefreplace").decode()
            return text.replace("$", "<span>$</span>")

        rule = "1px solid currentColor"
        styles = {
            "": f"border-collapse: collapse; border-top: {rule}; border-bottom: {rule}",
            "thead": f"border-bottom: {rule}",
            "th": "padding: 2px 10px; font-weight: normal; text-align: left",
            "thead th": "font-weight: bold; text-align: center",
            "td": "padding: 2px 10px; text-align: center; white-space: nowrap",
        }
        styler = self._escaped(escape, "&emsp;").style.set_uuid("icformula")
        styler.set_table_styles([{"selector": k, "props": v} for k, v in styles.items()])
        table = styler.to_html(caption=escape(_clean(self.caption)) or None)
        notes = "<br>\n".join(self._notes(escape))
        return _deliver(f"{table}<p><small>{notes}</small></p>" if notes else table, path)

    def to_csv(self, path: Destination | None = None) -> str:
        """The cells, without the notes. A cell that a spreadsheet would run gets an apostrophe."""
        text = self._flat(as_spreadsheet_text, "").to_csv(lineterminator="\n").rstrip("\n")
        return _deliver(text, path, "utf-8-sig")  # Excel needs the mark to recognise UTF-8

    def to_docx(self, path: Destination) -> None:
        """Write a Word document. This needs the ``word`` extra, which installs python-docx."""
        from icformula.manuscript.word import write_document

        indented = [row.is_indented for row in self._rows]
        with replacing(path) as temporary:
            table, caption = self._escaped(str, ""), _clean(self.caption)
            write_document(table, indented, caption, self._notes(str), temporary)

    def save(self, path: Destination) -> None:
        """Write the format that the name ends in: .md, .tex, .html, .csv or .docx."""
        writers: dict[str, Callable[[Destination], object]] = {
            ".md": self.to_markdown,
            ".tex": self.to_latex,
            ".html": self.to_html,
            ".csv": self.to_csv,
            ".docx": self.to_docx,
        }
        if (suffix := Path(path).suffix.lower()) not in writers:
            raise ArgumentError(f"The name '{path}' must end in one of {', '.join(writers)}.")
        writers[suffix](path)

    def _escaped(self, escape: Callable[[str], str], indent: str) -> pd.DataFrame:
        def text(cell: str) -> str:
            return escape(_clean(cell))

        return pd.DataFrame(
            [list(map(text, row.cells)) for row in self._rows],
            [indent * row.is_indented + text(row.label) for row in self._rows],
            pd.MultiIndex.from_tuples([tuple(map(text, column)) for column in self._columns]),
            dtype=object,
        )

    def _flat(self, escape: Callable[[str], str], indent: str) -> pd.DataFrame:
        """With one line of column titles."""
        titles = [escape(_clean(": ".join(filter(None, column)))) for column in self._columns]
        return self._escaped(escape, indent).set_axis(titles, axis=1)

    def _notes(self, escape: Callable[[str], str]) -> list[str]:
        return [escape(_clean(note)) for note in self.notes]


def _clean(text: str) -> str:
    """A line break would end a row, and Word refuses other control characters."""
    return _CONTROLS.sub(" ", text)


def _deliver(text: str, path: Destination | None, encoding: str = "utf-8") -> str:
    if path is not None:
        with replacing(path) as temporary:
            temporary.write_text(f"{text}\n", encoding=encoding)
    return f"{text}\n"
