"""Delimited text to rows of cells."""

from __future__ import annotations

import csv
import re
from collections import Counter
from itertools import islice

from icformula.data.layout import Grid
from icformula.data.options import ReadOptions
from icformula.errors import FileError, quote, warn

_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_SAMPLE_LINES = 500


def split_text(text: str, options: ReadOptions) -> Grid:
    lines = text.split("\n")
    for number in options.skip_lines:
        if number <= len(lines):
            lines[number - 1] = ""
    declared = _SEP_LINE.fullmatch(lines[0])
    if declared:
        lines[0] = ""
    sep = options.sep or (declared[1] if declared else _find_separator(lines))
    if sep == " ":
        lines = [line.strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=sep, skipinitialspace=True)
    rows, numbers, done = [], [], 0
    try:
        for row in reader:
            if reader.line_num > done + 1:
                _check_quotes(lines[done : reader.line_num], done + 1, sep, len(row))
            if "".join(row).strip():
                rows.append(row)
                numbers.append(done + 1)
            done = reader.line_num
    except csv.Error:
        raise _unclosed_quote(done + 1) from None
    if options.names is None or isinstance(options.names, dict):
        _make_room_for_row_names(rows, numbers, lines)
    return Grid(rows, numbers, "line", expects_point=sep == ",")


def _find_separator(lines: list[str]) -> str:
    """The separator that cuts the most lines into the same number of cells."""
    sample = list(islice((line for line in lines if line.strip()), _SAMPLE_LINES))
    agreeing = {sep: _count_agreeing(sample, sep) for sep in ",;\t|"}
    most = max(agreeing.values())
    if most == 0:
        # The quoted header of R's write.table is a cell short.
        spaced = sample[1:] if sample and sample[0].startswith('"') else sample
        return " " if 1 < len(spaced) == _count_agreeing(spaced, " ") else ","
    best = [sep for sep, count in agreeing.items() if count == most]
    if len(best) > 1:
        raise FileError(
            f"Cells could be separated by {' or '.join(map(repr, best))}, as in line "
            f"{lines.index(sample[-1]) + 1}: {quote([sample[-1][:80]])}. Say which, as in "
            f"sep={best[-1]!r}."
        )
    return best[0]


def _count_agreeing(sample: list[str], sep: str) -> int:
    # Line by line, so that one stray quote cannot hide the rest.
    cut = (
        csv.reader([line.strip(" ")[:100_000]], delimiter=sep, skipinitialspace=True)
        for line in sample
    )
    widths = Counter(len(next(reader)) for reader in cut)
    return max((count for width, count in widths.items() if width > 1), default=0)


def _check_quotes(lines: list[str], first: int, sep: str, width: int) -> None:
    """A stray quotation mark swallows the rows below it into one cell."""
    if sum(line.count('"') for line in lines) % 2:
        raise _unclosed_quote(first)
    if width > 1 and all(line.count(sep) >= width - 1 for line in lines if line):
        warn(
            f"Lines {first} to {first + len(lines) - 1} were read as one row, since quotation "
            "marks join them, but each looks like a row. If they are, remove the marks."
        )


def _unclosed_quote(line: int) -> FileError:
    return FileError(
        f"A quotation mark on line {line} is never closed, and would swallow the rows below it. "
        f"Correct the line, or leave it out with skip_lines=[{line}]."
    )


def _make_room_for_row_names(rows: list[list[str]], numbers: list[int], lines: list[str]) -> None:
    """R's write.table starts each row with a quoted name, and gives that column no header."""
    if (
        len(rows) > 1
        and all(len(row) == len(rows[0]) + 1 for row in rows[1:])
        and all(lines[number - 1].startswith('"') for number in numbers)
        and any(row[-1].strip() for row in rows[1:])
        and len({row[0] for row in rows[1:]}) == len(rows) - 1
        and all(row[0].isdigit() for row in rows[1:])
    ):
        rows[0].insert(0, "")
