"""Finding the table among the rows: its title, its header and its rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from icformula.errors import ArgumentError, FileError, name_rows, quote, warn
from icformula.readers.cells import MISSING
from icformula.readers.numerals import is_number, tidy
from icformula.readers.options import ReadOptions
from icformula.readers.rows import Rows
from icformula.tables.columns import ROW_NAMES
from icformula.tables.dates import looks_like_date

_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|mean|average|summe|gesamt|totaa?le?|合计|合計):?", re.IGNORECASE
)


def find_header(rows: Rows, options: ReadOptions) -> tuple[Rows, list[str], str]:
    """The rows of data, the header's cell for each of their columns, and where the header is."""
    if not len(rows):
        raise FileError("It is empty. Export the table again.")
    if isinstance(options.names, list):
        header, start, source = options.names, 0, "names="
    else:
        sample = rows.sample
        if _has_row_names(rows):
            sample = [["", *sample[0]], *sample[1:]]
        start = _count_titles(sample) + 1
        header = [tidy(cell) for cell in sample[start - 1]]
        source = f"{rows.noun} {rows.numbers[start - 1]}"
        if options.names is None:
            _refuse_data_as_header(header, rows.numbers[start - 1], rows.noun)
    rows = rows[start:]
    if not len(rows):
        raise FileError(f"It has a header on {source}, but no rows below it.")
    width = _check_widths(rows, header, source)
    return rows, [*header, *[""] * width][:width], source


def _has_row_names(rows: Rows) -> bool:
    """R's write.table starts each row with a quoted name, and gives that column no header."""
    below = rows.sample[1:]
    return (
        any(row[-1].strip() for row in below)
        and len({row[0] for row in below if row[0].isdigit()}) == len(below)
        and bool((rows.widths[1:] == rows.widths[0] + 1).all())
        and bool((rows.first_bytes == ord('"')).all())
    )


def _filled(row: list[str]) -> set[int]:
    return {position for position, cell in enumerate(row) if cell.strip()}


def _count_titles(rows: list[list[str]]) -> int:
    """How many leading rows are too sparse to name the columns: titles and export details."""
    filled = [_filled(row) for row in rows]
    # Not the fullest row, which may be a ragged one.
    full = sorted(filled, key=len)[len(filled) * 3 // 4]
    for count, (row, used) in enumerate(zip(rows, filled, strict=False)):
        lacks_only_row_names = full - used == {min(full)}
        if len(used) >= len(full) or lacks_only_row_names or is_number(row[min(used)].strip()):
            return count
        if len(used) > (2 if len(full) > 3 else 1) and not row[0].startswith("#"):
            return count
    return 0


def _refuse_data_as_header(header: list[str], number: int, noun: str) -> None:
    values = [cell for cell in header if is_number(cell) or looks_like_date(cell)]
    values = [cell for cell in values if not cell.isalpha()]  # "inf" may well name a column
    if values:
        raise FileError(
            f"The header should be {noun} {number}, but that holds {quote(values, 3)}, which looks "
            "like data. If there is no header, name the columns with names=[...]. If it is a "
            f"title, pass skip_lines=[{number}]. If it is the header, pass names={{}}."
        )


def _check_widths(rows: Rows, header: list[str], source: str) -> int:
    widths, numbers, noun = rows.widths, rows.numbers, rows.noun
    named = max(_filled(header), default=0) + 1
    usual = int(widths[0] if np.ptp(widths) == 0 else np.bincount(widths).argmax())
    # Separators may trail, but alike on every row: one more on a single row is a shifted cell.
    trailing = usual >= named and not any(
        "".join(row[len(header) :]).strip() for row in rows.sample
    )
    expected = usual if trailing and np.mean(widths == usual) > 0.5 else len(header)
    ragged = widths != expected
    if ragged.any():
        first = int(ragged.argmax())
        cure = f"or leave out what is not data, as in skip_lines=[{numbers[first]}]"
        if ragged.all():
            cure = "leave out titles with skip_lines=[...], or pass the right sep= or names="
        elif len(header) == 1 and " " in header[0]:
            cure = "or pass sep=' ' if spaces part the cells"
        if (widths == expected + 1).all():
            cure += f". If each row starts with its number, add a name for that to {source}"
        if rows.sep in " \x1f":
            cure += ". Put quotation marks around a cell that holds a space, and NA in an empty one"
        raise FileError(
            f"Rows should have {expected} cells, going by {source}, but "
            f"{name_rows(ragged, numbers, noun + 's')} do not: {noun} {numbers[first]} has "
            f"{widths[first]}. Look for a lost cell or an unquoted separator, {cure}."
        )
    return expected


def refuse_repeated_header(columns: Mapping[int, pd.Series], header: list[str], rows: Rows) -> None:
    repeats = np.ones(len(rows), dtype=bool)
    # Columns of numbers come first, since they soon rule out every row.
    for position in sorted(columns, key=lambda position: columns[position].dtype.kind == "O"):
        name, column = header[position], columns[position]
        if column.dtype.kind == "O":
            same = column.str.strip() == name
        else:
            same = column == pd.to_numeric(name, errors="coerce")
        repeats &= (same | column.isna() if name in MISSING else same).to_numpy()
        if not repeats.any():
            return
    lines, noun = rows.numbers[repeats].tolist(), rows.noun
    raise FileError(
        f"The header comes again on {noun} {lines[0]}, as when files are joined. Leave it out "
        f"with skip_lines={lines[:50]}."
    )


def rename(header: list[str], options: ReadOptions) -> list[str]:
    header = list(header)
    for position, name in (options.names if isinstance(options.names, dict) else {}).items():
        if position > len(header):
            raise ArgumentError(f"names= renames column {position}, but there are {len(header)}.")
        header[position - 1] = name
    return header


def name_columns(
    header: list[str], columns: Mapping[int, pd.Series], source: str
) -> dict[int, str]:
    """Each column's name by position. A column with no name and no data is left out."""
    names = {p: name for p, name in enumerate(header) if name or columns[p].str.cat().strip()}
    first = min(names)
    names[first] = names[first] or ROW_NAMES
    counts = Counter(names.values())
    for position, name in reversed(names.items()):
        if not name or counts[name] > 1:
            problem = f"repeats the name '{name}'" if name else "holds data but has no name"
            raise FileError(
                f"Column {position + 1} {problem} in {source}. Name it, as in "
                f"names={{{position + 1}: '{name or 'column'}_{position + 1}'}}. If that is not "
                "the header, leave it out with skip_lines=[...]."
            )
    return names


def warn_of_summary(columns: Iterable[pd.Series], rows: Rows) -> None:
    number, noun = rows.numbers[-1], rows.noun
    for column in columns:
        cell = str(column.iloc[-1])
        if _SUMMARY.fullmatch(cell.strip()) and (column == cell).sum() == 1:
            warn(
                f"The last {noun}, {number}, says '{cell.strip()}' and looks like a summary, but "
                f"was kept as data. Leave it out with skip_lines=[{number}]."
            )
            return
