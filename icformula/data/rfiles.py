"""Data frames from R's .rds and .RData files."""

from __future__ import annotations

import io
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from icformula.data.columns import ROW_NAMES
from icformula.data.options import ReadOptions
from icformula.data.typed import apply_labels, refuse_repeated_names
from icformula.errors import FileError, warn


@dataclass(frozen=True)
class _RObject:
    """An object left as R stored it, so that only the chosen table has to make sense."""

    kind: str
    value: Any
    attributes: Mapping[str, Any]


_KINDS = ["data.frame", "factor", "Date", "POSIXct", "haven_labelled", "integer64"]


def read_r(content: bytes, options: ReadOptions) -> pd.DataFrame:
    import rdata

    is_workspace = content.startswith(b"RD")
    with warnings.catch_warnings():
        # rdata warns of every class that it does not know, such as a tibble's.
        warnings.filterwarnings("ignore", module="rdata")
        stored = (rdata.read_rda if is_workspace else rdata.read_rds)(
            io.BytesIO(content),
            constructor_dict={kind: partial(_RObject, kind) for kind in _KINDS},
            default_encoding=options.encoding,
        )
    objects = stored if isinstance(stored, dict) else {options.table or "": stored}
    tables = {str(n): o for n, o in objects.items() if getattr(o, "kind", "") == "data.frame"}
    table = tables[options.choose_table(list(tables), "data frame")]
    refuse_repeated_names([str(name) for name in table.attributes["names"]])
    columns = {}
    row_names = np.asarray(table.attributes["row.names"])
    if row_names.dtype.kind == "U" and ROW_NAMES not in table.value:
        columns[ROW_NAMES] = pd.Series(row_names.tolist())
    for name, value in dict(table.value).items():
        column = _as_column(str(name), value, options)
        if column is None:
            warn(f"'{name}' was left out: it is a matrix or a list. Save it as plain columns.")
        else:
            columns[str(name)] = column
    return pd.DataFrame(columns)


def _as_column(name: str, stored: Any, options: ReadOptions) -> pd.Series | None:
    kind, attributes = "", {}
    if isinstance(stored, _RObject):
        kind, attributes, stored = stored.kind, dict(stored.attributes), stored.value
    if not hasattr(stored, "shape") or stored.size != len(stored):
        return None
    values = (stored if isinstance(stored, np.ndarray) else stored.to_numpy()).ravel()
    if kind == "integer64":
        whole = np.asarray(values, dtype=float).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    if values.dtype.kind in "USO":
        return pd.Series(_as_text(name, values), dtype=object)
    absent = np.ma.getmaskarray(values)
    values = np.asarray(values)
    if values.dtype.kind == "f":
        # R's NA is a signalling NaN, on which any arithmetic would set off NumPy's warning.
        values = np.where(np.isnan(values), np.nan, values)
    column = pd.Series(values, name=name)
    if absent.any():
        column = column.astype("boolean" if values.dtype == bool else float).mask(absent)
    if kind == "factor":
        levels = _as_text(name, attributes["levels"])
        labels = np.array([None, *levels], dtype=object)[column.fillna(0).to_numpy(dtype=int)]
        known = [level for level in levels if level is not None]
        return pd.Series(pd.Categorical(labels, known, ordered="ordered" in attributes["class"]))
    if kind in ("Date", "POSIXct"):
        return _as_dates(column, kind, attributes)
    if kind == "haven_labelled" and hasattr(attributes.get("labels"), "coords"):
        codes = attributes["labels"]
        words = codes.coords[codes.dims[0]].to_numpy().tolist()
        return apply_labels(
            column, dict(zip(codes.to_numpy().tolist(), words, strict=True)), options
        )
    return column


def _as_text(name: str, values: Any) -> list[str | None]:
    text = values.tolist()
    if any(isinstance(value, bytes) for value in text):
        raise FileError(
            f"The text in '{name}' is in an unnamed code page. Name it, as in encoding='cp1252'."
        )
    return text


def _as_dates(column: pd.Series, kind: str, attributes: Mapping[str, Any]) -> pd.Series:
    seconds = column.to_numpy(dtype=float) * (86_400 if kind == "Date" else 1)
    moments = pd.Series(np.round(seconds * 1000).astype("datetime64[ms]"))
    if kind == "Date":
        return moments
    zone = str(attributes.get("tzone", [""])[0])
    return moments.dt.tz_localize("UTC").dt.tz_convert(zone or "UTC")
