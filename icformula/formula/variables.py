"""A table's columns in the three forms that a formula sees: numbers, categories and dates."""

from __future__ import annotations

import datetime
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd
from pandas.api import types

from icformula.errors import DataError, name_rows, quote
from icformula.tables.columns import as_numbers, is_missing, level_label, refuse_dates
from icformula.tables.table import Table
from icformula.utils.arrays import Ints

_FEW_LEVELS = 10
_DATES = ("date", "datetime", "datetime64")
_DURATIONS = ("timedelta", "timedelta64")


class Levels(TypedDict):
    levels: list[Any]
    ordered: bool
    is_text: NotRequired[bool]  # the column was text, and not a factor
    all_levels: NotRequired[list[Any]]  # of a factor, if some of them are in no row


Kinds = dict[str, Levels | None]  # None for a number or a date


class _SharedKinds(dict[str, Levels | None]):
    """A prepared table's kinds, in its attrs. pandas copies those to each of its columns."""

    def __deepcopy__(self, memo: Any) -> _SharedKinds:
        return self


def prepare_variables(
    table: Table,
    names: Iterable[str],
    rows: Ints | None = None,
    declared_factors: Collection[str] = (),
    may_be_dates: Collection[str] = (),
    may_be_codes: Collection[str] = (),
) -> tuple[pd.DataFrame, Kinds]:
    """A new table of the named columns. Values outside `rows` are never looked at.

    Numbers that are stored as text are refused, except in declared factors and `may_be_codes`.
    """
    columns: dict[str, Any] = {}
    kinds: Kinds = {}
    for name in names:
        column = table.column(name)
        column = column if rows is None or len(rows) == len(table) else column.iloc[rows]
        if name in may_be_dates and holds_dates(column):
            columns[name], kinds[name] = as_dates(column).array, None
            continue
        columns[name] = values = _prepare(column, name in declared_factors, name in may_be_codes)
        kinds[name] = _kind(column, values) if isinstance(values, pd.Categorical) else None
    n_rows = len(table) if rows is None else len(rows)
    return _as_table(columns, n_rows, kinds), kinds


def prepare_like(
    frame: pd.DataFrame, kinds: Mapping[str, Levels | None], dates: Collection[str] = ()
) -> pd.DataFrame:
    """The same table from new data, whose categories must be ones that were seen."""
    columns: dict[str, Any] = {}
    table = Table(frame)
    for name, kind in kinds.items():
        column = table.column(name)
        if (missing := table.missing(name)).any():
            raise DataError(
                f"'{name}' is missing in {name_rows(missing, frame.index)} of the new data. "
                "Fill it in, or leave those rows out."
            )
        if kind is None:
            columns[name] = as_dates(column).array if name in dates else _numbers(column)
            continue
        codes, seen = pd.factorize(column)
        position = {level: index for index, level in enumerate(kind["levels"])}
        by_label = {level_label(level): index for level, index in position.items()}  # 4 is "4"
        found = [
            position.get(
                plain_level(s), position.get(yes_or_no(s), by_label.get(level_label(s), -1))
            )
            for s in seen.tolist()
        ]
        recoded = np.array(found)[codes]
        refuse_unseen(name, column, recoded < 0, kind["levels"], frame.index)
        columns[name] = pd.Categorical.from_codes(recoded, kind["levels"], ordered=kind["ordered"])
    return _as_table(columns, len(frame), kinds)


def as_given(values: Any) -> Any:
    """A prepared column as the user gave it: text as text, and a factor with all its levels."""
    if not isinstance(values, pd.Series) or not isinstance(values.dtype, pd.CategoricalDtype):
        return values
    kind = values.attrs.get("kinds", {}).get(values.name)
    if kind is None or kind["levels"] != values.cat.categories.tolist():
        return values
    if kind.get("is_text"):
        return values.astype(object)
    return values.cat.set_categories(kind.get("all_levels", kind["levels"]))


def with_all_levels(values: pd.Series, levels: list[Any]) -> pd.Series:
    """A factor like a prepared column: it has the levels in use, and `as_given` gives them all."""
    factor = pd.Categorical(values, levels).remove_unused_categories()
    kind: Levels = {"levels": factor.categories.tolist(), "ordered": False, "all_levels": levels}
    return _as_table({"factor": factor}, len(factor), {"factor": kind})["factor"]


def _kind(column: pd.Series, values: pd.Categorical) -> Levels:
    kind: Levels = {"levels": values.categories.tolist(), "ordered": bool(values.ordered)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        all_levels = list(dict.fromkeys(map(plain_level, column.cat.categories.tolist())))
        if set(kind["levels"]) < set(all_levels):
            kind["all_levels"] = all_levels
    else:
        kind["is_text"] = True
    return kind


def _as_table(columns: dict[str, Any], n_rows: int, kinds: Mapping[str, Any]) -> pd.DataFrame:
    table = pd.DataFrame(columns, index=pd.RangeIndex(n_rows), copy=False)
    if any(kinds.values()):
        table.attrs["kinds"] = _SharedKinds(kinds)
    return table


def refuse_unseen(name: str, values: pd.Series, unseen: Any, levels: Any, labels: Any) -> None:
    if unseen.any():
        raise DataError(
            f"'{name}' has the level {quote(pd.unique(values[unseen]), 3)} in "
            f"{name_rows(unseen, labels)}, but the model knows only {quote(levels)}. "
            "Recode those rows, or leave them out."
        )


def holds_dates(values: Any) -> bool:
    """Whether a column, or a single value, is made of dates or durations."""
    if isinstance(values, datetime.date | datetime.timedelta):
        return True
    kind = getattr(getattr(values, "dtype", None), "kind", None)
    if kind == "O" and np.ndim(values) == 1:
        return types.infer_dtype(values, skipna=True) in _DATES + _DURATIONS
    return kind in ("M", "m")


def as_dates(column: pd.Series) -> pd.Series:
    """Dates or durations in microseconds, so that results do not depend on how they were stored."""
    if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "mM"):
        values = column.astype(object).mask(is_missing(column), None)
        kind = types.infer_dtype(values, skipna=True)
        if kind in _DURATIONS:
            return pd.to_timedelta(values).dt.as_unit("us")
        # Numbers are read as text too, since pandas would take them for nanoseconds since 1970.
        values = values if kind in _DATES else values.map(str, na_action="ignore")
        dates = pd.to_datetime(values, format="ISO8601", errors="coerce")
        if (stray := (dates.isna() & values.notna()) | (kind in ("integer", "floating"))).any():
            raise DataError(
                f"'{column.name}' must hold dates such as 2020-01-31, but holds "
                f"{quote(pd.unique(column[stray]), 3)} in {name_rows(stray, column.index)}. "
                "Convert it with pandas.to_datetime, and state the format."
            )
        column = dates
    return column.dt.as_unit("us")


