"""Times of visits, given as numbers, dates or durations, to time since each subject's origin."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from icformula.errors import ArgumentError, DataError, name_rows
from icformula.tables import dates
from icformula.tables.columns import as_numbers, get_column, is_missing

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
_KIND_NAMES = {"f": "numbers", "M": "dates", "m": "durations"}


def names_column(given: Any, frame: pd.DataFrame) -> bool:
    """Whether an argument is a column's name, and not one number or date for everyone."""
    return isinstance(given, str) and (given in frame or not dates.looks_like_date(given))


def column_or_value(frame: pd.DataFrame, given: Any, argument: str) -> pd.Series:
    if names_column(given, frame):
        return get_column(frame, given)
    return pd.Series(given, frame.index, name=argument)


def as_times(column: pd.Series) -> pd.Series:
    """The column as floats, datetimes or timedeltas, however it is stored."""
    if isinstance(column.dtype, pd.CategoricalDtype) or (
        isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "Mm"
    ):
        column = column.astype(object)
    if column.dtype.kind in "Mm":
        return column
    kind = types.infer_dtype(column, skipna=True)
    if kind == "boolean":
        raise DataError(f"'{column.name}' holds true and false, not times. Name the time column.")
    try:
        if kind in ("date", "datetime", "datetime64"):
            return pd.to_datetime(column)
        if kind in ("timedelta", "timedelta64"):
            return pd.to_timedelta(column)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"'{column.name}' cannot be read as dates ({error}). Convert it with "
            "pandas.to_datetime."
        ) from None
    if kind == "string":
        codes, distinct = pd.factorize(column.mask(is_missing(column)))
        cells = [cell.strip() for cell in distinct]
        if any(map(dates.looks_like_date, cells[:200])):
            return _parse_text_dates(column, cells, codes)
    return pd.Series(as_numbers(column), column.index, name=column.name)


def _parse_text_dates(column: pd.Series, cells: list[str], codes: NDArray[np.intp]) -> pd.Series:
    try:
        moments = pd.Series(dates.parse_dates(cells, None), name=column.name)
    except dates.UnreadableDatesError as error:
        raise DataError(
            f"'{column.name}' holds '{error.cell}', which {error.problem}, in "
            f"{name_rows(codes == cells.index(error.cell), column.index)}. Correct it, or convert "
            "the column with pandas.to_datetime(..., format=...)."
        ) from None
    return moments.reindex(codes).set_axis(column.index)


def time_since(
    times: pd.Series, origins: pd.Series | None, unit: str | None
) -> NDArray[np.float64]:
    """Time from origin to visit, row by row, NaN where either is missing."""
    kind = times.dtype.kind
    if origins is None and kind == "M":
        raise ArgumentError(
            f"'{times.name}' holds dates, so follow-up needs a start. Name the column of "
            "enrolment dates in origin=."
        )
    if unit is not None and kind == "f":
        raise ArgumentError(
            f"unit= converts dates and durations, but '{times.name}' holds numbers, whose unit "
            "is unknown. Leave unit= out, and rescale the column yourself."
        )
    elapsed = times
    if origins is not None:
        if origins.dtype.kind != kind:
            raise DataError(
                f"'{times.name}' holds {_KIND_NAMES[kind]}, but '{origins.name}' holds "
                f"{_KIND_NAMES[origins.dtype.kind]}. Make them alike, or leave origin= out if "
                f"'{times.name}' already counts from the origin."
            )
        if kind == "M" and (times.dt.tz is None) != (origins.dt.tz is None):
            raise DataError(
                f"Only one of '{times.name}' and '{origins.name}' has a time zone. Remove it with "
                ".dt.tz_localize(None)."
            )
        elapsed = pd.Series(times.array - origins.array)
    if kind != "f":
        elapsed = elapsed / pd.Timedelta(days=1) / DAYS_IN[unit or "days"]
    return elapsed.to_numpy(dtype=float)
