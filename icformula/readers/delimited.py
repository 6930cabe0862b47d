"""Delimited text: its separator, the lines to leave out, and its quotation marks."""

from __future__ import annotations

import codecs
import io
import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from icformula.errors import FileError, quote, warn
from icformula.readers.column_types import parse_table
from icformula.readers.decoding import as_utf8
from icformula.readers.formats import PlainFile
from icformula.readers.numerals import is_number
from icformula.readers.options import ReadOptions
from icformula.readers.rows import QUOTED, WINDOW, Rows, find_rows, unclosed_quote
from icformula.tables.dates import looks_like_date

_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
# A quotation mark inside a quoted cell is doubled in CSV, but follows a backslash in write.table.
_DOUBLED, _ESCAPED = r'"[^"]*+(?:""[^"]*+)*+"', r'"[^"\\]*+(?:\\"?+[^"\\]*+)*+"'
_ANY_QUOTED_CELL = re.compile(rf"(?<![^ ,;\t|\n])(?:{_ESCAPED}|{_DOUBLED})(?![^ ,;\t|\n])")
_SAMPLE_LINES, _SAMPLE_BYTES = 500, 1_000_000
_LARGE = 1_000_000  # bytes. pandas gains nothing from opening a smaller file itself.


def read_text(stored: bytes, file: PlainFile | None, options: ReadOptions) -> pd.DataFrame:
    content = as_utf8(stored, options.encoding)
    # pandas can open the file itself if at most its byte-order mark and line ends differ.
    has_mark = stored.startswith(codecs.BOM_UTF8)
    is_verbatim = content is stored or (has_mark and len(stored) == len(content) + 3)
    if b"\r" in content and _has_lone_return(content):
        content, is_verbatim = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n"), False
    content = content.replace(b"\r", b"") if b"\r" in content else content
    whole = content if content.endswith(b"\n") else content + b"\n"
    content = _empty_lines(whole, options.skip_lines)
    if declared := _SEP_LINE.match(content[: content.index(b"\n") + 1].decode()):
        content = _empty_lines(content, frozenset([1]))
    sep = options.sep or (declared[1] if declared else find_separator(content))
    if b"\\" in content and b'\\"' in content:
        content = _double_escaped_quotes(content, sep)
    if sep == " ":
        content = _name_row_numbers(content) if options.names is None else content
        content = b"\n".join(line.strip() for line in content.split(b"\n"))
    if not sep.isascii() or (sep == " " and b"  " in content):
        # The parser wants exactly one byte between two cells.
        mark, gap = re.escape(sep), " +" if sep == " " else re.escape(sep)
        cell = re.compile(rf"(?<![^{mark}\n])( *+{QUOTED})|{gap}")
        content, sep = cell.sub(lambda match: match[1] or "\x1f", content.decode()).encode(), "\x1f"
    rows = find_rows(content, sep, "line")
    _check_quotes(rows)
    if is_verbatim and content is whole and len(content) > _LARGE:
        rows = replace(rows, file=file)
    return parse_table(rows.without_blanks(), options, expects_point=sep == ",")


def _has_lone_return(content: bytes) -> bool:
    """Whether a line ends as on an old Mac. If none does, line ends are quicker to convert."""
    data = np.frombuffer(content, np.uint8)
    windows = (data[start : start + WINDOW + 1] for start in range(0, len(data), WINDOW))
    return any(((part[:-1] == ord("\r")) & (part[1:] != ord("\n"))).any() for part in windows)


def _empty_lines(content: bytes, numbers: frozenset[int]) -> bytes:
    """Lines are emptied rather than removed, so that the others keep their numbers."""
    if not numbers:
        return content
    lines = content.split(b"\n", min(max(numbers), len(content)))
    return b"\n".join(b"" if number in numbers else line for number, line in enumerate(lines, 1))


