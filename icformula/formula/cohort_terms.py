"""Transforms whose standard deviation, cut points or knots are those of the whole cohort.

cohort/population.py runs each once, on rows that stand for the cohort, and passes their weights in
the context. Every later call reads what was learnt then.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import stateful_transform

from icformula.formula.formulaic_compat import unwrap
from icformula.tables.weighted import weighted_quantile, weighted_sd
from icformula.utils.arrays import Floats

WEIGHTS = "_weights_"

# The share of the cohort beyond each outer knot, by the number of knots. These are Harrell's.
_OUTER_SHARE = {3: 0.1, 4: 0.05, 5: 0.05, 6: 0.05}


@stateful_transform
def per_sd(values: Any, _state: Any = None, _context: Any = None) -> Floats:
    """The values minus the cohort's mean, divided by its standard deviation."""
    numbers = _numbers(values)
    if not _state:
        known, weights = _weighted(numbers, _context)
        _state.update(mean=float(np.average(known, weights=weights)))
        _state.update(sd=weighted_sd(known, weights))
    return (numbers - _state["mean"]) / _state["sd"]


@stateful_transform
def quantiles(values: Any, n: int = 4, _state: Any = None, _context: Any = None) -> pd.Series:
    """A factor of n groups of equal size, Q1 to Qn. A value at a cut point is in the lower group.

    Ties can leave a group empty. It is then joined to the group that holds them, as in Q1-Q2.
    """
    numbers = _numbers(values)
    if not _state:
        if not isinstance(n, Integral) or n < 2:
            raise ValueError("give the number of groups, 2 or more; for your own breaks, use cut()")
        _state.update(_groups(*_weighted(numbers, _context), int(n)))
    codes = np.where(np.isfinite(numbers), np.searchsorted(_state["cuts"], numbers), -1)
    return pd.Series(pd.Categorical.from_codes(codes, _state["levels"]))


def _groups(values: Floats, weights: Floats, n: int) -> dict[str, Any]:
    cuts = weighted_quantile(values, weights, np.arange(1, n) / n)
    group = np.searchsorted(cuts, values)
    used = np.unique(group)
    if len(used) < 2:
        raise ValueError(
            f"nearly all values are {cuts[0]:g}, so there is only one group. Use cut() or a "
            "comparison"
        )
    return {
        "cuts": cuts[used[1:] - 1],
        "shown": [_short_cut(cut, values) for cut in cuts[used[1:] - 1]],
        "levels": [
            f"Q{first + 1}" + (f"-Q{stop}" if stop > first + 1 else "")
            for first, stop in pairwise([0, *used[1:], n])
        ],
        "medians": np.array(
            [weighted_quantile(values[group == k], weights[group == k], 0.5) for k in used]
        ),
        "n": n,
    }


def _short_cut(cut: float, values: Floats) -> float:
    """A short number that divides the values as the cut point does, if five digits can."""
    low, high = values[values <= cut].max(), values[values > cut].min()
    spread = float(np.subtract(*np.quantile(values, [0.9, 0.1]))) or float(np.ptp(values))
    decimals = 2 - int(np.floor(np.log10(min(abs(cut) or spread, spread))))
    candidates = (round(float(point), decimals + more) for more in range(3) for point in (low, cut))
    return next(
        (short for short in candidates if low <= short < high), round(float(cut), decimals + 1)
    )


@stateful_transform
def rcs(values: Any, k: Any = 5, _state: Any = None, _context: Any = None) -> dict[int, Floats]:
    """A restricted cubic spline: a curve that is straight beyond its outer knots.

    `k` is the number of knots, or the knots t_1 to t_k themselves. The first column is x. With
    c_j = max(x - t_j, 0)^3, column j + 1 is

        (c_j - (c_(k-1) (t_k - t_j) - c_k (t_(k-1) - t_j)) / (t_k - t_(k-1))) / (t_k - t_1)^2.

    That is the scaling of R's rms package, so the coefficients can be compared with its own.
    """
    numbers = _numbers(values)
    if not _state:
        _state["knots"] = _knots(*_weighted(numbers, _context), k)
    knots = np.asarray(_state["knots"])
    inner, before_last, last = knots[:-2], knots[-2], knots[-1]

    def cube(knot: float) -> Floats:
        return np.maximum(numbers - knot, 0) ** 3

    # One column at a time, so that no more memory is used than the result needs.
    at_before_last, at_last, columns = cube(before_last), cube(last), [numbers]
    for knot in inner:
        tail = at_before_last * (last - knot) - at_last * (before_last - knot)
        columns.append((cube(knot) - tail / (last - before_last)) / (last - knots[0]) ** 2)
    return dict(enumerate(columns, start=1))


def _knots(values: Floats, weights: Floats, k: Any) -> Floats:
    if np.ndim(k) == 1:
        knots = np.unique(np.asarray(k, dtype=float))
        if len(knots) < 3:
            raise ValueError("give at least 3 distinct knots")
        return knots
    if not isinstance(k, Integral) or k < 3:
        raise ValueError("give the number of knots, 3 or more, or the knots, as in c(1, 2, 5)")
    outer = _OUTER_SHARE.get(int(k), 0.025)
    knots = weighted_quantile(values, weights, np.linspace(outer, 1 - outer, int(k)))
    if len(np.unique(knots)) < int(k):
        shown = ", ".join(f"{knot:g}" for knot in knots)
        raise ValueError(
            f"tied values put several knots in one place ({shown}). Ask for fewer, or give the "
            "knots, as in rcs(x, c(1, 2, 5))"
        )
    return knots


def _numbers(values: Any) -> Floats:
    column = pd.Series(unwrap(values))
    if column.dtype.kind not in "biuf":
        raise ValueError("it needs numbers, and not a factor or text")
    return column.to_numpy(dtype=float, na_value=np.nan)


def _weighted(numbers: Floats, context: Mapping[str, Any] | None) -> tuple[Floats, Floats]:
    """Values that are not finite are left out here. They are refused if they reach a fit."""
    weights = (context or {}).get(WEIGHTS, np.ones(len(numbers)))
    known = np.isfinite(numbers)
    if len(np.unique(numbers[known])) < 2:
        raise ValueError("its values do not vary")
    return numbers[known], weights[known]


COHORT_TERMS = {"per_sd": per_sd, "quantiles": quantiles, "rcs": rcs}