def refuse_date_result(code: str, values: Any) -> None:
    """NumPy would silently count dates and durations in microseconds."""
    if holds_dates(values):
        raise DataError(
            f"'{code}' gives dates or durations where numbers are needed. Count the days between "
            "two dates with as.numeric(date - enrolled), or with (date - enrolled).dt.days."
        )


def _prepare(column: pd.Series, declared_factor: bool, may_be_codes: bool) -> Any:
    refuse_dates(column)
    if column.dtype == object:
        if not all(issubclass(kind, Hashable) for kind in set(map(type, column))):
            raise DataError(f"'{column.name}' holds lists or the like. Give each row one value.")
        column = column.mask(is_missing(column)).convert_dtypes()
    if isinstance(column.dtype, pd.CategoricalDtype):
        # R, too, makes a factor of a measurement that has one stray word in it.
        if not declared_factor and column.nunique() > _FEW_LEVELS:
            _refuse_numbers_as_text(column, only_with_strays=True)
        return _categories(column)
    if types.is_bool_dtype(column.dtype) and declared_factor:
        return _categories(column)
    if types.is_numeric_dtype(column.dtype) or types.infer_dtype(column, skipna=True) in (
        "decimal",
        "mixed-integer-float",
    ):
        return _numbers(column, declared_factor)
    if not declared_factor and not may_be_codes:
        _refuse_numbers_as_text(column)
    return _categories(column)


def _numbers(column: pd.Series, declared_factor: bool = False) -> Any:
    if declared_factor and types.is_integer_dtype(column.dtype) and not column.hasnans:
        return column.to_numpy(dtype=np.int64)  # as floats, long identifiers would merge
    numbers = as_numbers(column)
    # Codes stay integers, so that a level is named 2 and not 2.0. Powers of large ones overflow.
    largest = 2**53 if declared_factor else 2**10
    whole = types.is_integer_dtype(column.dtype) or types.is_bool_dtype(column.dtype)
    return numbers.astype(np.int64) if whole and np.all(np.abs(numbers) < largest) else numbers


def _categories(column: pd.Series) -> pd.Categorical:
    keeps_order = isinstance(column.dtype, pd.CategoricalDtype)
    codes, seen = pd.factorize(column, sort=keeps_order)
    labels = [plain_level(level) for level in seen.tolist()]
    if len({isinstance(label, str) for label in labels}) > 1:
        labels = [str(label) for label in labels]
    words = [yes_or_no(label) for label in labels]
    if all(words) and len(set(words)) < len(words):
        labels = list(words)
    levels = list(dict.fromkeys(labels)) if keeps_order else sorted(set(labels))
    if all(words) and not keeps_order:
        levels.sort(key=lambda word: str(word).lower())  # "no" before "Yes"
    position = {level: index for index, level in enumerate(levels)}
    recoded = np.array([*(position[label] for label in labels), -1])[codes]
    return pd.Categorical.from_codes(recoded, levels, ordered=keeps_order and column.cat.ordered)


def plain_level(level: object) -> Any:
    """A level that a saved fit can hold."""
    level = level.item() if isinstance(level, np.number | np.bool_) else level
    return level if isinstance(level, str | int | float) else str(level)


def yes_or_no(level: object) -> str | None:
    word = str(level).strip().lower()
    return word if word in ("yes", "no", "true", "false", "y", "n") else None


def _refuse_numbers_as_text(column: pd.Series, only_with_strays: bool = False) -> None:
    codes, seen = pd.factorize(column)
    text = pd.Series([str(level).replace(",", ".") for level in seen], dtype=object)
    numeric = np.append(pd.to_numeric(text, errors="coerce").notna().to_numpy(), False)
    if numeric[codes].mean() < 0.5 and 2 * numeric.sum() <= len(seen):
        return
    name, stray = column.name, ~numeric[codes] & (codes >= 0)
    if stray.any():
        raise DataError(
            f"'{name}' looks numeric, but holds {quote(pd.unique(column[stray]), 3)} in "
            f"{name_rows(stray, column.index)}. Replace them with numbers, or write C({name}) "
            "if it is a factor. Make a value missing only if it was not measured: a value below a "
            f"detection limit was measured, and detected({name}, limit) reads it, as in "
            f"log(detected({name}, 20))."
        )
    if not only_with_strays:
        raise DataError(
            f"'{name}' holds numbers stored as text, such as {quote(seen, 3)}. Convert it with "
            f"pandas.to_numeric, or write C({name}) if it is a factor."
        )
