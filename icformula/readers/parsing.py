"""Rows to a typed table. pandas parses the plain numbers, and `cells` examines all the rest.

Notes
-----
A column keeps the numbers that pandas gave it only where `cells` would give the same. Any other
column is read again as text. So the first rows decide the speed, but never the result.
"""

from __future__ import annotations

import io
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from icformula.readers import cells, headers
from icformula.readers.numerals import fitting_marks, is_number, tidy
from icformula.readers.options import ReadOptions
from icformula.readers.rows import Rows, find_cell_ends

# Before version 3.1, pandas rounds correctly only when it is asked to.
_PANDAS = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2]))
_ROUNDING = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_MOST_THREADS = 4


def parse_table(rows: Rows, options: ReadOptions, expects_point: bool) -> pd.DataFrame:
    rows, header, source = headers.find_header(rows, options)
    names = headers.rename(header, options)
    columns, evidence = _read_columns(rows, names, options, expects_point)
    headers.refuse_repeated_header(columns, header, rows)
    kept = headers.name_columns(names, columns, source)
    text = {name: columns[p] for p, name in kept.items() if columns[p].dtype == object}
    headers.warn_of_summary(text.values(), rows)
    options.check_columns(list(kept.values()))
    examined = [
        cells.gather(name, raw, cells.missing_words(name, options), rows.numbers, rows.noun)
        for name, raw in (evidence | text).items()
    ]
    typed = cells.type_columns(examined, options, expects_point)
    return pd.DataFrame(
        {
            name: typed[name] if name in text else cells.blank_codes(columns[p], name, options)
            for p, name in kept.items()
        },
        copy=len(kept) > 100,  # pandas warns of more columns than this in separate arrays
    )


def _read_columns(
    rows: Rows, names: list[str], options: ReadOptions, expects_point: bool
) -> tuple[dict[int, NDArray[Any]], dict[str, NDArray[Any]]]:
    """Each column as numbers or as text, and the first cells of one that shows the decimal mark."""
    first_cells = np.array(rows.sample, dtype=object).T
    marks, na_words = {}, {}
    for position, name in enumerate(names):
        seen, missing = set(map(tidy, first_cells[position])), cells.missing_words(name, options)
        marks[position] = fitting_marks(seen - missing)
        if marks[position] and _may_be_parsed(name, options):
            na_words[position] = [w for w in (seen | {"", "NA"}) & missing if not is_number(w)]
    mark = options.decimal or next((fit for fit in marks.values() if len(fit) == 1), ".")
    columns = _parse(rows, range(len(names)), na_words, mark)
    # Some versions of pandas accept a point even when they are told to expect a comma.
    for position in _find_columns(rows, "." if mark == "," else "") & na_words.keys():
        columns.pop(position, None)
    columns |= _parse(rows, marks.keys() - columns.keys())
    numeric = {position for position in na_words if columns[position].dtype != object}
    if proofs := [position for position in numeric if marks[position] == mark]:
        return columns, {names[min(proofs)]: first_cells[min(proofs)]}
    settled = options.decimal or (
        expects_point
        and mark == "."
        and not any(_shows_comma(columns[p], names[p], options) for p in marks.keys() - numeric)
    )
    return columns | _parse(rows, [] if settled else numeric & _find_columns(rows, mark)), {}


def _may_be_parsed(name: str, options: ReadOptions) -> bool:
    """Whether the options allow it. A missing code such as 9,9 or Inf is found by its spelling."""
    codes = [str(code) for code in options.missing_codes(name)]
    spelt = any(is_number(tidy(code)) and not cells.PLAIN_CODE.fullmatch(code) for code in codes)
    return bool(name) and name not in options.text_columns and not spelt


def _shows_comma(column: NDArray[Any], name: str, options: ReadOptions) -> bool:
    return "," in "".join(column) and "," in fitting_marks(
        set(map(tidy, column)) - cells.missing_words(name, options)
    )


def _parse(
    rows: Rows,
    positions: Collection[int],
    na_words: Mapping[int, list[str]] | None = None,
    mark: str = ".",
) -> dict[int, NDArray[Any]]:
    """These columns as text, or as numbers if they have `na_words`.

    A column that should be numbers is left out of the result if it is not plainly so.
    """
    na_words = na_words or {}
    numbers = np.empty((len(na_words), len(rows)))
    columns = {p: np.empty(len(rows), dtype=object) for p in positions if p not in na_words}

    def parse(span: slice) -> pd.DataFrame:
        text = rows[span].text()
        return pd.read_csv(
            io.BytesIO(text),
            sep=rows.sep,
            decimal=mark,
            lineterminator="\n",
            header=None,
            usecols=sorted(positions) if len(positions) < rows.widths[0] else None,
            dtype=dict.fromkeys(columns, np.dtype(object)) or None,
            na_values=na_words,
            keep_default_na=False,
            skipinitialspace=b" " in text,
            skip_blank_lines=False,
            low_memory=False,
            **_ROUNDING,
        )

    def store(span: slice, block: pd.DataFrame) -> list[str]:
        assert block.shape == (len(rows[span]), len(positions))
        for position, column in columns.items():
            column[span] = block.pop(position).to_numpy()
        kinds = [dtype.kind for dtype in block.dtypes]
        parsed = np.isin(kinds, ["i", "f"])
        numbers[parsed, span] = (block if parsed.all() else block.loc[:, parsed]).to_numpy(float).T
        return kinds

    # pandas has a fixed cost for each column of a block, so a wide table needs larger blocks.
    spans = rows.spans(1 << 21, least_rows=2500) if positions else []
    stored = [
        store(span, block) for block, span in zip(_in_threads(parse, spans), spans, strict=True)
    ]
    kinds = [set(column) for column in zip(*stored, strict=True)]
    for position, values, kind in zip(na_words, numbers, kinds, strict=True):
        # Numbers with 16 digits or more may be identifiers.
        if kind <= {"i", "f"} and not any(
            1e15 <= abs(end.reduce(values)) < np.inf for end in (np.fmin, np.fmax)
        ):
            columns[position] = values if "f" in kind else values.astype(np.int64)
    return columns


def _in_threads(parse: Callable[[slice], Any], spans: list[slice]) -> Iterator[pd.DataFrame]:
    if len(spans) < 2:
        yield from map(parse, spans)
        return
    # We add no filter. pandas does for a moment, and its calls in the pool could leave one behind.
    threads = min(_MOST_THREADS, os.cpu_count() or 1)
    with warnings.catch_warnings(), ThreadPoolExecutor(threads) as pool:
        yield from pool.map(parse, spans)


def _find_columns(rows: Rows, mark: str) -> set[int]:
    """The columns that may hold a leading zero, or `mark` beside a digit."""
    positions = set()
    for span in rows.spans(1 << 18):
        text = rows[span].text()
        data = np.frombuffer(text, np.uint8)
        here, is_digit = data[:-1], data - ord("0") < 10
        found = (here == ord("0")) & is_digit[1:]
        # Line feeds, spaces and the quotation mark have the lowest codes.
        found[1:] &= (data[:-2] == ord(rows.sep)) | (data[:-2] <= ord('"'))
        if mark:
            found |= (here == ord(mark)) & (is_digit[1:] | np.append(False, is_digit[:-2]))
        if found.any():
            cell_ends = np.flatnonzero(find_cell_ends(text, rows.sep))
            cell_numbers = np.searchsorted(cell_ends, np.flatnonzero(found))
            positions.update(np.unique(cell_numbers % rows.widths[0]).tolist())
    return positions
