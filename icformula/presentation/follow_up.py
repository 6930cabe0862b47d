"""A picture of some subjects' time. Importing this module imports matplotlib."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from icformula.cohort.cohort import Cohort
from icformula.errors import ArgumentError, check_count, quote
from icformula.presentation import figures
from icformula.presentation.figures import COLORS, LITERAL, RULE
from icformula.utils.arrays import Ints, Mask

_MOST_SUBJECTS = 200


def follow_up(cohort: Cohort, subjects: int | Sequence[Any], ax: Axes | None) -> Axes:
    rows = _chosen_rows(cohort, subjects)
    outcomes, subject = cohort.outcomes[rows], cohort.plan.sampling.subject[rows]
    order = np.lexsort((outcomes.last_seen, outcomes.entry))
    place = np.empty(len(rows))
    place[order] = pd.factorize(subject[order])[0]
    # Rows of one subject that are followed at once, as for several outcomes, lie side by side.
    place += 0.3 * pd.Series(place).groupby([subject, outcomes.entry]).cumcount().to_numpy()
    ax, handles = figures.axes(ax, 1.5 + 0.16 * place.max(), 7), dict[str, Any]()

    def lines(label: str, among: Mask, start: Any, stop: Any, **style: Any) -> None:
        if among.any():
            handles[label] = ax.hlines(place[among], start[among], stop[among], **style)

    def marks(label: str, among: Any, times: Any, marker: str, color: str) -> None:
        if len(place[among]):
            (handles[label],) = ax.plot(times, place[among], marker, color=color, markersize=5)

    left, ending = outcomes.left, outcomes.ending
    lines("event-free", left > outcomes.entry, outcomes.entry, left, color="0.45", linewidth=1)
    marks("entry", outcomes.entry > 0, outcomes.entry[outcomes.entry > 0], ">", "0.45")
    seen = outcomes.by_transition()[: 1 if outcomes.has_unseen_events else None]
    for k, (name, events) in enumerate(zip(outcomes.names, seen, strict=False)):
        color, is_interval = COLORS[k % len(COLORS)], events.is_event & ~events.is_exact
        lines(f"{name} in here", is_interval, events.left, events.right, color=color, linewidth=4)
        marks(name, events.is_exact, events.right[events.is_exact], "o", color)
    if outcomes.has_unseen_events:
        later = ending.last_seen > outcomes.last_seen
        style = {"color": "0.45", "linewidth": 1, "linestyle": ":"}
        lines("alive", later, outcomes.last_seen, ending.last_seen, **style)
        marks("death", ending.is_event, ending.right[ending.is_event], "x", "0")
    if cohort.timeline is not None and cohort.changing:
        pieces = cohort.timeline.on(rows).pieces
        changes = (pieces.start > outcomes.entry[pieces.owner]) & ~np.isin(
            pieces.start, outcomes.breaks
        )
        label = f"{', '.join(cohort.changing)} changes"
        marks(label, pieces.owner[changes], pieces.start[changes], "d", COLORS[1])
    for time in outcomes.breaks:
        ax.axvline(time, **RULE)

    first = np.unique(subject, return_index=True)[1]
    ax.set_yticks(
        np.floor(place[first]), map(str, cohort.frame.index[rows[first]]), size="x-small", **LITERAL
    )
    ax.set(ylim=(place.max() + 1, -1), xlabel="Time", ylabel="Row")
    figures.legend(ax, handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return ax


def _chosen_rows(cohort: Cohort, subjects: int | Sequence[Any]) -> Ints:
    """Every row of the chosen subjects. Each kind of outcome gets an equal share."""
    subject, outcomes = cohort.plan.sampling.subject, cohort.outcomes
    if not isinstance(subjects, Integral):
        labels = np.atleast_1d(np.asarray(subjects, dtype=object))
        if absent := [label for label in labels if label not in cohort.frame.index]:
            raise ArgumentError(
                f"The model has no row labelled {quote(absent)}. Give index labels."
            )
        check_count("The number of subjects", len(labels), 1, _MOST_SUBJECTS)
        return np.flatnonzero(np.isin(subject, subject[cohort.frame.index.isin(labels)]))
    check_count("subjects", subjects, 1, _MOST_SUBJECTS)
    kind = np.bincount(subject, outcomes.is_event).clip(0, 1) + 2 * np.bincount(
        subject, outcomes.ending.is_event
    ).clip(0, 1)
    by_time = np.argsort(np.bincount(subject, outcomes.last_seen), kind="stable")
    groups = sorted((by_time[kind[by_time] == one] for one in np.unique(kind)), key=len)
    chosen: list[int] = []
    for done, group in enumerate(groups):
        size = min(len(group), (int(subjects) - len(chosen)) // (len(groups) - done))
        chosen += group[((np.arange(size) + 0.5) * len(group) / max(size, 1)).astype(int)].tolist()
    return np.flatnonzero(np.isin(subject, chosen))
