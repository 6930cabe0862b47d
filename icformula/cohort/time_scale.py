"""Signs that a history is on another time scale than the response."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from icformula import thresholds
from icformula.engine.outcomes import Outcomes, time_slack
from icformula.utils.arrays import Floats, Ints, Mask
from icformula.visits.alignment import is_rescaled
from icformula.visits.history import History

_RATIOS = (7, 12, 30.4375, 52.18, 365.25)  # between days, weeks, months and years
_UNITS = {"1": 1.0} | {f"{r:g}": r for r in _RATIOS} | {f"1 / {r:g}": 1 / r for r in _RATIOS}
_LEEWAY = 1.02  # a month may be 30 days, and a year 365


@dataclass(frozen=True)
class Changes:
    """Every change of a history's values, in order of the cohort's rows and then of time."""

    outcomes: Outcomes
    row: Ints
    time: Floats

    def counts(self) -> tuple[int, int, int]:
        """How many come before their row's follow-up, within it, and after it."""
        rows = self.outcomes[self.row]
        slack = time_slack(self.time, self.outcomes.last_seen.max() - self.outcomes.entry.min())
        since_entry, until_end = self.time - rows.entry, rows.last_seen - self.time
        inside = (since_entry > slack) & (until_end > slack)
        return rows.count(since_entry < -slack), rows.count(inside), rows.count(until_end < -slack)

    def in_words(self) -> str:
        if len(self.time) == 0:
            return "No value ever changes."
        return (
            f"On that scale, values change from {self.time.min():.4g} to {self.time.max():.4g}, "
            f"and follow-up runs from {self.outcomes.entry.min():.4g} to "
            f"{self.outcomes.last_seen.max():.4g}."
        )


def scale_problem(changes: Changes, history: History, entry_column: str | None) -> str | None:
    """The signs of another scale and their cure, in words. `history` is as the user gave it."""
    (before, inside, after), signs = changes.counts(), []
    outside = f"{before:,} changes come before the subject's entry, and {after:,} after follow-up"
    if inside == 0 and before + after:
        signs.append(f"No value changes during anyone's follow-up: {outside}.")
    elif inside < thresholds.CHANGES_INSIDE * (before + inside + after):
        signs.append(f"Only {inside:,} changes fall within follow-up: {outside}.")
    elif inside >= thresholds.SUBJECTS_WITH_CHANGES and _crowd_at_the_start(changes):
        signs.append(
            f"Nearly all changes fall in the first {thresholds.CROWDED_START[1]:.0%} of the "
            "follow-up."
        )

    cure = (
        'State its scale in History: offset="age" adds a column of the cohort to its times, '
        'origin="enrolled" subtracts one, and unit=12 divides them.'
    )
    if better := _better_scale(changes, may_start_at_entry=before > 0):
        unit, from_entry = better
        steps = [f"divided by {unit}"] * (unit != "1") + ["counted from entry"] * from_entry
        signs.append(f"Its times match the follow-up if they are {' and '.join(steps)}.")
        column = f'"{entry_column}"' if entry_column else "<a column of the times of entry>"
        stated = [f"unit={unit}"] * (unit != "1") + [f"offset={column}"] * from_entry
        cure = f"Give History {', '.join(stated)}."
    if is_rescaled(history):
        cure = "Check History's arguments: its times are read as (time - origin) / unit + offset."
    problem = "The history seems to be on another time scale than the response."
    return " ".join([problem, *signs, cure]) if signs else None


def _crowd_at_the_start(changes: Changes) -> bool:
    outcomes, (share_of_changes, share_of_time) = changes.outcomes, thresholds.CROWDED_START
    early = share_of_time * np.median(outcomes.last_seen - outcomes.entry)
    since_entry = changes.time - outcomes.entry[changes.row]
    return bool(np.mean((since_entry > 0) & (since_entry < early)) > share_of_changes)


def _better_scale(changes: Changes, may_start_at_entry: bool) -> tuple[str, bool] | None:
    """A unit, and whether time counts from entry, under which the changes end with the follow-up.

    Most histories stop where each subject's follow-up does, or else where the whole study does.
    """
    outcomes, row, time = changes.outcomes, changes.row, changes.time
    is_last = (np.diff(row, append=-1) != 0) & (time > 0) & outcomes.is_followed[row]
    subjects, last = outcomes[row[is_last]], time[is_last]
    if len(last) < thresholds.SUBJECTS_WITH_CHANGES:
        return None
    best, most = None, 0.0
    for (name, unit), from_entry in product(_UNITS.items(), [False] + [True] * may_start_at_entry):
        times, ends = last / unit, subjects.last_seen - from_entry * subjects.entry
        evidence = _ends_with_each_subject(times, ends)
        # A treatment that must start early looks like a smaller unit, so only years count there.
        if not evidence and (unit >= 1 or name in ("1 / 12", "1 / 365.25")):
            evidence = _ends_with_the_study(times, ends, ~subjects.is_event) / 2
        # The times as given come first, and keep their place unless another reading is far better.
        if evidence > most + thresholds.SUBJECTS_WITH_CHANGES * (
            best == ("1", False) and most >= 1
        ):
            best, most = (name, from_entry), evidence
    return None if best == ("1", False) else best


def _ends_with_each_subject(last: Floats, ends: Floats) -> float:
    """How many last changes would outlast their follow-up if subjects had each other's histories.

    It is 0 unless that is many, hardly any does outlast it, and some come near its end.
    """
    expected = np.sum(1 - np.searchsorted(np.sort(last), _LEEWAY * ends, "right") / len(last))
    observed = np.sum(last > _LEEWAY * ends)
    fits = (
        observed <= thresholds.OUTLASTING * expected
        and np.quantile(last / ends, 1 - thresholds.OUTLASTING) > 0.5
    )
    return float(expected) if fits and expected >= thresholds.SUBJECTS_WITH_CHANGES else 0.0


def _ends_with_the_study(last: Floats, ends: Floats, is_censored: Mask) -> bool:
    """Whether the changes go on until about the last visit of all, and then stop."""
    outlast = is_censored & (last > _LEEWAY * ends)
    return bool(
        thresholds.NEAR_THE_END * ends.max() < last.max() < _LEEWAY * ends.max()
        and np.quantile(last, 1 - thresholds.OUTLASTING) > thresholds.NEAR_THE_END * last.max()
        and outlast.sum() <= thresholds.SEEN_LATER * is_censored.sum()
    )
