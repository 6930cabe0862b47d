"""The rows' follow-up, cut wherever a history or a period changes their covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from icformula.engine.outcomes import time_slack
from icformula.engine.pieces import Pieces
from icformula.errors import DataError, name_rows
from icformula.formula.expression import TIME
from icformula.formula.materializer import refuse_large_matrix
from icformula.notes import Note
from icformula.tables.columns import get_column, is_missing
from icformula.tables.table import Table
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.utils.memory import refuse_too_many_cells
from icformula.visits.alignment import Choice, align
from icformula.visits.history import UNKNOWN, History


@dataclass(frozen=True)
class Span:
    """The times at which each row's covariates are wanted."""

    entry: Floats
    end: Floats  # they must be known from `entry` until here
    horizon: float = 0.0  # later values are used up to this time, where they are known
    from_origin: bool = False  # and so are those before entry

    def slack(self, times: Floats) -> Floats:
        return time_slack(times, self.end.max() - self.entry.min())


@dataclass(frozen=True)
class Timeline:
    pieces: Pieces
    table: Table  # the variables that change, with a row for each piece
    share: Floats  # of its row's follow-up, that each piece holds
    has_history: Mask  # of each row
    history: History | None = None  # complete, and on the scale of the response
    choices: tuple[Choice, ...] = ()  # how the user's history was read
    notes: tuple[Note, ...] = ()

    @classmethod
    def follow(
        cls,
        history: History | None,
        names: Sequence[str],
        frame: pd.DataFrame,
        span: Span,
        breaks: Sequence[float],
    ) -> Timeline:
        """`names` are variables of the history. A stretch without values is kept, as missing."""
        owner: Ints = np.arange(len(frame))
        start: Floats = np.zeros(len(frame))
        source, has_history = np.full(len(frame), UNKNOWN), np.ones(len(frame), dtype=bool)
        if history is not None and names:
            history = align(history, names, frame)
            owner, start, source, has_history = _records(history, frame)
            kept = _wanted(history, names, owner, start, source, span)
            owner, start, source = owner[kept], start[kept], source[kept]
        begin, until = _bounds(span)
        start = np.where(np.diff(owner, prepend=-1), begin[owner], start)
        stop = np.minimum(Pieces.from_starts(owner, start).stop, until[owner])

        # Split each piece at the breaks inside it.
        cuts = np.array([0.0, *breaks])
        period = np.searchsorted(cuts, start + span.slack(start), side="right") - 1
        n_parts = np.maximum(np.searchsorted(cuts, stop - span.slack(stop)) - period, 1)
        if len(breaks):  # each period has at least one column
            cure = "Use fewer cut points in period()."
            refuse_too_many_cells(int(n_parts.sum()), len(cuts), "The periods", cure)
        refuse_large_matrix(int(n_parts.sum()), len(cuts))
        whole = np.repeat(np.arange(len(owner)), n_parts)
        period = period[whole] + np.arange(len(whole)) - (np.cumsum(n_parts) - n_parts)[whole]
        owner, source, start = owner[whole], source[whole], np.maximum(start[whole], cuts[period])

        pieces = Pieces.from_starts(owner, start)
        columns = {
            name: _take(get_column(history.table, name), source)
            for name in names
            if history is not None
        }
        if len(breaks):
            columns[TIME] = np.append(cuts[1:], cuts[-1] + 1)[period]
        length = np.minimum(pieces.stop, span.end[owner]) - np.maximum(start, span.entry[owner])
        length = np.maximum(length, 0) + 1e-300 * pieces.is_last  # a row may have no follow-up
        table = Table(pd.DataFrame(columns, index=pd.RangeIndex(len(owner))))
        share = length / pieces.total(length)[owner]
        return cls(pieces, table, share, has_history, history)

    def varies(self, names: Sequence[str]) -> bool:
        return any(name in self.table.names for name in names)

    def on(self, rows: Ints) -> Timeline:
        pieces, positions = self.pieces.of_rows(rows)
        table = Table(self.table.frame.iloc[positions].reset_index(drop=True))
        share, has_history = self.share[positions], self.has_history[rows]
        return replace(self, pieces=pieces, table=table, share=share, has_history=has_history)

    def by_piece(
        self, table: Table, names: Sequence[str], rows: Ints | None = None
    ) -> tuple[Table, Timeline]:
        """Some variables in each piece of all or some rows. `table` has the constant ones."""
        timeline = self if rows is None or len(rows) == len(table) else self.on(rows)
        owner = timeline.pieces.owner if rows is None else rows[timeline.pieces.owner]
        columns = {
            name: timeline.table.column(name).array for name in names if timeline.varies([name])
        }
        columns |= {n: table.column(n).array.take(owner) for n in names if n not in columns}
        return Table(pd.DataFrame(columns, index=table.labels.take(owner), copy=False)), timeline

    def in_any_piece(self, marked: Mask) -> Mask:
        return np.logical_or.reduceat(marked, self.pieces.first[:-1])

    def at_entry(self, name: str) -> Any:
        """Each row's first known value within its follow-up."""
        size = len(self.share)
        known = np.where(~self.table.missing(name) & (self.share > 0), np.arange(size), size)
        first = np.minimum.reduceat(known, self.pieces.first[:-1])
        return _take(self.table.column(name), np.where(first < size, first, -1))

    def refuse_holes(self, name: str, needed: Mask, identifiers: pd.Series) -> None:
        """`needed` marks the rows in which a variable must be known throughout."""
        missing = self.table.missing(name)
        lacking, starts_late = self.in_any_piece(missing), missing[self.pieces.first[:-1]]
        never = ~self.in_any_piece(~missing)
        key = f"Check that '{identifiers.name}' is written alike in both tables"
        only_changes = (
            f"If the history holds only the changes, put the first value of '{name}' in the "
            "cohort's table, and pass changes_only=True to History."
        )
        scale = (
            "If its times are on another scale than the response, give History origin= or unit=."
        )
        blanks = "If a blank means no change, pass carry_forward=True to History."
        cases = [
            (
                ~self.has_history,
                "have no history",
                f"{key}, and give each a row at their entry. {only_changes}",
            ),
            (
                never,
                f"have no value of '{name}' during their follow-up",
                f"Give its value at entry. {only_changes} {scale}",
            ),
            (
                starts_late,
                f"have a history of '{name}' that starts after their entry",
                "Give its value at entry, or let them enter at their first value with entry= in "
                f"the response. A later value must not be carried backward. {only_changes} {scale}",
            ),
            (
                lacking,
                f"have a gap in the history of '{name}', or one that ends before their follow-up",
                f"Fill it in. {blanks} If each row holds until the next, leave stop= out. If the "
                "cohort's value holds between the rows, pass changes_only=True.",
            ),
        ]
        for rows, problem, cure in cases:
            if (rows := rows & lacking & needed).any():
                who = name_rows(rows, identifiers.to_numpy(), "subjects")
                raise DataError(f"{who} {problem}. {cure}")


