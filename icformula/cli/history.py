"""Reading the file of --history, which need not be written like the cohort's."""

from __future__ import annotations

import warnings
from argparse import Namespace
from fractions import Fraction
from itertools import combinations
from typing import Any

import pandas as pd

from icformula.cli.parser import READING_OPTIONS
from icformula.errors import ArgumentError, FileError, IcformulaError, IcformulaWarning, warn
from icformula.readers.reading import read_data, separator_of
from icformula.tables.columns import get_column
from icformula.visits.history import History

_FLAGS = {name: f"--history-{name.replace('_', '-')}" for name in READING_OPTIONS}
_SHARED = ("sep", "encoding", "decimal")


def read_history(args: Namespace) -> History | None:
    stated = {name: value for name in _FLAGS if (value := getattr(args, f"history_{name}"))}
    if args.history is None:
        if stated:
            raise ArgumentError(f"{_FLAGS[next(iter(stated))]} needs a file in --history.")
        return None
    if len(keys := args.history_keys) not in (2, 3):
        raise ArgumentError(
            "--history-keys takes the id and time columns, and then any stop column."
        )
    stated["na_values"] = [*stated.get("na_values", ()), *(args.na_values or ())]
    if keys[0] in (args.text_columns or ()):
        stated["text_columns"] = [*stated.get("text_columns", ()), keys[0]]
    table = _read_table(args, stated)
    names = "origin", "unit", "offset"
    reading: dict[str, Any] = {n: _number_or_text(getattr(args, f"history_{n}")) for n in names}
    reading |= {"changes_only": args.changes_only, "carry_forward": args.carry_forward}
    reading["check_scale"], stop = not args.trust_history_scale, keys[2] if keys[2:] else None
    return History(table.set_axis(table.index + 1), keys[0], keys[1], stop, **reading)


def _read_table(args: Namespace, stated: dict[str, Any]) -> pd.DataFrame:
    """Of the cohort's flags, borrow the fewest that spare the history an error or a warning."""
    shared = [name for name in _SHARED if getattr(args, name) and name not in stated]
    readings, errors = [], []
    for names in (some for size in range(len(shared) + 1) for some in combinations(shared, size)):
        options = stated | {name: getattr(args, name) for name in names}
        try:
            readings.append((*_read(args, options), options))
        except IcformulaError as error:
            errors.append(error)
        if readings and not readings[-1][1]:
            break
    if not readings:
        advice = _name_flags(str(errors[0])) or " The history has flags such as --history-sep."
        raise type(errors[0])(f"{errors[0]}{advice}")
    table, messages, options = min(readings, key=lambda reading: len(reading[1]))
    for message in messages:
        warn(f"In the history: {message}{_name_flags(message)}")
    # A separator needs no check, since a wrong one would not have given the key columns.
    if borrowed := options.keys() - stated.keys() - {"sep"}:
        _check_borrowed(args, table, options, borrowed)
    return table


def _check_borrowed(
    args: Namespace, table: pd.DataFrame, options: dict[str, Any], borrowed: set[str]
) -> None:
    """A flag of the cohort's passes in silence only if the history is plainly written alike."""
    sep = options.get("sep") or separator_of(args.history)
    is_alike = sep is not None and sep == (args.sep or separator_of(args.file))
    unsure = set() if is_alike else set(borrowed)
    if "decimal" in borrowed:
        other = _read(args, options | {"decimal": "." if args.decimal == "," else ","})[0]
        sizes = table.select_dtypes("number").abs()
        other_sizes = other.select_dtypes("number").abs().reindex(columns=sizes.columns)
        if len(as_thousands := sizes.columns[(sizes > other_sizes).any()]):
            shows_mark = (sizes.notna() & ~(sizes >= other_sizes)).any(axis=None)
            if not (is_alike or shows_mark):
                raise FileError(
                    f"Cannot read '{args.history}'. Its column '{as_thousands[0]}' could hold "
                    "fractions or thousands, and it is not written like the cohort's file. Name "
                    "its decimal mark with --history-decimal . or --history-decimal ,"
                )
            unsure.add("decimal")
    for name in sorted(unsure):
        warn(
            f"The history is ambiguous, and was read with the cohort's --{name} {options[name]!r}. "
            f"Confirm or correct that with {_FLAGS[name]}."
        )


def _name_flags(message: str) -> str:
    """The reader's advice is in Python's words, which would suggest the cohort's flags."""
    named = [f"{name}= is {flag}" for name, flag in _FLAGS.items() if f" {name}=" in message]
    return f" For the history, {', '.join(named)}." if named else ""


def _number_or_text(text: str | None) -> Any:
    """A number may be a fraction, such as 1/12."""
    try:
        return text and float(Fraction(text.replace(" ", "")))
    except (ValueError, ZeroDivisionError):
        return text


def _read(args: Namespace, options: dict[str, Any]) -> tuple[pd.DataFrame, list[str]]:
    """The table, if it has the key columns, and the warnings that reading it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IcformulaWarning)
        table = read_data(args.history, **options)
    for key in args.history_keys:
        get_column(table, key)
    return table, [str(warning.message) for warning in caught]
