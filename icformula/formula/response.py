"""The left-hand side: Surv_ic(...), and R's Surv(...) and cbind(...), read into event intervals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from icformula.engine.outcomes import Outcomes
from icformula.errors import DataError, FormulaError, name_rows, quote
from icformula.formula.causes_and_death import (
    Causes,
    checked_exits,
    point_to_causes,
    read_deaths,
    with_causes,
    with_deaths,
)
from icformula.formula.rounding import read_rounding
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
    literal: bool = False  # see read_rounding
    causes: Causes | None = None

    @property
    def time_variables(self) -> set[str]:
        times = (own for role, own in self.arguments.items() if role not in _STATUSES)
        return {name for factor in times for name in factor.values()}

    @property
    def has_transitions(self) -> bool:
        return self.causes is not None or "exit" in self.arguments


def parse_response(text: str) -> Response:
    call = as_call(text)
    if call is None or call.name not in ("Surv_ic", "Surv", "cbind"):
        raise FormulaError(
            f"The response must be Surv_ic(L, R) or Surv(time, event), not {text!r}."
        )
    keywords = dict(call.keywords)
    optional = {"resolution": keywords.pop("resolution", None)}
    of, censored = keywords.pop("of", None), keywords.pop("censored", None)
    if call.name != "Surv":
        optional |= {role: keywords.pop(role, None) for role in ("entry", "exit", "died", "cause")}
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
    takes_causes = "cause" in arguments or (kind in ("right", "counting") and of is not None)
    if takes_causes != (of is not None) or (censored and not takes_causes):
        raise FormulaError(f'Write {_WITH_CAUSES}, or Surv(time, C, of="relapse").')
    if takes_causes and "exit" in arguments:
        raise FormulaError(
            "Give either exit= and died=, for an event that death can hide, or cause= and of=, for "
            "causes that are all seen. The two models cannot be combined."
        )
    return Response(text, kind, arguments, causes=Causes.parse(of, censored) if of else None)


def read_outcomes(
    response: Response,
    frame: pd.DataFrame,
    context: Mapping[str, Any],
    counts: Floats | None = None,
) -> Outcomes:
    columns = {role: read(factor, frame, context) for role, factor in response.arguments.items()}
    name = {role: f"'{factor.text}'" for role, factor in response.arguments.items()}
    times = {role: as_numbers(column) for role, column in columns.items() if role not in _STATUSES}

    def refuse(bad: Mask, problem: str, cure: str) -> None:
        if bad.any():
            raise DataError(f"{problem} in {name_rows(bad, frame.index)}. {cure}")

    unit = times.pop("resolution", None)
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
        status = _read_event(columns["event"], response)
        refuse(
            np.isnan(status),
            f"{name['event']} is missing",
            "If no event was seen, censor them when they were last known to be event-free.",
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
            "If times are rounded, these are real cases: subtract half a unit from every subject's "
            "entry. Remove them only if they had the event before they entered.",
        )
        refuse(
            (left > 0) & (entry > left) | (entry > 0) & (entry >= right),
            f"{name['entry']} is after {name['left']}, or not before the event,",
            "Subjects must be event-free at entry: put all times on one scale, and remove "
            "those who had the event before they entered.",
        )
    given = Outcomes.as_given(np.maximum(left, entry), right, entry)

    def rounded(left: Floats, right: Floats) -> Outcomes:
        return read_rounding(left, right, entry.copy(), unit, response.literal, counts)

    if response.causes is not None:
        column = columns["cause" if "cause" in columns else "event"]
        names, cause = response.causes.read(column, given.is_event, refuse)
        return with_causes(rounded(given.left, right), names, cause)
    if "exit" in times:
        died = read_deaths(columns["died"])
        exits = checked_exits(times["exit"], died, given, name, refuse)
        deaths = rounded(exits, np.where(died == 1, exits, np.inf))
        return with_deaths(rounded(given.left, right), deaths)
    return rounded(given.left, right)


def _read_event(column: pd.Series, response: Response) -> Floats:
    if response.causes is not None:
        return response.causes.status(column)
    try:
        return _read_status(column, response.kind)
    except DataError as error:
        is_plain = response.kind in ("right", "counting")
        raise (point_to_causes(column, error) if is_plain else error) from None


def _read_status(column: pd.Series, kind: str) -> Floats:
    if kind == "interval":
        status = as_numbers(column)
        if (stray := ~np.isin(status, [0, 1, 2, 3]) & ~np.isnan(status)).any():
            raise DataError(
                f"'{column.name}' must be 0 (right-censored), 1 (exact), 2 (left-censored) or 3 "
                f"(interval), and is not in {name_rows(stray, column.index)}. Recode it."
            )
        return status
    # R also takes 1 for censored and 2 for an event.
    if set(column.dropna().unique().tolist()) == {1, 2}:
        return as_numbers(column) - 1
    return as_indicator(column)


def _from_status(times: dict[str, Floats], status: Floats, kind: str) -> tuple[Floats, Floats]:
    time = times["left" if kind == "interval" else "time"]
    status = np.where(status == 0, 2, 1) if kind == "left" else status
    right = np.select([status == 0, status == 3], [np.inf, times.get("right", time)], time)
    return np.where(status == 2, 0.0, time), right
