"""Rows through pandas' compiled parser: straight from the file if possible, or else in blocks."""

from __future__ import annotations

import io
import os
import re
import warnings
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from icformula.readers.rows import WINDOW, Rows, count_before, find_cell_ends

# Before version 3.1, pandas rounds correctly only when it is asked to.
_PANDAS = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2]))
_ROUNDING = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_MOST_THREADS = 4

_Words = Mapping[int, set[str]]  # for each column to be read, the cells that are missing


def parse_file(
    rows: Rows, na_words: _Words, numeric: Collection[int], like_numbers: Collection[int], mark: str
) -> pd.DataFrame | None:
    """Every column, typed by pandas. None if the file holds more than a header and these rows.

    `like_numbers` are the text columns, such as 007, that pandas would otherwise convert.
    """
    first, last = rows.numbers[0], rows.numbers[-1]
    one_line_each = last - first == len(rows) - 1 and "\n" not in rows.line(-1)
    if not (rows.file and first <= 2 and one_line_each and rows.ends[-1] == len(rows.content)):
        return None
    if like_numbers and len(rows) > 100 * len(na_words):  # dtype= is slow on long columns
        return None
    settings = _settings(rows, na_words, mark) | {"skiprows": int(first) - 1, "compression": None}
    dtype = dict.fromkeys(like_numbers, object) or None
    with warnings.catch_warnings(), suppress(OSError, ValueError):
        # A column of mixed types is read again. The filter concerns this module's calls only.
        warnings.filterwarnings("ignore", category=pd.errors.DtypeWarning, module=__name__)
        table = pd.read_csv(rows.file.path, dtype=dtype, **settings)
        if table.shape == (len(rows), len(na_words)) and rows.file.is_unchanged():
            return table
    return None


def as_text(rows: Rows, columns: Mapping[int, pd.Series], na_words: _Words) -> dict[int, pd.Series]:
    """These columns as text. Those in which pandas converted some cells are read again."""
    text = {p: c for p, c in columns.items() if infer_dtype(c, skipna=True) == "string"}
    text |= {p: pd.Series(c.to_numpy()) for p, c in text.items() if c.dtype == object}
    return text | parse_blocks(rows, {p: na_words[p] for p in columns.keys() - text.keys()})


def parse_blocks(
    rows: Rows, na_words: _Words, numeric: Collection[int] = (), mark: str = "."
) -> dict[int, pd.Series]:
    """The columns that have `na_words`, as text. For the `numeric` ones, pandas picks the type."""
    if not na_words:
        return {}
    width, settings = int(rows.widths[0]), _settings(rows, na_words, mark)
    # A made-up first row keeps the text columns text. With dtype=, pandas is much slower.
    first_row = rows.sep.join('"0"' if p in numeric else '"text"' for p in range(width)) + "\n"

    def parse(block: Rows) -> pd.DataFrame:
        text = io.BytesIO(block.text(first_row.encode()))
        table = pd.read_csv(text, lineterminator="\n", low_memory=False, **settings)
        assert table.shape == (1 + len(block), len(na_words))
        return table.iloc[1:]

    # pandas has a fixed cost for each column of a block, so a wide table needs larger blocks.
    blocks = rows.blocks(max(2500, 500_000 // width))
    if len(blocks) == 1:
        return dict(parse(rows).reset_index(drop=True).items())
    # pandas adds a warning filter for a moment, and its calls in the pool could leave one behind.
    threads = min(_MOST_THREADS, os.cpu_count() or 1)
    with warnings.catch_warnings(), ThreadPoolExecutor(threads) as pool:
        return dict(pd.concat(pool.map(parse, blocks), ignore_index=True).items())


def _settings(rows: Rows, na_words: _Words, mark: str) -> dict[str, Any]:
    by_column = {position: words - {"text"} for position, words in na_words.items()}
    usual = by_column[min(by_column)]
    return {
        "sep": rows.sep,
        "decimal": mark,
        "header": None,
        "usecols": sorted(na_words) if len(na_words) < rows.widths[0] else None,
        # One set for all is quicker if there are thousands of columns.
        "na_values": usual if all(words == usual for words in by_column.values()) else by_column,
        "keep_default_na": False,
        "skipinitialspace": _has_space_before_quote(rows),
        "skip_blank_lines": False,
        **_ROUNDING,
    }


def _has_space_before_quote(rows: Rows) -> bool:
    """Only then must pandas skip spaces, which slows it down."""
    data = np.frombuffer(rows.content, np.uint8)
    for start in range(rows.starts[0], rows.ends[-1], WINDOW):
        if rows.content.find(b'"', start, start + WINDOW + 1) >= 0:
            window = data[start : start + WINDOW + 1]
            if ((window[:-1] == ord(" ")) & (window[1:] == ord('"'))).any():
                return True
    return False


def find_columns(rows: Rows, mark: str = "") -> set[int]:
    """The columns that may hold a leading zero, or `mark` beside a digit."""
    positions = set()
    for block in rows.blocks(max(1, WINDOW * len(rows) // len(rows.content))):
        text = block.text(b"\n")
        data = np.frombuffer(text, np.uint8)
        is_digit = data - ord("0") < 10
        before, here = data[:-2], data[1:-1]
        found = (here == ord("0")) & is_digit[2:]
        # Line feeds, spaces and the quotation mark have the lowest codes.
        found &= (before == ord(rows.sep)) | (before <= ord('"'))
        if mark:
            found |= (here == ord(mark)) & (is_digit[:-2] | is_digit[2:])
        if found.any():
            cell_numbers = count_before(find_cell_ends(text[1:], rows.sep), np.flatnonzero(found))
            positions.update(np.flatnonzero(np.bincount(cell_numbers % rows.widths[0])).tolist())
    return positions
