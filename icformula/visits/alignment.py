"""A history as the user described it, completed from the cohort and put on the response's scale."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from icformula.errors import DataError, name_rows, quote
from icformula.notes import Choice
from icformula.tables.columns import as_numbers, get_column, is_missing, level_label
from icformula.utils.arrays import Ints
from icformula.visits.covariates import with_blanks_missing
from icformula.visits.followup import DAYS_IN, as_times, column_or_value, time_since
from icformula.visits.history import History, read_times
from icformula.visits.subjects import Subjects


def is_rescaled(history: History) -> bool:
    return any(value is not None for value in (history.origin, history.unit, history.offset))


def describe(history: History, extent: str) -> tuple[Choice, ...]:
    """How a history is read. `extent` is a sentence on the times that result."""
    origin, unit, offset = history.origin, history.unit, history.offset
    steps = [f"'{history.time}'"]
    if origin is not None:
        steps.append(f"less '{origin}'")
    if unit is not None:
        steps.append(f"in {unit}" if isinstance(unit, str) else f"divided by {float(unit):g}")
    if offset is not None:
        steps.append(f"plus '{offset}'")
    times = ", ".join(steps) + "," * is_rescaled(history)
    start = "Each subject's first values are in the history."
    if history.changes_only:
        span = "until a subject's first row" if history.stop is None else "outside a subject's rows"
        start = f"The cohort's table gives the values {span} in the history."
    blank = "stands for the last known value" if history.carry_forward else "is a missing value"
    return (
        Choice(
            "history_time_scale",
            f"The history's {times} is on the time scale of the response. {extent}",
            "History(..., origin=, unit=, offset=)",
        ),
        Choice("history_start", start, f"History(..., changes_only={not history.changes_only})"),
        Choice(
            "history_blanks",
            f"A blank in the history {blank}.",
            f"History(..., carry_forward={not history.carry_forward})",
        ),
    )


def align(history: History, names: Sequence[str], frame: pd.DataFrame) -> History:
    """A history of these variables that needs no more from `frame`, the cohort's table."""
    if not (is_rescaled(history) or history.changes_only or history.carry_forward):
        return history
    frame = frame[~is_missing(get_column(frame, history.id))]
    codes, labels = pd.factorize(frame[history.id])
    subjects = Subjects(pd.Index(np.asarray(labels)), codes)
    subject = subjects.labels.get_indexer(np.asarray(history.table[history.id]))
    _refuse_unmatched(history, subjects, subject)
    given, subject = history.table[subject >= 0], subject[subject >= 0]

    table = pd.DataFrame({name: with_blanks_missing(get_column(given, name)) for name in names})
    table[history.id] = subject
    for name in filter(None, (history.time, history.stop)):
        table[name] = _rescaled(history, read_times(given, name), frame, subjects, subject)
    if history.changes_only:
        table = _with_cohort_values(history, table, names, frame, subjects)
    if history.carry_forward:
        table = table.sort_values([history.id, history.time], ignore_index=True)
        for name in names:
            known = pd.Series(np.where(table[name].notna(), table.index, np.nan))
            source = known.groupby(table[history.id]).ffill().fillna(table.index.to_series())
            table[name] = table[name].array.take(source.to_numpy(dtype=int))
    table[history.id] = subjects.labels.take(table[history.id])
    return History(table, history.id, history.time, history.stop)


def _refuse_unmatched(history: History, subjects: Subjects, subject: Ints) -> None:
    """With only the changes, a subject whose rows are not found would seem never to change."""
    cure = f"Check that '{history.id}' is written alike in both tables."
    if np.all(subject < 0):
        raise DataError(f"No subject of the history is in the cohort's table. {cure}")
    if not history.changes_only or np.all(subject >= 0):
        return

    def plain(label: Any) -> str:
        return level_label(label).strip().casefold().lstrip("0")

    without_rows = subjects.labels.delete(np.unique(subject[subject >= 0]))
    spellings = {plain(label): label for label in without_rows.tolist()}
    for label in history.table[history.id][subject < 0].drop_duplicates().tolist():
        if plain(label) in spellings:
            raise DataError(
                f"The history has the subject {label!r}, and the cohort's table has "
                f"{spellings[plain(label)]!r}. {cure}"
            )


