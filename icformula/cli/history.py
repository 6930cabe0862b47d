"""Reading the file of --history, which need not be written like the cohort's."""

from __future__ import annotations

import warnings
from argparse import Namespace
from fractions import Fraction
from typing import Any

from icformula.errors import ArgumentError, IcformulaError, IcformulaWarning, warn
from icformula.readers.reading import read_data
from icformula.tables.columns import get_column
from icformula.visits.history import History

_STATED = ("table", "encoding", "sep", "decimal")  # each has a flag, such as --history-sep
_SHARED = ("encoding", "sep", "decimal")


def read_history(args: Namespace) -> History | None:
    """The cohort's --encoding, --sep and --decimal apply only if the history needs them."""
    stated = {name: value for name in _STATED if (value := getattr(args, f"history_{name}"))}
    if args.history is None:
        if stated:
            raise ArgumentError(f"--history-{next(iter(stated))} needs a file in --history.")
        return None
    if len(keys := args.history_keys) not in (2, 3):
        raise ArgumentError(
            "--history-keys takes the id and time columns, and then any stop column."
        )
    options = stated | {"na_values": args.na_values}
    if keys[0] in (args.text_columns or ()):
        options["text_columns"] = keys[:1]
    shared = {name: value for name in _SHARED if (value := getattr(args, name))}

    readings, errors = [], []
    for attempt in [options, shared | options] if shared else [options]:
        try:
            readings.append(_read(args.history, keys, attempt))
        except IcformulaError as error:
            errors.append(error)
        if readings and not readings[-1][1]:
            break
    if not readings:
        flags = ", ".join(f"--history-{name}" for name in _STATED)
        raise type(errors[0])(f"{errors[0]} The history's file has its own flags: {flags}.")
    table, messages = min(readings, key=lambda reading: len(reading[1]))
    for message in messages:
        warn(f"In the history: {message}")
    names = "origin", "unit", "offset"
    reading: dict[str, Any] = {n: _number_or_text(getattr(args, f"history_{n}")) for n in names}
    reading |= {"changes_only": args.changes_only, "carry_forward": args.carry_forward}
    reading["check_scale"], stop = not args.trust_history_scale, keys[2] if keys[2:] else None
    return History(table.set_axis(table.index + 1), keys[0], keys[1], stop, **reading)


def _number_or_text(text: str | None) -> Any:
    """A number may be a fraction, such as 1/12."""
    try:
        return text and float(Fraction(text.replace(" ", "")))
    except (ValueError, ZeroDivisionError):
        return text


def _read(path: str, keys: list[str], options: dict[str, Any]) -> tuple[Any, list[str]]:
    """The table, if it has the key columns, and the warnings that reading it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IcformulaWarning)
        table = read_data(path, **options)
    for key in keys:
        get_column(table, key)
    return table, [str(warning.message) for warning in caught]
