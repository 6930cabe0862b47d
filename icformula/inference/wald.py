"""Normal intervals and tests for coefficients."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from icformula.arrays import Floats
from icformula.errors import check_fraction

_RATIOS = {0.0: ("hazard_ratio", "HR"), 1.0: ("odds_ratio", "OR")}


def ratio_names(r: float) -> tuple[str, str]:
    """What exp(coefficient) is called in a family: as a column, and in print."""
    return _RATIOS.get(r, ("exp_estimate", "exp(coef)"))


def critical_value(level: float) -> float:
    check_fraction("level", level)
    return float(ndtri(0.5 + level / 2))


def wald_columns(estimate: Floats, se: Floats, level: float, r: float) -> dict[str, Floats]:
    margin, ratio = critical_value(level) * se, ratio_names(r)[0]
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        return {
            "estimate": estimate,
            "se": se,
            "lower": estimate - margin,
            "upper": estimate + margin,
            ratio: np.exp(estimate),
            f"{ratio}_lower": np.exp(estimate - margin),
            f"{ratio}_upper": np.exp(estimate + margin),
            "p_value": 2 * ndtr(-np.abs(estimate / se)),
        }


def log_interval(value: Floats, se: Floats, z: float) -> list[Floats]:
    """A positive value and its limits, from an interval on the log scale.

    The upper limit of a value near 0 would be huge. So a value that is below its standard error is
    raised to it, for the upper limit only.
    """
    floored = np.maximum(value, se)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        lower, upper = value * np.exp(-z * se / value), floored * np.exp(z * se / floored)
    return [value, np.where(value > 0, lower, 0), np.where(floored > 0, upper, 0)]
