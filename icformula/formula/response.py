"""The left-hand side: Surv_ic(...), and R's Surv(...) and cbind(...), read into event intervals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from icformula import thresholds
from icformula.engine.outcomes import Outcomes
from icformula.errors import DataError, FormulaError, name_rows, quote
from icformula.formula.causes_and_death import (
    BLANK_CAUSE,
    Causes,
    checked_exits,
    point_to_causes,
    read_deaths,
    with_causes,
    with_deaths,
)
from icformula.formula.rounding import Rounding, as_intervals
from icformula.formula.scope import read
from icformula.formula.syntax import as_call
from icformula.formula.terms import Factor, as_factor
from icformula.tables.columns import as_indicator, as_numbers
from icformula.utils.arrays import Floats, Mask

# The role of each argument of R's Surv, by its type.
_SURV_ROLES = {
    "right": ("time", "event"),
    "left": ("time", "event"),
    "counting": ("entry", "time", "event"),
    "interval": ("left", "right", "event"),
    "interval2": ("left", "right"),
}
_WITH_DEATH = "Surv_ic(L, R, exit=T, died=D)"
_WITH_CAUSES = 'Surv_ic(L, R, cause=C, of="relapse")'
_PLAIN = ("right", "left", "counting")  # the types whose status is an indicator
_STATUSES = ("event", "died", "cause")
_CURE_FOR_NO_TIME = (
    "Give the time, or what is known of it as Surv_ic(L, R). Removing rows biases the result if "
    "cases lack a time more or less often than non-cases."
)


@dataclass(frozen=True)
class Response:
    text: str
    kind: str  # a type of R's Surv
    arguments: dict[str, Factor]  # by role
    # Set when the user states a baseline. Exact times beside intervals then stay exact unless their
    # ties are very heavy, and the risk before the first entry is never taken as 0.
    literal: bool = False
    causes: Causes | None = None
    is_matched: bool = False  # it only marks the cases of matched sets, as in R's clogit

    @property
    def time_variables(self) -> set[str]:
        times = (factor for role, factor in self.arguments.items() if role not in _STATUSES)
        return {name for factor in times for name in factor.values()}

    @property
    def has_deaths(self) -> bool:
        return "exit" in self.arguments

    @property
    def has_transitions(self) -> bool:
        return self.causes is not None or self.has_deaths


@dataclass(frozen=True)
class TimeReading:
    """The judgements by which a response's columns became outcomes."""

    events: Rounding = field(default_factory=Rounding)
    deaths: Rounding = field(default_factory=Rounding)
    has_entry: bool = False
    enters_at_once: bool = False  # as in Outcomes
    past_the_visits: float = 0.0  # as a share of their span: how long deaths are followed after
    causes: tuple[str, ...] = ()  # the labels that are causes
    censoring: tuple[str, ...] = ()  # and those that mean censored
    counts_from_one: bool = False  # the status is 1 for censored and 2 for an event, as R allows


def parse_response(text: str, has_strata: bool = False) -> Response:
    call = as_call(text)
    if call is None or call.name not in ("Surv_ic", "Surv", "cbind"):
        if not has_strata:
            raise FormulaError(
                f"The response must be Surv_ic(L, R) or Surv(time, event), not {text!r}. For "
                "matched sets, write case ~ X + strata(set)."
            )
        arguments = {"time": as_factor("1"), "event": as_factor(text)}
        return Response(text, "right", arguments, is_matched=True)
    keywords = dict(call.keywords)
    optional = {"resolution": keywords.pop("resolution", None)}
    of, censored, competing = (keywords.pop(name, None) for name in ("of", "censored", "competing"))
    if call.name != "Surv":
        roles: tuple[str, ...] = ("entry", "exit", "died", "until", "cause")
        optional |= {role: keywords.pop(role, None) for role in roles}
        kind, names = "interval2", ["L", "R"]
        usage = f"Surv_ic(L, R), Surv_ic(L, R, entry=E), {_WITH_DEATH} or {_WITH_CAUSES}"
    else:
        stated = keywords.pop("type", None)
        kind = "counting" if len(call.positional) + len(keywords) == 3 else "right"
        stated = None if of and stated in ('"mstate"', "'mstate'") else stated
        kind = stated.strip("\"'") if stated else kind
        if kind not in _SURV_ROLES:
            raise FormulaError(f"Surv's type must be one of {quote(_SURV_ROLES)}, not {stated}.")
        names = ["time", "time2", "event"]
        usage = (
            'Surv(time, event), Surv(entry, exit, event), Surv(time, cause, of="relapse") or '
            'Surv(L, R, type="interval2")'
        )

    named = [keywords.pop(name) for name in names[len(call.positional) :] if name in keywords]
    given, roles = call.positional + named, _SURV_ROLES[kind]
    if keywords or len(given) != len(roles) or not all(given):
        raise FormulaError(f"Cannot read {text!r}. Write {usage}.")
    arguments = dict(zip(roles, map(as_factor, given), strict=True))
    arguments |= {role: as_factor(code) for role, code in optional.items() if code}
    if ("exit" in arguments) != ("died" in arguments):
        raise FormulaError(f"exit= and died= go together, as in {_WITH_DEATH}.")
    if "until" in arguments and "exit" not in arguments:
        raise FormulaError(f"until= ends the follow-up for death, and needs {_WITH_DEATH}.")
    takes_causes = "cause" in arguments or (kind in ("right", "counting") and of is not None)
    if takes_causes != (of is not None) or ((censored or competing) and not takes_causes):
        raise FormulaError(f'Write {_WITH_CAUSES}, or Surv(time, C, of="relapse").')
    causes = Causes.parse(of, censored, competing) if of else None
    return Response(text, kind, arguments, causes=causes)


