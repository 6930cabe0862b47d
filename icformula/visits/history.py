"""A table of covariates that change with time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from icformula.errors import ArgumentError, DataError, name_rows, suggest
from icformula.tables.columns import as_frame, as_numbers, get_column, is_missing
from icformula.utils.arrays import Floats, Ints, Mask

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
        The column of times, on the scale of the response.
    stop : str, optional
        A column of the times at which the rows end, for a table of (start, stop] rows. Gaps and
        overlaps between them are then errors.

    See Also
    --------
    intervals_from_visits : Makes one from a table of visits.

    Notes
    -----
    Each subject's history must start by their entry, or by time 0. A value that is recorded at the
    time of an event does not apply to it. A column that is in both tables is taken from this one,
    unless it is in the response.

    Examples
    --------
    >>> import icformula as icf
    >>> icf.History({"id": [1, 1, 2], "year": [0, 2.5, 0], "drug": [0, 1, 0]}, id="id", time="year")
    History(3 rows of 2 subjects, id='id', time='year': drug)
    """

    def __init__(self, table: Any, id: str, time: str, stop: str | None = None) -> None:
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
        self.records = self._sorted()

    def __repr__(self) -> str:
        size = f"{len(self.table):,} rows of {len(self.records.subjects):,} subjects"
        return f"History({size}, id={self.id!r}, time={self.time!r}: {', '.join(self.variables)})"

    @property
    def variables(self) -> list[str]:
        """The columns that hold covariates."""
        keys = (self.id, self.time, self.stop)
        return [name for name in self.table.columns if isinstance(name, str) and name not in keys]

    def _sorted(self) -> Records:
        identifiers, start = (
            get_column(self.table, self.id),
            as_numbers(get_column(self.table, self.time)),
        )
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
                raise DataError(f"The history of {who} {problem} at time {start[bad][0]:g}. {cure}")

        refuse(
            following == start, "has rows that overlap", "Keep one row for each subject and time."
        )
        # An unknown stretch comes before a subject's first row, and after one that stops early.
        gaps = [np.arange(len(subjects))], [np.full(len(subjects), -np.inf)]
        if self.stop is not None:
            stop, slack = (
                as_numbers(get_column(self.table, self.stop))[source],
                _SAME_TIME * np.abs(start),
            )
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
