"""Checks on covariates and effects that change with time."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from icformula import thresholds
from icformula.cohort.time_scale import Changes, scale_problem
from icformula.cohort.timeline import Timeline, change_times
from icformula.design.designs import Design, design_columns
from icformula.engine.outcomes import Outcomes
from icformula.errors import DataError, FormulaError, quote
from icformula.formula.expression import TIME
from icformula.formula.functions import period_names
from icformula.formula.parse import Formula
from icformula.notes import Note
from icformula.visits.alignment import describe
from icformula.visits.history import History

_CONSTANT_WEIGHTS = "Weights that change with time are not supported."


def _constant_roles(formula: Formula, design: Design | None) -> dict[str, Sequence[str]]:
    """The variables that must have one value for each row, by the place where they are used."""
    strata = [f for terms in [formula.target, *formula.working_models(())] for f in terms.strata]
    return {
        "strata()": [name for factor in strata for name in factor.values()],
        "cluster()": [name for factor in formula.target.clusters for name in factor.values()],
        "the response": [
            n for factor in formula.response.arguments.values() for n in factor.values()
        ],
        "the design": design_columns(design, ()),
        **{f"{name}=": factor.values() for name, factor in formula.by_row.items()},
    }


def refuse_constants_from_history(
    formula: Formula, history: History, frame: pd.DataFrame, design: Design | None
) -> None:
    for role, names in _constant_roles(formula, design).items():
        if used := [n for n in dict.fromkeys(names) if n in history.variables and n not in frame]:
            raise FormulaError(
                f"{quote(used)} is in the history, so it cannot be in {role}, which takes "
                "one value for each subject from the cohort's table. Put its value at entry there "
                "under another name, and use that." + f" {_CONSTANT_WEIGHTS}" * (role == "weights=")
            )


def refuse_what_cannot_change(
    formula: Formula, changing: Collection[str], design: Design | None
) -> None:
    for role, names in _constant_roles(formula, design).items():
        if TIME in names:
            raise FormulaError(
                f"period() cannot be in {role}. Write it in a term, as in x:period(1, 3)."
            )
        if used := [name for name in dict.fromkeys(names) if name in changing]:
            raise FormulaError(
                f"{quote(used)} changes with "
                f"time, so it cannot be in {role}. Put its value at entry in the cohort's table "
                "under another name, and use that there."
            )


def reviewed(
    timeline: Timeline, formula: Formula, history: History, frame: pd.DataFrame, outcomes: Outcomes
) -> Timeline:
    """With its choices and notes. `history` is the user's, and `frame` is the whole cohort."""
    assert timeline.history is not None
    names, notes = formula.changing(history.variables), _weight_notes(formula, history)
    for name in names:
        if timeline.table.missing(name).all() and timeline.history.table[name].notna().any():
            timeline.refuse_holes(name, timeline.has_history, frame[history.id])
    row, time = change_times(timeline.history, names, frame)
    if history.changes_only and history.stop:  # an open episode may end at any late time
        is_open = (np.diff(row, append=-1) != 0) & (time >= outcomes.last_seen[row])
        row, time = row[~is_open], time[~is_open]
    changes = Changes(outcomes, row, time)
    if history.changes_only:
        notes += _first_value_notes(timeline.history, names, frame, changes)
    entry = formula.response.arguments.get("entry")
    entry_column = entry.text if entry and entry.text in frame else None
    if history.check_scale and (problem := scale_problem(changes, history, entry_column)):
        table = timeline.table
        if all(table.column(n).nunique() == 1 and not table.missing(n).any() for n in names):
            raise DataError(problem)  # the fit would be refused anyway, for a constant column
        text = f"{problem} If the scale is right, pass check_scale=False."
        notes.append(Note(text, "history_time_scale", serious=True))
    return replace(timeline, choices=describe(history, changes.in_words()), notes=tuple(notes))


def _first_value_notes(
    history: History, names: Sequence[str], frame: pd.DataFrame, changes: Changes
) -> list[Note]:
    """A cohort's column of "ever treated" would credit the treatment with the wait for it."""
    records = history.records
    subject = records.subjects.get_indexer(np.asarray(frame[history.id]))
    position = records.first[subject] + 2  # after the unknown stretch and the cohort's value
    has_rows = (subject >= 0) & (position < records.first[subject + 1])
    first = np.where(has_rows, records.start[position * has_rows], np.nan)
    n_late = changes.outcomes.count(first > changes.outcomes.entry)
    if n_late < thresholds.SUBJECTS_WITH_CHANGES or np.any(changes.time == first[changes.row]):
        return []
    text = (
        f"Each subject's first row in the history repeats the cohort's value of {quote(names)}, so "
        "that value is taken to hold from the start. If the cohort's column tells what happened "
        "later, the fit is biased: replace it by the value at entry."
    )
    return [Note(text, "history_repeats_cohort", serious=True)]


def _weight_notes(formula: Formula, history: History) -> list[Note]:
    used = formula.by_row["weights"].values() if "weights" in formula.by_row else ()
    by_subject = history.table.groupby(history.id, observed=True)
    changing = [n for n in used if n in history.variables and by_subject[n].nunique().max() > 1]
    text = (
        f"{quote(changing)} changes in the history, but weights= takes it from the cohort's table. "
        f"{_CONSTANT_WEIGHTS} If you meant the cohort's column, remove the history's."
    )
    return [Note(text, "weights_in_history", serious=True)] if changing else []


def refuse_empty_periods(outcomes: Outcomes) -> None:
    if not (breaks := outcomes.breaks):
        return
    events, first = outcomes[outcomes.is_event], outcomes.times().min()
    ends = pairwise([0, *breaks, np.inf])
    for name, (start, stop) in zip(period_names(breaks), ends, strict=True):
        may_hold = (events.right > start) & ((events.left < stop) | (events.right <= stop))
        if stop < first or not may_hold.any():
            raise DataError(
                f"No event is seen in the period {name}, so it can show no effect. Choose cut "
                f"points among the events, which are found from {events.right.min():g} to "
                f"{events.right.max():g}."
            )


def unseen_break_notes(outcomes: Outcomes) -> list[Note]:
    if not outcomes.breaks or outcomes.is_ordered:
        return []
    visits = outcomes.times()
    unseen = [
        t
        for t in outcomes.breaks
        if np.mean(np.abs(visits - t) < thresholds.NEAR_A_VISIT * visits.max()) < 1e-3
    ]
    if not unseen:
        return []
    text = (
        f"Hardly anyone was examined near the cut point {unseen[0]:g} of period(), so the data do "
        "not show on which side of it the events fell. The effects on its two sides may be mixed "
        "up. Cut at the time of a visit."
    )
    return [Note(text, "cut_between_visits", serious=True)]