def _of_subjects(column: pd.Series, subjects: Subjects, role: str) -> pd.Series:
    values, varies = subjects.collapse(column)
    if varies.any():
        raise DataError(
            f"'{column.name}' differs between the rows of {subjects.name(varies)}. The history's "
            f"{role} needs one value for each subject."
        )
    return values


def _rescaled(
    history: History, times: pd.Series, frame: pd.DataFrame, subjects: Subjects, subject: Ints
) -> Any:
    def for_each_row(argument: str) -> pd.Series:
        column = as_times(column_or_value(frame, getattr(history, argument), argument))
        values = _of_subjects(column, subjects, f"{argument}=").iloc[subject]
        if (lacking := (values.isna() | values.isin([-np.inf, np.inf])).to_numpy()).any():
            who = np.isin(np.arange(len(subjects.labels)), subject[lacking])
            raise DataError(
                f"'{column.name}', the history's {argument}, is missing or infinite for "
                f"{name_rows(who, subjects.labels, 'subjects')}. Fill it in."
            )
        return values

    elapsed = time_since(times, None if history.origin is None else for_each_row("origin"), None)
    unit = DAYS_IN[history.unit] if isinstance(history.unit, str) else history.unit or 1
    return elapsed / unit + (0 if history.offset is None else as_numbers(for_each_row("offset")))


def _with_cohort_values(
    history: History,
    table: pd.DataFrame,
    names: Sequence[str],
    frame: pd.DataFrame,
    subjects: Subjects,
) -> pd.DataFrame:
    """With the cohort's values before each subject's first row, and after any that stops early."""
    table = table.sort_values([history.id, history.time], ignore_index=True)
    subject, start = table[history.id].to_numpy(), table[history.time].to_numpy()
    added = np.arange(len(subjects.labels))
    until = np.full(len(added), np.inf)
    np.minimum.at(until, subject, start)
    since = 2 * np.minimum(until, 0) - 1
    columns: dict[str, Any] = {}
    if history.stop is not None:
        stop = table[history.stop].to_numpy()
        following = np.where(np.diff(subject, append=-1) == 0, np.roll(start, -1), np.inf)
        gaps = stop < following
        added, since = np.append(added, subject[gaps]), np.append(since, stop[gaps])
        columns[history.stop] = np.concatenate([until, following[gaps], stop])
    columns |= {history.id: np.append(added, subject), history.time: np.append(since, start)}
    for name in names:
        if name not in frame or is_missing(get_column(frame, name)).all():
            raise DataError(
                f"The history holds only the changes, but the cohort's table has no values of "
                f"'{name}' from before them. Add that column, as in cohort.assign({name}=0)."
            )
        first = _of_subjects(frame[name], subjects, "changes_only=True").iloc[added]
        columns[name] = _joined(pd.Series(with_blanks_missing(first)), table[name], name)
    return pd.DataFrame(columns)


def _joined(first: pd.Series, later: pd.Series, name: str) -> Any:
    """The cohort's values and then the history's, although they may be stored differently."""
    if first.dtype == later.dtype and first.dtype != object:
        return pd.concat([first, later], ignore_index=True)
    known = [part.dropna().astype(object).infer_objects() for part in (first, later)]
    is_number = {types.is_numeric_dtype(values.dtype) for values in known if len(values)}
    if len(is_number) > 1:
        raise DataError(
            f"'{name}' holds {quote(known[0].unique(), 3)} in the cohort's table, but "
            f"{quote(known[1].unique(), 3)} in the history. Code it alike in both."
        )
    values = pd.concat([first.astype(object), later.astype(object)], ignore_index=True)
    if factors := [part.cat for part in (first, later) if part.dtype == "category"]:
        levels = dict.fromkeys([*factors[0].categories, *factors[-1].categories, *values.dropna()])
        return pd.Categorical(values, list(levels), factors[0].ordered)
    return values.where(values.notna(), np.nan).astype(float) if all(is_number) else values
