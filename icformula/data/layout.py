"""Finding the table in a grid of cells: its title, its header and its rows."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from icformula.data.columns import ROW_NAMES
from icformula.data.dates import looks_like_date
from icformula.data.numerals import is_number, tidy
from icformula.data.options import ReadOptions
from icformula.errors import ArgumentError, FileError, name_rows, quote, warn

_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|mean|average|summe|gesamt|totaa?le?|合计|合計):?", re.IGNORECASE
)
_SAMPLE_ROWS = 500


@dataclass(frozen=True)
class Grid:
    """The rows of a file that are not blank, with their numbers as an editor shows them."""

    rows: list[list[str]]
    numbers: list[int]
    noun: str
    expects_point: bool


def find_table(
    grid: Grid, options: ReadOptions
) -> tuple[dict[str, NDArray[np.object_]], list[int]]:
    """Each column's cells by name, and the number of each row."""
    if not grid.rows:
        raise FileError("It is empty. Export the table again.")
    if isinstance(options.names, list):
        header, start = options.names, 0
    else:
        start = _count_titles(grid.rows) + 1
        header = [tidy(cell) for cell in grid.rows[start - 1]]
        if options.names is None:
            _refuse_data_as_header(header, grid.numbers[start - 1], grid.noun)
    rows, numbers = grid.rows[start:], grid.numbers[start:]
    if not rows:
        raise FileError(f"It has a header on {grid.noun} {grid.numbers[-1]}, but no rows below it.")
    source = f"{grid.noun} {grid.numbers[start - 1]}" if start else "names="
    cells = _as_rectangle(rows, numbers, header, source, grid.noun)
    header = [*header, *[""] * cells.shape[1]][: cells.shape[1]]
    _refuse_repeated_header(cells, header, numbers, grid.noun)
    names = _name_columns(header, cells, options, source)
    _warn_of_summary(rows, numbers[-1], grid.noun)
    return {name: cells[:, position] for position, name in names.items()}, numbers


def _filled(row: list[str]) -> set[int]:
    return {position for position, cell in enumerate(row) if cell.strip()}


def _count_titles(rows: list[list[str]]) -> int:
    """How many leading rows are too sparse to name the columns: titles and export details."""
    filled = [_filled(row) for row in rows[:_SAMPLE_ROWS]]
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


def _as_rectangle(
    rows: list[list[str]], numbers: list[int], header: list[str], source: str, noun: str
) -> NDArray[np.object_]:
    widths = np.fromiter(map(len, rows), dtype=int, count=len(rows))
    named = max(_filled(header), default=0) + 1
    usual = int(np.bincount(widths).argmax())
    # Separators may trail, but alike on every row: one more on a single row is a shifted cell.
    trailing = usual >= named and not any("".join(row[len(header) :]).strip() for row in rows)
    expected = usual if trailing and np.mean(widths == usual) > 0.5 else len(header)
    ragged = widths != expected
    if ragged.any():
        first = int(ragged.argmax())
        cure = f"or leave out what is not data, as in skip_lines=[{numbers[first]}]"
        if ragged.all():
            cure = "leave out titles with skip_lines=[...], or pass the right sep= or names="
        raise FileError(
            f"Rows should have {expected} cells, going by {source}, but "
            f"{name_rows(ragged, numbers, noun + 's')} do not: {noun} {numbers[first]} has "
            f"{widths[first]}. Look for a lost cell or an unquoted separator, {cure}."
        )
    return np.array(rows, dtype=object)


def _refuse_repeated_header(
    cells: NDArray[np.object_], header: list[str], numbers: list[int], noun: str
) -> None:
    repeats = (cells == np.array(header, dtype=object)).all(axis=1)
    if repeats.any():
        lines = [numbers[position] for position in np.flatnonzero(repeats)]
        raise FileError(
            f"The header comes again on {noun} {lines[0]}, as when files are joined. Leave it out "
            f"with skip_lines={lines[:50]}."
        )


def _name_columns(
    header: list[str], cells: NDArray[np.object_], options: ReadOptions, source: str
) -> dict[int, str]:
    header = list(header)
    for position, name in (options.names if isinstance(options.names, dict) else {}).items():
        if position > len(header):
            raise ArgumentError(f"names= renames column {position}, but there are {len(header)}.")
        header[position - 1] = name
    names = {p: name for p, name in enumerate(header) if name or "".join(cells[:, p]).strip()}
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


def _warn_of_summary(rows: list[list[str]], number: int, noun: str) -> None:
    for position, cell in enumerate(rows[-1]):
        if _SUMMARY.fullmatch(cell.strip()) and all(row[position] != cell for row in rows[:-1]):
            warn(
                f"The last {noun}, {number}, says '{cell.strip()}' and looks like a summary, but "
                f"was kept as data. Leave it out with skip_lines=[{number}]."
            )
            return
