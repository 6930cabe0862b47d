"""Numbers as text, with as many digits as their precision deserves."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import ROUND_CEILING, Context, Decimal
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from icformula.utils.arrays import Floats

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def decimals_for(spread: float, least: int) -> int:
    """Enough to show two digits of the spread."""
    return max(least, 1 - int(np.floor(np.log10(spread)))) if 0 < spread < np.inf else least


def ratio_decimals(ends: ArrayLike) -> int:
    """The decimals that a column of ratios shares. Each row is an estimate and its two limits.

    A ratio that needs more than four, as one per dollar does, does not lengthen the others.
    """
    needed = map(_needed_decimals, np.reshape(ends, (-1, 3)))
    return max((decimals for decimals in needed if decimals <= 4), default=2)


def _needed_decimals(ends: Floats) -> int:
    """Two, or enough for the interval to be four units of the last place wide."""
    return min(decimals_for(2.5 * (ends[2] - ends[1]), 2), 8) if np.isfinite(ends).all() else 2


def format_ratio(ends: Floats, joint: str = ", ", decimals: int = 2) -> str:
    """An estimate, and then its lower and upper limit in brackets. None of them prints as 0."""
    decimals = max(decimals, _needed_decimals(ends))
    smallest = 0.5 * 10.0**-decimals
    ratio, lower, upper = (f"{v:.{decimals}f}" if smallest < v < 1e4 else f"{v:.1e}" for v in ends)
    return f"{ratio} (withheld)" if np.isnan(ends[1]) else f"{ratio} ({lower}{joint}{upper})"


def even_digits(numbers: Sequence[float], among: Sequence[float] = ()) -> list[str]:
    """Rounded numbers as text, all with the decimals of the longest of them, or of `among`."""
    exact = (Decimal(f"{number:.12g}") for number in [*numbers, *among])
    decimals = max(0, *(-int(number.as_tuple().exponent) for number in exact))
    return [f"{number + 0:.{decimals}f}" for number in numbers]  # adding 0 turns -0 into 0


def format_p(p_value: float) -> str:
    """As journals ask: two decimals, but three below 0.01 and where two would give 0.05."""
    if np.isnan(p_value):
        return ""
    if not 0.001 <= p_value <= 0.99:
        return "<0.001" if p_value < 0.001 else ">0.99"
    return f"{p_value:.{3 if p_value < 0.01 or 0.045 <= p_value < 0.055 else 2}f}"


def round_times(start: float, end: float) -> Floats:
    """Three to seven round times from `start` to `end`, for an axis."""
    if not end > start:
        return np.array([start])
    unit = 10.0 ** np.floor(np.log10((end - start) / 6.5))
    step = next(size * unit for size in (1, 2, 5, 10) if size * unit * 6.5 >= end - start)
    times = np.round(np.arange(np.floor(start / step), end / step + 1) * step, 12)
    return times[(times >= start) & (times <= end)]


def round_up(time: float) -> str:
    """Four digits of a positive time, for advice that must not name an earlier one."""
    return f"{Context(prec=4, rounding=ROUND_CEILING).create_decimal(repr(time)).normalize():f}"


def as_spreadsheet_text(cell: Any) -> Any:
    """A spreadsheet would run a name such as =cmd() as a formula."""
    runs = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if runs else cell