def _take(column: pd.Series, rows: Ints) -> Any:
    """A row of -1 gives a missing value."""
    values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    return pd.api.extensions.take(values, rows, allow_fill=True)


def change_times(
    history: History, names: Sequence[str], frame: pd.DataFrame
) -> tuple[Ints, Floats]:
    """The row and the time of every change from one known value to another, in that order."""
    owner, start, source, _ = _records(history, frame)
    is_change = np.zeros(len(owner), dtype=bool)
    for codes in _codes(history, names, source):
        known = np.flatnonzero(codes >= 0)
        is_change[known[1:]] |= (np.diff(codes[known]) != 0) & (np.diff(owner[known]) == 0)
    return owner[is_change], start[is_change]


def _codes(history: History, names: Sequence[str], source: Ints) -> list[Ints]:
    """Each variable's values in these rows of the history, as whole numbers. Missing is -1."""
    codes = []
    for name in names:
        column = get_column(history.table, name)
        try:
            by_row = np.where(is_missing(column), -1, pd.factorize(column)[0])
        except TypeError:
            raise DataError(f"'{name}' holds lists or the like. Give each row one value.") from None
        codes.append(np.append(by_row, -1)[source])
    return codes


def _bounds(span: Span) -> tuple[Floats, Floats]:
    return span.entry * (not span.from_origin), np.maximum(span.end, span.horizon)


def _records(history: History, frame: pd.DataFrame) -> tuple[Ints, Floats, Ints, Mask]:
    """The row, time and source of each row's records; and which rows have a history."""
    records = history.records
    subject = records.subjects.get_indexer(np.asarray(get_column(frame, history.id)))
    has_history = subject >= 0
    # A row without one gets only the unknown stretch that the first subject starts with.
    first = records.first[np.maximum(subject, 0)]
    sizes = np.where(has_history, records.first[subject + 1] - first, 1)
    positions = np.arange(sizes.sum()) + np.repeat(first - (np.cumsum(sizes) - sizes), sizes)
    return (
        np.repeat(np.arange(len(frame)), sizes),
        records.start[positions],
        records.source[positions],
        has_history,
    )


def _wanted(
    history: History, names: Sequence[str], owner: Ints, start: Floats, source: Ints, span: Span
) -> Ints:
    """The records that hold during the span, without those that repeat the one before."""
    stop, codes = Pieces.from_starts(owner, start).stop, _codes(history, names, source)

    def overlaps(begin: Floats, end: Floats) -> Mask:
        begin, end = (begin + span.slack(begin))[owner], (end - span.slack(end))[owner]
        return (stop > begin) & ((start < end) | (start <= begin))

    is_known = np.all(np.array(codes) >= 0, axis=0)
    kept = np.flatnonzero(overlaps(span.entry, span.end) | (is_known & overlaps(*_bounds(span))))
    changes = [np.diff(values[kept], prepend=-2) != 0 for values in (owner, *codes)]
    return kept[np.any(changes, axis=0)]
