"""Tables from files that declare their columns' types: Parquet, and what they all share."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from icformula.errors import FileError, quote, warn
from icformula.readers import cells, numerals
from icformula.readers.options import ReadOptions
from icformula.tables.columns import is_missing, level_label


def read_parquet(content: bytes, options: ReadOptions) -> pd.DataFrame:
    import pyarrow.parquet

    frame = pyarrow.parquet.ParquetFile(io.BytesIO(content)).read().to_pandas(date_as_object=False)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def as_dates(seconds: Any, origin: str) -> pd.Series:
    """Seconds since `origin` as dates, to the millisecond."""
    milliseconds = np.round(np.asarray(seconds, dtype=float) * 1000)
    milliseconds[~(np.abs(milliseconds) < 2**62)] = np.nan
    return pd.Series(np.datetime64(origin) + milliseconds.astype("timedelta64[ms]"))


def months_as_dates(months: Any, seconds: Any, origin: str) -> pd.Series:
    """Whole months since `origin`, and then seconds, as dates."""
    starts = np.datetime64(origin) + months.astype("timedelta64[M]")
    elapsed = (starts - np.datetime64("1970-01-01")) / np.timedelta64(1, "s")
    return as_dates(elapsed + seconds, "1970-01-01")


def apply_labels(column: pd.Series, labels: Mapping[Any, str], options: ReadOptions) -> pd.Series:
    """Labelled codes as a factor. Indicators and partly labelled measurements stay numbers."""
    name = str(column.name)
    is_text = not types.is_numeric_dtype(column.dtype)
    if is_text:
        column = column.mask(column.isin(cells.missing_words(name, options, is_text=True)))
    column = cells.blank_codes(column, name, options)
    codes = sorted(column.dropna().unique().tolist())
    labelled = [code for code in codes if code in labels]
    worded = {code: labels[code] for code in labelled if numerals.tidy(labels[code] or "")}
    if not worded or set(codes) <= {0, 1} or name in options.text_columns:
        return column
    if len(labelled) < len(codes):
        if is_text:
            return column
        shown = quote((f"{code:g} = {label}" for code, label in worded.items()), 3)
        warn(
            f"'{name}' was kept as numbers, but some of its values are labelled: {shown}. If they "
            f"mean missing, pass na_values={{{name!r}: {list(worded)[:3]}}}. If it is a factor, "
            "convert it with .astype('category')."
        )
        return column
    levels = [worded.get(code, level_label(code)) for code in codes]
    if len(set(levels)) < len(levels):
        levels = [
            f"{level} ({level_label(code)})" for level, code in zip(levels, codes, strict=True)
        ]
    return pd.Series(pd.Categorical(column, codes).rename_categories(levels), column.index)


def tidy_table(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Give a typed table the same dtypes, missing values and warnings as a text file."""
    names = [numerals.tidy(str(name)) for name in frame.columns]
    refuse_repeated_names(names)
    if frame.empty:
        raise FileError("Its table is empty. Export it again.")
    options.check_columns(names)
    frame = frame.reset_index(drop=True).set_axis(names, axis=1)
    return pd.DataFrame({name: _tidy_column(name, frame[name], options) for name in names})


def refuse_repeated_names(names: list[str]) -> None:
    repeated = pd.Index(names).duplicated()
    if repeated.any():
        raise FileError(
            f"Several columns are named '{names[repeated.argmax()]}'. Rename all but one, and "
            "save the table again."
        )


def _tidy_column(name: str, column: pd.Series, options: ReadOptions) -> pd.Series:
    codes, rows = options.missing_codes(name), range(1, len(column) + 1)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        column = column.cat.remove_categories(levels[levels.isin([*codes, *map(str, codes), ""])])
        if name not in options.text_columns:
            spelt = [str(level) for level in column.cat.categories]
            text = pd.Series(spelt, dtype=object).reindex(column.cat.codes)
            cells.checked_text(cells.Cells(name, text, spelt, rows, "row"), ".")
        return column
    kind = types.infer_dtype(column, skipna=True)
    if kind == "string":
        return _tidy_text(name, column, options)
    if kind == "boolean":
        return column.astype("boolean" if column.hasnans else bool)
    if kind not in ("integer", "floating", "decimal"):
        return column
    if kind == "floating":  # before a float32 is widened
        column = cells.blank_codes(column, name, options)
    # Stata's bytes would overflow in a square.
    if kind == "integer" and not column.hasnans:
        column = column if column.dtype == np.uint64 else column.astype(np.int64)
    elif kind != "integer" or not (column.abs() > 2**53).any():
        column = pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    column = cells.blank_codes(column, name, options)
    if name in options.text_columns:
        spelling = column.astype(object).map(lambda value: str(value).removesuffix(".0"))
        return spelling.mask(is_missing(column))
    return column


def _tidy_text(name: str, column: pd.Series, options: ReadOptions) -> pd.Series:
    raw, rows = pd.Series(column.to_numpy(dtype=object, na_value="")), range(1, len(column) + 1)
    missing = cells.missing_words(name, options, is_text=True)
    text = cells.gather(name, raw, missing, rows, "row")
    if name not in options.text_columns:
        # Declared text stays text, unless the words in na_values were all that made it so.
        cured = (missing - {""}) & {numerals.tidy(cell) for cell in pd.unique(raw)}
        if cured and numerals.fitting_marks(text.values):
            return cells.type_columns([text], options, expects_point=True)[name]
        return cells.checked_text(text, options.decimal or ".")
    return text.text
