"""One way in for users' tables, and for the numbers and indicators in their columns."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from icformula.errors import DataError, name_rows, quote, suggest

ROW_NAMES = "row_name"  # what read_data calls an unnamed first column

_INDICATOR_WORDS = {
    **dict.fromkeys(["1", "1.0", "true", "t", "yes", "y"], 1.0),
    **dict.fromkeys(["0", "0.0", "false", "f", "no", "n"], 0.0),
}


def as_frame(data: Any) -> pd.DataFrame:
    """View a pandas, polars, Arrow or xarray table, or a dict of columns, as a DataFrame."""
    library = type(data).__module__.partition(".")[0]
    if isinstance(data, pd.DataFrame):
        frame = data
    elif library == "xarray" and hasattr(data, "data_vars"):
        if len(data.sizes) != 1:
            raise DataError(
                f"The dataset has dimensions {quote(data.sizes)}, but a table has exactly one. "
                "Select or stack until one dimension of rows is left."
            )
        frame = data.to_dataframe()
        frame = frame.assign(
            **{n: frame.index.get_level_values(n) for n in data.coords if n in data.dims}
        )
    elif library == "polars" and hasattr(data, "collect_schema"):
        frame = _from_polars(data.lazy().collect())
    elif library == "pyarrow" and hasattr(data, "column_names"):
        frame = data.to_pandas()
    elif isinstance(data, pd.Series):
        frame = pd.DataFrame([data.to_dict()], index=None if data.name is None else [data.name])
    elif isinstance(data, list) and all(isinstance(row, dict) for row in data):
        frame = pd.DataFrame(data)
    elif isinstance(data, dict):
        try:
            one_row = all(
                np.ndim(value) == 0 and not isinstance(value, dict) for value in data.values()
            )
            frame = pd.DataFrame(data, index=[0] if one_row else None)
        except ValueError as error:
            raise DataError(f"Give each column as a list of the same length: {error}.") from None
    else:
        raise DataError(
            f"Expected a pandas, polars or xarray table, not {type(data).__name__}. "
            "To read a file, use icformula.read_data(path)."
        )
    if len(frame) == 0:
        raise DataError("The table has no rows. Check the filter or the file that it came from.")
    return frame


def _from_polars(table: Any) -> pd.DataFrame:
    # Column by column, since polars' own to_pandas needs pyarrow.
    columns = {}
    for series in table.get_columns():
        if type(series.dtype).__name__ == "Enum":
            levels = series.dtype.categories.to_list()
            columns[series.name] = pd.Categorical(series.to_list(), categories=levels)
        else:
            columns[series.name] = series.to_numpy()
    return pd.DataFrame(columns)


def get_column(frame: pd.DataFrame, name: str) -> pd.Series:
    if not isinstance(name, Hashable) or name not in frame.columns:
        raise DataError(f"The data have no column '{name}'. {suggest(name, frame.columns)}")
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"{column.shape[1]} columns are named '{name}'. Rename all but one.")
    return column


def is_missing(column: pd.Series) -> NDArray[np.bool_]:
    """Which values are absent, counting NaN inside nullable floats, and blank text."""
    if types.is_float_dtype(column.dtype):
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    missing = column.isna().to_numpy(dtype=bool)
    if types.is_numeric_dtype(column.dtype):
        return missing
    try:
        blanks = [v for v in pd.unique(column[~missing]) if isinstance(v, str) and not v.strip()]
    except TypeError:  # cells that hold lists
        return missing
    return missing | column.isin(blanks).to_numpy(dtype=bool) if blanks else missing


def refuse_dates(column: pd.Series) -> None:
    kind = types.infer_dtype(column, skipna=True) if column.dtype == object else column.dtype.kind
    if kind in ("M", "m", "date", "datetime", "datetime64", "timedelta", "timedelta64", "time"):
        raise DataError(
            f"'{column.name}' holds dates or durations, not numbers. Turn it into time since the "
            "origin, as in (date - enrolled).dt.days, or use intervals_from_visits(origin=...)."
        )


def as_numbers(column: pd.Series) -> NDArray[np.float64]:
    """The column as floats, with NaN where it is missing. Text that is no number is an error."""
    refuse_dates(column)
    if types.is_numeric_dtype(column.dtype) and not types.is_complex_dtype(column.dtype):
        return column.to_numpy(dtype=float, na_value=np.nan)
    missing = is_missing(column)
    text = column.astype(object).mask(missing, np.nan)
    numbers = pd.to_numeric(text, errors="coerce").to_numpy(na_value=np.nan)
    stray = ~missing & (np.isnan(numbers) | np.iscomplex(numbers))
    if stray.any():
        raise DataError(
            f"'{column.name}' must be numeric, but holds {quote(pd.unique(column[stray]), 3)} in "
            f"{name_rows(stray, column.index)}. Replace them with numbers or missing values; "
            "turn dates into time since the origin."
        )
    return numbers.real.astype(float)


def as_indicator(column: pd.Series) -> NDArray[np.float64]:
    """The column as 0, 1 or NaN, from 0/1, booleans, or yes/no and true/false in any case."""
    missing = is_missing(column)
    codes, levels = pd.factorize(column.mask(missing) if missing.any() else column)
    meanings = [_INDICATOR_WORDS.get(str(level).strip().lower(), -1.0) for level in levels]
    values = np.array([*meanings, np.nan])[codes]
    stray = values < 0
    if stray.any():
        raise DataError(
            f"'{column.name}' must be 0/1, true/false or yes/no, but holds "
            f"{quote(pd.unique(column[stray]), 3)} in {name_rows(stray, column.index)}. Recode it."
        )
    return values


def level_label(level: object) -> str:
    """A level as text, the same whether a whole number was stored as an integer or a float."""
    whole = isinstance(level, float | np.floating) and float(level).is_integer()
    return f"{level:.0f}" if whole else str(level)


def crossed_levels(columns: Sequence[pd.Series]) -> pd.Categorical:
    """The combinations that occur, in sorted order, labelled like ``male, 2``."""
    codes, labels = np.zeros(len(columns[0]), dtype=np.int64), [""]
    missing = np.zeros(len(codes), dtype=bool)
    for position, column in enumerate(columns):
        column_codes, levels = pd.factorize(column, sort=True)
        missing |= column_codes < 0
        alike, names = pd.factorize(np.array([*map(level_label, levels)] or [""], dtype=object))
        codes = codes * len(names) + alike[np.maximum(column_codes, 0)]
        codes, pairs = pd.factorize(codes, sort=True)
        joint = ", " if position else ""
        labels = [labels[pair // len(names)] + joint + names[pair % len(names)] for pair in pairs]
    if (distinct := pd.Index(labels, dtype=object)).has_duplicates:
        raise DataError(
            f"Two combinations of {quote(str(column.name) for column in columns)} are both called "
            f"'{distinct[distinct.duplicated()][0]}'. Take the commas out of their levels."
        )
    return pd.Categorical.from_codes(np.where(missing, -1, codes), distinct)
