"""Columns of text cells to numbers, booleans, dates or text."""

from __future__ import annotations

import re
import string
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from icformula.errors import FileError, name_rows, quote, warn
from icformula.readers import numerals
from icformula.readers.options import ReadOptions
from icformula.tables import dates

# Not "None", "null" or "n/a": each is a real answer on some questionnaire.
_MISSING = frozenset(
    ["", "NA", "<NA>", "NaN", "nan", "NaT", ".", "._", *(f".{c}" for c in string.ascii_letters)]
)
_MOST_LEVELS = 200  # beyond this, text is notes or IDs rather than a factor
PLAIN_CODE = re.compile(r"-?\d+(\.\d+)?")
_WHOLE = re.compile(r"[-+]?\d{1,15}")
_IDENTIFIER = re.compile(r"0\d+|\d{16,}")
_NUMBER_START = re.compile(r"\n(?:[^A-Za-z]|(?i:inf))")
_DECORATED = re.compile(r"[$€£¥] ?-?[\d.,]+|-?[\d.,]+ ?[%$€£¥]")


@dataclass(frozen=True)
class Cells:
    """A column as its distinct values and each row's position among them, -1 where missing."""

    name: str
    values: list[str]
    codes: NDArray[np.intp]
    row_numbers: Any
    noun: str

    def spread(self, values: Any) -> pd.Series:
        """From a result per distinct value to one per row."""
        return pd.Series(values).reindex(self.codes).reset_index(drop=True)

    def text(self) -> pd.Series:
        distinct = pd.Series(np.array([*self.values, np.nan], dtype=object))
        return pd.Series(distinct.array.take(self.codes))

    def rows_where(self, chosen: Sequence[bool]) -> NDArray[np.bool_]:
        return np.array([*chosen, False])[self.codes]

    def locate(self, value: str) -> str:
        row = int(np.argmax(self.codes == self.values.index(value)))
        return f"'{value}' in column '{self.name}', {self.noun} {self.row_numbers[row]},"


def gather(name: str, raw: Any, missing: frozenset[str], rows: Any, noun: str) -> Cells:
    # Looking for repeats takes long among identifiers such as P0001, and is of no use.
    are_names = len(set(raw[:1000])) == 1000 and not _any_number(raw[:1000])
    codes, distinct = (np.arange(len(raw)), raw) if are_names else pd.factorize(raw, size_hint=256)
    written = distinct.tolist()
    tidied = list(map(str.strip if "".join(written).isascii() else numerals.tidy, written))
    if tidied == written and missing.isdisjoint(tidied):
        return Cells(name, tidied, codes, rows, noun)
    present = [None if cell in missing else cell for cell in tidied]
    merged, values = pd.factorize(np.array(present, dtype=object))
    return Cells(name, list(values), np.append(merged, -1)[codes], rows, noun)


def _any_number(cells: Iterable[str]) -> bool:
    """Whether any cell starts as a number could."""
    return bool(_NUMBER_START.search("\n" + "\n".join(cells)))


def missing_words(name: str, options: ReadOptions, is_text: bool = False) -> frozenset[str]:
    usual = frozenset([""]) if is_text or name in options.text_columns else _MISSING
    codes = options.missing_codes(name)
    return usual | {numerals.tidy(str(code)) for code in codes} if codes else usual


def blank_codes(column: Any, name: str, options: ReadOptions) -> Any:
    """Apply na_values by value, so that -99 also finds -99.0."""
    numbers = [float(c) for c in options.missing_codes(name) if PLAIN_CODE.fullmatch(str(c))]
    return pd.Series(column).mask(lambda values: values.isin(numbers)) if numbers else column


def type_columns(
    gathered: Sequence[Cells], options: ReadOptions, expects_point: bool
) -> dict[str, pd.Series]:
    columns = {column.name: column for column in gathered}
    as_text = {n for n, c in columns.items() if n in options.text_columns or _is_identifier(c)}
    marks = {n: numerals.fitting_marks(c.values) for n, c in columns.items() if n not in as_text}
    numeric = {name: columns[name].values for name in marks if marks[name]}
    try:
        mark = options.decimal or numerals.find_decimal_mark(numeric, marks, expects_point)
    except numerals.UnclearMarkError as doubt:
        raise FileError(
            f"{columns[doubt.column].locate(doubt.cell)} {doubt.problem}. Name the file's decimal "
            f"mark with decimal='.' or decimal=',', or pass text_columns=[{doubt.column!r}]."
        ) from None
    typed = {}
    for name, column in columns.items():
        if name in as_text:
            typed[name] = column.text()
        elif mark in marks[name]:
            typed[name] = blank_codes(_as_numbers(column, mark), name, options)
        else:
            typed[name] = _as_other(column, mark, options.date_order)
    return typed


