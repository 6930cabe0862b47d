"""Dates as people write them. Neither the day and month nor the century is ever guessed."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime

import pandas as pd

_MONTH_NAMES = [
    *["january", "february", "march", "april", "may", "june", "july", "august", "september"],
    *["october", "november", "december"],
]
_MONTHS = {
    name[:length]: number for number, name in enumerate(_MONTH_NAMES, 1) for length in (3, 4, 9)
}
_MONTH = f"(?P<month>{'|'.join(_MONTHS)})"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_CLOCK = (
    r"(?:(?:T|:|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?P<fraction>\.\d+)?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>Z|UTC|[-+]\d\d(?::?\d\d)?)?)?"
)
_FORMS = [
    re.compile(form + _CLOCK, re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        rf"(?P<first>\d\d?)([-/.])(?P<middle>\d\d?)\2{_YEAR}",
        rf"(?P<day>\d\d?)[- /]?{_MONTH}[- /]?{_YEAR}",
        rf"{_MONTH}\.? (?P<day>\d\d?),? {_YEAR}",
    )
]
# The commonest forms, and their formats in pandas, which reads them much faster.
_COMMON_FORMS = {
    r"[12][0-9]{3}-[0-9]{2}-[0-9]{2}(?:[T ](?:[01][0-9]|2[0-3])(?::[0-5][0-9]){1,2})?": "ISO8601",
    r"[0-9]{1,2}/[0-9]{1,2}/[12][0-9]{3}": "{first}/{middle}/%Y",
    r"[0-9]{1,2}\.[0-9]{1,2}\.[12][0-9]{3}": "{first}.{middle}.%Y",
    r"[0-9]{1,2}-[0-9]{1,2}-[12][0-9]{3}": "{first}-{middle}-%Y",
}
_ORDERS = {"dmy": {"first": "%d", "middle": "%m"}, "mdy": {"first": "%m", "middle": "%d"}}


class UnreadableDatesError(ValueError):
    """The cells look like dates, but one of them does not say which."""

    def __init__(self, cell: str, problem: str) -> None:
        super().__init__(problem)
        self.cell, self.problem = cell, problem


class UnclearOrderError(UnreadableDatesError):
    """Every cell is a date both day first and month first."""


def _parts(cell: str) -> dict[str, str] | None:
    for form in _FORMS:
        if match := form.fullmatch(cell):
            return match.groupdict("")
    return None


def looks_like_date(cell: str) -> bool:
    return _parts(cell) is not None


def parse_common_dates(cells: pd.Series, order: str | None) -> pd.Series | None:
    """The dates, if all are in one common form and can be read in only one way."""
    for form, layout in _COMMON_FORMS.items():
        if all(part.str.fullmatch(form, na=True).all() for part in (cells.iloc[:10], cells)):
            readings = []
            for way in {layout.format(**_ORDERS[way]) for way in ([order] if order else _ORDERS)}:
                with suppress(ValueError):
                    readings.append(pd.to_datetime(cells, format=way, cache=False))
            return readings[0] if len(readings) == 1 else None
    return None


def parse_dates(cells: Sequence[str], order: str | None) -> pd.Series:
    """The moment that each cell names. Those with a time zone are given in UTC."""
    if (common := parse_common_dates(pd.Series(cells), order)) is not None:
        return common
    parts = []
    for cell in cells:
        part = _parts(cell)
        if part is None:
            raise UnreadableDatesError(cell, "is not a date")
        if len(part["year"]) == 2:
            raise UnreadableDatesError(cell, "has no century")
        parts.append(part)
        # A spreadsheet in the wrong locale swaps the dates that it can, and leaves the rest.
        if ("first" in part, not part["zone"]) != ("first" in parts[0], not parts[0]["zone"]):
            raise UnreadableDatesError(cell, f"is written unlike '{cells[0]}'")
    readings = [
        [_moment(part, way) for part in parts] for way in ([order] if order else ["dmy", "mdy"])
    ]
    whole = [[moment for moment in reading if moment] for reading in readings if all(reading)]
    if not whole:
        best = min(readings, key=lambda reading: reading.count(None))
        raise UnreadableDatesError(cells[best.index(None)], "is no date in the order of the others")
    for cell, one, other in zip(cells, whole[0], whole[-1], strict=True):
        if one != other:
            raise UnclearOrderError(cell, f"could be {one:%Y-%m-%d} or {other:%Y-%m-%d}")
    return pd.Series(whole[0])


def _moment(part: dict[str, str], order: str) -> datetime | None:
    if "first" in part:
        day, month = (part["first"], part["middle"])[:: 1 if order == "dmy" else -1]
    else:
        day, month = part["day"], str(_MONTHS.get(part["month"].lower(), part["month"]))
    hour = int(part["hour"] or 0)
    if part["half"]:
        hour = hour % 12 + 12 * (part["half"].lower() == "pm")
    zone = part["zone"].upper().replace("UTC", "Z")
    try:
        moment = datetime.fromisoformat(
            f"{part['year']}-{month:0>2}-{day:0>2}T{hour:02}:{part['minute']:0>2}:"
            f"{part['second']:0>2}{part['fraction']}{zone}"
        )
        return moment.astimezone(UTC) if zone else moment
    except (ValueError, OverflowError):
        return None
