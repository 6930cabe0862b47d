"""What a standardised risk sets its variables to: constant values, or paths through time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from icformula.cohort.cohort import Cohort
from icformula.cohort.timeline import Span, Timeline
from icformula.engine.pieces import Pieces
from icformula.errors import ArgumentError, quote, suggest, warn
from icformula.formula.assay_calls import assay_calls
from icformula.formula.expression import TIME
from icformula.notes import Note
from icformula.postestimation.rejoin import Subjects
from icformula.tables.table import Table
from icformula.utils.arrays import Ints

Scenario = dict[str, Any]  # a value, path or function for some variables. The rest stay as they are

_JUST_AFTER = 1e-6  # of a time: a piece may start a little before a change that it follows
_FEW_VALUES = 10
_GRID_POINTS = 25


def refuse_unknown_variable(subjects: Subjects, variable: Any) -> None:
    known = [name for name in subjects.matrix.encoding.kinds if name != TIME]
    if not isinstance(variable, str) or variable not in known:
        raise ArgumentError(f"'{variable}' is not in the target model. {suggest(variable, known)}")


def checked_scenario(
    subjects: Subjects, argument: str, given: Any, start: float, takes_functions: bool = False
) -> Scenario:
    if not isinstance(given, Mapping):
        raise ArgumentError(f"{argument} is a dict, as in {{'smoker': 0}}, not {given!r}.")
    for name, setting in given.items():
        refuse_unknown_variable(subjects, name)
        if takes_functions and callable(setting):
            calls = assay_calls(subjects.matrix.encoding.terms.factors())
            if any(name in call.variables for call in calls):
                raise ArgumentError(
                    f"'{name}' has a detection limit or batches, so it takes no function. Give "
                    "one value for everyone, such as one in its lowest group."
                )
            continue
        if not isinstance(setting, Mapping) and (is_list_like(setting) or callable(setting)):
            raise ArgumentError(f"In {argument}, give '{name}' one value, not {setting!r}.")
        _refuse_bad_path(setting, start)
        _refuse_no_number(subjects, argument, name, setting)
    return dict(given)


def checked_settings(
    subjects: Subjects, variable: str, values: Any, reference: Any, start: float
) -> list[Any]:
    """The values, and then the reference as a scenario. A path must begin by `start`."""
    if np.ndim(reference) != 0:
        raise ArgumentError(f"reference is one value, not {reference!r}.")
    if _has_times_as_keys(values) and list(values) != list(range(len(values))):
        text = f"{values} is read as {len(values)} constant values. For a path, write [{values}]."
        warn(Note(text, "not_a_path"))
    settings = _default_values(subjects, variable) if values is None else pd.Series(values).tolist()
    if not settings:
        raise ArgumentError(f"Give at least one value of '{variable}'.")
    for setting in settings:
        _refuse_bad_path(setting, start)
        _refuse_no_number(subjects, "values", variable, setting)
    if not (isinstance(reference, Mapping) and any(isinstance(key, str) for key in reference)):
        reference = {variable: settings[0] if reference is None else reference}
    if variable not in reference:
        raise ArgumentError(f"reference={reference} must also give a value of '{variable}'.")
    return [*settings, checked_scenario(subjects, "reference", reference, start)]


def values_of(setting: Any) -> list[Any]:
    """Of a constant or a path."""
    return list(setting.values()) if isinstance(setting, Mapping) else [setting]


def applied(name: str, function: Callable[[pd.Series], Any], observed: pd.Series) -> Any:
    """It may not learn from the values, since they can be a sample that is rich in cases."""
    rule = (
        f"The function for '{name}' gets the whole column, and must give each subject a value from "
        "their own alone, as lambda x: x.clip(upper=25) does."
    )
    lower = np.argsort(observed.to_numpy())[: len(observed) // 2 + 1]
    try:
        values, of_lower = (
            np.asarray(function(x)) for x in (observed.copy(), observed.iloc[lower])
        )
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"{rule} It failed: {error}") from error
    if values.shape != observed.shape or not np.array_equal(values[lower], of_lower):
        raise ArgumentError(f"{rule} Write any mean or quantile as a number.")
    return values


def _refuse_no_number(subjects: Subjects, argument: str, name: str, setting: Any) -> None:
    encoding = subjects.matrix.encoding
    if encoding.kinds[name] or name in encoding.dates:
        return
    for value in values_of(setting):
        # An assay may be given as "<0.5".
        if isinstance(value, str) and pd.isna(pd.to_numeric(value.lstrip("<"), errors="coerce")):
            raise ArgumentError(
                f"In {argument}, give '{name}' a number, not {value!r}. If the model has it in "
                "groups, give any value inside that group."
            )


def _refuse_bad_path(path: Any, start: float) -> None:
    if isinstance(path, Mapping) and not (
        _has_times_as_keys(path) and 0 <= min(path, default=-1) <= start
    ):
        raise ArgumentError(
            f"A path maps times to values, from time {start:g} or earlier, as in "
            f"{{0: 0, 3: 1}}, not {path}."
        )


def _has_times_as_keys(values: Any) -> bool:
    return isinstance(values, Mapping) and all(isinstance(key, int | float) for key in values)


def setting_name(setting: Any) -> Any:
    if not isinstance(setting, Mapping):
        return "a function of its observed value" if callable(setting) else setting
    (_, first), *later = sorted(setting.items())
    return ", ".join([str(first), *(f"then {value} from {time:g}" for time, value in later)])


def scenario_name(scenario: Scenario) -> str:
    return "; ".join(f"{name} = {setting_name(setting)}" for name, setting in scenario.items())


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
