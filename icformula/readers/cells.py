"""Columns of text cells to numbers, booleans, dates or text."""

from __future__ import annotations

import re
import string
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from icformula.errors import FileError, name_rows, quote, warn
from icformula.readers import numerals
from icformula.readers.options import ReadOptions
from icformula.tables import dates

# Not "None", "null" or "n/a": each is a real answer on some questionnaire.
MISSING = frozenset(
    ["", "NA", "<NA>", "NaN", "nan", "NaT", ".", "._", *(f".{c}" for c in string.ascii_letters)]
)
MOST_LEVELS = 200  # beyond this, text is notes or IDs rather than a factor
PLAIN_CODE = re.compile(r"-?\d+(\.\d+)?")
_WHOLE = re.compile(r"[-+]?\d{1,15}")
IDENTIFIER = re.compile(r"0\d+|\d{16,}")
_SIGNED, _LONG = re.compile(r"-?\d+"), re.compile(r"-?0*[1-9]\d{15,}")
_DECORATED = re.compile(r"[$€£¥] ?-?[\d.,]+|-?[\d.,]+ ?[%$€£¥]")


@dataclass(frozen=True)
class Cells:
    """A column of tidy text, with its distinct values in the order in which they appear."""

    name: str
    text: pd.Series
    values: list[str]
    row_numbers: Any
    noun: str

    def spread(self, results: Any) -> pd.Series:
        """From a result per distinct value to one per row."""
        codes = self.text.factorize()[0]
        return pd.Series(pd.Series(results).array.take(codes, allow_fill=True))

    def name_rows_with(self, values: list[str]) -> str:
        return name_rows(self.text.isin(values), self.row_numbers, self.noun + "s")

    def locate(self, value: str) -> str:
        row = self.text.isin([value]).argmax()
        return f"'{value}' in column '{self.name}', {self.noun} {self.row_numbers[row]},"


def gather(name: str, text: pd.Series, missing: frozenset[str], rows: Any, noun: str) -> Cells:
    written = [cell for cell in text.unique().tolist() if isinstance(cell, str)]
    column, tidied = Cells(name, text, written, rows, noun), list(map(numerals.tidy, written))
    if tidied == written and missing.isdisjoint(tidied):
        return column
    present = np.array([np.nan if cell in missing else cell for cell in tidied], dtype=object)
    values = [cell for cell in dict.fromkeys(tidied) if cell not in missing]
    return Cells(name, column.spread(present), values, rows, noun)


def missing_words(name: str, options: ReadOptions, is_text: bool = False) -> frozenset[str]:
    usual = frozenset([""]) if is_text or name in options.text_columns else MISSING
    codes = options.missing_codes(name)
    return usual | {numerals.tidy(str(code)) for code in codes} if codes else usual


def blank_codes(column: Any, name: str, options: ReadOptions) -> Any:
    """Apply na_values by value, so that -99 also finds -99.0."""
    codes = options.missing_codes(name)
    numbers = [float(c) for c in codes if isinstance(c, float) or PLAIN_CODE.fullmatch(str(c))]
    if not numbers:
        return column
    column = pd.Series(column)
    if column.dtype.kind == "f" and column.dtype.itemsize == 4:  # Stata's 99.9 is 99.9000015
        with np.errstate(over="ignore"):
            numbers = np.array(numbers, np.float32).tolist()
    return column.mask(column.isin(numbers))


def type_columns(
    gathered: Sequence[Cells], options: ReadOptions, expects_point: bool
) -> dict[str, pd.Series]:
    columns = {column.name: column for column in gathered}
    as_text = {n for n, c in columns.items() if are_identifiers(c.values)} | {*options.text_columns}
    marks = {n: numerals.fitting_marks(c.values) for n, c in columns.items() if n not in as_text}
    numeric = {name: columns[name].values for name in marks if marks[name]}
    try:
        mark = options.decimal or numerals.find_decimal_mark(numeric, marks, expects_point)
    except numerals.UnclearMarkError as error:
        raise FileError(
            f"{columns[error.column].locate(error.cell)} {error.problem}. Name the file's decimal "
            f"mark with decimal='.' or decimal=',', or pass text_columns=[{error.column!r}]."
        ) from None
    typed = {}
    for name, column in columns.items():
        if name in as_text:
            typed[name] = column.text
        elif mark in marks[name]:
            typed[name] = blank_codes(_as_numbers(column, mark), name, options)
        else:
            typed[name] = _as_other(column, mark, options.date_order)
    return typed


