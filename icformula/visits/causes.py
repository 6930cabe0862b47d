"""The status at each visit, and each subject's cause if there are competing ones."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from icformula.errors import ArgumentError, DataError, quote, suggest
from icformula.tables.columns import as_indicator, get_column, is_missing, level_label
from icformula.utils.arrays import Floats, Mask
from icformula.visits.subjects import Subjects

_NO_EVENT = {"0", "false", "no", "none"}


def read_status(
    frame: pd.DataFrame, status: str, cause: str | None, event_free: Any
) -> tuple[Floats, Mask]:
    """1 for a positive visit, 0 for a negative one, or else NaN; and which rows name a cause."""
    stated = [level_label(value) for value in np.ravel(np.array(event_free, dtype=object))]
    if cause is None and stated:
        raise ArgumentError("event_free= lists values of a column of causes. Name that in cause=.")
    has_cause = np.zeros(len(frame), dtype=bool)
    if cause is not None:
        column = get_column(frame, cause)
        codes, levels = pd.factorize(column.mask(is_missing(column)))
        labels = [level_label(level) for level in levels]
        for label in (label for label in stated if label not in labels):
            raise DataError(
                f"'{cause}' is never '{label}', which event_free= names. {suggest(label, labels)}"
            )
        is_cause = [not (x in stated or x.strip().lower() in _NO_EVENT) for x in labels]
        has_cause = np.array([*is_cause, False])[codes]
        if cause == status and all(is_cause):
            raise DataError(
                f"Cannot tell which of {quote(labels, 6)} in '{cause}' means no event. Name it, as "
                'in event_free="healthy". A blank is a missed visit.'
            )
        if cause == status:
            return np.where(codes < 0, np.nan, has_cause), has_cause
    column = get_column(frame, status)
    try:
        return as_indicator(column), has_cause
    except DataError as error:
        raise DataError(f'{error} If these are competing causes, pass cause="{status}".') from None


def first_causes(
    column: pd.Series,
    subjects: Subjects,
    kept: Mask,
    right: Floats,
    times: Floats,
    results: Floats,
    has_cause: Mask,
) -> pd.Series:
    """Each subject's cause at their first positive visit, which is at `right`."""
    right_of_row = right[subjects.of_row]
    at_event = (results == 1) & (times == right_of_row)
    causes, differs = subjects.collapse(column.astype(object).where(at_event & has_cause))
    # A subject's cause may be repeated on all their rows. Any other before the event would be lost.
    is_other = (
        column.astype(object).where(has_cause).to_numpy() != causes.to_numpy()[subjects.of_row]
    )
    is_lost = has_cause & is_other & (results != 1) & ~(times >= right_of_row)
    for who, problem, cure in [
        (differs, "has two causes at the first positive visit", "Keep the one that came first."),
        (
            np.isfinite(right) & causes.isna().to_numpy(),
            "names no cause at the first positive visit",
            'Give it. Unknown ones can be a cause of their own, such as "unknown".',
        ),
        (
            subjects.having(is_lost),
            "names a cause before any positive visit",
            "Make the status positive for an event of any cause. If the value means no event, "
            "list it in event_free=.",
        ),
    ]:
        if (who & kept).any():
            raise DataError(f"'{column.name}' {problem} for {subjects.name(who & kept)}. {cure}")
    return causes.infer_objects()