def read_outcomes(
    response: Response,
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    counts: Floats | None = None,
    saved: TimeReading | None = None,
) -> tuple[Outcomes, TimeReading]:
    """With a `saved` reading, nothing is judged again."""
    columns = {role: read(factor, frame, context) for role, factor in response.arguments.items()}
    name = {role: f"'{factor.text}'" for role, factor in response.arguments.items()}
    times = {role: as_numbers(column) for role, column in columns.items() if role not in _STATUSES}

    def refuse(bad: Mask, problem: str, cure: str) -> None:
        if bad.any():
            raise DataError(f"{problem} in {name_rows(bad, frame.index)}. {cure}")

    causes = response.causes and response.causes.among(
        _cause_column(columns), saved.causes if saved else None
    )
    unit, until = times.pop("resolution", None), times.pop("until", None)
    if until is not None:
        refuse(~(until > 0), f"until={name['until']} is not a time", "Give a positive number.")
    if unit is not None:
        refuse(
            ~((unit >= 0) & (unit < np.inf)),
            f"resolution={name['resolution']} is not a length of time",
            "Give the unit that times were recorded to, or 0 if they are truly exact.",
        )
    for role, values in times.items():
        negative = (values < 0) & ~(np.isneginf(values) & (role == "left"))
        refuse(
            negative, f"{name[role]} is negative", "Measure time from an origin before them all."
        )
        if role not in ("right", "exit"):
            refuse(values == np.inf, f"{name[role]} is infinite", "Give the last event-free time.")
        if role in ("time", "entry") or (role, response.kind) == ("left", "interval"):
            refuse(np.isnan(values), f"{name[role]} is missing", _CURE_FOR_NO_TIME)

    if response.kind == "interval2":
        left, right = times["left"], times["right"]
        refuse(
            np.isnan(left) & np.isnan(right),
            f"{name['left']} and {name['right']} are both missing",
            "For someone never examined, write the interval (0, inf).",
        )
    else:
        status = _read_event(columns["event"], response.kind, causes)
        refuse(
            np.isnan(status),
            f"{name['event']} is missing",
            "If no event was seen, censor them when they were last known to be event-free."
            + f" {BLANK_CAUSE}" * bool(causes),
        )
        left, right = _from_status(times, status, response.kind)
        name = {"left": name.get("time", ""), "right": name.get("time", ""), **name}
        refuse(np.isnan(right), f"{name['right']} is missing", "An interval needs both its ends.")

    left = np.where(left > 0, left, 0.0)
    right = np.where(np.isnan(right), np.inf, right)
    backwards = left > right
    refuse(
        backwards,
        f"{name['left']} is greater than {name['right']}",
        f"{name['right']} is 0 there: if that means right-censored, recode it as inf or missing."
        if not right[backwards].any()
        else "The event lies in (left, right]: check for swapped columns, and code the right end "
        "of a right-censored row as inf or missing.",
    )
    entry = times.get("entry", np.zeros(len(frame)))
    if "entry" in times:
        refuse(
            (entry > 0) & (entry == right) & (left == right),
            f"{name['entry']} is also the time of the event",
            "If times are rounded, these are real cases: subtract half a unit from every entry "
            "after 0. Remove them only if they had the event before they entered.",
        )
        refuse(
            (left > 0) & (entry > left) | (entry > 0) & (entry >= right),
            f"{name['entry']} is after {name['left']}, or not before the event,",
            "Subjects must be event-free at entry: put all times on one scale, and remove "
            "those who had the event before they entered.",
        )
    given = replace(Outcomes.as_given(np.maximum(left, entry), right, entry), counts=counts)

    def judge(times: Outcomes) -> Rounding:
        trusts_exact_times = response.literal and not times.is_ordered
        return Rounding.detect(times, trusts_exact_times) if unit is None else Rounding()

    reading = saved or TimeReading(
        judge(given),
        has_entry=bool(entry.any()),
        enters_at_once=not response.literal and _enters_at_once(given),
        past_the_visits=thresholds.PAST_THE_VISITS,
        counts_from_one=not causes and response.kind in _PLAIN and _is_one_two(columns["event"]),
    )
    given = replace(given, enters_at_once=reading.enters_at_once)
    outcomes = as_intervals(given, reading.events, unit)
    if causes is not None:
        names, cause, censoring = causes.read(_cause_column(columns), given.is_event, refuse)
        reading = replace(reading, causes=tuple(names), censoring=censoring)
        return with_causes(outcomes, names, cause), reading
    if response.has_deaths:
        died = read_deaths(columns["died"])
        exits = checked_exits(times["exit"], died, given, name, refuse)
        deaths = replace(given, left=exits, right=np.where(died == 1, exits, np.inf))
        reading = saved or replace(reading, deaths=judge(deaths))
        deaths = as_intervals(deaths, reading.deaths, unit)
        return with_deaths(outcomes, deaths, reading.past_the_visits, until), reading
    return outcomes, reading


