"""Which level a value in a formula names, and the order in which R takes words."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise, takewhile
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from icformula.errors import quote
from icformula.formula.variables import holds_dates, yes_or_no
from icformula.tables.columns import level_label
from icformula.utils.arrays import Ints

_INTERVAL = re.compile(r"([(\[])([^,]+),([^,]+)([)\]])")


def find_levels(wanted: Sequence[Any], levels: Sequence[Any]) -> Ints:
    """The position of each wanted value among the levels, or -1. As in R, 4 matches "4".

    Where R would match nothing only because of how the values are stored, this refuses.
    """
    position = {level: k for k, level in enumerate(levels)}
    found = np.array([position.get(value, -1) for value in wanted], dtype=int)
    wanted_known = [value for value in wanted if not pd.isna(value)]
    if not wanted_known or not len(levels) or (found >= 0).all():
        return found
    if holds_dates(wanted_known[0]) != holds_dates(levels[0]):
        raise ValueError("dates match only dates, as in as.Date('2020-01-31')")
    words = [level for level in levels if isinstance(level, str)]
    if not words and not any(isinstance(value, str) for value in wanted):
        return found

    spelt = {text: k for k, level in enumerate(levels) for text in spellings(level)}
    # Mixed spellings of yes and no were merged in lower case.
    is_merged = bool(words) and all(word == yes_or_no(word) for word in words)
    for k in np.flatnonzero((found < 0) & ~pd.isna(np.array(wanted, dtype=object))).tolist():
        text = as_text(wanted[k])
        found[k] = spelt.get(text.strip().lower() if is_merged else text, -1)
    _refuse_near_misses(wanted, levels, found)
    return found


def as_text(value: Any) -> str:
    """A value as R writes it."""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    is_fraction = isinstance(value, float) and not value.is_integer()
    return f"{value:.15g}".replace("inf", "Inf") if is_fraction else level_label(value)


def in_alphabetical_order(words: Sequence[str]) -> list[str]:
    """Whatever their case, as R sorts them. Languages differ on symbols and accents."""
    ordered = sorted(words, key=str.lower)
    for first, second in pairwise(ordered):
        place = sum(takewhile(bool, map(str.__eq__, first.lower(), second.lower())))
        deciding = first[place : place + 1] + second[place : place + 1]
        is_prefix = len(first) == place < len(second)
        if not is_prefix and not (deciding.isascii() and deciding.isalnum()):
            raise ValueError(
                f"R's order of {quote([first, second])} depends on the computer's language. Say "
                f"which level gets which label, with levels=c({', '.join(map(repr, ordered))})"
            )
    return ordered


def spellings(level: Any) -> list[str]:
    """R writes the ends of an interval from cut() with three digits or more, and Inf."""
    interval = _INTERVAL.fullmatch(level) if isinstance(level, str) else None
    if interval is None or np.isnan(ends := [_number(interval[2]), _number(interval[3])]).any():
        return [as_text(level)]
    inside = (",".join(f"{end:.{digits}g}" for end in ends) for digits in range(3, 13))
    texts = [interval[1] + text.replace("inf", "Inf") + interval[4] for text in inside]
    return [*texts, *(text.replace(",Inf", ", Inf") for text in texts)]  # as it does beside -Inf


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan


def _refuse_near_misses(wanted: Sequence[Any], levels: Sequence[Any], found: Ints) -> None:
    """A number and text that are one number in two spellings, or a number and mere words."""
    matched = set(found)
    unmatched = {_number(level): level for k, level in enumerate(levels) if k not in matched}
    missed = [value for value, k in zip(wanted, found, strict=True) if k < 0 and not pd.isna(value)]
    for value in missed:
        level = unmatched.get(_number(value), value) if _number(value) == _number(value) else value
        if isinstance(level, str) != isinstance(value, str):
            raise ValueError(f"{value!r} does not match {level!r} in R. Write {level!r}")
    if missed and (found < 0).all():
        for numbers, words in [(missed, levels), (levels, missed)]:
            if all(isinstance(n, Real) for n in numbers) and np.isnan([*map(_number, words)]).all():
                raise ValueError(
                    f"{missed[0]!r} can never match the values, which are {quote(levels, 5)}. "
                    "Write one of those"
                )
