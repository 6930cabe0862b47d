"""Data frames and matrices from R's .rds and .RData files."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from icformula.errors import FileError, warn
from icformula.readers.options import ReadOptions
from icformula.readers.robjects import RObject, parse_objects
from icformula.readers.typed import apply_labels, as_dates, months_as_dates, refuse_repeated_names
from icformula.tables.columns import ROW_NAMES

_Columns = list[tuple[str, pd.Series]]


def read_r(content: bytes, options: ReadOptions) -> pd.DataFrame:
    stored = parse_objects(content, options.encoding)
    if content.startswith(b"RD"):
        objects = dict(stored.pairs())
    elif stored.kind == "list" and _describe(stored) != "data.frame":
        objects = dict(_entries("", stored))
    else:
        objects = {options.table or "": stored}
    tables = {name: table for pair in objects.items() for name, table in _find_tables(*pair)}
    if not tables:
        held = [f"{name or 'one object'} ({_describe(item)})" for name, item in objects.items()]
        raise FileError(
            f"It holds no data frame or matrix, but {', '.join(held[:8]) or 'nothing'}"
            f"{' and more' if held[8:] else ''}. In R, save the table with saveRDS(table, file)."
        )
    # A data frame that stands alone comes before matrices and the contents of lists.
    frames = [name for name, item in objects.items() if _describe(item) == "data.frame"]
    table = tables[
        options.choose_table(frames if frames and not options.table else list(tables), "data frame")
    ]
    if _describe(table) == "data.frame":
        columns, row_names = _frame_columns(table, options), table.get("row.names")
    else:
        columns, row_names = _matrix_columns(table), _dimension_names(table, 0)
    refuse_repeated_names([name for name, _ in columns])
    if row_names and isinstance(row_names[0], str) and ROW_NAMES not in dict(columns):
        columns.insert(0, (ROW_NAMES, pd.Series(row_names)))
    if len({len(column) for _, column in columns}) > 1:
        raise FileError("Its columns differ in length. Repair the table in R, and save it again.")
    return pd.DataFrame(dict(columns))


def _describe(item: RObject) -> str:
    classes = item.get("class")
    if "data.frame" in classes:
        return "data.frame"
    if item.kind == "vector" and len(item.get("dim")) > 1:
        return "matrix" if len(item.get("dim")) == 2 and "table" not in classes else "array"
    return item.kind if not classes or "list" in classes else classes[0]


def _entries(path: str, items: RObject) -> Iterator[tuple[str, RObject]]:
    """A list's entries, named as in R: study$visits, or study[[2]]."""
    names = items.get("names")
    for position, item in enumerate(items.as_list()):
        name = names[position] if names and names.count(names[position]) == 1 else None
        yield f"{path}${name}".removeprefix("$") if name else f"{path}[[{position + 1}]]", item


def _find_tables(path: str, item: RObject) -> Iterator[tuple[str, RObject]]:
    if _describe(item) in ("data.frame", "matrix"):
        yield path, item
    elif _describe(item) == "list":
        for entry in _entries(path, item):
            yield from _find_tables(*entry)


def _frame_columns(table: RObject, options: ReadOptions) -> _Columns:
    names, columns = [str(name) for name in table.get("names")], []
    for name, item in zip(names, table.as_list(), strict=True):
        if item.kind == "vector" and np.prod(item.get("dim")[1:]) == 1:
            columns.append((name, _as_column(name, item, options)))
            continue
        if "POSIXlt" in item.get("class"):
            columns.append((name, _clock_times(item)))
            continue
        parts = _matrix_columns(item) if _describe(item) == "matrix" else []
        parts = [(f"{name}_{part}", column) for part, column in parts]
        if parts and len({*names, *dict(parts)}) == len({*names}) + len(parts):
            columns += parts
        else:
            warn(
                f"'{name}' was left out: it is a list, or a matrix whose columns' names are in "
                "use. Save it as plain columns."
            )
    return columns


def _clock_times(item: RObject) -> pd.Series:
    """What strptime returns: a list of fields, in which years count from 1900 and months from 0."""
    fields = (_as_series(field.values()).to_numpy(float) for field in item.as_list()[:6])
    second, minute, hour, day, month, year = fields
    seconds = 86_400 * (day - 1) + 3600 * hour + 60 * minute + second
    return months_as_dates(12 * year + month, seconds, "1900-01")


def _dimension_names(matrix: RObject, axis: int) -> list[Any]:
    both = matrix.get("dimnames")
    return both[axis].as_list() if both else []


def _matrix_columns(matrix: RObject) -> _Columns:
    height, width = matrix.get("dim")
    columns = [_as_series(values) for values in matrix.values().reshape(width, height)]
    names = _dimension_names(matrix, 1) or [None] * width
    kind = matrix.get("type")[0] if "Surv" in matrix.get("class") else ""
    if kind in ("interval", "left"):
        # Surv's status is 0 if right-censored, 1 if exact, 2 if left-censored and 3 in an interval.
        time, status = columns[0], columns[-1] if kind == "interval" else 2 - columns[-1]
        left = time.mask(status == 2, 0.0)
        right = time.mask(status == 0, np.inf).mask(status == 3, columns[1])
        return [("L", left.mask(status.isna())), ("R", right.mask(status.isna()))]
    if states := matrix.get("states"):
        codes = columns[-1].fillna(-1).astype(int)
        columns[-1] = pd.Series(pd.Categorical.from_codes(codes, ["(censored)", *states]))
    return [
        (name or f"V{at}", c) for at, (name, c) in enumerate(zip(names, columns, strict=True), 1)
    ]


def _as_series(values: Any) -> pd.Series:
    absent, values = np.ma.getmaskarray(values), np.asarray(values)
    if values.dtype.kind == "f":
        # R's NA is a signalling NaN, on which any arithmetic would set off NumPy's warning.
        values = np.where(np.isnan(values), np.nan, values)
    column = pd.Series(values, dtype=values.dtype)
    if absent.any():
        return column.astype("boolean" if values.dtype == bool else float).mask(absent)
    return column


def _as_column(name: str, item: RObject, options: ReadOptions) -> pd.Series:
    classes = item.get("class")
    if "integer64" in classes:
        whole = np.array(item.values(), dtype=float).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    column = _as_series(item.values()).rename(name)
    # haven keeps the missing codes that an SPSS file declares, as values and as a range.
    if codes := item.get("na_values"):
        column = column.mask(column.isin(codes))
    if limits := item.get("na_range"):
        column = column.mask(column.between(*limits))
    if "factor" in classes:
        levels = item.get("levels")
        # addNA makes NA a level, which R fits like any other.
        levels = [("<NA>" if "NA" in levels else "NA") if x is None else x for x in levels]
        labels = np.array([None, *levels], dtype=object)[column.fillna(0).to_numpy(dtype=int)]
        known = list(dict.fromkeys(levels))
        return pd.Series(pd.Categorical(labels, known, ordered="ordered" in classes))
    if "Date" in classes:
        return as_dates(column.astype(float) * 86_400, "1970-01-01")
    if "POSIXct" in classes:
        moments = as_dates(column, "1970-01-01").dt.tz_localize("UTC")
        # R accepts any name, such as CEST. The moments are the same in every zone.
        with suppress(LookupError, ValueError):
            return moments.dt.tz_convert([*item.get("tzone"), ""][0] or "UTC")
        return moments
    if "haven_labelled" in classes and item.get("labels") and column.dtype != object:
        words = item.attributes["labels"].get("names")
        return apply_labels(column, dict(zip(item.get("labels"), words, strict=False)), options)
    return column