def rough_outcomes(
    response: Response, frame: pd.DataFrame, context: Mapping[str, Any], needs_status: bool
) -> Outcomes:
    """Who is a case, for a table whose times may be wrong in the rows that will be left out."""
    columns = {role: read(factor, frame, context) for role, factor in response.arguments.items()}
    times = {role: as_numbers(column) for role, column in columns.items() if role not in _STATUSES}
    if response.kind == "interval2":
        is_case, is_unknown = np.isfinite(times["right"]), np.isnan(times["left"])
        last, is_unknown = np.where(is_case, times["right"], times["left"]), is_unknown & ~is_case
    else:
        causes = response.causes and response.causes.among(columns["event"], None)
        status = _read_event(columns["event"], response.kind, causes)
        is_case, is_unknown = (status > 0) | (response.kind == "left"), np.isnan(status)
        last = times["left" if response.kind == "interval" else "time"]
        last = np.where(status == 3, times.get("right", last), last)
    if needs_status and is_unknown.any():
        raise DataError(
            f"{response.text} does not say who is a case in {name_rows(is_unknown, frame.index)}. "
            "The design needs that even outside the subset. Fill it in or, if they could not have "
            "been sampled, take them out of the table."
        )
    if response.causes is not None:
        is_case &= response.causes.is_of_interest(_cause_column(columns))
    last, entry = (np.nan_to_num(t, posinf=0).clip(0) for t in (last, times.get("entry", 0 * last)))
    return Outcomes.as_given(last, np.where(is_case, last, np.inf), np.minimum(entry, last))


def _cause_column(columns: Mapping[str, pd.Series]) -> pd.Series:
    return columns["cause" if "cause" in columns else "event"]


def _enters_at_once(outcomes: Outcomes) -> bool:
    soon = min(thresholds.EARLY_ENTRY * outcomes.left.max(), outcomes.right.min() / 2)
    return bool(0 < outcomes.entry.min() < soon)


def _read_event(column: pd.Series, kind: str, causes: Causes | None) -> Floats:
    if causes is not None:
        return causes.status(column)
    try:
        return _read_status(column, kind)
    except DataError as error:
        raise (point_to_causes(column, error) if kind in ("right", "counting") else error) from None


def _read_status(column: pd.Series, kind: str) -> Floats:
    if kind == "interval":
        status = as_numbers(column)
        if (stray := ~np.isin(status, [0, 1, 2, 3]) & ~np.isnan(status)).any():
            raise DataError(
                f"'{column.name}' must be 0 (right-censored), 1 (exact), 2 (left-censored) or 3 "
                f"(interval), and is not in {name_rows(stray, column.index)}. Recode it."
            )
        return status
    return as_numbers(column) - 1 if _is_one_two(column) else as_indicator(column)


def _is_one_two(status: pd.Series) -> bool:
    return set(status.dropna().unique().tolist()) == {1, 2}


def _from_status(times: dict[str, Floats], status: Floats, kind: str) -> tuple[Floats, Floats]:
    time = times["left" if kind == "interval" else "time"]
    status = np.where(status == 0, 2, 1) if kind == "left" else status
    right = np.select([status == 0, status == 3], [np.inf, times.get("right", time)], time)
    return np.where(status == 2, 0.0, time), right
