"""A laboratory's column, with cells such as <20, as numbers."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from icformula.errors import DataError, name_rows, quote
from icformula.readers import numerals
from icformula.tables.columns import as_numbers, is_missing
from icformula.utils.arrays import Floats, Mask

_UNDER, _OVER = "<\u2264\u2266\u2a7d\uff1c", ">\u2265\u2267\u2a7e\uff1e"
_BELOW = re.compile(
    rf"(=|oor *)?[{_UNDER}].*|(below|less than) .*|b(dl|ld|lod|lq|loq|ql)|not? ?-?detect(ed)?"
    r"|non-?detect(ed|able)?|undetect(ed|able)",
    re.IGNORECASE,
)
_ABOVE = re.compile(rf"(=|oor *)?[{_OVER}].*|above .*", re.IGNORECASE)
_NOT_DETECTED_OR_NOT_DONE = re.compile(r"n[./]? ?d\.?", re.IGNORECASE)
_NUMERAL = re.compile(r"(?<![\w.,])[-\u2212]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")


def is_below(values: Floats, limits: Floats) -> Mask:
    return values <= highest_below(limits)


def highest_below(limits: Floats) -> Floats:
    """A value at the limit is below it, even if one of the two was stored in single precision."""
    return limits + 1e-7 * np.abs(limits)


def as_measured(column: pd.Series, limits: Floats, blanks_are_below: bool) -> Floats:
    """The numbers, with minus infinity for each cell that says it is below the limit."""
    missing = is_missing(column)
    if pd.api.types.is_numeric_dtype(column.dtype):
        return np.where(missing & blanks_are_below, -np.inf, as_numbers(column))
    codes, seen = pd.factorize(column.astype(object).mask(missing))
    cells = [numerals.tidy(cell) if isinstance(cell, str) else cell for cell in seen]
    words = [cell for cell in cells if isinstance(cell, str) and not numerals.is_number(cell)]

    def refuse(strays: Any, problem: str) -> None:
        strays = set(strays)
        rows = np.array([*(cell in strays for cell in cells), False])[codes]
        _refuse_cells(column, rows, problem)

    refuse(
        filter(_ABOVE.fullmatch, words),
        "detected() reads only a lower limit. Put the upper limit in their place, and give them "
        f"a term of their own, as in I({column.name} >= 2000).",
    )
    unclear = list(filter(_NOT_DETECTED_OR_NOT_DONE.fullmatch, words))
    switch = "" if missing.any() else "add blanks='below' to detected(), or "
    refuse(
        () if blanks_are_below else unclear,
        f"That can mean not detected, or not done. For the first, {switch}write '<LOD' in their "
        "place. For the second, make them missing.",
    )
    refuse(
        (word for word in words if word not in unclear and not _BELOW.fullmatch(word)),
        "Replace each with a number, with '<LOD' if it is below the limit, or with a missing value "
        "if it was not measured.",
    )
    if blanks_are_below and words and missing.any():
        raise DataError(
            f"'{column.name}' holds {quote(words, 3)}, and is also blank in "
            f"{name_rows(missing, column.index)}, which may be lost assays. Write '<LOD' in every "
            "row that is below the limit, and leave blanks= out. A blank is then a lost assay."
        )
    own_limits = stated_limits(column)
    _refuse_cells(
        column,
        ~is_below(own_limits, limits) & ~np.isnan(own_limits + limits),
        "That is above the limit in detected(), so they may lie on either side of it. Give the "
        "highest limit, or a column with each row's own.",
    )
    texts = [cell for cell in cells if isinstance(cell, str) and numerals.is_number(cell)]
    numbers = dict.fromkeys(words, -np.inf) | _numbers(str(column.name), texts)
    blank = -np.inf if blanks_are_below else np.nan
    by_cell = pd.Series([*(numbers.get(cell, cell) for cell in cells), blank], name=column.name)
    values = as_numbers(by_cell)[codes]
    pointed = {text for text in texts if not text.isdigit()}
    if pointed < set(texts) and all(map(numerals.may_be_thousands, pointed)):
        has_point = np.array([*(cell in pointed and "." in cell for cell in cells), False])[codes]
        _refuse_cells(
            column,
            has_point & is_below(values, limits),
            "That is below the limit, unless the point marks thousands, as the whole numbers "
            "beside it suggest. If it does, take it out, or use read_data(decimal=','). If it "
            "does not, write '<LOD' in their place.",
        )
    return values


def stated_limits(column: pd.Series) -> Floats:
    """The limit that each cell gives, as <20 does, or NaN."""
    if pd.api.types.is_numeric_dtype(column.dtype):
        return np.full(len(column), np.nan)
    codes, seen = pd.factorize(column)
    cells = [numerals.tidy(str(cell)) for cell in seen]
    stated = (_stated_limit(cell) if _BELOW.fullmatch(cell) else np.nan for cell in cells)
    return np.array([*stated, np.nan])[codes]


def _refuse_cells(column: pd.Series, rows: Mask, problem: str) -> None:
    if rows.any():
        raise DataError(
            f"'{column.name}' holds {quote(pd.unique(column[rows]), 3)} in "
            f"{name_rows(rows, column.index)}. {problem}"
        )


def _stated_limit(cell: str) -> float:
    """The 20 of <20. Either decimal mark will do, since it is only compared with the limit."""
    found = _NUMERAL.search(cell)
    marks = numerals.fitting_marks([found[0]]) if found else ""
    return min((numerals.parse_numbers([found[0]], m)[0] for m in marks if found), default=np.nan)


def _numbers(name: str, texts: list[str]) -> dict[str, float]:
    marks = numerals.fitting_marks(texts)
    try:
        if not marks:
            raise numerals.UnclearMarkError(name, texts[0], "is among points and commas")
        mark = numerals.find_decimal_mark({name: texts}, {name: marks}, expects_point=True)
    except numerals.UnclearMarkError as error:
        raise DataError(
            f"The decimal mark of '{name}' is unclear: '{error.cell}' {error.problem}. Write its "
            "numbers with a decimal point, and with no commas."
        ) from None
    return dict(zip(texts, numerals.parse_numbers(texts, mark), strict=True))
