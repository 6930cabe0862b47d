"""The other columns of a table of visits: the constant ones, and the history of the rest."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from icformula.errors import DataError, name_rows, quote, warn
from icformula.tables.columns import get_column, is_missing
from icformula.utils.arrays import Floats, Mask
from icformula.visits.history import History
from icformula.visits.subjects import Subjects


def constant_columns(
    frame: pd.DataFrame, subjects: Subjects, kept: Mask, used: list[str], new: list[str]
) -> dict[Any, pd.Series]:
    carried, reasons = {}, {}
    for name in frame.columns:
        if name in used:
            continue
        if name in new:
            reasons[name] = "has the name of a new column"
            continue
        try:
            values, varies = subjects.collapse(get_column(frame, name))
        except (TypeError, NotImplementedError):
            reasons[name] = "holds lists or other values that cannot be compared"
            continue
        if (varies & kept).any():
            reasons[name] = f"varies within {subjects.name(varies & kept)}"
        else:
            carried[name] = values
    if reasons:
        shown = "; ".join(f"'{name}' {reason}" for name, reason in list(reasons.items())[:5])
        rest = f"; also {quote(list(reasons)[5:], most=50)}" if len(reasons) > 5 else ""
        warn(
            f"Left out columns that cannot go in a row per subject: {shown}{rest}. To keep one, "
            "give it a single value per subject, such as the baseline value, or pass history=True."
        )
    return carried


def varying_columns(
    frame: pd.DataFrame, subjects: Subjects, kept: Mask, used: list[str]
) -> list[str]:
    varying = []
    for name in (name for name in frame.columns if name not in used):
        with suppress(TypeError, NotImplementedError):  # constant_columns reports these
            varying += (
                [name] if (subjects.collapse(get_column(frame, name))[1] & kept).any() else []
            )
    return varying


def warn_of_late_constants(
    frame: pd.DataFrame, names: Sequence[str], subjects: Subjects, times: Floats
) -> None:
    """A column with one value for each subject counts as constant, even if it was measured late."""
    first_visit = subjects.least(times, np.isfinite(times))
    for name in names:
        first_value = subjects.least(
            times, np.isfinite(times) & ~is_missing(get_column(frame, name))
        )
        if (late := np.isfinite(first_value) & (first_value > np.maximum(first_visit, 0))).any():
            warn(
                f"'{name}' is first recorded after the origin for {subjects.name(late)}. It has "
                "one value for each subject, so it is taken to have held from the start. If it can "
                "change, list it in history=."
            )


def history_of(
    frame: pd.DataFrame,
    names: Sequence[str],
    subjects: Subjects,
    kept: Mask,
    times: Floats,
    id: str,
) -> History:
    """A row for each visit that recorded something, with the other values carried forward."""
    if not names:
        raise DataError(
            "No column varies within a subject, so there is no history. Leave history= out."
        )
    values = pd.DataFrame({name: with_blanks_missing(get_column(frame, name)) for name in names})
    recorded = values.notna().any(axis=1).to_numpy() & kept[subjects.of_row]
    if (timeless := recorded & ~np.isfinite(times)).any():
        raise DataError(
            f"There are values of {quote(names)} without a time, in "
            f"{name_rows(timeless, frame.index)}. Give the time of those visits."
        )
    keys = [subjects.of_row[recorded], times[recorded]]
    visits = values[recorded].groupby(keys)
    for name, conflicts in (visits.nunique() > 1).items():
        if conflicts.any():
            who = np.isin(np.arange(len(kept)), conflicts.index.get_level_values(0)[conflicts])
            raise DataError(
                f"'{name}' has two values at one time for {subjects.name(who)}. Keep one."
            )
    table = visits.first().groupby(level=0).ffill()
    subject, time = (table.index.get_level_values(k).to_numpy() for k in (0, 1))
    time_name = "time" if "time" not in [id, *names] else "time_since_origin"
    keyed = pd.DataFrame({id: subjects.labels.take(subject), time_name: time})
    return History(keyed.join(table.reset_index(drop=True)), id, time_name)


def with_blanks_missing(column: pd.Series) -> Any:
    missing = is_missing(column)
    return (column.mask(missing) if missing.any() else column).array