def are_identifiers(values: Collection[str]) -> bool:
    """Digits that a number would spoil: leading zeros, or more than a float can hold."""
    if all(map(str.isdigit, values)):
        return any(map(IDENTIFIER.fullmatch, values))
    # Hashes have a sign, and so has a code such as -9.
    return all(map(_SIGNED.fullmatch, values)) and any(map(_LONG.fullmatch, values))


def are_booleans(values: Collection[str]) -> bool:
    return all(value.lower() in ("true", "false") for value in values)


def holds_dates(values: list[str]) -> bool:
    sample = values[:200]
    return 2 * sum(map(dates.looks_like_date, sample)) >= len(sample)


def _as_numbers(column: Cells, mark: str) -> pd.Series:
    numbers = column.spread(np.array(numerals.parse_numbers(column.values, mark)))
    whole = not numbers.hasnans and all(map(_WHOLE.fullmatch, column.values))
    return numbers.astype(np.int64) if whole else numbers


def _as_other(column: Cells, mark: str, date_order: str | None) -> pd.Series:
    if are_booleans(column.values):
        truth = column.spread(pd.array([v.lower() == "true" for v in column.values], "boolean"))
        return truth if truth.hasnans else truth.astype(bool)
    if not holds_dates(column.values):
        return checked_text(column, mark)
    try:
        return column.spread(dates.parse_dates(column.values, date_order))
    except dates.UnclearOrderError as error:
        raise FileError(
            f"{column.locate(error.cell)} {error.problem}. Pass date_order='dmy' if the day comes "
            "first, or date_order='mdy' if the month does."
        ) from None
    except dates.UnreadableDatesError as error:
        warn(
            f"'{column.name}' looks like dates but was kept as text, since "
            f"{column.locate(error.cell)} {error.problem}. Correct it, list it in na_values=, or "
            f"pass text_columns=[{column.name!r}] and convert it with pandas.to_datetime(format=)."
        )
        return column.text


def checked_text(column: Cells, mark: str) -> pd.Series:
    """Warn of text that would make a wrong factor.

    Numbers among it lose a thousands point, since whatever reads them later cannot know the mark.
    """
    looks_numeric = _warn_of_strays(column, mark)
    if len(column.values) <= MOST_LEVELS:
        _warn_of_lookalikes(column)
    if looks_numeric and mark == ",":
        numbers = list(filter(numerals.is_number, column.values))
        if mark in numerals.fitting_marks(numbers):
            plain = {cell: cell.replace(".", "") for cell in numbers}
            return column.text.mask(column.text.isin(numbers), column.text.map(plain))
    return column.text


def _warn_of_lookalikes(column: Cells) -> None:
    seen: dict[str, str] = {}
    for value in column.values:
        plain = unicodedata.normalize("NFKC", value).casefold().rstrip(".")
        twin = seen.setdefault(" ".join(plain.split()), value)
        if twin != value:
            warn(
                f"'{column.name}' holds both '{twin}' and, in {column.name_rows_with([value])}, "
                f"'{value}'. A factor would count them as two levels. Spell them alike, or pass "
                f"text_columns=[{column.name!r}] if they do differ."
            )
            return


def _warn_of_strays(column: Cells, mark: str) -> bool:
    """Warn if a text column is numbers but for some of its cells, and say whether it is."""
    meant = [v for v in column.values if numerals.is_number(v) or _DECORATED.fullmatch(v)]
    if not meant:
        return False
    strays = [value for value in column.values if not numerals.NUMBER[mark].fullmatch(value)]
    # By distinct values too: an expensive covariate may be "n/a" in most rows.
    by_value = 2 * len(meant) >= len(column.values)
    by_row = 2 * column.text.isin(meant).sum() >= column.text.count()
    if strays and (by_value or by_row):
        codes = [value for value in strays if not value.lstrip().startswith(("<", "\u2264"))][:3]
        as_missing = f"na_values={codes!r} if they mean missing, " if codes else ""
        warn(
            f"'{column.name}' looks numeric but was kept as text, since it holds "
            f"{quote(strays, 3)} in {column.name_rows_with(strays)}. Replace them with numbers, or "
            f"pass {as_missing}skip_lines= if their rows are "
            f"not data, or text_columns=[{column.name!r}] if the column is text. A value below a "
            "detection limit is not missing, and treating it as missing biases the estimates: "
            "keep the text, which detected(x, limit) reads in a formula."
        )
    return bool(by_value or by_row)
