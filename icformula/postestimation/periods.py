"""Follow-up that is split into several rows, read as one path through time for each subject.

A standardised risk needs every subject's covariates from the origin up to the chosen time. One row
of split follow-up gives them for a part of that time only.
"""

from __future__ import annotations

from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from icformula.cohort.cohort import Cohort
from icformula.cohort.split_rows import DECIMALS, Spans, refuse_split_without_id
from icformula.errors import DataError, name_rows
from icformula.utils.arrays import Floats, Ints


@dataclass(frozen=True)
class Period:
    """From `start` until the next period, these variables have one value for everyone."""

    start: float
    values: dict[str, Any]


def find_paths(
    cohort: Cohort, rows: Ints, variables: Sequence[str], time: float
) -> tuple[Ints, list[Period]]:
    """The first row of each path among `rows`, and the periods up to `time`.

    A subject with a row for each outcome has a path for each. A variable may change along a path
    before `time` only if it is a function of time, since its later values are then known even for
    subjects whose follow-up has ended.
    """
    frame, outcomes = cohort.frame, cohort.outcomes
    unchanging = [Period(0.0, {})]
    if not variables or np.ptp(outcomes.entry) == 0:
        return rows, unchanging
    time = float(np.round(time, DECIMALS))
    spans = Spans.of(outcomes)
    if not _names_subjects(cohort):
        refuse_split_without_id(frame, outcomes)
        return rows, unchanging

    # A row of no length, such as (0, inf), is no part of a path, unless it is all that there is.
    subject = cohort.plan.sampling.subject
    followed = spans.stop > spans.start
    used = rows[followed[rows] | ~np.isin(subject[rows], subject[followed])]
    spans, frame = Spans(spans.start[used], spans.stop[used]), frame.iloc[used]
    earlier, later = _consecutive_rows(cohort, frame, spans, subject[used])
    if len(later) == 0:
        return rows, unchanging

    first = np.setdiff1d(np.arange(len(used)), later)
    steps = {}
    for name in variables:
        codes = pd.factorize(frame[name])[0]
        changed = later[codes[later] != codes[earlier]]
        if len(changed) == 0:
            continue
        first_change = spans.start[changed].min()
        if time <= first_change and spans.start[first].max() < first_change:
            continue  # every path's first row holds until `time`
        if (step_rows := _steps_in_time(codes, spans, time)) is None:
            raise _unknown_path(name, frame, changed, first_change, time)
        steps[name] = (spans.start[step_rows], frame[name].iloc[step_rows].tolist())
    return used[first], _periods(steps)


def _names_subjects(cohort: Cohort) -> bool:
    """Whether the user has said which rows are one subject."""
    return "id" in cohort.formula.by_row or not cohort.plan.sampling.has_one_row_each


def refuse_unlinked_rows(cohort: Cohort) -> None:
    """For what counts subjects, but needs no paths."""
    if not _names_subjects(cohort):
        refuse_split_without_id(cohort.frame, cohort.outcomes)


def is_split(cohort: Cohort) -> bool:
    """Whether some rows continue the follow-up of others."""
    refuse_unlinked_rows(cohort)
    if np.ptp(cohort.outcomes.entry) == 0 or not _names_subjects(cohort):
        return False
    spans = Spans.of(cohort.outcomes)
    return len(_consecutive_rows(cohort, cohort.frame, spans, cohort.plan.sampling.subject)[0]) > 0


def _consecutive_rows(
    cohort: Cohort, frame: pd.DataFrame, spans: Spans, subject: Ints
) -> tuple[Ints, Ints]:
    """The pairs of rows of which the second continues the first."""
    groupings = [subject]
    in_strata = [n for f in cohort.formula.target.strata for n in f.values() if n in frame.columns]
    if in_strata:  # as with strata(outcome), where each outcome's follow-up is split
        keys = [subject, *(pd.factorize(frame[name])[0] for name in dict.fromkeys(in_strata))]
        groupings.append(np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel())
    for group in groupings:
        earlier, later = spans.neighbours(group)
        if len(later) and np.all(spans.start[later] >= spans.stop[earlier]):
            return earlier, later

    # Some rows of a subject run side by side, as for several outcomes.
    late = spans.start > pd.Series(spans.start).groupby(subject).transform("min").to_numpy()
    ends = pd.MultiIndex.from_arrays([subject, spans.stop])
    continued = late & pd.MultiIndex.from_arrays([subject, spans.start]).isin(ends)
    if continued.sum() > late.sum() / 2:
        raise DataError(
            f"The follow-up is split, in {name_rows(continued, frame.index)}, and a subject's rows "
            "also overlap in time, so it is not known which row continues which. A mean "
            "risk needs that: fit one outcome at a time, or name the outcome in strata()."
        )
    return subject[:0], subject[:0]


def _steps_in_time(codes: Ints, spans: Spans, time: float) -> Ints | None:
    """A row for each step of a variable up to `time`, or None if it is no function of time."""
    order = np.argsort(spans.start, kind="stable")
    order = order[: max(1, int(np.sum(spans.start < time)))]
    steps = np.flatnonzero(np.diff(codes[order])) + 1
    old_value_until = np.maximum.accumulate(np.minimum(spans.stop[order], time))[steps - 1]
    if np.any(spans.start[order[steps]] < old_value_until):
        return None
    return order[np.append(0, steps)]


def _periods(steps: dict[str, tuple[Floats, list[Any]]]) -> list[Period]:
    """Merge the times at which each variable takes a new value."""
    starts = sorted({0.0, *(float(start) for times, _ in steps.values() for start in times[1:])})
    return [
        Period(start, {n: values[bisect(times[1:], start)] for n, (times, values) in steps.items()})
        for start in starts
    ]


def _unknown_path(
    name: str, frame: pd.DataFrame, changed: Ints, first_change: float, time: float
) -> DataError:
    rows = name_rows(np.isin(np.arange(len(frame)), changed), frame.index)
    return DataError(
        f"The follow-up is split, and '{name}' changes within subjects from time {first_change:g}, "
        f"in {rows}. A standardised risk needs everyone's values from the origin until time "
        f"{time:g}, and they are not known outside a subject's follow-up. Use the value of "
        f"'{name}' at the origin. For an effect that changes with time, write x:period, where "
        "period is the same for everyone at each time."
    )
