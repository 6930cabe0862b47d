"""Quick tests of a whole column, for columns with too many distinct values to examine each."""

from __future__ import annotations

import pandas as pd

from icformula.readers.cells import IDENTIFIER, MOST_LEVELS, holds_dates
from icformula.readers.numerals import tidy
from icformula.tables.dates import looks_like_date, parse_common_dates

_FIRST_ROWS = 2000
# Any other cell is tidy, and is no number.
_MAYBE_UNTIDY_OR_NUMBER = (
    r"[^ -~]|^ | $|^[-+$ ]*(?:[0-9.,' ]*(?:[eE][-+]?[0-9]+)?[ %$]*$|[iI][nN][fF])"
)


def screen(column: pd.Series, missing: frozenset[str], date_order: str | None) -> pd.Series | None:
    """The column as `cells` would type it without a warning, or None if `cells` must look."""
    if len(column) < 5 * _FIRST_ROWS:
        return None
    first = column.iloc[:_FIRST_ROWS].dropna()
    distinct = first.unique().tolist()
    if distinct and holds_dates(distinct):
        return _screen_dates(column, missing, date_order, repeats=len(distinct) < len(first))
    if len(distinct) <= max(MOST_LEVELS, len(first) / 2) or column.isin(missing).any():
        return None
    if any(map(IDENTIFIER.fullmatch, distinct)) and column.dropna().str.isdecimal().all():
        return column
    if _is_like_p0001(column, distinct[0][:1]):
        return column
    to_examine = column[column.str.contains(_MAYBE_UNTIDY_OR_NUMBER, na=False)].tolist()
    # Numbers among text give no warning while they are under half of the distinct values.
    enough = 2 * len(to_examine) + 1
    are_few = 5 * enough < len(column) and column.iloc[: 5 * enough].nunique() >= enough
    return column if are_few and all(cell == tidy(cell) for cell in to_examine) else None


def _screen_dates(
    column: pd.Series, missing: frozenset[str], order: str | None, repeats: bool
) -> pd.Series | None:
    if any(map(looks_like_date, missing)):
        return None
    if not repeats:
        return parse_common_dates(column, order)
    codes, distinct = column.factorize()
    dates = parse_common_dates(pd.Series(distinct), order)
    return None if dates is None else pd.Series(dates.array.take(codes, allow_fill=True))


def _is_like_p0001(column: pd.Series, letter: str) -> bool:
    """Whether every cell is this letter and then letters or digits: quicker than a pattern."""
    # "I" may start "Inf", and before version 3 pandas has no isascii.
    if not letter.isalpha() or letter in "Ii" or not hasattr(column.str, "isascii"):
        return False
    text = column.dropna().str
    return bool(text.startswith(letter).all() and text.isalnum().all() and text.isascii().all())
