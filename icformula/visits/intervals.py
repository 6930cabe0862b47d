"""From a row per visit to a row per subject, with the interval that holds the event."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from icformula.errors import ArgumentError, DataError, check_choice, name_rows, warn
from icformula.tables.columns import as_frame, get_column, is_missing
from icformula.utils.arrays import Floats, Mask
from icformula.visits.causes import first_causes, read_status
from icformula.visits.covariates import (
    constant_columns,
    history_of,
    varying_columns,
    warn_of_late_constants,
)
from icformula.visits.deaths import exit_columns
from icformula.visits.followup import DAYS_IN, as_times, time_since
from icformula.visits.subjects import Subjects, find_subjects


def intervals_from_visits(
    visits: Any,
    subject: str,
    time: str,
    status: str,
    *,
    origin: str | None = None,
    unit: Literal["days", "weeks", "months", "years"] | None = None,
    prevalent: Literal["raise", "drop"] = "raise",
    reversal: Literal["raise", "first_positive", "last_negative"] = "raise",
    history: bool | str | Sequence[str] = False,
    death: str | None = None,
    last_contact: Any = None,
    cause: str | None = None,
    event_free: Any = (),
) -> Any:
    """Turn a row per visit into a row per subject, with the event in (L, R].

    R is the first positive visit, or inf if there is none. L is the last negative visit before
    it, or 0 if there is none. Visits may come in any order, and may be repeated.

    Parameters
    ----------
    visits : table
        A pandas, polars, Arrow or xarray table, or a dict of columns. It is not changed.
    subject : str
        The column that identifies subjects.
    time : str
        The column of visit times: numbers, dates or durations.
    status : str
        The column that says whether the event had happened by the visit: 0/1, true/false or
        yes/no. A missing status is a missed visit.
    origin : str, optional
        The column with each subject's time zero, such as the date of enrolment. Dates need it.
    unit : {"days", "weeks", "months", "years"}, optional
        The unit of L and R if `time` holds dates or durations; days by default. A year is 365.25
        days, and a month a twelfth of that.
    prevalent : {"raise", "drop"}
        What to do with subjects who are positive at or before the origin.
    reversal : {"raise", "first_positive", "last_negative"}
        What to believe when a negative visit follows a positive one, or shares its time.
        ``"first_positive"`` ignores such negatives, and ``"last_negative"`` such positives.
    history : bool or list of str
        Also return the history of these columns or, if True, of all that vary within a subject.
        Each value holds from its visit until the next value. None is carried backward.
    death : str, optional
        The column with the time or date of death, which is missing for the living.
    last_contact : str, number or date, optional
        Needed with `death`. The column with the last time known alive, or the one time until which
        deaths were looked for. A later visit takes its place.
    cause : str, optional
        For competing causes, the column that names the cause at the first positive visit. `status`
        then says whether an event of any cause had happened. Both may name the same column.
    event_free : value or list, optional
        The values of `cause` that mean no event, beside 0, false, "no" and "none".

    Returns
    -------
    pandas.DataFrame
        A row per subject, sorted by subject: the `subject` column, ``L``, ``R``, and every other
        column whose recorded values agree within each subject. A subject who attended no visit
        gets (0, inf). With `death`, there are also ``exit`` and ``died``. With `cause`, there is
        ``cause``, which is missing for those without an event.
    History
        Only with `history`. Its times are those of ``L`` and ``R``.

    Raises
    ------
    DataError
        If a subject is prevalent or has a reversal, or an attended visit has no usable time.

    Warns
    -----
    IcformulaWarning
        To report subjects dropped, visits overruled or before the origin, and columns left out.

    Examples
    --------
    >>> import icformula as icf
    >>> visits = {
    ...     "id": [1, 1, 1, 2, 2],
    ...     "month": [6, 12, 18, 6, 12],
    ...     "infected": [0, None, 1, 0, 0],
    ...     "age": [31, 31, 31, 45, 45],
    ... }
    >>> icf.intervals_from_visits(visits, "id", "month", "infected")
       id     L     R  age
    0   1   6.0  18.0   31
    1   2  12.0   inf   45
    """
    check_choice("prevalent", prevalent, ["raise", "drop"])
    check_choice("reversal", reversal, ["raise", "first_positive", "last_negative"])
    if unit is not None:
        check_choice("unit", unit, list(DAYS_IN))
    _check_roles(subject=subject, time=time, status=status, origin=origin)
    frame = as_frame(visits)
    subjects = find_subjects(get_column(frame, subject))
    if cause is not None and (death is not None or last_contact is not None):
        raise ArgumentError(
            "Give either death= and last_contact=, for an event that death can hide, or cause=, "
            "for causes that are all seen. The two models cannot be combined."
        )
    results, has_cause = read_status(frame, status, cause, event_free)
    times, since_origin = _visit_times(frame, subjects, ~np.isnan(results), time, origin, unit)
    left, right, kept = _bracket(subjects, times, results, prevalent, reversal)
    columns = {subject: pd.Series(subjects.labels), "L": pd.Series(left), "R": pd.Series(right)}
    used = [subject, time, status]
    if cause is not None:
        visit = times, results, has_cause
        columns["cause"] = first_causes(get_column(frame, cause), subjects, kept, right, *visit)
        used += [cause]
    if death is not None or last_contact is not None:
        is_number = as_times(get_column(frame, time)).dtype.kind == "f"
        one_day = 0.0 if is_number else 1 / DAYS_IN[unit or "days"]
        last_visit = subjects.greatest(times, ~np.isnan(results))
        columns |= exit_columns(
            frame, subjects, kept, last_visit, death, last_contact, since_origin, one_day
        )
        used += [name for name in (death, last_contact) if isinstance(name, str)]
    new = list(columns)
    if isinstance(history, bool):
        changing = varying_columns(frame, subjects, kept, [*used, *new]) if history else []
    else:
        changing = [history] if isinstance(history, str) else list(history)
    columns |= constant_columns(frame, subjects, kept, [*used, *changing], new)
    cohort = pd.DataFrame(columns)[kept].reset_index(drop=True)
    if history is False:
        return cohort
    warn_of_late_constants(frame, list(columns)[len(new) :], subjects, times)
    return cohort, history_of(frame, changing, subjects, kept, times, subject)


def _check_roles(**roles: str | None) -> None:
    if roles["origin"] is None:
        del roles["origin"]
    for role, name in roles.items():
        if not isinstance(name, str):
            raise ArgumentError(
                f"{role} must be the name of a column, not a {type(name).__name__}."
            )
    if len(set(roles.values())) < len(roles):
        raise ArgumentError(f"{', '.join(roles)} must name different columns.")
    if roles["subject"] in ("L", "R"):
        raise ArgumentError("The result has its own 'L' and 'R'. Rename the subject column.")


def _visit_times(
    frame: pd.DataFrame,
    subjects: Subjects,
    attended: Mask,
    time: str,
    origin: str | None,
    unit: str | None,
) -> tuple[Floats, Callable[[pd.Series], Floats]]:
    """The times since the origin, and a function that gives those of any other column."""
    times = as_times(get_column(frame, time))
    unusable = attended & _is_unusable(times)
    if unusable.any():
        raise DataError(
            f"'{time}' is missing or infinite in {name_rows(unusable, frame.index)} that have a "
            "status. Fill in the time. A negative visit can count as missed, with a blank status; "
            "doing that to a positive one would lose a case."
        )
    origins = None if origin is None else _origins(frame, subjects, attended, origin)

    def since_origin(column: pd.Series) -> Floats:
        if is_missing(column).all():
            return np.full(len(column), np.nan)
        moments = as_times(column)
        if moments.dtype.kind != times.dtype.kind:
            raise DataError(f"'{column.name}' and '{time}' must both be numbers, or both be dates.")
        return time_since(moments, origins, unit)

    return time_since(times, origins, unit), since_origin


def _origins(frame: pd.DataFrame, subjects: Subjects, attended: Mask, origin: str) -> pd.Series:
    origins, varies = subjects.collapse(as_times(get_column(frame, origin)))
    if varies.any():
        raise DataError(
            f"'{origin}' differs between the visits of {subjects.name(varies)}. Give each subject "
            "one origin."
        )
    lacking = _is_unusable(origins) & subjects.having(attended)
    if lacking.any():
        raise DataError(
            f"'{origin}' is missing or infinite for {subjects.name(lacking)}. Fill it in on at "
            "least one of each subject's rows."
        )
    return origins.iloc[subjects.of_row]


def _is_unusable(times: pd.Series) -> Mask:
    return ~np.isfinite(times.to_numpy()) if times.dtype.kind == "f" else is_missing(times)


def _bracket(
    subjects: Subjects, times: Floats, results: Floats, prevalent: str, reversal: str
) -> tuple[Floats, Floats, Mask]:
    """L, R, and which subjects stay in the cohort."""
    positive, negative = results == 1, results == 0
    last_negative = subjects.greatest(times, negative)
    reverses = last_negative >= subjects.least(times, positive)
    if reversal == "last_negative":
        positive &= times > last_negative[subjects.of_row]
    right = subjects.least(times, positive)
    kept = right > 0
    reverses &= kept
    if not kept.any():
        raise DataError(
            "Every subject is positive at or before the origin, so nobody is at risk. Check the "
            "origin, and that a status of 1 means the event has happened."
        )
    if prevalent == "raise" and not kept.all():
        raise DataError(
            f"{subjects.name(~kept)} are positive at or before the origin, so were never at risk. "
            'Correct their visits, or leave these prevalent cases out with prevalent="drop".'
        )
    if reversal == "raise" and reverses.any():
        raise DataError(
            f"{subjects.name(reverses)} have a negative visit after a positive one, or at the same "
            'time. Correct their visits, or pass reversal="first_positive" to believe the '
            'positive, or reversal="last_negative" to believe the negative.'
        )
    if not kept.all():
        warn(f"Dropped {subjects.name(~kept)}, who were positive at or before the origin.")
    if reverses.any():
        ignored = "negative visits from the first positive one on"
        if reversal == "last_negative":
            ignored = "positive visits up to the last negative one"
        warn(f"Ignored the {ignored}, in {subjects.name(reverses)}.")
    early = subjects.having(negative & (times < 0)) & kept
    if early.any():
        warn(
            f"Ignored negative visits before the origin in {subjects.name(early)}, who count as "
            "event-free at the origin. Check their times if these were not screening visits."
        )
    left = subjects.greatest(times, negative & (times < right[subjects.of_row]))
    return np.where(left > 0, left, 0.0), right, kept
