"""Numbers as text, with as many digits as their precision deserves."""

from __future__ import annotations

from decimal import ROUND_CEILING, Context
from typing import Any

import numpy as np

from icformula.utils.arrays import Floats

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def decimals_for(spread: float, least: int) -> int:
    """Enough to show two digits of the spread."""
    return max(least, 1 - int(np.floor(np.log10(spread)))) if 0 < spread < np.inf else least


def format_ratio(ends: Floats, joint: str = ", ") -> str:
    """An estimate, and then its lower and upper limit in brackets."""
    decimals = min(decimals_for(ends[2] - ends[1], 2), 8) if np.isfinite(ends).all() else 2
    ratio, lower, upper = (f"{v:.{decimals}f}" if 1e-3 < v < 1e4 else f"{v:.1e}" for v in ends)
    return f"{ratio} (withheld)" if np.isnan(ends[1]) else f"{ratio} ({lower}{joint}{upper})"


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
