"""What a standardised risk sets its variable to: constant values, or paths through time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from icformula.cohort.cohort import Cohort
from icformula.cohort.timeline import Span, Timeline
from icformula.engine.pieces import Pieces
from icformula.errors import ArgumentError, quote, warn
from icformula.formula.expression import TIME
from icformula.notes import Note
from icformula.postestimation.rejoin import Subjects
from icformula.tables.table import Table
from icformula.utils.arrays import Ints

_JUST_AFTER = 1e-6  # of a time: a piece may start a little before a change that it follows
_FEW_VALUES = 10
_GRID_POINTS = 25


def checked_settings(
    subjects: Subjects, variable: str, values: Any, reference: Any, start: float
) -> list[Any]:
    """The values, and then the reference. A path must begin by `start`."""
    if _has_times_as_keys(values) and list(values) != list(range(len(values))):
        text = f"{values} is read as {len(values)} constant values. For a path, write [{values}]."
        warn(Note(text, "not_a_path"))
    settings = _default_values(subjects, variable) if values is None else pd.Series(values).tolist()
    if not settings:
        raise ArgumentError(f"Give at least one value of '{variable}'.")
    settings = [*settings, settings[0] if reference is None else reference]
    for path in (setting for setting in settings if isinstance(setting, Mapping)):
        if not (_has_times_as_keys(path) and 0 <= min(path, default=-1) <= start):
            raise ArgumentError(
                f"A path maps times to values, from time {start:g} or earlier, as in "
                f"{{0: 0, 3: 1}}, not {path}."
            )
    return settings


def _has_times_as_keys(values: Any) -> bool:
    return isinstance(values, Mapping) and all(isinstance(key, int | float) for key in values)


def setting_name(setting: Any) -> Any:
    if not isinstance(setting, Mapping):
        return setting
    (_, first), *later = sorted(setting.items())
    return ", ".join([str(first), *(f"then {value} from {time:g}" for time, value in later)])


def _default_values(subjects: Subjects, variable: str) -> list[Any]:
    if kind := subjects.matrix.encoding.kinds[variable]:
        return kind["levels"]
    if variable in subjects.matrix.encoding.dates:
        raise ArgumentError(f"'{variable}' holds dates or durations. Choose some in values=.")
    seen, weights = subjects.cohort.values_in_fit(variable)
    seen = seen.astype(float)
    if (
        seen.nunique() <= _FEW_VALUES
        or variable in subjects.matrix.encoding.terms.declared_factors()
    ):
        return sorted(seen.unique().tolist())
    ends = np.quantile(seen.to_numpy(), [0.025, 0.975], weights=weights, method="inverted_cdf")
    return np.linspace(ends[0], ends[1], _GRID_POINTS).tolist()


def covariates_until(
    cohort: Cohort, rows: Ints, names: list[str], settings: list[Any], time: float
) -> tuple[pd.DataFrame, Pieces | None]:
    """The other variables of these rows, in pieces if they, an effect or a setting change."""
    paths = [setting for setting in settings if isinstance(setting, Mapping)]
    breaks = sorted(
        {*cohort.formula.target.breaks, *(start for path in paths for start in path)} - {0}
    )
    changing = [name for name in names if name in cohort.changing]
    if not breaks and not changing:
        return cohort.frame[names].iloc[rows], None
    frame, outcomes = cohort.frame.iloc[rows], cohort.outcomes[rows]
    if changing:
        text = (
            f"Each subject follows their own history of {quote(changing)}, and keeps the last "
            "value once it ends. That is biased if histories stop at the event and the values "
            "drift, or if they respond to the variable that is set."
        )
        warn(Note(text, "history_carried_forward"))
    span = Span(outcomes.entry, outcomes.last_seen, time, from_origin=True)
    timeline = Timeline.follow(cohort.history, changing, frame, span, breaks)
    table, _ = timeline.by_piece(Table(frame), [*names, TIME] if breaks else names)
    return table.frame, timeline.pieces


def setting_by_piece(setting: Any, pieces: Pieces | None) -> Any:
    if pieces is None or not isinstance(setting, Mapping):
        return setting
    starts = sorted(setting)
    values = pd.Series([setting[start] for start in starts]).array
    return values.take(
        np.searchsorted(starts[1:], pieces.start + _JUST_AFTER * starts[-1], side="right")
    )
