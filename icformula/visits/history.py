"""A table of covariates that change with time."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from icformula.errors import ArgumentError, DataError, check_choice, name_rows, suggest
from icformula.tables.columns import as_frame, as_numbers, get_column, is_missing
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.visits.followup import DAYS_IN, as_times

UNKNOWN = -1  # in place of a row of the table
_SAME_TIME = 1e-7  # times this close, relative to their size, differ by rounding error


@dataclass(frozen=True)
class Records:
    """A history in order of subject and time. Each subject starts with an unknown stretch."""

    subjects: pd.Index
    first: Ints  # each subject's first record, and then the number of records
    start: Floats
    source: Ints  # the row of the table


class History:
    """Covariates that change with time, for ``Model(..., history=)`` and :meth:`Fit.predict`.

    A row's values hold from its time until the subject's next row. The last row's hold for good.

    Parameters
    ----------
    table : table
        A row for each subject and time of change, in any order. It is never changed.
    id : str
        The column that names the subject. The cohort's table has it too.
    time : str
        The column of times: numbers, dates or durations. They are taken to be on the scale of the
        response, unless `origin`, `unit` or `offset` is given.
    stop : str, optional
        A column of the times at which the rows end, for a table of (start, stop] rows. Overlaps
        between them are then errors, and so are gaps, unless `changes_only` is set.
    origin : str, number or date, optional
        What to subtract from the times, such as the date of enrolment: a column of the cohort's
        table, or one value for everyone. Dates need it.
    unit : number or {"days", "weeks", "months", "years"}, optional
        What to divide them by. It is 12 for a history in months and a response in years. Dates and
        durations need it, and take the name of the response's unit, or its length in days.
    offset : str or number, optional
        What to add then: a column of the cohort's table, or one number. It is the age at entry for
        a history in years since entry and a response on the age scale.
    changes_only : bool
        The table holds only the changes. Before a subject's first row, or if they have none, each
        variable has the value in the cohort's column of the same name. With `stop`, it returns to
        that value between the rows and after them.
    carry_forward : bool
        A missing value stands for the subject's last known one.
    check_scale : bool
        Give a note if the times seem to be on another scale than the response.

    See Also
    --------
    intervals_from_visits : Makes one from a table of visits.

    Notes
    -----
    On the scale of the response, a row's time is ``(time - origin) / unit + offset``. In a
    prediction, the new data take the place of the cohort's table.

    Each subject's history must start by their entry, or by time 0. A value that is recorded at the
    time of an event does not apply to it. A term's variable that is in both tables is taken from
    this one.

    Examples
    --------
    >>> import icformula as icf
    >>> icf.History({"id": [1, 1, 2], "year": [0, 2.5, 0], "drug": [0, 1, 0]}, id="id", time="year")
    History(3 rows of 2 subjects, id='id', time='year': drug)
    """

    def __init__(
        self,
        table: Any,
        id: str,
        time: str,
        stop: str | None = None,
        *,
        origin: Any = None,
        unit: float | str | None = None,
        offset: float | str | None = None,
        changes_only: bool = False,
        carry_forward: bool = False,
        check_scale: bool = True,
    ) -> None:
        if not all(isinstance(name, str) for name in (id, time, stop or "")):
            raise ArgumentError(
                "id, time and stop are the names of columns of the history's table."
            )
        self.table, self.id, self.time, self.stop = as_frame(table).copy(), id, time, stop
        for name in filter(None, (id, time, stop)):
            if name not in self.table.columns:
                raise DataError(
                    f"The history has no column '{name}'. {suggest(name, self.table.columns)}"
                )
        self.origin, self.unit, self.offset = origin, unit, offset
        self.changes_only, self.carry_forward = changes_only, carry_forward
        self.check_scale = check_scale
        self._check_arguments()
        self.records = self._sorted()

    def __repr__(self) -> str:
        size = f"{len(self.table):,} rows of {len(self.records.subjects):,} subjects"
        return f"History({size}, id={self.id!r}, time={self.time!r}: {', '.join(self.variables)})"

    @property
    def variables(self) -> list[str]:
        """The columns that hold covariates."""
        keys = (self.id, self.time, self.stop)
        return [name for name in self.table.columns if isinstance(name, str) and name not in keys]

    def _check_arguments(self) -> None:
        for name in ("changes_only", "carry_forward", "check_scale"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise ArgumentError(f"{name} is True or False, not {value!r}.")
        if np.ndim(self.origin) or not isinstance(self.offset, str | Real | None):
            raise ArgumentError(
                "origin and offset each name a column of the cohort's table, or give one value "
                "for everyone. The value of offset is a number."
            )
        unit = self.unit
        if isinstance(unit, str):
            check_choice("unit", unit, list(DAYS_IN))
        elif unit is not None and not (isinstance(unit, Real) and 0 < float(unit) < np.inf):
            raise ArgumentError(f'unit is a positive number or a name such as "years", not {unit}.')
        kind = read_times(self.table, self.time).dtype.kind
        if self.stop is not None and read_times(self.table, self.stop).dtype.kind != kind:
            raise DataError(f"'{self.time}' and '{self.stop}' must both be numbers, or both dates.")
        if kind == "f" and isinstance(unit, str):
            raise ArgumentError(
                f"'{self.time}' holds numbers, whose unit is unknown. Give unit= as the number to "
                "divide them by, such as 12 for a history in months and a response in years."
            )
        if kind != "f" and (unit is None or (kind == "M" and self.origin is None)):
            raise DataError(
                f"In the history, '{self.time}' holds dates or durations. Give the unit of the "
                'response, as in unit="years". For dates, also name the cohort\'s column of dates '
                'at which the response\'s time is 0, as in origin="enrolled".'
            )

    def _sorted(self) -> Records:
        identifiers, start = get_column(self.table, self.id), _as_floats(self.table, self.time)
        for name, bad in [(self.id, is_missing(identifiers)), (self.time, ~np.isfinite(start))]:
            if bad.any():
                raise DataError(
                    f"In the history, '{name}' is missing or infinite in "
                    f"{name_rows(bad, self.table.index)}. Give every row its subject and its time."
                )
        subject, labels = pd.factorize(identifiers)
        subjects = pd.Index(np.asarray(labels))
        source = np.lexsort((start, subject))
        subject, start = subject[source], start[source]
        following = np.where(np.diff(subject, append=-1) == 0, np.roll(start, -1), np.inf)

        def refuse(bad: Mask, problem: str, cure: str) -> None:
            if bad.any():
                who = name_rows(np.bincount(subject, bad) > 0, subjects, "subjects")
                when = self.table[self.time].iloc[source[bad][0]]
                when = f"{when:g}" if isinstance(when, float) else when
                raise DataError(f"The history of {who} {problem} at time {when}. {cure}")

        refuse(
            following == start, "has rows that overlap", "Keep one row for each subject and time."
        )
        # An unknown stretch comes before a subject's first row, and after one that stops early.
        gaps = [np.arange(len(subjects))], [np.full(len(subjects), -np.inf)]
        if self.stop is not None:
            stop, slack = _as_floats(self.table, self.stop)[source], _SAME_TIME * np.abs(start)
            refuse(
                ~(stop > start),
                f"has a row whose '{self.stop}' is not after its start",
                "Correct it.",
            )
            slack = slack + _SAME_TIME * np.abs(np.nan_to_num(stop, posinf=0))
            refuse(
                stop - slack > following,
                "has rows that overlap",
                "End each row where the next starts.",
            )
            is_early = stop + slack < following
            gaps[0].append(subject[is_early])
            gaps[1].append(stop[is_early])
        subject, start = np.concatenate([subject, *gaps[0]]), np.concatenate([start, *gaps[1]])
        source = np.append(source, np.full(len(start) - len(source), UNKNOWN))
        order = np.lexsort((start, subject))
        first = np.append(0, np.cumsum(np.bincount(subject)))
        return Records(subjects, first, start[order], source[order])


def read_times(table: pd.DataFrame, name: str) -> pd.Series:
    """As floats, datetimes or timedeltas."""
    column = get_column(table, name)
    return as_times(column.astype(float) if column.dtype.kind == "b" else column)


def _as_floats(table: pd.DataFrame, name: str) -> Floats:
    """Dates and durations become days, which serve only to put the rows in order."""
    times = read_times(table, name)
    if times.dtype.kind == "M":
        times = times - pd.Timestamp("1970-01-01", tz="UTC" if times.dt.tz else None)
    return as_numbers(times if times.dtype.kind == "f" else times / pd.Timedelta(days=1))
