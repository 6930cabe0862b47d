"""The cohort's columns and history inside a fit, for users who pass keep_data=True."""

from __future__ import annotations

import datetime
import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api import types

from icformula.errors import DataError
from icformula.formula.variables import as_dates, holds_dates, plain_level
from icformula.tables.columns import is_missing
from icformula.visits.history import History

_EPOCH = np.datetime64("1970-01-01", "us")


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
            values = values.astype("timedelta64[us]")
            values = _EPOCH + values if attrs["kind"] == "date" else values
            if "zone" in attrs:
                values = pd.DatetimeIndex(values, tz="UTC").tz_convert(attrs["zone"])
        elif attrs["kind"] in ("text", "long integer"):
            values = np.array([*json.loads(attrs["levels"]), None], dtype=object)[values]
            if attrs["kind"] == "long integer":
                is_signed = all(value < 2**63 for value in values if value)
                values = pd.array(values.tolist(), dtype="Int64" if is_signed else "UInt64")
        else:
            levels = json.loads(attrs["levels"])
            values = pd.Categorical.from_codes(values, levels, ordered=attrs["kind"] == "ordered")
        columns[attrs["name"]] = values
    return pd.DataFrame(columns, index=kept["row"].values)


def _store(name: str, column: pd.Series) -> tuple[str, Any, dict[str, str]]:
    if holds_dates(column):
        dates = as_dates(column)
        attrs = {"name": name, "kind": "date" if dates.dtype.kind == "M" else "duration"}
        if isinstance(dates.dtype, pd.DatetimeTZDtype):
            attrs["zone"], dates = _zone_name(name, dates.dt.tz), dates.dt.tz_convert(None)
        elapsed = dates.to_numpy() - _EPOCH if attrs["kind"] == "date" else dates.to_numpy()
        return "row", elapsed / np.timedelta64(1, "us"), attrs
    kind = "text"
    if types.is_integer_dtype(column.dtype) and (column.astype(float).abs() >= 2**53).any():
        kind = "long integer"  # which a float would round
    elif types.is_numeric_dtype(column.dtype) and not types.is_bool_dtype(column.dtype):
        kind = "integer" if types.is_integer_dtype(column.dtype) else "float"
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        return "row", values, {"name": name, "kind": kind}
    if isinstance(column.dtype, pd.CategoricalDtype):
        kind = "ordered" if column.cat.ordered else "categorical"
        codes, levels = column.cat.codes.to_numpy(dtype=np.intp), column.cat.categories
    else:
        codes, levels = pd.factorize(column)
    labels = json.dumps([plain_level(level) for level in levels.tolist()])
    return (
        "row",
        np.where(is_missing(column), -1, codes),
        {"name": name, "kind": kind, "levels": labels},
    )


def _zone_name(name: str, zone: datetime.tzinfo) -> str:
    """A name that pandas reads as this zone: Europe/Berlin, or UTC+01:00 for a fixed offset."""
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    if key := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo, or pytz
        return key
    if file := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(\w[^']*)'\)", repr(zone)):  # dateutil
        return file[1]
    raise DataError(
        f"keep_data=True cannot keep '{name}', since its time zone has no name. Give it one, as "
        f"in data['{name}'].dt.tz_convert('Europe/Berlin')."
    )