def _double_escaped_quotes(content: bytes, sep: str) -> bytes:
    """A cell may also end in a backslash. The right reading leaves no mark outside the cells."""
    text, mark = content.decode(), re.escape(sep)
    start, end = rf"(?<![^{mark}\n]) *+", rf"(?= *[{mark}\n])"
    if '"' not in re.sub(start + _DOUBLED + end, "", text):
        return content
    if '"' not in re.sub(start + _ESCAPED + end, "", text):
        return content.replace(b'\\"', b'""')
    for cell in re.finditer(rf"{start}{_DOUBLED}{end}|{start}({_DOUBLED})", text):
        if '\\"' in (cell[1] or ""):
            line = text.count("\n", 0, cell.start()) + 1
            raise FileError(
                f'It is unclear whether \\" on line {line} ends a cell. Write the file again with '
                'the quotation marks inside cells doubled, as by qmethod="double" in R.'
            )
    return content


def _name_row_numbers(content: bytes) -> bytes:
    """R and pandas print a number before each row, and leave the header blank above it."""
    header, *rows = [line for line in content.split(b"\n") if line.strip()] or [b""]
    indent, width = len(header) - len(header.lstrip()), len(header.split()) + 1
    numbers = (re.match(rb" *\d+ ", row[:indent]) and len(row.split()) == width for row in rows)
    if rows and all(numbers):
        return content.replace(header, b'""' + header, 1)
    return content


def find_separator(content: bytes) -> str:
    """The separator that cuts the most lines into the same number of cells."""
    sample, last, size = [], 0, 0
    for number, raw in enumerate(io.BytesIO(content), 1):
        if (line := raw.decode().strip(" \n")).strip():
            sample.append(line)
            last, size = number, size + len(line)
        # Fewer lines are enough if they are very long.
        if len(sample) == _SAMPLE_LINES or (size > _SAMPLE_BYTES and len(sample) > 100):
            break
    lines = _ANY_QUOTED_CELL.sub("text", "\n".join(sample)).split("\n")
    agreeing = {sep: _count_agreeing(lines, sep) for sep in ",;\t|"}
    most = max(agreeing.values())
    # Commas that all stand inside numbers are decimal marks, if spaces part the cells.
    with_comma = (word for line in lines for word in line.split() if "," in word)
    only_decimal = most == agreeing[","] and all(is_number(w) and w[-1] != "," for w in with_comma)
    if (most == 0 or only_decimal) and _is_spaced(lines):
        return " "
    if most == 0:
        return ","
    best = [sep for sep, count in agreeing.items() if count == most]
    if len(best) > 1:
        raise FileError(
            f"Cells could be separated by {' or '.join(map(repr, best))}, as in line {last}: "
            f"{quote([sample[-1][:80]])}. Say which, as in sep={best[-1]!r}."
        )
    return best[0]


def _is_spaced(sample: list[str]) -> bool:
    """Whether spaces part the cells. If lines disagree, an error about them will follow."""
    lines = [re.sub(QUOTED, "text", line).split() for line in sample]
    if len(lines) > 1 and len(lines[0]) > 1:
        return 2 * sum(len(cells) > 1 for cells in lines[1:]) >= len(lines) - 1
    # The first line is a title, or the name of the only column.
    has_numbers = (sum(map(is_number, cells)) > 1 for cells in lines)
    dates = map(looks_like_date, sample)
    return 2 * sum(a and not b for a, b in zip(has_numbers, dates, strict=True)) >= len(lines) > 0


def _count_agreeing(sample: list[str], sep: str) -> int:
    # Line by line, so that one stray quote cannot hide the rest.
    cell = re.compile(rf"(?<![^{re.escape(sep)}]) *+{QUOTED}")
    parts = (line.rpartition('"') for line in sample if sep in line)
    counts = Counter((cell.sub("", head + mark) + tail).count(sep) for head, mark, tail in parts)
    return max((lines for count, lines in counts.items() if count), default=0)


def _check_quotes(rows: Rows) -> None:
    """A stray quotation mark swallows the rows below it into one cell."""
    for row in [*np.flatnonzero(np.diff(rows.numbers) > 1), -1]:
        lines, first, width = rows.line(row).split("\n"), rows.numbers[row], rows.widths[row]
        if len(lines) == 1:
            continue
        if sum(line.count('"') for line in lines) % 2:
            raise unclosed_quote(first)
        if width > 1 and all(line.count(rows.sep) >= width - 1 for line in lines if line):
            warn(
                f"Lines {first} to {first + len(lines) - 1} were read as one row, since quotation "
                "marks join them, but each looks like a row. If they are, remove the marks."
            )
