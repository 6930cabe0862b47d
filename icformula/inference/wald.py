"""Normal intervals and tests for coefficients."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from icformula.errors import check_fraction
from icformula.utils.arrays import Floats

_RATIOS = {0.0: ("hazard_ratio", "HR"), 1.0: ("odds_ratio", "OR")}


def ratio_names(r: float) -> tuple[str, str]:
    """What exp(coefficient) is called in a family: as a column, and in print."""
    return _RATIOS.get(r, ("exp_estimate", "exp(coef)"))


def critical_value(level: float) -> float:
    check_fraction("level", level)
    return float(ndtri(0.5 + level / 2))


def rubin_df(between: Floats, total: Floats, imputations: int) -> Floats:
    """The degrees of freedom of a pooled estimate, (m - 1) / (between / total)^2."""
    share = np.divide(between, total, out=np.zeros_like(total), where=total > 0)
    return (imputations - 1) / np.maximum(share, 1e-6) ** 2


def wald_columns(
    estimate: Floats, se: Floats, level: float, r: float, df: Floats | None = None
) -> dict[str, Floats]:
    """With `df`, Student's t takes the place of the normal distribution."""
    z, ratio = critical_value(level), ratio_names(r)[0]
    margin = se * (z if df is None else stdtrit(df, 0.5 + level / 2))
    tail = ndtr if df is None else partial(stdtr, df)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        return {
            "estimate": estimate,
            "se": se,
            "lower": estimate - margin,
            "upper": estimate + margin,
            ratio: np.exp(estimate),
            f"{ratio}_lower": np.exp(estimate - margin),
            f"{ratio}_upper": np.exp(estimate + margin),
            "p_value": 2 * tail(-np.abs(estimate / se)),
        }


def log_interval(value: Floats, se: Floats, z: float | Floats) -> list[Floats]:
    """A positive value and its limits, from an interval on the log scale.

    The upper limit of a value near 0 would be huge. So a value that is below its standard error is
    raised to it, for the upper limit only.
    """
    floored = np.maximum(value, se)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        lower, upper = value * np.exp(-z * se / value), floored * np.exp(z * se / floored)
    return [value, np.where(value > 0, lower, 0), np.where(floored > 0, upper, 0)]
