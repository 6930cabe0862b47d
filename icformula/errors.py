"""The package's errors and its warning, and the phrases that their messages share."""

from __future__ import annotations

import difflib
import sys
import warnings
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


class IcformulaError(Exception):
    """Base of every error that icformula raises on purpose."""


class ArgumentError(IcformulaError, ValueError):
    """An argument has a value that it cannot take."""


class FormulaError(IcformulaError, ValueError):
    """A formula cannot be read or evaluated."""


class DataError(IcformulaError, ValueError):
    """The data cannot be analysed as they stand."""


class DesignError(DataError):
    """The sampling design is impossible, or the data contradict it."""


class ConvergenceError(IcformulaError, RuntimeError):
    """The likelihood has no finite maximum, or the solver did not reach it."""


class FileError(IcformulaError, OSError):
    """A file cannot be read or written."""


class UnavailableError(IcformulaError, AttributeError):
    """A fit was asked for something that it does not hold, such as the draws of a sandwich fit."""


class IcformulaWarning(UserWarning):
    """A result stands, but comes with something that its reader must know."""


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause lies."""
    package = str(Path(__file__).parent)
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, IcformulaWarning, stacklevel=level)


def name_rows(bad: ArrayLike, labels: Any, noun: str = "rows") -> str:
    """Return, say, ``12 of 2,799 rows (first: 17, 240, 301)`` for a mask and its row labels."""
    positions = np.flatnonzero(np.asarray(bad))
    first = ", ".join(str(labels[position]) for position in positions[:3])
    which = f"first: {first}" if len(positions) > 3 else first
    return f"{len(positions):,} of {len(labels):,} {noun} ({which})"


def quote(names: Iterable[object], most: int = 8) -> str:
    """Return ``'a', 'b'``, cut short after `most` names."""
    shown = [f"'{name}'" for name in names]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggest(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the nearest known name, or else lists them."""
    by_lower_case = {str(option).lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return (
        f"Choose from {quote(by_lower_case.values(), 15)}." if by_lower_case else "There is none."
    )


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ArgumentError(f"{name}={value!r} is not one of {quote(choices)}.")


def check_count(name: str, value: object, least: int, most: int) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise ArgumentError(
            f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}."
        )


def check_fraction(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ArgumentError(f"{name} must lie strictly between 0 and 1, not {value!r}.")


def check_probability(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) <= 1:
        raise ArgumentError(f"{name} must be above 0 and at most 1, not {value!r}.")
