"""Blocks of rows through pandas' compiled parser."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from icformula.readers.rows import WINDOW, Rows, count_before, find_cell_ends

# Before version 3.1, pandas rounds correctly only when it is asked to.
_PANDAS = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2]))
_ROUNDING = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
_MOST_THREADS = 4


class _Stream:
    """A file for pandas to read, so that a block is never copied as a whole."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self.pieces = pieces

    def read(self, size: int = -1) -> bytes:
        return next(self.pieces, b"")

    def __iter__(self) -> Iterator[bytes]:
        return self.pieces


def parse_columns(
    rows: Rows, na_words: Mapping[int, set[str]], numeric: Collection[int] = (), mark: str = "."
) -> dict[int, pd.Series]:
    """The columns that have `na_words`, as text. For the `numeric` ones, pandas picks the type."""
    if not na_words:
        return {}
    # A made-up first row keeps the text columns text. With dtype=, pandas is much slower.
    width = rows.widths[0]
    first_row = rows.sep.join('"0"' if p in numeric else '"text"' for p in range(width)) + "\n"
    na_values: Any = {position: words - {"text"} for position, words in na_words.items()}
    if all(words == na_values[min(na_words)] for words in na_words.values()):
        na_values = na_values[min(na_words)]  # quicker, if there are thousands of columns

    def parse(block: Rows) -> pd.DataFrame:
        table = pd.read_csv(
            _Stream(chain([first_row.encode()], block.pieces())),
            sep=rows.sep,
            decimal=mark,
            lineterminator="\n",
            header=None,
            usecols=sorted(na_words) if len(na_words) < width else None,
            na_values=na_values,
            keep_default_na=False,
            skipinitialspace=_has_space_before_quote(block),
            skip_blank_lines=False,
            low_memory=False,
            **_ROUNDING,
        )
        assert table.shape == (1 + len(block), len(na_words))
        return table.iloc[1:]

    # pandas has a fixed cost for each column of a block, so a wide table needs larger blocks.
    tables = _in_threads(parse, rows.blocks(max(2500, 1_000_000 // int(width))))
    return dict(pd.concat(tables, ignore_index=True).items())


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

    def find(block: Rows) -> list[int]:
        text = b"".join([b"\n", *block.pieces()])
        data = np.frombuffer(text, np.uint8)
        is_digit = data - ord("0") < 10
        before, here = data[:-2], data[1:-1]
        found = (here == ord("0")) & is_digit[2:]
        # Line feeds, spaces and the quotation mark have the lowest codes.
        found &= (before == ord(rows.sep)) | (before <= ord('"'))
        if mark:
            found |= (here == ord(mark)) & (is_digit[:-2] | is_digit[2:])
        if not found.any():
            return []
        cell_numbers = count_before(find_cell_ends(text[1:], rows.sep), np.flatnonzero(found))
        return np.flatnonzero(np.bincount(cell_numbers % rows.widths[0])).tolist()

    height = max(1, WINDOW * len(rows) // len(rows.content))
    return set().union(*_in_threads(find, rows.blocks(height)))


def _in_threads(work: Callable[[Rows], Any], blocks: list[Rows]) -> list[Any]:
    if len(blocks) == 1:
        return [work(blocks[0])]
    # We add no filter. pandas does for a moment, and its calls in the pool could leave one behind.
    threads = min(_MOST_THREADS, os.cpu_count() or 1)
    with warnings.catch_warnings(), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, blocks))
