"""The cohort's columns and history inside a fit, for users who pass keep_data=True."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api import types

from icformula.formula.variables import as_dates, holds_dates, plain_level
from icformula.tables.columns import is_missing
from icformula.visits.history import History


def keep_history(history: History, names: Sequence[str]) -> xr.Dataset:
    keys = {"id": history.id, "time": history.time} | (
        {"stop": history.stop} if history.stop else {}
    )
    return keep_columns(history.table[[*keys.values(), *names]]).assign_attrs(keys)


def restore_history(kept: xr.Dataset) -> History:
    return History(restore_columns(kept), **kept.attrs)


def keep_columns(frame: pd.DataFrame) -> xr.Dataset:
    """Columns are numbered, with their names in attributes, as NetCDF restricts names."""
    variables = {f"column_{k}": _store(name, frame[name]) for k, name in enumerate(frame.columns)}
    index = frame.index
    rows = index.to_numpy() if index.dtype.kind in "iu" else np.array(list(map(str, index)), object)
    return xr.Dataset(variables, {"row": rows})


def restore_columns(kept: xr.Dataset) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for variable in kept.data_vars.values():
        values, attrs = variable.values, variable.attrs
        if attrs["kind"] in ("integer", "float"):
            values = pd.array(values, dtype="Int64") if attrs["kind"] == "integer" else values
        elif attrs["kind"] in ("date", "duration"):
            values = pd.to_timedelta(values, unit="us")
            if attrs["kind"] == "date":
                values = pd.Timestamp("1970-01-01") + values
        elif attrs["kind"] == "text":
            values = np.array([*json.loads(attrs["levels"]), None], dtype=object)[values]
        else:
            levels = json.loads(attrs["levels"])
            values = pd.Categorical.from_codes(values, levels, ordered=attrs["kind"] == "ordered")
        columns[attrs["name"]] = values
    return pd.DataFrame(columns, index=kept["row"].values)


def _store(name: str, column: pd.Series) -> tuple[str, Any, dict[str, str]]:
    if holds_dates(column):
        dates = as_dates(column)
        kind = "date" if dates.dtype.kind == "M" else "duration"
        if kind == "date":
            dates = dates - pd.Timestamp("1970-01-01", tz="UTC" if dates.dt.tz else None)
        return "row", (dates / pd.Timedelta(1, "us")).to_numpy(), {"name": name, "kind": kind}
    if types.is_numeric_dtype(column.dtype) and not types.is_bool_dtype(column.dtype):
        kind = "integer" if types.is_integer_dtype(column.dtype) else "float"
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        return "row", values, {"name": name, "kind": kind}
    kind = "text"
    if isinstance(column.dtype, pd.CategoricalDtype):
        kind = "ordered" if column.cat.ordered else "categorical"
    codes, levels = pd.factorize(column, sort=kind != "text")
    labels = json.dumps([plain_level(level) for level in levels.tolist()])
    return (
        "row",
        np.where(is_missing(column), -1, codes),
        {"name": name, "kind": kind, "levels": labels},
    )