def _is_identifier(column: Cells) -> bool:
    """Digits that a number would spoil: leading zeros, or more than a float can hold."""
    return all(map(str.isdigit, column.values)) and any(map(_IDENTIFIER.fullmatch, column.values))


def _as_numbers(column: Cells, mark: str) -> pd.Series:
    numbers = np.array([*numerals.parse_numbers(column.values, mark), np.nan])[column.codes]
    whole = column.codes.min() >= 0 and all(map(_WHOLE.fullmatch, column.values))
    return pd.Series(numbers.astype(np.int64) if whole else numbers)


def _as_other(column: Cells, mark: str, date_order: str | None) -> pd.Series:
    if all(value.lower() in ("true", "false") for value in column.values):
        truth = column.spread(pd.array([v.lower() == "true" for v in column.values], "boolean"))
        return truth if truth.hasnans else truth.astype(bool)
    sample = column.values[:200]
    if 2 * sum(map(dates.looks_like_date, sample)) < len(sample):
        check_text(column, mark)
        return column.text()
    try:
        return column.spread(dates.parse_dates(column.values, date_order))
    except dates.UnclearOrderError as doubt:
        raise FileError(
            f"{column.locate(doubt.cell)} {doubt.problem}. Pass date_order='dmy' if the day comes "
            "first, or date_order='mdy' if the month does."
        ) from None
    except dates.UnreadableDatesError as doubt:
        warn(
            f"'{column.name}' looks like dates but was kept as text, since "
            f"{column.locate(doubt.cell)} {doubt.problem}. Correct it, list it in na_values=, or "
            f"pass text_columns=[{column.name!r}] and convert it with pandas.to_datetime(format=)."
        )
        return column.text()


def check_text(column: Cells, mark: str) -> None:
    """Warn of text that would make a wrong factor."""
    _warn_of_strays(column, mark)
    if len(column.values) <= _MOST_LEVELS:
        _warn_of_lookalikes(column)


def _warn_of_lookalikes(column: Cells) -> None:
    seen: dict[str, str] = {}
    for value in column.values:
        plain = unicodedata.normalize("NFKC", value).casefold().rstrip(".")
        twin = seen.setdefault(" ".join(plain.split()), value)
        if twin != value:
            rows = column.rows_where([other == value for other in column.values])
            warn(
                f"'{column.name}' holds both '{twin}' and, in "
                f"{name_rows(rows, column.row_numbers, column.noun + 's')}, '{value}'. A factor "
                f"would count them as two levels. Spell them alike, or pass "
                f"text_columns=[{column.name!r}] if they do differ."
            )
            return


def _warn_of_strays(column: Cells, mark: str) -> None:
    """Warn if a text column is numbers but for some of its cells."""
    if not _any_number(column.values):
        return
    stray = [not numerals.NUMBER[mark].fullmatch(value) for value in column.values]
    meant = [numerals.is_number(v) or bool(_DECORATED.fullmatch(v)) for v in column.values]
    # By distinct values too: an expensive covariate may be "n/a" in most rows.
    by_value = 2 * sum(meant) >= len(meant)
    by_row = 2 * column.rows_where(meant).sum() >= (column.codes >= 0).sum()
    if not any(stray) or not (by_value or by_row):
        return
    words = [value for value, is_stray in zip(column.values, stray, strict=True) if is_stray]
    where = name_rows(column.rows_where(stray), column.row_numbers, column.noun + "s")
    warn(
        f"'{column.name}' looks numeric but was kept as text, since it holds {quote(words, 3)} in "
        f"{where}. Replace them with numbers, or pass na_values={words[:3]!r} if they mean "
        f"missing, skip_lines= if their rows are not data, or text_columns=[{column.name!r}] if "
        "the column is text."
    )
