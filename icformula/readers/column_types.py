"""Rows to a typed table. pandas parses the plain numbers, and `cells` examines all the rest.

Notes
-----
A column keeps the numbers that pandas gave it only where `cells` would give the same. Any other
column is read again as text. So the first rows decide the speed, but never the result.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from icformula.readers import cells, headers
from icformula.readers.numerals import fitting_marks, is_number, tidy
from icformula.readers.options import ReadOptions
from icformula.readers.parsers import as_text, find_columns, parse_blocks, parse_file
from icformula.readers.rows import Rows
from icformula.readers.screens import screen
from icformula.tables.columns import ROW_NAMES


def parse_table(rows: Rows, options: ReadOptions, expects_point: bool) -> pd.DataFrame:
    rows, header, source = headers.find_header(rows, options)
    names = headers.rename(header, options)
    if not names[0] and any(row[0].strip() for row in rows.sample):
        names[0] = ROW_NAMES
    columns, evidence, parsed = _read_columns(rows, names, options, expects_point)
    headers.refuse_repeated_header(columns, header, rows)
    kept = headers.name_columns(names, columns, source)
    table = {name: columns[position] for position, name in kept.items()}
    text = {name: column for name, column in table.items() if column.dtype.kind == "O"}
    headers.warn_of_summary(text.values(), rows)
    options.check_columns(list(table))
    typed = _type_text(evidence | text, rows, options, expects_point)
    changed = {name: typed[name] for name in text}
    for name in table.keys() - text.keys():
        if options.missing_codes(name):
            changed[name] = cells.blank_codes(table[name], name, options)
    if parsed is None or len(kept) < len(names) or len(changed) > 20:
        # pandas warns of over 100 columns of numbers in separate arrays, and a copy joins them.
        return pd.DataFrame(table | changed, copy=len(table) > 100)
    parsed.columns = list(table)
    for name, column in changed.items():
        parsed[name] = column
    return parsed


def _type_text(
    text: dict[str, pd.Series], rows: Rows, options: ReadOptions, expects_point: bool
) -> dict[str, pd.Series]:
    typed, examined = {}, []
    for name, column in text.items():
        missing = cells.missing_words(name, options)
        screened = screen(column, missing, options.date_order)
        if screened is None:
            examined.append(cells.gather(name, column, missing, rows.numbers, rows.noun))
        else:
            typed[name] = column if name in options.text_columns else screened
    return typed | cells.type_columns(examined, options, expects_point)


def _read_columns(
    rows: Rows, names: list[str], options: ReadOptions, expects_point: bool
) -> tuple[dict[int, pd.Series], dict[str, pd.Series], pd.DataFrame | None]:
    """Each column as numbers or as text, and the first cells of one that shows the decimal mark.

    Last comes pandas' own table, if it holds those numbers. Using it saves a copy.
    """
    first_cells = list(zip(*rows.sample, strict=True))
    spellings = {cell: tidy(cell) for cell in {"", "NA"}.union(*first_cells)}
    missing = [cells.missing_words(name, options, is_text=not name) for name in names]
    words = {each: _na_words(spellings, each) for each in set(missing)}
    seen = [{spellings[cell] for cell in first_cells[p]} - m for p, m in enumerate(missing)]
    marks = {position: fitting_marks(values) for position, values in enumerate(seen)}
    numeric = {p for p in marks if marks[p] and _may_be_parsed(names[p], seen[p], options)}
    mark = options.decimal or next((fit for fit in marks.values() if len(fit) == 1), ".")
    na_words = {position: words[each] for position, each in enumerate(missing)}
    like_numbers = [p for p in marks.keys() - numeric if marks[p] or cells.are_booleans(seen[p])]
    parsed = parse_file(rows, na_words, numeric, like_numbers, mark)
    if parsed is None:
        columns = parse_blocks(rows, na_words, numeric, mark)
    else:
        columns = dict(parsed.items())
        columns |= as_text(rows, {p: columns[p] for p in marks.keys() - numeric}, na_words)

    def read_as_text(positions: set[int]) -> None:
        columns.update(parse_blocks(rows, {p: na_words[p] for p in positions}))
        numeric.difference_update(positions)

    to_reread = {position for position in numeric if not _are_plain_numbers(columns[position])}
    if mark == ",":  # Some versions of pandas accept a point even then.
        to_reread |= numeric & find_columns(rows, ".")
    elif digits_only := {p for p in numeric if all(map(str.isdigit, seen[p]))}:
        to_reread |= digits_only & find_columns(rows)
    read_as_text(to_reread)
    if proofs := [position for position in numeric if marks[position] == mark]:
        return columns, {names[min(proofs)]: pd.Series(first_cells[min(proofs)])}, parsed
    # Only a column of numbers that pandas could not read can speak for a decimal comma.
    unread = [p for p in marks.keys() - numeric if marks[p]]
    settled = options.decimal or (
        expects_point
        and mark == "."
        and not any(_shows_comma(columns[p], missing[p]) for p in unread)
    )
    if numeric and not settled:
        read_as_text(numeric & find_columns(rows, mark))
    return columns, {}, parsed


def _na_words(spellings: dict[str, str], missing: frozenset[str]) -> set[str]:
    """The missing cells that pandas may look for. It would match a number by its value."""
    return {
        cell
        for cell, word in spellings.items()
        if word in missing and not is_number(word.replace("_", ""))
    }


def _may_be_parsed(name: str, seen: set[str], options: ReadOptions) -> bool:
    if not name or name in options.text_columns or cells.are_identifiers(seen):
        return False
    # A missing code such as 9,9 or Inf is found by its spelling.
    codes = [str(code) for code in options.missing_codes(name)]
    return not any(is_number(tidy(code)) and not cells.PLAIN_CODE.fullmatch(code) for code in codes)


def _are_plain_numbers(column: pd.Series) -> bool:
    """Numbers with 16 digits or more may be identifiers."""
    if column.dtype.kind not in "if":
        return False
    ends = (extreme.reduce(column.to_numpy()) for extreme in (np.fmin, np.fmax))
    return not any(1e15 <= abs(float(end)) < np.inf for end in ends)


def _shows_comma(column: pd.Series, missing: frozenset[str]) -> bool:
    with_comma = column.str.contains(",", regex=False, na=False).any()
    return with_comma and "," in fitting_marks(set(map(tidy, column.dropna().unique())) - missing)
