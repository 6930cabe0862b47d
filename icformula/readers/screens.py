"""Quick tests of a whole column, for columns with too many distinct values to examine each."""

from __future__ import annotations

import pandas as pd

from icformula.readers.cells import IDENTIFIER, MOST_LEVELS, holds_dates
from icformula.readers.numerals import tidy
from icformula.tables.dates import parse_common_dates

_FIRST_ROWS = 2000
# Any other cell is tidy, and is no number.
_DOUBTFUL = r"[^ -~]|^ | $|^[-+$ ]*(?:[0-9.,' ]*(?:[eE][-+]?[0-9]+)?[ %$]*$|[iI][nN][fF])"


def screen(column: pd.Series, missing: frozenset[str], date_order: str | None) -> pd.Series | None:
    """The column as `cells` would type it without a warning, or None if `cells` must look."""
    if len(column) < 5 * _FIRST_ROWS:
        return None
    first = column.iloc[:_FIRST_ROWS].dropna()
    distinct = first.unique().tolist()
    if len(distinct) <= max(MOST_LEVELS, 0.5 * len(first)) or column.isin(missing).any():
        return None
    if holds_dates(distinct):
        # If dates repeat, it is quicker to read each one once.
        return parse_common_dates(column, date_order) if len(distinct) == len(first) else None
    if any(map(IDENTIFIER.fullmatch, distinct)) and column.dropna().str.isdecimal().all():
        return column
    doubtful = column[column.str.contains(_DOUBTFUL, na=False)].tolist()
    # Numbers among text give no warning while they are under half of the distinct values.
    enough = 2 * len(doubtful) + 1
    are_few = 5 * enough < len(column) and column.iloc[: 5 * enough].nunique() >= enough
    return column if are_few and all(cell == tidy(cell) for cell in doubtful) else None
